"""The measures of a validation together, with their standard errors, and their optimism in a bootstrap replicate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.contract.weights import Carried, cluster_errors
from survjax.core.numerics.arrays import EitherArray, take
from survjax.core.risk.sets import RiskSets, sort_rows, sorted_risk_sets
from survjax.core.validation.calibration import calibration
from survjax.core.validation.concordance import time_concordance
from survjax.core.validation.outcomes import Measure, Outcomes, outcomes_at
from survjax.core.validation.scores import (
    mean_brier,
    net_benefit,
    prediction_scores,
    risk_among,
    scores_of,
    weighted_benefit,
)
from survjax.core.weights.baselines import Censoring

MEASURE_FAMILIES: dict[Callable, tuple[str, ...]] = {
    time_concordance: ("concordance", "uno_concordance"),
    prediction_scores: ("auc", "brier", "ipa", "observed_expected"),
    calibration: ("slope", "ici"),
}

MEASURES = tuple(name for names in MEASURE_FAMILIES.values() for name in names)


class Rows(NamedTuple):
    """Padded outcomes."""

    risk: RiskSets
    weights: Any
    competing: Any
    cluster: EitherArray | None
    factors: EitherArray | None = None  # on the rows' influences, if weights are counts
    carried: Carried | None = None
    censoring: Censoring | None = None

    def modelled(self, predicted: Array, time: Array) -> Outcomes:
        """At a horizon, under the model of censoring."""
        return outcomes_at(predicted, self.risk, time, self.weights, self.competing, self.censoring)


def measures_at(predicted: Array, time: Array, rows: Rows, names: tuple[str, ...]) -> Measure:
    """The named measures, along a first axis."""
    found: dict[str, Measure] = {} if rows.censoring is None else scores_of(rows.modelled(predicted, time))._asdict()
    for function, own in MEASURE_FAMILIES.items():
        if set(own) & (set(names) - set(found)):
            found |= function(predicted, rows.risk, time, rows.weights, competing=rows.competing)._asdict()
    return Measure(*map(jnp.stack, zip(*(found[name] for name in names))))


def _with_se(found: Measure, rows: Rows) -> Array:
    by_row = found.influence.reshape(-1, len(rows.weights)).T
    errors = cluster_errors(by_row, rows.cluster, rows.factors, rows.carried)
    return jnp.stack([found.estimate, jnp.linalg.norm(errors, axis=0).reshape(found.estimate.shape)])


def of_model(member: tuple, rows: Rows, names: tuple[str, ...]) -> Array:
    """The measures of (risks, time), and their standard errors."""
    return _with_se(measures_at(member[0], member[1], rows, names), rows)


def of_difference(member: tuple, rows: Rows, names: tuple[str, ...]) -> Array:
    """The same for one model's risks less another's."""
    both, time = member
    found = jax.lax.map(lambda predicted: measures_at(predicted, time, rows, names), both)
    return _with_se(jax.tree.map(lambda pair: pair[0] - pair[1], found), rows)


def benefit_at(threshold: Array, predicted: Array, time: Array, rows: Rows) -> Array:
    """The net benefit, and its standard error."""
    if rows.censoring is not None:
        return _with_se(weighted_benefit(threshold, rows.modelled(predicted, time)), rows)
    return _with_se(net_benefit(predicted, rows.risk, time, threshold, rows.weights, competing=rows.competing), rows)


def observed_risk(group: Array, time: Array, rows: Rows) -> Array:
    """The risk in a group is its observed over expected under a prediction of 1."""
    if rows.censoring is not None:
        return _with_se(risk_among(sort_rows(group, rows.risk), rows.modelled(1.0 * group, time)), rows)
    weights = rows.weights * group
    found = prediction_scores(jnp.ones_like(weights), rows.risk, time, weights, competing=rows.competing)
    return _with_se(found.observed_expected, rows)


def calibration_at(member: tuple, time: Array, rows: Rows) -> Array:
    """The smooth calibration curve of (risks, where to read it), and its standard errors."""
    predicted, at = member
    return _with_se(calibration(predicted, rows.risk, time, rows.weights, competing=rows.competing, at=at).curve, rows)


def brier_integral(predicted: Array, horizons: Array, times: Array, rows: Rows) -> Array:
    """The integrated Brier score, and its standard error."""
    return _with_se(
        mean_brier(predicted, horizons, times, rows.risk, rows.weights, rows.competing, rows.censoring), rows
    )


def _drawn(rows: Rows, counts: Array, slots: int) -> tuple[Array, Rows]:
    """The rows in time order, each as often as it is counted; and their numbers. Copies then tie as rows do."""
    order = rows.risk.order
    copies = take(jnp.where(rows.weights != 0, counts, 0), order).astype(jnp.int32)
    positions = jnp.repeat(jnp.arange(len(order), dtype=jnp.int32), copies, total_repeat_length=slots)
    source = take(order, positions)
    risk = sorted_risk_sets(rows.risk.time[positions], rows.risk.event[positions])
    weights = jnp.where(jnp.arange(slots) < jnp.sum(copies), take(rows.weights, source), 0)
    return source, Rows(risk, weights, None if rows.competing is None else take(rows.competing, source), None)


def optimism(
    predicted: Array, counts: Array, rows: Rows, times: Array, names: tuple, repeats: bool, slots: int
) -> Array:
    """How far each measure at each time is higher in a replicate than in the original rows.

    Args: predicted: (times, n) the replicate's risks. counts: (n,) how often it holds each row, or its multipliers.
    """
    ones = jnp.ones_like(counts)

    def judged(factors: Array) -> Array:
        drawn = (rows, factors) if repeats else (rows._replace(weights=factors * rows.weights), ones)
        source, own = _drawn(*drawn, slots)
        return jax.lax.map(lambda at: measures_at(take(at[0], source), at[1], own, names).estimate, (predicted, times))

    # One loop over both samples and all times, so that the measures are compiled once.
    own, original = jax.lax.map(judged, jnp.stack([counts, ones]))
    return (own - original).T.ravel()
