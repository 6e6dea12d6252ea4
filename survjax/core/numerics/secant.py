"""BFGS with full steps, for many searches at once that start near their roots. It needs only scores."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.numerics import loops
from survjax.core.numerics.arrays import safe_divide

_MAX_STEPS = 16


class _Search(NamedTuple):
    """One search along the first axis."""

    coef: Array
    step: Array  # the one that led to `coef`
    length: Array  # of that step
    score: Array  # where that step began
    inverse: Array  # of the information
    error: Array  # what is likely to be left
    n_iter: Array


def quasi_newton(
    score: Callable, start: Array, inverse: Array, metric: Array, tolerance: ArrayLike
) -> tuple[Array, Array, Array]:
    """The roots (k, p), their likely errors, and `inverse` as updated. Nothing checks a step, so look at the errors.

    Args: inverse: (k, p, p) of minus the score's slope, roughly. metric: (p, p), in which lengths are measured.
    """

    def advance(last: _Search) -> _Search:
        slope = score(last.coef)
        inverse = _updated(last.inverse, last.step, last.score - slope)
        step = jnp.sum(inverse * slope[:, None, :], axis=2)
        length = jnp.sqrt(jnp.abs(jnp.sum(step @ metric * step, axis=1)))
        # The next step would shrink as this one did; allow for no more than a factor of 300.
        error = length * jnp.clip(jnp.where(last.length > 0, safe_divide(length, last.length), 1), 1 / 300, 1)
        return _Search(last.coef + step, step, length, slope, inverse, error, last.n_iter + 1)

    def unfinished(search: _Search) -> Array:
        return jnp.any(search.error > tolerance) & (search.n_iter < _MAX_STEPS)

    zeros, lengths = jnp.zeros_like(start), jnp.zeros(len(start), start.dtype)
    end = loops.while_loop(
        unfinished, advance, _Search(start, zeros, lengths, zeros, inverse, lengths + 1, jnp.int32(0))
    )
    return end.coef, end.error, end.inverse


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    curvature = jnp.sum(step * change, axis=1, keepdims=True)
    scaled = safe_divide(step, jnp.where(curvature > 1e-18, curvature, 0))
    image = jnp.sum(inverse * change[:, None, :], axis=2)
    side = (step + scaled * jnp.sum(change * image, axis=1, keepdims=True)) / 2 - image
    return inverse + scaled[:, :, None] * side[:, None, :] + side[:, :, None] * scaled[:, None, :]
