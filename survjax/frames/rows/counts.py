"""How many rows of each group are at risk, or have had an event, at given times."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from survjax.frames.frame import ModelFrame
from survjax.frames.response import read_requested_times
from survjax.frames.snapping import snapped
from survjax.messages import show


def counted_by(
    frame: ModelFrame, moments: np.ndarray, weights: np.ndarray, times: np.ndarray, side: Literal["left", "right"]
) -> np.ndarray:
    """Groups x times: the weight of the moments up to each time, with side="left"; or before it, with "right"."""
    times = snapped(times, np.sort(moments))
    order, groups = np.argsort(times), len(frame.group_labels)
    cells = frame.stratum_codes * (len(times) + 1) + np.searchsorted(times[order], moments, side)
    totals = np.bincount(cells, weights, groups * (len(times) + 1)).reshape(groups, -1).cumsum(axis=1)
    return totals[:, np.argsort(order)]


def number_at_risk(frame: ModelFrame, times: np.ndarray, origin: float = 0.0) -> np.ndarray:
    """Groups x times, weighted. At the origin, the rows that start then count."""
    weights, just_before = frame.case_weights, origin * (1 - 1e-12) - 1e-300
    start = np.full(len(frame), -np.inf) if frame.start is None else frame.start
    entered = counted_by(frame, np.where(start == origin, just_before, start), weights, times, "right")
    return (entered - counted_by(frame, frame.time, weights, times, "right")).round(9)


def with_counts(table: pd.DataFrame, frame: ModelFrame, times: np.ndarray, is_event: np.ndarray) -> pd.DataFrame:
    """A long table of groups x times, with those at risk, and as in R the events since the time before."""
    order = np.argsort(times)
    events = counted_by(frame, frame.time, frame.case_weights * is_event, times, "left")
    events[:, order] = np.diff(events[:, order], prepend=0)
    counts = {"n_at_risk": number_at_risk(frame, times).ravel(), "n_events": events.ravel()}
    whole = {name: values.astype(int) for name, values in counts.items()} if frame.weights is None else counts
    return table.rename(columns={"row": "group"}).assign(**whole)


def without_events_until(frame: ModelFrame, after: Any) -> ModelFrame:
    """The frame whose curves are those of the survivors of a time: one for all groups, or one for each."""
    labels = frame.group_labels
    if isinstance(after, Mapping | pd.Series):
        given = {str(key): value for key, value in after.items()}
        after = [given.get(label, given.get(label.partition("=")[2])) for label in labels]
        if any(value is None for value in after):
            raise ValueError(f"after names {show(given)}, but the groups are {show(labels, 20)}. Name each.")
    since = read_requested_times(after, "after")
    if len(since) not in (1, len(labels)):
        raise ValueError(f"after must be one time, or one for each of the groups {show(labels, 20)}.")
    is_later = frame.time > np.resize(frame.snapped(since), len(labels))[frame.stratum_codes]
    if not (goes_on := np.bincount(frame.stratum_codes, is_later) > 0).all():
        raise ValueError(f"Nobody in {show(labels[~goes_on])} is followed past after=. Use an earlier time.")
    return replace(frame, status=frame.status * is_later)
