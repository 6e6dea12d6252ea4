"""`royston_parmar`, and its result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import MAX_ITER, Status
from survjax.core.parametric.flexible import SCALES, SplineLayout
from survjax.frames.arguments import read_count, read_max_iter
from survjax.frames.coding import Coding
from survjax.frames.formula.values import repeated
from survjax.frames.frame import ModelFrame, build_frame, require_events
from survjax.frames.inputs import Numbers, PerRow, Subjects, Table
from survjax.frames.rows.display import describe_rows, describe_variance
from survjax.frames.rows.sampling import read_variance
from survjax.frames.rows.subjects import with_subjects
from survjax.frames.table import as_numbers, as_table, read_argument
from survjax.messages import counted, show_rows, warn
from survjax.models.flexible.estimator import FlexibleEstimator, varying_columns
from survjax.models.flexible.forecaster import NEEDS_AFTER, FlexibleForecaster
from survjax.models.flexible.predictor import FlexibleTimes
from survjax.models.inference.chi_square import ChiSquareTest
from survjax.models.inference.estimates import Estimates
from survjax.models.results.model import Inference, Model, fitted_model
from survjax.models.results.predictive import Predictive
from survjax.models.results.tests import (
    droppable_terms,
    loglik_line,
    overall_wald_test,
    test_of_term,
    test_table,
    wald_line,
)
from survjax.trees import Json

MAX_DF = 20


def royston_parmar(
    formula: str,
    data: Table,
    df: int | None = None,
    scale: str = "hazard",
    weights: PerRow | None = None,
    cluster: PerRow | None = None,
    *,
    knots: Numbers | None = None,
    varying: str | list[str] | None = None,
    varying_df: int | None = None,
    background: PerRow | None = None,
    id: Subjects | None = None,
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
    layout = SplineLayout(own, varying_columns(frame, varying), timed)
    return _fit(FlexibleEstimator(frame, background, scale, layout, read_max_iter(max_iter)), robust)


def _listed(times: np.ndarray) -> str:
    return ", ".join(f"{time:.4g}" for time in times)


def _knots(frame: ModelFrame, df: int, name: str, inner: Numbers | None = None) -> np.ndarray:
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


def _fit(estimator: FlexibleEstimator, robust: bool) -> "RoystonParmar":
    estimates, times = estimator.estimates(), estimator.model
    if robust:
        estimates, root = estimator.with_robust_errors(estimates)
        times = replace(times, root=root)
    names = estimates.names[: -len(estimator.layout.knots)]
    estimates = estimates._replace(covariance=times.root @ times.root.T).part(np.arange(len(names)), names)
    fit = flexible_result(estimator, estimates, times, robust)
    for note in fit._caveats:
        warn(note)
    return fit


def flexible_result(
    estimator: FlexibleEstimator, estimates: Estimates, times: FlexibleTimes, robust: bool
) -> "RoystonParmar":
    """The result of a fit."""
    forecaster = FlexibleForecaster(
        estimator.frame.coding, times, estimator.background is not None, estimator.is_at_edge
    )
    model = fitted_model(estimates, estimator, forecaster, robust, forecaster.labels)
    return RoystonParmar(replace(model, inference=TermTests()))


def read_flexible(content: Json, estimates: Estimates, coding: Coding) -> "RoystonParmar":
    """From a file."""
    forecaster = FlexibleForecaster.from_json(content, estimates, coding)
    return RoystonParmar(Model(estimates, forecaster.labels, forecaster=forecaster))


def _tests_of_varying(model: Model) -> dict[str, tuple[np.ndarray, Callable[[], ChiSquareTest]]]:
    """For each term that changes with time, the places of all its coefficients, and its row of `test_terms`."""
    return {
        label: (places, partial(test_of_term, model, term, places, None))
        for label, (term, places) in droppable_terms(model).items()
        if term and np.isin(places, model.labels.curved).any() and model.fitted.status != Status.ITERATION_LIMIT
    }


class TermTests(Inference):
    """Wald's, but a term that changes with time is reported with its row of `test_terms`."""

    def p_value(self, model: Model, places: np.ndarray) -> float:
        found = [test for own, test in _tests_of_varying(model).values() if set(own) == set(places)]
        return found[0]().p_value if found else super().p_value(model, places)


@dataclass(frozen=True, repr=False, eq=False)
class RoystonParmar(Predictive):
    """A Royston-Parmar fit. `coef` holds log hazard ratios or log odds ratios, and `spline` the baseline."""

    _model: Model[FlexibleEstimator, FlexibleForecaster]

    @property
    def scale(self) -> str:
        """The model's scale: "hazard" or "odds"."""
        return self._model.curves.times.scale

    @property
    def knots(self) -> np.ndarray:
        """The baseline's knots, as times, with the two boundaries."""
        return np.exp(self._model.curves.times.layout.knots)

    @property
    def spline(self) -> pd.DataFrame:
        """The baseline's coefficients at X = 0 and their standard errors, which flexsurv calls gamma."""
        own = slice(len(self._model.estimates.names), None)
        found = {
            "coef": self._model.curves.times.parameters[own],
            "se": np.linalg.norm(self._model.curves.times.root[own], axis=1),
        }
        table = pd.DataFrame(found, [f"gamma{k}" for k in range(len(self.knots))])
        return table.assign(se=np.nan) if self._model.curves.needs_after else table

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return Status(self._model.fitted.status)

    @property
    def loglik(self) -> float:
        """On the scale of `survreg`'s. With `background`, it leaves out the population's survival, a constant."""
        return self._model.fitted.loglik

    @property
    def df(self) -> int:
        """The number of parameters, with the baseline's."""
        return self._model.fitted.df

    @property
    def aic(self) -> float:
        """-2 loglik + 2 df."""
        return 2 * (self.df - self.loglik)

    def tests(self) -> pd.DataFrame:
        """Likelihood-ratio and Wald tests that all coefficients are zero. A robust fit has only Wald's."""
        if self.robust:
            return super().tests()
        ratio = self._model.fitted.likelihood_ratio(())
        return test_table({"likelihood_ratio": ratio, "wald": overall_wald_test(self._model)})

    @cached_property
    def _negative(self) -> list[str]:
        """A note, if a fitted row's hazard is ever negative."""
        falls = np.broadcast_to(self._model.curves.times.falls(self._model.rows.as_new_rows()), self.n)
        kind = "excess hazard" if self._model.curves.is_relative else "hazard"
        note = f"The fitted {kind} is negative at some times in {show_rows(self._model.rows.index, falls)}"
        return [f"{note}, so survival rises there. Lower df or varying_df."] if falls.any() else []

    @property
    def _caveats(self) -> list[str]:
        edge = f"{NEEDS_AFTER} The ratios hold, and predictions need after=."
        return [edge] * self._model.curves.needs_after + self._negative

    def _printout(self) -> list[str | pd.DataFrame]:
        rows = describe_rows(self._model.rows, counted(self.n_events, "event"))
        test = wald_line(self._model)
        relative = ", relative survival" if self._model.curves.is_relative else ""
        return [
            f"Royston-Parmar model, {self.scale} scale{relative}: {self.formula}",
            f"{rows}; knots at {_listed(self.knots)}; {describe_variance(self._model.rows, self.robust)}",
            self.summary(),
            loglik_line(self.loglik, test),
            *(f"No effect of {term} at any time: {own()}" for term, (_, own) in _tests_of_varying(self._model).items()),
            *(["The ratios are of the excess over the background hazard."] if self._model.curves.is_relative else []),
            *self._notes(),
            *self._caveats,
        ]
