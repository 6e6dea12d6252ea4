"""`survreg`, and its result."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from survjax import core
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import MAX_ITER, Status
from survjax.core.parametric.distributions import family_of
from survjax.frames.coding import Coding
from survjax.frames.formula.terms import NO_INTERCEPT
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.table import as_numbers, as_table, read_argument
from survjax.messages import counted, show_rows, silenced, warn
from survjax.models.common.chi_square import ChiSquareTest, chi_square_test
from survjax.models.common.display import describe_rows
from survjax.models.common.estimates import checked_estimates
from survjax.models.common.options import read_max_iter, wants_robust
from survjax.models.common.rounding import biasing_unit, time_label
from survjax.models.common.sample import case_weights, pad, sum_by
from survjax.models.common.terms import TermTests
from survjax.models.nonparametric.kaplan_meier import kaplan_meier
from survjax.models.parametric.predictions import ParametricPredictions, SavedParametric, scale_names
from survjax.models.resampling.refitted import Resamples, refits
from survjax.models.validation.predictive import frame_rows
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

MAX_SCALES = 1000
_SUBSAMPLE_FROM, _EVERY = 2**18, 32


class _Arrays(NamedTuple):
    intercept: bool
    XT: Any
    time: Any
    event: Any
    weights: Any
    upper: Any
    entry: Any
    offset: Any
    strata: Any


def _arrays(frame: ModelFrame) -> _Arrays:
    time, event, upper = frame.time, frame.status, None
    if frame.limits is not None:
        time, upper = frame.limits.T
        event = time == upper
    parts = frame.X.T, time, event, case_weights(frame), upper, frame.start, frame.offset, frame.strata
    padded = (None if part is None else pad(part, padded_size(len(frame))) for part in parts)
    return _Arrays(frame.coding.formula.has_intercept, *padded)


def _fit(rows: _Arrays, dist: str, scales: int, init: Any, max_iter: Any, with_scores: bool) -> core.ParametricFit:
    options = {"upper": rows.upper, "entry": rows.entry, "offset": rows.offset, "strata": rows.strata, "init": init}
    fit = core.parametric_fit(
        rows.XT.T,
        rows.time,
        rows.event,
        rows.weights,
        dist,
        n_strata=scales,
        max_iter=max_iter,
        intercept=rows.intercept,
        **options,
    )
    return fit if with_scores else fit._replace(scores=fit.scores[:0])


def _refit(factors: Array, rows: _Arrays, dist: str, scales: int, init: Array, aliased: Array) -> tuple[Array, Array]:
    fit = _fit(rows._replace(weights=rows.weights * factors), dist, scales, init, MAX_ITER, False)
    as_before = (fit.status == Status.SINGULAR) & (fit.aliased == aliased).all()
    return fit.coef[: rows.intercept + len(rows.XT)], fit.status * ~as_before


def survreg(
    formula: str,
    data: Any,
    dist: str = "weibull",
    weights: Any = None,
    cluster: Any = None,
    *,
    entry: Any = None,
    robust: bool | None = None,
    max_iter: int = MAX_ITER,
) -> "ParametricModel":
    """Fit (log) time = x'b + scale z by maximum likelihood, as R's survreg (Kalbfleisch and Prentice 2002).

    Args:
        formula: with Surv(time, status), Surv(start, stop, status) for delayed entry, Surv(time, status, type='left'),
            or Surv(left, right, type='interval2') with a missing value for no limit. strata() gives each its own scale,
            and - 1 removes the intercept.
        data: a pandas, Polars or Arrow table.
        dist: for log time "weibull", "exponential", "lognormal" or "loglogistic"; for time "gaussian" or "logistic".
        weights, cluster, robust: as in `coxph`; but as in R, only a cluster makes the variance robust by default.
        entry: a column or array of times of delayed entry, for any kind of censoring.

    >>> import survjax as sj
    >>> fit = sj.survreg("Surv(time, status) ~ karno", sj.datasets.load("veteran"))
    >>> fit.coef.round(3).tolist(), round(fit.scale, 2)
    ([2.645, 0.035], 1.02)
    """
    family, specials = family_of(dist), ("strata", "offset", "cluster", "interval", NO_INTERCEPT)
    frame = build_frame(formula, data, weights, cluster, merge_times=False, specials=specials, signed=not family.is_log)
    if entry is not None:
        frame = _with_entry(frame, data, entry)
    if frame.strata is not None and (not family.has_scale or frame.strata.max() >= MAX_SCALES):
        raise ValueError(
            f"strata() gives each stratum a scale. The exponential has none, and the limit is {MAX_SCALES:,}. Use "
            "dist='weibull' with few strata, or a factor."
        )
    if family.is_log and (zero := _limits(frame)[1] <= 0).any():
        raise ValueError(
            f"The time is zero in {show_rows(frame.index, zero)}, and dist={dist!r} is for log time. Give those rows a "
            "small positive time, or an interval from 0 with type='interval2'."
        )
    if family.is_log and frame.limits is None and (unit := biasing_unit(frame)):
        warn(
            f"{time_label(frame)!r} is so coarse, in units of {unit:.6g}, that rounding biases the fit and its "
            "intervals. Give each event's limits, as in Surv(left, right, type='interval2')."
        )
    return _fit_frame(
        frame,
        dist,
        wants_robust(frame, frame.cluster is not None if robust is None else robust),
        read_max_iter(max_iter),
    )


def _limits(frame: ModelFrame) -> tuple[np.ndarray, np.ndarray]:
    """Between which each time lies."""
    if frame.limits is None:
        return frame.time, np.where(frame.status, frame.time, np.inf)
    return frame.limits[:, 0], frame.limits[:, 1]


def _has_no_scale(frame: ModelFrame, dist: str) -> bool:
    """Whether one time lies within every row's limits. No spread is then needed, or with one inspection any will do."""
    family, (lower, upper) = family_of(dist), _limits(frame)
    if frame.offset is not None:
        lower, upper = (t * np.exp(-frame.offset) if family.is_log else t - frame.offset for t in (lower, upper))
    return family.has_scale and frame.coding.formula.has_intercept and bool(lower.max() <= upper.min() < np.inf)


def _with_entry(frame: ModelFrame, data: Any, entry: Any) -> ModelFrame:
    if frame.start is not None:
        raise ValueError("The times of entry are given twice. Use either Surv(start, stop, status) or entry=.")
    name, column = read_argument(as_table(data), "entry", entry)
    start = as_numbers(column[frame.kept], name, frame.index).copy()
    lower, upper = (frame.time,) * 2 if frame.limits is None else frame.limits.T
    if (late := (start >= upper) | ((start > lower) & np.isinf(upper))).any():
        raise ValueError(f"{name!r} is not before the time in {show_rows(frame.index, late)}. Mend or drop those rows.")
    # Whoever entered had not yet failed, so an interval cannot begin earlier.
    return replace(
        frame, start=start, limits=None if frame.limits is None else np.column_stack([np.maximum(lower, start), upper])
    )


def _solve(frame: ModelFrame, dist: str, max_iter: int, with_scores: bool) -> Any:
    scales, init = 1 if frame.coding.strata is None else len(frame.coding.strata), None
    if len(frame) >= _SUBSAMPLE_FROM:
        rough = _solve(frame.take(slice(None, None, _EVERY)), dist, MAX_ITER, False)
        init = rough.coef if rough.status == Status.CONVERGED else None
    return run(_fit, _arrays(frame), dist, scales, init, np.int32(max_iter), with_scores)


def _fit_frame(frame: ModelFrame, dist: str, robust: bool, max_iter: int = MAX_ITER) -> "ParametricModel":
    found, count = _solve(frame, dist, max_iter, robust), frame.coding.formula.has_intercept + len(frame.names)
    first = count - len(frame.names)
    covariance, scales = found.covariance, len(found.coef) - count
    if robust:
        by_eta, by_scale = found.scores[: len(frame), :1], found.scores[: len(frame), 1:]
        scores = np.hstack(
            [by_eta[:, :first], by_eta * frame.X, by_scale * (frame.stratum_codes[:, None] == np.arange(scales))]
        )
        influence = sum_by(frame.cluster, scores) @ covariance
        covariance = influence.T @ influence
    names = (*["Intercept"][:first], *frame.names)
    if has_no_scale := _has_no_scale(frame, dist):
        warn(
            "The scale is not identified: one time lies within every row's limits, as when all are inspected once at "
            "the same time, or all intervals overlap. The estimates mean nothing. Use dist='exponential'."
        )
    with silenced() if has_no_scale else nullcontext():
        estimates = checked_estimates((*names, *scale_names(frame.coding, scales)), found, covariance, has_ridge=False)
    estimates = estimates.part(np.arange(count), names)
    has_entry = frame.start is not None and len(frame.coding.formula.response) == 2  # given as entry=
    status = Status(int(found.status))
    return ParametricModel(
        estimates, dist, robust, float(found.loglik), frame, found.coef[count:], covariance, status, has_entry
    )


@dataclass(frozen=True, repr=False, eq=False)
class ParametricModel(ParametricPredictions, TermTests, Resamples):
    """A parametric fit. `coef` has any intercept first, and for log time holds log time ratios."""

    dist: str
    robust: bool
    loglik: float
    _frame: ModelFrame
    _log_scales: np.ndarray
    _covariance: np.ndarray
    status: Status
    _has_entry: bool

    @property
    def n(self) -> int:
        """The number of rows fitted."""
        return len(self._frame)

    @property
    def n_events(self) -> int:
        """How many of them are not censored on the right."""
        return int((self._frame.status if self._frame.limits is None else np.isfinite(self._frame.limits[:, 1])).sum())

    @property
    def df(self) -> int:
        """The number of coefficients and scales."""
        return int((~self._estimates.aliased).sum()) + len(self._log_scales)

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
        """Likelihood-ratio and Wald tests that all coefficients but the intercept are zero."""
        wald = self._estimates.wald_test(slice(self._first, None))
        ratio = chi_square_test(2 * (self.loglik - self.loglik_null), self.df - self._first - len(self._log_scales))
        return pd.DataFrame([ratio, wald], ["likelihood_ratio", "wald"])

    def plot_fit(self, by: str | None = None, ax: Any = None, **style: Any) -> Any:
        """The mean fitted curve, dashed, over Kaplan-Meier: of all rows, or at each value of the variable `by`."""
        from survjax import plots

        frame, name = self._frame, "group" if by is None else by
        if frame.limits is not None:
            raise ValueError("Kaplan-Meier needs right-censored times. Plot predict_survival of chosen rows.")
        check_option("by", by, (None, *frame.variables))
        start = np.full(len(frame), min(frame.time.min(), 0) - 1) if frame.start is None else frame.start
        table = {name: "all" if by is None else frame.variables[by], "_t0": start, "_t": frame.time, "_d": frame.status}
        observed = kaplan_meier(f"Surv(_t0, _t, _d) ~ `{name}`", table, frame.weights, robust=False)
        if len(observed.groups) > 12:
            raise ValueError(f"{by!r} has {len(observed.groups):,} values. Choose a factor, or leave by= out.")
        times = np.linspace(0, frame.time.max(), 150)
        codes = observed._frame.stratum_codes
        curves = []
        for own in (np.flatnonzero(codes == k) for k in range(len(observed.groups))):
            own = own[:: -(-len(own) // 2000)]
            curves.append(1 - np.average(self._risk(frame_rows(frame, own), times, None), 0, case_weights(frame)[own]))
        ax = observed.plot(ax, bands=False, at_risk=False, marks=False, **plots.paired(style))
        return plots.overlay(times, np.array(curves), observed._steps.last_seen, f"{self.dist} fit", ax)

    @property
    def _coding(self) -> Coding:
        return self._frame.coding

    @property
    def _fitted(self) -> ModelFrame:
        return self._frame

    @property
    def _likelihood(self) -> tuple:
        return ()

    def _extends(self, smaller: Any) -> bool:
        own, other = self._frame.stratum_codes, smaller._frame.stratum_codes
        is_finer = len(np.unique(own + 1j * other)) == own.max() + 1
        has_constant = self._first >= smaller._first or np.allclose(
            self._frame.X @ np.linalg.lstsq(self._frame.X, np.ones(self.n))[0], 1
        )
        return (
            is_finer
            and has_constant
            and (smaller.dist == self.dist or (smaller.dist, self.dist) == ("exponential", "weibull"))
        )

    def _with_terms(self, terms: Any) -> "ParametricModel":
        return _fit_frame(self._frame.with_terms(terms), self.dist, False)

    def _on_rows(self, frame: ModelFrame, rows: np.ndarray) -> "ParametricModel":
        return _fit_frame(frame, self.dist, False)

    def _replicates(self, scheme: Any, count: int, seed: int, advance: Any) -> tuple[np.ndarray, np.ndarray]:
        init, scales = np.append(self._estimates.coef, self._log_scales), len(self._log_scales)
        shared = _arrays(self._frame), self.dist, max(scales, 1), init, pad(self._estimates.aliased, len(init))
        return refits(_refit, shared, scheme, count, advance)

    def _saved(self, times: np.ndarray | None) -> SavedParametric:
        return SavedParametric(
            self._estimates, self._coding, self.n, None, self.dist, self._log_scales, self._covariance, self._has_entry
        )

    def _blocks(self) -> list[str | pd.DataFrame]:
        rows = describe_rows(self._frame, counted(self.n_events, "event"))
        count = len(self._estimates.coef)
        scales = {"scale": np.exp(self._log_scales), "se of its log": np.sqrt(np.diag(self._covariance)[count:])}
        test = (
            f". Likelihood ratio: {ChiSquareTest(*self.tests().iloc[0])}"
            if count > self._first and not self.robust
            else ""
        )
        return [
            f"Parametric model, {self.dist}: {self.formula}",
            f"{rows}{'; robust se' if self.robust else ''}; 95% intervals",
            self.summary(),
            pd.DataFrame(scales, self._frame.group_labels[: len(self._log_scales)]),
            f"Log-likelihood {self.loglik:.2f}{test}",
            *self._notes(),
        ]
