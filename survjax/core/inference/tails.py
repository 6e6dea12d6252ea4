"""Tails of distributions. The usual ones need only the standard library, which keeps SciPy off a first fit."""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike


def critical_value(level: float, df: float = math.inf) -> float:
    """The normal quantile of a two-sided interval, or that of t."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    if math.isinf(df):
        return NormalDist().inv_cdf((1 + level) / 2)
    from scipy.special import stdtrit

    return float(stdtrit(df, (1 + level) / 2))


def two_sided_p(z: ArrayLike, df: float) -> np.ndarray:
    """Of t, which for infinite degrees of freedom is normal."""
    if math.isinf(df):
        return normal_p(z)
    from scipy.special import stdtr

    return 2 * stdtr(df, -np.abs(z))


def normal_p(z: ArrayLike) -> np.ndarray:
    """Two-sided p-values."""
    return np.array(list(map(math.erfc, (np.abs(np.ravel(z)) / math.sqrt(2)).tolist()))).reshape(np.shape(z))


def chi2_p(statistic: float, df: float, t_df: float = math.inf) -> float:
    """The upper tail of the chi-squared distribution; or with finite `t_df`, that of statistic / df under F."""
    if not df > 0 or math.isnan(statistic):
        return math.nan
    if statistic <= 0 or math.isinf(statistic):
        return float(statistic <= 0)
    if math.isfinite(t_df):
        from scipy.special import fdtrc

        return float(fdtrc(df, t_df, statistic / df))
    half = statistic / 2
    if df % 1:
        from scipy.special import gammaincc

        return float(gammaincc(df / 2, half))
    powers = np.arange(df / 2 % 1, df / 2)
    series = sum(math.exp(k * math.log(half) - half - math.lgamma(k + 1)) for k in powers)
    return min(series + (math.erfc(math.sqrt(half)) if df % 2 else 0.0), 1.0)
