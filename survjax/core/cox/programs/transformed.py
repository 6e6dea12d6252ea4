"""The fit of a Cox model with tt() terms, and that of a replicate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.cox.programs.sample import Sample, prepare
from survjax.core.cox.transformed import Details, solve_transformed, transformed_details
from survjax.core.inference.resampling import Draw, Scheme, drawn
from survjax.core.numerics.arrays import safe_divide
from survjax.core.numerics.newton import Solution, Start
from survjax.core.risk.sets import stratum_codes, sum_events, unsort_rows


def solve_tt(
    Z: Array,
    transform: Callable,
    sample: Sample,
    ties: str,
    ridge: Array,
    max_iter: Array,
    start: Start | Array | None,
    firth: bool,
    draw: Draw | None = None,
) -> Solution:
    """The fit. Z holds the arguments of the transform. In a replicate, a row's copies count as its weight."""
    data = prepare(sample._replace(weights=drawn(sample.weights, draw)), ties, ridge)
    return solve_transformed(Z, transform, data, start, max_iter, firth)


def tt_details(coef: Array, Z: Array, transform: Callable, sample: Sample, ties: str) -> Details:
    """At these coefficients."""
    return transformed_details(coef, Z, transform, prepare(sample, ties))


def tt_risks(
    number: Array, coef: Array, times: Array, scheme: Scheme, Z: Array, transform: Callable, sample: Sample, ties: str
) -> Array:
    """A replicate's risks, summed over the death times row by row: times x rows."""
    data = prepare(sample._replace(weights=drawn(sample.weights, Draw(number, scheme))), ties)
    risk = data.risk
    beta, gamma = jnp.split(coef, [len(sample.XT)])
    dies = risk.event & (data.weights != 0)
    log_jumps = transformed_details(coef, Z, transform, data).log_jump
    time = jnp.where(dies, risk.time, risk.time[jnp.argmax(dies)])
    shares = safe_divide(1.0 * dies, sum_events(1.0 * dies, risk))
    strata = stratum_codes(risk)
    fixed = (sample.XT.T - data.centre[None, :]) @ beta + sample.offset_or_zero

    def of_row(row: tuple) -> Array:
        own_fixed, z, stratum = row
        eta = own_fixed + transform(jnp.tile(z, (len(time), 1)), time) @ gamma
        jumps = jnp.where(dies & (strata == stratum), shares * jnp.exp(log_jumps + eta), 0)
        return jax.ops.segment_sum(jumps, jnp.searchsorted(jnp.sort(times), time), len(times) + 1).cumsum()

    hazards = jax.lax.map(of_row, (fixed, Z, unsort_rows(strata, risk)), batch_size=32)
    return -jnp.expm1(-hazards.T[jnp.searchsorted(jnp.sort(times), times)])
