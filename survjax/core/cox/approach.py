"""A cheap way to get close to the maximum of a large likelihood, so that Newton's method needs one full pass."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from survjax.core.cox.fit import CoxData, linear_predictor
from survjax.core.numerics.newton import secant_update
from survjax.core.risk.terms import per_denominator, relative_risks, row_sums, term_sums

_CLOSE = 1e-5  # in standard errors: within Newton's own tolerance at this size
_MAX_STEPS = 8


class _Search(NamedTuple):
    coef: Array
    step: Array  # the one that led to `coef`
    length: Array  # of that step, in standard errors
    score: Array  # where that step began
    inverse: Array
    error: Array  # what is likely to be left
    n_iter: Array


def score(coef: Array, data: CoxData) -> Array:
    """The penalised score alone, for a fraction of the cost of the information."""
    risk, terms = data.risk, data.terms
    mass = data.weights * relative_risks(linear_predictor(coef, data), risk, data.weights)[0]
    expected = mass * row_sums(per_denominator(terms.weight, term_sums(mass, risk, terms), terms), risk, terms)
    return (
        jnp.matmul(jnp.where(risk.event, data.weights, 0) - expected, data.X, precision="highest") - data.ridge * coef
    )


def approach(data: CoxData, start: Array, inverse: Array) -> Array:
    """Quasi-Newton steps from a rough estimate and a rough inverse information, such as a subsample's."""

    def advance(last: _Search) -> _Search:
        slope = score(last.coef, data)
        inverse = secant_update(last.inverse[None], last.step[None], (last.score - slope)[None])[0]
        step = inverse @ slope
        length = jnp.sqrt(jnp.abs(step @ slope))
        error = length * jnp.minimum(length / last.length, 1)  # the next step would shrink as this one did
        return _Search(last.coef + step, step, length, slope, inverse, error, last.n_iter + 1)

    zeros, zero = jnp.zeros_like(start), jnp.zeros((), start.dtype)
    first = _Search(start, zeros, zero, zeros, inverse, zero + 1, jnp.int32(0))
    return lax.while_loop(lambda search: (search.error > _CLOSE) & (search.n_iter < _MAX_STEPS), advance, first).coef
