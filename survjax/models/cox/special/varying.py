"""The predictor of a Cox model whose tt() terms change each subject's relative risk with time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survjax.core.inference.linear import summed
from survjax.frames.coding import NewRows
from survjax.frames.rows.paths import Paths
from survjax.frames.rows.steps import Steps
from survjax.models.contracts.predictor import Gradient, Grid, Hazard, Progress
from survjax.models.prediction.averages import by_hazards
from survjax.models.prediction.linearised import Linear, Linearised, step_grid
from survjax.models.prediction.quantities import step_hazard
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run


def transformed_values(transform: Callable, Z: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The tt() columns of these rows, each at its own time."""
    places = np.arange(padded_size(max(len(Z), 1))) % max(len(Z), 1)
    padded = (values[places] if len(values) else np.ones((len(places), *values.shape[1:])) for values in (Z, time))
    return run(transform, *padded)[: len(Z)].astype(float)


@dataclass(frozen=True, eq=False)
class VaryingHazards(Linearised):
    """Each subject's hazard is summed step by step."""

    transform: Callable
    coef: np.ndarray  # of the centred columns, and then of the tt() terms
    centre: np.ndarray
    steps: Steps
    log_jumps: np.ndarray  # (steps,) with all those at zero
    variances: np.ndarray  # over the jumps' squares, were the coefficients known
    means: np.ndarray  # (steps, p + q) over the risk sets
    root: np.ndarray  # (p + q, directions) of the covariance
    shifts: np.ndarray | float = 0.0  # (steps, directions) of the log jumps, if the directions are those of clusters

    @property
    def shared_steps(self) -> Steps:
        return self.steps

    def cells(self, paths: Paths, times: int, is_sum: bool = False) -> int:
        return (times + len(self.log_jumps)) * sum(self.root.shape)

    def grid(self, paths: Paths) -> Grid:
        return step_grid(self.steps, paths)

    def hazard(self, paths: Paths, times: np.ndarray) -> Hazard:
        return step_hazard(self, paths, times)

    def averaged(
        self, rows: NewRows, shares: np.ndarray, times: np.ndarray, is_area: bool, advance: Progress
    ) -> tuple[np.ndarray, Gradient]:
        steps = self.steps

        def gradient(block: NewRows, at: np.ndarray, weights: np.ndarray) -> tuple:
            jumps, V = self._jumps(block)
            places = steps.locate(at, block.stratum_codes[:, None])
            if is_area:
                by_place = np.zeros((len(V), len(steps.time) + 1))
                np.add.at(by_place, (np.arange(len(V))[:, None], places), weights)
                later = np.cumsum(by_place[:, -2::-1], axis=1)[:, ::-1, None]
            else:
                later = weights[:, None] * (np.arange(len(steps.time))[:, None] <= places[:, None])
            by_jump = jumps[:, :, None] * later
            return np.tensordot(V - self.means, by_jump, ((0, 1), (0, 1))), by_jump.sum(axis=0)

        values, parameters, jumps = by_hazards(self, gradient, rows, shares, times, is_area, advance)
        return values, Gradient(parameters, jumps[:, None], steps)

    def errors_of(self, gradient: Gradient) -> np.ndarray:
        return np.vstack([self.root.T @ gradient.parameters, np.sqrt(self.variances)[:, None] * gradient.jumps[:, 0]])

    def _jumps(self, rows: NewRows) -> tuple[np.ndarray, np.ndarray]:
        """Each row's hazard at each step, and its columns there."""
        assert rows.tt is not None
        steps = self.steps
        count = len(rows.X)
        width = len(self.steps.time)
        timed = transformed_values(self.transform, rows.tt.repeat(width, axis=0), np.tile(steps.time, count))
        V = np.hstack([(rows.X - self.centre).repeat(width, axis=0), timed]).reshape(count, width, len(self.coef))
        jumps = np.exp(self.log_jumps + V @ self.coef + rows.offset[:, None])
        return np.where(steps.stratum == rows.stratum_codes[:, None], jumps, 0), V

    def _up_to(self, rows: NewRows, times: np.ndarray, errors: bool, weights: np.ndarray | None) -> Linear:
        jumps, V = self._jumps(rows)
        places = np.arange(len(V))[:, None], self.steps.locate(times, rows.stratum_codes[:, None])

        def read(values: np.ndarray) -> np.ndarray:
            return np.concatenate([np.cumsum(values, axis=1), np.zeros_like(values[:, :1])], axis=1)[places]

        if not errors:
            return Linear(read(jumps))
        slopes = read(jumps[:, :, None] * ((V - self.means) @ self.root + self.shifts))
        return Linear(read(jumps), read(jumps**2 * self.variances), summed(slopes, weights))
