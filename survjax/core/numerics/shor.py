"""Shor's r-algorithm: where a monotone step function crosses zero, or a kinked convex function is least.

It dilates space along the difference of successive gradients, which straightens the ravines that kinks make.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.numerics import loops
from survjax.core.numerics.arrays import safe_divide

_DILATION, _FIRST_STRIDE = 3.0, 2.0
_SHORT = 0.05


class _State(NamedTuple):
    point: Array
    gradient: Array  # where the current line began
    metric: Array
    direction: Array
    stride: Array
    steps: Array  # along the current line
    moved: Array  # the length of the last finished line, or a decaying memory of a longer one
    evaluations: Array
    n_short: Array  # evaluations since the lines first became short


def find_crossing(
    gradient: Callable[[Array], Array], init: Array, tolerance: ArrayLike, max_steps: int, patience: int
) -> tuple[Array, Array, Array]:
    """Follow `gradient` downhill from `init`, in coordinates where 1 is a natural step.

    Close to its crossing a function that is not quite monotone can lead the search in circles. So once the steps are
    short, it has `patience` more evaluations to bring them below `tolerance`.

    Returns: the point, whether the steps became short, and the number of evaluations.
    """

    def unit(vector: Array) -> Array:
        return safe_divide(vector, jnp.sqrt(jnp.sum(vector**2)))

    def times(matrix: Array, vector: Array) -> Array:
        return jnp.sum(matrix * vector[None, :], axis=1)

    def advance(state: _State) -> _State:
        point = state.point - state.stride * state.direction
        here, is_first = gradient(point), state.evaluations == 0
        onward = jnp.sum(here * state.direction) > 0
        axis = unit(times(state.metric.T, here - state.gradient)) * ~is_first
        metric = state.metric + (1 / _DILATION - 1) * times(state.metric, axis)[:, None] * axis[None, :]
        length = (state.steps + 1) * state.stride * jnp.sqrt(jnp.sum(state.direction**2))
        moved = jnp.where(is_first, _FIRST_STRIDE * _DILATION, jnp.maximum(length, state.moved / _DILATION))
        moved = jnp.where(jnp.any(here != 0), moved, 0)
        # The stride grows along a long line, and shrinks after a line of one step.
        growth = jnp.where(onward, jnp.where(state.steps >= 2, 1.5, 1), jnp.where(state.steps > 0, 1, 0.9))
        return _State(
            point=point,
            gradient=jnp.where(onward, state.gradient, here),
            metric=jnp.where(onward, state.metric, metric),
            direction=jnp.where(onward, state.direction, times(metric, unit(times(metric.T, here)))),
            stride=state.stride * growth,
            steps=jnp.where(onward, state.steps + 1, 0),
            moved=jnp.where(onward, state.moved, moved),
            evaluations=state.evaluations + 1,
            n_short=state.n_short + ((state.n_short > 0) | (state.moved <= _SHORT)),
        )

    zeros, one = jnp.zeros_like(init), jnp.ones((), init.dtype)
    start = _State(
        point=init,
        gradient=zeros,
        metric=jnp.eye(len(init), dtype=init.dtype),
        direction=zeros,
        stride=_FIRST_STRIDE * one,
        steps=jnp.int32(0),
        moved=jnp.inf * one,
        evaluations=jnp.int32(0),
        n_short=jnp.int32(0),
    )
    end = loops.while_loop(
        lambda s: (s.moved > tolerance) & (s.evaluations < max_steps) & (s.n_short < patience), advance, start
    )
    return end.point, (end.moved <= tolerance) | (end.n_short > 0), end.evaluations
