"""`MultiState`: the result of `multistate`."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from survjax.core.numerics.arrays import check_option
from survjax.frames.coding import Coding
from survjax.frames.inputs import Label, Numbers, PerRow, RowChoice, Subjects, Table
from survjax.frames.rows.display import describe_rows, describe_variance
from survjax.frames.rows.histories import Histories
from survjax.frames.rows.horizons import read_tau
from survjax.frames.rows.paths import Paths
from survjax.messages import Unavailable, counted, lacking, warn
from survjax.models.contracts.forecaster import Wanted, WantedState
from survjax.models.contracts.predictor import Predictor
from survjax.models.cox.model import CoxModel
from survjax.models.inference.estimates import Estimates
from survjax.models.multistate.causes import CauseCoefficients
from survjax.models.multistate.estimator import TransitionFits, TransitionsEstimator
from survjax.models.multistate.forecasters import StateForecaster, Structure
from survjax.models.multistate.states import MarkovStates
from survjax.models.prediction.curves import States, by_cause, check_size, states, times_in_states
from survjax.models.prediction.follow_up import FollowUp
from survjax.models.prediction.quantities import by_blocks
from survjax.models.reporting.standardized import Standardized
from survjax.models.results.fit import Fit
from survjax.models.results.labels import Labels, Panel
from survjax.models.results.model import Model
from survjax.models.results.predicting import layout_of, prepare
from survjax.models.results.regression import Regression
from survjax.models.results.saving import save_model
from survjax.models.results.standardizing import Over, Target, standardized
from survjax.trees import Json

_GRID = 40


def _labels(coding: Coding, structure: Structure, names: tuple[str, ...]) -> Labels:
    ratios = [names[place].partition(": ")[2] if place >= 0 else "" for place in structure.intercepts]
    places = map(np.append, structure.columns, structure.intercepts)
    panels = map(Panel, structure.titles, places, ((*coding.design.names, ratio) for ratio in ratios))
    return Labels(coding, causes=structure.graph.pairs, by_cause=structure.columns, panels=tuple(panels))


def multistate_result(
    fits: TransitionFits, histories: Histories, structure: Structure, is_asked: bool = False
) -> "MultiState":
    """The result of a fit. Args: is_asked: the caller gave robust=True."""
    frame, estimator, robust = histories.frame, fits.estimator, fits.estimator.options.robust
    # A subject's own transitions are independent under the model, so only clusters and weights need influences.
    is_sampled = frame.has_sampling_weights or not (frame.cluster is None or frame.clusters_are_subjects)
    forecaster = StateForecaster(
        estimator, fits.estimates, structure, rows=frame, robust=robust and (is_sampled or is_asked)
    )
    labels = _labels(frame.coding, structure, fits.estimates.names)
    return MultiState(
        Model(fits.estimates, labels, (frame,), robust, estimator, forecaster), histories, tuple(fits.models)
    )


def read_multistate(content: Json, estimates: Estimates, coding: Coding) -> "MultiState":
    """From a file."""
    forecaster = StateForecaster.from_json(content, estimates, coding)
    return MultiState(Model(estimates, _labels(coding, forecaster.structure, estimates.names), forecaster=forecaster))


@dataclass(frozen=True, repr=False, eq=False)
class MultiState(Fit):
    """`fit["ill", "dead"]` is one transition's model, and a method's `cause` is such a pair. `coef` covers all."""

    _model: Model[TransitionsEstimator, StateForecaster]
    _histories: Histories | None = None
    _parts: tuple[CoxModel, ...] = ()

    if not TYPE_CHECKING:  # which would take every name for an attribute
        __getattr__ = lacking(
            "A multi-state model has no {name}. It predicts with `predict_states` and `time_in_states`, and "
            "fit[source, target] is one transition's model. To validate risks from one state, use competing_risks."
        )

    def __getitem__(self, transition: tuple) -> Regression:
        number = by_cause({pair: k for k, pair in enumerate(self._model.labels.causes)}, transition, "transition")
        for model, part in zip(self._parts, self._model.fitted.parts):
            if (part.transition == number).all():
                return model
        _, places, names = self._model.labels.panels[number]
        own = self._model.estimates.part(places[places >= 0], tuple(np.array(names)[places >= 0].tolist()))
        return CauseCoefficients(Model(own, Labels(None)))

    def __iter__(self) -> Iterator[tuple]:
        return iter(self._model.labels.causes)

    @property
    def transitions(self) -> pd.DataFrame:
        """How many there are from each state to each other, unweighted; and how many subjects are censored in it."""
        if self._histories is None:
            raise Unavailable("A saved model holds no rows, and so no counts of their transitions. Use the fit.")
        return self._histories.table

    @property
    def ties(self) -> str:
        """The rule for tied transitions."""
        return self._model.fitted.options.ties

    @cached_property
    def n_events(self) -> pd.Series:
        """How many rows end in each transition."""
        return pd.Series(
            np.bincount(self._model.rows.status)[1:],
            pd.Index(self._model.labels.causes, name=("from", "to")),
            name="events",
        )

    @property
    def loglik(self) -> float:
        """The log partial likelihood of all transitions."""
        return self._model.fitted.loglik

    @property
    def df(self) -> float:
        """The number of coefficients; under a ridge penalty, their effective number."""
        return self._model.fitted.df

    @property
    def states(self) -> tuple:
        """The states' names."""
        return self._structure.graph.states

    @property
    def clock(self) -> str:
        """Whether time runs "forward", or is "reset" at each transition."""
        return self._structure.clock

    def predict_states(
        self,
        new: Table,
        times: Numbers | None = None,
        *,
        start: Label | None = None,
        after: PerRow | None = None,
        path: str | None = None,
        level: float = 0.95,
        interval: str = "log-log",
        extend: bool = False,
        histories: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> States:
        """The probability of each state, for new rows: `predict_states(new, times)[state]` is a `Curves`.

        Args:
            start, after: the state that they are in, and when. By default the fitted subjects' first state, at time 0.
                Under a clock that resets, they have just entered it. The others are as in `predict_survival`.
            histories, seed: under such a clock, how many are simulated for each row: by default 100,000, from seed 0.
        """
        z = self._model.critical(level)
        predictor, paths = self._prepared(WantedState(start, 0, histories, seed), new, path, after)
        is_asked = times is not None
        if times is None and self.clock == "reset":
            times = np.linspace(0, self._structure.end, _GRID + 1)
        layout = layout_of(self._model, None if self.clock == "reset" else predictor.steps, paths, times)
        check_size(len(paths), len(layout.times) * len(self.states))
        found = self._occupancy(predictor, paths, layout.times, False, progress)
        estimate, se = self._follow_up(predictor, paths, extend).cut(layout.times, found, is_asked)
        undecided = self._structure.graph.undecided(np.arange(len(self.states)) == predictor.start)
        first = np.where((layout.times > np.maximum(paths.since, 0))[..., None] & undecided, np.nan, 0)
        curves = states(layout, self.states, estimate, se, first, z, interval)
        if is_asked and any((np.isnan(own.lower + own.upper) & np.isfinite(own.se)).any() for own in curves.values()):
            warn("Some probabilities are 0 or 1, as ahead of a first transition, so one of their limits is NaN.")
        return curves

    def time_in_states(
        self,
        new: Table,
        tau: float,
        *,
        start: Label | None = None,
        after: PerRow | None = None,
        path: str | None = None,
        level: float = 0.95,
        interval: str = "log",
        extend: bool = False,
        histories: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The mean time in each state from 0, or from `after`, up to `tau`: a row for each state and new row.

        Its limits are on the "log" or the "plain" scale. The other arguments are as in `predict_states`.
        """
        z = self._model.critical(level)
        predictor, paths = self._prepared(WantedState(start, 0, histories, seed), new, path, after)
        if np.isinf(end := read_tau(tau)):
            raise ValueError("The mean times need a time to stop at, as in time_in_states(new, 5).")
        self._follow_up(predictor, paths, extend).require(end, "the time in each state")
        estimate, se = self._occupancy(predictor, paths, np.array([end]), True, progress)
        is_open = self._structure.graph.undecided(np.arange(len(self.states)) == predictor.start)
        return times_in_states(paths.labels, self.states, estimate[:, 0], se[:, 0], is_open, z, interval)

    def save(self, path: str | os.PathLike, *, exact: bool = False, overwrite: bool = False) -> None:
        """Write the model as JSON, which `survjax.load_model` reads. The arguments are those of `CoxModel.save`."""
        save_model(self._model, path, None, exact, overwrite)

    def standardize(
        self,
        values: dict | str,
        times: Numbers | None = None,
        data: Table | None = None,
        *,
        state: Label | None = None,
        start: Label | None = None,
        quantity: str = "probability",
        among: RowChoice | None = None,
        weights: PerRow | None = None,
        id: Subjects | None = None,
        level: float = 0.95,
        interval: str | None = None,
        extend: bool = False,
        histories: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> Standardized:
        """The average probability of a `state` if everyone had each value of a variable, as for any fit.

        Args:
            quantity: "probability", or "restricted_mean" for the mean time in it.
            interval: by default "log-log" for a probability, and "log" for a time.
            start: as in `predict_states`.
            histories: under a clock that resets, how many are shared among the subjects. Each gets at least 50.
        """
        check_option("quantity", quantity, ("probability", "restricted_mean"))
        number = self._structure.graph.number(state)
        title = f"{'probability of' if quantity == 'probability' else 'time in'} {self.states[number]}"
        title += "" if start is None else f", from {start}"
        wanted = Wanted(state=WantedState(start, number, histories, seed))
        target = Target(quantity, title, wanted, interval or ("log-log" if quantity == "probability" else "log"), False)
        return standardized(self._model, target, values, times, Over(data, weights, among, id), level, extend, progress)

    @property
    def _structure(self) -> Structure:
        return self._model.curves.structure

    def _prepared(
        self, state: WantedState, new: Table, path: str | None, after: PerRow | None
    ) -> tuple[MarkovStates, Paths]:
        if self.clock == "reset" and path is not None:
            raise ValueError("With a clock that resets, predictions hold the covariates fixed. Leave path out.")
        predictor, paths = prepare(self._model, Wanted(state=state), new, path, after)
        return cast(MarkovStates, predictor), paths

    def _follow_up(self, predictor: Predictor, paths: Paths, extend: bool) -> FollowUp:
        """Under a clock that resets, the steps are of another time than the curves."""
        ends = self._structure.end if self.clock == "reset" else predictor.grid(paths).end
        return FollowUp.of(paths.labels, ends, extend, ~paths.complete)

    def _occupancy(
        self, predictor: MarkovStates, paths: Paths, times: np.ndarray, is_area: bool, progress: bool | None
    ) -> list[np.ndarray]:
        if self.clock == "reset" and not np.isfinite(times).all():
            raise ValueError("Simulated histories need a time to stop at. Give finite times.")
        cells = predictor.cells(paths, len(times))
        return by_blocks(lambda block: list(predictor.occupancy(block, times, is_area)), paths, cells, progress)

    def _printout(self) -> list[str | pd.DataFrame]:
        rows = describe_rows(self._model.rows, counted(int(self.n_events.sum()), "transition"))
        options = f"{self.ties.capitalize()} ties; {describe_variance(self._model.rows, self.robust)}"
        return [
            f"Multi-state Cox model, clock {self.clock}: {self.formula}",
            f"{rows}; {options}",
            self.transitions,
            self.summary(),
            f"Log-likelihood {self.loglik:.2f}",
            *self._notes(),
        ]
