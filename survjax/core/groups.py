"""Inference on Kaplan-Meier curves: the log-rank test, and a variance that allows for weights and clusters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.baseline import accumulate, is_last_death, kaplan_meier
from survjax.core.numerics import count_up_to, invert_information, previous, safe_divide, take, weighted_gram
from survjax.core.risk import RiskSets, joins_previous, sort_rows, stratum_bounds, sum_at_risk, sum_events
from survjax.core.scan import running_sum
from survjax.core.terms import in_position_order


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
    at_risk, deaths, carry = km.n_at_risk, km.n_events, joins_previous(risk)
    earlier = previous(km.survival, 1) if carry is None else jnp.where(carry, previous(km.survival, 1), 1)
    emphasis = take(earlier, risk.first) ** rho
    share = safe_divide(sum_at_risk(groups * weights[:, None], risk), at_risk[:, None])
    observed, expected = jnp.where(risk.event, emphasis * weights, 0) @ groups, (emphasis * deaths) @ share
    spread = emphasis**2 * safe_divide(deaths * (at_risk - deaths), at_risk - 1)
    covariance = jnp.diag(spread @ share) - weighted_gram(share, spread)
    inverse, dropped = invert_information(covariance, float(jnp.finfo(share.dtype).eps) ** 0.6 * (spread @ share))
    return LogRank(
        observed, expected, covariance, (observed - expected) @ inverse @ (observed - expected), jnp.sum(~dropped)
    )


def robust_variance(risk: RiskSets, weights: Array, cluster: Array, start: Array | None, product: bool) -> Array:
    """The infinitesimal-jackknife variance of log Kaplan-Meier (`product`) or of Nelson-Aalen, at each position.

    A cluster's influence at t is a - b A(t), where A is one running sum and (a, b) move only when one of its rows
    enters or leaves. So the sums of a^2, ab and b^2 over clusters are running sums too.
    """
    weights, cluster = sort_rows(weights, risk), sort_rows(cluster, risk)
    at_risk, deaths = sum_at_risk(weights, risk), sum_events(weights, risk)
    jump = jnp.where(risk.event, safe_divide(jnp.ones_like(at_risk), at_risk - product * deaths), 0)
    drift = accumulate(jnp.where(is_last_death(risk), jump * safe_divide(deaths, at_risk), 0), risk)
    low, high = stratum_bounds(risk, risk.stratum)
    entry = jnp.broadcast_to(low, risk.first.shape)
    if start is not None:
        entry = jnp.minimum(count_up_to(risk.time, sort_rows(start, risk), low, high), risk.first)
    at_entry = jnp.where(entry > low, take(previous(drift), entry), 0)
    moves = jnp.stack(
        [jnp.concatenate([weights * at_entry, weights * (jump - drift)]), jnp.concatenate([weights, -weights])], axis=1
    )
    place, owner = jnp.concatenate([entry, risk.first]), jnp.tile(cluster, 2)
    order = jnp.lexsort((place, owner))
    place, owner, moves = place[order], owner[order], moves[order]
    stratum = jnp.zeros_like(place) if risk.stratum is None else take(risk.stratum, place)
    after = running_sum(moves, (owner == previous(owner, -1)) & (stratum == previous(stratum, -1)))

    def products(state: Array) -> Array:
        return jnp.stack([state[:, 0] ** 2, state[:, 0] * state[:, 1], state[:, 1] ** 2], axis=1)

    changes = jnp.zeros((len(weights), 3), weights.dtype).at[place].add(products(after) - products(after - moves))
    aa, ab, bb = running_sum(changes, joins_previous(risk)).T
    return jnp.maximum(aa - 2 * ab * drift + bb * drift**2, 0)
