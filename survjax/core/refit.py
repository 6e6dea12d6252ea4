"""Exact leave-one-out fits at the speed of matrix products.

A small fold barely moves the fit, so a quasi-Newton iteration from the full fit's information converges in a few
steps. It needs only scores, and a block of folds shares every pass over X.
"""

import jax.numpy as jnp
from jax import Array, lax

from survjax.core.cox import CoxData, expected_events, moments
from survjax.core.leave_out import LeftOut
from survjax.core.newton import Solution, Status
from survjax.core.numerics import safe_divide
from survjax.core.risk import sum_at_risk
from survjax.core.terms import Terms, likelihood_terms, per_denominator, row_sums, term_sums

FOLD_BLOCK = 16  # XLA's CPU scans are fast up to this width
_TOLERANCE = 3e-7  # on the last step, in standard errors; the error left after it is far smaller
_MAX_STEPS = 12


def information_shares(data: CoxData, full: Solution) -> Array:
    """Each position's bound on the share of information that it holds in any direction.

    The iteration cannot see that a fold takes a column with it. That needs the fold's shares to sum to 1 or more.
    """
    at = moments(full.coef, data)
    length, mass = jnp.sum(data.X @ full.covariance * data.X, axis=1), data.weights * at.relative
    mean_length = per_denominator(term_sums(mass * length, data.risk, data.terms), at.denominators, data.terms)
    at_own_time = safe_divide(sum_at_risk(mass * length, data.risk), sum_at_risk(mass, data.risk))
    own = jnp.where(data.risk.event, 2 * data.weights * at_own_time, 0)
    return 2 * length * expected_events(at, data) + 4 * expected_events(at, data, mean_length) + own


def refit_block(folds: Array, labels: Array, data: CoxData, full: Solution, ties: str) -> LeftOut:
    """`leave_out` for a block of folds. ITERATION_LIMIT marks those that need Newton's method.

    Args: data: with an offset that keeps exp(eta) in range at the full fit.
    """
    weights, terms = _without(folds, labels, data, ties)
    observed = jnp.matmul(data.X.T, jnp.where(data.risk.event[:, None], weights, 0), precision="highest").T

    def score(coef: Array) -> Array:
        mass = weights * jnp.exp(_predictors(coef, data))
        hazard = per_denominator(terms.weight, term_sums(mass, data.risk, terms), terms)
        expected = jnp.matmul(data.X.T, mass * row_sums(hazard, data.risk, terms), precision="highest").T
        return observed - expected - data.ridge * coef

    def iterate(state: tuple) -> tuple:
        coef, step, old_score, inverse, _, count = state
        new_score = score(coef)
        inverse = _secant_update(inverse, step, old_score - new_score)
        step = jnp.sum(inverse * new_score[:, None, :], axis=2)
        length = jnp.sum(step @ full.information * step, axis=1)
        return coef + step, step, new_score, inverse, length, count + 1

    coef = jnp.tile(full.coef, (len(folds), 1))
    zeros, inverse = jnp.zeros_like(coef), jnp.tile(full.covariance, (len(folds), 1, 1))
    start = coef, zeros, zeros, inverse, jnp.ones(len(folds), coef.dtype), 0
    coef, *_, length, _ = lax.while_loop(lambda s: jnp.any(s[4] > _TOLERANCE**2) & (s[5] < _MAX_STEPS), iterate, start)
    contribution = _contributions(_predictors(coef, data), data, weights, terms)
    done = (length <= _TOLERANCE**2) & jnp.isfinite(contribution)
    return LeftOut(coef, contribution, jnp.where(done, 0, Status.ITERATION_LIMIT.value).astype(jnp.int32))


def null_block(folds: Array, labels: Array, data: CoxData, ties: str) -> Array:
    """The contributions of a block of folds when every coefficient is zero."""
    return _contributions(data.offset[:, None], data, *_without(folds, labels, data, ties))


def _without(folds: Array, labels: Array, data: CoxData, ties: str) -> tuple[Array, Terms]:
    weights = jnp.where(labels[:, None] == folds[None, :], 0, data.weights[:, None])
    return weights, likelihood_terms(data.risk, weights, ties)


def _predictors(coef: Array, data: CoxData) -> Array:
    return jnp.matmul(data.X, coef.T, precision="highest") + data.offset[:, None]


def _secant_update(inverse: Array, step: Array, change: Array) -> Array:
    """The BFGS update of each fold's inverse information."""
    curvature = jnp.sum(step * change, axis=1, keepdims=True)
    scaled = safe_divide(step, jnp.where(curvature > 1e-6 * _TOLERANCE**2, curvature, 0))
    image = jnp.sum(inverse * change[:, None, :], axis=2)
    side = (step + scaled * jnp.sum(change * image, axis=1, keepdims=True)) / 2 - image
    return inverse + scaled[:, :, None] * side[:, None, :] + side[:, :, None] * scaled[:, None, :]


def _contributions(eta: Array, data: CoxData, weights: Array, terms: Terms) -> Array:
    """l - l_(-i), subtracted term by term so that nothing large cancels."""
    risk, relative, weight = data.risk, jnp.exp(eta), data.terms.weight[:, None]
    whole = jnp.where(weight != 0, term_sums(data.weights[:, None] * relative, risk, data.terms), 1)
    part = jnp.where(terms.weight != 0, term_sums(weights * relative, risk, terms), 1)
    own = jnp.where(risk.event[:, None], (data.weights[:, None] - weights) * eta, 0)
    return jnp.sum(own - weight * jnp.log(whole) + terms.weight * jnp.log(part), axis=0)
