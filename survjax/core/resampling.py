"""Bootstrap replicates as weights on fixed risk sets, so that nothing is sorted again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.numerics import take
from survjax.core.risk import RiskSets
from survjax.core.terms import Terms, likelihood_terms, repeated_terms

METHODS = ("resample", "multiplier")


class Scheme(NamedTuple):
    """How replicates are drawn. A *unit* is a cluster, or else a row."""

    seed: Array
    units: Array  # (n,) each row's unit, in the caller's order
    n_units: Array
    method: str
    slots: int  # room for the deaths of a resample, under Efron's rule


def unit_weights(number: Array, scheme: Scheme) -> Array:
    """How often each unit is drawn in one replicate, or its exponential multiplier. Padding changes no draw."""
    key, size = jax.random.fold_in(jax.random.key(scheme.seed), number), len(scheme.units)
    if scheme.method == "multiplier":
        return jax.random.exponential(key, (size,))
    draws = (jax.random.uniform(key, (size,)) * scheme.n_units).astype(jnp.int32)
    return jnp.zeros(size).at[draws].add(jnp.arange(size) < scheme.n_units, mode="promise_in_bounds")


def reweighted(number: Array, scheme: Scheme, risk: RiskSets, weights: Array, ties: str) -> tuple[Array, Terms]:
    """One replicate's weights and terms. `weights` are in position order."""
    counts = take(unit_weights(number, scheme), take(scheme.units, risk.order))
    if ties == "efron" and scheme.method == "resample":
        return counts * weights, repeated_terms(risk, counts * weights, counts, scheme.slots)
    return counts * weights, likelihood_terms(risk, counts * weights, ties)
