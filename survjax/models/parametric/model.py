"""`survreg`, and its result."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.inference.sandwich import covariance_root
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import MAX_ITER, Status
from survjax.core.parametric.distributions import family_of
from survjax.core.parametric.fit import RowDerivatives
from survjax.frames.arguments import read_init, read_max_iter, ridge_for
from survjax.frames.formula.terms import NO_INTERCEPT
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.profiles import Columns
from survjax.frames.rows.display import describe_rows, describe_variance
from survjax.frames.rows.exposure import time_limits, with_entry
from survjax.frames.rows.rounding import warn_of_coarse_times
from survjax.frames.rows.sampling import read_variance
from survjax.frames.rows.subjects import with_subjects
from survjax.frames.strata import as_pairs
from survjax.messages import counted, show, show_rows, silenced
from survjax.models.contracts import Unavailable
from survjax.models.inference.chi_square import ChiSquareTest, chi_square_test
from survjax.models.inference.estimates import (
    Estimates,
    checked_estimates,
    require_convergence,
    with_robust_errors,
    without_aliased,
)
from survjax.models.inference.smoothing import lost_df, smooths_of, tuned_ridge, with_smoothing
from survjax.models.nonparametric.kaplan_meier import kaplan_meier
from survjax.models.parametric.estimator import (
    SURVREG_RESIDUALS,
    Constraints,
    ParametricEstimator,
    centre_of,
    count_scales,
    solve_parametric,
    to_origin,
)
from survjax.models.parametric.predictions import ParametricPredictions, SavedParametric, scale_names
from survjax.models.prediction.parametric import ParametricTimes
from survjax.models.prediction.pooling import Kept
from survjax.models.reporting.coefficients import failures
from survjax.models.results.fitted import Tested
from survjax.models.results.ratios import TimeRatios
from survjax.models.results.standardizing import Standardizing
from survjax.runtime.padding import thinning

MAX_SCALES = 1000
_UNCONSTRAINED = Constraints()


def survreg(
    formula: str,
    data: Any,
    dist: str = "weibull",
    weights: Any = None,
    cluster: Any = None,
    *,
    entry: Any = None,
    id: Any = None,
    robust: bool | None = None,
    correction: str | None = None,
    max_iter: int = MAX_ITER,
    scale: float | None = None,
    init: Any = None,
) -> "ParametricModel":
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
        names = _names(frame, dist)
        init = read_init(init, names) if scale is None else np.append(read_init(init, names[:-1]), np.log(scale))
        init = to_origin(-centre_of(frame), len(names)) @ init
    return _fit_frame(frame, dist, robust, _tuned(frame, dist, constraints, max_iter), max_iter, init)


def _names(frame: ModelFrame, dist: str) -> tuple[str, ...]:
    """Of all the parameters."""
    intercept = ["Intercept"] if frame.coding.formula.has_intercept else []
    scales = scale_names(frame.coding, count_scales(frame) if family_of(dist).has_scale else 0)
    return *intercept, *frame.names, *scales


def _tuned(frame: ModelFrame, dist: str, constraints: Constraints, max_iter: int) -> Constraints:
    """With the penalties of any splines."""
    first, centre = int(frame.coding.formula.has_intercept), centre_of(frame)
    if not (smooths := smooths_of(frame.coding, first)):
        return constraints
    own = slice(first, first + len(frame.names))

    def solve(ridge: np.ndarray, near: np.ndarray | None, iterations: int) -> Any:
        return solve_parametric(frame, centre, dist, iterations, constraints._replace(ridge=ridge[own]), near)

    criteria = {"aic": lambda ridge, found: found.loglik + lost_df(frame.coding, found.covariance, ridge, first)}
    ridge = tuned_ridge(smooths, np.zeros(len(_names(frame, dist))), solve, max_iter, criteria)[0]
    return constraints._replace(ridge=ridge[own])


def _has_no_scale(frame: ModelFrame, dist: str) -> bool:
    """Whether one time lies within every row's limits. No spread is then needed, or with one inspection any will do."""
    family = family_of(dist)
    lower, upper = time_limits(frame)
    if frame.offset is not None:
        lower, upper = (t * np.exp(-frame.offset) if family.is_log else t - frame.offset for t in (lower, upper))
    return family.has_scale and frame.coding.formula.has_intercept and bool(lower.max() <= upper.min() < np.inf)


def _fit_frame(
    frame: ModelFrame, dist: str, robust: bool, constraints: Constraints, max_iter: int = MAX_ITER, init: Any = None
) -> "ParametricModel":
    centre = centre_of(frame)
    found = solve_parametric(frame, centre, dist, max_iter, constraints, init)
    if init is not None and max_iter and found.status == Status.CONVERGED:  # steps are measured at their start
        found = solve_parametric(frame, centre, dist, max_iter, constraints, found.coef)
    if init is not None and (found.aliased & (found.coef != 0)).any():
        null = solve_parametric(frame, centre, dist, 0, constraints, None)
        found = solve_parametric(frame, centre, dist, max_iter, constraints, without_aliased(found.coef, null))
    if init is not None and (lost := found.aliased & (found.coef != 0)).any():
        raise ValueError(f"At init the data say nothing about {show(np.array(_names(frame, dist))[lost])}. Change it.")
    first = int(frame.coding.formula.has_intercept)
    back = to_origin(centre, len(found.coef))
    count = first + len(frame.names)
    names = _names(frame, dist)[:count]
    if constraints.scale is None and _has_no_scale(frame, dist):
        raise ValueError(
            "The scale is not identified: one time lies within every row's limits, as when all are inspected once at "
            "the same time, or all intervals overlap. Use dist='exponential', or fix it with scale=."
        )
    estimates = checked_estimates(_names(frame, dist), found, found.covariance, has_ridge=False)
    coef, root = back @ found.coef, back @ covariance_root(found.covariance)
    ridge = np.zeros(len(coef))
    ridge[first:count] = 0 if constraints.ridge is None else constraints.ridge
    smoothing = smooths_of(frame.coding, first), found.covariance, ridge
    if robust:
        times = ParametricTimes(dist, coef[:count], coef[count:], root)
        estimates, root = with_robust_errors(estimates, ParametricEstimator(frame, times, constraints, found.status))
    estimates = with_smoothing(estimates, *smoothing)
    estimates = estimates._replace(coef=coef, covariance=root @ root.T, null_space=back @ estimates.null_space)
    has_entry = frame.start is not None and len(frame.coding.formula.response) == 2  # given as entry=
    fields = frame, coef[count:], estimates.covariance, Status(int(found.status)), has_entry, root, constraints
    lost = lost_df(frame.coding, found.covariance, ridge, first) if ridge.any() else 0
    lost += 0 if constraints.scale is None else 1
    return ParametricModel(estimates.part(np.arange(count), names), dist, robust, float(found.loglik), *fields, lost)


@dataclass(frozen=True, repr=False, eq=False)
class ParametricModel(ParametricPredictions, Tested, TimeRatios, Standardizing):
    """A parametric fit. `coef` has any intercept first, and for log time holds log time ratios."""

    dist: str
    robust: bool
    loglik: float
    _frame: ModelFrame
    _log_scales: np.ndarray
    _covariance: np.ndarray
    status: Status
    _has_entry: bool
    _root: np.ndarray | None = None
    _constraints: Constraints = _UNCONSTRAINED
    _lost_df: float = 0  # to those

    @cached_property
    def n_events(self) -> int:
        """How many of them are not censored on the right."""
        return int(failures(self._frame, None).sum())

    @property
    def df(self) -> float:
        """The number of coefficients and estimated scales; with a pspline(), their effective number."""
        return int((~self._estimates.aliased).sum()) + len(self._log_scales) - self._lost_df

    @property
    def aic(self) -> float:
        """-2 loglik + 2 df. The likelihood is that of time itself, so all distributions can be compared."""
        return 2 * (self.df - self.loglik)

    @cached_property
    def loglik_null(self) -> float:
        """The log-likelihood with only any intercept and the scales."""
        with silenced():
            return self._with_terms(()).loglik

    def tests(self) -> pd.DataFrame:
        """Likelihood-ratio and Wald tests that all coefficients but the intercept are zero. A robust fit has Wald's."""
        if self.robust:
            return super().tests()
        require_convergence(self.status)
        wald = self._wald_test()
        scales = len(self._log_scales) if self._constraints.scale is None else 0
        ratio = chi_square_test(2 * (self.loglik - self.loglik_null), self.df - self._first - scales)
        return pd.DataFrame([ratio, wald], ["likelihood_ratio", "wald"])

    def residuals(self, kind: str = "response", *, cause: Any = None) -> pd.Series | pd.DataFrame:
        """R's residuals, unweighted: response, deviance, working, dfbeta, dfbetas, ldcase, ldresp, ldshape, or the
        matrix of derivatives. Also martingale. dfbeta(s) have columns for the log scales too."""
        check_option("kind", kind, (*SURVREG_RESIDUALS, "martingale"))
        self._number(cause)
        if kind == "martingale":
            return super().residuals(kind)
        values = self._estimator.residuals(kind)
        if values.ndim == 1:
            return pd.Series(values, self._frame.index, name=kind)
        return pd.DataFrame(
            values, self._frame.index, list(RowDerivatives._fields if kind == "matrix" else self.full_vcov)
        )

    def plot_fit(self, by: str | None = None, ax: Any = None, **style: Any) -> plots.Axes:
        """The mean fitted curve, dashed, over Kaplan-Meier: of all rows, or at each value of the variable `by`."""
        frame = self._frame
        name = "group" if by is None else by
        if frame.limits is not None:
            raise ValueError("Kaplan-Meier needs right-censored times. Plot predict_survival of chosen rows.")
        check_option("by", by, (None, *frame.variables))
        start = np.full(len(frame), min(frame.time.min(), 0) - 1) if frame.start is None else frame.start
        table = {name: "all" if by is None else frame.variables[by], "_t0": start, "_t": frame.time, "_d": frame.status}
        observed: Any = kaplan_meier(f"Surv(_t0, _t, _d) ~ `{name}`", table, frame.weights, robust=False)
        if len(observed.groups) > 12:
            raise ValueError(f"{by!r} has {len(observed.groups):,} values. Choose a factor, or leave by= out.")
        times = np.linspace(0, frame.time.max(), 150)
        codes = observed._frame.stratum_codes
        curves = []
        for own in (np.flatnonzero(codes == k) for k in range(len(observed.groups))):
            own = own[thinning(len(own), 2000)]
            curves.append(
                1 - np.average(self._risk(frame.as_new_rows().take(own), times, None), 0, frame.case_weights[own])
            )
        ax = observed.plot(ax, bands=False, at_risk=False, marks=False, **plots.paired(style))
        return plots.overlay(times, np.array(curves), observed._steps.last_seen, f"{self.dist} fit", ax)

    @cached_property
    def _estimator(self) -> ParametricEstimator:
        return ParametricEstimator(self._frame, self._times, self._constraints, self.status)

    @property
    def _penalties(self) -> np.ndarray:
        return np.pad(np.zeros(0) if self._constraints.ridge is None else self._constraints.ridge, (self._first, 0))

    def _effects(self, cause: Any, time: Any, named: Iterable[str]) -> tuple[Columns, Estimates]:
        if not self._times.is_log:
            raise Unavailable(f"Under dist={self.dist!r} a covariate adds to time, so it has no ratio. Use contrast().")
        return super()._effects(cause, time, named)

    @property
    def _complete_df(self) -> float:
        return max(self.n - self.df, 1)

    @property
    def _likelihood(self) -> tuple:
        return ()

    def _extends(self, smaller: Any) -> bool:
        if not isinstance(smaller, ParametricModel):
            return False
        own, other = self._frame.stratum_codes, smaller._frame.stratum_codes
        is_finer = len(np.unique(as_pairs(own, other))) == own.max() + 1
        X = self._frame.X
        has_constant = self._first >= smaller._first or np.allclose(X @ np.linalg.lstsq(X, np.ones(self.n))[0], 1)
        return (
            is_finer
            and has_constant
            and self._constraints.scale in (None, smaller._constraints.scale)
            and (smaller.dist == self.dist or (smaller.dist, self.dist) == ("exponential", "weibull"))
        )

    def _with_terms(self, terms: Any) -> "ParametricModel":
        part = self._frame.with_terms(terms)
        ridge, scale = self._constraints
        if ridge is not None:
            ridge = ridge_for(part.names, ridge, self._frame.names)
        return _fit_frame(part, self.dist, False, Constraints(ridge, scale))

    def _saved(self, kept: Kept) -> SavedParametric:
        return SavedParametric(
            self._estimates,
            self._coding,
            self.n,
            None,
            self.dist,
            self._log_scales,
            self._covariance,
            self._has_entry,
            self._root,
        )

    def _blocks(self) -> list[str | pd.DataFrame]:
        rows = describe_rows(self._frame, counted(self.n_events, "event"))
        count = len(self._estimates.coef)
        scales = {"scale": np.exp(self._log_scales), "se of its log": np.sqrt(np.diag(self._covariance)[count:])}
        test = self._overall_test()
        test = f"Likelihood ratio: {ChiSquareTest(*self.tests().iloc[0])}" if test and not self.robust else test
        return [
            f"Parametric model, {self.dist}: {self.formula}",
            f"{rows}; {describe_variance(self._frame, self.robust)}",
            *self._tables(),
            pd.DataFrame(scales, self._frame.group_labels[: len(self._log_scales)]),
            self._loglik_line(self.loglik, test),
            *self._notes(),
            *(["The fit stopped short of its maximum."] if self.status == Status.ITERATION_LIMIT else []),
        ]
