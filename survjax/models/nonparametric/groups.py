"""The groups of some curves: who is at risk in them, and how a test between them is laid out."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.numerics.arrays import check_option
from survjax.core.risk.sets import RiskSets
from survjax.frames.frame import ModelFrame
from survjax.frames.response import read_requested_times
from survjax.frames.snapping import snapped
from survjax.messages import show, warn
from survjax.models.common.sample import pad, padded_risk_sets
from survjax.models.common.steps import Steps
from survjax.models.prediction.curves import Drawing, Layout, check_size
from survjax.printing import p_text
from survjax.runtime.padding import padded_size

_MAX_TEST_CELLS = 25 * 10**6  # groups x rows, of which a test holds several tables
_MAX_TEST_WORK = 2 * 10**10


def _counted(frame: ModelFrame, moments: np.ndarray, weights: np.ndarray, times: np.ndarray, side: Any) -> np.ndarray:
    """Groups x times: the weight of the moments up to each time, with side="left"; or before it, with "right"."""
    times = snapped(times, np.sort(moments))
    order, groups = np.argsort(times), len(frame.group_labels)
    cells = frame.stratum_codes * (len(times) + 1) + np.searchsorted(times[order], moments, side)
    totals = np.bincount(cells, weights, groups * (len(times) + 1)).reshape(groups, -1).cumsum(axis=1)
    return totals[:, np.argsort(order)]


def number_at_risk(frame: ModelFrame, times: np.ndarray, origin: float = 0.0) -> np.ndarray:
    """Groups x times, weighted. At the origin, the rows that start then count."""
    weights, just_before = frame.case_weights, origin * (1 - 1e-12) - 1e-300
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
    events = _counted(frame, frame.time, frame.case_weights * is_event, times, "left")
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
        return _counted(frame, frame.time, frame.case_weights * ends[name], at, "left")[rows]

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


def contest(frame: ModelFrame, test: str, power: int = 2) -> Contest:
    """The formula's grouping columns make the groups, and its strata() the strata.

    Args: power: of the number of groups, in the work for each row.
    """
    strata, split = frame.coding.strata, frame.coding.formula.n_groups
    if strata is None or frame.strata is None or len((groups := strata.part(slice(split)))[0]) < 2:
        raise ValueError(f"{test} needs at least two groups. Put a grouping column in the formula.")
    labels, size = groups[0].labels().rename("group"), padded_size(len(frame))
    if len(labels) > 4 and (len(labels) * size > _MAX_TEST_CELLS or len(labels) ** power * size > _MAX_TEST_WORK):
        raise ValueError(
            f"{len(labels):,} groups of {len(frame):,} rows are too many for a test between them. Is the column "
            "continuous? If not, merge groups."
        )
    within = strata.part(slice(split, None))[1][frame.strata] if split < len(strata.names) else None
    risk = padded_risk_sets(size, frame.time, frame.status > 0, frame.start, within)
    indicators = pad(np.eye(len(labels))[:, groups[1][frame.strata]], size).T
    return Contest(labels, indicators, risk, pad(frame.case_weights, size))


def without_events_until(frame: ModelFrame, after: Any) -> ModelFrame:
    """The frame whose curves are those of the survivors of a time: one for all groups, or one for each."""
    labels, since = frame.group_labels, read_requested_times(after, "after")
    if len(since) not in (1, len(labels)):
        raise ValueError(f"after must be one time, or one for each of the groups {show(labels, 20)}.")
    is_later = frame.time > np.resize(frame.snapped(since), len(labels))[frame.stratum_codes]
    if not (goes_on := np.bincount(frame.stratum_codes, is_later) > 0).all():
        raise ValueError(f"Nobody in {show(labels[~goes_on])} is followed past after=. Use an earlier time.")
    return replace(frame, status=frame.status * is_later)


def group_layout(frame: ModelFrame, steps: Steps, given: Any, curves: int = 1) -> tuple[Layout, np.ndarray]:
    """Of each group's curves, at the times or at every step; and the step that each group has reached at each."""
    times, labels = steps.requested(given), frame.group_labels
    check_size(len(labels), len(times) * curves)
    layout = Layout(times, labels, Drawing(given is None, steps.last_seen, None, frame.origin))
    return layout, steps.locate(times[None, :], np.arange(len(labels))[:, None])
