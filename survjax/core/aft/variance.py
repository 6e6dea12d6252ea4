"""Variances of the score, and of a residual process U_f(t) - a(t)' U at every time, with no n x n matrix.

Residuals and multipliers give the *observed* variance, which is too small just when a group happens to have few deaths.
The *expected* one depends on the risk sets alone.
"""

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.aft.score import AftData, Ranked, leaving, over_episode, subject_numbers
from survjax.core.curves.baseline import accumulate
from survjax.core.numerics.arrays import following, take, weighted_gram, with_ones
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.sets import sort_rows, sum_at_risk, unsort_rows


def observed_score_variance(shares: Array, data: AftData, cluster: Array | None) -> Array:
    """The sum over clusters, or else subjects, of their squared shares of U."""
    shares = jax.ops.segment_sum(shares, subject_numbers(data) if cluster is None else cluster, len(shares))
    return shares.T @ shares


def expected_score_variance(ranked: Ranked, data: AftData, weight: str, own: Array) -> Array:
    """The sum over deaths of Q^2 times the risk set's covariance of X.

    Args: ranked: of X. own: (n,) the weight of one subject: a sampling weight, or 1 for a row that counts several.
    """
    risk, jumps = ranked.risk, ranked.time_weights(weight) ** 2 * ranked.hazard
    exposure = data.weights * own * over_episode(unsort_rows(accumulate(jumps, risk), risk), data)
    sums = sum_at_risk(sort_rows(leaving(own[:, None] * with_ones(data.X), data), risk), risk)
    mixed = (jumps[:, None] * ranked.means).T @ (sums[:, 1:] - sums[:, :1] * ranked.means / 2)
    return weighted_gram(data.X, exposure) - mixed - mixed.T


def _combined(own: Array, mixed: Array, score_variance: Array, a: Array) -> Array:
    return jnp.maximum(own - 2 * jnp.sum(a * mixed, axis=1) + jnp.sum(a @ score_variance * a, axis=1), 0)


def expected_variance(
    f: Array, mean: Array, a: Array, ranked: Ranked, data: AftData, weight: str
) -> tuple[Array, Array]:
    """The variance from the risk sets' covariances, and that of U_f alone.

    Args: f: (n,) by episode. mean: (n,) its risk-set means. a: (n, p). ranked: of X.
    """
    risk = ranked.risk
    time_weights = ranked.time_weights(weight)
    both = jnp.column_stack([f, data.X])
    sums = sum_at_risk(sort_rows(leaving(f[:, None] * both, data), risk), risk)
    jumps = ranked.hazard[:, None] * sums - (ranked.deaths * mean)[:, None] * jnp.column_stack([mean, ranked.means])
    so_far = running_sum(jumps * jnp.where(jnp.arange(both.shape[1])[None, :], time_weights[:, None], 1))
    exposure = data.weights * over_episode(unsort_rows(accumulate(time_weights**2 * ranked.hazard, risk), risk), data)
    score_variance = weighted_gram(data.X, exposure) - weighted_gram(ranked.means, time_weights**2 * ranked.deaths)
    return _combined(so_far[:, 0], so_far[:, 1:], score_variance, a), so_far[:, 0]


def observed_variance(f: Array, mean: Array, a: Array, ranked: Ranked, data: AftData, shares: Array) -> Array:
    """The sum over subjects of their squared terms. Args: shares: each episode's share of U.

    During an episode a subject's share of U_f is level - f A(t) + B(t), and after its last one a constant.
    """
    risk, weights = ranked.risk, data.weights
    drift = accumulate(ranked.hazard[:, None] * jnp.column_stack([jnp.ones_like(mean), mean]), risk)
    at_end = unsort_rows(drift, risk)
    own = jnp.where(data.event, f - unsort_rows(mean, risk), 0)
    rise = over_episode(at_end, data)
    reached = weights * (own - f * rise[:, 0] + rise[:, 1])
    is_last = jnp.bool_(True)
    state = [f, jnp.ones_like(f)]
    loading = [-drift[:, 0], drift[:, 1]]
    if data.continues is not None:
        reached = running_sum(reached, data.continues)
        is_last = ~following(data.continues)
        shares = take(jax.ops.segment_sum(shares, subject_numbers(data), len(f)), subject_numbers(data))
        level = reached / jnp.where(weights != 0, weights, 1) - own + f * at_end[:, 0] - at_end[:, 1]
        state, loading = [*state, level], [*loading, jnp.ones_like(f)]
    states, loadings = jnp.stack(state, axis=1), jnp.stack(loading, axis=1)
    products = states[:, :, None] * jnp.column_stack([weights[:, None] * states, shares])[:, None, :]
    later = following(running_sum(sort_rows(leaving(products.reshape(len(f), -1), data), risk), reverse=True))
    active = jnp.sum(later.reshape(products.shape) * loadings[:, :, None], axis=1)
    ended = running_sum(sort_rows((is_last * reached)[:, None] * jnp.column_stack([reached, shares]), risk))
    square = jnp.sum(active[:, : len(state)] * loadings, axis=1) + ended[:, 0]
    return _combined(
        square, active[:, len(state) :] + ended[:, 1:], weighted_gram(shares, is_last * jnp.ones_like(f)), a
    )
