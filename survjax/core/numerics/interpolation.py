"""Chebyshev interpolation in the linear predictor.

exp(-exp(eta) H) is bounded in the strip |Im eta| <= pi / 2, whatever H is. So a few values of eta stand in for all n,
and a sum over subjects and times costs n times the number of nodes.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from survjax.core.numerics import loops
from survjax.runtime.padding import round_up

NODE_BLOCK = 8  # nodes handled at once: enough for vector instructions, and few enough to stay in cache
_MIN_SPAN = 0.01


class Nodes(NamedTuple):
    """Nodes in blocks, and what is needed to weigh a block against the rows."""

    eta: Array  # (blocks, NODE_BLOCK)
    barycentric: Array  # (blocks, NODE_BLOCK)
    row_eta: Array  # (n,)
    row_scale: Array  # (n,)
    span: Array

    def basis(self, eta: Array, barycentric: Array) -> Array:
        """The Lagrange polynomials of one block at every row: (n, NODE_BLOCK)."""
        return _unscaled_basis(self.row_eta, eta, barycentric) * self.row_scale[:, None]


def _unscaled_basis(row_eta: Array, eta: Array, barycentric: Array) -> Array:
    gap = row_eta[:, None] - eta[None, :]
    return barycentric[None, :] / jnp.where(gap == 0, jnp.finfo(gap.dtype).eps ** 2, gap)


def chebyshev_nodes(eta: Array, present: Array, count: int) -> Nodes:
    """`count` nodes, rounded up to whole blocks, over the range of eta among the rows that are present."""
    count = round_up(count, NODE_BLOCK)
    low = lax.stop_gradient(jnp.min(jnp.where(present, eta, jnp.inf)))
    high = lax.stop_gradient(jnp.max(jnp.where(present, eta, -jnp.inf)))
    centre, span = (low + high) / 2, jnp.maximum(high - low, _MIN_SPAN)
    angles = ((np.arange(count) + 0.5) * np.pi / count).reshape(-1, NODE_BLOCK)
    nodes = centre + span / 2 * jnp.asarray(np.cos(angles), eta.dtype)
    barycentric = jnp.asarray(np.sin(angles) * (-1.0) ** np.arange(NODE_BLOCK), eta.dtype)
    eta = jnp.where(present, eta, centre)

    def add_block(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        return total + jnp.sum(_unscaled_basis(eta, *block), axis=1), None

    return Nodes(nodes, barycentric, eta, 1 / loops.scan(add_block, jnp.zeros_like(eta), (nodes, barycentric))[0], span)


def error_bound(span: Array | float, count: int) -> Array | float:
    """The most by which interpolation can miss a function that is at most 4 in the strip (Bernstein's bound)."""
    rho = math.pi / span + (1 + (math.pi / span) ** 2) ** 0.5
    return 16 * rho ** (1.0 - count) / (rho - 1)


def nodes_needed(span: float, tolerance: float = 1e-9, count: int = 64) -> int:
    """`count` nodes, doubled until they meet the tolerance. So few sizes are ever compiled."""
    while error_bound(max(span, _MIN_SPAN), count) > tolerance:
        count *= 2
    return count
