"""Leave-out fits of a model with as many columns as rows, at O(n p) a step: no fold forms its own information."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from survjax.core.cox.fit import CoxData, cox_objective, sorted_loglik
from survjax.core.cox.refits.leave_out import LeftOut
from survjax.core.cox.rows import rows_of
from survjax.core.numerics import loops
from survjax.core.numerics.conjugate import conjugate_gradients
from survjax.core.numerics.newton import Status
from survjax.core.risk.sets import RiskSets

_LONGEST_STEP = 2.0  # in any row's linear predictor


class Whitened(NamedTuple):
    """A fit in coordinates in which it is at zero, and its penalised information is the identity."""

    XT: Array  # (p, n), in position order
    eta: Array
    weights: Array
    risk: RiskSets
    root: Array  # the ridge penalty's matrix is root root'


def whitened(XT: Array, eta: Array, ridge: Array, weights: Array, risk: RiskSets, ties: str) -> Whitened:
    """The fit with this linear predictor. Directions without information are left out."""
    zeros = jnp.zeros_like(ridge)
    near = CoxData(XT.T, eta, weights, risk, rows_of(risk, weights, ties).terms, ridge, zeros)
    information = cox_objective(zeros, near).information
    scale = lax.rsqrt(jnp.where(jnp.diagonal(information) > 0, jnp.diagonal(information), 1))
    values, vectors = jnp.linalg.eigh(information * scale[:, None] * scale[None, :])
    basis = (vectors * jnp.where(values > 1e-10, lax.rsqrt(values), 0)[None, :]).T * scale[None, :]
    return Whitened(basis @ XT, eta, weights, risk, basis * jnp.sqrt(ridge)[None, :])


class _Refit(NamedTuple):
    point: Array
    moved: Array
    n_iter: Array


def _without(fold: Array, labels: Array, fit: Whitened, penalty: Array, ties: str, exact: bool) -> LeftOut:
    everyone, rest = (rows_of(fit.risk, w, ties) for w in (fit.weights, jnp.where(labels == fold, 0, fit.weights)))
    full_score = (
        fit.XT @ everyone.loglik_and_residuals(fit.eta)[1]
    )  # which the penalty balances, of whatever kind it is

    def score(point: Array) -> Array:
        return fit.XT @ rest.loglik_and_residuals(fit.eta + point @ fit.XT)[1] - full_score - penalty @ point

    def newton(last: _Refit) -> _Refit:
        value, slope = jax.linearize(score, last.point)
        step = conjugate_gradients(lambda v: -slope(v), value, jnp.ones_like(value), 1e-2 if exact else 1e-5)
        moved = jnp.max(jnp.where(fit.weights != 0, jnp.abs(step @ fit.XT), 0))
        return _Refit(
            last.point + step * (jnp.minimum(1, _LONGEST_STEP / moved) if exact else 1), moved, last.n_iter + 1
        )

    start = _Refit(jnp.zeros_like(full_score), jnp.ones((), full_score.dtype), jnp.int32(0))
    end = loops.while_loop(lambda s: (s.moved > 1e-5) & (s.n_iter < 50), newton, start) if exact else newton(start)
    eta = fit.eta + end.point @ fit.XT
    contribution = sorted_loglik(eta, *everyone) - sorted_loglik(eta, *rest)
    status = jnp.where(exact & (end.moved > 1e-5), Status.ITERATION_LIMIT.value, 0)
    return LeftOut(end.point[:0], contribution, jnp.where(jnp.isfinite(contribution), status, Status.NON_FINITE.value))


def wide_block(folds: Array, labels: Array, fit: Whitened, ties: str, exact: bool) -> LeftOut:
    """The folds' contributions: exact, or after one Newton step (Verweij and van Houwelingen's equation 4).

    They run together, so that their products with the columns are products of matrices. No coefficients are kept.
    """
    penalty = fit.root @ fit.root.T
    return jax.vmap(lambda fold: _without(fold, labels, fit, penalty, ties, exact))(folds)
