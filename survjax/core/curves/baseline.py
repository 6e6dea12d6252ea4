"""Step estimates of survival: Kaplan-Meier, Nelson-Aalen, and the baselines of a Cox model.

Results have one element a position of the risk sets: the curve of that row's stratum at that row's time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.faults import is_float
from survjax.core.contract.public import public
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import as_float, check_option, count_up_to, expand, previous, safe_divide, take
from survjax.core.numerics.scan import rising_sum, running_sum
from survjax.core.risk.sets import (
    RiskSets,
    ends_time,
    joins_previous,
    previous_in_stratum,
    sorted_weights,
    stratum_bounds,
    sum_at_risk,
    sum_events,
    sum_survivors,
    ties_previous,
)
from survjax.core.risk.terms import (
    Terms,
    in_position_order,
    likelihood_terms,
    per_denominator,
    relative_risks,
    term_sums,
)
from survjax.trees import PyTree

BASELINES = ("breslow", "efron", "kalbfleisch-prentice")


class StepCurve(NamedTuple):
    """A curve at each position's time, that time's jump included."""

    time: Array
    survival: Array
    cumulative_hazard: Array


class NonparametricCurve(NamedTuple):
    """A `StepCurve` with its counts and the variance of minus log survival."""

    time: Array
    survival: Array
    cumulative_hazard: Array
    variance: Array
    n_at_risk: Array
    n_events: Array  #: at the last of each run of tied deaths, and zero elsewhere

    @property
    def se(self) -> Array:
        """The standard error of `survival`. As in R, it is NaN once that is zero."""
        return self.survival * self.cumulative_hazard_se

    @property
    def cumulative_hazard_se(self) -> Array:
        """The standard error of `cumulative_hazard`."""
        return jnp.sqrt(self.variance)


def accumulate(increments: Array, risk: RiskSets) -> Array:
    """The sum of `increments`, which sit at deaths, up to and including each position's time."""
    return take(running_sum(increments, joins_previous(risk)), risk.last)


def accumulate_curve(increments: Array, risk: RiskSets) -> Array:
    """`accumulate` for a hazard or an incidence, which on any device moves only at its steps, and never falls."""
    return take(rising_sum(increments, joins_previous(risk)), risk.last)


def sum_of_earlier(values: Array, risk: RiskSets) -> Array:
    """The sum of `values` over the earlier positions of the same stratum."""
    return previous_in_stratum(running_sum(values, joins_previous(risk)), risk)


def is_last_death(risk: RiskSets) -> Array:
    """Marks one position for each distinct death time of each stratum."""
    return risk.event & (risk.last == jnp.arange(risk.last.shape[0]))


def _counts(risk: RiskSets, weights: ArrayLike | None) -> tuple[Array, Array, Array]:
    weights = sorted_weights(weights, risk, as_float(risk.time if weights is None else weights).dtype)
    return weights, sum_at_risk(weights, risk), jnp.where(is_last_death(risk), sum_events(weights, risk), 0)


@public()
def kaplan_meier(risk: RiskSets, weights: ArrayLike | None = None) -> NonparametricCurve:
    """The product of (1 - d_j / n_j) (Kaplan and Meier 1958), with Greenwood's variance of its logarithm.

    Args:
        risk: from `risk_sets`.
        weights: (n,), in the caller's row order.

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.kaplan_meier(risk).survival[1]), 2)
    0.5
    """
    weights, at_risk, deaths = _counts(risk, weights)
    survivors = sum_survivors(weights, risk)
    ends = (deaths > 0) & (survivors == 0)
    odds = safe_divide(deaths, survivors)
    jumps = jnp.stack([jnp.log1p(odds), safe_divide(odds, at_risk), ends.astype(odds.dtype)], axis=1)
    hazard, variance, ended = accumulate_curve(jumps, risk).T
    curve = _step_curve(hazard, ended > 0, risk)
    return NonparametricCurve(*curve, jnp.where(ended > 0, jnp.inf, variance), at_risk, deaths)


@public()
def nelson_aalen(risk: RiskSets, weights: ArrayLike | None = None) -> NonparametricCurve:
    """The sum of d_j / n_j (Nelson 1969, Aalen 1978), with variance the sum of d_j / n_j^2.

    Args:
        risk: from `risk_sets`.
        weights: (n,), in the caller's row order.

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.nelson_aalen(risk).cumulative_hazard[1]), 2)
    0.58
    """
    _, at_risk, deaths = _counts(risk, weights)
    jumps = safe_divide(deaths, at_risk)
    hazard, variance = accumulate_curve(jnp.stack([jumps, safe_divide(jumps, at_risk)], axis=1), risk).T
    return NonparametricCurve(risk.time, jnp.exp(-hazard), hazard, variance, at_risk, deaths)


def survival_before(survival: Array, risk: RiskSets) -> Array:
    """S(t-) at each position, from a survival curve at the positions."""
    return take(previous_in_stratum(survival, risk, 1), risk.first)


def log_follow_up(censored: Array, weights: Array, risk: RiskSets) -> Array:
    """log G(t-), where G is Kaplan-Meier for censoring. Deaths at a censoring time are still in its risk set.

    Args: censored: the weights of the censored rows, and zero for others.
    """
    at_time = running_sum(censored, ties_previous(risk))
    lost = jnp.where(ends_time(risk), safe_divide(at_time, sum_at_risk(weights, risk)), 0)
    return sum_of_earlier(jnp.log1p(-jnp.where(lost < 1, lost, 0)), risk)


def _step_curve(hazard: Array, ended: Array, risk: RiskSets) -> StepCurve:
    return StepCurve(risk.time, jnp.where(ended, 0, jnp.exp(-hazard)), jnp.where(ended, jnp.inf, hazard))


@public("method")
def cox_baseline(eta: ArrayLike, risk: RiskSets, weights: ArrayLike | None = None, method: str = "efron") -> StepCurve:
    """The curve of a subject with eta = 0, so that S(t | eta) = exp(-exp(eta) H(t)). Centre eta if it is far from 0.

    "breslow" and "efron" sum weight / denominator over the likelihood's terms. "kalbfleisch-prentice" solves
    Collett's equation 3.16 at each death time; its hazard is infinite once a whole risk set has died.

    Args:
        eta, weights: shape (n,), in the caller's row order.

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.cox_baseline(jnp.zeros(4), risk).cumulative_hazard[0]), 2)
    0.25
    """
    eta, weights = in_position_order(eta, risk, weights)
    return sorted_baseline(eta, risk, weights, method)


def sorted_baseline(eta: Array, risk: RiskSets, weights: Array, method: str, terms: Terms | None = None) -> StepCurve:
    """`cox_baseline` of arrays in position order. `terms` are those of `repeated_terms`, for a resample."""
    check_option("baseline", method, BASELINES)
    relative, shift = relative_risks(eta, risk, weights)
    if method == "kalbfleisch-prentice":
        jumps, ends = _kalbfleisch_prentice(relative, risk, weights)
        hazard, ended = accumulate_curve(jnp.stack([jumps, ends.astype(jumps.dtype)], axis=1), risk).T
        return _step_curve(hazard * jnp.exp(-shift), ended > 0, risk)
    own = terms or likelihood_terms(risk, weights, method)
    jumps = per_denominator(own.weight, term_sums(weights * relative, risk, own), own)
    if terms is not None:
        jumps = jnp.zeros_like(weights).at[terms.first].add(jumps)
    return _step_curve(accumulate_curve(jumps, risk) * jnp.exp(-shift), jnp.bool_(False), risk)


class _Root(NamedTuple):
    h: Array
    moving: Array
    n_iter: Array


def _kalbfleisch_prentice(relative: Array, risk: RiskSets, weights: Array) -> tuple[Array, Array]:
    """Jumps h = -log(xi), and where nobody survives.

    Equation 3.16 is the same as: the sum over the deaths of w r / expm1(r h) equals the survivors' sum of w r.
    """
    mass = weights * relative
    survivors = sum_survivors(mass, risk)
    deaths, dying = sum_events(jnp.stack([weights, mass], axis=1), risk).T
    last, solvable = is_last_death(risk), (dying > 0) & (survivors > 0)
    ends = last & (deaths > 0) & (survivors <= 0)
    deaths, dying, target = (jnp.where(solvable, values, 1) for values in (deaths, dying, survivors))
    rate = jnp.where(solvable & (relative > 0), relative, 1)

    def excess(h: Array) -> Array:
        total = sum_events(mass * jnp.exp(-rate * h) / -jnp.expm1(-rate * h), risk)
        return jnp.where(solvable, jnp.log(jnp.where(solvable, total, 1) / target), h - 1)

    def newton(last: _Root) -> _Root:
        value, slope = jax.jvp(excess, (last.h,), (jnp.ones_like(last.h),))
        step = -value / slope
        moving = jnp.any(jnp.abs(step) > float(jnp.finfo(step.dtype).eps) ** 0.6 * last.h)
        return _Root(last.h + step, moving, last.n_iter + 1)

    def solve(_: Callable, h: Array) -> Array:
        any_tied = jnp.any(solvable & (risk.first != risk.last))
        return loops.while_loop(
            lambda root: root.moving & (root.n_iter <= 100), newton, _Root(h, any_tied, jnp.int32(0))
        ).h

    # Giving tied deaths their mean risk is exact for one death. Otherwise it falls short, by Jensen's inequality,
    # and `excess` is convex, so Newton's method climbs to the root without overshooting.
    guess = jnp.where(solvable, _log_ratio(dying, target) * deaths / dying, 1)
    h = lax.custom_root(excess, guess, solve, lambda linear, y: y / linear(jnp.ones_like(y)))
    # Survivors whose risks have all underflowed must not pass for none.
    lost = ends & jnp.any((weights != 0) & (relative == 0))
    return jnp.where(last & solvable, h, jnp.where(lost, jnp.nan, 0)), ends & ~lost


def _log_ratio(dying: Array, survivors: Array) -> Array:
    """log(1 + dying / survivors), whose quotient can overflow in float32."""
    if dying.dtype != jnp.float32:
        return jnp.log1p(dying / survivors)
    return jax.nn.softplus(jnp.log(dying) - jnp.log(survivors))


def _first_value(values: Array, risk: RiskSets) -> Array:
    """Where an array starts: at 1 if it falls as survival does, else at 0. One level between those could be either."""
    if not is_float(values):
        return jnp.zeros((), values.dtype)
    joins, slack = joins_previous(risk), 16 * jnp.finfo(values.dtype).eps
    joins = jnp.arange(len(values)) > 0 if joins is None else joins
    changes = jnp.where(expand(joins, values), values - previous(values), 0)
    may_be_survival = jnp.all((values >= 0) & (values <= 1) & (changes <= slack), axis=0, keepdims=True)
    falls = jnp.any((changes < -slack) | (values == 1), axis=0, keepdims=True)
    is_zero = jnp.all(values == 0, axis=0, keepdims=True)
    return jnp.where(may_be_survival & ~is_zero, jnp.where(falls, 1, jnp.nan), 0).astype(values.dtype)[0]


def _step_options(values: PyTree, before: ArrayLike | None = None, **_: object) -> dict[str, object]:
    return {"values": np.asarray(values) if isinstance(values, list) else values, "before": before}


@public(row_by_row=True, implied=_step_options)
def step_at(
    values: PyTree, risk: RiskSets, times: ArrayLike, stratum: ArrayLike | None = None, before: ArrayLike | None = 0.0
) -> PyTree:
    """Read a step curve, given at each position, at any times. The curve is continuous from the right.

    Args:
        values: a whole curve, such as the result of `kaplan_meier`; its survival then starts at 1, and its counts,
            which are not steps, are NaN. Or one array (n, ...), which starts at `before`. Unless that is given, an
            array that falls within [0, 1] starts at 1, as survival does, and one that stays level between 0 and 1 at
            NaN.
        stratum: codes as in `risk.stratum`, broadcast against `times`. One that does not exist gives NaN.

    Returns the same kind of thing, with arrays of shape times.shape + values.shape[1:].

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2.0], [1, 0])
    >>> core.step_at(core.kaplan_meier(risk), risk, [0.5, 1.5]).survival.tolist()
    [1.0, 0.5]
    """
    if risk.stratum is not None and stratum is None:
        raise ValueError("These risk sets have strata, so give the stratum of each time.")
    stratum = None if stratum is None else jnp.asarray(stratum)
    low, high = stratum_bounds(risk, stratum)
    times, low, high = jnp.broadcast_arrays(jnp.asarray(times), low, high)
    count = count_up_to(risk.time, times, low, high)
    is_known = ~jnp.isnan(times) & (low < high)
    if risk.stratum is None and stratum is not None:
        is_known &= stratum == 0

    def read(values: Array, before: ArrayLike | None) -> Array:
        if values.shape[:1] != risk.order.shape:
            raise ValueError(f"values has shape {values.shape}; give one for each of the {len(risk.order)} positions.")
        found = take(values, jnp.maximum(count - 1, 0))
        start = _first_value(values, risk) if before is None else before
        return jnp.where(expand(is_known, found), jnp.where(expand(count > low, found), found, start), jnp.nan)

    if not hasattr(values, "_fields"):
        return read(values, before)
    fields = {name: read(part, 1.0 if name == "survival" else 0.0) for name, part in values._asdict().items()}
    unread = {"time": times, "n_at_risk": jnp.full(times.shape, jnp.nan), "n_events": jnp.full(times.shape, jnp.nan)}
    return type(values)(**{name: unread.get(name, part) for name, part in fields.items()})
