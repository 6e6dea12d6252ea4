"""`run`: how the table layer calls a pure function, with one program for each shape and the latest few at hand."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from survjax.runtime.boundary import checked_inputs
from survjax.runtime.compiler import programs
from survjax.runtime.identity import own_name
from survjax.runtime.padding import FEW_ELEMENTS
from survjax.runtime.route import Evaluator, device_scope, is_small_job, may_evaluate
from survjax.runtime.settings import current_settings, local_devices, own_settings
from survjax.trees import PyTree


class Arguments(NamedTuple):
    """A hashable description of some arguments. Strings, integers, booleans and functions in them are static."""

    tree: jax.tree_util.PyTreeDef
    static: tuple  # (type, value) for each static leaf, and None for each array
    types: tuple
    settings: tuple

    def fill(self, arrays: list) -> tuple:
        """The arguments again, with these arrays in them."""
        remaining = iter(arrays)
        return self.tree.unflatten([next(remaining) if leaf is None else leaf[1] for leaf in self.static])

    def name(self, fn: Callable) -> str | None:
        """Text that stands for `fn` with these arguments in any process, unless a function is not survjax's."""
        values = [fn, *(leaf and leaf[1] for leaf in self.static)]
        functions = {value: own_name(value) for value in values if callable(value)}
        if None in functions.values():
            return None
        return repr(([functions[v] if callable(v) else v for v in values], str(self.tree), self.types, self.settings))


def describe(arguments: tuple) -> tuple[Arguments, list]:
    """Split arguments into what a compiled program depends on, and the arrays that it is called with."""
    leaves, tree = jax.tree.flatten(arguments)
    static = tuple((type(leaf), leaf) if isinstance(leaf, str | int) or callable(leaf) else None for leaf in leaves)
    arrays = [leaf for leaf, is_static in zip(leaves, static) if is_static is None]
    return Arguments(tree, static, tuple(map(_type_of, arrays)), current_settings()), arrays


def _type_of(array: ArrayLike) -> jax.ShapeDtypeStruct:
    if isinstance(array, np.ndarray | np.generic):
        return _numpy_type(array.shape, array.dtype, jax.enable_x64.value)
    return jax.typeof(array)


@lru_cache(maxsize=1024)
def _numpy_type(shape: tuple[int, ...], dtype: np.dtype, x64: bool) -> jax.ShapeDtypeStruct:
    """`jax.typeof`, which would be a tenth of a small fit. Its answer depends on `x64`."""
    return jax.typeof(np.broadcast_to(np.zeros((), dtype), shape))


def _on_arrays(fn: Callable, arguments: Arguments) -> Callable[[list], PyTree]:
    def apply(arrays: list) -> PyTree:
        positional, keywords = arguments.fill(arrays)
        with checked_inputs():
            return fn(*positional, **keywords)

    return apply


@lru_cache(maxsize=64)
def _program(fn: Callable, arguments: Arguments, device: jax.Device) -> jax.stages.Compiled:
    def lower(_: jax.Device) -> jax.stages.Lowered:
        return jax.jit(_on_arrays(fn, arguments)).lower(list(arguments.types))

    kind = "one thread" if all(kind.size <= FEW_ELEMENTS for kind in arguments.types) else "threads"
    return programs(arguments.name(fn), lower, kind, [device])[device]


@lru_cache(maxsize=128)
def evaluator(fn: Callable, arguments: Arguments) -> Evaluator:
    """The one for this function and these arguments."""
    return Evaluator(arguments.name(fn), _on_arrays(fn, arguments), arguments.types)


def run(fn: Callable, *args: PyTree, **kwargs: PyTree) -> PyTree:
    """Call a pure function in float64, evaluated or compiled, and return NumPy arrays."""
    with own_settings():
        arguments, arrays = describe((args, kwargs))
        is_small = is_small_job(arguments.types)
        if may_evaluate(is_small) and (found := evaluator(fn, arguments).results([arrays], 1)):
            return found[0]
        with device_scope(is_small):
            return jax.tree.map(np.asarray, _program(fn, arguments, local_devices()[0])(arrays))


def run_compiled(fn: Callable, *args: PyTree) -> PyTree:
    """`run`, for a study, whose last digits must not depend on what was run before."""
    with own_settings():
        arguments, arrays = describe((args, {}))
        return jax.tree.map(np.asarray, _program(fn, arguments, local_devices()[0])(arrays))
