"""Bootstrap replicates as weights on fixed risk sets, so that nothing is sorted again."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.cox.fit import CoxData
from survjax.core.numerics.arrays import elementwise, safe_divide, take
from survjax.core.numerics.newton import Solution
from survjax.core.refits.blocks import expected_under, reweighted_block
from survjax.core.risk.sets import RiskSets, head_sums, tail_sums
from survjax.core.risk.terms import UNTIED, Terms, likelihood_terms, repeated_terms
from survjax.runtime.draws import quick_key

METHODS = ("resample", "multiplier")
_DIRECT_TERMS = 8


class Scheme(NamedTuple):
    """How replicates are drawn. A *unit* is a cluster, or else a row."""

    seed: Array
    units: Array  # (n,) each row's unit, in the caller's order
    n_units: Array
    method: str
    slots: int  # room for the deaths of a resample, under Efron's rule


def unit_weights(numbers: Array, scheme: Scheme) -> Array:
    """How often each unit is drawn, or its exponential multiplier: (units, replicates). Padding changes no draw."""
    keys = jax.vmap(lambda number: quick_key(jax.random.fold_in(jax.random.key(scheme.seed), number)))(numbers)
    size, width = len(scheme.units), len(numbers)
    if scheme.method == "multiplier":
        return jax.vmap(lambda key: jax.random.exponential(key, (size,)))(keys).T
    words = jax.vmap(lambda key: jax.random.bits(key, (-(-size // 2),), jnp.uint64))(keys)
    counts, lanes = jnp.zeros(size * width), jnp.arange(width, dtype=jnp.int32)[:, None]
    for half in range(2):
        draws = ((words >> 32 * half) & 2**32 - 1) * scheme.n_units.astype(jnp.uint64) >> 32
        is_drawn = jnp.tile(jnp.arange(half, 2 * words.shape[1], 2) < scheme.n_units, width)
        places = (draws.astype(jnp.int32) * width + lanes).ravel()
        counts = counts.at[places].add(is_drawn, mode="promise_in_bounds", wrap_negative_indices=False)
    return counts.reshape(size, width)


def reweighted(number: Array, scheme: Scheme, risk: RiskSets, weights: Array, ties: str) -> tuple[Array, Terms]:
    """One replicate's weights and terms. `weights` are in position order."""
    counts = take(unit_weights(number[None], scheme)[:, 0], take(scheme.units, risk.order))
    if ties == "efron" and scheme.method == "resample":
        return counts * weights, repeated_terms(risk, counts * weights, counts, scheme.slots)
    return counts * weights, likelihood_terms(risk, counts * weights, ties)


def resampled_block(
    numbers: Array, scheme: Scheme, dfbeta: Array, data: CoxData, full: Solution, ties: str, row_ties: str
) -> tuple[Array, Array]:
    """A block of replicates' coefficients and status. `row_ties` is `ties`, or UNTIED if the original rows are."""
    counts = take(unit_weights(numbers, scheme), take(scheme.units, data.risk.order))
    if ties == "efron" and scheme.method == "resample":
        expected = (_expected_of_copies if row_ties == UNTIED else _expected_of_tied_copies)(counts, data)
    else:
        expected = expected_under(likelihood_terms(data.risk, counts * data.weights[:, None], row_ties), data)
    return reweighted_block(counts, expected, dfbeta, data, full, row_ties)


def _expected_of_copies(counts: Array, data: CoxData) -> Callable[[Array], Array]:
    """Expected events under Efron's rule when a death is tied only with its own copies."""
    weight, copies = data.weights[:, None], jnp.where((data.risk.event & (data.weights != 0))[:, None], counts, 0)
    share = 1 / jnp.maximum(copies, 1)

    def expected(mass: Array) -> Array:
        at_risk = tail_sums(mass, data.risk)
        hazard = weight * _reciprocal_sum(at_risk, mass * share, copies)
        # The second part is what the copies are spared of their own terms.
        return mass * head_sums(hazard, data.risk) - (hazard * at_risk - weight * copies)

    return expected


def _expected_of_tied_copies(counts: Array, data: CoxData) -> Callable[[Array], Array]:
    """The same when the original rows have ties, with each time's terms summed in closed form."""
    risk, dies = data.risk, (data.risk.event & (data.weights != 0))[:, None]

    def by_time(values: Array) -> Array:
        return likelihood_terms(risk, values, "breslow").weight

    copies = by_time(counts * dies)
    mean_weight = safe_divide(by_time(counts * data.weights[:, None]), copies)

    def expected(mass: Array) -> Array:
        at_risk, dying = jnp.where(copies > 0, tail_sums(mass, risk), 1), by_time(mass)
        sums = elementwise(_harmonic, dying / (jnp.maximum(copies, 1) * at_risk), copies)
        spared = take(safe_divide(mean_weight * (sums - copies), dying), risk.first)
        return mass * (head_sums(mean_weight * sums / at_risk, risk) - jnp.where(dies, spared, 0))

    return expected


def _reciprocal_sum(first: Array, step: Array, count: Array) -> Array:
    """The sum of 1 / (first - k step) over k < count, with one division. NaN past _DIRECT_TERMS terms."""
    numerator, denominator = jnp.where(count > _DIRECT_TERMS, jnp.nan, 0 * count), jnp.ones_like(first)
    for k in range(_DIRECT_TERMS):
        factor = jnp.where(k < count, first - k * step, 1)
        numerator, denominator = numerator * factor + jnp.where(k < count, denominator, 0), denominator * factor
    return numerator / denominator


def _harmonic(x: Array, count: Array) -> Array:
    """The sum of 1 / (1 - k x) over k < count, where count x <= 1."""
    rest = jnp.maximum(count - _DIRECT_TERMS, 0)
    direct = _reciprocal_sum(1 - rest * x, x, count - rest)
    # The earlier terms are far from the pole, where the Euler-Maclaurin formula is good to 1e-11.
    x = jnp.where(rest > 0, x, 1e-3)
    ends = 1 / (1 + x / 2), 1 / (1 - (rest - 0.5) * x)
    low, high = (
        u**2 * x * jnp.polyval(jnp.array([127 / 30720, -31 / 8064, 7 / 960, -1 / 24]), (u * x) ** 2) for u in ends
    )
    return direct + jnp.log1p(rest * x * ends[1]) / x + high - low
