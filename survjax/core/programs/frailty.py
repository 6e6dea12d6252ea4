"""A shared gamma frailty's fit, and that of a replicate of whole groups."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from survjax.core.cox.fit import cox_loglik
from survjax.core.cox.frailty import FrailtyFit, effect_slopes, solve_frailty
from survjax.core.numerics.arrays import take
from survjax.core.numerics.newton import MAX_ITER, refit_status
from survjax.core.programs.cox import Sample, prepare, replicate_hazards
from survjax.core.refits.bootstrap import Scheme, reweighted, unit_weights


def solve_frailty_sample(
    sample: Sample, groups: Array, count: int, ties: str, ridge: Array, variance: Any, max_iter: Any
) -> tuple[FrailtyFit, Array]:
    """The fit, and the log-likelihood with no effects."""
    risk, weights, offset = sample.risk, sample.weights, sample.offset
    null = cox_loglik(0 * weights if offset is None else offset, risk, weights, ties)
    return solve_frailty(prepare(sample, ties, ridge), groups, jnp.ones(count), max_iter, variance), null


def frailty_slopes(coef: Array, variance: Array, sample: Sample, groups: Array, count: int, ties: str) -> Array:
    """`effect_slopes` of a sample."""
    return effect_slopes(coef, variance, prepare(sample, ties), groups, count)


def _replicate(
    number: Array, scheme: Scheme, sample: Sample, groups: Array, count: int, ties: str, ridge: Array, variance: Any
) -> FrailtyFit:
    data = prepare(sample, "breslow", ridge)
    weights, terms = reweighted(number, scheme, data.risk, data.weights, ties)
    copies = unit_weights(number[None], scheme)[:count, 0]
    return solve_frailty(data._replace(weights=weights, terms=terms), groups, copies, MAX_ITER, variance)


def refit_frailty(number: Array, aliased: Array, *shared: Any) -> tuple[Array, Array]:
    """A replicate's coefficients and status."""
    fit = _replicate(number, *shared)
    return fit.coef, refit_status(fit, aliased)


def frailty_risks(
    number: Array,
    coef: Array,
    times: Array,
    scheme: Scheme,
    sample: Any,
    groups: Array,
    count: int,
    ties: str,
    *penalties: Any,
) -> Array:
    """A replicate's risks, averaged over new groups. Its variance is not among `coef`, so it fits again."""
    fit = _replicate(number, scheme, sample, groups, count, ties, *penalties)
    effects = take(fit.effects, groups)
    variance = jnp.maximum(fit.variance, 1e-100)
    given = sample._replace(offset=effects + sample.offset_or_zero)
    hazard = replicate_hazards(number, fit.coef, times, scheme, given, ties) * jnp.exp(-effects)[None, :]
    return -jnp.expm1(-jnp.log1p(variance * hazard) / variance)
