"""The rule for weights and variances in the core, which is that of the table layer."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.numerics.arrays import EitherArray, check_option
from survjax.runtime.meshes import in_shard_map

_TINY = 1e-5
Part = TypeVar("Part")


def is_robust(weights: ArrayLike | None, robust: bool | None, cluster: ArrayLike | None) -> bool | Array:
    """By default a variance is robust with clusters, or with weights that cannot be counts.

    That is a plain bool, unless it depends on the weights.
    """
    check_option("robust", robust, (None, True, False))
    if robust is False and cluster is not None:
        raise ValueError("cluster= is for a robust variance, so leave robust=False out.")
    if robust is not None:
        return bool(robust)
    if cluster is not None or weights is None:
        return cluster is not None
    if not jnp.issubdtype(jnp.result_type(weights), jnp.floating):
        return False
    # A derivative in a weight of zero is taken at a tiny one, which must not change the kind of variance.
    weights = jnp.asarray(weights)
    return jnp.any((weights % 1 != 0) & (weights > _TINY * jnp.max(weights)))


def counts_in(own: Array, use_sandwich: bool | Array) -> Array:
    """How many identical rows each weight stands for: 1 if it is a sampling weight, or zero."""
    return jnp.where(use_sandwich | (own == 0), 1, own)


def by_cluster(influence: Array, cluster: ArrayLike | None) -> Array:
    """Rows' influences, summed so that row k holds those of cluster k."""
    if cluster is None:
        return influence
    return jax.ops.segment_sum(influence, jnp.asarray(cluster).astype(jnp.int32), len(influence))


def chosen(use_sandwich: bool | Array, sandwich: Callable[[], Part], plain: Part) -> Part:
    """What `sandwich` gives if the variance is robust."""
    if isinstance(use_sandwich, bool):
        return sandwich() if use_sandwich else plain
    if in_shard_map():  # where JAX cannot transpose the branches
        return jax.tree.map(lambda own, other: jnp.where(use_sandwich, own, other), sandwich(), plain)
    return lax.cond(use_sandwich, sandwich, lambda: plain)


def fit_covariance(
    inverse: Array,
    scores: Callable[[], Array],
    weights: ArrayLike | None,
    robust: bool | None,
    cluster: ArrayLike | None,
) -> Array:
    """The inverse information, or the sandwich (Lin and Wei 1989). Args: scores: gives the rows' weighted ones."""

    def sandwich() -> Array:
        sums = by_cluster(scores(), cluster)
        errors = jnp.matmul(sums, inverse, precision="highest")
        is_one = jnp.sum(jnp.any(sums != 0, axis=1)) == 1  # whose scores sum to zero, and give no variance
        return jnp.where(is_one, jnp.nan, jnp.matmul(errors.T, errors, precision="highest"))

    return chosen(is_robust(weights, robust, cluster), sandwich, inverse)


class Carried(NamedTuple):
    """How estimated weights carry each cluster's error into the rows, along a few independent directions."""

    slopes: EitherArray  # (n, directions) of the rows' log weights
    effects: EitherArray  # (clusters, directions), with a last few rows for those that only the weights' model has


def cluster_errors(
    influence: Array, cluster: ArrayLike | None, factors: ArrayLike | None, carried: Carried | None
) -> Array:
    """`by_cluster` of the influences times these factors, with what acts through any estimated weights."""
    known = by_cluster(influence if factors is None else jnp.asarray(factors)[:, None] * influence, cluster)
    if carried is None:
        return known
    added = jnp.matmul(carried.effects, carried.slopes.T @ influence)
    return added + jnp.pad(known, ((0, len(added) - len(known)), (0, 0)))
