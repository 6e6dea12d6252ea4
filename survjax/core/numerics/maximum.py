"""The tail of the largest of some positively correlated normal statistics, whose correlation may be singular."""

from functools import cache
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A rank-1 lattice, chosen component by component for directions that matter half as much each time.
_POINTS, _GENERATOR = 4093, (1, 1210, 1542, 1785, 424, 1579, 801)
_WIDENING = (2.5, 2.0, 1, 1, 1, 1, 1)  # of the leading directions, so that far tails get points too
MAX_NORMALS = len(_GENERATOR) + 1


@cache
def _lattice(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Points, (dimensions, points), and weights for the mean of a function of independent standard normals."""
    quantiles = np.array([NormalDist().inv_cdf((k + 0.5) / _POINTS) for k in range(_POINTS)])
    normal = quantiles[np.outer(_GENERATOR, np.arange(_POINTS))[:dimensions] % _POINTS]
    points = normal * np.array(_WIDENING)[:dimensions, None]
    weights = np.exp(np.sum(normal**2 - points**2, axis=0) / 2)
    return points, weights / weights.sum()


def normal_tail(z: Array) -> Array:
    """P(Z > z), in one operation where `ndtr` takes several."""
    return lax.erfc(z / 2**0.5) / 2


def tail_of_maximum(value: Array, correlation: Array, two_sided: bool) -> Array:
    """The chance that the largest statistic, or absolute value, exceeds `value`. Those of variance 0 are left out.

    All statistics rise along the leading eigenvector. Given the other directions, they therefore stay below `value`
    on an interval of it, whose chance is exact. The other directions are integrated on the lattice.
    """
    variances, directions = jnp.linalg.eigh(jnp.nan_to_num(correlation))
    root = (directions * jnp.sqrt(jnp.maximum(variances, 0))[None, :])[:, ::-1]
    is_used = jnp.diagonal(correlation)[:, None] > 0
    points, weights = (jnp.asarray(part, root.dtype) for part in _lattice(len(root) - 1))
    slope = jnp.maximum(jnp.abs(root[:, :1]), jnp.finfo(root.dtype).eps)
    rest = jnp.matmul(root[:, 1:], points, precision="highest")

    def beyond(rest: Array) -> Array:
        return normal_tail(jnp.min(jnp.where(is_used, (value - rest) / slope, jnp.inf), axis=0))

    found = weights @ (jnp.minimum(beyond(rest) + beyond(-rest), 1) if two_sided else beyond(rest))
    # Very far out, one test's tail and Bonferroni's bound are tighter than the lattice.
    single = (2 if two_sided else 1) * normal_tail(value)
    return jnp.clip(found, single, jnp.minimum(jnp.sum(is_used) * single, 1))
