"""`survreg`."""

from numbers import Real

import numpy as np

from survjax.core.numerics.newton import MAX_ITER
from survjax.core.parametric.distributions import family_of
from survjax.core.parametric.fit import ParametricFit
from survjax.frames.arguments import read_init, read_max_iter
from survjax.frames.formula.terms import NO_INTERCEPT
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.inputs import PerColumn, PerRow, Subjects, Table
from survjax.frames.rows.exposure import time_limits, with_entry
from survjax.frames.rows.rounding import warn_of_coarse_times
from survjax.frames.rows.sampling import read_variance
from survjax.frames.rows.subjects import with_subjects
from survjax.messages import show_rows
from survjax.models.inference.smoothing import lost_df, smooths_of, tuned_ridge
from survjax.models.parametric.estimator import (
    Constraints,
    centre_of,
    fit_parametric,
    parameter_names,
    solve_parametric,
    to_origin,
)
from survjax.models.parametric.forecaster import ParametricForecaster
from survjax.models.parametric.model import ParametricModel, parametric_result

MAX_SCALES = 1000


def survreg(
    formula: str,
    data: Table,
    dist: str = "weibull",
    weights: PerRow | None = None,
    cluster: PerRow | None = None,
    *,
    entry: PerRow | None = None,
    id: Subjects | None = None,
    robust: bool | None = None,
    correction: str | None = None,
    max_iter: int = MAX_ITER,
    scale: float | None = None,
    init: PerColumn | None = None,
) -> ParametricModel:
    """Fit (log) time = x'b + scale z by maximum likelihood, as R's survreg (Kalbfleisch and Prentice 2002).

    Args:
        formula: with Surv(time, status), Surv(start, stop, status) for delayed entry, Surv(time, status, type='left'),
            or Surv(left, right, type='interval2') with a missing value for no limit. strata() gives each its own scale,
            - 1 removes the intercept, and pspline(x) is a penalised spline.
        data: a pandas, Polars or Arrow table.
        dist: for log time "weibull", "exponential", "lognormal" or "loglogistic"; for time "gaussian" or "logistic".
        weights, cluster, id, robust, correction: as in `coxph`. R's survreg takes fractional weights for counts, as
            robust=False does.
        entry: a column or array of times of delayed entry, for any kind of censoring.
        scale: a fixed one, in place of an estimate.
        init: starting values, as in `coxph`: of the coefficients and then the logarithms of any scales that are free.

    >>> import survjax as sj
    >>> fit = sj.survreg("Surv(time, status) ~ karno", sj.datasets.load("veteran"))
    >>> fit.coef.round(3).tolist(), round(fit.scale, 2)
    ([2.645, 0.035], 1.02)
    """
    family = family_of(dist)
    specials = ("strata", "offset", "cluster", "interval", "pspline", NO_INTERCEPT)
    frame = build_frame(
        formula, data, weights, cluster, merge_times=False, specials=specials, signed=not family.is_log, robust=robust
    )
    if entry is not None:
        frame = with_entry(frame, data, entry)
    if frame.strata is not None and (not family.has_scale or frame.strata.max() >= MAX_SCALES):
        raise ValueError(
            f"strata() gives each stratum a scale. The exponential has none, and the limit is {MAX_SCALES:,}. Use "
            "dist='weibull' with few strata, or a factor."
        )
    if scale is not None and (not isinstance(scale, Real) or not 0 < scale < np.inf):
        raise ValueError(f"scale must be one positive number, not {scale!r}. To estimate it, leave it out.")
    if scale is not None and (frame.strata is not None or not family.has_scale):
        raise ValueError(
            "scale= goes with neither strata(), which gives each a scale, nor the exponential's scale of 1."
        )
    if family.is_log and (zero := time_limits(frame)[1] <= 0).any():
        raise ValueError(
            f"The time is zero in {show_rows(frame.index, zero)}, and dist={dist!r} is for log time. Give those rows a "
            "small positive time, or an interval from 0 with type='interval2'."
        )
    if family.is_log and frame.limits is None:
        warn_of_coarse_times(frame, "give each event's limits, as in Surv(left, right, type='interval2')")
    frame = with_subjects(frame, data, id)
    frame, robust = read_variance(frame, robust, correction)
    constraints = Constraints(None, None if scale is None else np.float64(scale))
    max_iter = read_max_iter(max_iter)
    if init is not None:
        names = parameter_names(frame, dist)
        init = read_init(init, names) if scale is None else np.append(read_init(init, names[:-1]), np.log(scale))
        init = to_origin(-centre_of(frame), len(names)) @ init
    fit, every = fit_parametric(frame, dist, robust, _tuned(frame, dist, constraints, max_iter), max_iter, init)
    forecaster, count = (
        ParametricForecaster(frame.coding.formula, fit.model, every.covariance, entry is not None),
        len(fit.model.coef),
    )
    return parametric_result(every.part(np.arange(count), every.names[:count]), frame.coding, forecaster, fit, robust)


def _tuned(frame: ModelFrame, dist: str, constraints: Constraints, max_iter: int) -> Constraints:
    """With the penalties of any splines."""
    first, centre = int(frame.coding.formula.has_intercept), centre_of(frame)
    if not (smooths := smooths_of(frame.coding, first)):
        return constraints
    own = slice(first, first + len(frame.names))

    def solve(ridge: np.ndarray, near: np.ndarray | None, iterations: int) -> ParametricFit:
        return solve_parametric(frame, centre, dist, iterations, constraints._replace(ridge=ridge[own]), near)

    criteria = {"aic": lambda ridge, found: found.loglik + lost_df(frame.coding, found.covariance, ridge, first)}
    ridge = tuned_ridge(smooths, np.zeros(len(parameter_names(frame, dist))), solve, max_iter, criteria)[0]
    return constraints._replace(ridge=ridge[own])
