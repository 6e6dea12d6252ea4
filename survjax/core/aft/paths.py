"""Resampled residual processes as matrix products, in time linear in the rows.

Row i's term in U_f(t) is a constant once t has passed it, and B(t) - f_i A(t) before that. So within a tile of
neighbouring times, the rows of all other tiles enter through a few sums, and only the tile's own need a matrix.
"""

from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax.core.aft.score import Ranked
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.terms import likelihood_terms

_TILE = 8


def word_type() -> np.dtype:
    """The widest unsigned integer that JAX's settings allow."""
    return jax.dtypes.canonicalize_dtype(np.uint64)


def signs(words: Array, count: int, dtype: np.dtype) -> Array:
    """The first `count` bits of each word as multipliers of 1 or -1, along the last axis, which has length 1."""
    masks, one = 1 << np.arange(count, dtype=words.dtype), jnp.ones((), dtype)
    return jnp.where(words & masks[None, None, :] != 0, one, -one)


def tiled(values: Array) -> Array:
    """Rows in tiles, the last filled out with zeros."""
    padding = [(0, -len(values) % _TILE)] + [(0, 0)] * (values.ndim - 1)
    return jnp.pad(values, padding).reshape(-1, _TILE, *values.shape[1:])


def largest_size(values: Array, scale: Array) -> Array:
    """The largest |value| times scale (n,) over the positions of a `tiled` array."""
    # XLA's CPU reductions are slow, so most of the work is left to one elementwise pass.
    sizes = [jnp.abs(values[:, k]) * tiled(scale)[:, k, None] for k in range(_TILE)]
    return jnp.max(reduce(jnp.maximum, sizes), axis=0)


def multiplied_process(
    ranked: Ranked, leaves: Array, column: Array, a: Array, shares: Array
) -> Callable[[Array], Array]:
    """U_f^G(t) - a(t)' U^G as a function of multipliers G. Both are `tiled` arrays of positions x resamples.

    Args: ranked: of f. leaves: `leaving` of (1, f). a, shares: (n, p), the latter each row's share of U.
    """
    product = partial(jnp.matmul, precision="highest")
    hazard = likelihood_terms(ranked.risk, ranked.hazard, "breslow").weight
    drift = running_sum(jnp.stack([hazard * ranked.means[:, column], -hazard], axis=1))
    while_at_risk = jnp.stack([leaves[:, 0], leaves[:, column + 1]], axis=1)
    afterwards = ranked.deaths * ranked.deviations[:, column] + jnp.sum(drift * while_at_risk, axis=1)
    terms = tiled(jnp.column_stack([afterwards, while_at_risk, shares])).transpose(0, 2, 1)
    loadings = tiled(jnp.column_stack([jnp.ones_like(hazard), drift, -a]))
    within = jnp.where(np.tri(_TILE, dtype=bool)[None], terms[:, :1], product(loadings[:, :, 1:3], terms[:, 1:3]))

    def process(tiles: Array) -> Array:
        return product(within, tiles) + product(loadings, _from_other_tiles(product(terms, tiles)))

    return process


def _from_other_tiles(sums: Array) -> Array:
    """Of the tiles' sums, add up the first over earlier tiles, two over later ones, and the rest over all."""
    through, kind = running_sum(sums), np.arange(sums.shape[1])[None, :, None]
    return jnp.where(kind == 0, through - sums, through[-1:] - jnp.where(kind < 3, through, 0))
