"""The derivatives of a root that some search has found, and a search for the root of a costly function."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.numerics import loops
from survjax.core.numerics.arrays import invert_information
from survjax.trees import PyTree

_MOST_STEPS = 100


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_root(falling: Callable[[Array, PyTree], Array], root: Array, data: PyTree) -> Array:
    """`root`, at which `falling(root, data)` is zero, with the implicit function theorem's derivatives in data.

    The function is a score, or a single one that falls. An element in which it is level stays where it is.
    """
    return root


@as_root.defjvp
def _root_derivative(falling: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    root, data = as_root(falling, *primals), primals[1]
    slopes = -jax.jacfwd(falling)(root, data)
    inverse = invert_information(slopes, float(jnp.finfo(root.dtype).eps) ** 0.7 * jnp.diagonal(slopes))[0]
    return root, inverse @ jax.jvp(lambda data: falling(root, data), (data,), (tangents[1],))[1]


class _Bracket(NamedTuple):
    points: Array  # (2,) the latest, and the last one on the other side of the root
    values: Array
    carried: PyTree
    is_found: Array  # the points are on either side
    steps: Array


def first_fall(function: Callable[[Array, PyTree], tuple[Array, PyTree]], probes: Array, start: PyTree) -> Array:
    """Where a function first falls to zero: 0 if by the first of some rising probes, and infinity if not by the last.

    Between two probes the search is the Illinois form of false position. The function is traced once, and is handed
    its own second result from the call before.
    """
    tolerance = float(jnp.finfo(probes.dtype).eps) ** 0.5

    def crossing(last: _Bracket) -> Array:
        (near, far), (at_near, at_far) = last.points, last.values
        return near + (far - near) * at_near / (at_near - at_far)

    def step(last: _Bracket) -> _Bracket:
        point = jnp.where(last.is_found, crossing(last), probes[jnp.minimum(last.steps, len(probes) - 1)])
        value, carried = function(point, last.carried)
        has_crossed = (value > 0) != (last.values[0] > 0)
        other = jnp.where(has_crossed, last.points[0], last.points[1])
        at_other = jnp.where(has_crossed, last.values[0], last.values[1] / 2)
        points, values = jnp.stack([point, other]), jnp.stack([value, at_other])
        return _Bracket(points, values, carried, last.is_found | has_crossed, last.steps + 1)

    def goes_on(last: _Bracket) -> Array:
        moves = jnp.abs(crossing(last) - last.points[0]) > tolerance * last.points[0]
        return jnp.where(last.is_found, moves & (last.steps > 1) & (last.steps < _MOST_STEPS), last.steps < len(probes))

    ones = jnp.ones(2, probes.dtype)
    found = loops.while_loop(goes_on, step, _Bracket(0 * ones, ones, start, jnp.bool_(False), jnp.int32(0)))
    return jnp.where(found.is_found, jnp.where(found.steps > 1, crossing(found), 0), jnp.inf)
