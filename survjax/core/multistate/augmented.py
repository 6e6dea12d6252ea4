"""Doubly robust means of an outcome that may be censored (Ozenne, Scheike, Staerk and Gerds 2020).

A subject's prediction under a treatment is corrected by its weighted residual, if it had that treatment. The outcome in
that residual is weighted for censoring, and where it was censored, filled in from the outcome's model.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from survjax.core.multistate.incidence import incidence_in_steps, parts_of_step
from survjax.core.numerics.arrays import EitherArray, previous, safe_divide, take
from survjax.core.numerics.scan import running_sum
from survjax.core.weights.baselines import CoxRefit

_CELLS = 2**17  # rows x times that are held at once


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


def _of_subject(tables: list[Array], models: Models, worth: Array, row: tuple) -> tuple[Array, Array]:
    """Its predicted outcome; and its own, with allowance for censoring."""
    indices, (_, place, is_censored, is_case) = row
    *causes, lost = (take(table, stratum) * ratio for table, (ratio, stratum) in zip(tables, indices))
    survival, incidence = incidence_in_steps(jnp.stack(causes, axis=1), parts_of_step(models.step))
    risk = jnp.sum(incidence, axis=1) if models.cause is None else incidence[:, models.cause]
    gains, steps = (risk - previous(risk)) * worth, jnp.arange(len(worth))
    ahead = safe_divide(running_sum(gains, reverse=True) - gains, jnp.where(survival > 1e-10, survival, 0))
    is_at_risk, is_last = steps < place + is_censored, steps == place
    lost = jnp.where(is_at_risk, lost, 0)
    before = running_sum(lost) - lost
    # Where censorings are tied, only the form for discrete times keeps both kinds of robustness.
    is_tied = take(models.is_tied, indices[-1][1])
    surprise = (is_last & is_censored) - jnp.where(is_tied, -jnp.expm1(-lost), lost)
    filled = jnp.sum(ahead * surprise * jnp.exp(before + jnp.where(is_tied, lost, 0)))
    return jnp.sum(gains), jnp.sum(jnp.where(is_last & is_case, worth * jnp.exp(before), 0)) + filled


def augmented_mean(moves: tuple[Array, Array], question: Question, seen: Followed, models: Models) -> Array:
    """The estimate, when the logarithms of the rows' own weights and of their treatment weights make these moves."""
    weights = jnp.exp(moves[0]) * seen.weights
    pairs = zip([*models.causes, models.censoring], [*question.causes, question.censoring])
    tables, indices = zip(*(_jumps(model, given, weights) for model, given in pairs))
    # Only a subject who had the treatment has a residual.
    seen = seen._replace(place=jnp.where(question.inverse != 0, seen.place, -1))
    one = jax.checkpoint(partial(_of_subject, list(tables), models, jnp.asarray(question.worth)))
    predicted, outcome = lax.map(one, (list(indices), seen), batch_size=max(_CELLS // len(question.worth), 1))
    return weights @ (predicted + question.inverse * jnp.exp(moves[1]) * (outcome - predicted)) / jnp.sum(weights)


def augmented_influence(question: Question, seen: Followed, models: Models) -> tuple[Array, tuple[Array, Array]]:
    """The estimate; each row's influence were the treatment weights known; and its derivative in their logarithms."""
    zeros = jnp.zeros_like(seen.weights)
    return jax.value_and_grad(augmented_mean)((zeros, zeros), question, seen, models)
