"""The response of a competing-risks model: which values are causes, and what they are called."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.formula.terms import ALL_EVENTS
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import CauseChoice, Label, PerRow, Table
from survjax.frames.levels import used_levels
from survjax.frames.response import check_censoring_code, refuse_blank_outcomes
from survjax.frames.table import as_table, find_column, read_argument, read_column
from survjax.frames.text_checks import check_missing_marks, check_spelling
from survjax.messages import show, show_rows, warn

MAX_CAUSES = 50
_MAX_GROUP_CELLS = 10**8


def read_causes(
    frame: ModelFrame, data: Table, censored: Label | None, causes: CauseChoice | None, is_fitted: bool = True
) -> tuple[ModelFrame, tuple]:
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
        check_censoring_code(
            frame.status if isinstance(frame.status, pd.Categorical) else found, name, censored, is_fitted
        )
    if censored is None and not frame.kept.all() and (column := formula.bare_column(formula.response[-1])):
        refuse_blank_outcomes(read_column(find_column(as_table(data), column)), name)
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


def _plain(values: pd.Categorical | np.ndarray) -> list:
    """Python values, with whole numbers as integers even if a missing cell made their column float."""
    return [int(v) if isinstance(v, float) and v.is_integer() else v for v in np.asarray(values).tolist()]


def _declared(frame: ModelFrame, data: Table) -> list:
    """The values and unused levels of the whole column, dropped rows included."""
    name = frame.coding.formula.bare_column(frame.coding.formula.response[-1])
    if name is None or (frame.kept.all() and not isinstance(frame.status, pd.Categorical)):
        return []
    column = read_column(find_column(as_table(data), name))
    return _plain(column.categories if isinstance(column, pd.Categorical) else pd.Series(column).dropna().unique())


def against_others(frame: ModelFrame, causes: tuple, cause: Label) -> ModelFrame:
    """A frame of numbered causes, with its status as 1 for one of them and 2 for the others."""
    if cause not in causes:
        raise ValueError(f"Give cause= as one of the causes in these rows, {show(causes, 20)}, not {cause!r}.")
    return replace(frame, status=np.where(frame.status == causes.index(cause) + 1, 1, 2 * (frame.status > 0)))


def of_cause(frame: ModelFrame, number: int) -> ModelFrame:
    """The frame with one cause as its event."""
    return replace(frame, status=frame.status == number, has_other_causes=bool(frame.status.max() > 1))


def read_censoring_groups(frame: ModelFrame, data: Table, given: PerRow) -> np.ndarray:
    """The fitted rows' groups, as codes."""
    name, values = read_argument(as_table(data), "censoring_groups", given)
    codes, labels = pd.factorize(values[frame.kept])
    if (missing := codes < 0).any():
        raise ValueError(f"{name!r} is missing in {show_rows(frame.index, missing)}. Give each a censoring group.")
    most = min(max(len(frame) // 10, 2), _MAX_GROUP_CELLS // (len(frame) * (len(frame.names) + 1)))
    if len(labels) > max(most, 1):
        raise ValueError(
            f"{name!r} has {len(labels):,} values, and each needs a censoring curve. The limit here is {most:,}: merge "
            "groups, or cut a number into a few."
        )
    return codes


class CauseValues(NamedTuple):
    """How the status column is read."""

    censored: Label
    labels: dict[Label, Label]  # of each value that is a cause


def read_known_causes(frame: ModelFrame, data: Table, values: CauseValues) -> tuple[ModelFrame, tuple]:
    """`read_causes` for new rows, which must be coded as the fitted ones were."""
    censored, labels = values
    seen = set(pd.unique(frame.status).tolist())
    if unknown := seen - {censored, *labels}:
        name = frame.coding.formula.label(frame.coding.formula.response[-1])
        raise ValueError(
            f"{name!r} holds {show(unknown)}, which the fit never saw. Code it as the fitted rows were: "
            f"{censored!r} for censored, and {show(labels, 20)} for the causes."
        )
    return read_causes(frame, data, censored, {k: label for k, label in labels.items() if k in seen}, is_fitted=False)
