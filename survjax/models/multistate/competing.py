"""`CompetingRisks`: the result of `competing_risks`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survjax import core
from survjax.core.inference.bands import INTERVALS, Bands
from survjax.core.numerics.arrays import check_option
from survjax.frames.coding import Coding
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Label, Numbers, PerRow, Table
from survjax.frames.response import read_requested_times
from survjax.frames.rows.display import describe_rows, describe_variance
from survjax.frames.rows.paths import Paths
from survjax.messages import Unavailable, counted
from survjax.models.contracts.forecaster import Wanted
from survjax.models.contracts.predictor import Predictor
from survjax.models.inference.estimates import Estimates
from survjax.models.multistate.causes import cause_specific_cox, fine_gray, piecewise, shared_baseline
from survjax.models.multistate.estimator import TransitionsEstimator
from survjax.models.multistate.fine_gray import SUBDISTRIBUTION, Subdistribution
from survjax.models.multistate.forecasters import CauseForecaster, Causes, FineGrayForecaster
from survjax.models.multistate.joint import JointEstimator
from survjax.models.multistate.transitions import Transitions
from survjax.models.prediction.curves import Curves, Incidences, Layout, by_cause, check_size, incidences
from survjax.models.prediction.proportional import ProportionalHazards
from survjax.models.prediction.quantities import by_blocks, follow_up_of, incidence_of, one_event
from survjax.models.results.labels import Labels, Panel
from survjax.models.results.model import Model
from survjax.models.results.predicting import layout_of, prepare, survival_curves
from survjax.models.results.predictive import Predictive
from survjax.models.results.regression import Regression
from survjax.models.results.tests import wald_line
from survjax.models.sample import pad_rows
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run
from survjax.storage.document import numbers
from survjax.trees import Json

MODELS = {
    "cox": (cause_specific_cox, "cause-specific Cox"),
    "piecewise": (piecewise, "piecewise-constant rates"),
    "shared-baseline": (shared_baseline, "shared baseline"),
    "fine-gray": (fine_gray, "Fine-Gray"),
}


def _labels(coding: Coding, causes: Causes) -> Labels:
    titles = [cause if isinstance(cause, str) else f"Cause {cause}" for cause in causes.names]
    panels = tuple(Panel(title, own, coding.design.names) for title, own in zip(titles, causes.columns))
    words = SUBDISTRIBUTION if causes.model == "fine-gray" else {}
    return Labels(
        coding, words=words, causes=causes.names, by_cause=causes.columns, panels=panels, cause_values=causes.values
    )


def competing_result(
    frame: ModelFrame,
    causes: Causes,
    robust: bool,
    estimator: JointEstimator | None,
    estimates: Estimates,
    results: Sequence[Regression],
    hazards: TransitionsEstimator | Transitions | list[Subdistribution],
    loglik: float,
) -> "CompetingRisks":
    """The result of a fit."""
    forecaster: CauseForecaster | FineGrayForecaster
    if isinstance(hazards, list):
        forecaster, robust = FineGrayForecaster(hazards, causes, frame), True
    else:
        forecaster = CauseForecaster(hazards, estimates, causes, rows=frame, robust=robust)
    model = Model(estimates, _labels(frame.coding, causes), (frame,), robust, estimator, forecaster)
    return CompetingRisks(model, tuple(results), loglik)


def read_competing(content: Json, estimates: Estimates, coding: Coding) -> "CompetingRisks":
    """From a file."""
    causes, stored, p = Causes.from_json(content, coding), content["baseline"], len(coding.design.names)
    forecaster: CauseForecaster | FineGrayForecaster
    if causes.model == "fine-gray":
        baselines = [
            ProportionalHazards.from_json(own, coding, coef, numbers(own["covariance"], p, p, may_lack=True))
            for own, coef in zip(stored, estimates.coef[causes.columns], strict=True)
        ]
        forecaster = FineGrayForecaster(baselines, causes)
    else:
        hazards = Transitions.from_json(stored, coding, estimates.coef, causes.columns)
        forecaster = CauseForecaster(replace(hazards, has_rates=causes.has_rates), estimates, causes)
    return CompetingRisks(Model(estimates, _labels(coding, causes), forecaster=forecaster))


@dataclass(frozen=True, repr=False, eq=False)
class CompetingRisks(Predictive):
    """A competing-risks fit. `fit[cause]` is one cause's model; `coef` and `vcov` cover all, as "cause: term".

    `predict_survival` is of no failure from any cause, and with the incidences it sums to 1.
    """

    _model: Model[JointEstimator, CauseForecaster | FineGrayForecaster]
    _results: tuple[Regression, ...] = ()
    _loglik: float = np.nan

    def __getitem__(self, cause: Label) -> Regression:
        self._require_fit()
        return by_cause(dict(zip(self.causes, self._results)), cause)

    def __iter__(self) -> Iterator[Label]:
        return iter(self.causes)

    @property
    def model(self) -> str:
        """Which of the four models it is."""
        return self._model.curves.causes.model

    @property
    def causes(self) -> tuple:
        """The causes' labels."""
        return self._model.labels.causes

    @property
    def loglik(self) -> float:
        """The log-likelihood, or partial one, of all causes. NaN for Fine-Gray, whose models share none."""
        self._require_fit()
        return self._loglik

    @property
    def df(self) -> float:
        """The number of coefficients. Under a ridge penalty on Cox models, it is their effective number."""
        is_cox = self.model == "cox"
        return self._model.fitted.df if is_cox else int((~self._model.estimates.aliased).sum())

    def test_equal_effects(self) -> pd.DataFrame:
        """Wald tests that each term, and then "GLOBAL" for all, has the same coefficients for every cause."""
        terms = {
            k: own
            for k, own in self._model.coding.design.term_columns.items()
            if (self._model.labels.columns[:, own] >= 0).all()
        }
        if self.model == "fine-gray" or len(self.causes) < 2 or not terms:
            raise ValueError(
                "The test needs a model of cause-specific hazards, with covariates and two or more causes."
            )
        places, tests = np.eye(len(self._model.estimates.names))[self._model.labels.columns], {}
        for term, columns in (terms | {"GLOBAL": sum(terms.values(), ())}).items():
            estimable = [
                k for k in columns if not self._model.estimates.aliased[self._model.labels.columns[:, k]].any()
            ]
            differences = (places[1:] - places[:1])[:, estimable].reshape(-1, places.shape[2])
            tests[term] = self._model.estimates.test(differences)
        return pd.DataFrame(list(tests.values()), list(tests))

    def cause_probabilities(self, new: Table, *, path: str | None = None) -> pd.DataFrame:
        """The probability that each new row ever fails from each cause (2.6), if the last period's rates go on.

        It needs piecewise rates, or one baseline for all causes (2.29). `path` is as in `predict_incidence`.
        """
        if self.model == "piecewise" or (self._model.curves.causes.has_rates and path is not None):
            return self.crude_probability(new, 0, np.inf, path=path)
        if self.model != "shared-baseline" or path is not None:
            raise ValueError(
                "These probabilities need one baseline and fixed covariates, or rates that go on past the data. Use "
                "model='shared-baseline' or 'piecewise', or predict_incidence up to the end of follow-up."
            )
        rows, coef = self._model.coding.unstratified().new_rows(new), self._model.estimates.coef
        first = self._model.labels.columns.min(initial=len(coef))  # the causes' intercepts come just before
        intercepts = np.append(0, coef[first - len(self.causes) + 1 : first])
        X = pad_rows(rows.X, padded_size(len(rows.X)))
        found = run(core.cause_probabilities, intercepts, coef[self._model.labels.columns], X)[: len(rows.X)]
        return pd.DataFrame(np.where(rows.complete[:, None], found, np.nan), rows.index, list(self.causes))

    def predict_incidence(
        self,
        new: Table,
        times: Numbers | None = None,
        *,
        path: str | None = None,
        after: PerRow | None = None,
        level: float = 0.95,
        interval: str = "log",
        extend: bool = False,
        progress: bool | None = None,
    ) -> Incidences:
        """Each cause's cumulative incidence for new rows: `predict_incidence(new, times)[cause]` is a `Curves`.

        Arguments are as in `predict_survival`. With `after`, this is the crude probability 2.24.
        """
        z = self._model.critical(level)
        predictor, paths = prepare(self._model, Wanted(cause=0), new, path, after)
        steps, models = predictor.shared_steps, [predictor]
        if not isinstance(predictor, Transitions):
            models += [self._model.curves.predictor(Wanted(cause=k)) for k in range(1, len(self.causes))]
            steps = steps and replace(steps, time=np.concatenate([own.shared_steps.time for own in models]))  # type: ignore[union-attr]
        layout = layout_of(self._model, steps, paths, times)
        check_size(len(paths), len(layout.times) * (len(self.causes) + 1))

        def work(block: Paths) -> list[np.ndarray]:
            if isinstance(predictor, Transitions):
                states = list(np.moveaxis(predictor.states(block, layout.times[None]), 3, 0)[1:])
            else:
                states = [_subdistribution_state(own, block, layout.times[None]) for own in models]
            return [band for estimate, se, first in states for band in incidence_of(estimate, se, first, z, interval)]

        found = by_blocks(work, paths, predictor.cells(paths, 4 * len(layout.times)), progress)
        found = follow_up_of(predictor, paths, layout.times, extend).cut(layout.times, found, times is not None)
        return incidences(layout, self.causes, [Bands(*found[k : k + 4]) for k in range(0, len(found), 4)])

    def predict_net_survival(
        self,
        cause: Label,
        new: Table,
        times: Numbers | None = None,
        *,
        path: str | None = None,
        after: PerRow | None = None,
        level: float = 0.95,
        interval: str = "log-log",
        extend: bool = False,
        progress: bool | None = None,
    ) -> Curves:
        """Survival if only this cause acted (2.19, 2.26). The causes must be independent, which no data can show."""
        if self.model == "fine-gray":
            raise Unavailable("Net survival needs cause-specific hazards. Use model='cox'.")
        check_option("interval", interval, INTERVALS)
        wanted = Wanted(cause=self._model.labels.number(cause), alone=True)
        curves = survival_curves(self._model, wanted, new, times, path, after, level, interval, extend, progress)
        return replace(curves, quantity=f"Net survival of {cause}")

    def conditional_density(
        self, cause: Label, new: Table, times: Numbers | None = None, *, path: str | None = None
    ) -> Curves:
        """The density of the time of failure, given failure from this cause (2.8, 2.13). It has no intervals."""
        if not self._model.curves.causes.has_rates:
            raise ValueError("A density needs rates, not steps. Use model='piecewise', or 'shared-baseline' with cuts.")
        ever = self.cause_probabilities(new, path=path).to_numpy()[:, [self._model.labels.number(cause)]]
        survival = self.predict_survival(new, times, path=path)
        rates = self.predict_hazard(new, times, path=path, cause=cause)
        density = rates.estimate * survival.estimate / ever
        return Layout(survival.times, survival.labels).curves(f"Density, given failure from {cause}", density)

    def crude_probability(
        self, new: Table, a: Numbers, b: Numbers, *, path: str | None = None, extend: bool = False
    ) -> pd.DataFrame:
        """The probability of failing from each cause in (a, b], if free of failure at a (2.24): rows x causes."""
        start, end = read_requested_times(a, "a"), read_requested_times(b, "b")
        if len(start) != 1 or len(end) != 1 or start[0] > end[0]:
            raise ValueError(f"a and b must be single times with a <= b, not {a!r} and {b!r}.")
        found = self.predict_incidence(new, end, path=path, after=start, extend=extend)
        return pd.DataFrame({cause: found[cause].estimate[:, 0] for cause in found}, found[self.causes[0]].labels)

    def _require_fit(self) -> None:
        if self._model.stored:
            raise Unavailable("A saved model keeps neither its likelihood nor each cause's own fit. Use the fit.")

    def _printout(self) -> list[str | pd.DataFrame]:
        events = ", ".join(f"{counted(count, 'event')} of {cause}" for cause, count in pd.Series(self.n_events).items())
        likelihood = [] if self.model == "fine-gray" else [f"Log-likelihood {self.loglik:.2f}"]
        return [
            f"Competing risks, {MODELS[self.model][1]}: {self.formula}",
            f"{describe_rows(self._model.rows, events)}; {describe_variance(self._model.rows, self.robust)}",
            self.summary(),
            *likelihood,
            *([wald_line(self._model)] if self.robust and self._model.rows.names else []),
            *self._notes(),
        ]


def _subdistribution_state(curves: Predictor, paths: Paths, times: np.ndarray) -> tuple[np.ndarray, ...]:
    """As `course_states` has it."""
    hazard, grid = curves.cumulative_hazard(paths, times), curves.grid(paths)
    first = one_event(curves.cumulative_hazard(paths, grid.at(np.minimum(grid.sizes - 1, 0)[:, None])))
    is_waiting = (hazard.estimate == 0) & (times > 0)
    return -np.expm1(-hazard.estimate), hazard.se * np.exp(-hazard.estimate), -np.expm1(-first) * is_waiting
