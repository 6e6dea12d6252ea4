"""A running sum or maximum that restarts or decays, as one primitive, for programs that are traced for NumPy.

A loop over rows is too slow to evaluate, and a parallel scan's hundreds of operations are too slow to trace.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from survjax.runtime.evaluation.blocks import Type
from survjax.runtime.evaluation.rules import accumulate, require, rule
from survjax.runtime.internals import find


def running(values: Array, carry: Array, reverse: bool, fold: str = "add") -> Array:
    """y_i = fold(values_i, carry_i y_(i-1)) along the first axis, where `fold` is "add" or "maximum".

    Args: carry: runs along the values' leading axes. False starts again.
    """
    carry = carry.reshape(carry.shape + (1,) * (values.ndim - carry.ndim))
    return _primitive().bind(values, carry, reverse=reverse, fold=fold)


@cache
def _primitive() -> Any:
    primitive = type(lax.add_p)("running")
    primitive.def_abstract_eval(lambda values, carry, **options: values)
    find("defjvp2")(primitive, _slope_in_values, _slope_in_carry)
    find("primitive_transposes")[primitive] = _transposed
    find("primitive_batchers")[primitive] = _batched
    return primitive


def _slope_in_values(tangent: Array, found: Array, values: Array, carry: Array, reverse: bool, fold: str) -> Array:
    require(fold == "add", "the derivative of a running maximum")
    return running(tangent, carry, reverse)


def _slope_in_carry(tangent: Array, found: Array, values: Array, carry: Array, reverse: bool, fold: str) -> Array:
    zero = jnp.zeros_like(found[:1])
    return running(tangent * jnp.concatenate([found[1:], zero] if reverse else [zero, found[:-1]]), carry, reverse)


def _transposed(cotangent: Any, values: Any, carry: Array, reverse: bool, fold: str) -> list:
    shifted = jnp.roll(carry, 1 if reverse else -1, axis=0)  # what wraps round is never read
    return [running(find("instantiate_zeros")(cotangent), shifted, not reverse), None]


def _batched(operands: tuple, axes: tuple, **options: Any) -> tuple[Array, int]:
    values, carry = (x[..., None] if axis is None else jnp.moveaxis(x, axis, -1) for x, axis in zip(operands, axes))
    values = jnp.broadcast_to(values, jnp.broadcast_shapes(values.shape, carry.shape))
    return running(values, carry, **options), values.ndim - 1


def _by_segments(fold: np.ufunc, values: np.ndarray, carry: np.ndarray) -> np.ndarray:
    """Long segments one at a time, and short ones together, row by row. Both add in the order that a loop does."""
    starts = np.flatnonzero(np.concatenate([[True], ~carry.ravel()[1:], [True]]))
    if len(starts) == 2:
        return accumulate(fold, values)
    found, starts, lengths = np.array(values), starts[:-1], starts[1:] - starts[:-1]
    is_long = lengths > math.isqrt(len(values))
    for start, length in zip(starts[is_long].tolist(), lengths[is_long].tolist()):
        found[start : start + length] = accumulate(fold, values[start : start + length])
    starts, lengths = starts[~is_long], lengths[~is_long]
    for depth in range(1, lengths.max(initial=0)):
        rows = starts[lengths > depth] + depth
        found[rows] = fold(found[rows - 1], found[rows])
    return found


def _by_doubling(fold: np.ufunc, values: np.ndarray, carry: np.ndarray) -> np.ndarray:
    """After each pass a row holds twice as many of those before it."""
    found = np.array(values)
    carry = np.array(carry)
    lag = 1
    while lag < len(found) and carry[lag:].any():
        earlier, later, factor = found[:-lag], found[lag:], carry[lag:]
        later[...] = np.where(factor, fold(earlier, later), later) if carry.dtype == bool else earlier * factor + later
        factor *= carry[:-lag]
        lag *= 2
    return found


def _in_order(method: Callable, fold: np.ufunc, step: int, values: np.ndarray, carry: np.ndarray) -> np.ndarray:
    return method(fold, values[::step], carry[::step])[::step]


@rule("running", 6)
def _running(values: Type, carry: Type, *, reverse: bool, fold: str) -> Callable:
    method = _by_segments if carry.dtype == bool and math.prod(carry.shape[1:]) == 1 else _by_doubling
    return partial(_in_order, method, getattr(np, fold), -1 if reverse else 1)
