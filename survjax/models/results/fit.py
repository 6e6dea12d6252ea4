"""`Fit`: the methods of every fitted regression, each a short call on its `Model`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.cox.residuals import deviance_residuals
from survjax.core.numerics.arrays import check_option
from survjax.frames.inputs import Label, Numbers, Settings
from survjax.frames.profiles import Profile, variable_name
from survjax.frames.response import read_requested_times
from survjax.frames.rows.subjects import require_subjects
from survjax.messages import Unavailable, show
from survjax.models.inference.smoothing import smooth_table
from survjax.models.results.bootstrap import Bootstrap, bootstrap
from survjax.models.results.ratios import HazardRatio, ratio_of, ratio_table
from survjax.models.results.regression import Regression
from survjax.models.results.tests import (
    droppable_terms,
    nonlinearity_tests,
    overall_wald_test,
    read_test,
    smooths_in,
    test_of_term,
    test_table,
)
from survjax.models.validation.measures import concordance_of

RESIDUALS = ("martingale", "deviance", "dfbeta", "dfbetas")


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Regression):
    """A fitted regression. One that was loaded from a file refuses whatever needs its rows."""

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._model.coding.formula.text

    @property
    def n(self) -> int:
        """The number of rows fitted."""
        return self._model.stored.n if self._model.stored else len(self._model.rows)

    @property
    def times(self) -> np.ndarray | None:
        """The times that a model from a file was saved for. None if it predicts at any time, as a fit does."""
        return self._model.stored.times if self._model.stored else None

    @cached_property
    def n_events(self) -> int | pd.Series:
        """How many of them are not censored on the right; under competing risks, how many end in each cause."""
        return self._model.n_events

    @property
    def robust(self) -> bool:
        """Whether the standard errors are robust: those of the sandwich or the jackknife."""
        if self._model.stored:
            raise Unavailable("A saved model does not record how its standard errors were made. Use the fit.")
        return self._model.robust

    @property
    def concordance(self) -> float | pd.Series:
        """Harrell's C of the linear predictor, within strata; under competing risks, a Series of each cause's."""
        return self._for_each_cause([estimate for estimate, _ in self._concordances])

    @property
    def concordance_se(self) -> float | pd.Series:
        """The concordance's standard error, by the infinitesimal jackknife."""
        require_subjects(self._model.rows)
        return self._for_each_cause([se for _, se in self._concordances])

    def influence(self) -> pd.DataFrame:
        """Each row's weighted influence on each coefficient (dfbeta). The sandwich variance sums their products."""
        estimates = self._model.estimates
        values = np.where(estimates.aliased, np.nan, self._model.fitted.influence()[:, : len(estimates.names)])
        return pd.DataFrame(values, self._model.rows.index, list(estimates.names))

    def residuals(self, kind: str = "martingale", *, cause: Label | None = None) -> pd.Series | pd.DataFrame:
        """Residuals of the fitted rows: martingale or deviance; dfbeta, or dfbetas in standard errors.

        Under competing risks the first two have a column for each cause, unless one is named.
        """
        check_option("kind", kind, RESIDUALS)
        frame = self._model.rows
        number = self._model.labels.chosen(cause)
        if kind.startswith("dfbeta"):
            values = self.influence() / (1 if kind == "dfbeta" else np.sqrt(np.diag(self._model.estimates.covariance)))
            return values if number is None else values.iloc[:, self._model.labels.places(cause=number)]
        expected = self._model.fitted.expected()
        fails = frame.status[:, None] == np.arange(1, expected.shape[1] + 1)
        with np.errstate(divide="ignore"):
            found = fails - expected if kind == "martingale" else deviance_residuals(expected, fails)
        if number is None and self._model.labels.causes:
            return pd.DataFrame(found, frame.index, list(self._model.labels.causes))
        return pd.Series(found[:, number or 0], frame.index, name=kind)

    def bootstrap(
        self, replicates: int = 1000, seed: int = 0, *, method: str = "resample", progress: bool | None = None
    ) -> Bootstrap:
        """Refit on resampled clusters or subjects ("resample"), or with exponential weights on them ("multiplier")."""
        return bootstrap(self._model, replicates, seed, method, progress)

    def tests(self) -> pd.DataFrame:
        """The Wald test that all the terms' coefficients are zero."""
        read_test(self._model, "wald")
        return test_table({"wald": overall_wald_test(self._model)})

    def test_terms(self, test: str | None = None) -> pd.DataFrame:
        """A test for dropping each term, as R's drop1. A term that is part of an interaction stays in, and has none.

        Args:
            test: "likelihood-ratio" or "wald". By default the first, unless the fit is robust or has no likelihood.
        """
        model, test = self._model, read_test(self._model, test)
        return test_table({label: test_of_term(model, *own, test) for label, own in droppable_terms(model).items()})

    def test_nonlinearity(self, test: str | None = None) -> pd.DataFrame:
        """For each spline, the test that a straight line in its argument would do, in any interactions too.

        Args:
            test: "likelihood-ratio", which is the default where it holds; or "wald", as in the anova of R's rms, which
                is the default for a robust fit, one with no likelihood, and a pspline().
        """
        return test_table(nonlinearity_tests(self._model, test))

    def smooth_terms(self) -> pd.DataFrame:
        """For each pspline(): its penalty `theta` and its `df`, and R's tests of its linear and nonlinear parts."""
        return smooth_table(smooths_in(self._model), self._model.estimates, self._model.fitted.penalties)

    def hazard_ratio(
        self,
        profile: Profile | str,
        versus: Profile | None = None,
        *,
        per: float = 1,
        level: float = 0.95,
        cause: Label | None = None,
        time: Numbers | None = None,
    ) -> HazardRatio | pd.DataFrame:
        """The hazard ratio of one covariate profile to another, or of `per` more units of a named variable.

        A variable given on one side only is held there for both. One that is left out must not matter to the ratio.

        Args:
            cause: under competing risks.
            time: at which to take a ratio that changes with time. A list gives a table, with a row for each time.
        """
        ratio = partial(ratio_of, self._model, profile, versus, per=per, level=level, cause=cause, of_hazards=True)
        if time is None or not np.ndim(time):
            return HazardRatio(*ratio(time=cast(float | None, time)))
        times = pd.Index(read_requested_times(time, "time"), name="time")
        return pd.DataFrame([ratio(time=own) for own in times], times, list(HazardRatio._fields))

    def plot_hazard_ratio(
        self,
        profile: Profile | str,
        versus: Profile | None = None,
        ax: plots.Axes | None = None,
        *,
        per: float = 1,
        level: float = 0.95,
        **style: object,
    ) -> plots.Axes:
        """A `hazard_ratio` that changes, against time, over the middle 99% of the event times. Returns the axes."""
        deaths = self._model.rows.time[self._model.rows.status > 0]
        times = np.quantile(deaths, np.linspace(0.005, 0.995, 25))
        times = np.union1d(times, np.linspace(times[0], times[-1], 40))
        ratios = self.hazard_ratio(profile, versus, per=per, level=level, time=times)
        label = self._model.labels.named("hazard ratio").capitalize()
        label += f" of {profile} + {per:g}" if isinstance(profile, str) else ""
        return plots.ratio_curve(cast(pd.DataFrame, ratios).rename_axis("Time"), label, deaths, ax, style)

    def hazard_ratio_table(
        self,
        factors: Settings,
        versus: Profile | None = None,
        *,
        level: float = 0.95,
        cause: Label | None = None,
        time: float | None = None,
    ) -> pd.DataFrame:
        """Hazard ratios of all combinations of some variables, against `versus` or their first levels.

        Args:
            factors: a list of variables, or a dict from each variable to its values.
        """
        return ratio_table(self._model, factors, versus, level, cause, time, of_hazards=True)

    def plot_term(
        self,
        variable: str,
        ax: plots.Axes | None = None,
        *,
        versus: Profile | float | None = None,
        level: float = 0.95,
        cause: Label | None = None,
        **style: object,
    ) -> plots.Axes:
        """The ratio along a numeric variable, such as a spline's, against its median or `versus`. Returns the axes.

        Args:
            versus: a value; or a dict that also holds any variables that it interacts with.
        """
        name = variable_name(self._model.rows, variable)
        if isinstance(values := self._model.rows.variables[name], pd.Categorical) or values.dtype.kind not in "iuf":
            raise ValueError(f"{name!r} is not a number. For a factor, use {self._model.labels.ratio}_table or plot.")
        reference = {name: float(np.nanmedian(values))}
        if versus is not None:
            reference |= dict(versus) if isinstance(versus, Mapping) else {name: versus}
        low, high = np.nanquantile(values, [0.005, 0.995])
        table = ratio_table(self._model, {name: np.linspace(low, high, 80)}, reference, level, cause, None)
        label = f"{self._model.labels.ratio_in_words.capitalize()} against {name} = {reference[name]:.4g}"
        return plots.ratio_curve(table, label, values, ax, style)

    @cached_property
    def _concordances(self) -> list[tuple[float, float]]:
        return [concordance_of(*ranking) for ranking in self._model.fitted.rankings()]

    def _for_each_cause(self, values: list[float]) -> float | pd.Series:
        return pd.Series(values, list(self._model.labels.causes)) if self._model.labels.causes else values[0]

    def _tables(self) -> list[pd.DataFrame]:
        """`summary` to print, in which a penalised spline's columns would say nothing."""
        table, places = self.summary(), [place for own in smooths_in(self._model) for place in own.places]
        return [table.drop(table.index[places]), self.smooth_terms()] if places else [table]

    def _blocks(self) -> list[str | pd.DataFrame]:
        if (stored := self._model.stored) is None:
            return self._printout()
        times = "" if stored.times is None else f"; for the times {show(stored.times, 12)}"
        return [f"Saved {stored.kind} model: {self.formula}", f"n = {stored.n:,}{times}", self.summary()]

    def _printout(self) -> list[str | pd.DataFrame]:
        """The lines and tables of a fit that has its rows."""
        return [self.summary(), *self._notes()]
