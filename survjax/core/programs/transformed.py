"""The fit of a Cox model with tt() terms, and that of a replicate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.cox.transformed import Details, solve_transformed, transformed_details
from survjax.core.numerics.arrays import safe_divide
from survjax.core.numerics.newton import MAX_ITER, Solution, Start, refit_status
from survjax.core.programs.cox import Sample, prepare
from survjax.core.refits.bootstrap import Scheme, resampled
from survjax.core.risk.sets import stratum_codes, sum_events, unsort_rows


def solve_tt(
    Z: Array, transform: Callable, sample: Sample, ties: str, ridge: Array, max_iter: Any, start: Start | None
) -> Solution:
    """Args: Z: the arguments of the transform."""
    return solve_transformed(Z, transform, prepare(sample, ties, ridge), start, max_iter)


def tt_details(coef: Array, Z: Array, transform: Callable, sample: Sample, ties: str) -> Details:
    """At these coefficients."""
    return transformed_details(coef, Z, transform, prepare(sample, ties))


def refit_tt(
    number: Array,
    full: Solution,
    ridge: Array,
    scheme: Scheme,
    Z: Array,
    transform: Callable,
    sample: Sample,
    ties: str,
) -> tuple[Array, Array]:
    """A replicate's coefficients and status."""
    data = prepare(resampled(sample, number, scheme), ties, ridge)
    found = solve_transformed(Z, transform, data, full.coef, MAX_ITER)
    return found.coef, refit_status(found, full.aliased)


def tt_risks(
    number: Array, coef: Array, times: Array, scheme: Scheme, Z: Array, transform: Callable, sample: Sample, ties: str
) -> Array:
    """A replicate's risks, summed over the death times row by row: times x rows."""
    data = prepare(resampled(sample, number, scheme), ties)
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
