"""Bootstrap replicates as weights on fixed risk sets, so that nothing is sorted again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from survjax.core.cox.fit import CoxData
from survjax.core.numerics.arrays import take
from survjax.core.numerics.newton import Solution, Status
from survjax.core.refits.blocks import contributions, near, refit_block
from survjax.core.refits.by_array import cross
from survjax.core.refits.lanes import Lanes
from survjax.core.refits.leave_out import LeftOut
from survjax.core.risk.sets import RiskSets
from survjax.core.risk.terms import Terms, likelihood_terms, repeated_terms
from survjax.runtime.draws import quick_key

METHODS = ("resample", "multiplier")


class Scheme(NamedTuple):
    """How replicates are drawn. A *unit* is a cluster, or else a row."""

    seed: Array
    units: Array  # (n,) each row's unit, in the caller's order
    n_units: Array
    method: str
    slots: int  # room for the deaths of a resample, under Efron's rule


def unit_weights(numbers: Array, scheme: Scheme) -> Array:
    """How often each unit is drawn, or its exponential multiplier: (units, replicates). Padding changes no draw."""
    keys = jax.vmap(lambda number: quick_key(jax.random.fold_in(jax.random.key(scheme.seed), number)))(numbers)
    size, width = len(scheme.units), len(numbers)
    if scheme.method == "multiplier":
        return jax.vmap(lambda key: jax.random.exponential(key, (size,)))(keys).T
    words = jax.vmap(lambda key: jax.random.bits(key, (-(-size // 2),), jnp.uint64))(keys)
    counts, lanes = jnp.zeros(size * width), jnp.arange(width, dtype=jnp.int32)[:, None]
    for half in range(2):
        draws = ((words >> 32 * half) & 2**32 - 1) * scheme.n_units.astype(jnp.uint64) >> 32
        is_drawn = jnp.tile(jnp.arange(half, 2 * words.shape[1], 2) < scheme.n_units, width)
        places = (draws.astype(jnp.int32) * width + lanes).ravel()
        counts = counts.at[places].add(is_drawn, mode="promise_in_bounds", wrap_negative_indices=False)
    return counts.reshape(size, width)


def reweighted(number: Array, scheme: Scheme, risk: RiskSets, weights: Array, ties: str) -> tuple[Array, Terms]:
    """One replicate's weights and terms. `weights` are in position order."""
    counts = take(unit_weights(number[None], scheme)[:, 0], take(scheme.units, risk.order))
    if ties == "efron" and scheme.method == "resample":
        return counts * weights, repeated_terms(risk, counts * weights, counts, scheme.slots)
    return counts * weights, likelihood_terms(risk, counts * weights, ties)


def resampled_block(
    numbers: Array, scheme: Scheme, dfbeta: Array, data: CoxData, full: Solution, ties: str, row_ties: str
) -> tuple[Array, Array]:
    """A block of replicates' coefficients and status. `row_ties` is `ties`, or UNTIED if the original rows are."""
    counts = take(unit_weights(numbers, scheme), take(scheme.units, data.risk.order))
    copies = counts if ties == "efron" and scheme.method == "resample" else None
    start = full.coef[None, :] + cross(dfbeta, counts - 1)
    return refit_block(Lanes(counts * data.weights[:, None], copies, row_ties), start, data, full)


def any_block(numbers: Array, is_fold: Array, scheme: Scheme, data: CoxData, full: Solution, ties: str) -> LeftOut:
    """A block of resamples, or with `is_fold` of fits that each leave a unit out. One program then serves both.

    Resamples have no contribution.
    """
    data, units = near(full.coef, data), take(scheme.units, data.risk.order)
    counts = lax.cond(
        is_fold,
        lambda: (units[:, None] != numbers.astype(units.dtype)[None, :]).astype(data.X.dtype),
        lambda: take(unit_weights(numbers, scheme), units),
    )
    lanes = Lanes(counts * data.weights[:, None], counts if ties == "efron" else None, ties)
    coef, status = refit_block(lanes, jnp.tile(full.coef, (len(numbers), 1)), data, full)
    contribution = lax.cond(is_fold, lambda: contributions(coef, lanes, data), lambda: jnp.zeros_like(coef[:, 0]))
    return LeftOut(coef, contribution, jnp.where(jnp.isfinite(contribution), status, Status.ITERATION_LIMIT.value))
