"""A block of refits as weightings of the rows. Arrays are (rows, refits), so one pass serves them all."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from survjax.core.cox.fit import CoxData
from survjax.core.numerics.arrays import safe_divide
from survjax.core.risk.terms import UNTIED, likelihood_terms

DIRECT_TERMS = 8


class Weightings(NamedTuple):
    """How each refit weighs the rows. The data's offset must keep exp(eta) in range at the known fit."""

    weights: Array  # of all a row's copies together
    copies: Array | None  # if a row can count as several tied deaths, as it does in a resample under Efron's rule
    ties: str  # the rule for the rows themselves: the model's, or UNTIED

    def under_breslow(self) -> "Weightings":
        """The same weights under the cheaper rule."""
        return Weightings(self.weights, None, UNTIED if self.ties == UNTIED else "breslow")


class Deaths(NamedTuple):
    """The deaths of each time, at its first position."""

    weight: Array  # under Efron's rule their mean; otherwise their total
    number: Array | None  # under Efron's rule


def deaths_of(refits: Weightings, data: CoxData) -> Deaths:
    """Each refit's deaths."""

    def by_time(values: Array) -> Array:
        return likelihood_terms(data.risk, values, refits.under_breslow().ties).weight

    total = by_time(refits.weights)
    if refits.copies is None and refits.ties != "efron":
        return Deaths(total, None)
    count = by_time(
        jnp.where(refits.weights != 0, 1 if refits.copies is None else refits.copies, 0).astype(total.dtype)
    )
    return Deaths(safe_divide(total, count), count)


def efron_fraction(first: Array, step: Array, count: Array) -> tuple[Array, Array]:
    """The sum of 1 / (first - k step), over k below both count and DIRECT_TERMS, as a numerator and a denominator.

    The denominator is the product of those factors.
    """
    numerator, denominator = jnp.zeros_like(first), jnp.ones_like(first)
    for k in range(DIRECT_TERMS):
        factor = jnp.where(k < count, first - k * step, 1)
        numerator = numerator * factor + jnp.where(k < count, denominator, 0)
        denominator = denominator * factor
    return numerator, denominator


def efron_sum(first: Array, step: Array, count: Array) -> Array:
    """`efron_fraction` as one number."""
    if first.dtype == jnp.float64:
        return jnp.divide(*efron_fraction(first, step, count))
    inverse = 1 / jnp.where(count > 0, first, 1)  # in float32 the product would overflow
    return inverse * jnp.divide(*efron_fraction(jnp.ones_like(first), step * inverse, count))
