"""Inference on Kaplan-Meier curves: the log-rank test, and a variance that allows for weights and clusters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.curves.baseline import accumulate, kaplan_meier, survival_before
from survjax.core.numerics.arrays import count_up_to, invert_information, previous, safe_divide, take, weighted_gram
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.sets import RiskSets, joins_previous, sort_rows, stratum_bounds, sum_at_risk, sum_survivors
from survjax.core.risk.terms import in_position_order


class LogRank(NamedTuple):
    """Observed and expected deaths by group, the covariance of their difference, and the test."""

    observed: Array
    expected: Array
    covariance: Array
    chi2: Array
    df: Array


@jax.jit
def logrank(groups: Any, risk: RiskSets, weights: Any = None, rho: Any = 0.0) -> LogRank:
    """The log-rank test within the strata of `risk`, with each time weighted by S(t-)^rho (Harrington and Fleming).

    Args: groups: (n, k) indicators. weights: (n,) counts of identical rows.
    """
    km = kaplan_meier(risk, weights)
    groups, weights = in_position_order(groups, risk, weights)
    at_risk, deaths, emphasis = km.n_at_risk, km.n_events, survival_before(km.survival, risk) ** rho
    share = safe_divide(sum_at_risk(groups * weights[:, None], risk), at_risk[:, None])
    observed, expected = jnp.where(risk.event, emphasis * weights, 0) @ groups, (emphasis * deaths) @ share
    spread = emphasis**2 * safe_divide(deaths * (at_risk - deaths), at_risk - 1)
    covariance = jnp.diag(spread @ share) - weighted_gram(share, spread)
    inverse, dropped = invert_information(covariance, float(jnp.finfo(share.dtype).eps) ** 0.6 * (spread @ share))
    return LogRank(
        observed, expected, covariance, (observed - expected) @ inverse @ (observed - expected), jnp.sum(~dropped)
    )


def robust_variance(risk: RiskSets, weights: Array, cluster: Array, start: Array | None, product: bool) -> Array:
    """The infinitesimal-jackknife variance of log Kaplan-Meier (`product`) or of Nelson-Aalen, at each position."""
    count = (sum_survivors if product else sum_at_risk)(sort_rows(weights, risk), risk)[:, None]
    jumps = jnp.where(risk.event[:, None], safe_divide(jnp.ones_like(count), count), 0)
    return jackknife_variance(risk, weights, cluster, start, jumps, jnp.ones_like(jumps))


def jackknife_variance(
    risk: RiskSets, weights: Array, cluster: Array, start: Array | None, jumps: Array, loading: Array
) -> Array:
    """The sum over clusters of the squared influence, loading(t) . the integral of `jumps` against dM up to t.

    That integral is a - b A(t), where A is one running sum and (a, b) move only when one of the cluster's rows enters
    or leaves. So the products of (a, b), summed over clusters, are running sums too.

    Args: weights, cluster, start: in the caller's order. jumps, loading: (n, r), in position order.
    """
    weights, cluster = sort_rows(weights, risk)[:, None], sort_rows(cluster, risk)
    drift = accumulate(safe_divide(weights, sum_at_risk(weights, risk)) * jumps, risk)
    low, high = stratum_bounds(risk, risk.stratum)
    entry = jnp.broadcast_to(low, risk.first.shape)
    if start is not None:
        entry = jnp.minimum(count_up_to(risk.time, sort_rows(start, risk), low, high), risk.first)
    at_entry = jnp.where((entry > low)[:, None], take(previous(drift), entry), 0)
    moves = jnp.block([[weights * at_entry, weights], [weights * (jumps - drift), -weights]])
    place, owner = jnp.concatenate([entry, risk.first]), jnp.tile(cluster, 2)
    order = jnp.lexsort((place, owner))
    place, owner, moves = place[order], owner[order], moves[order]
    stratum = jnp.zeros_like(place) if risk.stratum is None else take(risk.stratum, place)
    after = running_sum(moves, (owner == previous(owner, -1)) & (stratum == previous(stratum, -1)))

    def products(state: Array) -> Array:
        return (state[:, :, None] * state[:, None, :]).reshape(len(state), -1)

    changes = jax.ops.segment_sum(products(after) - products(after - moves), place, len(weights))
    factors = products(jnp.column_stack([loading, -jnp.sum(loading * drift, axis=1)]))
    return jnp.maximum(jnp.sum(running_sum(changes, joins_previous(risk)) * factors, axis=1), 0)
