"""`ParametricModel`: the result of `survreg`."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.inference.bands import INTERVALS
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import Status
from survjax.core.parametric.fit import RowDerivatives
from survjax.frames.coding import Coding
from survjax.frames.inputs import Label, Numbers, PerRow, Settings, Table
from survjax.frames.profiles import Profile
from survjax.frames.rows.display import describe_rows, describe_variance
from survjax.messages import counted
from survjax.models.contracts.forecaster import Wanted
from survjax.models.inference.chi_square import ChiSquareTest
from survjax.models.inference.estimates import Estimates
from survjax.models.nonparametric.kaplan_meier import KaplanMeier, kaplan_meier
from survjax.models.parametric.estimator import (
    SURVREG_RESIDUALS,
    ParametricEstimator,
    scale_names,
)
from survjax.models.parametric.forecaster import ParametricForecaster
from survjax.models.parametric.predictor import ParametricTimes
from survjax.models.prediction.curves import Curves
from survjax.models.results.labels import Labels
from survjax.models.results.model import Model
from survjax.models.results.predicting import risks_of, rows_to_predict, survival_curves
from survjax.models.results.predictive import Predictive
from survjax.models.results.ratios import TimeRatio, ratio_of, ratio_table
from survjax.models.results.tests import loglik_line, overall_wald_test, test_table, wald_line
from survjax.runtime.padding import thinning
from survjax.trees import Json


def parametric_result(
    estimates: Estimates,
    coding: Coding,
    forecaster: ParametricForecaster,
    fit: ParametricEstimator | None = None,
    robust: bool = False,
) -> "ParametricModel":
    """Of a fit, or with none, of a file."""
    labels = Labels(coding, "time_ratio" if forecaster.times.is_log else "coef", int(coding.formula.has_intercept))
    return ParametricModel(Model(estimates, labels, (fit.frame,) if fit else (), robust, fit, forecaster))


def read_parametric(content: Json, estimates: Estimates, coding: Coding) -> "ParametricModel":
    """From a file."""
    return parametric_result(estimates, coding, ParametricForecaster.from_json(content, estimates, coding))


@dataclass(frozen=True, repr=False, eq=False)
class ParametricModel(Predictive):
    """A parametric fit. `coef` has any intercept first, and for log time holds log time ratios."""

    _model: Model[ParametricEstimator, ParametricForecaster]

    @property
    def dist(self) -> str:
        """The distribution's name."""
        return self._times.dist

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return Status(self._model.fitted.status)

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate, without any penalty."""
        return self._model.fitted.loglik

    @property
    def scale(self) -> float | pd.Series:
        """The scale of the error, or with strata a Series of them. A Weibull's shape is its inverse."""
        strata, scales = self._model.coding.strata, np.exp(self._times.log_scales)
        return float(np.prod(scales)) if strata is None else pd.Series(scales, strata.labels(), name="scale")

    @property
    def full_vcov(self) -> pd.DataFrame:
        """The covariance of the coefficients and the log scales, as R's vcov."""
        names = [*self._model.estimates.names, *scale_names(self._model.coding, len(self._times.log_scales))]
        covariance, count = self._model.curves.covariance.copy(), len(self._model.estimates.names)
        covariance[:count, :count] = self._model.estimates.masked()[1]
        return pd.DataFrame(covariance, names, names)

    @property
    def df(self) -> float:
        """The number of coefficients and estimated scales; with a pspline(), their effective number."""
        return self._model.fitted.df

    @property
    def aic(self) -> float:
        """-2 loglik + 2 df. The likelihood is that of time itself, so all distributions can be compared."""
        return 2 * (self.df - self.loglik)

    @cached_property
    def loglik_null(self) -> float:
        """The log-likelihood with only any intercept and the scales."""
        return self._model.fitted.with_terms(()).loglik

    def tests(self) -> pd.DataFrame:
        """Likelihood-ratio and Wald tests that all coefficients but the intercept are zero. A robust fit has Wald's."""
        if self.robust:
            return super().tests()
        ratio = self._model.fitted.likelihood_ratio(())
        return test_table({"likelihood_ratio": ratio, "wald": overall_wald_test(self._model)})

    def time_ratio(
        self, profile: Profile | str, versus: Profile | None = None, *, per: float = 1, level: float = 0.95
    ) -> TimeRatio:
        """How many times longer one covariate profile lives than another. Arguments are as in `hazard_ratio`."""
        return TimeRatio(*ratio_of(self._model, profile, versus, per=per, level=level))

    def time_ratio_table(
        self, factors: Settings, versus: Profile | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Time ratios of all combinations of some variables. Arguments are as in `hazard_ratio_table`."""
        return ratio_table(self._model, factors, versus, level)

    def predict_linear(self, new: Table | None = None, *, se: bool = False) -> pd.Series | pd.DataFrame:
        """The location of (log) time, for new rows or the fitted ones; with `se`, a table that has its error too."""
        rows = rows_to_predict(self._model, new)
        found = np.hstack([self._times.location(rows), self._times.errors(rows, 1, 0)])
        table = pd.DataFrame(np.where(rows.complete[:, None], found, np.nan), rows.index, ["estimate", "se"])
        return table if se else table["estimate"].rename(None)

    def predict_survival(
        self,
        new: Table,
        times: Numbers | None = None,
        baseline: str | None = None,
        *,
        path: str | None = None,
        after: PerRow | None = None,
        level: float = 0.95,
        interval: str = "standard",
        robust: bool | None = None,
        extend: bool = False,
        progress: bool | None = None,
    ) -> Curves:
        """As for any model. The "standard" limits are those of z; with `path` or `after`, they are the log-log ones."""
        check_option("interval", interval, ("standard", *INTERVALS))
        return survival_curves(
            self._model, Wanted(baseline, None, robust), new, times, path, after, level, interval, extend, progress
        )

    def residuals(self, kind: str = "response", *, cause: Label | None = None) -> pd.Series | pd.DataFrame:
        """R's residuals, unweighted: response, deviance, working, dfbeta, dfbetas, ldcase, ldresp, ldshape, or the
        matrix of derivatives. Also martingale. dfbeta(s) have columns for the log scales too."""
        check_option("kind", kind, (*SURVREG_RESIDUALS, "martingale"))
        self._model.labels.number(cause)
        if kind == "martingale":
            return super().residuals(kind)
        values = self._model.fitted.residuals(kind)
        if values.ndim == 1:
            return pd.Series(values, self._model.rows.index, name=kind)
        return pd.DataFrame(
            values, self._model.rows.index, list(RowDerivatives._fields if kind == "matrix" else self.full_vcov)
        )

    def plot_fit(self, by: str | None = None, ax: plots.Axes | None = None, **style: object) -> plots.Axes:
        """The mean fitted curve, dashed, over Kaplan-Meier: of all rows, or at each value of the variable `by`."""
        frame = self._model.rows
        name = "group" if by is None else by
        if frame.limits is not None:
            raise ValueError("Kaplan-Meier needs right-censored times. Plot predict_survival of chosen rows.")
        check_option("by", by, (None, *frame.variables))
        start = np.full(len(frame), min(frame.time.min(), 0) - 1) if frame.start is None else frame.start
        table = {name: "all" if by is None else frame.variables[by], "_t0": start, "_t": frame.time, "_d": frame.status}
        observed = cast(KaplanMeier, kaplan_meier(f"Surv(_t0, _t, _d) ~ `{name}`", table, frame.weights, robust=False))
        if len(observed.groups) > 12:
            raise ValueError(f"{by!r} has {len(observed.groups):,} values. Choose a factor, or leave by= out.")
        times = np.linspace(0, frame.time.max(), 150)
        codes = observed._frame.stratum_codes
        curves = []
        for own in (np.flatnonzero(codes == k) for k in range(len(observed.groups))):
            own = own[thinning(len(own), 2000)]
            curves.append(
                1 - np.average(risks_of(self._model, frame.as_new_rows().take(own), times), 0, frame.case_weights[own])
            )
        ax = observed.plot(ax, bands=False, at_risk=False, marks=False, **plots.paired(style))
        return plots.overlay(times, np.array(curves), observed._steps.last_seen, f"{self.dist} fit", ax)

    @property
    def _times(self) -> ParametricTimes:
        return self._model.curves.times

    def _printout(self) -> list[str | pd.DataFrame]:
        rows = describe_rows(self._model.rows, counted(self.n_events, "event"))
        count = len(self._model.estimates.coef)
        scales = {
            "scale": np.exp(self._times.log_scales),
            "se of its log": np.sqrt(np.diag(self._model.curves.covariance)[count:]),
        }
        test = wald_line(self._model)
        test = f"Likelihood ratio: {ChiSquareTest(*self.tests().iloc[0])}" if test and not self.robust else test
        return [
            f"Parametric model, {self.dist}: {self.formula}",
            f"{rows}; {describe_variance(self._model.rows, self.robust)}",
            *self._tables(),
            pd.DataFrame(scales, self._model.rows.group_labels[: len(self._times.log_scales)]),
            loglik_line(self.loglik, test),
            *self._notes(),
            *(["The fit stopped short of its maximum."] if self.status == Status.ITERATION_LIMIT else []),
        ]
