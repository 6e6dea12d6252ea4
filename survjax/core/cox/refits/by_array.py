"""The passes of a block of refits as operations on whole arrays: for any device, any width and (start, stop] rows."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from survjax.core.cox.fit import CoxData
from survjax.core.cox.refits.weightings import DIRECT_TERMS, Weightings, deaths_of, efron_sum
from survjax.core.numerics.arrays import elementwise, safe_divide, take
from survjax.core.risk.sets import head_sums, tail_sums
from survjax.core.risk.terms import UNTIED, likelihood_terms, per_denominator, row_sums, term_sums


def cross(X: Array, values: Array) -> Array:
    """values' X. XLA's fast CPU product takes only untransposed operands, so no transpose may be folded into it."""
    return lax.optimization_barrier(jnp.matmul(lax.optimization_barrier(X.T), values, precision="highest")).T


def _relative_risks(coef: Array, data: CoxData) -> Array:
    return jnp.exp(jnp.matmul(data.X, coef.T, precision="highest") + jnp.reshape(data.offset, (-1, 1)))


def expectation(refits: Weightings, data: CoxData) -> Callable[[Array], Array]:
    """A function from coefficients (refits, p) to the deaths' expected sum of x."""
    events = _expected_events(refits, data) if refits.copies is None else _expected_events_of_copies(refits, data)
    return lambda coef: cross(data.X, events(refits.weights * _relative_risks(coef, data)))


def _expected_events(refits: Weightings, data: CoxData) -> Callable[[Array], Array]:
    risk = data.risk
    terms = likelihood_terms(data.risk, refits.weights, refits.ties)
    return lambda mass: mass * row_sums(per_denominator(terms.weight, term_sums(mass, risk, terms), terms), risk, terms)


def _expected_events_of_copies(refits: Weightings, data: CoxData) -> Callable[[Array], Array]:
    """Under Efron's rule, with each time's terms summed in closed form."""
    risk = data.risk
    weight, count = deaths_of(refits, data)
    assert count is not None

    def alone(mass: Array) -> Array:
        at_risk = tail_sums(mass, risk)
        sums = efron_sum(at_risk, mass / jnp.maximum(count, 1), count)
        hazard = jnp.where(count > DIRECT_TERMS, jnp.nan, weight * sums)
        # The second part is what the copies are spared of their own terms.
        return mass * head_sums(hazard, risk) - (hazard * at_risk - weight * count)

    def tied(mass: Array) -> Array:
        at_risk = jnp.where(count > 0, tail_sums(mass, risk), 1)
        dying = likelihood_terms(risk, mass, "breslow").weight
        sums = elementwise(_harmonic, dying / (jnp.maximum(count, 1) * at_risk), count)
        spared = take(safe_divide(weight * (sums - count), dying), risk.first)
        return mass * (head_sums(weight * sums / at_risk, risk) - jnp.where(risk.event[:, None], spared, 0))

    return alone if refits.ties == UNTIED else tied


def _harmonic(x: Array, count: Array) -> Array:
    """The sum of 1 / (1 - k x) over k < count, where count x <= 1."""
    rest = jnp.maximum(count - DIRECT_TERMS, 0)
    direct = efron_sum(1 - rest * x, x, count - rest)
    # The earlier terms are far from the pole, where the Euler-Maclaurin formula is good to 1e-11.
    x = jnp.where(rest > 0, x, 1e-3)
    ends = 1 / (1 + x / 2), 1 / (1 - (rest - 0.5) * x)
    low, high = (
        u**2 * x * jnp.polyval(jnp.array([127 / 30720, -31 / 8064, 7 / 960, -1 / 24], x.dtype), (u * x) ** 2)
        for u in ends
    )
    return direct + jnp.log1p(rest * x * ends[1]) / x + high - low


def curvature(coef: Array, refits: Weightings, data: CoxData) -> tuple[Array, Array]:
    """Under Breslow's rule: the deaths' expected sum of x, and the information (p, p, refits)."""
    terms = likelihood_terms(data.risk, refits.weights, refits.under_breslow().ties)
    mass = refits.weights * _relative_risks(coef, data)
    at_risk = tail_sums(mass, data.risk)
    hazard = per_denominator(terms.weight, at_risk, terms)
    exposure, scale = head_sums(hazard, data.risk), safe_divide(hazard, at_risk)

    def column(x: Array) -> Array:
        moved = head_sums(scale * tail_sums(mass * x[:, None], data.risk), data.risk)
        return cross(data.X, mass * (exposure * x[:, None] - moved))

    return cross(data.X, mass * exposure), lax.map(column, data.X.T).transpose(0, 2, 1)


def log_denominators_lost(coef: Array, refits: Weightings, data: CoxData) -> Array:
    """The weighted sum of the likelihood's log denominators with all rows, less that of refits which leave some out.

    They are subtracted term by term, so that nothing large cancels.
    """
    risk, mass = data.risk, data.weights[:, None] * _relative_risks(coef, data)
    every, terms = (likelihood_terms(risk, weights, refits.ties) for weights in (data.weights, refits.weights))
    weight = every.weight[:, None]
    whole = jnp.where(weight != 0, term_sums(mass, risk, every), 1)
    part = jnp.where(terms.weight != 0, term_sums(jnp.where(refits.weights != 0, mass, 0), risk, terms), 1)
    if refits.ties == UNTIED:  # a term is kept whole or not at all, which saves a logarithm
        logs = weight * jnp.log(whole / part)
    else:
        logs = terms.weight * jnp.log(whole / part) + (weight - terms.weight) * jnp.log(whole)
    return cross(jnp.ones_like(weight), logs)[:, 0]
