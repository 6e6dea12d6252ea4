"""Cox's exact likelihood for discrete times, which is also that of conditional logistic regression."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.cox.firth import maximize_penalised
from survjax.core.cox.fit import CoxData, CoxFit, as_cox_fit, checked_solution, cox_data, linear_predictor
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import EitherArray, following, weighted_gram
from survjax.core.numerics.newton import (
    MAX_ITER,
    Evaluation,
    Solution,
    Start,
    Status,
    with_ridge,
)
from survjax.core.risk.scaled import scaled_running_sum
from survjax.core.risk.sets import RiskSets, joins_next


def _loglik(eta: Array, data: CoxData, max_ties: int) -> Array:
    """The denominator for d deaths sums exp(eta) over all sets of d rows at risk.

    A set's first row is followed by a set of one less, so each size takes one running sum over the last size's.
    """
    present = (data.weights != 0).astype(eta.dtype)
    carry = joins_next(data.risk)
    deaths = data.terms.weight

    @jax.checkpoint
    def enlarge(smaller: tuple[Array, Array], size: Array) -> tuple[tuple[Array, Array], Array]:
        shift, total = scaled_running_sum(eta + smaller[0], present * smaller[1], carry, reverse=True)
        exists = total > 0
        logs = jnp.where(exists, shift + jnp.log(jnp.where(exists, total, 1)), 0)
        later = following(exists.astype(eta.dtype)) * (1 if carry is None else carry)
        return (following(logs), later), jnp.sum(jnp.where(deaths == size, logs, 0))

    sizes = jnp.arange(1, max_ties + 1, dtype=eta.dtype)
    denominators = loops.scan(enlarge, (jnp.zeros_like(eta), jnp.ones_like(eta)), sizes)[1]
    return jnp.sum(jnp.where(data.risk.event, present * eta, 0)) - jnp.sum(denominators)


def _objective(max_ties: int, coef: Array, data: CoxData) -> Evaluation:
    (value, residuals), hessian_times = jax.linearize(
        jax.value_and_grad(lambda eta: _loglik(eta, data, max_ties)), linear_predictor(coef, data)
    )
    information = -lax.map(lambda column: hessian_times(column)[1] @ data.X, data.X.T)
    magnitude = jnp.diagonal(weighted_gram(data.X, jnp.abs(data.risk.event * data.weights - residuals)))
    return with_ridge(Evaluation(value, residuals @ data.X, information, magnitude), coef, data.ridge)


def solve_exact(
    X: ArrayLike,
    risk: RiskSets,
    max_ties: int,
    weights: ArrayLike | None,
    ridge: ArrayLike,
    offset: ArrayLike | None,
    max_iter: ArrayLike,
    start: Start | None = None,
    firth: bool = False,
) -> Solution:
    """`cox_exact_fit`, with all that the solver knows."""
    if risk.entries is not None:
        raise ValueError("The exact likelihood takes no start times. Make each death time's risk set a stratum.")
    data = cox_data(X, risk, None if weights is None else jnp.asarray(weights) != 0, "breslow", ridge, offset)
    init = jnp.zeros_like(data.centre) if start is None else start
    found = checked_solution(maximize_penalised(partial(_objective, max_ties), init, data, max_iter, firth), data)
    has_too_many = jnp.max(data.terms.weight) > max_ties
    return found._replace(status=jnp.where(has_too_many, Status.NON_FINITE.value, found.status))


@public("max_ties")
def cox_exact_fit(
    X: EitherArray,
    risk: RiskSets,
    max_ties: int,
    weights: EitherArray | None = None,
    ridge: ArrayLike = 0.0,
    *,
    offset: EitherArray | None = None,
    max_iter: int = MAX_ITER,
) -> CoxFit:
    """`cox_fit` under the exact rule for ties (Cox 1972; Gail, Lubin and Rubinstein 1981), in O(n p max_ties) a step.

    Args:
        max_ties: at least the most deaths at one time in one stratum; otherwise the status is NON_FINITE.
        weights: only tell absent rows, of weight zero, from the others.

    >>> from survjax import core
    >>> pairs = core.risk_sets(jnp.ones(6), [1, 0, 1, 0, 1, 0], strata=[0, 0, 1, 1, 2, 2])
    >>> round(float(jnp.exp(core.cox_exact_fit(jnp.array([[1.0, 0, 1, 0, 0, 1]]).T, pairs, 1).coef[0])), 3)
    2.0
    """
    return as_cox_fit(solve_exact(X, risk, max_ties, weights, ridge, offset, max_iter))
