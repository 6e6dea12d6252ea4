"""The running sums from which a Cox model's cumulative hazards and their variance are predicted."""

import jax.numpy as jnp
from jax import Array

from survjax.core.cox.fit import CoxData, Moments, linear_predictor, moments
from survjax.core.curves.baseline import accumulate_curve, sorted_baseline
from survjax.core.curves.proportional import HazardParts
from survjax.core.risk.sets import sum_events
from survjax.core.risk.terms import per_denominator


def hazard_parts(at: Moments, data: CoxData, remaining: Array | None = None) -> HazardParts:
    """The parts of a prediction under the rule of `data`'s terms. `remaining` replaces the variance's denominators."""
    scale = jnp.exp(-at.shift)
    jumps = at.hazard * scale
    variance = per_denominator(jumps * scale, at.denominators if remaining is None else remaining, data.terms)
    sums = accumulate_curve(jnp.column_stack([jumps, variance, jumps[:, None] * at.means]), data.risk)
    return HazardParts(sums[:, 0], sums[:, 0], sums[:, 1], sums[:, 2:])


def product_limit_parts(coef: Array, data: CoxData, reference_eta: Array) -> HazardParts:
    """The same for the Kalbfleisch-Prentice curve, from Breslow's terms.

    R's variance is of Greenwood's form, in which the deaths are taken from a risk set measured in subjects whose
    linear predictor is `reference_eta`.
    """
    at = moments(coef, data)
    deaths = sum_events(data.weights, data.risk) * jnp.exp(reference_eta - at.shift)
    remaining = jnp.where(deaths < at.denominators * (1 - 1e-12), at.denominators - deaths, at.denominators)
    curve = sorted_baseline(linear_predictor(coef, data), data.risk, data.weights, "kalbfleisch-prentice")
    return hazard_parts(at, data, remaining)._replace(hazard=curve.cumulative_hazard)
