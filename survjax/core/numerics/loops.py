"""`lax`'s loops, for a state that may start as a constant and come to differ between the devices of a `shard_map`.

JAX wants such a state typed as differing from the start. Elsewhere these are `lax`'s own.
"""

from collections.abc import Callable

import jax
from jax import Array, lax

from survjax.runtime.meshes import axes_reached, in_shard_map, varying, varying_axes
from survjax.trees import PyTree


def scan(step: Callable, start: PyTree, rows: PyTree, reverse: bool = False) -> tuple[PyTree, PyTree]:
    """`lax.scan`."""
    if not in_shard_map():
        return lax.scan(step, start, rows, reverse=reverse)
    axes = axes_reached(lambda start, rows: step(start, jax.tree.map(lambda a: a[0], rows)), start, rows)
    return lax.scan(lambda *given: varying(step(*given), axes), varying(start, axes), rows, reverse=reverse)


def while_loop(goes_on: Callable, step: Callable, start: PyTree) -> PyTree:
    """`lax.while_loop`."""
    if not in_shard_map():
        return lax.while_loop(goes_on, step, start)
    axes = axes_reached(lambda state: (goes_on(state), step(state)), start)
    return lax.while_loop(goes_on, lambda state: varying(step(state), axes), varying(start, axes))


def fori_loop(low: Array | int, high: Array | int, step: Callable, start: PyTree) -> PyTree:
    """`lax.fori_loop`."""
    if not in_shard_map():
        return lax.fori_loop(low, high, step, start)
    axes = axes_reached(step, low, start) | varying_axes(high)
    low = varying(low, varying_axes(high))
    return lax.fori_loop(low, high, lambda *given: varying(step(*given), axes), varying(start, axes))


def cond(holds: Array, if_so: Callable, otherwise: Callable, *operands: PyTree) -> PyTree:
    """`lax.cond`, of whose branches one may give a constant."""
    if not in_shard_map():
        return lax.cond(holds, if_so, otherwise, *operands)
    axes = axes_reached(lambda *given: (if_so(*given), otherwise(*given)), *operands) | varying_axes(holds)
    return lax.cond(
        holds, *(lambda *given, own=own: varying(own(*given), axes) for own in (if_so, otherwise)), *operands
    )
