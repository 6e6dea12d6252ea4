"""Linear recurrences in small matrices: a loop on a CPU, and a parallel scan elsewhere."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from survjax.core.numerics import loops
from survjax.runtime.platforms import by_platform


def product(left: Array, right: Array) -> Array:
    """A matrix product that XLA fuses, which for a few rows is far quicker than a call of its library."""
    return sum((left[..., k, None] * right[..., k, None, :] for k in range(left.shape[-1])), jnp.zeros((), left.dtype))


def on_both_sides(matrix: Array, covariance: Array) -> Array:
    """The covariance of the matrix times a vector."""
    return product(product(matrix, covariance), matrix.swapaxes(-1, -2))


def recurrence(matrices: Array, inputs: Array, reverse: bool = False, apply: Callable = product) -> Array:
    """y_m = apply(matrices_m, y_(m-1)) + inputs_m, from zero; with `reverse`, y_(m+1) is carried.

    Args: matrices: (steps, k, k). inputs: (steps, k, columns).
    """

    def step(carried: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        carried = apply(row[0], carried) + row[1]
        return carried, carried

    def in_turn(matrices: Array, inputs: Array) -> Array:
        return loops.scan(step, jnp.zeros_like(inputs[0]), (matrices, inputs), reverse=reverse)[1]

    def combine(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return product(later[0], earlier[0]), apply(later[0], earlier[1]) + later[1]

    def in_parallel(matrices: Array, inputs: Array) -> Array:
        return lax.associative_scan(combine, (matrices, inputs), reverse=reverse)[1]

    return by_platform(matrices, inputs, cpu=in_turn, default=in_parallel)
