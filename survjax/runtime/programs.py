"""Compile a function once for each shape, with no more effort than the job repays, and keep only the latest few."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from survjax.runtime.platforms import for_default_backend
from survjax.runtime.settings import current_settings, own_settings, platform

# XLA's older CPU emitters compile these many small kernels sooner, which outweighs their slower refits.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_backend_optimization_level": 3,
}
_ONE_THREAD = {"xla_cpu_enable_concurrency_optimized_scheduler": False}
_OPTIONS = {
    "quick": _CPU_OPTIONS | _ONE_THREAD | {"xla_backend_optimization_level": 0},
    "large": _CPU_OPTIONS,
    "batch": _CPU_OPTIONS | _ONE_THREAD,  # the cores are already busy
}
_QUICK_ELEMENTS = 2**13  # below this a call is mostly overhead, and optimising would take longer than it saves
_UNKNOWN_OPTIONS: set[str] = set()
_LONG_RUNNING: set[Callable] = set()


def long_running(fn: Callable) -> Callable:
    """Mark a function that passes over its rows so often that `run` should optimise it even for small data."""
    _LONG_RUNNING.add(fn)
    return fn


class Arguments(NamedTuple):
    """A hashable description of some arguments. Strings, integers, booleans and functions in them are static."""

    tree: Any
    static: tuple  # (type, value) for each static leaf, and None for each array
    types: tuple
    settings: tuple

    def fill(self, arrays: Any) -> Any:
        """The arguments again, with these arrays in them."""
        remaining = iter(arrays)
        return self.tree.unflatten([next(remaining) if leaf is None else leaf[1] for leaf in self.static])


def describe(arguments: Any) -> tuple[Arguments, list]:
    """Split arguments into what a compiled program depends on, and the arrays that it is called with."""
    leaves, tree = jax.tree.flatten(arguments)
    static = tuple((type(leaf), leaf) if isinstance(leaf, str | int) or callable(leaf) else None for leaf in leaves)
    arrays = [leaf for leaf, is_static in zip(leaves, static) if is_static is None]
    return Arguments(tree, static, tuple(map(_type_of, arrays)), current_settings()), arrays


def _type_of(array: Any) -> Any:
    if isinstance(array, np.ndarray | np.generic):
        return _numpy_type(array.shape, array.dtype, jax.enable_x64.value)
    return jax.typeof(array)


@lru_cache(maxsize=1024)
def _numpy_type(shape: tuple[int, ...], dtype: np.dtype, x64: bool) -> Any:
    """`jax.typeof`, which would be a tenth of a small fit. Its answer depends on `x64`."""
    return jax.typeof(np.broadcast_to(np.zeros((), dtype), shape))


def compile_lowered(lowered: jax.stages.Lowered, kind: str) -> jax.stages.Compiled:
    """Compile with the options that suit a "quick", "large" or "batch" program."""
    options: dict[str, Any] = {}
    if platform() == "cpu":
        options = {name: value for name, value in _OPTIONS[kind].items() if name not in _UNKNOWN_OPTIONS}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        # XLA retires its options from time to time, and names the one that it does not know.
        if not options:
            raise
        _UNKNOWN_OPTIONS.update([name for name in options if name in str(error)])
        return compile_lowered(lowered, kind) if _UNKNOWN_OPTIONS & set(options) else lowered.compile()


@lru_cache(maxsize=64)
def _program(fn: Callable, arguments: Arguments) -> jax.stages.Compiled:
    def apply(arrays: list) -> Any:
        positional, keywords = arguments.fill(arrays)
        return fn(*positional, **keywords)

    quick = fn not in _LONG_RUNNING and all(kind.size <= _QUICK_ELEMENTS for kind in arguments.types)
    with for_default_backend():
        lowered = jax.jit(apply).lower(list(arguments.types))
    return compile_lowered(lowered, "quick" if quick else "large")


def run(fn: Callable, *args: Any, **kwargs: Any) -> Any:
    """Call a pure function on the device in float64, and return NumPy arrays. This is how the table layer computes."""
    with own_settings():
        arguments, arrays = describe((args, kwargs))
        return jax.tree.map(np.asarray, _program(fn, arguments)(arrays))


def padded_size(n: int, snug: bool = False) -> int:
    """The number of rows to pad to, so that data sets of similar size share a program.

    Small sizes double from 192, which leaves room around round numbers. Large and `snug` ones waste at most an eighth.
    """
    if n <= 12288 and not snug:
        return 192 << ((n - 1) // 192).bit_length()
    step = max(2 ** (n.bit_length() - 4), 32)
    return -(-n // step) * step


def padded_width(rows: int, columns: int) -> int:
    """The number of columns to pad to, so that small models with different terms share a program."""
    width = -(-columns // 8) * 8
    return width if rows * width <= _QUICK_ELEMENTS else columns
