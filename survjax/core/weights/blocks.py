"""A block of replicates of two arms' treatment weights, as one loop over the rows that a CPU runs from its cache."""

from functools import reduce

import jax.numpy as jnp
from jax import Array

from survjax.core.cox.refits.by_row import at_place
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import take
from survjax.core.numerics.exponential import quick_exp
from survjax.core.numerics.newton import Solution
from survjax.core.numerics.secant import quasi_newton
from survjax.core.weights.logistic import TOLERANCE, Choices
from survjax.runtime.platforms import in_one_kernel


def _odds_against(x: Array, coef: Array) -> Array:
    """Of a row's own arm. Args: x: its columns, negated if it is in the second arm."""
    return quick_exp(reduce(jnp.add, (x[..., k, None] * coef[k] for k in range(len(coef)))))


def _scores(coef: Array, signed: Array, weights: Array, factors: Array, units: Array) -> Array:
    def loop(coef: Array, signed: Array, weights: Array, factors: Array, units: Array) -> Array:
        def residual(place: Array) -> Array:
            odds = _odds_against(at_place(signed, place), coef)
            return at_place(weights, place) * at_place(factors, at_place(units, place)) * odds / (1 + odds)

        def advance(place: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            # A residual is worked out a step ahead, or XLA would work it out again for every column.
            total, own = state
            return total - at_place(signed, place)[:, None] * own[None, :], residual(
                jnp.minimum(place + 1, len(units) - 1)
            )

        start = jnp.zeros_like(coef), residual(jnp.int32(0))
        return loops.fori_loop(jnp.int32(0), jnp.int32(len(units)), advance, start)[0]

    return in_one_kernel(loop, coef.T, signed, weights, factors, units).T


def weights_in_block(
    factors: Array, units: Array, wanted: Array, rows: Choices, known: Solution, estimand: str, treated: int
) -> Array:
    """The weights of the wanted rows, (rows, replicates). They are NaN in a replicate that scores alone do not settle.

    Args: factors: (units, replicates). units: of the model's rows.
    """
    is_second = jnp.asarray(rows.chosen)[0] != 0
    signed, width = (1 - 2 * rows.chosen[0])[:, None] * rows.XT.T, factors.shape[1]
    start, inverse = jnp.tile(known.coef, (width, 1)), jnp.tile(known.covariance, (width, 1, 1))
    coef, error, _ = quasi_newton(
        lambda coef: _scores(coef, signed, jnp.asarray(rows.weights), factors, units),
        start,
        inverse,
        known.information,
        TOLERANCE,
    )
    odds = _odds_against(take(signed, wanted), coef.T)
    if estimand == "att":
        found = jnp.where((take(is_second, wanted) == bool(treated))[:, None], 1, odds)
    else:
        found = 1 + odds if estimand == "ate" else odds / (1 + odds)
    found = jnp.where(take(rows.weights, wanted)[:, None] != 0, found, 1)  # as for any row that the model leaves out
    return found * jnp.where(error <= TOLERANCE, 1, jnp.nan)[None, :]
