"""The saddlepoint p-value of a marker's score (Bi and others 2020).

The score is the sum of the adjusted marker times the null fit's martingale residuals. Those are taken as draws from
their own empirical distribution, whose cumulant generating function K is tabulated once for all markers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from survjax.core.numerics import loops
from survjax.core.numerics.arrays import invert_information, safe_divide, take, weighted_gram
from survjax.core.numerics.maximum import normal_tail
from survjax.core.scan.scores import NullFit

CUTOFF = 2.0  # up to this |z| the normal approximation stands, as in the paper
NORMAL_ERROR = 0.05  # of a p-value, relative, up to which it stands further out too
_KNOTS, _LIMIT = 1024, 10.0  # evenly in arcsinh(t), and none at zero
_MAX_STEPS = 60


class Cumulants(NamedTuple):
    """What all markers' tails share."""

    weights: Array
    residuals: Array  # unweighted, and scaled so that the largest is 1 or -1
    stratum: Array | None
    X: Array  # centred within strata
    inverse: Array  # of its weighted cross product
    table: Array  # (knots, 3) K / t^2, K' / t and K'', which are all smooth at zero


def _within_strata(values: Array, weights: Array, stratum: Array | None) -> Array:
    """Less their weighted means."""
    if stratum is None:
        return values - (weights @ values / jnp.sum(weights))[None, :]
    sums, totals = (jax.ops.segment_sum(part, stratum, len(weights)) for part in (weights[:, None] * values, weights))
    return values - take(safe_divide(sums, totals[:, None]), stratum)


def cumulants(null: NullFit) -> Cumulants:
    """From the fit without any marker."""
    weights, stratum = null.data.weights, null.data.risk.stratum
    residuals = safe_divide(null.residuals, weights)
    shares = weights / jnp.sum(weights)
    residuals = residuals / jnp.max(jnp.abs(residuals))

    def at(t: Array) -> Array:
        far = logsumexp(t * residuals, b=shares)
        value = jnp.where(jnp.abs(t) < 1, jnp.log1p(shares @ (jnp.expm1(t * residuals) - t * residuals)), far)
        tilted = shares * jnp.exp(jnp.where(shares != 0, t * residuals - far, 0))
        mean = tilted @ residuals / jnp.sum(tilted)
        return jnp.stack([value / t**2, mean / t, tilted @ (residuals - mean) ** 2 / jnp.sum(tilted)])

    knots = jnp.sinh(jnp.linspace(-_LIMIT, _LIMIT, _KNOTS, dtype=weights.dtype))
    X = _within_strata(null.data.X, weights, stratum)
    gram = weighted_gram(X, weights)
    floor = jnp.where(null.fit.aliased, jnp.inf, float(jnp.finfo(gram.dtype).eps) ** 0.7 * jnp.diagonal(gram))
    at_once = max(2**20 >> len(weights).bit_length(), 1)  # a power of two, so that it divides the knots
    table = lax.map(at, knots, batch_size=min(at_once, _KNOTS))
    return Cumulants(weights, residuals, stratum, X, invert_information(gram, floor)[0], table)


def _adjusted(marker: Array, shared: Cumulants) -> Array:
    """Its residual from least squares on X and the strata, scaled so that the largest is 1 or -1."""
    marker = _within_strata(marker[:, None], shared.weights, shared.stratum)[:, 0]
    marker = jnp.where(
        shared.weights != 0, marker - shared.X @ (shared.inverse @ ((shared.weights * marker) @ shared.X)), 0
    )
    return marker / jnp.max(jnp.abs(marker))


def normal_error(marker: Array, z: Array, shared: Cumulants) -> Array:
    """The relative error of the normal two-sided p-value at z, by the first terms of Edgeworth's series."""
    marker, total = _adjusted(marker, shared), jnp.sum(shared.weights)
    (m2, m3, m4), (g2, g3, g4) = (
        [shared.weights @ values**power / total for power in (2, 3, 4)] for values in (shared.residuals, marker)
    )
    skewness_squared = (m3 * g3) ** 2 / (m2 * g2) ** 3 / total
    kurtosis = (m4 / m2**2 - 3) * g4 / g2**2 / total
    return jnp.abs(kurtosis) * z**4 / 24 + skewness_squared * z**6 / 72


def _derivatives(t: Array, marker: Array, shared: Cumulants) -> tuple[Array, Array, Array]:
    """The score's K, K' and K'' at t."""
    place = (jnp.arcsinh(t * marker) + _LIMIT) * ((_KNOTS - 1) / (2 * _LIMIT))
    knot = jnp.clip(place.astype(jnp.int32), 0, _KNOTS - 2)
    low, high = take(shared.table, knot), take(shared.table, knot + 1)
    sums = (shared.weights * marker**2) @ (low + (place - knot)[:, None] * (high - low))
    return sums[0] * t**2, sums[1] * t, sums[2]


class _Root(NamedTuple):
    t: Array
    low: Array
    high: Array
    moved: Array
    n_iter: Array


def _upper_tail(score: Array, marker: Array, variance: Array, shared: Cumulants) -> Array:
    """Barndorff-Nielsen's formula, at the t where K'(t) is the score."""

    def newton(last: _Root) -> _Root:
        _, slope, curvature = _derivatives(last.t, marker, shared)
        low, high = jnp.where(slope < score, last.t, last.low), jnp.where(slope < score, last.high, last.t)
        # K' is far from straight, so a step that leaves the bracket halves it instead, on the table's scale.
        t = last.t + (score - slope) / curvature
        t = jnp.where((t >= low) & (t <= high), t, jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2))
        return _Root(t, low, high, jnp.abs(t / last.t - 1), last.n_iter + 1)

    limit = jnp.sinh(jnp.full_like(score, _LIMIT))
    start = _Root(jnp.minimum(score / variance, limit), jnp.zeros_like(score), limit, limit, jnp.int32(0))
    t = loops.while_loop(lambda root: (root.moved > 1e-4) & (root.n_iter < _MAX_STEPS), newton, start).t
    value, _, curvature = _derivatives(t, marker, shared)
    w = jnp.sqrt(2 * (t * score - value))
    tail = normal_tail(w + jnp.log(t * jnp.sqrt(curvature) / w) / w)
    # At the edge of the score's range the curvature vanishes, and Chernoff's bound is the tighter.
    return jnp.fmin(tail, jnp.exp(-(w**2) / 2))


def saddlepoint_p(marker: Array, shared: Cumulants) -> Array:
    """The two-sided p-value of one centred marker."""
    marker, weights = _adjusted(marker, shared), shared.weights
    score = jnp.abs((weights * marker) @ shared.residuals)
    variance = (weights @ marker**2) * (weights @ shared.residuals**2) / jnp.sum(weights)
    z = score / jnp.sqrt(variance)
    far_score = jnp.maximum(score, CUTOFF * jnp.sqrt(variance))  # the formula is 0 / 0 near the mean
    tails = lax.map(
        lambda sign: _upper_tail(far_score, sign * marker, variance, shared), jnp.array([1, -1], marker.dtype)
    )
    return jnp.where(z > CUTOFF, jnp.minimum(jnp.sum(tails), 1), 2 * normal_tail(z))
