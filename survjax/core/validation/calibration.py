"""Calibration: a Cox or Fine-Gray model of the outcome on log(-log(1 - risk)), straight or as a spline."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.cox.fit import cox_data, moments, solve_cox
from survjax.core.cox.residuals import sorted_residuals
from survjax.core.multistate.fine_gray import fine_gray_baseline, fine_gray_data, fine_gray_fit
from survjax.core.numerics.arrays import safe_divide, take
from survjax.core.numerics.newton import Status, has_maximum
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.sets import RiskSets
from survjax.core.validation.outcomes import Measure, Outcomes, outcomes_at, ranking, reported
from survjax.runtime.meshes import own_point, varying_like

_KNOTS = (0.1, 0.5, 0.9)


class Calibration(NamedTuple):
    """Calibration at one horizon."""

    slope: Measure  #: 1 is ideal; less means that the risks are too extreme
    ici: Measure  #: the mean distance between the predicted risks and the curve
    curve: Measure  #: (m,) the observed risk at each of the risks asked for


def _link(rows: Outcomes) -> Callable[[Array], Array]:
    """log(-log(1 - p)). Risks of 0 and 1 have no such value, and go halfway to the nearest other risk."""
    inside = (rows.weights != 0) & (rows.predicted > 0) & (rows.predicted < 1)
    low = jnp.min(jnp.where(inside, rows.predicted, 0.5))
    high = jnp.max(jnp.where(inside, rows.predicted, 0.5))
    top = jnp.minimum((1 + high) / 2, 1 - jnp.finfo(high.dtype).epsneg)
    return lambda p: jnp.log(-jnp.log1p(-jnp.where(p <= 0, low / 2, jnp.where(p >= 1, top, p))))


def _knots(index: Array, rows: Outcomes) -> Array:
    """R's quantiles, of rows that are repeated as often as their weight holds the least weight."""
    order = ranking(rows.predicted).order
    counts = running_sum(take(rows.weights, order)) / jnp.min(jnp.where(rows.weights != 0, rows.weights, jnp.inf))
    places = (counts[-1] - 1) * jnp.array(_KNOTS, index.dtype)

    def value(place: Array) -> Array:
        passed = jnp.sum(counts[:, None] <= jnp.minimum(place, counts[-1] - 1)[None, :] + 1e-6, axis=0)
        return index[order[jnp.minimum(passed, len(order) - 1)]]

    return value(jnp.floor(places)) * (1 - places % 1) + value(jnp.floor(places) + 1) * (places % 1)


def _spline(index: Array, knots: Array) -> Array:
    cubes = jnp.maximum(index[:, None] - knots[None, :], 0) ** 3
    share = safe_divide(knots[2] - knots[0], knots[2] - knots[1])
    # With the upper knots tied there is no curvature to be had.
    bent = (cubes[:, 0] - share * cubes[:, 1] + (share - 1) * cubes[:, 2]) * (share > 0)
    return jnp.stack([index, bent], axis=1)


def _slope(index: Array, risk: RiskSets, weights: Array, other: Array | None) -> Measure:
    if other is None:
        data = cox_data(index[:, None], risk, weights)
        fit: Any = solve_cox(data)
        influence = weights * sorted_residuals(moments(fit.coef, data), data).score[:, 0] * fit.covariance[0, 0]
    else:
        fit = fine_gray_fit(index[:, None], risk, other, weights, robust=True)
        influence = fit.influence[:, 0]
    return Measure(*(jnp.where(fit.status == Status.CONVERGED, part, jnp.nan) for part in (fit.coef[0], influence)))


def _observed(X: Array, at: Array, risk: RiskSets, weights: Array, other: Array | None) -> Array:
    """The risks of the rows `at`, by the end of the events in `risk`."""
    if other is None:
        data = cox_data(X, risk, weights)
        fit: Any = solve_cox(data)
        found = moments(fit.coef, data)
        centre, hazard = data.centre, jnp.sum(found.hazard) * jnp.exp(-found.shift)
    else:
        fit = fine_gray_fit(X, risk, other, weights, robust=True)
        sub = fine_gray_data(X, risk, other, weights)
        centre, hazard = sub.cox.centre, fine_gray_baseline(fit.coef, sub)[-1, 0]
    risks = -jnp.expm1(-hazard * jnp.exp((at - centre[None, :]) @ fit.coef))
    return risks * jnp.where(has_maximum(fit.status), 1, jnp.nan)


@public(shapes={"time": "", "at": "m"})
def calibration(
    predicted: ArrayLike,
    risk: RiskSets,
    time: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    competing: ArrayLike | None = None,
    at: ArrayLike | None = None,
) -> Calibration:
    """The calibration slope, and a smooth curve with its ICI (Austin, Harrell and van Klaveren 2020).

    Follow-up is cut at `time`. The curve is a restricted cubic spline with three knots, which its influence takes as
    known. A measure is NaN if its model has no maximum.

    Args:
        at: (m,) risks at which to read the curve.

    The others are as in `prediction_scores`.

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2.0, 3.0, 4.0, 5.0], [1, 1, 1, 1, 0])
    >>> round(float(core.calibration(jnp.array([0.6, 0.3, 0.8, 0.2, 0.4]), risk, 4.5).slope.estimate), 1)
    0.4
    """
    rows = outcomes_at(predicted, risk, time, weights, competing)
    link = _link(rows)
    other = None if competing is None else rows.is_other
    index = link(rows.predicted)
    cut = risk._replace(order=jnp.arange(len(rows.weights)), event=rows.is_case)
    at = jnp.asarray(() if at is None else at, index.dtype)
    knots = _knots(index, rows)
    X = _spline(index, knots)
    points = jnp.concatenate([_spline(link(at), knots), X])

    def smooth(weights: Array) -> Array:
        curve, own = jnp.split(_observed(X, points, cut, weights, other), [len(at)])
        return jnp.append(curve, weights @ jnp.abs(own - rows.predicted) / jnp.sum(weights))

    values, transpose = jax.vjp(smooth, own_point(smooth, rows.weights))
    each = varying_like(jnp.eye(len(values), dtype=values.dtype), values)
    influence = jax.lax.map(lambda which: rows.weights * transpose(which)[0], each)
    ici, curve = Measure(values[-1], influence[-1]), Measure(values[:-1], influence[:-1])
    return Calibration(*(reported(part, rows) for part in (_slope(index, cut, rows.weights, other), ici, curve)))
