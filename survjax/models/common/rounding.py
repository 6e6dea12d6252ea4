"""Recognising times that were recorded in whole units."""

import numpy as np

from survjax.frames.frame import ModelFrame
from survjax.models.common.sample import case_weights

MAX_SHIFT = 0.4  # a bias of this many standard errors takes 95% coverage down to 93%


def apparent_unit(times: np.ndarray) -> float:
    """The usual gap between the earlier times, if many are tied; otherwise 0."""
    distinct, counts = np.unique(times, return_counts=True)
    earlier = max(int(np.searchsorted(np.cumsum(counts), len(times) / 2)) + 1, 2)
    if len(distinct) < 2 or counts[:earlier].mean() < 1.5:
        return 0.0
    return float(np.median(np.diff(distinct[:earlier])))


def rounding_shift(frame: ModelFrame) -> float:
    """By how many standard errors the overall rate moves if each event's exposure moves by half a unit."""
    weights, fails = case_weights(frame), frame.status > 0
    exposure = weights @ (frame.time - (0 if frame.start is None else frame.start))
    unit = apparent_unit(frame.time[fails])
    return float(unit and unit / 2 * (weights @ fails) * np.sqrt(fails.sum()) / exposure)


def biasing_unit(frame: ModelFrame) -> float:
    """The unit, if it is coarse enough to bias a rate and the events are not in the middle of theirs; otherwise 0."""
    if not rounding_shift(frame) > MAX_SHIFT:
        return 0.0
    times = frame.time[frame.status > 0]
    unit = apparent_unit(times)
    return 0.0 if 0.25 < times.min() / unit % 1 < 0.75 else unit


def time_label(frame: ModelFrame) -> str:
    """The response's time, as the formula writes it."""
    return frame.coding.formula.label(frame.coding.formula.response[-2])
