"""Refits near a known fit, such as leave-one-out and bootstrap fits, at the speed of matrix products.

A quasi-Newton iteration needs only scores, and a block of refits shares every pass over X. Arrays are
(rows, refits). The data's offset must keep exp(eta) in range at the known fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from survjax.core.cox.fit import CoxData, expected_events, moments
from survjax.core.cox.residuals import sorted_residuals
from survjax.core.numerics.arrays import invert_information, safe_divide
from survjax.core.numerics.exponential import quick_exp
from survjax.core.numerics.newton import Solution, Status
from survjax.core.refits.leave_out import LeftOut
from survjax.core.risk.sets import head_sums, sum_at_risk, tail_sums
from survjax.core.risk.terms import UNTIED, Terms, likelihood_terms, per_denominator, row_sums, term_sums

_TOLERANCE = 1e-7  # on the error that is left, in standard errors
_MAX_STEPS = 12


def block_width(rows: int, refits: int) -> int:
    """Refits a block. XLA's CPU code vectorises best from 64 columns, but the arrays must stay in cache."""
    return 64 if rows <= 8192 and refits > 96 else 16


def row_effects(data: CoxData, full: Solution) -> tuple[Array, Array]:
    """Each position's dfbeta, and a bound on the share of information that it holds in any direction.

    The iteration cannot see that a fold takes a column with it. That needs the fold's shares to sum to 1 or more.
    """
    at = moments(full.coef, data)
    length, mass = jnp.sum(data.X @ full.covariance * data.X, axis=1), data.weights * at.relative
    mean_length = per_denominator(term_sums(mass * length, data.risk, data.terms), at.denominators, data.terms)
    at_own_time = safe_divide(sum_at_risk(mass * length, data.risk), sum_at_risk(mass, data.risk))
    own = jnp.where(data.risk.event, 2 * data.weights * at_own_time, 0)
    shares = 2 * length * expected_events(at, data) + 4 * expected_events(at, data, mean_length) + own
    return data.weights[:, None] * sorted_residuals(at, data).score @ full.covariance, shares


def leave_out_block(block: tuple[Array, Array], labels: Array, data: CoxData, full: Solution, ties: str) -> LeftOut:
    """`leave_out` for some folds, from their starting values. ITERATION_LIMIT marks those that need Newton's method."""
    folds, start = block
    weights, terms = _without(folds, labels, data, ties)
    score = _score(data, weights, expected_under(terms, data))
    coef, done = _iterate(score, start, jnp.tile(full.covariance, (len(folds), 1, 1)), full)
    contribution = _contributions(_predictors(coef, data), data, weights, terms, ties)
    return LeftOut(coef, contribution, _status(done & jnp.isfinite(contribution)))


def null_block(folds: Array, labels: Array, data: CoxData, ties: str) -> Array:
    """The contributions of a block of folds when every coefficient is zero."""
    return _contributions(data.offset[:, None], data, *_without(folds, labels, data, ties), ties)


def reweighted_block(
    counts: Array, expected: Callable, dfbeta: Array, data: CoxData, full: Solution, row_ties: str
) -> tuple[Array, Array]:
    """The coefficients and status when the weights are multiplied by `counts`.

    Args: expected: from the rows' w exp(eta) to their expected events. row_ties: the rule for the original rows.
    """
    weights, start = counts * data.weights[:, None], full.coef[None, :] + _cross(dfbeta, counts - 1)
    # Breslow's information is near enough to steer by, and shows whether a column is lost.
    terms = likelihood_terms(data.risk, weights, UNTIED if row_ties == UNTIED else "breslow")
    mass = weights * _relative_risks(start, data)
    at_risk = tail_sums(mass, data.risk)
    hazard = per_denominator(terms.weight, at_risk, terms)
    exposure, scale = head_sums(hazard, data.risk), safe_divide(hazard, at_risk)

    def column(x: Array) -> Array:
        moved = head_sums(scale * tail_sums(mass * x[:, None], data.risk), data.risk)
        return _cross(data.X, mass * (exposure * x[:, None] - moved))

    information = lax.map(column, data.X.T).transpose(1, 0, 2)
    floor = jnp.where(
        full.aliased, jnp.inf, 1e-3 * safe_divide(jnp.ones_like(full.coef), jnp.diagonal(full.covariance))
    )
    inverse, lost = jax.vmap(invert_information, (0, None))(information + jnp.diag(data.ridge)[None], floor)
    step = jnp.sum(inverse * _score(data, weights, lambda _: mass * exposure)(start)[:, None, :], axis=2)
    coef, done = _iterate(_score(data, weights, expected), start + step, inverse, full)
    return coef, _status(done & jnp.all(lost == full.aliased[None, :], axis=1))


def expected_under(terms: Terms, data: CoxData) -> Callable[[Array], Array]:
    """A function from the rows' w exp(eta) to their expected events."""

    def expected(mass: Array) -> Array:
        return mass * row_sums(
            per_denominator(terms.weight, term_sums(mass, data.risk, terms), terms), data.risk, terms
        )

    return expected


def _status(done: Array) -> Array:
    return jnp.where(done, 0, Status.ITERATION_LIMIT.value).astype(jnp.int32)


def _cross(X: Array, values: Array) -> Array:
    # XLA's fast CPU product takes only untransposed operands, so the transposes must not be folded into it.
    return lax.optimization_barrier(jnp.matmul(lax.optimization_barrier(X.T), values, precision="highest")).T


def _predictors(coef: Array, data: CoxData) -> Array:
    return jnp.matmul(data.X, coef.T, precision="highest") + data.offset[:, None]


def _relative_risks(coef: Array, data: CoxData) -> Array:
    return quick_exp(_predictors(coef, data))


def _score(data: CoxData, weights: Array, expected: Callable) -> Callable[[Array], Array]:
    observed = _cross(data.X, jnp.where(data.risk.event[:, None], weights, 0))

    def score(coef: Array) -> Array:
        return observed - _cross(data.X, expected(weights * _relative_risks(coef, data))) - data.ridge[None, :] * coef

    return score


class _Search(NamedTuple):
    """A block of quasi-Newton searches, one along the first axis."""

    coef: Array
    step: Array  # the one that led to `coef`
    length: Array  # of that step, in standard errors
    score: Array  # where that step began
    inverse: Array  # of the information
    error: Array  # what is likely to be left, in standard errors
    n_iter: Array


def _iterate(score: Callable, start: Array, inverse: Array, full: Solution) -> tuple[Array, Array]:
    """BFGS with full steps. Returns: the coefficients, and which of them converged."""

    def advance(last: _Search) -> _Search:
        slope = score(last.coef)
        inverse = _secant_update(last.inverse, last.step, last.score - slope)
        step = jnp.sum(inverse * slope[:, None, :], axis=2)
        length = jnp.sqrt(jnp.abs(jnp.sum(step @ full.information * step, axis=1)))
        # The next step would shrink as this one did; allow for no more than a factor of 300.
        error = length * jnp.clip(jnp.where(last.length > 0, safe_divide(length, last.length), 1), 1 / 300, 1)
        return _Search(last.coef + step, step, length, slope, inverse, error, last.n_iter + 1)

    def unfinished(search: _Search) -> Array:
        return jnp.any(search.error > _TOLERANCE) & (search.n_iter < _MAX_STEPS)

    zeros = jnp.zeros_like(start)
    end = lax.while_loop(
        unfinished, advance, _Search(start, zeros, zeros[:, 0], zeros, inverse, zeros[:, 0] + 1, jnp.int32(0))
    )
    return end.coef, end.error <= _TOLERANCE


def _secant_update(inverse: Array, step: Array, change: Array) -> Array:
    curvature = jnp.sum(step * change, axis=1, keepdims=True)
    scaled = safe_divide(step, jnp.where(curvature > 1e-4 * _TOLERANCE**2, curvature, 0))
    image = jnp.sum(inverse * change[:, None, :], axis=2)
    side = (step + scaled * jnp.sum(change * image, axis=1, keepdims=True)) / 2 - image
    return inverse + scaled[:, :, None] * side[:, None, :] + side[:, :, None] * scaled[:, None, :]


def _without(folds: Array, labels: Array, data: CoxData, ties: str) -> tuple[Array, Terms]:
    weights = jnp.where(labels[:, None] == folds[None, :], 0, data.weights[:, None])
    return weights, likelihood_terms(data.risk, weights, ties)


def _contributions(eta: Array, data: CoxData, weights: Array, terms: Terms, ties: str) -> Array:
    """l - l_(-i), subtracted term by term so that nothing large cancels."""
    risk, weight = data.risk, data.terms.weight[:, None]
    mass = data.weights[:, None] * quick_exp(eta)
    whole = jnp.where(weight != 0, term_sums(mass, risk, data.terms), 1)
    part = jnp.where(terms.weight != 0, term_sums(jnp.where(weights != 0, mass, 0), risk, terms), 1)
    own = jnp.where(risk.event[:, None], (data.weights[:, None] - weights) * eta, 0)
    if ties == UNTIED:  # a term is kept whole or not at all, which saves a logarithm
        logs = weight * jnp.log(part / whole)
    else:
        logs = terms.weight * jnp.log(part / whole) + (terms.weight - weight) * jnp.log(whole)
    return _cross(jnp.ones_like(weight), own + logs)[:, 0]
