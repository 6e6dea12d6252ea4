"""`ParametricModel`: the result of `survreg` and of `royston_parmar`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.inference.bands import INTERVALS
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import Status
from survjax.frames.coding import Coding
from survjax.frames.inputs import Label, Numbers, PerRow, Settings, Table
from survjax.frames.life_tables import LifeTable
from survjax.frames.profiles import Profile
from survjax.frames.rows.sampling import Sampling
from survjax.messages import Unavailable
from survjax.models.contracts.forecaster import Wanted
from survjax.models.inference.estimates import Estimates
from survjax.models.parametric import forecasts, printout
from survjax.models.parametric.estimator import ParametricEstimator
from survjax.models.parametric.forecaster import ParametricForecaster
from survjax.models.parametric.predictor import ParametricTimes
from survjax.models.parametric.residuals import MATRIX, OF_ANY_FAMILY, OF_LOCATION, is_classical, residuals_of
from survjax.models.parametric.solving import parameter_names
from survjax.models.prediction.curves import Curves
from survjax.models.results.model import Model
from survjax.models.results.predicting import mean_times, rows_to_predict, survival_curves
from survjax.models.results.predictive import Predictive
from survjax.models.results.ratios import TimeRatio, ratio_of, ratio_table
from survjax.models.results.tests import overall_wald_test, test_table
from survjax.trees import Json


def parametric_result(
    estimates: Estimates, forecaster: ParametricForecaster, fit: ParametricEstimator | None = None, robust: bool = False
) -> "ParametricModel":
    """Of a fit, or with none, of a file."""
    frames = (fit.frame,) if fit else ()
    return ParametricModel(Model(estimates, forecaster.labels, frames, robust, fit, forecaster, printout.TermTests()))


def read_parametric(content: Json, estimates: Estimates, coding: Coding) -> "ParametricModel":
    """From a file."""
    return parametric_result(estimates, ParametricForecaster.from_json(content, estimates, coding))


@dataclass(frozen=True, repr=False, eq=False)
class ParametricModel(Predictive):
    """A parametric or Royston-Parmar fit. `coef` has any intercept and the covariates, and `full_coef` has all."""

    _model: Model[ParametricEstimator, ParametricForecaster]

    @property
    def dist(self) -> str:
        """The family's name, or "Royston-Parmar"."""
        return printout.family_name(self._times.form)

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return Status(self._model.fitted.status)

    @property
    def loglik(self) -> float:
        """At the estimate, without any penalty. With `background`, it leaves out the population's survival."""
        return self._model.fitted.loglik

    @cached_property
    def loglik_null(self) -> float:
        """The log-likelihood with no covariates."""
        return self._model.fitted.with_terms(()).loglik

    @property
    def df(self) -> float:
        """The number of estimated parameters; with a pspline(), their effective number."""
        return self._model.fitted.df

    @property
    def aic(self) -> float:
        """-2 loglik + 2 df. The likelihood is that of time itself, so all families can be compared."""
        return 2 * (self.df - self.loglik)

    @property
    def bic(self) -> float:
        """-2 loglik + df log(subjects), as in flexsurv."""
        return self.df * float(np.log(Sampling(self._model.rows).count(np.ones(self.n, bool)))) - 2 * self.loglik

    @property
    def scale(self) -> float | pd.Series | str:
        """The scale of the error, or with strata a Series of them. A Weibull's shape is its inverse.

        Of a Royston-Parmar model it is "hazard", "odds" or "normal".
        """
        form, strata = self._times.form, self._model.coding.strata
        if form.spline is not None:
            return str(form.law.dist)
        if list(form.law.links.items())[1:2] != [("scale", "log")] or form.widths[1]:
            raise Unavailable("This model has no one scale. Use parameters().")
        scales = np.exp(self._times.parameters[form.blocks[1].intercepts])
        return float(np.prod(scales)) if strata is None else pd.Series(scales, strata.labels(), name="scale")

    @property
    def knots(self) -> np.ndarray:
        """Of a Royston-Parmar model: the baseline's knots, as times, with the two boundaries."""
        if (spline := self._times.form.spline) is None:
            raise Unavailable("Only a fit of royston_parmar has a spline of time.")
        return np.exp(spline.knots)

    @property
    def spline(self) -> pd.DataFrame:
        """Of that model: the baseline's coefficients at X = 0 and their standard errors, which flexsurv calls gamma."""
        se = np.nan if self._model.curves.needs_after else np.sqrt(np.diag(self.full_vcov))
        return pd.DataFrame({"coef": self.full_coef, "se": se})[len(self.coef) :][: len(self.knots)]

    @property
    def full_coef(self) -> pd.Series:
        """The coefficients, and then the other parameters on the scales of their links, such as the log scale."""
        values = np.append(self.coef, self._times.parameters[len(self.coef) :])
        return pd.Series(values, list(parameter_names(self._model.coding, self._times.form)), name="coef")

    @property
    def full_vcov(self) -> pd.DataFrame:
        """The covariance of `full_coef`, as R's vcov."""
        covariance, count = self._times.root @ self._times.root.T, len(self.coef)
        covariance[:count, :count] = self._model.estimates.masked()[1]
        covariance[(infinite := count + np.flatnonzero(self._model.curves.infinite)), infinite] = np.inf
        return pd.DataFrame(covariance, self.full_coef.index, self.full_coef.index)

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
        power, found = self._time_power, ratio_of(self._model, profile, versus, per=per, level=level)
        return TimeRatio(found[0] ** power, *np.power(found[1:3], power)[::power].tolist(), *found[3:])

    def time_ratio_table(
        self, factors: Settings, versus: Profile | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Time ratios of all combinations of some variables. Arguments are as in `hazard_ratio_table`."""
        power, table = self._time_power, ratio_table(self._model, factors, versus, level)
        return (
            table
            if power > 0
            else table.assign(estimate=1 / table["estimate"], lower=1 / table["upper"], upper=1 / table["lower"])
        )

    def predict_linear(self, new: Table | None = None, *, se: bool = False) -> pd.Series | pd.DataFrame:
        """The first linear predictor, such as the location of log time; with `se`, a table that has its error too."""
        rows = rows_to_predict(self._model, new)
        found = np.column_stack(
            [self._times.predictors(rows)[0], np.linalg.norm(self._times.directions(rows)[:, 0], axis=1)]
        )
        table = pd.DataFrame(np.where(rows.complete[:, None], found, np.nan), rows.index, ["estimate", "se"])
        return table if se else table["estimate"].rename(None)

    def parameters(self, new: Table | None = None) -> pd.DataFrame:
        """The family's parameters, and any cured share, for new rows or the fitted ones."""
        return forecasts.parameters_of(self._model, new)

    def predict_cured(self, new: Table | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Of a cure model: the share who never fail, with limits on the logit scale."""
        return forecasts.cured_shares(self._model, new, level)

    def predict_survival(
        self,
        new: Table | None = None,
        times: Numbers | None = None,
        baseline: str | None = None,
        *,
        path: str | None = None,
        after: PerRow | None = None,
        population: LifeTable | None = None,
        level: float = 0.95,
        interval: str = "standard",
        robust: bool | None = None,
        extend: bool = False,
        progress: bool | None = None,
    ) -> Curves:
        """As for any model. A `population` is as in `with_population`.

        The "standard" limits are those of z, in a model of location and scale. Otherwise, and with `path` or `after`,
        they are the log-log ones.
        """
        check_option("interval", interval, ("standard", *INTERVALS))
        model, wanted = self._among(population), Wanted(baseline, None, robust)
        return survival_curves(model, wanted, new, times, path, after, level, interval, extend, progress)

    def predict_mean(
        self,
        new: Table | None = None,
        tau: float | None = None,
        baseline: str | None = None,
        *,
        path: str | None = None,
        after: PerRow | None = None,
        cause: Label | None = None,
        level: float = 0.95,
        interval: str | None = None,
        discount: float = 0.0,
        population: LifeTable | None = None,
        robust: bool | None = None,
        extend: bool = False,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """As for any model. With no `tau` it is the lifetime mean. A `population` is as in `with_population`."""
        model, wanted = self._among(population), Wanted(baseline, self._model.labels.chosen(cause), robust)
        return mean_times(model, wanted, new, tau, path, after, level, interval, discount, extend, progress)

    def compare_means(
        self,
        new: Table,
        tau: float | None = None,
        versus: Label | None = None,
        *,
        after: PerRow | None = None,
        discount: float = 0.0,
        population: LifeTable | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Each new row's `predict_mean` against the first's, or that of the row labelled `versus`.

        It gives differences and ratios, with the delta method's errors. A ratio's `se` is that of its logarithm.
        """
        return forecasts.compared_means(self._among(population), new, tau, versus, after, discount, level)

    def with_population(self, table: LifeTable, combine: str | None = None) -> Self:
        """The same model, whose predictions are of death from all causes. New rows need the life table's columns.

        Args:
            combine: "add" the population's hazard to the model's, which is the default after `background=`, and suits a
                model of one cause of death. Otherwise the default is "floor": the hazard is the higher of the two.
        """
        return replace(self, _model=forecasts.with_population(self._model, table, combine))

    def with_waning(self, to: Profile, start: float, end: float | None = None) -> Self:
        """The same model, in whose predictions an effect wanes.

        Args:
            to: the values whose hazard every row comes to have, such as {"trt": 0}.
            start, end: between these times the hazard moves there linearly. With no `end`, it does so at once.
        """
        return replace(self, _model=forecasts.with_waning(self._model, to, start, end))

    def draws(self, count: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Draws x `full_coef`, from its normal approximation, for a probabilistic sensitivity analysis."""
        return forecasts.draws_of(self._model, self.full_coef, count, seed)

    def predict_draws(self, draws: pd.DataFrame, new: Table | None, times: Numbers) -> pd.DataFrame:
        """Survival under each of some `draws`: a row for each draw and new row, and a column for each time."""
        return forecasts.survival_of_draws(self._model, self.full_coef, draws, new, times)

    def simulate(self, new: Table | None = None, seed: int = 0, *, after: PerRow | None = None) -> pd.Series:
        """A lifetime for each new row or fitted one, at the estimate. It is infinite for one who never fails."""
        return forecasts.lifetimes(self._model, new, seed, after)

    def residuals(self, kind: str | None = None, *, cause: Label | None = None) -> pd.Series | pd.DataFrame:
        """Martingale residuals, deviance ones, and R's unweighted dfbeta, dfbetas and ldcase, of all the parameters.

        R's survreg's families also have its response (their default), deviance, working, ldresp and ldshape residuals,
        and its matrix of derivatives. Others' default is martingale. A Royston-Parmar fit's are those of every model.
        """
        fit = self._model.fitted
        kind = kind or ("response" if is_classical(fit) else "martingale")
        check_option("kind", kind, ("martingale", *OF_ANY_FAMILY, *OF_LOCATION))
        self._model.labels.number(cause)
        is_shared = kind == "deviance" or (kind.startswith("dfbeta") and fit.task.form.spline is not None)
        if kind == "martingale" or (is_shared and not is_classical(fit)):
            return super().residuals(kind)
        values, index = residuals_of(fit, kind), self._model.rows.index
        if values.ndim == 1:
            return pd.Series(values, index, name=kind)
        return pd.DataFrame(values, index, list(MATRIX if kind == "matrix" else self.full_coef.index))

    def plot_fit(self, by: str | None = None, ax: plots.Axes | None = None, **style: object) -> plots.Axes:
        """The mean fitted curve, dashed, over Kaplan-Meier: of all rows, or at each value of the variable `by`."""
        return printout.plot_fit(self._model, by, ax, style)

    @property
    def _times(self) -> ParametricTimes:
        return self._model.curves.times

    @property
    def _time_power(self) -> int:
        """Of the model's own ratio, that gives the time ratio."""
        if (is_rate := self._times.form.law.dist == "gamma") or self._model.curves.own_ratio in ("time_ratio", "coef"):
            return -1 if is_rate else 1
        raise Unavailable("This model's covariates do not multiply time. Use hazard_ratio, or compare predict_median.")

    def _among(self, population: LifeTable | None) -> Model[ParametricEstimator, ParametricForecaster]:
        return self._model if population is None else self.with_population(population)._model

    @cached_property
    def _caveats(self) -> list[str]:
        return printout.caveats(self._model)

    def _printout(self) -> list[str | pd.DataFrame]:
        return [*printout.blocks(self._model, self._tables(), self.full_vcov), *self._notes(), *self._caveats]

    def _notes(self) -> list[str]:
        is_said = self._model.fitted.has_no_maximum
        return [note for note in super()._notes() if not (is_said and note.startswith("Infinite"))]

    def _blocks(self) -> list[str | pd.DataFrame]:
        return super()._blocks() + (assumed.in_words() if (assumed := self._model.curves.assumed) else [])


RoystonParmar = ParametricModel
