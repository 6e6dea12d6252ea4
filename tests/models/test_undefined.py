"""On degenerate tables a NaN comes with a warning, and advice names only options that the function has."""

import re

import numpy as np
import pytest

import survjax as sj
from tests.models.fronts import FRONTS, table

DATA = table()
SEPARATES = 1.0 - DATA["event"]
TABLES = {
    "no events": (DATA.assign(event=0, cause=0), ""),
    "one event": (DATA.assign(event=1 * (DATA.index == 4), cause=1 * (DATA.index == 4)), ""),
    "one time": (DATA.assign(time=0.4), ""),
    "one group": (DATA.assign(g="a", x=1.0), ""),
    "groups equal to strata": (DATA.assign(z=1.0 * (DATA["g"] == "a"), s=DATA["g"]), " + strata(s)"),
    "collinear columns": (DATA.assign(z=2 * DATA["x"]), ""),
    "separation": (DATA.assign(z=SEPARATES, g=np.where(SEPARATES, "a", "b")), ""),
    "perfect order": (DATA.assign(x=-np.log(DATA["time"])), ""),
    "one cluster": (DATA.assign(id=1), " + cluster(id)"),
    "two rows": (DATA[:2], ""),
}
KNOWN_OPTIONS = {option for front in FRONTS.values() for option in front.parameters}


def options_named(message):
    """Those written as name=, and those that are no ordinary words."""
    words = re.findall(r"(\w+)=", message) + re.findall(r"\b(ridge|[a-z]+_[a-z]+)\b", message)
    return set(words) & KNOWN_OPTIONS


@pytest.mark.parametrize("name", FRONTS)
def test_a_nan_says_why(name):
    front, faults = FRONTS[name], []
    offered = set(front.parameters)
    offered |= {"ridge"} if name == "select_ridge" else set()
    for title, (data, term) in TABLES.items():
        found, said = front.attempt(data, right=front.terms + term)
        messages = [str(note.message) for note in said]
        faults += [(title, str(note.message)) for note in said if note.category is not sj.SurvjaxWarning]
        if isinstance(found, Exception):
            messages.append(str(found))
            if type(found) is not ValueError or not re.search(r"\. [A-Z].*\.$", str(found)):
                faults.append((title, f"no cure in {found!r}"))
        elif np.isnan(found).any() and not said:
            faults.append((title, "a silent NaN"))
        faults += [(title, text) for text in messages if options_named(text) - offered]
    assert not faults
