"""The nonparametric maximum likelihood estimate from interval-censored times (Turnbull 1976). It runs on the host."""

from typing import NamedTuple

import numpy as np

TOLERANCE, _MAX_ITER = 1e-9, 20_000


class Masses(NamedTuple):
    """Probabilities of the intervals (left, right], or of a point where those are equal."""

    left: np.ndarray
    right: np.ndarray
    mass: np.ndarray
    loglik: float
    gap: float  # by how much the conditions for a maximum fail; `loglik` is within this times the total weight of it


def _innermost(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, ...]:
    """The intervals that can have mass, and for each row the first that it holds and the one past its last."""
    times, ranks = np.unique(np.concatenate([lower, upper]), return_inverse=True)
    # At one time, an exact row opens, then all close, and then the others open.
    opens = 3 * ranks[: len(lower)] + np.where(lower == upper, 0, 2)
    closes = 3 * ranks[len(lower) :] + 1
    ends = np.unique(np.concatenate([opens, closes]))
    places = np.flatnonzero((ends[:-1] % 3 != 1) & (ends[1:] % 3 == 1))
    left, right = ends[places], ends[places + 1]
    return times[left // 3], times[right // 3], np.searchsorted(left, opens), np.searchsorted(right, closes, "right")


def turnbull_masses(lower: np.ndarray, upper: np.ndarray, weights: np.ndarray) -> Masses:
    """By steps of EM and of the iterative convex minorant in turn (Wellner and Zhan 1997), each linear in the rows.

    At the maximum no interval's derivative is above 1, and those with mass have 1 (Gentleman and Geyer 1994).
    """
    from scipy.optimize import isotonic_regression

    left, right, first, past = _innermost(lower, upper)
    size = len(left) + 1
    kinds, kind = np.unique(first * size + past, return_inverse=True)
    first, past = np.divmod(kinds, size)
    shares = np.bincount(kind, weights) / weights.sum()

    def at_ends(values: np.ndarray, sign: int) -> np.ndarray:
        return np.bincount(past, values, size) + sign * np.bincount(first, values, size)

    def slopes(cdf: np.ndarray) -> np.ndarray:
        return -np.cumsum(at_ends(shares / (cdf[past] - cdf[first]), -1))[:-1]

    cdf = np.linspace(0, 1, size)
    for _ in range(_MAX_ITER):
        mass, slope = np.diff(cdf), slopes(cdf)
        # Rounding in the distribution function limits what can be asked of very many small masses.
        gap = max(slope.max() - 1, np.max((1 - slope)[mass > TOLERANCE / size], initial=0))
        if gap < max(TOLERANCE, 1e-13 * size):
            break
        cdf = np.append(0, np.cumsum(mass * slope))
        cdf /= cdf[-1]
        chances = cdf[past] - cdf[first]
        score, curvature = at_ends(shares / chances, -1)[1:-1], at_ends(shares / chances**2, 1)[1:-1]
        if size > 2:
            target = isotonic_regression(cdf[1:-1] + score / curvature, weights=curvature).x.clip(0, 1)
            step = np.concatenate([[0], target, [1]]) - cdf
            change = (step[past] - step[first]) / chances
            for length in 0.5 ** np.arange(12):
                if length * change.min() > -0.999 and shares @ np.log1p(length * change) >= 0:
                    cdf = np.maximum.accumulate(cdf + length * step)
                    break
    kept = (mass := np.diff(cdf)) > TOLERANCE / size
    loglik = weights.sum() * shares @ np.log(cdf[past] - cdf[first])
    return Masses(left[kept], right[kept], mass[kept] / mass[kept].sum(), float(loglik), float(gap))
