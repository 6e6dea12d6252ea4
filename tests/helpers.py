"""Data and comparisons that the tests share."""

import dis
import json
import os
import pkgutil
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survjax as sj

ROOT = Path(__file__).parent.parent


def close(actual, expected, tolerance=1e-6, floor=None):
    """Equal to a relative tolerance, with an absolute floor of a thousandth of that."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    floor = tolerance / 1000 if floor is None else floor
    np.testing.assert_allclose(actual.squeeze(), expected.squeeze(), rtol=tolerance, atol=floor)


@cache
def reference(name):
    """R's numbers, from reference/make_reference.R."""
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def table(name):
    """A table under the name that the R script gives it."""
    if name == "random":
        return pd.read_csv(ROOT / "tests" / "reference" / "random.csv")
    if name == "visits":
        visits = sj.visits_to_intervals(sj.datasets.load("pbcseq"), "id", "day", "futime", "status")
        return visits.assign(time=visits["stop"], cause=visits["status"])
    if name == "first_visits":
        first = sj.datasets.load("pbcseq").query("day == 0")
        return first.assign(time=first["futime"], cause=first["status"])
    data = sj.datasets.load(name)
    if name == "mgus2":
        progressed = data["pstat"] == 1
        data["time"] = data["ptime"].where(progressed, data["futime"])
        data["cause"] = np.where(progressed, 1, 2 * data["death"])
    return data


def trial():
    """veteran, with the columns that make_extensions.R adds."""
    data, row = sj.datasets.load("veteran"), np.arange(1, 138)
    time, dies = data["time"], data["status"] == 1
    left = (time // 30 * 30.0).where(time >= 30).where(dies & (row > 20), time)
    data = data.assign(left=left, right=(time // 30 * 30.0 + 30).where(dies).where(row > 9, time), o=data["age"] / 100)
    return data.assign(w=1 + row % 3, family=row // 3, start=time // 3 * (row % 2 == 0), month=np.ceil(time / 30))


def small():
    """Twelve rows with ties, whose results under R survival 3.5-3 are written into the tests."""
    return pd.DataFrame(
        {
            "t": [2, 3, 3, 5, 5, 5, 7, 8, 9, 11, 12, 14],
            "e": [1, 1, 1, 1, 0, 1, 1, 0, 1, 1, 0, 1],
            "x": [1.2, -0.4, 0.7, 0.3, -1.1, 1.5, -0.2, 0.9, -0.8, 0.1, -1.3, 0.4],
            "g": list("abc") * 4,
            "s": [0, 1] * 6,
            "entry": [0, 0, 0, 0, 3, 0, 4, 5, 0, 6, 0, 8],
            "w": [1, 2, 1, 3, 1, 1, 2, 1, 1, 2, 1, 1],
            "cause": [1, 2, 1, 1, 0, 2, 1, 0, 2, 1, 0, 1],
        }
    )


def simulated(n, p=2, seed=0, digits=None):
    """Right-censored Cox data with the columns x0, x1, ..., time and event. Rounding makes ties."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    life, follow_up = rng.exponential(size=n) * np.exp(-X.sum(axis=1) / 2), rng.exponential(3, n)
    time = np.minimum(life, follow_up)
    data = pd.DataFrame(X, columns=[f"x{k}" for k in range(p)])
    return data.assign(time=time if digits is None else time.round(digits) + 0.1, event=life <= follow_up)


def paper_folder():
    """The papers' data sets, which are not ours to ship."""
    folder = Path(os.environ.get("SURVJAX_PAPER_DATA", "not set"))
    if not folder.is_dir():
        pytest.skip("set SURVJAX_PAPER_DATA to a folder with the papers' data sets; see docs/reproduction.md")
    return folder


def documented():
    """The functions and classes that the manual's reference lists."""
    found = []
    for page in sorted((ROOT / "docs" / "api").glob("*.rst")):
        text = page.read_text("utf-8")
        module = re.search(r"currentmodule:: (.*)", text)[1]
        found += [pkgutil.resolve_name(f"{module}.{name}") for name in re.findall(r"^   ~?([\w.]+)$", text, re.M)]
    return found


def is_refusal(error):
    """Whether survjax raised this on purpose and in its own words, where Python or NumPy might by accident."""
    last = error.__traceback__
    while last.tb_next:
        last = last.tb_next
    is_raised = dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    is_ours = last.tb_frame.f_globals["__name__"].startswith("survjax")
    return is_raised and is_ours and error.__cause__ is None and str(error).endswith((".", "?"))


needs_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX's permissions, locks or signals")
