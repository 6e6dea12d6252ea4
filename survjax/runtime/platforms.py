"""Scopes of tracing, and the choice among code that suits a CPU, an accelerator and NumPy."""

import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import jax
from jax import lax

from survjax.runtime.internals import find
from survjax.runtime.settings import platform
from survjax.trees import PyTree

# It is part of jit's cache key, so a trace made for one target serves no other.
_TARGET = find("make_user_context") and find("make_user_context")("any")
_OCCASION = find("make_user_context") and find("make_user_context")(0)
_OCCASIONS = itertools.count(1)


def for_default_backend() -> AbstractContextManager:
    """A scope for tracing a program that will run here, on one device."""
    return nullcontext() if _TARGET is None else _TARGET("cpu" if platform() == "cpu" else "any")


def for_numpy() -> AbstractContextManager:
    """A scope for tracing a program that NumPy will evaluate."""
    return nullcontext() if _TARGET is None else _TARGET("numpy")


def traced_afresh() -> AbstractContextManager:
    """A scope in which no `jit` or loop body answers from an earlier trace, which holds its globals' old values."""
    return nullcontext() if _OCCASION is None else _OCCASION(next(_OCCASIONS))


def _target() -> str:
    return "any" if _TARGET is None else _TARGET.value


def by_platform(*args: PyTree, cpu: Callable, default: Callable, numpy: Callable | None = None) -> PyTree:
    """`lax.platform_dependent`, which traces both branches, unless the program's target is known.

    NumPy, like an accelerator, is fast only on whole arrays. So it takes `default` unless it has a branch of its own.
    """
    if _target() == "numpy":
        return (numpy or default)(*args)
    return cpu(*args) if _target() == "cpu" else lax.platform_dependent(*args, cpu=cpu, default=default)


def in_one_kernel(loop: Callable, *args: PyTree) -> PyTree:
    """Ask XLA to compile a loop whole, as it does a narrow one by itself, and not to dispatch it step by step.

    Such a kernel cannot hold collectives, so the request is left out wherever the arrays might be sharded.
    """
    if _target() != "cpu" or not (mark := find("set_xla_metadata")):
        return loop(*args)
    # The mark goes on the operation that makes an array, so one result of the call will do.
    (first, *others), tree = jax.tree.flatten(jax.jit(loop)(*args))
    return jax.tree.unflatten(tree, [mark(first, xla_cpu_small_call="true", inlineable="false"), *others])
