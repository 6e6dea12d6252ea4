"""Incidences of new rows, from the linear predictors of cause-specific Cox models or of a Fine-Gray model."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.cox.new_rows import NEW_ROWS, centred, hazards_of_new_rows, positions_reached
from survjax.core.curves.baseline import is_last_death
from survjax.core.multistate.fine_gray import fine_gray_baseline, fine_gray_data, in_one_group
from survjax.core.multistate.incidence import Incidence, causes_match_events, incidence_in_steps, parts_of_step
from survjax.core.numerics.arrays import as_float, check_option, take, weights_or_ones
from survjax.core.risk.sets import RiskSets, sort_rows, sum_at_risk, sum_events
from survjax.core.risk.terms import TIES, in_position_order, likelihood_terms, per_denominator

_ROWS_AT_ONCE = 16


def cause_jumps(eta: Array, is_cause: Array, risk: RiskSets, weights: Array, method: str, power: int = 1) -> Array:
    """One cause's baseline hazard, at the last failure from any cause at each time; at power 2, its variance."""
    terms = likelihood_terms(risk, weights * is_cause, method)
    mass = weights * jnp.exp(eta)
    denominators = sum_at_risk(mass, risk)
    if terms.fraction is not None:
        denominators -= terms.fraction * sum_events(mass * is_cause, risk)
    return jnp.where(
        is_last_death(risk), sum_events(per_denominator(terms.weight, denominators**power, terms), risk), 0
    )


@public(
    "method",
    "step",
    shapes=NEW_ROWS | {"new_eta": "mk", "eta": "nk"},
    valid=lambda eta, **given: causes_match_events(n_causes=eta.shape[1], **given),
    row_by_row=tuple(NEW_ROWS),
)
def cox_incidence(
    new_eta: ArrayLike,
    eta: ArrayLike,
    risk: RiskSets,
    cause: ArrayLike,
    times: ArrayLike,
    weights: ArrayLike | None = None,
    method: str | None = None,
    *,
    stratum: ArrayLike | None = None,
    step: str = "product",
) -> Incidence:
    """Survival, (m, times), and incidences, (m, times, causes), of new rows under a Cox model for each cause.

    The baselines' jumps are combined as in `cumulative_incidence`, so the probabilities sum to 1. Time grows as m n.

    Args:
        new_eta, eta: (m, causes) of the new rows, and (n, causes) of those that give the baselines.
        risk, cause: of failure from any cause, as in `aalen_johansen`.
        method: of the baselines' jumps, "efron" or "breslow". By default it is the second under the product step,
            which with no covariates then gives `aalen_johansen`.
        step: "product" or "exponential".

    Other arguments are as in `cox_survival`.

    Source: Benichou and Gail (1990).

    >>> from survjax import core
    >>> risk, cause = core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0]), jnp.array([1, 2, 1, 0])
    >>> round(float(core.cox_incidence(jnp.zeros((1, 2)), jnp.zeros((4, 2)), risk, cause, 1.0).incidence[0, 0]), 2)
    0.25
    """
    parts, method = parts_of_step(step), method or ("breslow" if step == "product" else "efron")
    check_option("method", method, TIES)
    eta, weights = in_position_order(eta, risk, weights)
    new_eta, eta = centred(new_eta, eta, weights)
    is_cause = sort_rows(jnp.asarray(cause), risk)[:, None] == jnp.arange(1, eta.shape[1] + 1)[None, :]
    jumps = jax.vmap(partial(cause_jumps, risk=risk, weights=weights, method=method), 1, 1)(eta, is_cause)
    jumps, place = jnp.pad(jumps, ((1, 0), (0, 0))), jnp.arange(-1, len(eta))
    low, reached, is_known = positions_reached(risk, times, stratum, len(new_eta))

    @jax.checkpoint
    def curves(row: tuple[Array, Array, Array]) -> Incidence:
        own_eta, own_low, own_reached = row
        # Past this the curves drop at the first jump, and only the causes' ratios matter.
        own_eta -= jnp.maximum(jnp.max(own_eta) - jnp.log(jnp.finfo(own_eta.dtype).max) / 4, 0)
        increments = jnp.where((place >= own_low)[:, None], jumps, 0) * jnp.exp(own_eta)[None, :]
        return Incidence(*(take(values, own_reached) for values in incidence_in_steps(increments, parts)))

    survival, incidence = lax.map(curves, (new_eta, low, reached), batch_size=_ROWS_AT_ONCE)
    return Incidence(jnp.where(is_known, survival, jnp.nan), jnp.where(is_known[..., None], incidence, jnp.nan))


@public(shapes=NEW_ROWS | {"groups": "ng"}, valid=in_one_group, row_by_row=tuple(NEW_ROWS))
def fine_gray_incidence(
    new_eta: ArrayLike,
    eta: ArrayLike,
    risk: RiskSets,
    competing: ArrayLike,
    times: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    groups: ArrayLike | None = None,
    stratum: ArrayLike | None = None,
) -> Array:
    """The incidence of new rows, (m, times), in the model of Fine and Gray (1999): 1 - exp(-exp(new_eta) H(t)).

    Arguments are as in `fine_gray_loglik` and `cox_survival`.

    >>> from survjax import core
    >>> risk, competing = core.risk_sets([1.0, 2, 3], [0, 1, 0]), jnp.array([1, 0, 0])
    >>> round(float(core.fine_gray_incidence(jnp.zeros(1), jnp.zeros(3), risk, competing, 2.0)[0]), 2)
    0.28
    """
    eta = as_float(eta)
    new_eta, eta = centred(new_eta, eta, weights_or_ones(weights, eta))
    data = fine_gray_data(jnp.zeros((len(eta), 0), eta.dtype), risk, competing, weights, offset=eta, groups=groups)
    baseline = fine_gray_baseline(jnp.zeros(0, eta.dtype), data)[:, 0]
    return -jnp.expm1(-hazards_of_new_rows(new_eta, baseline, risk, times, stratum))
