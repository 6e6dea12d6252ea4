"""A frame's rows as the AFT core takes them: checked, in a canonical order, and free of the unit of time."""

from typing import Any, NamedTuple

import numpy as np

from survjax import core
from survjax.frames.frame import ModelFrame
from survjax.messages import show, show_rows
from survjax.models.common.sample import pad
from survjax.runtime.padding import padded_size

_GRID = 2.0**32


class AftRows(NamedTuple):
    """Padded rows, with times in multiples of `unit` and X centred."""

    X: np.ndarray
    time: np.ndarray
    event: np.ndarray
    weights: np.ndarray
    start: np.ndarray | None
    jumps: np.ndarray | None
    cluster: np.ndarray | None  # of each stretch
    unit: Any
    centre: np.ndarray

    def data(self) -> core.AftData:
        """The core's stretches. Runs on the device."""
        return core.aft_data(self.X, self.time, self.event, self.weights, start=self.start, jumps=self.jumps)

    @property
    def stretches(self) -> int:
        """How many stretches a row becomes."""
        return 1 if self.jumps is None else self.jumps.shape[1] + 1


def jump_matrix(jumps: dict[str, np.ndarray]) -> np.ndarray | None:
    """The times of the jump() terms, a column each."""
    return np.column_stack(list(jumps.values())) if jumps else None


def aft_rows(frame: ModelFrame) -> AftRows:
    """Check and arrange a frame. The estimate sits on a kink, where rounding error would otherwise decide ranks."""
    formula, jumps = frame.coding.formula, jump_matrix(frame.jumps)
    if (zero := frame.time <= 0).any():
        raise ValueError(
            f"{formula.label(formula.response[-2])!r} is zero in {show_rows(frame.index, zero)}, and the model is for "
            "log time. If times are rounded, say so with unit= and rounded=. Or give those rows a small positive time."
        )
    for name, times in frame.jumps.items():
        if (times < 0).any():
            raise ValueError(
                f"{name} is negative in {show_rows(frame.index, times < 0)}. Use 0 for a jump before the start."
            )
    order = row_order(frame)
    unit = np.median(frame.time)
    size = padded_size(len(frame), snug=len(frame) > 384)
    centre = frame.X[order].mean(axis=0)

    def rescaled(times: np.ndarray, fill: float) -> np.ndarray:
        mantissa, exponent = np.frexp(times[order].T / unit)
        return pad(np.ldexp(np.round(mantissa * _GRID) / _GRID, exponent), size, fill).T

    rows = AftRows(
        X=pad((frame.X[order] - centre).T, size).T,
        time=rescaled(frame.time, 1),
        event=pad(frame.status[order], size),
        weights=pad(frame.case_weights[order] / frame.case_weights.mean(), size),
        start=None if frame.start is None else rescaled(frame.start, 0),
        jumps=None if jumps is None else rescaled(jumps, np.inf),
        cluster=None,
        unit=unit,
        centre=centre,
    )
    return (
        rows if frame.cluster is None else rows._replace(cluster=pad(frame.cluster[order], size).repeat(rows.stretches))
    )


def row_order(frame: ModelFrame) -> np.ndarray:
    """An order that does not depend on the table's."""
    if frame.start is not None:
        return _subject_order(frame)
    order = np.argsort(frame.time)
    return (
        order
        if np.diff(frame.time[order]).all()
        else np.lexsort((frame.case_weights, *frame.jumps.values(), *frame.X.T, frame.status, frame.time))
    )


def _subject_order(frame: ModelFrame) -> np.ndarray:
    """Rows by subject and time, once each subject is known to be followed from 0 with no gap."""
    if frame.cluster is None or frame.cluster_labels is None or frame.start is None:
        raise ValueError("With (start, stop] rows, name the subjects with id=, since time adds up within each.")
    order = np.lexsort((frame.start, frame.cluster))
    subject, start, stop = frame.cluster[order], frame.start[order], frame.time[order]
    continues = np.append(False, subject[1:] == subject[:-1])
    faults = {
        "do not start at 0, or have gaps or overlaps; the model needs the whole history": start
        != np.where(continues, np.roll(stop, 1), 0),
        "go on after an event; keep the rows up to the first event": continues & np.roll(frame.status[order], 1),
        "differ in their weights; give each subject one": continues
        & (np.diff(frame.case_weights[order], prepend=0) != 0),
    }
    for fault, marked in faults.items():
        if marked.any():
            raise ValueError(f"The rows of subject {show(frame.cluster_labels[np.unique(subject[marked])])} {fault}.")
    return order
