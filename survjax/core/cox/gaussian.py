"""A Gaussian frailty, as a ridge on an indicator of each group (McGilchrist 1993; Ripatti and Palmgren 2000)."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.faults import is_code
from survjax.core.contract.public import public
from survjax.core.cox.fit import CoxData, cox_data, solve_cox
from survjax.core.cox.frailty import FrailtyFit
from survjax.core.numerics.arrays import invert_information
from survjax.core.numerics.newton import MAX_ITER, Solution, Status, has_maximum, ridge_penalty
from survjax.core.numerics.roots import as_root, first_fall
from survjax.core.risk.sets import RiskSets, sort_rows

_VARIANCES = 0.1, 1, 10, 100, 1000  # between two of which the estimate is sought


@public(
    "n_groups",
    "ties",
    shapes={"groups": "n", "variance": ""},
    valid=lambda groups, n_groups, variance, **_: is_code(groups, n_groups) & (variance is None or variance >= 0),
)
def gaussian_frailty_fit(
    X: ArrayLike,
    risk: RiskSets,
    groups: ArrayLike,
    n_groups: int,
    weights: ArrayLike | None = None,
    ties: str = "efron",
    *,
    offset: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
) -> FrailtyFit:
    """A Cox model with a normal effect of each group on the log hazard, as R's frailty.gaussian() with sparse=FALSE.

    The effects' `variance` is found by REML, and `loglik` is Laplace's approximation to the marginal likelihood. Time
    grows as n times the square of `n_groups`. Other arguments are as in `frailty_fit`.

    Args:
        variance: a fixed one.

    >>> from survjax import core
    >>> risk, groups = core.risk_sets(jnp.arange(8.0), jnp.ones(8)), jnp.arange(8) % 2
    >>> float(core.gaussian_frailty_fit(jnp.zeros((8, 0)), risk, groups, 2).variance)
    0.0
    """
    return solve_gaussian(cox_data(X, risk, weights, ties, offset=offset), groups, n_groups, max_iter, variance)


def _given(p: int, variance: Array, problem: tuple[CoxData, Array, ArrayLike]) -> Solution:
    """The coefficients and then the effects, at one variance."""
    wide, start, max_iter = problem
    return solve_cox(wide._replace(ridge=wide.ridge.at[p:].set(1 / variance)), start, max_iter)


def _excess(p: int, variance: Array, found: Solution) -> Array:
    """Of the effects' squares over what the variance leads one to expect, scaled to be nearly straight in that."""
    mean_square = jnp.mean(found.coef[p:] ** 2 + jnp.diagonal(found.covariance)[p:])
    return (mean_square / variance - 1) * (1 + 1 / variance)


def _excess_at(p: int, variance: Array, problem: tuple[CoxData, Array, ArrayLike]) -> Array:
    return _excess(p, variance[0], _given(p, variance[0], problem))[None]


def _reml(p: int, problem: tuple[CoxData, Array, ArrayLike]) -> Array:
    wide, start, max_iter = lax.stop_gradient(problem)
    least = 1e-6 if start.dtype == jnp.float64 else 1e-3

    def probe(variance: Array, start: Array) -> tuple[Array, Array]:
        found = _given(p, variance, (wide, start, max_iter))
        excess = _excess(p, variance, found) - 1e-12 / variance
        return jnp.nan_to_num(excess), jnp.where(has_maximum(found.status), found.coef, start)

    return first_fall(probe, jnp.array([least, *_VARIANCES], start.dtype), start)


def solve_gaussian(
    cox: CoxData, groups: ArrayLike, n_groups: int, max_iter: ArrayLike, variance: ArrayLike | None = None
) -> FrailtyFit:
    """`gaussian_frailty_fit` of prepared data. Its likelihoods hold any ridge penalty."""
    p, dtype = cox.X.shape[1], cox.X.dtype
    plain = solve_cox(cox, None, max_iter)
    without = plain.value - ridge_penalty(plain.coef, cox.ridge)
    indicators = sort_rows(jnp.asarray(groups), cox.risk)[:, None] == jnp.arange(n_groups)[None, :]
    ridge = jnp.pad(jnp.broadcast_to(cox.ridge, (p,)), (0, n_groups))
    wide = cox._replace(X=jnp.hstack([cox.X, indicators.astype(dtype)]), ridge=ridge)
    is_sound = has_maximum(plain.status)
    problem = wide, jnp.zeros(p + n_groups, dtype), jnp.where(is_sound, max_iter, 0)
    wanted = _reml(p, problem) if variance is None else jnp.asarray(variance, dtype)
    rises, is_infinite = is_sound & (wanted > 0), is_sound & jnp.isinf(wanted)
    own = jnp.where(rises & ~is_infinite, wanted, 1)
    own = as_root(partial(_excess_at, p), own[None], problem)[0] if variance is None else own
    found = _given(p, own, problem)
    coef, effects = found.coef[:p], found.coef[p:]
    mixed, of_effects = found.information[:p, p:], found.information[p:, p:]
    log_determinant = 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(own * of_effects))))
    loglik = found.value - ridge_penalty(coef, cox.ridge) - (effects @ effects / own + log_determinant) / 2
    through_effects = mixed @ invert_information(of_effects, jnp.zeros(n_groups, dtype))[0] @ mixed.T

    def either(with_frailty: ArrayLike, otherwise: ArrayLike) -> Array:
        return jnp.where(rises, with_frailty, otherwise)

    return FrailtyFit(
        coef=either(coef, plain.coef),
        variance=either(jnp.where(is_infinite, jnp.inf, own), 0),
        loglik=either(loglik, without),
        loglik_without=without,
        information=either(found.information[:p, :p] - through_effects, plain.information),
        covariance=either(found.covariance[:p, :p], plain.covariance),
        effects=either(effects, 0),
        status=either(jnp.where(is_infinite, Status.INFINITE_COEFFICIENT.value, found.status), plain.status),
        n_iter=either(found.n_iter, plain.n_iter),
        aliased=either(found.aliased[:p], plain.aliased),
        infinite=either(found.infinite[:p], plain.infinite),
    )
