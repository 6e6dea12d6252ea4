"""Intervals from bootstrap replicates (Davison and Hinkley 1997, chapter 5), on the host."""

from statistics import NormalDist

import numpy as np

from survjax.core.inference.tails import critical_value

BOOTSTRAP_INTERVALS = ("percentile", "basic", "normal", "bca")


def acceleration(influence: np.ndarray) -> np.ndarray:
    """Efron's (1987) a for each column, from the influences of the units that are drawn."""
    centred = influence - influence.mean(axis=0)
    return np.sum(centred**3, axis=0) / (6 * np.maximum(np.sum(centred**2, axis=0) ** 1.5, 1e-300))


def bootstrap_limits(draws: np.ndarray, estimate: float, level: float, method: str, skew: float = 0.0) -> np.ndarray:
    """The lower and upper limit of one statistic. Args: skew: the `acceleration`; with none, BCa is Efron's BC."""
    z, normal = critical_value(level) * np.array([-1, 1]), NormalDist()
    if len(draws) < 2 or np.isnan(estimate + skew + draws.sum()):
        return np.full(2, np.nan)
    if method == "normal":
        return 2 * estimate - draws.mean() + z * draws.std(ddof=1)
    if method == "bca":
        below = np.mean(draws < estimate) + np.mean(draws == estimate) / 2
        bias = normal.inv_cdf(float(np.clip(below, 0.5 / len(draws), 1 - 0.5 / len(draws))))
        z = bias + (bias + z) / np.maximum(1 - skew * (bias + z), 1e-9)
    limits = np.quantile(draws, [normal.cdf(value) for value in z])
    return 2 * estimate - limits[::-1] if method == "basic" else limits
