"""The induced-smoothed rank score (Brown and Wang 2007), which has derivatives where the rank score has steps."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.aft.fit import aft_fit, weighted_covariance
from survjax.core.aft.score import AftData, leaving, log_times
from survjax.core.contract.public import public
from survjax.core.numerics.arrays import check_option, safe_divide, with_ones
from survjax.core.numerics.newton import MAX_ITER, Evaluation, maximize


class SmoothedFit(NamedTuple):
    """The root of the smoothed score. `coef` is differentiable in the data, the weights and the penalty."""

    coef: Array
    status: Array
    n_iter: Array


@public("weight", shapes={"smoothing": "pp"})
def smoothed_aft_score(
    coef: ArrayLike, data: AftData, weight: str = "gehan", smoothing: ArrayLike | None = None
) -> Array:
    """`aft_score` with 1(e_j >= e_i) replaced by its probability when `coef` has normal noise.

    It takes O(n^2) time, in blocks of rows.

    Args:
        smoothing: (p, p) the noise's covariance; by default the inverse covariance of X over the number of events.

    Other arguments are as in `aft_score`.

    Source: Brown and Wang (2007).

    >>> from survjax import core
    >>> data = core.aft_data(jnp.array([[0.0], [1], [0], [1]]), jnp.array([1.0, 2, 3, 6]), jnp.ones(4))
    >>> round(float(core.smoothed_aft_score(jnp.zeros(1), data)[0]), 2)
    -1.64
    """
    check_option("weight", weight, ("gehan", "logrank"))
    coef, deaths = jnp.asarray(coef), jnp.where(data.event, data.weights, 0)
    if smoothing is None:
        smoothing = jnp.linalg.inv(weighted_covariance(data.X, data.weights)[0]) / jnp.sum(deaths)
    residuals = log_times(coef, data)
    moves = jax.jacfwd(log_times)(coef, data) @ jnp.linalg.cholesky(smoothing)
    values = leaving(with_ones(data.X), data)

    @jax.checkpoint
    def term(row: tuple[Array, Array, Array]) -> Array:
        residual, move, x = row
        variance = jnp.sum((moves - move[None, :]) ** 2, axis=1)
        gap = residuals - residual
        at_risk = jnp.where(
            variance > 0, jax.scipy.special.ndtr(gap * lax.rsqrt(jnp.where(variance > 0, variance, 1))), gap >= 0
        )
        sums = at_risk @ values
        return x * sums[0] - sums[1:] if weight == "gehan" else x - safe_divide(sums[1:], sums[0])

    return deaths @ lax.map(term, (residuals, moves, data.X), batch_size=64)


def _objective(weight: str, coef: Array, problem: tuple) -> Evaluation:
    """Least squares on the standardised equations, since the score of most weights is the gradient of nothing."""
    data, smoothing, ridge, standardize = problem

    def equations(coef: Array) -> tuple[Array, Array]:
        values = standardize @ (smoothed_aft_score(coef, data, weight, smoothing) + ridge * coef)
        return values, values

    slope, values = jax.jacfwd(equations, has_aux=True)(coef)
    return Evaluation(-1 - values @ values / 2, -values @ slope, slope.T @ slope, jnp.sum(slope**2, axis=0))


@public("weight", shapes={"smoothing": "pp"})
def smoothed_aft_fit(
    data: AftData, weight: str = "gehan", ridge: ArrayLike = 0.0, smoothing: ArrayLike | None = None
) -> SmoothedFit:
    """Solve smoothed_aft_score(coef) + ridge coef = 0, starting at the rank estimate.

    Arguments and source are those of `smoothed_aft_score`; `ridge` is a scalar or (p,).

    >>> from survjax import core
    >>> x = jnp.arange(40.0) % 2
    >>> data = core.aft_data(x[:, None], jnp.exp(x + jnp.sin(jnp.arange(40.0) ** 2)), jnp.ones(40))
    >>> round(float(core.smoothed_aft_fit(data).coef[0]), 0)
    1.0
    """
    rough = aft_fit(data, weight, tolerance=1e-2)
    standardize = jnp.linalg.inv(rough.slope @ jnp.linalg.cholesky(rough.covariance))
    problem = data, smoothing, jnp.asarray(ridge, rough.coef.dtype), standardize
    solution = maximize(partial(_objective, weight), rough.coef, problem, MAX_ITER)
    return SmoothedFit(solution.coef, jnp.where(rough.status, rough.status, solution.status), solution.n_iter)
