"""Who is known to have had the event by a horizon, and the weights that stand in for those who were censored first."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.numerics.arrays import following, previous, safe_divide, take
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.device_sort import coarse_risk_sets
from survjax.core.risk.sets import RiskSets, end_of_time, ends_time, sort_rows, ties_previous, unsort_rows
from survjax.core.risk.terms import in_position_order
from survjax.core.weights.baselines import Censoring


class Measure(NamedTuple):
    """An estimate, and each row's weight times its derivative in that weight, in the caller's row order."""

    estimate: Array
    influence: Array  #: (..., n) sum it within any clusters before squaring

    @property
    def se(self) -> Array:
        """The infinitesimal jackknife's standard error, for independent rows."""
        return jnp.linalg.norm(self.influence, axis=-1)


class Outcomes(NamedTuple):
    """The rows at one horizon, in position order."""

    predicted: Array
    weights: Array
    risk: RiskSets
    is_case: Array  # had the event by the horizon
    is_other: Array  # had a competing event by then
    lost: Array  # the weights of those censored by then
    inverse: Array  # 1 / G at the row's time or the horizon; 0 for those censored by then
    at_risk: Array
    is_followed: Array  # () whether anyone is known to outlast the horizon
    through_model: Callable[[Array], Array] | None = None  # `through_censoring`, if G has covariates

    @property
    def mass(self) -> Array:
        """Weights under which the known outcomes stand for everyone's."""
        return self.weights * self.inverse


def outcomes_at(
    predicted: ArrayLike,
    risk: RiskSets,
    time: ArrayLike,
    weights: ArrayLike | None,
    competing: ArrayLike | None,
    censoring: Censoring | None = None,
) -> Outcomes:
    """G is Kaplan-Meier's or a Cox model's. In both, events go ahead of censorings at the same time."""
    if risk.stratum is not None or risk.entries is not None:
        raise ValueError("Predicted risks are judged from time zero in one sample: give no strata and no start times.")
    predicted, weights = in_position_order(predicted, risk, weights)
    has_ended = risk.time <= time
    other = jnp.zeros_like(has_ended) if competing is None else sort_rows(jnp.asarray(competing) != 0, risk)
    # Where follow-up stops at the horizon, those censored then are known to be free of the event.
    has_ended &= jnp.any(~has_ended & (weights != 0)) | (risk.time < time) | risk.event | other
    is_case, is_other = has_ended & risk.event, has_ended & other & ~risk.event
    is_lost = has_ended & ~is_case & ~is_other
    tails = running_sum(weights, reverse=True)
    lost = jnp.where(is_lost, weights, 0)
    odds = safe_divide(running_sum(lost, ties_previous(risk)), following(tails))
    inverse = jnp.exp(previous(running_sum(jnp.where(ends_time(risk), jnp.log1p(odds), 0))))
    known = jnp.where(is_lost, 0, inverse)
    is_followed = jnp.any(~has_ended & (weights != 0))
    found = Outcomes(predicted, weights, risk, is_case, is_other, lost, known, take(tails, risk.first), is_followed)
    if censoring is None:
        return found

    def hazards(own: Array) -> Array:
        return sort_rows(censoring.hazards(unsort_rows(own, risk), jnp.asarray(time)), risk)

    logs, pull_back = jax.vjp(hazards, weights)
    known = jnp.where(is_lost | (weights == 0), 0, jnp.exp(jnp.where(weights == 0, 0, logs)))
    return found._replace(inverse=known, through_model=lambda shares: weights * pull_back(shares)[0])


def through_censoring(shares: Array, rows: Outcomes) -> Array:
    """Each row's influence by way of G, on a measure in which the known outcomes have these shares.

    As in riskRegression, it is the influence of the Nelson-Aalen estimate of censoring.
    """
    if rows.through_model is not None:
        return rows.through_model(shares)
    end = end_of_time(rows.risk)
    jumps = rows.lost * safe_divide(take(following(running_sum(shares, reverse=True)), end), rows.at_risk)
    return jumps - rows.weights * take(running_sum(safe_divide(jumps, rows.at_risk)), end)


def weighted_mean(values: Array, rows: Outcomes) -> Measure:
    """The mean over everyone of something that is seen only with the outcome, in position order."""
    total = jnp.sum(rows.weights)
    shares = rows.mass * values / total
    return Measure(jnp.sum(shares), shares - rows.weights * jnp.sum(shares) / total + through_censoring(shares, rows))


def reported(found: Measure, rows: Outcomes) -> Measure:
    """In the caller's row order; and NaN if the horizon is past the follow-up, or a risk is no probability."""
    is_sound = rows.is_followed & jnp.all((rows.predicted >= 0) & (rows.predicted <= 1) & (rows.weights >= 0))
    fault = jnp.where(is_sound, 0, jnp.nan).astype(found.estimate.dtype)
    return Measure(found.estimate + fault, unsort_rows(found.influence.T, rows.risk).T + fault)


class Ranking(NamedTuple):
    """The positions by rising predicted risk, and how many lie strictly below each."""

    order: Array
    rank: Array


def ranking(predicted: Array) -> Ranking:
    """Risks that differ only in their last few bits count as tied."""
    sets = coarse_risk_sets(predicted, jnp.zeros(predicted.shape, bool))
    return Ranking(sets.order, unsort_rows(sets.first, sets))
