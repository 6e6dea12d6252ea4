"""Likelihoods and curves of hazards that are given for each row, period and cause, as a network gives them.

Causes are numbered from 1, and 0 is censoring. With one cause its axis may be left out.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.faults import is_code
from survjax.core.contract.public import public
from survjax.core.multistate.incidence import Incidence, cumulative_incidence, failures_in_step
from survjax.core.numerics.arrays import as_float, weighted_sum, weights_or_ones
from survjax.core.numerics.scan import rising_sum

_BY_PERIOD = "nm|nmk"


def _by_cause(values: ArrayLike) -> Array:
    return jnp.atleast_3d(as_float(values))


def _log_chances(logits: Array) -> Array:
    """Of lasting through each period, and then of failing in it from each cause."""
    logits = jnp.minimum(logits, jnp.finfo(logits.dtype).max ** 0.5)  # infinity is a certain failure
    return jax.nn.log_softmax(jnp.pad(logits, ((0, 0), (0, 0), (1, 0))), axis=2)


def _are_periods(logits: Array, period: Array, cause: Array, entry: Array | None, **_: object) -> Array:
    periods, causes = _by_cause(logits).shape[1:]
    return is_code(period, periods) & is_code(cause, causes + 1) & (entry is None or is_code(entry, period + 1))


@public("pointwise", shapes={"logits": _BY_PERIOD, "period": "n", "entry": "n"}, valid=_are_periods)
def discrete_hazard_loglik(
    logits: ArrayLike,
    period: ArrayLike,
    cause: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    entry: ArrayLike | None = None,
    pointwise: bool = False,
) -> Array:
    """The log-likelihood of hazards in discrete time: a multinomial logit in each period (Tutz and Schmid 2016).

        the chance of failing from cause k in a period, having reached it = exp(logit_k) / (1 + sum of exp(logits))

    Args:
        logits: (n, periods, causes), or (n, periods) for one cause.
        period: (n,) each row's last period, counted from 0. A censored row has lasted through all of it.
        cause: (n,) from 1, or 0 for a censored row.
        entry: (n,) each row's first period at risk; by default 0.
        pointwise: give each row's weighted term, (n,), in place of their sum.

    >>> from survjax import core
    >>> round(float(jnp.exp(core.discrete_hazard_loglik(jnp.zeros((1, 3)), jnp.array([1]), jnp.array([1])))), 2)
    0.25
    """
    logits = _by_cause(logits)
    weights = weights_or_ones(weights, logits)
    periods = jnp.arange(logits.shape[1])[None, :]
    last = jnp.asarray(period)[:, None]
    at_risk = (weights != 0)[:, None] & (periods <= last) & (entry is None or periods >= jnp.asarray(entry)[:, None])
    outcome = jnp.where(periods == last, jnp.asarray(cause)[:, None], 0)
    is_seen = at_risk[:, :, None] & (outcome[:, :, None] == jnp.arange(1 + logits.shape[2])[None, None, :])
    log_chances = _log_chances(jnp.where(at_risk[:, :, None], logits, 0))
    return weighted_sum(jnp.sum(jnp.where(is_seen, log_chances, 0), axis=(1, 2)), weights, pointwise)


@public(shapes={"logits": _BY_PERIOD}, row_by_row=True)
def discrete_hazard_curves(logits: ArrayLike) -> Incidence:
    """Survival, (n, periods), and incidences, (n, periods, causes), at the end of each period.

    The model is that of `discrete_hazard_loglik`.

    >>> from survjax import core
    >>> core.discrete_hazard_curves(jnp.zeros((1, 2))).survival.round(2).tolist()
    [[0.5, 0.25]]
    """
    log_chances = _log_chances(_by_cause(logits))
    log_survival = -jax.vmap(rising_sum)(-log_chances[:, :, 0])
    reached = jnp.pad(log_survival[:, :-1], ((0, 0), (1, 0)))
    failures = jnp.exp(reached[:, :, None] + log_chances[:, :, 1:])
    return Incidence(jnp.exp(log_survival), jax.vmap(rising_sum)(failures))


def _checked_edges(edges: ArrayLike, log_rates: Array) -> Array:
    """NaN unless they rise."""
    edges, periods = jnp.asarray(edges, log_rates.dtype), log_rates.shape[1]
    if len(edges) != periods + 1:
        raise ValueError(f"edges has shape {edges.shape}; give one more than the {periods} periods of log_rates.")
    return jnp.where(jnp.all(edges[1:] > edges[:-1]) & jnp.isfinite(edges[0]), edges, jnp.nan)


def _period_of(times: Array, edges: Array) -> Array:
    """A period holds its right edge, and the first one both."""
    return jnp.sum(times[:, None] > edges[None, 1:-1], axis=1)


def _are_covered(log_rates: Array, time: Array, cause: Array, edges: Array, start: Array | None, **_: object) -> Array:
    log_rates = _by_cause(log_rates)
    edges = _checked_edges(edges, log_rates)
    time = jnp.asarray(time, log_rates.dtype)
    first = edges[0] if start is None else jnp.asarray(start, log_rates.dtype)
    is_inside = (edges[0] <= first) & (first <= time) & (time <= edges[-1]) & jnp.isfinite(time)
    return is_inside & is_code(cause, log_rates.shape[2] + 1)


@public("pointwise", shapes={"log_rates": _BY_PERIOD, "edges": "e"}, valid=_are_covered)
def piecewise_hazard_loglik(
    log_rates: ArrayLike,
    time: ArrayLike,
    cause: ArrayLike,
    edges: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    start: ArrayLike | None = None,
    pointwise: bool = False,
) -> Array:
    """The log-likelihood of cause-specific rates that are constant within periods (Friedman 1982).

        sum over rows of w [log rate of its cause at its time - sum over periods of its time in each x all their rates]

    Args:
        log_rates: (n, periods, causes), or (n, periods) for one cause.
        time, cause: (n,). Causes are numbered from 1, and 0 is censoring.
        edges: (periods + 1,), rising. A period holds its right edge. A time outside them makes the result NaN, so let
            the last be infinite to leave the last period open.
        start: (n,) the times since which rows have been at risk; by default the first edge.
        pointwise: give each row's weighted term, (n,), in place of their sum.

    >>> from survjax import core
    >>> log_rates, edges = jnp.log(jnp.array([[2.0, 1.0]])), jnp.array([0, 1, jnp.inf])
    >>> round(float(core.piecewise_hazard_loglik(log_rates, jnp.array([1.5]), jnp.array([1]), edges)), 2)
    -2.5
    """
    log_rates = _by_cause(log_rates)
    weights = weights_or_ones(weights, log_rates)
    edges = _checked_edges(edges, log_rates)
    start, time = (
        jnp.where(weights != 0, jnp.asarray(values, edges.dtype), edges[0])
        for values in (edges[0] if start is None else start, time)
    )
    exposure = jnp.diff(jnp.clip(edges[None, :], start[:, None], time[:, None]), axis=1)[:, :, None]
    expected = exposure * jnp.exp(jnp.where(exposure > 0, log_rates, 0))
    ends = _period_of(time, edges)[:, None] == jnp.arange(log_rates.shape[1])[None, :]
    fails = jnp.where(weights != 0, jnp.asarray(cause), 0)[:, None] == jnp.arange(1, log_rates.shape[2] + 1)[None, :]
    observed = jnp.where(ends[:, :, None] & fails[:, None, :], log_rates, 0)
    return weighted_sum(jnp.sum(observed - expected, axis=(1, 2)), weights, pointwise)


@public(shapes={"log_rates": _BY_PERIOD, "edges": "e", "times": "|t"}, row_by_row=True)
def piecewise_hazard_curves(log_rates: ArrayLike, edges: ArrayLike, times: ArrayLike) -> Incidence:
    """Survival, (n, times), and incidences, (n, times, causes), in the model of `piecewise_hazard_loglik`.

    They are exact within periods too (Hempenius and Mulder, equation 2.24), and NaN past the last edge.

    >>> from survjax import core
    >>> found = core.piecewise_hazard_curves(jnp.zeros((1, 1, 2)), jnp.array([0, jnp.inf]), jnp.array([1.0]))
    >>> round(float(found.incidence[0, 0, 0]), 2)
    0.43
    """
    log_rates = _by_cause(log_rates)
    rates, edges = jnp.exp(log_rates), _checked_edges(edges, log_rates)
    at = jnp.ravel(jnp.asarray(times, rates.dtype))
    period = _period_of(at, edges)
    whole_periods = jnp.pad(rates[:, :-1] * jnp.diff(edges[:-1])[None, :, None], ((0, 0), (1, 0), (0, 0)))
    survival, incidence = (values[:, period] for values in jax.vmap(cumulative_incidence)(whole_periods))
    is_known, longest = at <= edges[-1], jnp.finfo(at.dtype).max ** 0.4
    rest = rates[:, period] * jnp.where(is_known, jnp.clip(at - edges[period], 0, longest), 0)[None, :, None]
    states = survival * jnp.exp(-jnp.sum(rest, axis=2)), incidence + survival[:, :, None] * failures_in_step(rest)
    found = jnp.where(is_known[None, :], states[0], jnp.nan), jnp.where(is_known[None, :, None], states[1], jnp.nan)
    return Incidence(*(values if jnp.ndim(times) else values[:, 0] for values in found))
