"""A shared frailty's fit, and that of a replicate of whole groups."""

import jax.numpy as jnp
from jax import Array

from survjax.core.cox.fit import cox_loglik
from survjax.core.cox.frailty import FrailtyFit, effect_slopes, solve_frailty
from survjax.core.cox.gaussian import solve_gaussian
from survjax.core.cox.programs.sample import Sample, prepare, replicate_hazards
from survjax.core.inference.resampling import Draw, Scheme, unit_weights
from survjax.core.numerics.arrays import take
from survjax.core.numerics.newton import MAX_ITER


def solve_frailty_sample(
    sample: Sample, groups: Array, count: int, ties: str, ridge: Array, variance: Array | None, max_iter: Array
) -> tuple[FrailtyFit, Array]:
    """The fit, and the log-likelihood with no effects."""
    return solve_frailty(prepare(sample, ties, ridge), groups, jnp.ones(count), max_iter, variance), _null(sample, ties)


def solve_gaussian_sample(
    sample: Sample, groups: Array, count: int, ties: str, ridge: Array, variance: Array | None, max_iter: Array
) -> tuple[FrailtyFit, Array]:
    """The same for a Gaussian frailty."""
    return solve_gaussian(prepare(sample, ties, ridge), groups, count, max_iter, variance), _null(sample, ties)


def _null(sample: Sample, ties: str) -> Array:
    return cox_loglik(0 * sample.weights + sample.offset_or_zero, sample.risk, sample.weights, ties)


def frailty_slopes(coef: Array, variance: Array, sample: Sample, groups: Array, count: int, ties: str) -> Array:
    """`effect_slopes` of a sample."""
    return effect_slopes(coef, variance, prepare(sample, ties), groups, count)


def solve_frailty_replicate(
    sample: Sample, groups: Array, count: int, ties: str, ridge: Array, variance: Array | None, draw: Draw
) -> FrailtyFit:
    """Each copy of a group has a frailty of its own."""
    copies = unit_weights(draw.number[None], draw.scheme)[:count, 0]
    return solve_frailty(prepare(sample, ties, ridge, draw), groups, copies, MAX_ITER, variance)


def frailty_risks(
    number: Array,
    coef: Array,
    times: Array,
    scheme: Scheme,
    sample: Sample,
    groups: Array,
    count: int,
    ties: str,
    ridge: Array,
    fixed: Array | None,
) -> Array:
    """A replicate's risks, averaged over new groups. Its variance is not among `coef`, so it fits again."""
    fit = solve_frailty_replicate(sample, groups, count, ties, ridge, fixed, Draw(number, scheme))
    effects = take(fit.effects, groups)
    variance = jnp.maximum(fit.variance, 1e-100)
    given = sample._replace(offset=effects + sample.offset_or_zero)  # type: ignore[arg-type]
    hazard = replicate_hazards(number, fit.coef, times, scheme, given, ties) * jnp.exp(-effects)[None, :]
    return -jnp.expm1(-jnp.log1p(variance * hazard) / variance)
