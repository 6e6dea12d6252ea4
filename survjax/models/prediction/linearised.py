"""What the predictors share whose cumulative hazards come with their gradient."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from survjax.core.inference.sandwich import variance_of_sum
from survjax.frames.rows.paths import Paths
from survjax.frames.rows.steps import Steps
from survjax.models.contracts.predictor import Grid, Hazard, Predictor


class Linear(NamedTuple):
    """Cumulative hazards of curves x times, and their errors."""

    value: np.ndarray
    noise: np.ndarray | float = 0.0  # the variance of a part with independent increments
    slopes: np.ndarray | float = 0.0  # (curves, times, directions) along independent errors of variance 1


class Linearised(Predictor):
    """Most of a `Predictor`, for a subclass that gives the hazard up to any time."""

    @abstractmethod
    def _up_to(self, rows: Any, times: np.ndarray, errors: bool, weights: np.ndarray | None) -> Linear:
        """From the start, with the slopes `summed`."""

    def _windows(self, paths: Paths, times: np.ndarray) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
        """The parts that a hazard is the sum of."""
        return paths.windows(times)

    def _linear(self, paths: Paths, times: np.ndarray, errors: bool, weights: np.ndarray | None = None) -> Linear:
        total: list[Any] = [0.0, 0.0, 0.0]
        for rows, low, high in self._windows(paths, times):
            parts: Any = self._up_to(rows, high, errors, weights)
            if (low > -np.inf).any():
                # An infinite hazard gains nothing over no step.
                parts = [np.where(a == b, 0, a - b) for a, b in zip(parts, self._up_to(rows, low, errors, weights))]
            total = [so_far + part for so_far, part in zip(total, parts)]
        return Linear(*total)

    def cumulative_hazard(self, paths: Paths, times: np.ndarray, errors: bool = True) -> Hazard:
        value, noise, slopes = self._linear(paths, times, errors)
        return Hazard(value, np.sqrt(np.abs(noise) + np.sum(slopes**2, axis=2)) if errors else np.nan)

    def variance_of_sum(self, paths: Paths, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
        _, noise, slopes = self._linear(paths, times, True, weights)
        return variance_of_sum(noise + 0 * weights, np.asarray(slopes)[:, 0], weights)


def step_grid(steps: Steps, paths: Paths) -> Grid:
    """The `Grid` of curves that step with their stratum's baseline. A path that changes stratum takes all steps."""
    strata = paths.strata[:, None] if len(steps.last_seen) > 1 else np.zeros((1, 1), int)
    end = steps.last_seen[strata]
    if len(paths.starts) > 1 and np.ptp(paths.rows.stratum_codes):
        time = np.unique(steps.time)
        steps, strata = Steps(time, np.zeros(len(time), int), end[0]), 0 * strata
    low, high = steps.bounds(strata)
    time = np.append(steps.time, -np.inf)
    return Grid(
        (high - low)[:, 0],
        lambda places: time[np.where(places < 0, -1, low + places)],
        lambda times: np.maximum(steps.locate(times, strata) - low, -1),
        end,
    )
