"""Harrell's concordance in O(n log n), with weights, strata and (start, stop] rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import previous, take
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.sets import RiskSets, stratum_ends, unsort_rows
from survjax.core.risk.terms import in_position_order
from survjax.runtime.meshes import own_point


class Concordance(NamedTuple):
    """Weighted counts of pairs made of a death and a row of its risk set that outlives it."""

    estimate: Array
    concordant: Array  #: the death has the higher eta
    discordant: Array
    tied: Array
    influence: Array  #: (n,) weight times derivative in the weight; the sum of squares estimates the variance

    @property
    def se(self) -> Array:
        """The infinitesimal jackknife's standard error of `estimate`, for independent rows."""
        return jnp.linalg.norm(self.influence, axis=-1)


@public()
def concordance(eta: ArrayLike, risk: RiskSets, weights: ArrayLike | None = None) -> Concordance:
    """The share of comparable pairs in which the earlier death has the higher `eta`; ties count a half.

    Args:
        eta, weights: shape (n,), in the caller's row order.

    Source: Harrell and others (1982), as in R's concordance.

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.concordance(jnp.array([3.0, 1, 2, 0]), risk).estimate), 2)
    0.83
    """
    eta, weights = in_position_order(eta, risk, weights)
    order = jnp.argsort(eta)
    rising = take(eta, order)
    rank = jnp.zeros(eta.shape, jnp.int32).at[order].set(running_sum((rising != previous(rising)).astype(jnp.int32)))

    def estimate(weights: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        low = risk.last + 1
        high = stratum_ends(risk)
        ranks = rank
        mass = weights
        if (entries := risk.entries) is not None:
            low = take(entries.stop_index, risk.last) + 1
            high = 2 * high
            ranks = take(rank, entries.position)
            mass = jnp.where(entries.is_stop, 1, -1) * take(weights, entries.position)
        deaths = jnp.where(risk.event, weights, 0)
        below, tied = (deaths @ sums for sums in below_and_equal(ranks, mass, rank, low, high))
        total = deaths @ range_sums(mass, low, high)
        return (below + tied / 2) / total, (below, total - below - tied, tied)

    (value, (concordant, discordant, tied)), slope = jax.value_and_grad(estimate, has_aux=True)(
        own_point(estimate, weights)
    )
    return Concordance(value, concordant, discordant, tied, unsort_rows(weights * slope, risk))


def _prefix_sums(values: Array) -> Array:
    return jnp.pad(running_sum(values), (1, 0))


def range_sums(values: Array, low: Array, high: Array) -> Array:
    """The sum of the values in each range [low, high)."""
    sums = _prefix_sums(values)
    return take(sums, high) - take(sums, low)


def below_and_equal(ranks: Array, mass: Array, query: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The mass in [low, high) whose rank is below, and equal to, each query.

    This is a wavelet matrix: bit by bit from the top, elements are parted stably and each range follows its query.
    """

    def descend(state: tuple, bit: Array) -> tuple[tuple, None]:
        ranks, mass, low, high, below = state
        is_zero, goes_up = (ranks >> bit) & 1 == 0, (query >> bit) & 1 == 1
        below += jnp.where(goes_up, range_sums(jnp.where(is_zero, mass, 0), low, high), 0)
        zeros = _prefix_sums(is_zero.astype(jnp.int32))
        ones = zeros[-1] + jnp.arange(len(zeros), dtype=jnp.int32) - zeros
        low, high = (jnp.where(goes_up, take(ones, edge), take(zeros, edge)) for edge in (low, high))
        place = jnp.where(is_zero, zeros[:-1], ones[:-1])
        ranks, mass = (jnp.zeros_like(values).at[place].set(values, unique_indices=True) for values in (ranks, mass))
        return (ranks, mass, low, high, below), None

    bits = jnp.arange(len(query).bit_length(), dtype=jnp.int32)[::-1]
    start = ranks, mass, low, high, jnp.zeros(query.shape, mass.dtype)
    _, mass, low, high, below = loops.scan(descend, start, bits)[0]
    return below, range_sums(mass, low, high)
