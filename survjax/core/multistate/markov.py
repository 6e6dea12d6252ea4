"""Subjects' state probabilities under a Markov model of transition hazards, with their errors and gradients."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax.core.multistate.prediction import Course, Hazards, Increments, hazards_of_subjects, increments_of
from survjax.core.multistate.states import exponentials, forward, one_move, times
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import EitherArray, take
from survjax.core.numerics.recurrence import on_both_sides, product, recurrence
from survjax.trees import PyTree


class Chain(NamedTuple):
    """The transitions, which are the causes of a `Hazards` table, and where the subjects start."""

    moves: np.ndarray  # (transitions, from, to) marks each one's cell
    initial: Array  # (states,)


def _with_slopes(matrices_of: Callable, increments: Array, moves: EitherArray) -> tuple[Array, Array]:
    """From (transitions, batch): the matrices, (k, k, batch), and their slopes in each transition's increment."""
    rates = jnp.tensordot(moves, increments, (0, 0))
    return jax.vmap(
        lambda move: jax.jvp(matrices_of, (rates,), (jnp.broadcast_to(move[:, :, None], rates.shape),)), 0, (None, 0)
    )(moves)


def _simple_step(table: Hazards) -> Callable[[Array], Array]:
    return partial(one_move, parts=None if table.parts is None else 1.0)


def _along_course(own: Increments, chain: Chain, chained: Array) -> tuple[Array, Array, Array]:
    """The steps' matrices; the probabilities; and what each increment does to those after it, (m, transitions, k).

    Args: chained: the steps that need a whole matrix exponential.
    """
    simple = _with_slopes(_simple_step(own.steps), own.value.T, chain.moves)
    matrices, slopes = (jnp.moveaxis(part, -1, 0) for part in simple)
    if own.steps.parts is None:
        whole = _with_slopes(exponentials, take(own.value, chained).T, chain.moves)
        matrices, slopes = (a.at[chained].set(jnp.moveaxis(b, -1, 0)) for a, b in zip((matrices, slopes), whole))
    found = forward(chain.initial, matrices)
    return matrices, found, product(found[:-1, None, None], slopes)[:, :, 0]


def _by_place(widths: Array, course: Course) -> Array:
    return jax.ops.segment_sum(widths, course.places, len(course.step) + 1)


def course_occupancy(member: tuple[Course, Array, Array | None], table: Hazards, chain: Chain) -> Array:
    """The probabilities at each time and their standard errors: (2, times, states).

    Args: member: a course, its chained steps, and None; or the times' widths, for one weighted sum over them.
    """
    course, chained, widths = member
    own = increments_of(course, table)
    count = len(chain.initial)
    places = course.places
    matrices, estimate, slopes = _along_course(own, chain, chained)
    if widths is not None:  # the areas so far join the probabilities as further states
        widths = _by_place(widths, course)[:, None]
        places = jnp.array([len(matrices)])
        keeps = jnp.broadcast_to(jnp.eye(count, 2 * count, count)[None], (len(matrices), count, 2 * count))
        matrices = jnp.concatenate([jnp.concatenate([matrices, matrices * widths[1:, None]], axis=2), keeps], axis=1)
        slopes = jnp.concatenate([slopes, slopes * widths[1:, None]], axis=2)
        estimate = jnp.cumsum(widths * estimate, 0)
    matrices = matrices.swapaxes(1, 2)
    slopes = slopes.swapaxes(1, 2)
    shifts = own.steps.shifts
    shared = jax.vmap(own.along, (1, None if shifts is None else 2), 2)(table.root, 0 if shifts is None else shifts)
    variance = jnp.sum(recurrence(matrices, product(slopes, shared)) ** 2, axis=2)
    noise = product(slopes, jax.vmap(own.noise, out_axes=2)(jnp.arange(table.noise.shape[1])))
    covariance = recurrence(matrices, product(noise, noise.swapaxes(1, 2)), apply=on_both_sides)
    variance = jnp.pad(variance + jnp.diagonal(covariance, axis1=1, axis2=2), ((1, 0), (0, 0)))[:, -count:]
    return jnp.stack([take(estimate, places), jnp.sqrt(jnp.maximum(take(variance, places), 0))])


def averaged_occupancy(
    course: Course, shares: Array, widths: Array | None, table: Hazards, chain: Chain, is_chained: Array, state: int
) -> tuple[Array, Array, Array]:
    """`averaged_course`, for the probability of a state. It walks back over the steps, with all subjects at once."""
    is_read = jnp.arange(len(course.step) + 1)[:, None] == course.places[None]
    counted = 1.0 * is_read if widths is None else _by_place(widths, course)[:, None]
    counted = counted[:, None, :, None] * jnp.eye(len(chain.initial))[state][None, :, None, None]
    hazard, relative = hazards_of_subjects(course, table)

    def by_step(needs_whole: Array, use: Callable) -> PyTree:
        """`use` of the function that gives this step's matrices."""
        simple = partial(use, _simple_step(table))
        return loops.cond(needs_whole, partial(use, exponentials), simple) if table.parts is None else simple()

    def go_on(now: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        rates = jnp.tensordot(chain.moves, step[0][:, None] * relative, (0, 0))
        return times(now[None], by_step(step[1], lambda form: form(rates)))[0], now

    def go_back(carried: tuple[Array, Array], step: tuple) -> tuple[tuple[Array, Array], Array]:
        """`ahead` is what is still to be counted from each state: (states, times, subjects)."""
        ahead, by_index = carried
        own, needs_whole, before, here = step
        increments = own[:, None] * relative
        matrices, slopes = by_step(needs_whole, lambda form: _with_slopes(form, increments, chain.moves))
        changes = times(jnp.sum(before[None, :, None] * slopes, axis=1), ahead) * (increments * shares[None])[:, None]
        return (times(matrices, ahead) + here, by_index + changes), jnp.sum(changes, axis=2)

    initial = jnp.broadcast_to(chain.initial[:, None], (len(chain.initial), len(shares)))
    before = loops.scan(go_on, initial, (hazard, is_chained))[1]
    last = counted[-1] * jnp.ones((1, 1, len(shares))), jnp.zeros((len(relative), counted.shape[2], len(shares)))
    (ahead, by_index), by_jump = loops.scan(go_back, last, (hazard, is_chained, before, counted[:-1]), reverse=True)
    return jnp.tensordot(chain.initial, ahead, 1).T, (by_index @ course.X).swapaxes(1, 2), by_jump
