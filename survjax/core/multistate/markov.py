"""Subjects' state probabilities under a Markov model of transition hazards, with their errors and gradients."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax.core.multistate.incidence import NEARLY_ALL, failing_per_hazard
from survjax.core.multistate.prediction import Course, Hazards, Increments, hazards_of_subjects, increments_of
from survjax.core.multistate.states import exponentials, forward, one_move, times
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import EitherArray, take
from survjax.core.numerics.recurrence import on_both_sides, product, recurrence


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
    """`averaged_course`, for the probability of a state."""
    hazard, relative = hazards_of_subjects(course, table)
    initial = jnp.broadcast_to(chain.initial[:, None], (len(chain.initial), len(shares)))
    sources, targets = jnp.sum(chain.moves, axis=2), jnp.sum(chain.moves, axis=1)

    def one_move_each(now: Array, increments: Array) -> Array:
        """As `one_move`, by the flows along the transitions, which is several times faster than by matrices."""
        leaving = sources.T @ increments
        share = failing_per_hazard(leaving) if table.parts is None else 1 / jnp.where(leaving > NEARLY_ALL, leaving, 1)
        return now + (targets - sources).T @ (increments * (sources @ (now * share)))

    def any_moves(now: Array, increments: Array) -> Array:
        return times(now[None], exponentials(jnp.tensordot(chain.moves, increments, (0, 0))))[0]

    def read(first: Array, later: Array) -> Array:
        found = jnp.concatenate([first[None], later])
        return take(found, course.places) if widths is None else (_by_place(widths, course) @ found)[None]

    def averages(hazard: Array, relative: Array) -> tuple[Array, Array]:
        @jax.checkpoint  # to work each step out again is quicker than to keep its arrays
        def go_on(now: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            given = now, step[0][:, None] * relative
            now = (
                loops.cond(step[1], any_moves, one_move_each, *given) if table.parts is None else one_move_each(*given)
            )
            return now, (now[state] @ shares, now[state])

        mean, each = loops.scan(go_on, initial, (hazard, is_chained))[1]
        return read(initial[state] @ shares, mean), read(initial[state], each)

    (by_hazard, by_relative), values = jax.jacrev(averages, (0, 1), has_aux=True)(hazard, relative)
    by_coef = (by_relative * relative[None]) @ course.X
    return values.T, jnp.moveaxis(by_coef, 0, 2), jnp.moveaxis(by_hazard * hazard[None], 0, 2)
