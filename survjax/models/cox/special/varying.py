"""The predictor of a Cox model whose tt() terms change each subject's relative risk with time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from survjax.core.cox.varying import VaryingBaseline, VaryingRows, varying_errors, varying_gradient, varying_hazards
from survjax.core.inference.linear import summed
from survjax.frames.coding import NewRows
from survjax.frames.rows.paths import Paths
from survjax.frames.rows.steps import Steps
from survjax.models.contracts.predictor import Gradient, Grid, Hazard, Progress
from survjax.models.prediction.averages import by_hazards
from survjax.models.prediction.linearised import Linear, Linearised, step_grid
from survjax.models.prediction.quantities import step_hazard
from survjax.models.sample import pad, pad_rows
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
        def gradient(block: NewRows, at: np.ndarray, weights: np.ndarray) -> tuple:
            shared = self._arguments(block, at)
            padded = pad_rows(pad(weights, len(shared[0].taken)), len(shared[0].X))
            parameters, jumps = run(varying_gradient, *shared, padded, is_area)
            return parameters[: len(times)].T, jumps[: len(times), : len(self.log_jumps)].T

        values, parameters, jumps = by_hazards(self, gradient, rows, shares, times, is_area, advance)
        return values, Gradient(parameters, jumps[:, None], self.steps)

    def errors_of(self, gradient: Gradient) -> np.ndarray:
        return np.vstack([self.root.T @ gradient.parameters, np.sqrt(self.variances)[:, None] * gradient.jumps[:, 0]])

    def _padded(self, values: np.ndarray, mode: Literal["constant", "edge"] = "constant") -> np.ndarray:
        """Of an array with a row for each step."""
        extra = padded_size(len(values), snug=True) - len(values)
        return np.pad(values, [(0, extra)] + [(0, 0)] * (values.ndim - 1), mode)

    def _arguments(self, rows: NewRows, times: np.ndarray) -> tuple[VaryingRows, VaryingBaseline, Callable]:
        """Padding repeats rows and times, since the transform may not be finite at zero."""
        assert rows.tt is not None
        steps, own = self.steps, self._padded
        taken = steps.locate(times, rows.stratum_codes[:, None]) + 1
        count, width = (1 << (size - 1).bit_length() for size in taken.shape)
        arrays = rows.X - self.centre, rows.tt, rows.offset, rows.stratum_codes, pad(taken, width)
        X, Z, offset, strata, taken = (values[np.arange(count) % len(values)] for values in arrays)
        base = VaryingBaseline(
            self.coef, own(steps.time, "edge"), own(steps.stratum + 1) - 1, own(self.log_jumps), own(self.means)
        )
        return VaryingRows(X, Z, offset, strata, taken.T), base, self.transform

    def _up_to(self, rows: NewRows, times: np.ndarray, errors: bool, weights: np.ndarray | None) -> Linear:
        own = slice(len(rows.X)), slice(times.shape[1])
        if not len(rows.X) or not times.size:
            return Linear(empty := np.zeros((len(rows.X), times.shape[1])), empty, empty[:, :, None])
        if not errors:
            return Linear(run(varying_hazards, *self._arguments(rows, times))[own])
        shifts = self._padded(self.shifts) if isinstance(self.shifts, np.ndarray) else None
        found = run(varying_errors, *self._arguments(rows, times), self._padded(self.variances), self.root, shifts)
        return Linear(found[0][own], found[1][own], summed(found[2][own], weights))
