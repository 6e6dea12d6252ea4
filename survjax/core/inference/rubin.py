"""Rubin's rules, for the estimates from several imputed tables."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.inference.linear import quadratic_form
from survjax.core.numerics.arrays import EitherArray, as_float


class PooledEstimates(NamedTuple):
    """Each has the shape of one table's estimates."""

    estimate: Array
    variance: Array  #: within tables, and between them
    df: Array  #: of a t distribution
    missing_information: Array  #: the fraction that is lost to the missing values

    @property
    def se(self) -> Array:
        """The standard errors."""
        return self.variance**0.5


def rubin(estimates: EitherArray, variances: EitherArray, df: ArrayLike) -> PooledEstimates:
    """`pool`, for NumPy and JAX arrays alike, and of any shape behind the axis of tables."""
    xp, m = estimates.__array_namespace__(), len(estimates)
    between = (1 + 1 / m) * xp.var(estimates, axis=0, ddof=1)
    total = xp.mean(variances, axis=0) + between
    share = between / xp.where(total > 0, total, 1)
    # In reciprocals, so that an infinite df and equal estimates need no cases of their own.
    inverse = 1 / df
    inverse = share**2 / (m - 1) + inverse * (1 + 3 * inverse) / (1 + inverse) / xp.where(share < 1, 1 - share, 1e-9)
    missing = share + (1 - share) * 2 * inverse / (1 + 3 * inverse)
    return PooledEstimates(xp.mean(estimates, axis=0), total, 1 / inverse, missing)


@public(shapes={"estimates": "m|mk", "variances": "m|mk", "df": ""})
def pool(estimates: EitherArray, variances: EitherArray, df: ArrayLike = np.inf) -> PooledEstimates:
    """The mean of m estimates, with the variance W + (1 + 1/m) B: their mean variance, and that between them.

    Args:
        estimates, variances: (m,) or (m, k), a row for each imputed table.
        df: that of a complete table.

    Source: Rubin (1987), with the degrees of freedom of Barnard and Rubin (1999).

    >>> from survjax import core
    >>> round(float(core.pool([1.0, 3.0], [1.0, 1.0]).se), 2)
    2.0
    """
    if len(estimates) < 2 or jnp.shape(estimates) != jnp.shape(variances):
        raise ValueError(
            f"estimates has shape {jnp.shape(estimates)} and variances {jnp.shape(variances)}, but pool needs one "
            "shape, with two or more tables."
        )
    return rubin(as_float(estimates), as_float(variances), as_float(df))


def pooled_wald(estimates: np.ndarray, covariances: np.ndarray, df: float) -> tuple[float, int, float]:
    """The F statistic D1 that some estimates are zero, and its degrees of freedom. Args: estimates: (m, k).

    Source: Li, Raghunathan and Rubin (1991), with Reiter's (2007) degrees of freedom for a finite `df`.
    """
    m = len(estimates)
    mean = estimates.mean(axis=0)
    within = covariances.mean(axis=0)
    form, rank = quadratic_form(mean, within)
    statistic, k = float(form), int(rank)
    if not k or np.isnan(statistic):
        return np.nan, k, np.nan
    r = (1 + 1 / m) * sum(float(quadratic_form(own - mean, within)[0]) for own in estimates) / (m - 1) / k
    t, observed = np.float64(k * (m - 1)), df / (1 + 2 / (df + 1))
    second: Any
    with np.errstate(divide="ignore", invalid="ignore"):
        a = r * t / (t - 2)
        c1, c2 = observed - 2 * (1 + a), observed - 4 * (1 + a)
        if k == 1:  # as for the estimate's own t test
            place = np.argmax(np.diagonal(within))
            second = rubin(estimates[:, place], covariances[:, place, place], df).df
        elif t > 4 and 0 < c2 < np.inf:
            terms = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
            terms += 4 / (c2 * c1) + 16 * c1 / c2**3 + 8 / c2**2
            second = 4 + 1 / (1 / c2 + a**2 * terms / (t - 4))
        else:
            large = 4 + (t - 4) * (1 + 1 / a) ** 2 if t > 4 else t * (1 + 1 / k) * (1 + 1 / np.float64(r)) ** 2 / 2
            second = min(large, observed)
    return statistic / (k * (1 + r)), k, float(second)
