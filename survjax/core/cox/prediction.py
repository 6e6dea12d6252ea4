"""Predicted cumulative hazards of a Cox model, and their variance (Tsiatis 1981)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from survjax.core.cox.fit import CoxData, Moments, linear_predictor, moments
from survjax.core.curves.baseline import accumulate_curve, sorted_baseline
from survjax.core.risk.sets import sum_events
from survjax.core.risk.terms import per_denominator


class HazardParts(NamedTuple):
    """Running sums at each position, for a subject at the centre of X."""

    hazard: Any  # minus log survival, by the chosen baseline
    sum_hazard: Any  # the sum of weight / denominator, which the variance is built on
    variance: Any  # were the coefficients known
    mean: Any  # (n, p) the risk-set means of X, summed against the hazard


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


def predicted_hazard(parts: HazardParts, X: Any, relative: Any, covariance: Any) -> tuple[Any, Any]:
    """Cumulative hazards and their standard errors, (rows, times). Plain arithmetic, so NumPy arrays will do.

    Args: parts: read at each row's times, or at common ones with a first axis of 1. X: (rows, p), centred.
    """
    X_cov, hazard = X @ covariance, parts.sum_hazard
    own = (X_cov * X).sum(-1)[:, None]
    shared = ((parts.mean @ covariance) * parts.mean).sum(-1)
    cross = X_cov @ parts.mean[0].T if len(parts.mean) == 1 else (parts.mean @ X_cov[:, :, None])[:, :, 0]
    variance = parts.variance + shared + hazard * (hazard * own - 2 * cross)
    return parts.hazard * relative[:, None], abs(variance) ** 0.5 * relative[:, None]
