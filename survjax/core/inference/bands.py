"""Pointwise limits of curves, z standard errors out on the scale that `interval` names. For NumPy and JAX alike."""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from survjax.core.numerics.arrays import EitherArray, check_option

INTERVALS = ("log", "log-log", "plain")


class Bands(NamedTuple):
    """Estimates with their standard errors and limits."""

    estimate: Any
    se: Any  #: the standard error of `estimate`
    lower: Any  #: the confidence limits
    upper: Any


@np.errstate(all="ignore")
def log_bands(estimate: EitherArray, se: EitherArray, z: float | np.ndarray) -> Bands:
    """Limits that are symmetric in the logarithm of a positive estimate."""
    xp = estimate.__array_namespace__()
    factor = xp.exp(z * xp.where(estimate == 0, 0 * se, se / estimate))
    return Bands(estimate, se, estimate / factor, estimate * factor)


def wald_bands(estimate: Any, se: Any, z: float | np.ndarray) -> Bands:
    """Limits that are symmetric in the estimate."""
    return Bands(estimate, se, estimate - z * se, estimate + z * se)


@np.errstate(all="ignore")
def survival_bands(hazard: EitherArray, se: ArrayLike, z: float | np.ndarray, interval: str) -> Bands:
    """Survival, from minus its logarithm and that one's standard error."""
    check_option("interval", interval, INTERVALS)
    xp = hazard.__array_namespace__()
    survival, se = xp.exp(-hazard), xp.where(xp.isinf(hazard), xp.nan, se)
    if interval == "log":
        lower, upper = xp.exp(-hazard - z * se), xp.exp(-hazard + z * se)
    elif interval == "plain":
        lower, upper = survival * (1 - z * se), survival * (1 + z * se)
    else:
        upper, lower = (xp.exp(-limit) for limit in log_bands(hazard, se, z)[2:])
    return Bands(survival, survival * se, xp.maximum(lower, 0), xp.minimum(upper, 1))


@np.errstate(all="ignore")
def probability_bands(estimate: EitherArray, se: EitherArray, z: float | np.ndarray, interval: str) -> Bands:
    """The same scales for any probability."""
    xp = estimate.__array_namespace__()
    limits = survival_bands(-xp.log(xp.minimum(estimate, 1)), se / estimate, z, interval)[2:]
    return Bands(estimate, se, *(xp.where(estimate == 0, 0, limit) for limit in limits))
