"""Estimated weights as the table layer runs them, and their derivatives.

Each `Program` here is from a factor on every subject's weight to the logarithm of every padded row's estimated weight.
That is finite in a row that has none, and NaN in all if a model cannot be fitted.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.inference.resampling import Program
from survjax.core.numerics.arrays import EitherArray, safe_divide, take
from survjax.core.numerics.newton import Solution, has_failed
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.sets import RiskSets
from survjax.core.weights.blocks import weights_in_block
from survjax.core.weights.censoring import censoring_hazards
from survjax.core.weights.logistic import Choices, log_probabilities, refit_logistic, solve_logistic
from survjax.core.weights.treatment import log_treatment_weights
from survjax.trees import PyTree


def log_weights(factors: Array, program: Program) -> Array:
    """Its result."""
    return program.function(factors, *program.shared)


class Counted(NamedTuple):
    """How much each row counts in a model of weights."""

    subject: EitherArray | None  # None if each row is one
    given: EitherArray  # 0 for a row that the model leaves out
    estimated: Program | None  # further weights, such as those of a case-cohort sample

    def under(self, factors: Array) -> Array:
        """The rows' weights."""
        own = jnp.asarray(self.given) * (
            factors[: len(self.given)] if self.subject is None else take(factors, self.subject)
        )
        return own if self.estimated is None else own * jnp.exp(log_weights(factors, self.estimated))


def logistic_at(factors: Array, counted: Counted, rows: Choices) -> tuple[Array, Solution]:
    """The log probabilities, and the fit."""
    found = solve_logistic(rows._replace(weights=counted.under(factors)))
    return jnp.where(has_failed(found), jnp.nan, log_probabilities(found.coef, rows.XT)), found


def by_logistic(factors: Array, counted: Counted, rows: Choices, known: Solution, estimand: str, treated: int) -> Array:
    """Each row's own factor."""
    log_p = log_probabilities(refit_logistic(rows._replace(weights=counted.under(factors)), known), rows.XT)
    found = log_treatment_weights(log_p, rows.chosen, estimand, treated)
    return found * (counted.given != 0)


def cox_at(
    factors: Array, counted: Counted, XT: EitherArray, risk: RiskSets, ties: str, near: EitherArray | None
) -> tuple[Array, Solution]:
    """Each row's hazard of censoring, and the fit."""
    hazards, found = censoring_hazards(XT.T, risk, counted.under(factors), ties, near)
    return jnp.where(has_failed(found), jnp.nan, hazards), found


def by_cox(factors: Array, counted: Counted, XT: EitherArray, risk: RiskSets, ties: str, near: Array) -> Array:
    """Each row's own factor."""
    return cox_at(factors, counted, XT, risk, ties, near)[0]


def by_shares(factors: Array, strata: Array, is_drawn: Array, count: int, subject: Array) -> Array:
    """Each stratum's subjects over those of them who were drawn."""
    every, drawn = (jax.ops.segment_sum(own, strata, count) for own in (factors, factors * is_drawn))
    return take(jnp.log(jnp.where(drawn > 0, safe_divide(every, drawn), 1)), take(strata, subject))


def by_function(factors: Array, counted: Counted, function: Callable[[Array], Array], count: int) -> Array:
    """A user's, of the first `count` rows."""
    found = function(counted.under(factors)[:count])
    return jnp.pad(
        jnp.log(jnp.where((found == 0) | (counted.given[:count] == 0), 1, found)), (0, len(counted.given) - count)
    )


def over_histories(factors: Array, own: Program, order: Array, back: Array, continues: Array, is_later: bool) -> Array:
    """The product of a subject's factors up to each row; or if they hold only `is_later`, of those before it."""
    steps = take(log_weights(factors, own), order)
    return take(running_sum(steps, continues) - is_later * steps, back)


def product(factors: Array, above: tuple[Program, ...], below: tuple[Program, ...] = ()) -> Array:
    """Of some weights, over that of others."""
    return sum(log_weights(factors, own) for own in above) - sum(log_weights(factors, own) for own in below)  # type: ignore[return-value]


def truncated(factors: Array, own: Program, bounds: Array) -> Array:
    """A weight that lies beyond a bound is held there, and so does not move with its model."""
    found = log_weights(factors, own)
    return jnp.where(found < bounds[0], bounds[0], jnp.where(found > bounds[1], bounds[1], found))


def pulled_back(factors: Array, program: Program, values: Array) -> Array:
    """The gradients of some combinations of the log weights: from (k, rows) to (k, subjects)."""
    return jax.vmap(jax.vjp(lambda own: log_weights(own, program), factors)[1])(values)[0]


def pushed_forward(factors: Array, program: Program, moves: Array) -> Array:
    """The log weights' derivatives along some moves: from (k, subjects) to (k, rows)."""
    return jax.vmap(lambda move: jax.jvp(lambda own: log_weights(own, program), (factors,), (move,))[1])(moves)


def logistic_in_block(
    factors: Array, units: Array, wanted: Array, counted: Counted, rows: Choices, *others: PyTree
) -> Array:
    """`weights_in_block`, from the arguments of `by_logistic`. Args: units: of the subjects."""
    units = units[: len(counted.given)] if counted.subject is None else take(units, counted.subject)
    return weights_in_block(factors, units, wanted, rows._replace(weights=counted.given), *others)


def rearranged(factors: Array, own: Program, subjects: Array, rows: Array) -> Array:
    """On another table. Args: subjects: the places of its own among that one's. rows: of that one's among its own."""
    return take(log_weights(take(factors, subjects), own), rows)
