"""Bootstrap replicates as weights on fixed risk sets, so that nothing is sorted again."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from survjax.core.cox import CoxData
from survjax.core.draws import quick_key
from survjax.core.newton import Solution
from survjax.core.numerics import elementwise, safe_divide, take
from survjax.core.refit import expected_under, reweighted_block
from survjax.core.risk import RiskSets, head_sums, tail_sums
from survjax.core.terms import Terms, likelihood_terms, repeated_terms

METHODS = ("resample", "multiplier")
_DIRECT_TERMS = 8


class Scheme(NamedTuple):
    """How replicates are drawn. A *unit* is a cluster, or else a row."""

    seed: Array
    units: Array  # (n,) each row's unit, in the caller's order
    n_units: Array
    method: str
    slots: int  # room for the deaths of a resample, under Efron's rule


def unit_weights(number: Array, scheme: Scheme) -> Array:
    """How often each unit is drawn in one replicate, or its exponential multiplier. Padding changes no draw."""
    key, size = quick_key(jax.random.fold_in(jax.random.key(scheme.seed), number)), len(scheme.units)
    if scheme.method == "multiplier":
        return jax.random.exponential(key, (size,))
    words = jax.random.bits(key, (-(-size // 2),), jnp.uint64)
    halves = lax.bitcast_convert_type(words, jnp.uint32).ravel()[:size]
    draws = (halves * (scheme.n_units.astype(float) / 2**32)).astype(jnp.int32)
    return jnp.zeros(size).at[draws].add(jnp.arange(size) < scheme.n_units, mode="promise_in_bounds")


def reweighted(number: Array, scheme: Scheme, risk: RiskSets, weights: Array, ties: str) -> tuple[Array, Terms]:
    """One replicate's weights and terms. `weights` are in position order."""
    counts = take(unit_weights(number, scheme), take(scheme.units, risk.order))
    if ties == "efron" and scheme.method == "resample":
        return counts * weights, repeated_terms(risk, counts * weights, counts, scheme.slots)
    return counts * weights, likelihood_terms(risk, counts * weights, ties)


def resampled_block(
    numbers: Array, scheme: Scheme, dfbeta: Array, data: CoxData, full: Solution, ties: str, tied: bool
) -> tuple[Array, Array]:
    """A block of replicates' coefficients and status. `tied` says whether the original rows have tied deaths."""
    counts = take(jax.vmap(unit_weights, (0, None), 1)(numbers, scheme), take(scheme.units, data.risk.order))
    if ties == "efron" and scheme.method == "resample":
        expected = _expected_of_copies(counts, data, tied)
    else:
        expected = expected_under(likelihood_terms(data.risk, counts * data.weights[:, None], ties), data)
    return reweighted_block(counts, expected, dfbeta, data, full)


def _expected_of_copies(counts: Array, data: CoxData, tied: bool) -> Callable[[Array], Array]:
    """Expected events under Efron's rule when rows are repeated, with each time's terms summed in closed form."""
    risk, dies = data.risk, (data.risk.event & (data.weights != 0))[:, None]

    def by_time(values: Array) -> Array:
        return likelihood_terms(risk, values, "breslow").weight if tied else jnp.where(dies, values, 0)

    copies = by_time(counts * dies)
    mean_weight = safe_divide(by_time(counts * data.weights[:, None]), copies)

    def expected(mass: Array) -> Array:
        at_risk, dying = jnp.where(copies > 0, tail_sums(mass, risk), 1), by_time(mass)
        sums = elementwise(partial(_harmonic, many=tied), dying / (jnp.maximum(copies, 1) * at_risk), copies)
        # What the deaths are spared of their own time's terms.
        spared = mean_weight * (sums - copies)
        spared = jnp.where(dies, mass * take(safe_divide(spared, dying), risk.first), 0) if tied else spared
        return mass * head_sums(mean_weight * sums / at_risk, risk) - spared

    return expected


def _harmonic(x: Array, count: Array, many: bool) -> Array:
    """The sum of 1 / (1 - k x) over k < count, where count x <= 1. Without `many`, NaN past _DIRECT_TERMS terms."""
    rest = jnp.maximum(count - _DIRECT_TERMS, 0) if many else 0
    numerator, denominator = jnp.ones_like(x), 1 - rest * x
    for k in range(1, _DIRECT_TERMS):
        factor = jnp.where(k < count, 1 - (rest + k) * x, 1)
        numerator, denominator = numerator * factor + denominator, denominator * factor
    direct = numerator / denominator - jnp.maximum(_DIRECT_TERMS - count, 0)  # each unused term added 1
    if not many:
        return jnp.where(count > _DIRECT_TERMS, jnp.nan, direct)
    # The earlier terms are far from the pole, where the Euler-Maclaurin formula is good to 1e-11.
    x = jnp.where(rest > 0, x, 1e-3)
    ends = 1 / (1 + x / 2), 1 / (1 - (rest - 0.5) * x)
    low, high = (
        u**2 * x * jnp.polyval(jnp.array([127 / 30720, -31 / 8064, 7 / 960, -1 / 24]), (u * x) ** 2) for u in ends
    )
    return direct + jnp.log1p(rest * x * ends[1]) / x + high - low
