"""Predicted cumulative hazards of a Cox model, and their variance (Tsiatis 1981)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from survjax.core.cox.fit import CoxData, linear_predictor, moments
from survjax.core.curves.baseline import accumulate, sorted_baseline
from survjax.core.risk.sets import sum_events
from survjax.core.risk.terms import per_denominator


class HazardParts(NamedTuple):
    """Running sums at each position, for a subject at the centre of X."""

    hazard: Any  # minus log survival, by the chosen baseline
    sum_hazard: Any  # the sum of weight / denominator, which the variance is built on
    variance: Any  # were the coefficients known
    mean: Any  # (n, p) the risk-set means of X, summed against the hazard


def hazard_parts(coef: Array, data: CoxData, baseline: str, reference_eta: Array) -> HazardParts:
    """The parts of a prediction. `data` has Efron's terms for the Efron baseline, and Breslow's for the others.

    R's variance for the Kalbfleisch-Prentice curve is of Greenwood's form, in which the deaths are taken from a risk
    set measured in subjects whose linear predictor is `reference_eta`.
    """
    at, risk = moments(coef, data), data.risk
    scale, remaining = jnp.exp(-at.shift), at.denominators
    if baseline == "kalbfleisch-prentice":
        deaths = sum_events(data.weights, risk) * jnp.exp(reference_eta) * scale
        remaining = jnp.where(deaths < remaining * (1 - 1e-12), remaining - deaths, remaining)
    jumps = at.hazard * scale
    variance = per_denominator(jumps * scale, remaining, data.terms)
    sums = accumulate(jnp.column_stack([jumps, variance, jumps[:, None] * at.means]), risk)
    hazard = sums[:, 0]
    if baseline == "kalbfleisch-prentice":
        hazard = sorted_baseline(linear_predictor(coef, data), risk, data.weights, baseline).cumulative_hazard
    return HazardParts(hazard, sums[:, 0], sums[:, 1], sums[:, 2:])


def predicted_hazard(parts: HazardParts, X: Any, relative: Any, covariance: Any) -> tuple[Any, Any]:
    """Cumulative hazards and their standard errors, (rows, times). Plain arithmetic, so NumPy arrays will do.

    Args: parts: read at each row's times, or at common ones with a first axis of 1. X: (rows, p), centred.
    """
    X_cov, hazard = X @ covariance, parts.sum_hazard
    own, shared = (X_cov * X).sum(-1)[:, None], ((parts.mean @ covariance) * parts.mean).sum(-1)
    cross = X_cov @ parts.mean[0].T if len(parts.mean) == 1 else (parts.mean @ X_cov[:, :, None])[:, :, 0]
    variance = parts.variance + shared + hazard * (hazard * own - 2 * cross)
    return parts.hazard * relative[:, None], abs(variance) ** 0.5 * relative[:, None]
