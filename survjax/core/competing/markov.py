"""Subjects' state probabilities under a Markov model of transition hazards, with their errors and gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.competing.prediction import Course, Hazards, Increments, increments_of
from survjax.core.competing.states import backward, exponentials, forward, one_move
from survjax.core.numerics.arrays import take
from survjax.core.numerics.recurrence import on_both_sides, product, recurrence


class Chain(NamedTuple):
    """The transitions, which are the causes of a `Hazards` table, and where the subjects start."""

    moves: Any  # (transitions, from, to) marks each one's cell
    initial: Any  # (states,)


def _matrices(increments: Array, moves: Array, chained: Array) -> Array:
    """Args: chained: the steps that need a whole matrix exponential."""
    rates = jnp.sum(increments[:, :, None, None] * moves[None], axis=1)
    return one_move(rates).at[chained].set(exponentials(take(rates, chained)))


def _with_slopes(own: Increments, chain: Chain, chained: Array) -> tuple[Array, Array, Array]:
    """The steps' matrices; the probabilities; and what each increment does to those after it, (m, transitions, k)."""

    def along(direction: Array) -> tuple[Array, Array]:
        tangent = jnp.broadcast_to(direction[None], own.value.shape)
        return jax.jvp(lambda values: _matrices(values, chain.moves, chained), (own.value,), (tangent,))

    matrices, slopes = jax.vmap(along, out_axes=(None, 1))(jnp.eye(own.value.shape[1]))
    found = forward(chain.initial, matrices)
    return matrices, found, product(found[:-1, None, None], slopes)[:, :, 0]


def _by_place(widths: Array, course: Course) -> Array:
    return jax.ops.segment_sum(widths, course.places, len(course.step) + 1)


def course_occupancy(member: tuple[Course, Array, Array | None], table: Hazards, chain: Chain) -> Array:
    """The probabilities at each time and their standard errors: (2, times, states).

    Args: member: a course, its chained steps, and None; or the times' widths, for one weighted sum over them.
    """
    course, chained, widths = member
    own, count, places = increments_of(course, table), len(chain.initial), course.places
    matrices, estimate, slopes = _with_slopes(own, chain, chained)
    if widths is not None:  # the areas so far join the probabilities as further states
        widths, places = _by_place(widths, course)[:, None], jnp.array([len(matrices)])
        keeps = jnp.broadcast_to(jnp.eye(count, 2 * count, count)[None], (len(matrices), count, 2 * count))
        matrices = jnp.concatenate([jnp.concatenate([matrices, matrices * widths[1:, None]], axis=2), keeps], axis=1)
        slopes, estimate = (
            jnp.concatenate([slopes, slopes * widths[1:, None]], axis=2),
            jnp.cumsum(widths * estimate, 0),
        )
    matrices, slopes, shifts = matrices.swapaxes(1, 2), slopes.swapaxes(1, 2), own.steps.shifts
    shared = jax.vmap(own.along, (1, None if shifts is None else 2), 2)(table.root, 0 if shifts is None else shifts)
    variance = jnp.sum(recurrence(matrices, product(slopes, shared)) ** 2, axis=2)
    noise = product(slopes, jax.vmap(own.noise, out_axes=2)(jnp.arange(table.noise.shape[1])))
    covariance = recurrence(matrices, product(noise, noise.swapaxes(1, 2)), apply=on_both_sides)
    variance = jnp.pad(variance + jnp.diagonal(covariance, axis1=1, axis2=2), ((1, 0), (0, 0)))[:, -count:]
    return jnp.stack([take(estimate, places), jnp.sqrt(jnp.maximum(take(variance, places), 0))])


def averaged_occupancy(
    course: Course, shares: Array, widths: Array | None, table: Hazards, chain: Chain, chained: Array, state: int
) -> tuple[Array, Array, Array]:
    """`averaged_course`, for the probability of a state."""
    is_read = jnp.arange(len(course.step) + 1)[:, None] == course.places[None]
    counted = 1.0 * is_read if widths is None else _by_place(widths, course)[:, None]
    inputs = counted[:, None, :] * jnp.eye(len(chain.initial))[state][None, :, None]

    def of_subject(X: Array, offset: Array) -> tuple[Array, Array]:
        own = increments_of(course._replace(X=X[None], offset=offset[None]), table)
        matrices, _, slopes = _with_slopes(own, chain, chained)
        ahead = backward(matrices, inputs)
        return chain.initial @ ahead[0], own.value[:, :, None] * product(slopes, ahead[1:])

    values, changes = jax.vmap(of_subject)(course.X, course.offset)
    by_coef = jnp.einsum("cet,cp->ept", jnp.sum(changes, axis=1), shares[:, None] * course.X)
    return values, by_coef, jnp.tensordot(shares, changes, 1)
