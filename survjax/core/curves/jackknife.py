"""Variances of step curves that allow for weights and clusters: the infinitesimal jackknife."""

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.curves.baseline import accumulate
from survjax.core.numerics.arrays import count_up_to, previous, safe_divide, take
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.sets import RiskSets, joins_previous, sort_rows, stratum_bounds, sum_at_risk, sum_survivors


def robust_variance(
    risk: RiskSets, weights: Array, cluster: Array, start: Array | None, product: bool, factors: Array | None = None
) -> Array:
    """The infinitesimal-jackknife variance of log Kaplan-Meier (`product`) or of Nelson-Aalen, at each position."""
    count = (sum_survivors if product else sum_at_risk)(sort_rows(weights, risk), risk)[:, None]
    jumps = jnp.where(risk.event[:, None], safe_divide(jnp.ones_like(count), count), 0)
    return jackknife_variance(risk, weights, cluster, start, jumps, jnp.ones_like(jumps), factors=factors)


def jackknife_variance(
    risk: RiskSets,
    weights: Array,
    cluster: Array,
    start: Array | None,
    jumps: Array,
    loading: Array,
    relative: Array | None = None,
    factors: Array | None = None,
) -> Array:
    """The sum over clusters of the squared influence, loading(t) . the integral of `jumps` against dM up to t.

    That integral is a - b A(t), where A is one running sum and (a, b) move only when one of the cluster's rows enters
    or leaves. So the products of (a, b), summed over clusters, are running sums too.

    Args: weights, cluster, start: in the caller's order. jumps, loading: (n, r), in position order.
        relative: (n,) risks under a Cox model, likewise. factors: (n,) on the rows' influences, in the caller's order.
    """
    weights, cluster = sort_rows(weights, risk)[:, None], sort_rows(cluster, risk)
    mass = weights if relative is None else weights * relative[:, None]
    drift = accumulate(safe_divide(weights, sum_at_risk(mass, risk)) * jumps, risk)
    low, high = stratum_bounds(risk, risk.stratum)
    entry = jnp.broadcast_to(low, risk.first.shape)
    if start is not None:
        entry = jnp.minimum(count_up_to(risk.time, sort_rows(start, risk), low, high), risk.first)
    at_entry = jnp.where((entry > low)[:, None], take(previous(drift), entry), 0)
    moves = jnp.block([[mass * at_entry, mass], [weights * jumps - mass * drift, -mass]])
    moves = moves if factors is None else moves * jnp.tile(sort_rows(factors, risk), 2)[:, None]
    place, owner = jnp.concatenate([entry, risk.first]), jnp.tile(cluster, 2)
    order = jnp.lexsort((place, owner))
    place, owner, moves = place[order], owner[order], moves[order]
    stratum = jnp.zeros_like(place) if risk.stratum is None else take(risk.stratum, place)
    after = running_sum(moves, (owner == previous(owner, -1)) & (stratum == previous(stratum, -1)))

    def products(state: Array) -> Array:
        return (state[:, :, None] * state[:, None, :]).reshape(len(state), -1)

    changes = jax.ops.segment_sum(products(after) - products(after - moves), place, len(weights))
    loadings = products(jnp.column_stack([loading, -jnp.sum(loading * drift, axis=1)]))
    return jnp.maximum(jnp.sum(running_sum(changes, joins_previous(risk)) * loadings, axis=1), 0)
