"""State probabilities when the clock restarts at each transition, from a batch of simulated histories.

Their gradient is the mean of each history's outcome times the score of its probability (Glynn 1990).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax.core.multistate.incidence import failures_in_step, leaving_hazard
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import count_up_to, safe_divide, take
from survjax.core.numerics.scan import rising_sum

_SURE = 40.0  # a hazard that no draw outlasts


class Renewal(NamedTuple):
    """Transition hazards in the time since a state was entered."""

    time: np.ndarray  # (steps,)
    hazard: Any  # (steps, transitions)
    sources: Any  # (transitions,) the states that they leave
    targets: Any
    start: Any  # the first state
    parts: Any = None  # of every step: 1 for the product form, and None for the exponential


class Stays(NamedTuple):
    """Each history's stays in turn: (stays, histories). One that never ends has the step past the last."""

    state: Array
    begins: Array
    ends: Array
    step: Array
    transition: Array


def _running(hazard: Array) -> Array:
    return jnp.pad(rising_sum(hazard), ((1, 0), (0, 0)))


def _own_hazards(hazard: Array, eta: Array, model: Renewal) -> Array:
    """The hazards, (subjects, steps, transitions), under which exponential steps are the model's own."""
    own = hazard[None] * jnp.exp(eta)[:, None]
    if model.parts is None:
        return own
    total = own @ (1.0 * (model.sources[:, None] == model.sources[None]))
    return own * safe_divide(jnp.minimum(leaving_hazard(total, model.parts), _SURE), total)


def simulate_stays(draws: Array, hazard: Array, model: Renewal) -> tuple[Stays, Array]:
    """One subject's stays, and when the next would begin.

    Each transition's hazard is spread evenly over its step, and the first to reach its draw is the one taken.

    Args: draws: (stays, histories, transitions) unit exponentials. hazard: as `_own_hazards` gives it.
    """
    running, count = _running(hazard), len(model.time)

    def place_of(totals: Array, levels: Array) -> Array:
        step = count_up_to(jnp.where(jnp.isnan(totals), jnp.inf, totals)[1:], levels, jnp.int32(0), jnp.int32(count))
        low, high = take(totals, step), take(totals, jnp.minimum(step + 1, count))
        return jnp.where(step < count, step + 0.5 * (levels - low) / jnp.where(step < count, high - low, 1), count)

    def stay(now: tuple[Array, Array], draw: Array) -> tuple[tuple[Array, Array], Stays]:
        state, begins = now
        places = jnp.where(state[:, None] == model.sources[None], jax.vmap(place_of, 1, 1)(running, draw), count)
        transition, step = jnp.argmin(places, axis=1), jnp.min(places, axis=1).astype(jnp.int32)
        ends = begins + take(jnp.append(model.time, jnp.inf), step)
        return (take(model.targets, transition), ends), Stays(state, begins, ends, step, transition)

    (_, following), stays = loops.scan(stay, (jnp.full(draws.shape[1], model.start), jnp.zeros(draws.shape[1])), draws)
    return stays, following


def _log_probabilities(hazard: Array, stays: Stays, sources: Array) -> Array:
    exposed = stays.state[:, :, None] == sources[None, None]
    moves = failures_in_step(exposed * take(jnp.pad(hazard, ((0, 1), (0, 0))), stays.step))
    taken = jnp.sum(moves * (stays.transition[:, :, None] == jnp.arange(len(sources))[None, None]), axis=2)
    return jnp.log(jnp.where(taken > 0, taken, 1)) - jnp.sum(exposed * take(_running(hazard), stays.step), axis=2)


def simulated_occupancy(
    draws: Array, eta: Array, shares: Array, model: Renewal, times: Array, state: Array, is_area: bool
) -> tuple[Array, Array, Array, Array]:
    """Subjects' probabilities of a state, or times in it, from the same number of histories each.

    Args: draws: (stays, subjects x histories, transitions). eta: (subjects, transitions).
    Returns: the values, (times, subjects). The gradient of their sum with these shares: in eta, and in the logarithm
        of each hazard. And whether the stays were enough to reach every time.
    """
    each = draws.shape[1] // len(eta)
    draws = draws.reshape(len(draws), len(eta), each, -1)
    own, following = jax.vmap(partial(simulate_stays, model=model), (1, 0), (1, 0))(
        draws, _own_hazards(model.hazard, eta, model)
    )
    stays, following = Stays(*(part.reshape(len(draws), -1) for part in own)), following.ravel()
    weights = shares.repeat(each) / each

    def logs(eta: Array, shifts: Array) -> Array:
        hazards = _own_hazards(model.hazard * jnp.exp(shifts), eta, model)
        return jax.vmap(_log_probabilities, (0, 1, None), 1)(hazards, own, model.sources).reshape(len(draws), -1)

    scores = jax.vjp(logs, eta, jnp.zeros_like(model.hazard))[1]

    def at(time: Array) -> tuple[Array, Array, Array]:
        horizon = time * (1 + 1e-12)  # a sum of steps may miss its time by rounding
        has_begun = stays.begins <= horizon
        spent = jnp.minimum(stays.ends, time) - stays.begins if is_area else 1.0 * (stays.ends > horizon)
        outcome = jnp.sum(jnp.where(has_begun & (stays.state == state), spent, 0), axis=0)
        centred = weights * (outcome - weights @ outcome / jnp.sum(weights))
        by_index, by_jump = scores(has_begun * centred[None])
        return outcome.reshape(len(eta), each).mean(axis=1), by_index, by_jump

    is_unknown = jnp.isnan(model.hazard).any()
    values, by_index, by_jump = (jnp.where(is_unknown, jnp.nan, part) for part in jax.lax.map(at, times))
    return values, by_index, by_jump, jnp.all((following > jnp.max(times) * (1 + 1e-12)) | (weights == 0))
