"""The `Estimator` of a Royston-Parmar model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from survjax.core.inference.sandwich import covariance_root
from survjax.core.parametric.flexible import (
    FlexibleRows,
    SplineLayout,
    flexible_risks,
    flexible_scores,
    refit_flexible,
    solve_flexible,
)
from survjax.core.programs.resampling import Program
from survjax.core.refits.bootstrap import Scheme
from survjax.frames.frame import ModelFrame
from survjax.models.contracts import Estimator, Progress, Ranking, Refits, Unavailable
from survjax.models.prediction.flexible import FlexibleTimes
from survjax.models.prediction.proportional import centred_index
from survjax.models.prediction.quantities import expected_since_entry
from survjax.models.resampling.draws import in_one_batch
from survjax.models.sample import pad, pad_rows, refit_size
from survjax.runtime.padding import padded_size, thinning
from survjax.runtime.programs import run


@dataclass(frozen=True, eq=False)
class FlexibleEstimator(Estimator):
    """The core fits a centred design, and `to_origin` undoes that."""

    frame: ModelFrame
    background: np.ndarray | None
    scale: str
    layout: SplineLayout
    max_iter: int

    @cached_property
    def solution(self) -> Any:
        """From a constant hazard and no effects."""
        frame, init = self.frame, np.zeros(len(self._centre))
        durations = frame.time if frame.start is None else frame.time - frame.start
        rate = frame.case_weights @ frame.status / (frame.case_weights * np.exp(frame.offsets) @ durations)
        of_log_time = self._intercept + 1
        init[self._intercept] = np.log(rate) + self._centre[of_log_time]
        init[of_log_time] = 1
        shared = self._model(padded_size(len(frame)))
        found = run(solve_flexible, *shared, init, np.int32(self.max_iter))
        if found.aliased[self._intercept :].any():
            raise ValueError("The times do not identify so flexible a baseline. Lower df, or take out terms of time.")
        return found

    @property
    def to_origin(self) -> np.ndarray:
        """From the core's parameters to those at X = 0."""
        matrix = np.eye(len(self._centre))
        matrix[self._intercept] -= self._centre
        return matrix

    @cached_property
    def model(self) -> FlexibleTimes:
        """With the errors from the information."""
        root = self.to_origin @ covariance_root(self.solution.covariance)
        return FlexibleTimes(self.scale, self.layout, self.parameters, root)

    @property
    def parameters(self) -> np.ndarray:
        """At X = 0."""
        return self.to_origin @ self.solution.coef

    @property
    def status(self) -> int:
        """How the fit ended."""
        return int(self.solution.status)

    def influence(self) -> np.ndarray:
        """On all the parameters."""
        scores = run(flexible_scores, *self._model(padded_size(len(self.frame))), self.solution.coef)
        return scores[: len(self.frame)] @ self.solution.covariance @ self.to_origin.T

    def expected(self) -> np.ndarray:
        """Since any entry."""
        self._require_all_causes("martingale residuals")
        return expected_since_entry(self.model, self.frame)

    def rankings(self) -> list[Ranking]:
        """By the linear predictor."""
        self._require_all_causes("concordance")
        if len(self.layout.varying):
            raise Unavailable("With varying= the order of risks changes with time. Use validate, at chosen times.")
        coef = self.solution.coef[: len(self.frame.names)]
        return [Ranking(self.frame, centred_index(self.frame.X, self.frame.offset, self._centre, coef))]

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """From the fit's own parameters, with its knots."""
        found = in_one_batch(Program(refit_flexible, (self.solution.aliased, *self._shared(scheme))), count, advance)
        return found._replace(coef=found.coef @ self.to_origin.T)

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """In closed form."""
        self._require_all_causes("validation")
        return Program(flexible_risks, self._shared(scheme))

    def _require_all_causes(self, job: str) -> None:
        if self.background is not None:
            raise Unavailable(f"With background= the model is of only some of the deaths, so it has no {job}.")

    @property
    def _intercept(self) -> int:
        return len(self._centre) - len(self.layout.knots)

    @cached_property
    def _centre(self) -> np.ndarray:
        some = np.flatnonzero(self.frame.status)
        some = some[thinning(len(some), 256)]
        centre = self.layout.design(self.frame.X[some], np.log(self.frame.time[some, None]), xp=np).mean(axis=(0, 1))
        centre[-len(self.layout.knots)] = 0
        return centre

    def _model(self, size: int) -> tuple:
        frame = self.frame
        is_seen = frame.time > 0  # everyone outlives time 0
        entry = None if frame.start is None or not (frame.start > 0).any() else pad(frame.start, size)
        rows = FlexibleRows(
            pad_rows(frame.X, size),
            pad(np.where(is_seen, frame.time, 1), size, 1),
            pad(frame.status, size),
            pad(frame.case_weights * is_seen, size),
            pad(frame.offsets, size),
            entry,
            None if self.background is None else pad(self.background, size),
        )
        return rows, self.layout, self._centre, self.scale

    def _shared(self, scheme: Scheme) -> tuple:
        return scheme, *self._model(refit_size(self.frame)), self.solution.coef
