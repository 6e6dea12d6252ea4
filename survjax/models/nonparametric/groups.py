"""The groups of some curves: who is at risk in them, and how a test between them is laid out."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax.core.numerics.arrays import check_option
from survjax.core.risk.sets import RiskSets
from survjax.frames.frame import ModelFrame
from survjax.frames.response import read_requested_times
from survjax.frames.snapping import snapped
from survjax.messages import warn
from survjax.models.common.sample import case_weights, pad, padded_risk_sets
from survjax.printing import p_text
from survjax.runtime.padding import padded_size

_MAX_TEST_CELLS = 10**8


def _counted(frame: ModelFrame, moments: np.ndarray, weights: np.ndarray, times: np.ndarray, side: Any) -> np.ndarray:
    """Groups x times: the weight of the moments up to each time, with side="left"; or before it, with "right"."""
    times = snapped(times, np.sort(moments))
    order, groups = np.argsort(times), len(frame.group_labels)
    cells = frame.stratum_codes * (len(times) + 1) + np.searchsorted(times[order], moments, side)
    totals = np.bincount(cells, weights, groups * (len(times) + 1)).reshape(groups, -1).cumsum(axis=1)
    return totals[:, np.argsort(order)]


def number_at_risk(frame: ModelFrame, times: np.ndarray, origin: float = 0.0) -> np.ndarray:
    """Groups x times, weighted. At the origin, the rows that start then count."""
    weights, just_before = case_weights(frame), origin * (1 - 1e-12) - 1e-300
    start = (
        np.full(len(frame), -np.inf)
        if frame.start is None
        else np.where(frame.start == origin, just_before, frame.start)
    )
    return (
        _counted(frame, start, weights, times, "right") - _counted(frame, frame.time, weights, times, "right")
    ).round(9)


def with_counts(table: pd.DataFrame, frame: ModelFrame, times: np.ndarray, is_event: np.ndarray) -> pd.DataFrame:
    """A long table of groups x times, with those at risk, and as in R the events since the time before."""
    order = np.argsort(times)
    events = _counted(frame, frame.time, case_weights(frame) * is_event, times, "left")
    events[:, order] = np.diff(events[:, order], prepend=0)
    counts = {"n_at_risk": number_at_risk(frame, times).ravel(), "n_events": events.ravel()}
    whole = {name: values.astype(int) for name, values in counts.items()} if frame.weights is None else counts
    return table.rename(columns={"row": "group"}).assign(**whole)


def _read_counts(counts: Any, at_risk: Any) -> list[str]:
    names = list(counts) if isinstance(counts, list | tuple) else [] if counts is None else [counts]
    for name in names:
        check_option("counts", name, ("events", "censored"))
    if names and at_risk is False:
        raise ValueError("counts go in the table of numbers at risk. Leave out at_risk=False, or counts.")
    return names


def followed(
    frame: ModelFrame, at_risk: Any, counts: Any, marks: bool, rows: Any = slice(None), cause: int = 0, **more: Any
) -> Any:
    """What a plot shows of the data. A row that another of its subject's follows is no censoring.

    Args: cause: the code of the events to count, or 0 for all.
    """
    from survjax import plots

    is_censored, codes = frame.status == 0, frame.stratum_codes
    if frame.start is not None:
        units = 0 if frame.cluster is None else frame.cluster
        is_censored &= ~np.isin(units + 1j * frame.time, units + 1j * frame.start)
    censored = (
        [np.unique(frame.time[is_censored & (codes == k)]) for k in range(len(frame.group_labels))] if marks else None
    )
    times = at_risk if isinstance(at_risk, bool) else read_requested_times(at_risk, "at_risk")
    # With no subjects known, R counts each row that ends without an event.
    ends = {"censored": frame.status == 0 if frame.cluster is None else is_censored}
    ends["events"] = frame.status == cause if cause else frame.status > 0

    def up_to(name: str, at: np.ndarray) -> np.ndarray:
        return _counted(frame, frame.time, case_weights(frame) * ends[name], at, "left")[rows]

    so_far: dict[str, Any] = {name: partial(up_to, name) for name in _read_counts(counts, at_risk)}
    return plots.Followed(
        list(frame.group_labels[rows]),
        lambda at: number_at_risk(frame, at, frame.origin)[rows],
        so_far,
        times,
        censored,
        **more,
    )


def name_in_figure(frame: ModelFrame, name: str) -> str:
    """A test's name for a figure, which says if the test is within strata."""
    is_stratified = any(kind == "strata" for kind, _ in frame.coding.formula.specials[1:])  # the first holds the groups
    return f"Stratified {name}" if is_stratified else name[0].upper() + name[1:]


def warn_of_no_test(test: str, has_events: bool) -> None:
    """A test on no degrees of freedom has no p-value."""
    cause = "no two groups are at risk together within a stratum at any event" if has_events else "there are no events"
    warn(f"{test} has no p-value, since {cause}. Check the groups, the strata and the event column.")


def p_in_figure(p: float) -> str:
    """As clinical journals print it."""
    return "p < 0.001" if p < 0.001 else p_text(p)


class Contest(NamedTuple):
    """Padded arrays for a test between groups, within any strata."""

    labels: pd.Index
    indicators: np.ndarray
    risk: RiskSets
    weights: np.ndarray


def contest(frame: ModelFrame, test: str) -> Contest:
    """The formula's grouping columns make the groups, and its strata() the strata."""
    strata, split = frame.coding.strata, frame.coding.formula.n_groups
    if strata is None or frame.strata is None or len((groups := strata.part(slice(split)))[0]) < 2:
        raise ValueError(f"{test} needs at least two groups. Put a grouping column in the formula.")
    labels, size = groups[0].labels().rename("group"), padded_size(len(frame))
    if len(labels) * max(size, len(labels) ** 2) > _MAX_TEST_CELLS:
        raise ValueError(f"{len(labels):,} groups are too many for a test between them. Is the column continuous?")
    within = strata.part(slice(split, None))[1][frame.strata] if split < len(strata.names) else None
    risk = padded_risk_sets(size, frame.time, frame.status > 0, frame.start, within)
    indicators = pad(np.eye(len(labels))[:, groups[1][frame.strata]], size).T
    return Contest(labels, indicators, risk, pad(case_weights(frame), size))
