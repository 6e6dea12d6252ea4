"""Doubly robust means of an outcome that may be censored (Ozenne, Scheike, Staerk and Gerds 2020).

A subject's prediction under a treatment is corrected by its weighted residual, if it had that treatment. The outcome in
that residual is weighted for censoring, and where it was censored, filled in from the outcome's model.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from survjax.core.multistate.incidence import leaving_hazard, parts_of_step
from survjax.core.numerics.arrays import EitherArray, safe_divide, take
from survjax.core.weights.baselines import CoxRefit
from survjax.runtime.padding import ceil_div
from survjax.trees import PyTree

_ROWS, _STEPS = 4096, 16  # whose derivatives are held at once
_GONE = 1e-9  # a survival below which nothing more is expected


class OnGrid(NamedTuple):
    """A Cox model, at the times at which anything happens."""

    rows: CoxRefit
    places: EitherArray  # (strata, times) in its baseline


class Given(NamedTuple):
    """All subjects under one treatment, as a model codes them."""

    XT: EitherArray
    offset: EitherArray
    strata: EitherArray


class Followed(NamedTuple):
    """What was seen of each subject."""

    weights: EitherArray
    place: EitherArray  # of its time on the grid, or the grid's length
    is_censored: EitherArray
    is_case: EitherArray  # it failed from the cause of interest


class Question(NamedTuple):
    """One treatment and one horizon."""

    worth: EitherArray  # (times,) the outcome of a failure at each
    inverse: EitherArray  # (n,) one over the probability of the treatment in those who had it, and otherwise 0
    causes: list[Given]
    censoring: Given


class Models(NamedTuple):
    """Of each cause, and of censoring."""

    causes: list[OnGrid]
    censoring: OnGrid
    is_tied: EitherArray  # (strata, times) marks those with several censorings
    cause: int | None  # of interest; None for any
    step: str


def _jumps(model: OnGrid, given: Given, weights: Array) -> tuple[Array, tuple[Array, EitherArray]]:
    fit = model.rows.under(weights)
    table = jnp.diff(take(fit.hazard, model.places), axis=1, prepend=0)
    return table, (jnp.exp(jnp.where(weights != 0, fit.eta(given.XT) + given.offset, 0)), given.strata)


class _Sums(NamedTuple):
    """Of each subject, up to some time."""

    survival: Array
    gained: Array  # of its predicted outcome
    inverse: Array  # one over the probability of being uncensored
    # What censoring has added to its outcome is the whole gain times the first of these, plus the second.
    per_gain: Array
    rest: Array


def _of_strata(values: Array, strata: Array) -> Array:
    return values[0] if len(values) == 1 else take(values, strata)


def _advanced(models: Models, rows: tuple, sums: _Sums, step: tuple) -> tuple[_Sums, None]:
    (indices, (_, place, is_censored, is_case)), (number, worth, is_tied, jumps) = rows, step
    *causes, lost = (_of_strata(own, strata) * ratio for own, (ratio, strata) in zip(jumps, indices))
    total = reduce(jnp.add, causes)
    survival = sums.survival * jnp.exp(-leaving_hazard(total, parts_of_step(models.step)))
    share = 1 if models.cause is None else safe_divide(causes[models.cause], total)
    gained = sums.gained + (sums.survival - survival) * share * worth
    lost, is_last = jnp.where(number < place + is_censored, lost, 0), number == place
    inverse = sums.inverse * jnp.exp(lost)
    # Where censorings are tied, only the form for discrete times keeps both kinds of robustness.
    is_lost = is_last & is_censored
    surprise = jnp.where(
        _of_strata(is_tied, indices[-1][1]), sums.inverse - ~is_lost * inverse, (is_lost - lost) * sums.inverse
    )
    per_gain = safe_divide(surprise, jnp.where(survival > _GONE, survival, 0))
    rest = jnp.where(is_last & is_case, worth * sums.inverse, 0) - per_gain * gained
    return _Sums(survival, gained, inverse, sums.per_gain + per_gain, sums.rest + rest), None


def _outcomes(models: Models, steps: tuple, rows: tuple) -> tuple[Array, Array]:
    """Some subjects' predicted outcomes; and their own, with allowance for censoring."""

    @jax.checkpoint
    def some(sums: _Sums, own: tuple) -> tuple[_Sums, None]:
        return lax.scan(partial(_advanced, models, rows), sums, own)[0], None

    zeros = jnp.zeros_like(rows[1].weights)
    end = lax.scan(some, _Sums(zeros + 1, zeros, zeros + 1, zeros, zeros), _in_blocks(steps, _STEPS))[0]
    return end.gained, end.gained * end.per_gain + end.rest


def _in_blocks(arrays: PyTree, width: int) -> PyTree:
    """Along their first axis, with zeros at the end."""

    def cut(own: Array) -> Array:
        own = jnp.pad(own, [(0, -len(own) % width)] + [(0, 0)] * (own.ndim - 1))
        return own.reshape(-1, width, *own.shape[1:])

    return jax.tree.map(cut, arrays)


def augmented_mean(moves: tuple[Array, Array], question: Question, seen: Followed, models: Models) -> Array:
    """The estimate, when the logarithms of the rows' own weights and of their treatment weights make these moves."""
    weights = jnp.exp(moves[0]) * seen.weights
    pairs = zip([*models.causes, models.censoring], [*question.causes, question.censoring])
    tables, indices = zip(*(_jumps(model, given, weights) for model, given in pairs))
    # Only a subject who had the treatment has a residual.
    seen = seen._replace(place=jnp.where(question.inverse != 0, seen.place, -1))
    steps = jnp.arange(len(question.worth)), question.worth, models.is_tied.T, [table.T for table in tables]
    blocks = _in_blocks((list(indices), seen), ceil_div(len(weights), ceil_div(len(weights), _ROWS)))
    found = lax.map(jax.checkpoint(partial(_outcomes, models, steps)), blocks)
    predicted, outcome = (own.ravel()[: len(weights)] for own in found)
    return weights @ (predicted + question.inverse * jnp.exp(moves[1]) * (outcome - predicted)) / jnp.sum(weights)


def augmented_influence(question: Question, seen: Followed, models: Models) -> tuple[Array, tuple[Array, Array]]:
    """The estimate; each row's influence were the treatment weights known; and its derivative in their logarithms."""
    zeros = jnp.zeros_like(seen.weights)
    return jax.value_and_grad(augmented_mean)((zeros, zeros), question, seen, models)
