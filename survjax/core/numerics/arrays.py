"""Small numerical tools that stay finite, with their derivatives, on masked rows."""

import functools
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from survjax.core.numerics import loops
from survjax.runtime.platforms import by_platform
from survjax.trees import PyTree

ROW_BLOCK = 2048  # rows whose columns fit in a CPU's cache
_SWEEP_COLUMNS = 128  # wider matrices try LAPACK's Cholesky first

EitherArray: TypeAlias = Array | np.ndarray  # either library's, for what the table layer holds or works out on the host
ArrayT = TypeVar("ArrayT", bound=EitherArray)  # for a function that gives the kind of array that it takes


def in_full_precision(function: Callable) -> Callable:
    """The same function, in which a GPU does not round the factors of float32 products to 10 bits."""

    @functools.wraps(function)
    def call(*args: PyTree, **kwargs: PyTree) -> PyTree:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return call


def as_float(values: ArrayLike) -> Array:
    """`values` as an array, with integers and booleans cast to JAX's default float, and 16-bit floats to float32."""
    dtype = jnp.result_type(jnp.asarray(values), float)
    return jnp.asarray(values, dtype if dtype.itemsize >= 4 else jnp.float32)


def expand(rows: Array, like: Array) -> Array:
    """Give `rows` trailing axes of length one, so that it broadcasts against `like`."""
    return rows.reshape(rows.shape + (1,) * (like.ndim - rows.ndim))


def take(values: EitherArray, index: EitherArray) -> Array:
    """`values[index]` for an index known to be in range, which spares XLA the checks."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def safe_divide(numerator: Array, denominator: Array) -> Array:
    """The quotient, and zero where the denominator is zero."""
    empty = denominator == 0
    return jnp.where(empty, 0, numerator / jnp.where(empty, 1, denominator))


def safe_root(variance: Array) -> Array:
    """The square root, with a derivative of zero at zero, as ahead of a curve's first step."""
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def weights_or_ones(weights: ArrayLike | None, like: Array) -> Array:
    """A weight for each row of `like`, in its type."""
    return jnp.ones(len(like), like.dtype) if weights is None else jnp.asarray(weights, like.dtype)


def weighted_sum(terms: Array, weights: Array, pointwise: bool) -> Array:
    """A likelihood from its rows' terms; or with `pointwise`, each term times its weight."""
    return weights * terms if pointwise else weights @ terms


def previous(values: Array, fill: float = 0) -> Array:
    """`values` moved one row down, with `fill` in the first row."""
    return jnp.concatenate([jnp.full_like(values[:1], fill), values[:-1]])


def following(values: Array, fill: float = 0) -> Array:
    """`values` moved one row up, with `fill` in the last row."""
    return jnp.concatenate([values[1:], jnp.full_like(values[:1], fill)])


def with_ones(matrix: Array) -> Array:
    """The matrix behind a column of ones, so that one sum gives a total and the weighted columns."""
    return jnp.pad(matrix, ((0, 0), (1, 0)), constant_values=1)


def elementwise(fn: Callable, *arrays: Array) -> Array:
    """A costly function of arrays of one shape, flattened since XLA vectorises only along a long last axis."""
    flat = lax.optimization_barrier([values.ravel() for values in arrays])
    return lax.optimization_barrier(fn(*flat)).reshape(arrays[0].shape)


def linear_map(forward: Callable, transpose: Callable, values: PyTree) -> PyTree:
    """`forward(values)`, with `transpose` as its rule in reverse mode.

    `custom_linear_solve` is the public way to name a transpose that also works under `vmap` and in forward mode. Its
    matrix argument goes unused.
    """
    if isinstance(values, Array):
        return lax.custom_linear_solve(lambda x: x, values, lambda _, x: forward(x), lambda _, x: transpose(x))
    # Its derivative fails if only some of several arrays move, so they go as one.
    flat, unravel = ravel_pytree(values)

    def flattened(function: Callable) -> Callable:
        return lambda x: ravel_pytree(function(unravel(x)))[0]

    return unravel(linear_map(flattened(forward), flattened(transpose), flat))


def splits_into_blocks(X: Array) -> bool:
    """Whether a matrix is tall enough, and of the right height, to be worked on ROW_BLOCK rows at a time."""
    return X.size > 0 and len(X) >= 8 * ROW_BLOCK and len(X) % ROW_BLOCK == 0


def block_product(left: Array, right: Array) -> Array:
    """left' right, for ROW_BLOCK rows. Narrow ones reach XLA's fastest CPU code as short, untransposed products."""
    if left.shape[1] > 64:
        return jnp.matmul(left.T, right, precision="highest")
    left, right = (rows.reshape(-1, 256, rows.shape[1]) for rows in (left, right))
    return jnp.sum(jnp.matmul(lax.optimization_barrier(left.swapaxes(1, 2)), right, precision="highest"), axis=0)


def weighted_gram(X: Array, weights: Array) -> Array:
    """X' diag(weights) X."""

    def gram(rows: Array, row_weights: Array) -> Array:
        return jnp.matmul((rows * row_weights[:, None]).T, rows, precision="highest")

    def add_block(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        rows, row_weights = block
        return total + block_product(rows * row_weights[:, None], rows), None

    def in_cache(X: Array, weights: Array) -> Array:
        blocks = X.reshape(-1, ROW_BLOCK, X.shape[1]), weights.reshape(-1, ROW_BLOCK)
        return loops.scan(add_block, gram(X[:0], weights[:0]), blocks)[0]

    return by_platform(X, weights, cpu=in_cache, default=gram) if splits_into_blocks(X) else gram(X, weights)


def invert_information(information: Array, floor: Array) -> tuple[Array, Array]:
    """Invert a positive semi-definite matrix by sweeping its columns in order.

    A column whose pivot is at most `floor` depends on earlier ones. Its row and column of the inverse are zero, as
    in R. Returns: the inverse (p, p), and which columns were left out (p,). A third axis holds several matrices, which
    a CPU then sweeps together.
    """
    columns = jnp.arange(information.shape[0])
    if not columns.size:
        return information, jnp.zeros(information.shape[1:], bool)

    def sweep(matrix: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        k, smallest = step
        row = lax.dynamic_index_in_dim(matrix, k, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False, allow_negative_indices=False)
        usable, is_k = pivot > smallest, expand(columns == k, row)
        scale = jnp.where(usable, 1 / jnp.where(usable, pivot, 1), 0)[None, None]
        edge = jnp.where(is_k, -1, row)
        rest = jnp.where(is_k[:, None] | is_k[None, :], 0, matrix)
        return rest - edge[:, None] * edge[None, :] * scale, None

    def swept() -> Array:
        return -loops.scan(sweep, information, (columns, floor))[0]

    if len(columns) <= _SWEEP_COLUMNS or information.ndim > 2:
        inverse = swept()
    else:
        root = jnp.linalg.cholesky(information)
        identity = jnp.eye(len(columns), dtype=root.dtype)
        full_rank = jnp.all(jnp.diagonal(root) ** 2 > floor)
        inverse = loops.cond(full_rank, lambda: jax.scipy.linalg.cho_solve((root, True), identity), swept)
    return inverse, jnp.diagonal(inverse).T == 0


@jax.jit
def count_up_to(values: Array, queries: Array, low: Array, high: Array) -> Array:
    """The first position in [low, high) whose value exceeds the query, or `high`. `values` rise within that range."""

    rounds = values.shape[0].bit_length()

    def advance(done: Array, found: Array) -> Array:
        further = found + (1 << (rounds - 1 - done)).astype(jnp.int32)
        inside = (further <= high) & (take(values, jnp.minimum(further, values.shape[0]) - 1) <= queries)
        return jnp.where(inside, further, found)

    return loops.fori_loop(0, rounds, advance, jnp.broadcast_to(low, queries.shape).astype(jnp.int32))


def check_option(name: str, value: PyTree, allowed: tuple[object, ...]) -> None:
    """Refuse a misspelt option. Options are static, so this never fires inside a batch."""
    if value not in allowed:
        raise ValueError(f"{name}={value!r} is not known. Use one of {', '.join(map(repr, allowed))}.")


def in_float32(arrays: PyTree) -> PyTree:
    """A pytree with its float64 arrays rounded, for work that only steers a search."""
    return jax.tree.map(lambda a: a.astype(jnp.float32) if getattr(a, "dtype", None) == jnp.float64 else a, arrays)
