"""The infinitesimal jackknife of any statistic that is a smooth function of the rows' weights (Jaeckel 1972)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from survjax.core.contract.faults import is_code, is_float
from survjax.core.inference.sandwich import sum_by
from survjax.core.numerics.arrays import EitherArray, as_float, in_full_precision
from survjax.messages import warn
from survjax.runtime.boundary import as_array
from survjax.runtime.internals import is_traced
from survjax.runtime.meshes import own_point
from survjax.trees import PyTree

_CELLS_AT_ONCE = 2**18  # rows x derivatives that are taken together


class Jackknife(NamedTuple):
    """A statistic, its standard errors in the same form, and each row's influence, with the rows along a first axis."""

    estimate: PyTree
    se: PyTree
    influence: PyTree


def checked_weights(n: int, weights: ArrayLike | None) -> Array:
    """The weights of a statistic's n rows, which are NaN if any is negative."""
    if is_traced(n) or jnp.ndim(n) or is_float(n) or n < 1:
        raise ValueError(f"n must be the number of rows, as an int, not {n!r}. For padded rows, give weights= too.")
    weights = jnp.ones(n) if weights is None else as_float(as_array(weights))
    if weights.shape != (n,):
        raise ValueError(f"weights has shape {weights.shape}, but there are {n} rows. For a batch, use vmap.")
    return jnp.where(jnp.any(weights < 0), jnp.nan, weights)


def checked_clusters(weights: Array, cluster: ArrayLike | None) -> tuple[Array | None, Array]:
    """Labels as codes, and whether every row that is present has one. Traced labels must be codes already."""
    if cluster is None:
        return None, jnp.bool_(True)
    if not is_traced(cluster):
        labels = np.asarray(cluster)
        cluster = np.where(labels == labels, np.unique(labels, return_inverse=True)[1].reshape(labels.shape), -1)
    if (codes := jnp.asarray(cluster)).shape != weights.shape:
        raise ValueError(f"cluster has shape {codes.shape}, but there are {len(weights)} rows. For a batch, use vmap.")
    return codes.astype(jnp.int32), jnp.all(is_code(codes, len(weights)) | (weights == 0))


@in_full_precision
def _linearised(statistic: Callable[[Array], PyTree], weights: Array) -> tuple[PyTree, PyTree]:
    """The statistic and its influence: one backward pass for each of its values, or a forward one for each row."""

    def flat(factors: Array) -> tuple[Array, PyTree]:
        found = statistic(jnp.where(weights != 0, factors * weights, 0))
        if not all(map(is_float, leaves := jax.tree.leaves(found))) or not sum(map(jnp.size, leaves)):
            raise TypeError(
                "The statistic must return floats alone, and change smoothly with the weights. Of a fit, return .coef."
            )
        return ravel_pytree(found)[0], found

    ones = own_point(flat, jnp.ones_like(weights))
    values, pull_back, found = jax.vjp(flat, ones, has_aux=True)
    n, count = len(weights), len(values)

    def of_value(k: Array) -> Array:
        return pull_back(jnp.zeros_like(values).at[k].set(1))[0]

    def of_row(i: Array) -> Array:
        return jax.jvp(flat, (ones,), (jnp.zeros_like(ones).at[i].set(1),), has_aux=True)[1]

    def each(derivative: Callable, size: int) -> Array:
        width = max(_CELLS_AT_ONCE // max(n, count), 1)
        return lax.map(derivative, jnp.arange(size), batch_size=min(width, size))

    slopes = each(of_value, count).T if count <= n else each(of_row, n)
    slopes = jnp.where(jnp.isfinite(values)[None, :], slopes, jnp.nan).astype(values.dtype)
    # A probability of 0 or 1, as before the first event, rightly has no influence.
    is_constant = ~jnp.any(slopes != 0, axis=0) & (values != 0) & (values != 1)
    if not is_traced(is_constant):
        _warn_of_constants(ravel_pytree(found)[1](1.0 * is_constant.astype(values.dtype)))
    return found, jax.vmap(ravel_pytree(found)[1])(jnp.where(is_constant[None, :], jnp.nan, slopes))


def _warn_of_constants(marks: PyTree) -> None:
    for path, own in jax.tree.leaves_with_path(marks):
        if own.any():
            warn(
                f"The statistic{jax.tree_util.keystr(path)} does not change with the weights, so its influence and "
                "standard error are NaN. Pass the weights to every use of the data; or if it moves in steps, as a "
                "median does, bootstrap it."
            )


def influence(statistic: Callable[[Array], PyTree], n: int, weights: EitherArray | None = None) -> Array:
    """The derivative of `statistic(weights)` in each row's weight, at weights of 1: an array of n x its shape.

    It is about what the statistic would lose without the row, as R's dfbeta is for a fit. The statistic must change
    smoothly with the weights: a median, which moves in steps, gets zeros. Through a fit that found no maximum, it is
    NaN. If the statistic returns a dict, so does this.

    Args:
        weights: (n,) at which to take it. Each derivative is then multiplied by its weight, and is zero for an absent
            row.

    Source: Jaeckel (1972); Efron (1982).

    >>> from survjax import core
    >>> core.influence(lambda w: w @ jnp.array([1.0, 5]) / w.sum(), 2).tolist()
    [-1.0, 1.0]
    """
    return _linearised(statistic, checked_weights(n, weights))[1]


def infinitesimal_jackknife(
    statistic: Callable[[Array], PyTree], n: int, weights: ArrayLike | None = None, *, cluster: ArrayLike | None = None
) -> Jackknife:
    """`statistic(weights)` with its standard error: the root of the sum of the squares of `influence`.

    That is the sandwich variance, which takes any weights as sampling weights.

    Args:
        cluster: (n,) labels, within which influences are summed before they are squared. Traced ones must be numbers
            from 0 to below n.

    Other arguments are as in `influence`.

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> found = core.infinitesimal_jackknife(lambda w: core.kaplan_meier(risk, w).survival[1], 4)
    >>> round(float(found.estimate), 2), round(float(found.se), 2)
    (0.5, 0.25)
    """
    cluster, is_known = checked_clusters(weights := checked_weights(n, weights), cluster)
    estimate, shares = _linearised(statistic, weights)

    def se(shares: Array) -> Array:
        return jnp.where(is_known, jnp.linalg.norm(sum_by(cluster, shares, n), axis=0), jnp.nan)

    return Jackknife(estimate, jax.tree.map(se, shares), shares)


def slopes_along(moves: Array, statistic: Callable[..., Array], weights: Array, *shared: PyTree) -> Array:
    """The derivatives of `statistic(weights, *shared)` as the log weights make each of some moves, (k, n)."""

    def slope(move: Array) -> Array:
        return jax.jvp(lambda own: statistic(own, *shared), (weights,), (weights * move,))[1]

    return jax.vmap(slope, out_axes=-1)(moves)
