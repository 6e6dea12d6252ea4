"""`royston_parmar`, and its result."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import MAX_ITER, Status
from survjax.core.parametric.flexible import SCALES, SplineLayout
from survjax.frames.arguments import read_count, read_max_iter
from survjax.frames.coding import NewRows
from survjax.frames.formula.values import repeated
from survjax.frames.frame import ModelFrame, build_frame, require_events
from survjax.frames.profiles import Columns
from survjax.frames.response import read_time_point
from survjax.frames.rows.display import describe_rows, describe_variance
from survjax.frames.rows.sampling import read_variance
from survjax.frames.rows.subjects import with_subjects
from survjax.frames.table import as_numbers, as_table, read_argument, tidy_name
from survjax.messages import counted, show, show_rows, silenced, warn
from survjax.models.contracts import Unavailable
from survjax.models.flexible.estimator import FlexibleEstimator
from survjax.models.flexible.predictions import FlexiblePredictions, SavedFlexible
from survjax.models.inference.chi_square import ChiSquareTest
from survjax.models.inference.estimates import Estimates, checked_estimates, with_robust_errors
from survjax.models.prediction.flexible import FlexibleTimes
from survjax.models.prediction.pooling import Kept
from survjax.models.results.fitted import Tested
from survjax.models.results.ratios import HazardRatios
from survjax.models.results.standardizing import Standardizing

MAX_DF = 20


def royston_parmar(
    formula: str,
    data: Any,
    df: int | None = None,
    scale: str = "hazard",
    weights: Any = None,
    cluster: Any = None,
    *,
    knots: Any = None,
    varying: str | list[str] | None = None,
    varying_df: int | None = None,
    background: Any = None,
    id: Any = None,
    robust: bool | None = None,
    correction: str | None = None,
    max_iter: int = MAX_ITER,
) -> "RoystonParmar":
    """Fit a flexible parametric model (Royston and Parmar 2002), as flexsurvspline with k = df - 1 does.

    The log cumulative hazard, or the log odds of failure, is x'b plus a natural cubic spline of log time.

    Args:
        formula: with Surv(time, status), or Surv(start, stop, status) for delayed entry.
        df: of the spline, 3 by default. Its knots are at even quantiles of the events' log times. 1 is a straight line.
        scale: "hazard" or "odds".
        knots: the inner knots, as times, in place of `df`.
        varying: terms of the formula whose effects change with time. Each column gets a spline of its own.
        varying_df: of those splines. By default they have the baseline's knots.
        background: for relative survival, a column or array of the population's hazard at each row's last time.
        weights, cluster, id, robust, correction: as in `coxph`.

    >>> import survjax as sj
    >>> fit = sj.royston_parmar("Surv(time, status) ~ karno", sj.datasets.load("veteran"), df=3)
    >>> round(fit.hazard_ratio("karno", per=10).estimate, 2)
    0.71
    """
    check_option("scale", scale, tuple(SCALES))
    frame = build_frame(
        formula, data, weights, cluster, merge_times=False, specials=("offset", "cluster"), robust=robust
    )
    require_events(frame)
    if (zero := frame.status & (frame.time <= 0)).any():
        raise ValueError(f"An event is at time zero in {show_rows(frame.index, zero)}. Give it a small positive time.")
    if background is not None:
        name, column = read_argument(as_table(data), "background", background)
        background = as_numbers(column[frame.kept], name, frame.index).copy()
        if (negative := background < 0).any():
            raise ValueError(f"The hazard {name!r} is negative in {show_rows(frame.index, negative)}. Fix those rows.")
    if (df is not None and knots is not None) or (varying_df is not None and not varying):
        raise ValueError("Give either df or knots, and give varying_df only with varying.")
    own = _knots(frame, 3 if df is None else df, "df", knots)
    timed = own if varying_df is None else _knots(frame, varying_df, "varying_df")
    frame = with_subjects(frame, data, id)
    frame, robust = read_variance(frame, robust, correction)
    layout = SplineLayout(own, _varying_columns(frame, varying), timed)
    return _fit(FlexibleEstimator(frame, background, scale, layout, read_max_iter(max_iter)), robust)


def _listed(times: np.ndarray) -> str:
    return ", ".join(f"{time:.4g}" for time in times)


def _knots(frame: ModelFrame, df: Any, name: str, inner: Any = None) -> np.ndarray:
    """In log time. The boundaries are the first and last events."""
    events = np.log(frame.time[frame.status])
    if frame.weights is not None and frame.weights_are_counts and not (frame.weights % 1).any():
        events = repeated(events, frame.weights[frame.status])
    knots = np.quantile(events, np.linspace(0, 1, read_count(df, name, MAX_DF, 1) + 1))
    if inner is not None:
        given, ends = np.atleast_1d(inner), np.exp(knots[[0, -1]])
        if (
            given.dtype.kind not in "iuf"
            or given.ndim > 1
            or len(given) >= MAX_DF
            or not ((given > ends[0]) & (given < ends[1])).all()
        ):
            raise ValueError(f"knots must be under {MAX_DF} times between the first and last events, {_listed(ends)}.")
        knots = np.array([knots[0], *np.sort(np.log(given)), knots[-1]])
    if (np.diff(knots) <= 0).any():
        raise ValueError(
            f"Some knots coincide, at {_listed(np.exp(knots))}, as times are tied. Lower {name}, or give knots=."
        )
    return knots


def _varying_columns(frame: ModelFrame, varying: Any) -> np.ndarray:
    terms = frame.coding.design.term_columns
    wanted = [varying] if isinstance(varying, str) else list(varying or ())
    if unknown := [term for term in wanted if term not in terms]:
        raise ValueError(f"varying names {show(unknown)}, but the formula's terms are {show(list(terms), 20)}.")
    return np.unique([column for term in wanted for column in terms[term]]).astype(np.int32)


def _fit(estimator: FlexibleEstimator, robust: bool) -> "RoystonParmar":
    frame, layout, found, times = estimator.frame, estimator.layout, estimator.solution, estimator.model
    timed = [f"{frame.names[j]}:time[{k}]" for j in layout.varying for k in range(1, len(layout.varying_knots))]
    names = (*frame.names, *timed)
    every = (*names, *(f"gamma{k}" for k in range(len(layout.knots))))
    cure = "" if estimator.background is None else "Check that background= is in the unit of the times."
    estimates = checked_estimates(every, found, found.covariance, has_ridge=False, cure=cure)
    if robust:
        estimates, root = with_robust_errors(estimates, estimator)
        times = replace(times, root=root)
    estimates = estimates._replace(covariance=times.root @ times.root.T).part(np.arange(len(names)), names)
    fit = RoystonParmar(estimates, estimator, robust, times, estimator.background is not None)
    for note in fit._negative:
        warn(note)
    return fit


@dataclass(frozen=True, repr=False, eq=False)
class RoystonParmar(FlexiblePredictions, Tested, HazardRatios, Standardizing):
    """A Royston-Parmar fit. `coef` holds log hazard ratios or log odds ratios, and `spline` the baseline."""

    _own: FlexibleEstimator
    robust: bool
    _times: FlexibleTimes
    _is_relative: bool

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return Status(int(self._own.solution.status))

    @property
    def loglik(self) -> float:
        """On the scale of `survreg`'s. With `background`, it leaves out the population's survival, a constant."""
        return float(self._own.solution.value)

    @property
    def df(self) -> int:
        """The number of parameters, with the baseline's."""
        return int((~self._own.solution.aliased).sum())

    @property
    def aic(self) -> float:
        """-2 loglik + 2 df."""
        return 2 * (self.df - self.loglik)

    def tests(self) -> pd.DataFrame:
        """Likelihood-ratio and Wald tests that all coefficients are zero. A robust fit has only Wald's."""
        if self.robust:
            return super().tests()
        return pd.DataFrame([self._against([]), self._wald_test()], ["likelihood_ratio", "wald"])

    @cached_property
    def _negative(self) -> list[str]:
        """A note, if a fitted row's hazard is ever negative."""
        falls = np.broadcast_to(self._times.falls(self._fitted.as_new_rows()), self.n)
        kind = "excess hazard" if self._is_relative else "hazard"
        note = f"The fitted {kind} is negative at some times in {show_rows(self._fitted.index, falls)}"
        return [f"{note}, so survival rises there. Lower df or varying_df."] if falls.any() else []

    @property
    def _estimator(self) -> FlexibleEstimator:
        return self._own

    def _effects(self, cause: Any, time: Any, named: Iterable[str]) -> tuple[Columns, Estimates]:
        """At a time, the columns are the gradient of the log hazard and then its value, whose coefficient is 1."""
        formula, varying = self._coding.formula, self._varying_terms()
        if time is None:
            codes = [code for term in formula.terms if formula.label(":".join(term)) in varying for code in term]
            if self.scale == "odds" or set(map(tidy_name, named)) & set(formula.variables(*codes)):
                raise Unavailable("This hazard ratio changes with time, by varying= or scale='odds'. Give time=.")
            return super()._effects(cause, None, named)
        self._number(cause)
        if not 0 < (at := read_time_point(time, "time")) < np.inf:
            raise ValueError(f"time must be positive, not {time!r}.")

        @np.errstate(all="ignore")
        def columns(rows: NewRows) -> np.ndarray:
            hazard, gradient = self._times.hazard_with_gradient(rows, np.full((1, 1), at))
            if (hazard <= 0).any():
                raise ValueError(f"The fitted hazard is negative at time={time!r}, so it has no ratio. Lower df.")
            return np.hstack([gradient[:, 0] / hazard, np.log(hazard) - rows.offset[:, None]])

        size, root = len(self._times.root) + 1, np.pad(self._times.root, ((0, 1), (0, 0)))
        own, added = self._estimates, (0, size - len(self._estimates.coef))
        aliased, infinite = np.pad(own.aliased, added), np.pad(own.infinite, added)
        lone = None if own.lone is None else np.pad(own.lone, added)
        null_space = np.pad(own.null_space, (added, (0, 0)))
        return columns, Estimates(
            ("",) * size, np.eye(size)[-1], root @ root.T, aliased, infinite, null_space, None, own.t_df, lone
        )

    def _varying_terms(self) -> dict[str, np.ndarray]:
        """The places of the coefficients of each one's change with time."""
        layout, p = self._times.layout, len(self._fitted.names)
        column = layout.varying.repeat(len(layout.varying_knots) - 1)
        found = {
            term: p + np.flatnonzero(np.isin(column, own)) for term, own in self._coding.design.term_columns.items()
        }
        return {term: places for term, places in found.items() if len(places)}

    def _timed_terms(self) -> dict[str, np.ndarray]:
        return {f"{term}:time (Wald)": places for term, places in self._varying_terms().items()}

    def _droppable_terms(self) -> dict[str, tuple[Any, np.ndarray]]:
        """A term goes together with its change in time."""
        found, varying = super()._droppable_terms(), self._varying_terms()
        return {label: (term, np.append(own, varying.get(label, own[:0]))) for label, (term, own) in found.items()}

    @cached_property
    def _tests_of_varying(self) -> dict[str, tuple[np.ndarray, ChiSquareTest]]:
        """For each term that changes with time, the places of all its coefficients, and its row of `test_terms`."""
        if self.status == Status.ITERATION_LIMIT:
            return {}
        terms = {label: own for label, own in self._droppable_terms().items() if label in self._varying_terms()}
        return {label: (places, self._test_of(term, places, None)) for label, (term, places) in terms.items()}

    def _joint_p(self, places: np.ndarray) -> float:
        found = [test.p_value for own, test in self._tests_of_varying.values() if set(own) == set(places)]
        return found[0] if found else super()._joint_p(places)

    def _with_terms(self, terms: Any) -> "RoystonParmar":
        part = self._fitted.with_terms(terms)
        varying = _varying_columns(
            part, [term for term in self._varying_terms() if term in part.coding.design.term_columns]
        )
        with silenced():
            return _fit(replace(self._own, frame=part, layout=self._own.layout._replace(varying=varying)), False)

    @property
    def _likelihood(self) -> tuple:
        return () if self._own.background is None else (self._own.background.tobytes(),)

    def _extends(self, smaller: Any) -> bool:
        if not isinstance(smaller, RoystonParmar):
            special_cases = ("weibull", "exponential") if self.scale == "hazard" else ("loglogistic",)
            return smaller.dist in special_cases and smaller._frame.strata is None
        own, other = self._times.layout, smaller._times.layout
        if self.scale != smaller.scale or not np.isin(other.knots, own.knots).all():
            return False
        if len(other.varying) and not np.isin(other.varying_knots, own.varying_knots).all():
            return False
        return smaller._varying_terms().keys() <= self._varying_terms().keys()

    def _saved(self, kept: Kept) -> SavedFlexible:
        return SavedFlexible(self._estimates, self._coding, self.n, None, self._times, self._is_relative)

    def _blocks(self) -> list[str | pd.DataFrame]:
        rows = describe_rows(self._fitted, counted(self.n_events, "event"))
        test = self._overall_test()
        relative = ", relative survival" if self._is_relative else ""
        return [
            f"Royston-Parmar model, {self.scale} scale{relative}: {self.formula}",
            f"{rows}; knots at {_listed(self.knots)}; {describe_variance(self._fitted, self.robust)}",
            self.summary(),
            self._loglik_line(self.loglik, test),
            *(f"No effect of {term} at any time: {own}" for term, (_, own) in self._tests_of_varying.items()),
            *(["The ratios are of the excess over the background hazard."] if self._is_relative else []),
            *self._notes(),
            *self._negative,
        ]
