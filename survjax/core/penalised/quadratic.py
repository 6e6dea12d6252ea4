"""The minimum of a quadratic with a lasso penalty, by block principal pivoting. Its zeros are exact."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from survjax.core.numerics import loops
from survjax.core.numerics.conjugate import conjugate_gradients
from survjax.runtime.platforms import by_platform

_MAX_ROUNDS = 12


class Curvature(NamedTuple):
    """A positive definite matrix, as what can be done with it."""

    times: Callable[[Array], Array]
    solve: Callable[[Array, Array], Array]  # within the marked columns, with zero elsewhere


def _block_sizes(columns: int) -> list[int]:
    return [columns] if columns < 256 else [columns * eighths // 8 for eighths in range(3, 9)]


def dense(matrix: Array, diagonal: Array) -> Curvature:
    """matrix + diag(diagonal), solved by Cholesky's method in the matrix's own precision."""
    # Rounding can leave a singular matrix with eigenvalues below zero by about this much.
    least = 8 * jnp.finfo(matrix.dtype).eps * jnp.max(jnp.diagonal(matrix))
    diagonal = jnp.maximum(diagonal, least)

    def solve_leading(size: int, free: Array, right: Array) -> Array:
        """Where no column past the first `size` is free."""
        free, own = free[:size], jnp.where(free, diagonal, 1)[:size].astype(matrix.dtype)
        block = jnp.where(free[:, None] & free[None, :], matrix[:size, :size], 0) + jnp.diag(own)
        # LAPACK reads by column, so the transpose of a symmetric matrix saves it a copy.
        root = lax.linalg.cholesky(block.T, symmetrize_input=False)
        found = jax.scipy.linalg.cho_solve((root, True), jnp.where(free, right[:size], 0).astype(matrix.dtype))
        return jnp.pad(found.astype(right.dtype), (0, len(right) - size))

    def solve_least(free: Array, right: Array) -> Array:
        """A working set has its non-zero columns first, and the work grows with the cube of the block's size."""
        needed = jnp.max(jnp.where(free, jnp.arange(1, len(free) + 1), 0))
        found, sizes = jnp.zeros_like(right), _block_sizes(len(free))
        for low, size in pairwise([0, *sizes]):
            # A loop of one turn or none. Under vmap, a branch would solve at every size.
            _, found = loops.while_loop(
                lambda state: state[0],
                lambda _, size=size: (jnp.bool_(False), solve_leading(size, free, right)),
                ((low < needed) & (needed <= size), found),
            )
        return found

    def solve(free: Array, right: Array) -> Array:
        return by_platform(free, right, cpu=solve_least, default=partial(solve_leading, len(free)))

    return Curvature(lambda vector: matrix @ vector.astype(matrix.dtype) + diagonal * vector, solve)


def implicit(product: Callable[[Array], Array], size: Array, diagonal: Array) -> Curvature:
    """The same for a matrix too large to form, whose diagonal is about `size`, by conjugate gradients."""

    def times(vector: Array) -> Array:
        return product(vector) + diagonal * vector

    def solve(free: Array, right: Array) -> Array:
        def within(vector: Array) -> Array:
            return jnp.where(free, times(vector), 0)

        return conjugate_gradients(within, jnp.where(free, right, 0), size + diagonal, 1e-3)

    return Curvature(times, solve)


class _Pivots(NamedTuple):
    signs: Array  # of the free coefficients, and 0 for those held at zero
    target: Array
    is_settled: Array
    n_rounds: Array


def lasso_minimum(curvature: Curvature, coef: Array, score: Array, lasso: Array, slack: Array) -> Array:
    """Minimise d' curvature d / 2 - score' d + sum lasso |coef + d|, and give coef + d.

    Each round solves for a guess of the signs, frees each zero whose score exceeds its penalty by `slack`, and holds
    at zero each coefficient that changed sign. Rounds can cycle, so the caller must check that the result gains.
    """

    def entering(score: Array) -> Array:
        return jnp.where(jnp.abs(score) > lasso + slack, jnp.sign(score), 0)

    def pivot(last: _Pivots) -> _Pivots:
        free = last.signs != 0
        step = jnp.where(free, 0, -coef)
        step += curvature.solve(free, score - curvature.times(step) - jnp.where(free, lasso, 0) * last.signs)
        crossed = (lasso > 0) & ((coef + step) * last.signs < 0)
        signs = jnp.where(free, jnp.where(crossed, 0, last.signs), entering(score - curvature.times(step)))
        return _Pivots(signs, jnp.where(crossed, 0, coef + step), jnp.all(signs == last.signs), last.n_rounds + 1)

    # Most zeros that a lower penalty seems to free are held again once the others have moved, so they wait a round.
    start = _Pivots(jnp.where(lasso > 0, jnp.sign(coef), 1), coef, jnp.bool_(False), jnp.int32(0))
    return loops.while_loop(lambda state: ~state.is_settled & (state.n_rounds < _MAX_ROUNDS), pivot, start).target
