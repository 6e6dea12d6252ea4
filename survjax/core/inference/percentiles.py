"""Intervals from bootstrap replicates (Davison and Hinkley 1997, chapter 5), on the host."""

from statistics import NormalDist

import numpy as np

from survjax.core.inference.tails import critical_value

BOOTSTRAP_INTERVALS = ("percentile", "basic", "normal", "bca")


def acceleration(influence: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Efron's (1987) a for each column, from the units' influences. Each unit stands for so many that are drawn."""
    centred = influence / copies[:, None] - influence.sum(axis=0) / copies.sum()
    return copies @ centred**3 / (6 * np.maximum((copies @ centred**2) ** 1.5, 1e-300))


def bootstrap_limits(
    draws: np.ndarray, estimate: float, level: float, method: str, skew: float = 0.0, df: float = np.inf
) -> np.ndarray:
    """The lower and upper limit of one statistic.

    Args: skew: the `acceleration`; with none, BCa is Efron's BC. df: with few clusters, their number less one. The
        percentiles are then expanded, so that for a mean they give Student's interval (Hesterberg 2015).
    """
    z, normal = critical_value(level, df) * np.sqrt(1 + 1 / df) * np.array([-1, 1]), NormalDist()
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
