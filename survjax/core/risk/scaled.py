"""Sums of w exp(eta) over risk sets, each on its own scale, so that no eta is too far from the others."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from survjax.core.numerics import loops
from survjax.core.numerics.arrays import following, previous, take
from survjax.core.numerics.scan import running_max, running_sum
from survjax.core.risk.sets import Entries, RiskSets, joins_next, tail_sums
from survjax.core.risk.terms import relative_risks

Scaled = tuple[Array, Array]  # (shift, total) stands for exp(shift) total


def _lowest(like: Array) -> float:
    return float(jnp.finfo(like.dtype).min) / 4


def _present(eta: Array, weights: Array) -> Array:
    return lax.stop_gradient(jnp.where(weights != 0, eta, _lowest(eta)))


def _mass(eta: Array, weights: Array, shift: Array) -> Array:
    return weights * jnp.exp(jnp.where(weights != 0, eta - shift, 0)) * (weights != 0)


def scaled_running_sum(eta: Array, weights: Array, carry: Array | None, reverse: bool) -> Scaled:
    """The running sum of w exp(eta), shifted by the largest eta so far."""
    shift = running_max(_present(eta, weights), carry, reverse)
    decay = jnp.exp(jnp.minimum((following if reverse else previous)(shift) - shift, 0))
    return shift, running_sum(_mass(eta, weights, shift), decay if carry is None else decay * carry, reverse)


def added(first: Scaled, second: Scaled) -> Scaled:
    """The sum of two."""
    shift = jnp.maximum(first[0], second[0])
    return shift, first[1] * jnp.exp(first[0] - shift) + second[1] * jnp.exp(second[0] - shift)


def scaled_at_risk(eta: Array, risk: RiskSets, weights: Array) -> Scaled:
    """The sum over the risk set at each position's time."""
    if (entries := risk.entries) is None:
        found = scaled_running_sum(eta, weights, joins_next(risk), reverse=True)
    else:
        relative, shift = relative_risks(eta, risk, weights)
        shift = jnp.broadcast_to(shift, eta.shape)
        # Rows are added and later taken away, which is accurate only while their sizes are within the precision.
        is_narrow = jnp.all((weights == 0) | (jnp.abs(eta - shift) < -jnp.log(jnp.finfo(eta.dtype).eps)))
        found = loops.cond(
            is_narrow, lambda: (shift, tail_sums(weights * relative, risk)), lambda: _by_tree(eta, weights, entries)
        )
    return take(found[0], risk.first), take(found[1], risk.first)


def _by_tree(eta: Array, weights: Array, entries: Entries) -> Scaled:
    """With nothing taken away, in O(n log n): a row is added to the nodes of a binary tree that tile its interval."""
    size, eta, largest = len(entries.position), jnp.tile(eta, 2), jnp.tile(_present(eta, weights), 2)

    @jax.checkpoint
    def add_level(found: Scaled, level: Array) -> tuple[Scaled, None]:
        low, high = (entries.start_index >> level) + 1, (entries.stop_index + 1) >> level
        used = jnp.concatenate([low & 1, high & 1]).astype(bool) & jnp.tile(low < high, 2)
        nodes = jnp.where(used, jnp.concatenate([low, high - 1]), size)
        shift = jnp.maximum(jax.ops.segment_max(largest, nodes, size + 1), _lowest(eta))
        total = jax.ops.segment_sum(_mass(eta, jnp.tile(weights, 2), take(shift, nodes)), nodes, size + 1)
        own = entries.stop_index >> level
        return added(found, (take(shift, own), take(total, own))), None

    start = jnp.full_like(weights, _lowest(eta)), jnp.zeros_like(weights)
    return loops.scan(add_level, start, jnp.arange(size.bit_length(), dtype=jnp.int32))[0]
