"""The denominators of the partial likelihood: its *terms*, under either rule for ties."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.numerics.arrays import as_float, check_option, expand, take
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.sets import RiskSets, head_sums, sort_rows, sorted_weights, sum_events, tail_sums
from survjax.runtime.internals import is_traced

TIES = ("efron", "breslow")
UNTIED = "no tied deaths"  # stands in for either rule where no deaths are tied, and needs no sums


class Terms(NamedTuple):
    """Term j stands for the risk set at `first[j]`, less `fraction[j]` of the deaths tied there.

    Under Breslow's rule tied deaths make one term, at the first of them, and only `weight` is needed.
    """

    weight: Array  # zero at a position that holds no term
    fraction: Array | None = None
    first: Array | None = None
    last: Array | None = None


def needed_rule(risk: RiskSets, ties: str) -> str:
    """The rule that these rows need: `ties`, or the cheaper UNTIED if that is known before the program runs."""
    if any(map(is_traced, (risk.event, risk.first, risk.last))):
        return ties
    return ties if (np.asarray(risk.event) & (np.asarray(risk.first) != np.asarray(risk.last))).any() else UNTIED


def likelihood_terms(risk: RiskSets, weights: Array, ties: str) -> Terms:
    """One term a position. Under Efron's rule, d tied deaths have fractions 0, 1/d, ... and share their weight.

    Args: weights: (n,), or (n, k) for k weightings at once.
    """
    deaths = jnp.where(expand(risk.event, weights), weights, 0)
    position = jnp.arange(weights.shape[0])
    if ties == UNTIED:
        return Terms(deaths)
    check_option("ties", ties, TIES)
    is_tied = risk.first != position
    if ties == "breslow":
        return Terms(jnp.where(expand(is_tied, deaths), 0, running_sum(deaths, risk.last != position, reverse=True)))
    present = (deaths != 0).astype(weights.dtype)
    so_far = running_sum(jnp.stack([present, deaths], axis=1), is_tied)
    totals = take(so_far, risk.last)
    share = present / jnp.maximum(totals[:, 0], 1)
    return Terms(totals[:, 1] * share, (so_far[:, 0] - 1) * share, risk.first, risk.last)


def sum_while_at_risk(increments: Array, risk: RiskSets) -> Array:
    """Each position's sum of `increments`, which sit at deaths, over the times at which its row is at risk."""
    # Breslow's terms put a time's total on its first position, so each tied row gets it, whenever it entered.
    return head_sums(likelihood_terms(risk, increments, "breslow").weight, risk)


def repeated_terms(risk: RiskSets, weights: Array, counts: Array, slots: int) -> Terms:
    """Efron's terms when row i is repeated `counts[i]` times: one for each copy of a death, of which `slots` fit.

    `weights` are the copies' totals. Passing them to `likelihood_terms` would count each death once.
    """
    copies = jnp.where(risk.event & (weights != 0), counts, 0).astype(jnp.int32)
    through, slot = running_sum(copies), jnp.arange(slots, dtype=jnp.int32)
    owner = jnp.minimum(running_sum(jnp.zeros(slots, jnp.int32).at[through].add(1, mode="drop")), len(copies) - 1)
    first, last = take(risk.first, owner), take(risk.last, owner)
    before = take(through - copies, first)
    share = jnp.where(slot < through[-1], 1 / jnp.maximum(take(through, last) - before, 1).astype(weights.dtype), 0)
    weight = jnp.where(through[-1] > slots, jnp.nan, take(sum_events(weights, risk), owner) * share)
    return Terms(weight, (slot - before) * share, first, last)


def term_sums(values: Array, risk: RiskSets, terms: Terms) -> Array:
    """Each term's sum of `values`, which are in position order."""
    tails = tail_sums(values, risk)
    if terms.fraction is None or terms.first is None or terms.last is None:
        return tails
    at_risk = take(tails, terms.first)
    dying = at_risk - take(tails, terms.last) + take(values, terms.last)
    return at_risk - expand(terms.fraction, dying) * dying


def row_sums(values: Array, risk: RiskSets, terms: Terms) -> Array:
    """The transpose of `term_sums`: each position's sum of `values` over the terms that it is part of."""
    if terms.fraction is None or terms.first is None or terms.last is None:
        return head_sums(values, risk)
    zeros = jnp.zeros(risk.order.shape + values.shape[1:], values.dtype)

    def collect(values: Array, index: Array) -> Array:
        return zeros.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    spared = expand(terms.fraction, values) * values
    at_last = collect(spared, terms.last)
    return head_sums(collect(values - spared, terms.first) + at_last, risk) - at_last


def relative_risks(eta: Array, risk: RiskSets, weights: Array) -> tuple[Array, Array]:
    """exp(eta - shift), which is zero for absent rows, and the shift: the largest eta of the row's stratum.

    In float32, whose range is easily left, a wide spread of eta is shifted towards its middle.
    """
    masked = lax.stop_gradient(jnp.where(weights != 0, eta, jnp.finfo(eta.dtype).min))
    if risk.stratum is None:
        shift = jnp.max(masked, axis=0)
    else:
        largest = jax.ops.segment_max(masked, risk.stratum, risk.stratum.shape[0], indices_are_sorted=True)
        shift = take(largest, risk.stratum)
    shift = jnp.where(shift == jnp.finfo(eta.dtype).min, 0, shift)
    if eta.dtype == jnp.float32:
        spread = jnp.max(jnp.where(weights != 0, shift - masked, 0), axis=0)
        shift = shift - jnp.clip(spread - 40, 0, 60)
    return jnp.where(weights != 0, jnp.exp(jnp.where(weights != 0, eta - shift, 0)), 0), shift


def in_position_order(values: ArrayLike, risk: RiskSets, weights: ArrayLike | None) -> tuple[Array, Array]:
    """Sort a linear predictor or a design matrix with its weights, and blank the rows of weight zero."""
    values = as_float(values)
    weights = sorted_weights(weights, risk, values.dtype)
    return jnp.where(expand(weights != 0, values), sort_rows(values, risk), 0), weights


def per_denominator(values: Array, denominators: Array, terms: Terms) -> Array:
    """values / denominators for the terms that hold a death, and zero for the others."""
    holds = expand(terms.weight != 0, values)
    return jnp.where(holds, values / jnp.where(holds, expand(denominators, values), 1), 0)
