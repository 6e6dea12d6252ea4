"""Refits near a known fit, such as leave-one-out and bootstrap fits, at the speed of matrix products.

A quasi-Newton iteration needs only scores, and a block of refits shares every pass over X. Arrays are
(rows, refits). The data's offset must keep exp(eta) in range at the known fit.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from survjax.core.cox import CoxData, expected_events, moments
from survjax.core.leave_out import LeftOut
from survjax.core.newton import Solution, Status
from survjax.core.numerics import elementwise, invert_information, safe_divide
from survjax.core.residuals import sorted_residuals
from survjax.core.risk import head_sums, sum_at_risk, tail_sums
from survjax.core.terms import Terms, likelihood_terms, per_denominator, row_sums, term_sums

BLOCK = 16  # XLA's CPU scans are fast up to this width
_TOLERANCE = 1e-7  # on the error that is left, in standard errors
_MAX_STEPS = 12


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
    contribution = _contributions(_predictors(coef, data), data, weights, terms)
    return LeftOut(coef, contribution, _status(done & jnp.isfinite(contribution)))


def null_block(folds: Array, labels: Array, data: CoxData, ties: str) -> Array:
    """The contributions of a block of folds when every coefficient is zero."""
    return _contributions(data.offset[:, None], data, *_without(folds, labels, data, ties))


def reweighted_block(
    counts: Array, expected: Callable, dfbeta: Array, data: CoxData, full: Solution
) -> tuple[Array, Array]:
    """The coefficients and status when the weights are multiplied by `counts`.

    Args: expected: from the rows' w exp(eta) to their expected events.
    """
    weights, start = counts * data.weights[:, None], full.coef[None, :] + (counts - 1).T @ dfbeta
    # Breslow's information is near enough to steer by, and shows whether a column is lost.
    terms, mass = (
        likelihood_terms(data.risk, weights, "breslow"),
        weights * elementwise(jnp.exp, _predictors(start, data)),
    )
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


def _score(data: CoxData, weights: Array, expected: Callable) -> Callable[[Array], Array]:
    observed = jnp.where(data.risk.event[:, None], weights, 0)

    def score(coef: Array) -> Array:
        residuals = observed - expected(weights * elementwise(jnp.exp, _predictors(coef, data)))
        return _cross(data.X, residuals) - data.ridge[None, :] * coef

    return score


def _iterate(score: Callable, start: Array, inverse: Array, full: Solution) -> tuple[Array, Array]:
    """BFGS with full steps. Returns: the coefficients, and which of them converged."""

    def iterate(state: tuple) -> tuple:
        coef, step, length, old_slope, inverse, _, count = state
        slope = score(coef)
        inverse = _secant_update(inverse, step, old_slope - slope)
        step = jnp.sum(inverse * slope[:, None, :], axis=2)
        new_length = jnp.sqrt(jnp.abs(jnp.sum(step @ full.information * step, axis=1)))
        # The next step would shrink as this one did; allow for no more than a factor of 300.
        error = new_length * jnp.clip(jnp.where(length > 0, safe_divide(new_length, length), 1), 1 / 300, 1)
        return coef + step, step, new_length, slope, inverse, error, count + 1

    zeros = jnp.zeros_like(start)
    state = start, zeros, zeros[:, 0], zeros, inverse, zeros[:, 0] + 1, 0
    coef, *_, error, _ = lax.while_loop(lambda s: jnp.any(s[5] > _TOLERANCE) & (s[6] < _MAX_STEPS), iterate, state)
    return coef, error <= _TOLERANCE


def _secant_update(inverse: Array, step: Array, change: Array) -> Array:
    curvature = jnp.sum(step * change, axis=1, keepdims=True)
    scaled = safe_divide(step, jnp.where(curvature > 1e-4 * _TOLERANCE**2, curvature, 0))
    image = jnp.sum(inverse * change[:, None, :], axis=2)
    side = (step + scaled * jnp.sum(change * image, axis=1, keepdims=True)) / 2 - image
    return inverse + scaled[:, :, None] * side[:, None, :] + side[:, :, None] * scaled[:, None, :]


def _without(folds: Array, labels: Array, data: CoxData, ties: str) -> tuple[Array, Terms]:
    weights = jnp.where(labels[:, None] == folds[None, :], 0, data.weights[:, None])
    return weights, likelihood_terms(data.risk, weights, ties)


def _contributions(eta: Array, data: CoxData, weights: Array, terms: Terms) -> Array:
    """l - l_(-i), subtracted term by term so that nothing large cancels."""
    risk, relative, weight = data.risk, elementwise(jnp.exp, eta), data.terms.weight[:, None]
    whole = jnp.where(weight != 0, term_sums(data.weights[:, None] * relative, risk, data.terms), 1)
    part = jnp.where(terms.weight != 0, term_sums(weights * relative, risk, terms), 1)
    own = jnp.where(risk.event[:, None], (data.weights[:, None] - weights) * eta, 0)
    # Logarithms are most of the cost, and one of the two is needed only where the fold has a death.
    second = jnp.where(terms.weight != weight, (terms.weight - weight) * jnp.log(whole), 0)
    return jnp.sum(own + terms.weight * jnp.log(part / whole) + second, axis=0)
