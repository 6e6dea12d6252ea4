"""What a figure of groups' curves shows of their rows and their test."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, Protocol, runtime_checkable

import numpy as np

from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Names, Numbers
from survjax.frames.response import read_requested_times
from survjax.frames.rows.counts import counted_by, number_at_risk
from survjax.frames.strata import as_pairs
from survjax.plots.at_risk import RiskTable
from survjax.plots.canvas import Style
from survjax.printing import p_text


def _read_counts(counts: Names | None, at_risk: bool | Numbers) -> list[str]:
    if counts is None:
        return []
    names: list = list(counts) if isinstance(counts, list | tuple) else [counts]
    for name in names:
        if name not in ("events", "censored"):
            raise ValueError(f"counts={name!r} is not known. Use one of 'events', 'censored'.")
    if names and at_risk is False:
        raise ValueError("counts go in the table of numbers at risk. Leave out at_risk=False, or counts.")
    return names


def risk_table(
    frame: ModelFrame,
    at_risk: bool | Numbers,
    counts: Names | None,
    marks: bool,
    rows: slice | list[int] = slice(None),
    cause: int = 0,
    **more: Any,
) -> RiskTable:
    """What a plot shows of the data. A row that another of its subject's follows is no censoring.

    Args: cause: the code of the events to count, or 0 for all.
    """
    is_censored, codes = frame.status == 0, frame.stratum_codes
    if frame.start is not None:
        units = 0 if frame.cluster is None else frame.cluster
        is_censored &= ~np.isin(as_pairs(units, frame.time), as_pairs(units, frame.start))
    censored = (
        [np.unique(frame.time[is_censored & (codes == k)]) for k in range(len(frame.group_labels))] if marks else None
    )
    times = at_risk if isinstance(at_risk, bool) else read_requested_times(at_risk, "at_risk")
    # With no subjects known, R counts each row that ends without an event.
    ends = {"censored": frame.status == 0 if frame.cluster is None else is_censored}
    ends["events"] = frame.status == cause if cause else frame.status > 0

    def up_to(name: str, at: np.ndarray) -> np.ndarray:
        return counted_by(frame, frame.time, frame.case_weights * ends[name], at, "left")[rows]

    so_far: Style = {name: partial(up_to, name) for name in _read_counts(counts, at_risk)}
    return RiskTable(
        list(frame.group_labels[rows]),
        lambda at: number_at_risk(frame, at, frame.origin)[rows],
        so_far,
        times,
        censored,
        is_weighted=bool((frame.case_weights % 1).any()),
        **more,
    )


def name_in_figure(frame: ModelFrame, name: str) -> str:
    """A test's name for a figure, which says if the test is within strata."""
    is_stratified = any(kind == "strata" for kind, _ in frame.coding.formula.specials[1:])  # the first holds the groups
    return f"Stratified {name}" if is_stratified else name[0].upper() + name[1:]


def p_in_figure(p: float) -> str:
    """As clinical journals print it."""
    return "p < 0.001" if p < 0.001 else p_text(p)


@runtime_checkable
class HasPValue(Protocol):
    """The result of a test."""

    p_value: float


def p_note(given: "bool | float | str | HasPValue | None", own: Callable[[], str]) -> str:
    """A figure's line for `p_value=`: its `own` test if that is True, and otherwise whatever it was given."""
    if given is None or isinstance(given, bool | np.bool_):
        return own() if given else ""
    if isinstance(given, str):
        return given
    p = given.p_value if isinstance(given, HasPValue) else given
    if not isinstance(p, Real) or not 0 <= float(p) <= 1:
        raise ValueError("p_value must be True, a number from 0 to 1, a text, or the result of one test.")
    # A number that was given is not rounded away.
    return p_in_figure(float(p)) if isinstance(given, HasPValue) else f"p = {p:.3g}"
