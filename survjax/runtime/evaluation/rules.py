"""NumPy's version of each of JAX's primitives, with XLA's results at the edges.

A rule takes the operands' types and the primitive's parameters, and gives a function of arrays that can be pickled. It
names every parameter, so one that a later JAX adds is a TypeError, and the program is compiled.
"""

import math
from collections.abc import Callable
from enum import Enum
from functools import partial, reduce
from operator import itemgetter, methodcaller
from typing import NamedTuple

import numpy as np

from survjax.runtime.evaluation.blocks import Type, Value


class Rule(NamedTuple):
    """How to evaluate a primitive."""

    make: Callable[..., Callable]
    weight: float  # roughly nanoseconds an element; none for a view
    broadcasts: bool = False  # it is elementwise, so its operands need not be spread to full size
    several: bool = False  # it gives a list of arrays


RULES: dict[str, Rule] = {}


def rule(name: str, weight: float = 1, broadcasts: bool = False, several: bool = False) -> Callable:
    """Register a rule."""

    def register(make: Callable[..., Callable]) -> Callable:
        RULES[name] = Rule(make, weight, broadcasts, several)
        return make

    return register


def require(is_known: object, what: str) -> None:
    """Send the program to XLA unless this holds."""
    if not is_known:
        raise NotImplementedError(what)


def elementwise(function: Callable, *operands: Type, accuracy: object = None, out_dtype: object = None) -> Callable:
    """The rule for a function that NumPy has as it is. None is more accurate than NumPy's."""
    require(out_dtype is None and len({operand.dtype for operand in operands}) == 1, "mixed types")
    return function


def _rsqrt(x: np.ndarray) -> Value:
    return 1 / np.sqrt(x)


def _logistic(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-x))


def _clamp(low: np.ndarray, x: np.ndarray, high: np.ndarray) -> Value:
    return np.minimum(np.maximum(x, low), high)


def _rem(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.fmod(x, y) if x.dtype.kind == "f" else np.where(y == 0, x, np.fmod(x, y))


def _shift_right(kind: str, x: np.ndarray, count: Value) -> Value:
    dtype = f"{kind}{x.dtype.itemsize}"
    return (x.astype(dtype) >> count.astype(dtype)).astype(x.dtype)


def _ranked(x: np.ndarray) -> np.ndarray:
    """Whole numbers in XLA's total order of floats, in which NaN has a place."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _in_total_order(compare: Callable, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return compare(_ranked(x), _ranked(y))


_QUICK: dict[str, Callable] = {
    "abs": np.abs, "add": np.add, "add_any": np.add, "and": np.bitwise_and, "ceil": np.ceil, "clamp": _clamp,
    "eq": np.equal, "floor": np.floor, "ge": np.greater_equal, "gt": np.greater, "is_finite": np.isfinite,
    "le": np.less_equal, "lt": np.less, "max": np.maximum, "min": np.minimum, "mul": np.multiply, "ne": np.not_equal,
    "neg": np.negative, "not": np.invert, "or": np.bitwise_or, "shift_left": np.left_shift, "sign": np.sign,
    "square": np.square, "sub": np.subtract, "xor": np.bitwise_xor,
}  # fmt: skip
_SLOW: dict[str, Callable] = {
    "cos": np.cos, "exp": np.exp, "expm1": np.expm1, "log": np.log, "log1p": np.log1p, "logistic": _logistic,
    "rem": _rem, "rsqrt": _rsqrt, "sin": np.sin, "sqrt": np.sqrt, "tanh": np.tanh,
    "asinh": np.arcsinh, "sinh": np.sinh,
    "le_to": partial(_in_total_order, np.less_equal), "lt_to": partial(_in_total_order, np.less),
    "shift_right_arithmetic": partial(_shift_right, "i"), "shift_right_logical": partial(_shift_right, "u"),
}  # fmt: skip
RULES |= {name: Rule(partial(elementwise, function), 0.5, True) for name, function in _QUICK.items()}
RULES |= {name: Rule(partial(elementwise, function), 5, True) for name, function in _SLOW.items()}


def _whole_quotient(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Rounded towards zero, with all bits set where y is zero."""
    return np.where(y == 0, ~y, (x - np.fmod(x, y)) // y)


@rule("div", broadcasts=True)
def _div(x: Type, y: Type) -> Callable:
    return np.divide if x.dtype.kind == "f" else _whole_quotient


@rule("pow", 15, broadcasts=True)
def _pow(x: Type, y: Type) -> Callable:
    return partial(np.power, dtype=x.dtype)


def _whole_power(exponent: int, x: np.ndarray) -> np.ndarray:
    """By squaring, which is far quicker than `np.power`."""
    if exponent < 0:
        return 1 / _whole_power(-exponent, x)
    if exponent < 2:
        return x if exponent else np.ones_like(x)
    half = _whole_power(exponent // 2, x * x)
    return half * x if exponent % 2 else half


@rule("integer_pow", broadcasts=True)
def _integer_pow(x: Type, *, y: int) -> Callable:
    return partial(_whole_power, y)


@rule("round", broadcasts=True)
def _round(x: Type, *, rounding_method: Enum) -> Callable:
    require(rounding_method.name == "TO_NEAREST_EVEN", "rounding away from zero")
    return np.rint


def _horner(x: np.ndarray, *coefficients: np.ndarray) -> np.ndarray:
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients[::-1], np.zeros_like(x))


@rule("polynomial", 10, broadcasts=True)
def _polynomial(x: Type, *coefficients: Type, unroll: object = None) -> Callable:
    return _horner


def _choose(which: np.ndarray, *cases: np.ndarray) -> Value:
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases, mode="clip")


@rule("select_n", 1.5, broadcasts=True)
def _select_n(which: Type, *cases: Type) -> Callable:
    return _choose


def _saturated(dtype: np.dtype, x: np.ndarray) -> np.ndarray:
    """NaN becomes 0, and what is out of range the nearest limit."""
    low, high = dtype.type(np.iinfo(dtype).min), dtype.type(np.iinfo(dtype).max)
    return np.where(x >= high, high, np.where(x <= low, low, np.where(x == x, x, 0).astype(dtype)))


@rule("convert_element_type", 0.5, broadcasts=True)
def _convert(x: Type, *, new_dtype: np.dtype, weak_type: bool, sharding: object) -> Callable:
    if x.dtype.kind == "f" and new_dtype.kind in "iu":
        return partial(_saturated, new_dtype)
    return methodcaller("astype", new_dtype, copy=False)


@rule("bitcast_convert_type", 0, broadcasts=True)
def _bitcast(x: Type, *, new_dtype: np.dtype) -> Callable:
    require(new_dtype.itemsize == x.dtype.itemsize, "a cast to another width")
    return methodcaller("view", new_dtype)


@rule("iota")
def _iota(*, dtype: np.dtype, shape: tuple, dimension: int, sharding: object) -> Callable:
    along = [-1 if axis == dimension else 1 for axis in range(len(shape))]
    return partial(np.broadcast_to, np.arange(shape[dimension], dtype=dtype).reshape(along), shape)


@rule("empty2", 0)
def _empty(*, dtype: np.dtype, memory_space: object) -> Callable:
    return partial(np.zeros, (), dtype)


@rule("platform_index", 0)
def _platform_index(*, platforms: tuple) -> Callable:
    """JAX's own functions have a branch for some devices, and a default that is right on any."""
    return partial(np.int32, platforms.index(None))


@rule("reshape", 0)
def _reshape(x: Type, *, new_sizes: tuple, dimensions: object, sharding: object) -> Callable:
    require(dimensions is None, "a reshape that transposes")
    return methodcaller("reshape", new_sizes)


@rule("squeeze", 0)
def _squeeze(x: Type, *, dimensions: tuple) -> Callable:
    return methodcaller("squeeze", dimensions)


@rule("transpose", 0)
def _transpose(x: Type, *, permutation: tuple) -> Callable:
    return methodcaller("transpose", permutation)


@rule("rev", 0)
def _rev(x: Type, *, dimensions: tuple) -> Callable:
    return itemgetter(tuple(slice(None, None, -1 if axis in dimensions else 1) for axis in range(len(x.shape))))


@rule("slice", 0)
def _slice(x: Type, *, start_indices: tuple, limit_indices: tuple, strides: tuple | None) -> Callable:
    return itemgetter(tuple(map(slice, start_indices, limit_indices, strides or [1] * len(x.shape))))


def _parts(axis: int, places: list, x: np.ndarray) -> list:
    return [x[(slice(None),) * axis + (place,)] for place in places]


@rule("split", 0, several=True)
def _split(x: Type, *, sizes: tuple, axis: int) -> Callable:
    return partial(_parts, axis, [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes).tolist())])


@rule("unstack", 0, several=True)
def _unstack(x: Type, *, axis: int) -> Callable:
    return partial(_parts, axis, list(range(x.shape[axis])))


def _joined(join: Callable, axis: int, *parts: np.ndarray) -> np.ndarray:
    return join(parts, axis)


@rule("concatenate")
def _concatenate(*parts: Type, dimension: int) -> Callable:
    return partial(_joined, np.concatenate, dimension)


@rule("stack")
def _stack(*parts: Type, axis: int) -> Callable:
    return partial(_joined, np.stack, axis)


@rule("tile")
def _tile(x: Type, *, reps: tuple) -> Callable:
    return partial(np.tile, reps=reps)


def _padded(shape: list, inside: tuple, kept: tuple, x: np.ndarray, fill: Value) -> np.ndarray:
    whole = np.full(shape, fill, x.dtype)
    whole[inside] = x
    return whole[kept]


@rule("pad")
def _pad(x: Type, fill: Type, *, padding_config: tuple) -> Callable:
    """Negative padding cuts off what the rest has made."""
    shape, inside, kept = [], [], []
    for size, (low, high, between) in zip(x.shape, padding_config):
        end = max(low, 0) + size + max(size - 1, 0) * between
        shape.append(end + max(high, 0))
        inside.append(slice(max(low, 0), end, between + 1))
        kept.append(slice(max(-low, 0), end + high))
    return partial(_padded, shape, tuple(inside), tuple(kept))


def _reduction(ufunc: np.ufunc, x: Type, *, axes: tuple, out_sharding: object = None) -> Callable:
    require(ufunc.identity is not None or all(x.shape[axis] for axis in axes), "the extreme of nothing")
    return partial(ufunc.reduce, axis=axes, dtype=x.dtype)


def accumulate(ufunc: np.ufunc, x: np.ndarray, axis: int = 0) -> np.ndarray:
    """NumPy sums one column at a time. Taking pairs of them for complex numbers halves the passes, and is exact."""
    is_paired = ufunc is np.add and x.dtype == np.float64 and axis < x.ndim - 1 and x.shape[-1] % 2 == 0
    if is_paired and x.strides[-1] == x.itemsize:
        pairs = x.view(np.complex128)
        return ufunc.accumulate(pairs, axis, out=np.empty(pairs.shape, pairs.dtype)).view(np.float64)
    return ufunc.accumulate(x, axis, x.dtype)


def _accumulated(ufunc: np.ufunc, axis: int, order: tuple, x: np.ndarray) -> np.ndarray:
    return accumulate(ufunc, x[order], axis)[order]


def _accumulation(ufunc: np.ufunc, x: Type, *, axis: int, reverse: bool) -> Callable:
    return partial(_accumulated, ufunc, axis, (slice(None),) * axis + (slice(None, None, -1 if reverse else 1),))


_FOLDS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
RULES |= {f"cum{name}": Rule(partial(_accumulation, ufunc), 3) for name, ufunc in _FOLDS.items()}
_FOLDS |= {"and": np.bitwise_and, "or": np.bitwise_or}
RULES |= {f"reduce_{name}": Rule(partial(_reduction, ufunc), 1) for name, ufunc in _FOLDS.items()}


def _place_of(find: Callable, axis: int, dtype: np.dtype, x: np.ndarray) -> Value:
    return find(x, axis).astype(dtype)


def _extreme(find: Callable, x: Type, *, axes: tuple, index_dtype: np.dtype) -> Callable:
    return partial(_place_of, find, axes[0], index_dtype)


RULES |= {find.__name__: Rule(partial(_extreme, find), 1) for find in (np.argmax, np.argmin)}


def _sorted(axis: int, n_keys: int, *arrays: np.ndarray) -> list:
    order = np.lexsort(arrays[:n_keys][::-1], axis)
    return [np.take_along_axis(values, order, axis) for values in arrays]


@rule("sort", 60, several=True)
def _sort(*arrays: Type, dimension: int, is_stable: bool, num_keys: int) -> Callable:
    return partial(_sorted, dimension, num_keys)


def _largest(k: int, x: np.ndarray) -> list:
    places = np.argsort(~_ranked(x), kind="stable")[..., :k]
    return [np.take_along_axis(x, places, -1), places.astype(np.int32)]


@rule("top_k", 60, several=True)
def _top_k(x: Type, *, k: int, axis: int = -1, is_stable: bool = True) -> Callable:
    require(axis in (-1, len(x.shape) - 1), "the largest along an earlier axis")
    return partial(_largest, k)


def _product(orders: tuple, shapes: tuple, dtype: np.dtype, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    x, y = x.transpose(orders[0]).reshape(shapes[0]), y.transpose(orders[1]).reshape(shapes[1])
    return np.matmul(x, y, dtype=dtype).reshape(shapes[2])


@rule("dot_general", 1.5)
def _dot_general(
    x: Type,
    y: Type,
    *,
    dimension_numbers: tuple,
    precision: object,
    preferred_element_type: np.dtype | None,
    out_sharding: object,
) -> Callable:
    """One product of stacked matrices."""
    require(precision is None or isinstance(precision, tuple), "a named algorithm")
    (x_summed, y_summed), (x_batch, y_batch) = dimension_numbers
    x_free = [axis for axis in range(len(x.shape)) if axis not in (*x_summed, *x_batch)]
    y_free = [axis for axis in range(len(y.shape)) if axis not in (*y_summed, *y_batch)]
    batch, rows, summed = ([x.shape[axis] for axis in axes] for axes in (x_batch, x_free, x_summed))
    columns = [y.shape[axis] for axis in y_free]
    m, k, n = map(math.prod, (rows, summed, columns))
    orders = (*x_batch, *x_free, *x_summed), (*y_batch, *y_summed, *y_free)
    shapes = (*batch, m, k), (*batch, k, n), (*batch, *rows, *columns)
    return partial(_product, orders, shapes, preferred_element_type or np.result_type(x.dtype, y.dtype))
