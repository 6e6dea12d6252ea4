"""Predicted hazards of a Cox model whose tt() terms change each subject's relative risk with time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.numerics.arrays import EitherArray
from survjax.core.numerics.scan import running_sum


class VaryingBaseline(NamedTuple):
    """The coefficients, and the steps of the hazard of a subject whose columns are all zero."""

    coef: EitherArray  # of the centred columns, and then of the tt() terms
    time: EitherArray  # (steps,)
    stratum: EitherArray  # (steps,) -1 for padding
    log_jumps: EitherArray  # (steps,)
    means: EitherArray  # (steps, p + q) over the risk sets


class VaryingRows(NamedTuple):
    """New subjects, and the times that they are read at."""

    X: EitherArray  # (rows, p) centred
    Z: EitherArray  # (rows, k) the arguments of the tt() terms
    offset: EitherArray
    stratum: EitherArray
    taken: EitherArray  # (times, rows) how many steps come up to each time


def _jumps(change: Array, shift: Array, rows: VaryingRows, base: VaryingBaseline, transform: Callable) -> Array:
    """Each row's hazard at each step, (steps, rows), after a change in the coefficients and in the log jumps.

    The baseline is estimated again as the coefficients move, which to first order subtracts the risk sets' means.
    """
    steps, (count, p) = len(base.time), rows.X.shape
    coef = base.coef + change
    timed = transform(jnp.tile(rows.Z, (steps, 1)), jnp.repeat(base.time, count)) @ coef[p:]
    index = timed.reshape(steps, count) + (rows.X @ coef[:p] + rows.offset)[None]
    index += (base.log_jumps + shift - base.means @ change)[:, None]
    return jnp.exp(jnp.where(base.stratum[:, None] == rows.stratum[None], index, -jnp.inf))


def _totals(jumps: Array, rows: VaryingRows) -> Array:
    """(rows, times)"""
    return jnp.take_along_axis(jnp.pad(running_sum(jumps), ((1, 0), (0, 0))), rows.taken, axis=0).T


def _unchanged(base: VaryingBaseline) -> tuple[Array, Array]:
    return jnp.zeros_like(base.coef), jnp.zeros_like(base.log_jumps)


def varying_hazards(rows: VaryingRows, base: VaryingBaseline, transform: Callable) -> Array:
    """The rows' cumulative hazards."""
    return _totals(_jumps(*_unchanged(base), rows, base, transform), rows)


def varying_errors(
    rows: VaryingRows, base: VaryingBaseline, transform: Callable, variances: Array, root: Array, shifts: Array | None
) -> tuple[Array, Array, Array]:
    """The cumulative hazards, their variance were the coefficients known, and their slopes along each direction.

    Args: variances: of the log jumps. root, shifts: what each direction does to the coefficients and to those jumps.
    """
    change, shift = _unchanged(base)
    jumps = _jumps(change, shift, rows, base, transform)
    slopes = jax.jacfwd(lambda own: _totals(_jumps(own, shift, rows, base, transform), rows))(change) @ root
    if shifts is not None and len(rows.taken) < shifts.shape[1]:  # a pass for each time is then the cheaper
        is_taken = jnp.arange(len(jumps))[:, None, None] < rows.taken.T[None]
        slopes += jnp.tensordot(jumps[:, :, None] * is_taken, shifts, (0, 0))
    elif shifts is not None:
        slopes += jax.vmap(lambda own: _totals(jumps * own[:, None], rows), 1, 2)(shifts)
    return _totals(jumps, rows), _totals(jumps**2 * variances[:, None], rows), slopes


def varying_gradient(
    rows: VaryingRows, base: VaryingBaseline, transform: Callable, weights: Array, is_total: bool
) -> tuple[Array, Array]:
    """Of the weighted sum of the hazards at each time, or at all, in the coefficients and in the log jumps."""

    def sums(change: Array, shift: Array) -> Array:
        by_time = jnp.sum(weights * _totals(_jumps(change, shift, rows, base, transform), rows), axis=0)
        return jnp.sum(by_time, keepdims=True) if is_total else by_time

    return jax.jacrev(sums, (0, 1))(*_unchanged(base))
