"""`MultiState`: the result of `multistate`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from survjax.core.curves.pooling import Counts
from survjax.core.numerics.arrays import check_option
from survjax.frames.arguments import ridge_for
from survjax.frames.coding import NewRows
from survjax.frames.frame import ModelFrame
from survjax.frames.response import merge_close_times
from survjax.frames.rows.display import describe_rows, describe_variance
from survjax.frames.rows.histories import Histories
from survjax.frames.rows.steps import Steps
from survjax.messages import counted, silenced
from survjax.models.competing.estimator import TransitionsEstimator
from survjax.models.competing.fits import CauseCoefficients
from survjax.models.competing.hazards import rule_of_jumps, transition_hazards
from survjax.models.competing.joint import Options
from survjax.models.competing.transitions import Fits, fit_transitions
from survjax.models.contracts import Predictor
from survjax.models.multistate.predictions import SavedMultiState, StatePredictions, Structure, WantedState
from survjax.models.prediction.curves import by_cause
from survjax.models.prediction.follow_up import FollowUp
from survjax.models.prediction.pooling import Kept, counts_at, spans_of
from survjax.models.prediction.transitions import Transitions
from survjax.models.reporting.standardized import Standardized
from survjax.models.results.base import Limited
from survjax.models.results.fitted import Tested
from survjax.models.results.ratios import HazardRatios
from survjax.models.results.regression import Regression
from survjax.models.results.standardizing import Averaging, Target


def on_clock(histories: Histories, clock: str) -> ModelFrame:
    """The rows in the time that the hazards are functions of."""
    frame = histories.frame
    if clock == "forward" or frame.start is None:
        return frame
    times = np.concatenate([frame.start - histories.entered, frame.time - histories.entered])
    # A difference is only as accurate as the times that it came from.
    grain = 2.0 ** np.ceil(np.log2(np.abs([frame.start, frame.time]).max())) * 2**-44
    start, time = np.split(merge_close_times(np.round(times / grain) * grain), 2)
    return replace(frame, start=start if start.any() else None, time=time)


def fit_histories(histories: Histories, clock: str, options: Options) -> "MultiState":
    """Fit checked rows, by the options' `plan`."""
    frame, graph = on_clock(histories, clock), histories.graph
    fits = fit_transitions(frame, options.plan, options, [f"Transition {title}" for title in options.plan.titles])
    firsts = tuple(
        graph.states[k] for k in np.unique(histories.state[histories.is_first] if histories.is_first.any() else 0)
    )
    structure = Structure(graph, clock, fits.columns, fits.intercepts, firsts, float(histories.frame.time.max()))
    estimator = TransitionsEstimator(frame, fits.parts, options.plan.baselines, step=options.step)
    return MultiState(fits.estimates, options.robust, structure, histories, fits, estimator, options)


@dataclass(frozen=True, repr=False, eq=False)
class MultiState(StatePredictions, Tested, HazardRatios, Averaging, Limited):
    """`fit["ill", "dead"]` is one transition's model, and a method's `cause` is such a pair. `coef` covers all."""

    robust: bool
    _structure: Structure
    _histories: Histories
    _fits: Fits
    _own: TransitionsEstimator
    _options: Options
    _INSTEAD: ClassVar[str] = (
        "A multi-state model has no {name}. It predicts with `predict_states` and `time_in_states`, and "
        "fit[source, target] is one transition's model. To validate risks from one state, use competing_risks."
    )

    def __getitem__(self, transition: tuple) -> Regression:
        number = by_cause({pair: k for k, pair in enumerate(self._causes)}, transition, "transition")
        for model, part in zip(self._fits.models, self._fits.parts):
            if (part.transition == number).all():
                return model
        _, places, names = self._forest[1][number]
        return CauseCoefficients(
            self._estimates.part(places[places >= 0], tuple(np.array(names)[places >= 0].tolist()))
        )

    def __iter__(self) -> Iterator[tuple]:
        return iter(self._causes)

    @property
    def transitions(self) -> pd.DataFrame:
        """How many there are from each state to each other, unweighted; and how many subjects are censored in it."""
        return self._histories.table

    @property
    def ties(self) -> str:
        """The rule for tied transitions."""
        return self._options.ties

    @cached_property
    def n_events(self) -> pd.Series:
        """How many rows end in each transition."""
        return pd.Series(
            np.bincount(self._fitted.status)[1:], pd.Index(self._causes, name=("from", "to")), name="events"
        )

    @property
    def loglik(self) -> float:
        """The log partial likelihood of all transitions."""
        return sum(model.loglik for model in self._fits.models)

    @property
    def df(self) -> float:
        """The number of coefficients; under a ridge penalty, their effective number."""
        return sum(model.df for model in self._fits.models)

    def standardize(
        self,
        values: Any,
        times: Any = None,
        data: Any = None,
        *,
        state: Any = None,
        start: Any = None,
        quantity: str = "probability",
        among: Any = None,
        weights: Any = None,
        id: Any = None,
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
        target = Target(
            quantity,
            title,
            WantedState(start, number, histories, seed),
            None,
            "log-log" if quantity == "probability" else "log",
        )
        return self._standardized(target, values, times, (data, weights, among, id), level, interval, extend, progress)

    @property
    def _fitted(self) -> ModelFrame:
        return self._histories.frame

    @property
    def _estimator(self) -> TransitionsEstimator:
        return self._own

    def _shared_follow_up(
        self, predictor: Predictor, groups: Iterable[NewRows], weights: np.ndarray, times: np.ndarray, extend: bool
    ) -> FollowUp:
        if self.clock == "reset":
            return FollowUp.of(pd.Index(["all"]), self._structure.end, extend)
        return super()._shared_follow_up(predictor, groups, weights, times, extend)

    def _with_terms(self, terms: Any) -> "MultiState":
        frame, options = self._fitted.with_terms(terms), self._options
        plan = options.plan.with_terms(self._coding.formula.terms, terms)
        options = options._replace(ridge=ridge_for(frame.names, options.ridge, self._fitted.names), plan=plan)
        with silenced():
            return fit_histories(self._histories._replace(frame=frame), self.clock, options)

    def _hazards(self, errors: bool) -> Transitions:
        """A subject's own transitions are independent under the model, so only clusters and weights need influences."""
        frame, fits = self._own.frame, self._fits
        is_sampled = (frame.weights is not None and not frame.weights_are_counts) or not (
            frame.cluster is None or frame.clusters_are_subjects
        )
        layout = fits.estimates, fits.columns, self._own.baselines, fits.intercepts
        return Transitions(
            *transition_hazards(frame, fits.parts, *layout, errors and self.robust and is_sampled, self._own.step)
        )

    def _saved(self, kept: Kept) -> SavedMultiState:
        hazards = self._hazards(True).for_saving(kept, self._own.frame, self._counts)
        structure = self._structure
        structure = structure if kept.exact else structure._replace(end=float(spans_of(self._fitted)[1].max()))
        return SavedMultiState(self._estimates, self._coding, self.n, None, structure, hazards)

    def _counts(self, steps: Steps) -> list[Counts]:
        """For each transition, of all those that share its baseline."""
        frame, baselines, found = self._own.frame, self._own.baselines, {}
        assert frame.exposed is not None
        for baseline in np.unique(baselines):
            own = frame.take(frame.exposed[:, baselines == baseline].any(axis=1))
            found[baseline] = counts_at(
                steps, own, np.append(-1, baselines)[own.status] == baseline, rule_of_jumps(self.ties, self._own.step)
            )
        return [found[baseline] for baseline in baselines]

    def _blocks(self) -> list[str | pd.DataFrame]:
        rows = describe_rows(self._fitted, counted(int(self.n_events.sum()), "transition"))
        options = f"{self.ties.capitalize()} ties; {describe_variance(self._fitted, self.robust)}"
        return [
            f"Multi-state Cox model, clock {self.clock}: {self.formula}",
            f"{rows}; {options}",
            self.transitions,
            self.summary(),
            f"Log-likelihood {self.loglik:.2f}",
            *self._notes(),
        ]
