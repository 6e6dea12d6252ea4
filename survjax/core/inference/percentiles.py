"""Intervals from bootstrap replicates (Davison and Hinkley 1997, chapter 5). For NumPy and JAX arrays alike."""

from statistics import NormalDist

import numpy as np
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike

from survjax.core.inference.tails import critical_value
from survjax.core.numerics.arrays import ArrayT

BOOTSTRAP_INTERVALS = ("percentile", "basic", "normal", "bca")


def acceleration(influence: ArrayT, copies: ArrayT) -> ArrayT:
    """Efron's (1987) a for each column, from the units' influences. Each unit stands for so many that are drawn."""
    xp = influence.__array_namespace__()
    centred = influence / xp.where(copies > 0, copies, 1)[:, None] - influence.sum(axis=0, keepdims=True) / copies.sum()
    return copies @ centred**3 / (6 * xp.maximum((copies @ centred**2) ** 1.5, xp.finfo(centred.dtype).tiny))


def bootstrap_limits(
    draws: ArrayT, estimate: ArrayLike, level: float, method: str, skew: ArrayLike = 0.0, df: float = np.inf
) -> ArrayT:
    """The lower and upper limit of one statistic. Draws that are NaN are left out.

    Args: skew: the `acceleration`; with none, BCa is Efron's BC. df: with few clusters, their number less one. The
        percentiles are then expanded, so that for a mean they give Student's interval (Hesterberg 2015).
    """
    xp, normal = draws.__array_namespace__(), NormalDist()
    cdf, inverse = (np.vectorize(normal.cdf), normal.inv_cdf) if xp is np else (ndtr, ndtri)
    z = xp.asarray(critical_value(level, df) * np.sqrt(1 + 1 / df) * np.array([-1, 1]), dtype=draws.dtype)
    count = xp.sum(~xp.isnan(draws))
    is_known = (count > 1) & ~xp.isnan(estimate) & ~xp.isnan(skew)
    if xp is np and not is_known:  # where it would warn
        return xp.full(2, np.nan)
    if method == "bca":
        below = xp.sum(draws < estimate) + xp.sum(draws == estimate) / 2
        bias = inverse(xp.clip(below, 0.5, count - 0.5) / count)
        z = bias + (bias + z) / xp.maximum(1 - skew * (bias + z), 1e-9)
    if method == "normal":
        limits = xp.nanmean(draws) - z[::-1] * xp.nanstd(draws, ddof=1)
    else:
        limits = xp.nanquantile(draws, cdf(z))
    return xp.where(
        is_known, 2 * xp.asarray(estimate) - limits[::-1] if method in ("basic", "normal") else limits, xp.nan
    )
