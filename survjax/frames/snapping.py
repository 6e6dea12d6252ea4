"""A requested time that is within rounding error of an observed one is that time."""

import numpy as np
from numpy.typing import ArrayLike

_TOLERANCE = 2e-13  # wide enough for a sum of tenths, and too narrow for the t - 1e-9 that asks for a left limit


def snapped(times: ArrayLike, observed: np.ndarray) -> np.ndarray:
    """The times, with each one that nearly equals an observed time replaced by it. `observed` is sorted."""
    times = np.asarray(times, float)
    if not len(observed):
        return times
    place = np.searchsorted(observed, times)
    below, above = observed[np.maximum(place - 1, 0)], observed[np.minimum(place, len(observed) - 1)]
    with np.errstate(invalid="ignore"):  # either may be infinite
        nearest = np.where(times - below < above - times, below, above)
        is_near = np.abs(nearest - times) <= _TOLERANCE * np.minimum(np.abs(nearest), np.abs(times))
    return np.where(is_near, nearest, times)
