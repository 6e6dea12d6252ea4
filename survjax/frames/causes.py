"""The response of a competing-risks model: which values are causes, and what they are called."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survjax.frames.formula.terms import ALL_EVENTS
from survjax.frames.frame import ModelFrame
from survjax.frames.levels import used_levels
from survjax.frames.response import check_censoring_code
from survjax.frames.table import as_table, find_column, read_column
from survjax.frames.text_checks import check_missing_marks, check_spelling
from survjax.messages import show, warn

MAX_CAUSES = 50


def read_causes(frame: ModelFrame, data: Any, censored: Any, causes: Any) -> tuple[ModelFrame, tuple]:
    """The frame with its status as 0 for censored and 1, 2, ... for the causes; and the causes' labels."""
    formula = frame.coding.formula
    name = formula.label(formula.response[-1])
    codes, found = pd.factorize(frame.status, sort=True)
    values = _plain(found)
    if (codes < 0).any() or len(values) > MAX_CAUSES + 1:
        raise ValueError(f"{name!r} must hold at most {MAX_CAUSES} causes, none undefined, but has {show(values)}.")
    if isinstance(frame.status, pd.Categorical):
        check_spelling(name, used_levels(frame.status))
        check_missing_marks(name, used_levels(frame.status))
    if censored is not None and formula.response[-1] != ALL_EVENTS.format(formula.response[0]):
        check_censoring_code(frame.status if isinstance(frame.status, pd.Categorical) else found, name, censored)
    seen = [value for value in values if value != censored]
    if not seen:
        raise ValueError(f"There are no events: {name!r} is {censored!r} in every row. Check the column.")
    if causes is None:
        if absent := [value for value in _declared(frame, data) if value not in values and value != censored]:
            warn(f"The cause {show(absent)} has no events in the rows that are fitted, and is left out.")
        causes = seen
    named = dict(causes) if isinstance(causes, Mapping) else {value: value for value in causes}
    named.pop(censored, None)
    if absent := [label for value, label in named.items() if value not in seen]:
        raise ValueError(
            f"The cause {show(absent)} has no events. Take it out of causes=; {name!r} holds {show(values)}."
        )
    if unnamed := [value for value in seen if value not in named]:
        raise ValueError(f"{name!r} also holds the cause {show(unnamed)}. Add it to causes=, since it competes.")
    labels = tuple(dict.fromkeys(named.values()))
    numbers = np.array([labels.index(named[value]) + 1 if value in named else 0 for value in values], np.int32)
    return replace(frame, status=numbers[codes]), labels


def _plain(values: Any) -> list:
    """Python values, with whole numbers as integers even if a missing cell made their column float."""
    return [int(v) if isinstance(v, float) and v.is_integer() else v for v in np.asarray(values).tolist()]


def _declared(frame: ModelFrame, data: Any) -> list:
    """The values and unused levels of the whole column, dropped rows included."""
    name = frame.coding.formula.bare_column(frame.coding.formula.response[-1])
    if name is None or (frame.kept.all() and not isinstance(frame.status, pd.Categorical)):
        return []
    column = read_column(find_column(as_table(data), name))
    return _plain(column.categories if isinstance(column, pd.Categorical) else pd.Series(column).dropna().unique())
