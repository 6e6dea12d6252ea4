"""What a competing-risks fit and a saved one both predict."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survjax import core
from survjax.core.inference.bands import INTERVALS, Bands
from survjax.core.numerics.arrays import check_option
from survjax.frames.causes import CauseValues, against_others, read_known_causes
from survjax.frames.frame import ModelFrame
from survjax.frames.response import read_requested_times
from survjax.frames.rows.paths import Paths
from survjax.messages import show
from survjax.models.contracts import Predictor, Unavailable, Wanted
from survjax.models.prediction.curves import Curves, Incidences, Layout, by_cause, check_size, incidences
from survjax.models.prediction.proportional import ProportionalHazards
from survjax.models.prediction.quantities import by_blocks, follow_up_of, incidence_of, one_event
from survjax.models.prediction.transitions import Transitions
from survjax.models.results.predictive import Predictive, refuse_cox_options
from survjax.models.results.regression import Regression
from survjax.models.sample import pad_rows
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run


class CompetingPredictions(Regression, Predictive):
    """`predict_survival` is of no failure from any cause, and with the incidences it sums to 1."""

    model: str
    causes: tuple
    _cuts: np.ndarray | None
    _values: CauseValues | None

    @abstractmethod
    def _transitions(self, wanted: Wanted) -> Transitions:
        """The cause-specific hazards."""

    @abstractmethod
    def _subdistribution(self, number: int, wanted: Wanted) -> ProportionalHazards:
        """One cause's Fine-Gray baseline."""

    def cause_probabilities(self, new: Any, *, path: Any = None) -> pd.DataFrame:
        """The probability that each new row ever fails from each cause (2.6), if the last period's rates go on.

        It needs piecewise rates, or one baseline for all causes (2.29). `path` is as in `predict_incidence`.
        """
        if self.model == "piecewise" or (self._cuts is not None and path is not None):
            return self.crude_probability(new, 0, np.inf, path=path)
        if self.model != "shared-baseline" or path is not None:
            raise ValueError(
                "These probabilities need one baseline and fixed covariates, or rates that go on past the data. Use "
                "model='shared-baseline' or 'piecewise', or predict_incidence up to the end of follow-up."
            )
        rows, coef = self._coding.unstratified().new_rows(new), self._estimates.coef
        first = self._columns.min(initial=len(coef))  # the causes' intercepts come just before
        intercepts = np.append(0, coef[first - len(self.causes) + 1 : first])
        X = pad_rows(rows.X, padded_size(len(rows.X)))
        found = run(core.cause_probabilities, intercepts, coef[self._columns], X)[: len(rows.X)]
        return pd.DataFrame(np.where(rows.complete[:, None], found, np.nan), rows.index, list(self.causes))

    def predict_incidence(
        self,
        new: Any,
        times: Any = None,
        *,
        path: Any = None,
        after: Any = None,
        level: float = 0.95,
        interval: str = "log",
        extend: bool = False,
        progress: bool | None = None,
    ) -> Incidences:
        """Each cause's cumulative incidence for new rows: `predict_incidence(new, times)[cause]` is a `Curves`.

        Arguments are as in `predict_survival`. With `after`, this is the crude probability 2.24.
        """
        z = self._critical(level)
        predictor, paths = self._prepare(Wanted(cause=self.causes[0]), new, path, after)
        steps, models = predictor.shared_steps, [predictor]
        if not isinstance(predictor, Transitions):
            models += [self._predictor(Wanted(cause=cause)) for cause in self.causes[1:]]
            steps = steps and replace(steps, time=np.concatenate([own.shared_steps.time for own in models]))  # type: ignore[union-attr]
        layout = self._layout(steps, paths, times)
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
        cause: Any,
        new: Any,
        times: Any = None,
        *,
        path: Any = None,
        after: Any = None,
        level: float = 0.95,
        interval: str = "log-log",
        extend: bool = False,
        progress: bool | None = None,
    ) -> Curves:
        """Survival if only this cause acted (2.19, 2.26). The causes must be independent, which no data can show."""
        if self.model == "fine-gray":
            raise Unavailable("Net survival needs cause-specific hazards. Use model='cox'.")
        check_option("interval", interval, INTERVALS)
        wanted = Wanted(cause=self.causes[self._number(cause)], alone=True)
        curves = self._survival(wanted, new, times, path, after, level, interval, extend, progress)
        return replace(curves, quantity=f"Net survival of {cause}")

    def conditional_density(self, cause: Any, new: Any, times: Any = None, *, path: Any = None) -> Curves:
        """The density of the time of failure, given failure from this cause (2.8, 2.13). It has no intervals."""
        if not self._has_rates:
            raise ValueError("A density needs rates, not steps. Use model='piecewise', or 'shared-baseline' with cuts.")
        ever = self.cause_probabilities(new, path=path).to_numpy()[:, [self._number(cause)]]
        survival = self.predict_survival(new, times, path=path)
        rates = self.predict_hazard(new, times, path=path, cause=cause)
        density = rates.estimate * survival.estimate / ever
        return Layout(survival.times, survival.labels).curves(f"Density, given failure from {cause}", density)

    def crude_probability(self, new: Any, a: Any, b: Any, *, path: Any = None, extend: bool = False) -> pd.DataFrame:
        """The probability of failing from each cause in (a, b], if free of failure at a (2.24): rows x causes."""
        start, end = read_requested_times(a, "a"), read_requested_times(b, "b")
        if len(start) != 1 or len(end) != 1 or start[0] > end[0]:
            raise ValueError(f"a and b must be single times with a <= b, not {a!r} and {b!r}.")
        found = self.predict_incidence(new, end, path=path, after=start, extend=extend)
        return pd.DataFrame({cause: found[cause].estimate[:, 0] for cause in found}, found[self.causes[0]].labels)

    @property
    def _has_rates(self) -> bool:
        return self.model == "piecewise" or self._cuts is not None

    @property
    def _causes(self) -> tuple:
        return self.causes

    def _number(self, cause: Any) -> int:
        if cause is None:
            raise ValueError(f"Give cause= as one of {show(self.causes, 20)}.")
        return by_cause({label: number for number, label in enumerate(self.causes)}, cause)

    @property
    def _forest(self) -> tuple[str, list]:
        titles = [cause if isinstance(cause, str) else f"Cause {cause}" for cause in self.causes]
        return "hazard_ratio", [(title, own, self._coding.design.names) for title, own in zip(titles, self._columns)]

    @property
    def _ratio_in_words(self) -> str:
        return "subdistribution hazard ratio" if self.model == "fine-gray" else "hazard ratio"

    @property
    def _cause_values(self) -> CauseValues:
        return self._values or CauseValues(0, dict(zip(self.causes, self.causes)))

    def _predictor(self, wanted: Wanted) -> Predictor:
        refuse_cox_options(wanted)
        if self.model == "fine-gray" and wanted.cause is None:
            raise Unavailable(
                "Fine-Gray models of different causes need not add up, so they give no survival curve, nor its "
                "explained variation. Use predict_incidence, cause= in the other predictions, or model='cox'."
            )
        if self.model == "fine-gray":
            return self._subdistribution(self._number(wanted.cause), wanted)
        whole = self._transitions(wanted)
        whole = replace(whole, table=whole.table._replace(parts=None)) if wanted.summed else whole
        if wanted.cause is None:
            return whole
        number = self._number(wanted.cause)
        return replace(whole, table=whole.table.alone(number)) if wanted.alone else replace(whole, state=1 + number)

    def _prepare(self, wanted: Wanted, new: Any, path: Any, after: Any) -> tuple[Predictor, Paths]:
        if self.model == "fine-gray" and (path is not None or after is not None):
            raise Unavailable("A Fine-Gray model predicts from time 0 with fixed covariates only. Use model='cox'.")
        return super()._prepare(wanted, new, path, after)

    def _outcomes(self, new: Any, cause: Any, weights: Any, cluster: Any) -> ModelFrame:
        if cause not in self.causes:
            raise ValueError(f"Give cause= as one of {show(self.causes, 20)}, not {cause!r}.")
        frame = self._rows_with_response(new, weights, cluster, True, (self._cause_values.censored,))
        causes = self.causes
        if new is not None:
            frame, causes = read_known_causes(frame, new, self._cause_values)
        return against_others(frame, causes, cause)


def _subdistribution_state(curves: Predictor, paths: Paths, times: np.ndarray) -> tuple[np.ndarray, ...]:
    """As `course_states` has it."""
    hazard, grid = curves.cumulative_hazard(paths, times), curves.grid(paths)
    first = one_event(curves.cumulative_hazard(paths, grid.at(np.minimum(grid.sizes - 1, 0)[:, None])))
    is_waiting = (hazard.estimate == 0) & (times > 0)
    return -np.expm1(-hazard.estimate), hazard.se * np.exp(-hazard.estimate), -np.expm1(-first) * is_waiting
