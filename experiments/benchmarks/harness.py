"""What the Python contenders share: reading a job's data, and timing a call."""

import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np


def task() -> tuple[str, str, int, Any]:
    """The job, the contender, the size and the table."""
    import pandas as pd

    job, contender, folder = sys.argv[1:]
    header = json.loads((Path(folder) / "header.json").read_text())
    columns = {name: np.fromfile(Path(folder) / name) for name in header["columns"]}
    return job, contender, header["size"], pd.DataFrame(columns, copy=False)


def formula(data: Any, response: str = "time, event") -> str:
    """A model of all the columns x0, x1, ..."""
    terms = [name for name in data if name.startswith("x")] + ["strata(stratum)"] * ("stratum" in data)
    return f"Surv({'start, ' * ('start' in data)}{response}) ~ {' + '.join(terms)}"


def path_problem(data: Any) -> tuple[np.ndarray, np.ndarray]:
    """The columns, and the penalties that all contenders use."""
    return data.filter(like="x").to_numpy(), np.fromfile(Path(sys.argv[3]) / "penalties")


def compared_penalties(job: str) -> list[int]:
    """The places on a path at which answers are compared.

    With more columns than rows the peers keep their default tolerances, which leave them up to 0.5 from the optimum at
    the last penalties. A thousand times tighter, they take over ten times as long and are still 0.1 away.
    """
    return [9, 19, 29] if job.endswith(("wide", "correlated")) else [9, 49, 99]


def report(
    call: Callable[[], Any], job: str, answer: Callable[[Any], Any] = np.ravel, warm_up: Callable = lambda call: None
) -> None:
    """Time the first call, warm up, and take the median of a few seconds' more. `rest` is the time after the first."""

    def timed() -> tuple[float, Any]:
        started, result = time.perf_counter(), call()
        return time.perf_counter() - started, result

    (first, result), first_done = timed(), time.perf_counter()
    # A peer that needs this long compiles nothing of note, so its one call stands for a warm one too.
    warm = [first] if first > 20 and sys.argv[2] != "survjax" else []
    if job not in ("script", "first_calls") and "ONLY_ONCE" not in os.environ:
        warm_up(call)
        while sum(warm) < (4 if len(warm) < 5 else 1):
            warm.append(timed()[0])
    found = {"first": first, "warm": float(np.median(warm)) if warm else None}
    found["answer"] = np.asarray(answer(result), float).tolist()
    print(json.dumps(found | {"rest": time.perf_counter() - first_done}))
