"""When each row is at risk: its entry, the limits of its time, and its time in each period."""

from dataclasses import replace

import numpy as np

from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import PerRow, Table
from survjax.frames.table import as_numbers, as_table, read_argument
from survjax.messages import show_rows


def time_limits(frame: ModelFrame) -> tuple[np.ndarray, np.ndarray]:
    """Between which each time lies."""
    if frame.limits is None:
        return frame.time, np.where(frame.status, frame.time, np.inf)
    return frame.limits[:, 0], frame.limits[:, 1]


def with_entry(frame: ModelFrame, data: Table, entry: PerRow) -> ModelFrame:
    """The frame with times of delayed entry, from a column or an array."""
    if frame.start is not None:
        raise ValueError("The times of entry are given twice. Use either Surv(start, stop, status) or entry=.")
    name, column = read_argument(as_table(data), "entry", entry)
    start = as_numbers(column[frame.kept], name, frame.index).copy()
    lower, upper = (frame.time,) * 2 if frame.limits is None else frame.limits.T
    if (late := (start >= upper) | ((start > lower) & np.isinf(upper))).any():
        raise ValueError(f"{name!r} is not before the time in {show_rows(frame.index, late)}. Fix or drop those rows.")
    # Whoever entered had not yet failed, so an interval cannot begin earlier.
    limits = None if frame.limits is None else np.column_stack([np.maximum(lower, start), upper])
    return replace(frame, start=start, limits=limits)


def exposures(frame: ModelFrame, cuts: np.ndarray | None) -> np.ndarray:
    """Each row's time in each period: periods x rows."""
    edges = np.concatenate([[-np.inf], () if cuts is None else cuts, [np.inf]])[:, None]
    start = 0 if frame.start is None else frame.start
    return np.maximum(np.minimum(frame.time, edges[1:]) - np.maximum(start, edges[:-1]), 0)
