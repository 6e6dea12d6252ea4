"""`lax`'s loops, for a state that may start as a constant and come to differ between the devices of a `shard_map`.

JAX wants such a state typed as differing from the start. Elsewhere these are `lax`'s own.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from survjax.runtime.meshes import axes_reached, in_shard_map, varying, varying_axes


def scan(step: Callable, start: Any, rows: Any, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`."""
    if not in_shard_map():
        return lax.scan(step, start, rows, reverse=reverse)
    axes = axes_reached(lambda start, rows: step(start, jax.tree.map(lambda a: a[0], rows)), start, rows)
    return lax.scan(lambda *given: varying(step(*given), axes), varying(start, axes), rows, reverse=reverse)


def while_loop(goes_on: Callable, step: Callable, start: Any) -> Any:
    """`lax.while_loop`."""
    if not in_shard_map():
        return lax.while_loop(goes_on, step, start)
    axes = axes_reached(lambda state: (goes_on(state), step(state)), start)
    return lax.while_loop(goes_on, lambda state: varying(step(state), axes), varying(start, axes))


def fori_loop(low: Any, high: Any, step: Callable, start: Any) -> Any:
    """`lax.fori_loop`."""
    if not in_shard_map():
        return lax.fori_loop(low, high, step, start)
    axes = axes_reached(step, low, start) | varying_axes(high)
    low = varying(low, varying_axes(high))
    return lax.fori_loop(low, high, lambda *given: varying(step(*given), axes), varying(start, axes))


def cond(holds: Any, if_so: Callable, otherwise: Callable, *operands: Any) -> Any:
    """`lax.cond`, of whose branches one may give a constant."""
    if not in_shard_map():
        return lax.cond(holds, if_so, otherwise, *operands)
    axes = axes_reached(lambda *given: (if_so(*given), otherwise(*given)), *operands) | varying_axes(holds)
    return lax.cond(
        holds, *(lambda *given, own=own: varying(own(*given), axes) for own in (if_so, otherwise)), *operands
    )
