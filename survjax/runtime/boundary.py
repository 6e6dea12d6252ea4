"""The decorator of the core's public functions."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable)


def as_array(value: Any) -> Any:
    """A column or table of pandas, Polars or Arrow as a NumPy array, and anything else as it is."""
    if not hasattr(value, "__array__") or isinstance(value, jax.Array | np.ndarray | np.generic):
        return value
    if hasattr(value, "__jax_array__") or not jax.tree_util.all_leaves([value]):
        return value
    array = np.asarray(value)
    return array.astype(float) if array.dtype == object else array


def public(*static: str, jit: bool = True) -> Callable[[Function], Function]:
    """`jax.jit` with these static arguments, for a function that also takes the columns of a table."""

    def decorate(function: Any) -> Any:
        inner = jax.jit(function, static_argnames=static) if jit else function

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return inner(*map(as_array, args), **{name: as_array(value) for name, value in kwargs.items()})

        for name in ("lower", "trace", "eval_shape", "clear_cache") if jit else ():
            setattr(call, name, getattr(inner, name))
        return call

    return decorate
