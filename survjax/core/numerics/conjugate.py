"""Linear systems whose matrix is known only by its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from survjax.core.numerics import loops
from survjax.core.numerics.arrays import EitherArray


class _Search(NamedTuple):
    point: Array
    residual: Array
    direction: Array
    size: Array
    n_iter: Array


def conjugate_gradients(times: Callable[[Array], Array], right: Array, scale: EitherArray, tolerance: float) -> Array:
    """Solve to a relative `tolerance`, with a diagonal preconditioner.

    With `jax.scipy.sparse.linalg.cg` in its place, a first frailty fit takes over ten times as long.
    """

    def step(last: _Search) -> _Search:
        moved = times(last.direction)
        length = last.size / (last.direction @ moved)
        residual = last.residual - length * moved
        size = residual @ (residual / scale)
        direction = residual / scale + size / last.size * last.direction
        return _Search(last.point + length * last.direction, residual, direction, size, last.n_iter + 1)

    start = _Search(jnp.zeros_like(right), right, right / scale, right @ (right / scale), jnp.int32(0))
    return loops.while_loop(lambda s: (s.size > tolerance**2 * start.size) & (s.n_iter < 500), step, start).point
