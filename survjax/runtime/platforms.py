"""The choice between code that suits a CPU and code that suits an accelerator."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

_ONLY_CPU = jax.make_user_context(False)  # part of jit's cache key, so a trace made under it serves no other device


def for_default_backend() -> AbstractContextManager:
    """A scope for tracing a program that will run here, on one device."""
    return _ONLY_CPU(jax.default_backend() == "cpu")


def by_platform(*args: Any, cpu: Callable, default: Callable) -> Any:
    """`lax.platform_dependent`, which traces both branches, unless the program is known to be for a CPU."""
    return cpu(*args) if _ONLY_CPU.value else lax.platform_dependent(*args, cpu=cpu, default=default)


def in_one_kernel(loop: Callable[..., Array], *args: Any) -> Array:
    """Ask XLA to compile a loop whole, as it does a narrow one by itself, and not to dispatch it step by step.

    Such a kernel cannot hold collectives, so the request is left out wherever the arrays might be sharded.
    """
    if not _ONLY_CPU.value:
        return loop(*args)
    return set_xla_metadata(jax.jit(loop)(*args), xla_cpu_small_call="true", inlineable="false")
