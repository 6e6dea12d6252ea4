"""A frame's rows as the AFT core takes them: checked, in a canonical order, and free of the unit of time."""

import numpy as np

from survjax.core.aft.programs import AftRows
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.subjects import row_order
from survjax.messages import show_rows
from survjax.models.sample import pad, pad_rows
from survjax.runtime.padding import padded_size

_GRID = 2.0**32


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
    frame = frame.with_units() if frame.start is not None and frame.rows_are_subjects else frame
    order = row_order(frame)
    unit = np.median(frame.time)
    size = padded_size(len(frame), snug=len(frame) > 384)
    centre = frame.X[order].mean(axis=0)

    def rescaled(times: np.ndarray, fill: float) -> np.ndarray:
        mantissa, exponent = np.frexp(times[order].T / unit)
        return pad(np.ldexp(np.round(mantissa * _GRID) / _GRID, exponent), size, fill).T

    rows = AftRows(
        X=pad_rows(frame.X[order] - centre, size),
        time=rescaled(frame.time, 1),
        event=pad(frame.status[order], size),
        weights=pad(frame.case_weights[order] / (1 if frame.weights_are_counts else frame.case_weights.mean()), size),
        start=None if frame.start is None else rescaled(frame.start, 0),
        jumps=None if jumps is None else rescaled(jumps, np.inf),
        cluster=None,
        unit=unit,
        centre=centre,
    )
    return (
        rows if frame.cluster is None else rows._replace(cluster=pad(frame.cluster[order], size).repeat(rows.episodes))
    )
