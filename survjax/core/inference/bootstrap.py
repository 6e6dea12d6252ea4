"""The bootstrap of any statistic that is a function of the rows' weights (Efron 1979)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from survjax.core.inference.bands import Bands
from survjax.core.inference.influence import checked_clusters, checked_weights, influence
from survjax.core.inference.percentiles import BOOTSTRAP_INTERVALS, acceleration, bootstrap_limits
from survjax.core.inference.resampling import METHODS, Scheme, row_factors, scheme_of_rows
from survjax.core.inference.sandwich import sum_by
from survjax.core.inference.tails import critical_value
from survjax.core.numerics.arrays import as_float, check_option, in_full_precision
from survjax.runtime.batch import batch_map
from survjax.trees import PyTree


class Resampled(NamedTuple):
    """A statistic with its bootstrap standard errors and limits, each in the statistic's own form."""

    estimate: PyTree
    se: PyTree
    lower: PyTree
    upper: PyTree
    draws: PyTree  #: with the replicates along a first axis; NaN where one failed
    n_failed: Array  #: replicates in which any value is NaN or infinite, and is left out of its own errors and limits


def _is_fit(value: object) -> bool:
    return hasattr(value, "coef") and hasattr(value, "status")


def _numbers(found: PyTree) -> PyTree:
    """A fit stands for its coefficients, which are NaN unless it converged."""

    def of_part(part: PyTree) -> PyTree:
        if not _is_fit(part):
            return as_float(part)
        return jax.tree.map(lambda coef: coef * jnp.where(jnp.all(part.status == 0), 1, jnp.nan), part.coef)

    return jax.tree.map(of_part, found, is_leaf=_is_fit)


@in_full_precision
def bootstrap(
    key: Array,
    statistic: Callable[[Array], PyTree],
    n: int,
    replicates: int = 1000,
    weights: ArrayLike | None = None,
    *,
    cluster: ArrayLike | None = None,
    method: str = "resample",
    level: float = 0.95,
    interval: str = "percentile",
) -> Resampled:
    """The bootstrap of `statistic(weights)`, with its standard errors and confidence intervals.

    A replicate multiplies each row's weight by how often it is drawn, so nothing is sorted again. In float64,
    `jax.random.key(seed)` gives the draws of a model's `bootstrap(replicates, seed)`.

    Args:
        statistic: gives numbers, a dict of them, or any fit. A fit stands for its `coef`, and a replicate in which its
            `status` is not zero has failed. Every use of the data must carry the weights.
        weights: (n,) sampling weights, which stay with their rows. Rows of weight zero are never drawn.
        cluster: (n,) labels of rows that are drawn together. Traced ones must be numbers from 0 to below n.
        method: "resample", or "multiplier" for exponential weights, under which no row is lost.
        interval: "percentile", "basic", "normal" or "bca" (Davison and Hinkley 1997, chapter 5). The last needs a
            statistic that is smooth in the weights.

    >>> from survjax import core
    >>> x = jnp.arange(100.0)
    >>> round(float(core.bootstrap(jax.random.key(0), lambda w: w @ x / w.sum(), 100).se))
    3
    """
    check_option("method", method, METHODS)
    check_option("interval", interval, BOOTSTRAP_INTERVALS)
    critical_value(level)
    if not isinstance(replicates, int | np.integer) or replicates < 2:
        raise ValueError(f"replicates must be a whole number of at least 2, not {replicates!r}.")
    cluster, is_known = checked_clusters(weights := checked_weights(n, weights), cluster)
    weights = jnp.where(is_known, weights, jnp.nan)

    def numbers(weights: Array) -> PyTree:
        return _numbers(statistic(weights))

    def replicate(number: Array, scheme: Scheme, weights: Array) -> PyTree:
        return numbers(weights * row_factors(number, scheme).astype(weights.dtype))

    scheme = scheme_of_rows(key, weights != 0, cluster, method)
    estimate, draws = numbers(weights), batch_map(replicate, np.arange(replicates, dtype=np.uint32), scheme, weights)
    values, unravel = ravel_pytree(estimate)
    table = jax.vmap(lambda own: ravel_pytree(own)[0])(draws)
    table, skews = jnp.where(jnp.isfinite(table), table, jnp.nan), jnp.zeros_like(values)
    if interval == "bca":
        shares = influence(lambda own: ravel_pytree(numbers(own))[0], n, weights)
        skews = acceleration(sum_by(scheme.units, shares, n), (jnp.arange(n) < scheme.n_units).astype(shares.dtype))
    limits = jax.vmap(lambda own, value, a: bootstrap_limits(own, value, level, interval, a))(table.T, values, skews)
    bands = Bands(values, jnp.nanstd(table, axis=0, ddof=1), *limits.T.astype(values.dtype))
    return Resampled(*Bands(*map(unravel, bands)), draws, jnp.sum(jnp.isnan(table).any(axis=1)))
