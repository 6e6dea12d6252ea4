"""AUC, the Brier score, observed over expected and net benefit, with inverse probability of censoring weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import as_float, take
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.sets import RiskSets
from survjax.core.validation.outcomes import (
    Measure,
    Outcomes,
    outcomes_at,
    ranking,
    reported,
    through_censoring,
    weighted_mean,
)
from survjax.core.weights.baselines import Censoring


class PredictionScores(NamedTuple):
    """Measures at one horizon."""

    auc: Measure
    brier: Measure
    ipa: Measure  #: 1 - brier / that of the overall risk
    observed_expected: Measure


def _auc(rows: Outcomes) -> Measure:
    rank = ranking(rows.predicted).rank
    cases = jnp.where(rows.is_case, rows.mass, 0)
    masses = jnp.stack([cases, rows.mass - cases], axis=1)
    masses = masses / jnp.sum(masses, axis=0, keepdims=True)
    tied = jnp.zeros_like(masses).at[rank].add(masses, mode="promise_in_bounds", wrap_negative_indices=False)
    below = take(running_sum(tied) - tied / 2, rank)
    auc = masses[:, 0] @ below[:, 1]
    shares = masses[:, 0] * (below[:, 1] - auc) + masses[:, 1] * (1 - below[:, 0] - auc)
    return Measure(auc, shares + through_censoring(shares, rows))


def _brier(rows: Outcomes) -> Measure:
    return weighted_mean((rows.is_case - rows.predicted) ** 2, rows)


def risk_among(marked: Array, rows: Outcomes) -> Measure:
    """The weighted share of cases among the marked positions' known outcomes."""
    return reported(_ratio(weighted_mean(marked & rows.is_case, rows), weighted_mean(marked, rows)), rows)


def weighted_benefit(threshold: Array, rows: Outcomes) -> Measure:
    """`net_benefit` from the weighted outcomes of those treated, in place of their own curve."""
    gains = jnp.where(rows.is_case, 1, -threshold / (1 - threshold))
    return reported(weighted_mean(jnp.where(rows.predicted > threshold, gains, 0), rows), rows)


def _ratio(top: Measure, bottom: Measure) -> Measure:
    ratio = top.estimate / bottom.estimate
    return Measure(ratio, (top.influence - ratio * bottom.influence) / bottom.estimate)


@public(shapes={"time": ""})
def prediction_scores(
    predicted: ArrayLike,
    risk: RiskSets,
    time: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    competing: ArrayLike | None = None,
) -> PredictionScores:
    """How well risks of an event by `time` tell who has it, as R's riskRegression::Score has them.

    AUC is the chance that a case has a higher risk than a non-case (Blanche, Dartigues and Jacqmin-Gadda 2013). The
    Brier score is the mean squared error (Graf and others 1999). All are NaN if nobody is followed to `time`.

    Args:
        predicted: (n,) probabilities.
        risk: with the cause of interest as the event.
        competing: (n,) marks failures from other causes, which count as non-cases.

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2.0, 3.0, 4.0], [1, 1, 1, 0])
    >>> float(core.prediction_scores(jnp.array([0.9, 0.4, 0.5, 0.1]), risk, 2.5).auc.estimate)
    0.75
    """
    return scores_of(outcomes_at(predicted, risk, time, weights, competing))


def scores_of(rows: Outcomes) -> PredictionScores:
    """`prediction_scores`."""
    had_event = rows.is_case.astype(rows.weights.dtype)
    shares = rows.weights / jnp.sum(rows.weights)
    brier = _brier(rows)
    observed = weighted_mean(had_event, rows)
    null = Measure(observed.estimate * (1 - observed.estimate), (1 - 2 * observed.estimate) * observed.influence)
    expected = Measure(shares @ rows.predicted, shares * (rows.predicted - shares @ rows.predicted))
    left = _ratio(brier, null)
    found = _auc(rows), brier, Measure(1 - left.estimate, -left.influence), _ratio(observed, expected)
    return PredictionScores(*(reported(measure, rows) for measure in found))


@public(shapes={"predicted": "nt", "times": "t"})
def integrated_brier(
    predicted: ArrayLike,
    risk: RiskSets,
    times: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    competing: ArrayLike | None = None,
) -> Measure:
    """The mean Brier score from the first time to the last, by the trapezium rule (Graf and others 1999).

    Args:
        predicted: (n, times) risks of an event by each time: an incidence, or 1 - survival. If all rows fall over time,
            as survival does, the result is NaN.

    Other arguments are as in `prediction_scores`.

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2.0, 3.0, 4.0], [1, 1, 1, 0])
    >>> float(core.integrated_brier(jnp.full((4, 2), 0.5), risk, jnp.array([1.5, 2.5])).estimate)
    0.25
    """
    predicted, times = as_float(predicted), as_float(times)
    if len(times) < 2:
        raise ValueError(f"times has shape {times.shape}, but an integral needs several. See prediction_scores.")
    change = predicted[:, jnp.argmax(times)] - predicted[:, jnp.argmin(times)]
    change = change if weights is None else jnp.where(jnp.asarray(weights) != 0, change, 0)
    is_survival = jnp.all(change <= 0) & jnp.any(change < 0)
    found = mean_brier(predicted.T, times, times, risk, weights, competing)
    return jax.tree.map(lambda part: jnp.where(is_survival, jnp.nan, part), found)


def mean_brier(
    predicted: Array,
    horizons: Array,
    times: Array,
    risk: RiskSets,
    weights: ArrayLike | None,
    competing: ArrayLike | None,
    censoring: Censoring | None = None,
) -> Measure:
    """`integrated_brier` of risks (times, n). `horizons` are the times again, on the scale of the risk sets."""
    order = jnp.argsort(times)
    rising = times[order]
    edges = jnp.concatenate([rising[:1], (rising[1:] + rising[:-1]) / 2, rising[-1:]])
    widths = (jnp.diff(edges) / jnp.ptp(times)).astype(predicted.dtype)

    def add(total: Measure, step: tuple[Array, Array]) -> tuple[Measure, None]:
        rows = outcomes_at(predicted[step[0]], risk, horizons[step[0]], weights, competing, censoring)
        return jax.tree.map(lambda so_far, part: so_far + step[1] * part, total, reported(_brier(rows), rows)), None

    start = Measure(jnp.zeros((), predicted.dtype), jnp.zeros_like(predicted[0]))
    return loops.scan(add, start, (order, widths))[0]


@public(shapes={"time": ""})
def net_benefit(
    predicted: ArrayLike,
    risk: RiskSets,
    time: ArrayLike,
    threshold: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    competing: ArrayLike | None = None,
) -> Measure:
    """True positives less false ones times the odds of `threshold`, a subject, from treating risks above it.

    The risk of those treated is their own Kaplan-Meier or Aalen-Johansen estimate (Vickers and others 2008). It is
    NaN if their follow-up ends in a censoring before `time`. Other arguments are as in `prediction_scores`.

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2.0, 3.0, 4.0], [1, 1, 1, 0])
    >>> float(core.net_benefit(jnp.array([0.9, 0.8, 0.3, 0.1]), risk, 2.5, 0.5).estimate)
    0.5
    """
    everyone = outcomes_at(predicted, risk, time, weights, competing)
    predicted = as_float(predicted)
    own = jnp.where(predicted > threshold, 1 if weights is None else jnp.asarray(weights), 0).astype(predicted.dtype)
    treated = outcomes_at(predicted, risk, time, own, competing)
    total = jnp.sum(everyone.weights)
    share, odds = jnp.sum(own) / total, threshold / (1 - threshold)
    observed = weighted_mean(treated.is_case.astype(own.dtype), treated)
    gain = jnp.where(share > 0, observed.estimate * (1 + odds) - odds, 0)
    influence = jnp.where(share > 0, share * (1 + odds) * observed.influence, 0)
    influence += gain * (treated.weights - share * everyone.weights) / total
    is_known = jnp.sum(treated.mass) >= (1 - jnp.finfo(own.dtype).eps ** 0.5) * jnp.sum(own)
    return reported(Measure(*(jnp.where(is_known, part, jnp.nan) for part in (share * gain, influence))), everyone)
