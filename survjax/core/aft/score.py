"""The accelerated failure time model: transformed times, the rank score and its residuals (Novak; Lin and Ying 1995).

Coefficients are log time ratios, minus the paper's beta. On the scale h(t) = the integral of exp(-Z(s) coef) up to t,
all subjects share one distribution, and the score is that of a Cox model at zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.aft.efficient import log_hazard_slope
from survjax.core.contract.public import public
from survjax.core.curves.baseline import NonparametricCurve, accumulate, accumulate_curve
from survjax.core.numerics.arrays import (
    as_float,
    check_option,
    expand,
    following,
    previous,
    safe_divide,
    take,
    weights_or_ones,
    with_ones,
)
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.device_sort import coarse_risk_sets
from survjax.core.risk.sets import RiskSets, ends_time, sort_rows, sum_at_risk, unsort_rows

WEIGHTS = ("gehan", "logrank", "efficient")


class AftData(NamedTuple):
    """Episodes of time over which covariates are constant. A subject's episodes are consecutive, in time order."""

    X: Array
    width: Array
    event: Array
    weights: Array
    continues: Array | None  #: this episode follows on from the one before; None if every subject has only one


class ScoreProcess(NamedTuple):
    """U(t) at each episode's end, in order of transformed time."""

    time: Array  #: (n,)
    score: Array  #: (n, p)


@public(shapes={"jumps": "nk"}, derivatives_at="present rows")
def aft_data(
    X: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    start: ArrayLike | None = None,
    jumps: ArrayLike | None = None,
) -> AftData:
    """Arrange rows for the AFT functions.

    Args:
        X: (n, p).
        time, event, weights: (n,).
        start: (n,) for step covariates. A subject's rows must be consecutive, in time order, with no gaps, the first
            starting at 0, and with one weight.
        jumps: (n, k) times, infinite for never. Each adds a column that is 1 after that time, and each row becomes k +
            1 episodes, of which the empty ones have weight zero.

    Source: Novak; and for step covariates, Lin and Ying (1995).

    >>> from survjax import core
    >>> core.aft_data(jnp.ones((3, 1)), jnp.ones(3), jnp.ones(3), jumps=jnp.full((3, 1), 0.5)).X.shape
    (6, 2)
    """
    X = as_float(X)
    time, event = jnp.asarray(time, X.dtype), jnp.asarray(event) != 0
    weights = weights_or_ones(weights, time)
    continues = None if start is None else jnp.asarray(start) > 0
    start = jnp.zeros_like(time) if start is None else jnp.asarray(start, X.dtype)
    if jumps is not None:
        jumps = jnp.asarray(jumps, X.dtype)
        count = jumps.shape[1] + 1
        inner = jnp.clip(jumps, start[:, None], time[:, None])
        edges = jnp.column_stack([start, jnp.sort(inner, axis=1) if count > 2 else inner, time])
        X, event, weights, jumps, end = (jnp.repeat(v, count, axis=0) for v in (X, event, weights, jumps, time))
        start = edges[:, :-1].ravel()
        time = edges[:, 1:].ravel()
        is_later = jnp.arange(len(end)) % count > 0
        X = jnp.concatenate([X, jumps <= start[:, None]], axis=1)
        event = event & (time == end)
        weights = jnp.where((start < time) | (end <= 0), weights, 0)
        continues = is_later if continues is None else is_later | jnp.repeat(continues, count)
    present = weights != 0
    width = jnp.where(present, time - start, 0)
    return AftData(jnp.where(present[:, None], X, 0), width, event & present, weights, continues)


def log_times(coef: Array, data: AftData) -> Array:
    """log h at each episode's end: for fixed covariates, the residual log T - X coef."""
    eta = jnp.matmul(data.X, coef, precision="highest")
    if data.continues is None:
        return jnp.log(jnp.where(data.weights != 0, data.width, 1)) - eta
    total = running_sum(data.width * jnp.exp(-eta), data.continues)
    return jnp.where(total == 0, -(jnp.finfo(eta.dtype).max ** 0.25), jnp.log(jnp.where(total == 0, 1, total)))


@public()
def transformed_time(coef: ArrayLike, data: AftData) -> Array:
    """h(t), the integral of exp(-Z(s) coef) from 0, at the end of each episode.

    Args:
        coef: (p,) log time ratios.
        data: from `aft_data`.

    Source: Novak; and for step covariates, Lin and Ying (1995).

    >>> from survjax import core
    >>> data = core.aft_data(jnp.array([[0.0], [1], [0], [1]]), jnp.array([1.0, 2, 3, 6]), jnp.ones(4))
    >>> round(float(core.transformed_time(jnp.log(jnp.full(1, 2.0)), data)[-1]), 2)
    3.0
    """
    return jnp.exp(log_times(jnp.asarray(coef), data))


def leaving(values: Array, data: AftData) -> Array:
    """What leaves a weighted sum over the risk set when each episode ends: its own values, less the next one's."""
    values = values * expand(data.weights, values)
    if data.continues is None:
        return values
    return values - following(jnp.where(expand(data.continues, values), values, 0))


def over_episode(cumulative: Array, data: AftData) -> Array:
    """The rise over each episode of a process that is given at the episodes' ends."""
    if data.continues is None:
        return cumulative
    return cumulative - jnp.where(expand(data.continues, cumulative), previous(cumulative), 0)


class Ranked(NamedTuple):
    """The risk sets on the scale log h, and sums over them, in position order."""

    risk: RiskSets
    deaths: Array
    at_risk: Array
    means: Array  # (n, k) of some values over the risk set
    deviations: Array  # (n, k) the values less those means

    @property
    def hazard(self) -> Array:
        """The Nelson-Aalen jumps."""
        return safe_divide(self.deaths, self.at_risk)

    def time_weights(self, weight: str) -> Array:
        """The paper's Q: the size of the risk set, 1, or the slope of the log hazard."""
        check_option("weight", weight, WEIGHTS)
        if weight == "efficient":
            return log_hazard_slope(self.risk.time, self.deaths, self.at_risk)
        return self.at_risk if weight == "gehan" else jnp.ones_like(self.at_risk)


def rank(coef: Array, data: AftData, values: Array) -> Ranked:
    """Sort by transformed time, and compare `values` (n, k) with their risk sets."""
    risk = coarse_risk_sets(log_times(coef, data), data.event)
    sums = sum_at_risk(sort_rows(leaving(with_ones(values), data), risk), risk)
    deaths = jnp.where(risk.event, sort_rows(data.weights, risk), 0)
    means = safe_divide(sums[:, 1:], sums[:, :1])
    return Ranked(risk, deaths, sums[:, 0], means, sort_rows(values, risk) - means)


@public("weight")
def aft_score(coef: ArrayLike, data: AftData, weight: str = "gehan") -> Array:
    """U = the sum over deaths of Q (Z_i - the mean of Z over the risk set), in O(n log n). A step function of `coef`.

    Q is the size of the risk set for "gehan", 1 for "logrank", and a kernel estimate of the best for "efficient".

    Args:
        coef: (p,) log time ratios.
        data: from `aft_data`.

    Source: Novak; and for step covariates, Lin and Ying (1995).

    >>> from survjax import core
    >>> data = core.aft_data(jnp.array([[0.0], [1], [0], [1]]), jnp.array([1.0, 2, 3, 6]), jnp.ones(4))
    >>> round(float(core.aft_score(jnp.zeros(1), data)[0]), 2)
    -2.0
    """
    ranked = rank(jnp.asarray(coef), data, data.X)
    return jnp.sum((ranked.deaths * ranked.time_weights(weight))[:, None] * ranked.deviations, axis=0)


@public("weight")
def aft_score_process(coef: ArrayLike, data: AftData, weight: str = "gehan") -> ScoreProcess:
    """U(t): `aft_score` from the deaths up to each transformed time.

    Arguments and source are those of `aft_score`.

    >>> from survjax import core
    >>> data = core.aft_data(jnp.array([[0.0], [1], [0], [1]]), jnp.array([1.0, 2, 3, 6]), jnp.ones(4))
    >>> round(float(core.aft_score_process(jnp.zeros(1), data).score[0, 0]), 2)
    -2.0
    """
    ranked = rank(jnp.asarray(coef), data, data.X)
    jumps = (ranked.deaths * ranked.time_weights(weight))[:, None] * ranked.deviations
    return ScoreProcess(jnp.exp(ranked.risk.time), accumulate(jumps, ranked.risk))


@public()
def aft_baseline(coef: ArrayLike, data: AftData) -> NonparametricCurve:
    """The Nelson-Aalen estimate on the transformed scale, so that S(t | Z) = exp(-H(h(t))).

    Args:
        coef: (p,) log time ratios.
        data: from `aft_data`.

    Source: Novak; and for step covariates, Lin and Ying (1995).

    >>> from survjax import core
    >>> data = core.aft_data(jnp.array([[0.0], [1], [0], [1]]), jnp.array([1.0, 2, 3, 6]), jnp.ones(4))
    >>> round(float(core.aft_baseline(jnp.zeros(1), data).cumulative_hazard[0]), 2)
    0.25
    """
    ranked = rank(jnp.asarray(coef), data, data.X[:, :0])
    jumps = jnp.stack([ranked.hazard, safe_divide(ranked.hazard, ranked.at_risk)], axis=1)
    sums = accumulate_curve(jumps, ranked.risk)
    deaths = jnp.where(
        ends_time(ranked.risk), ranked.at_risk * (sums[:, 0] - take(previous(sums[:, 0]), ranked.risk.first)), 0
    )
    return NonparametricCurve(
        jnp.exp(ranked.risk.time), jnp.exp(-sums[:, 0]), sums[:, 0], sums[:, 1], ranked.at_risk, deaths
    )


@public(shapes={"times": "m"})
def aft_martingales(coef: ArrayLike, data: AftData, times: ArrayLike) -> Array:
    """M(t) = N(t) - the integral of Y dH, for each episode at the transformed `times`: (n, len(times)).

    Args:
        coef: (p,) log time ratios.
        data: from `aft_data`.

    Source: Novak; and for step covariates, Lin and Ying (1995).

    >>> from survjax import core
    >>> data = core.aft_data(jnp.array([[0.0], [1], [0], [1]]), jnp.array([1.0, 2, 3, 6]), jnp.ones(4))
    >>> round(float(core.aft_martingales(jnp.zeros(1), data, jnp.array([1.5]))[0, 0]), 2)
    0.75
    """
    ranked = rank(jnp.asarray(coef), data, data.X[:, :0])
    log_t = jnp.log(jnp.asarray(times))
    hazard = accumulate(ranked.hazard, ranked.risk)
    at_times = take(jnp.pad(hazard, (1, 0)), jnp.searchsorted(ranked.risk.time, log_t, side="right"))
    expected = over_episode(jnp.minimum(unsort_rows(hazard, ranked.risk)[:, None], at_times[None, :]), data)
    died = data.event[:, None] & (unsort_rows(ranked.risk.time, ranked.risk)[:, None] <= log_t[None, :])
    return jnp.where(data.weights[:, None] != 0, died - expected, 0)


@public()
def gehan_loss(coef: ArrayLike, data: AftData) -> Array:
    """The sum over deaths i and all j of max(e_j - e_i, 0). It is convex, and its gradient is the Gehan score.

    Args:
        coef: (p,) log time ratios.
        data: from `aft_data`.

    Source: Fygenson and Ritov (1994).

    >>> from survjax import core
    >>> data = core.aft_data(jnp.array([[0.0], [1], [0], [1]]), jnp.array([1.0, 2, 3, 6]), jnp.ones(4))
    >>> round(float(core.gehan_loss(jnp.zeros(1), data)), 2)
    5.78
    """
    if data.continues is not None:
        raise ValueError("With time-dependent covariates the Gehan score is the gradient of no loss. Use aft_score.")
    coef = jnp.asarray(coef)
    ranked = rank(coef, data, log_times(coef, data)[:, None])
    return -jnp.sum(ranked.deaths * ranked.at_risk * ranked.deviations[:, 0])


def score_shares(ranked: Ranked, data: AftData, weight: str) -> Array:
    """Each episode's integral of Q (Z - its mean) against its weighted martingale: (n, p). `ranked` is of X."""
    risk, time_weights = ranked.risk, ranked.time_weights(weight)
    jumps = (time_weights * ranked.hazard)[:, None] * with_ones(ranked.means)
    sums = over_episode(unsort_rows(accumulate(jumps, risk), risk), data)
    own = unsort_rows((ranked.deaths * time_weights)[:, None] * ranked.deviations, risk)
    return own - data.weights[:, None] * (data.X * sums[:, :1] - sums[:, 1:])


def subject_numbers(data: AftData) -> Array:
    """Each episode's subject, counted from 0."""
    if data.continues is None:
        return jnp.arange(len(data.width), dtype=jnp.int32)
    return running_sum((~data.continues).astype(jnp.int32)) - 1
