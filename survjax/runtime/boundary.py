"""Where a caller's arrays enter the core, and who may skip its checks."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax
import numpy as np

from survjax.trees import PyTree

_IS_CHECKED = ContextVar("inputs are checked", default=False)


def as_array(value: PyTree) -> PyTree:
    """A column or table of pandas, Polars or Arrow as a NumPy array, and anything else as it is."""
    if not hasattr(value, "__array__") or isinstance(value, jax.Array | np.ndarray | np.generic):
        return value
    if hasattr(value, "__jax_array__") or not jax.tree_util.all_leaves([value]):
        return value
    array = np.asarray(value)
    return array.astype(float) if array.dtype == object else array


@contextmanager
def checked_inputs() -> Iterator[None]:
    """A scope for survjax's own calls of the core, whose arrays have been checked already."""
    token = _IS_CHECKED.set(True)
    try:
        yield
    finally:
        _IS_CHECKED.reset(token)


def inputs_are_checked() -> bool:
    """Whether this is such a scope."""
    return _IS_CHECKED.get()
