"""The predictor of a Royston-Parmar model, with intervals by the delta method."""

from dataclasses import dataclass

import numpy as np

from survjax.core.inference.linear import summed
from survjax.core.parametric.flexible import SplineLayout
from survjax.frames.coding import NewRows
from survjax.frames.rows.paths import Paths
from survjax.models.contracts.predictor import Grid, Hazard
from survjax.models.parametric.predictor import SmoothTimes
from survjax.models.prediction.linearised import Linear


@dataclass(frozen=True, eq=False)
class FlexibleTimes(SmoothTimes):
    """The log cumulative hazard, or the log odds of failure, is z = design x parameters + offset."""

    scale: str
    layout: SplineLayout
    parameters: np.ndarray
    root: np.ndarray  # of their covariance

    def cells(self, paths: Paths, times: int, is_sum: bool = False) -> int:
        return 2 * times * len(self.root)

    def grid(self, paths: Paths) -> Grid:
        knots = np.union1d(self.layout.knots, self.layout.varying_knots)
        outside = np.ptp(knots) * np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2])
        times = np.exp(
            np.unique([*knots, *np.linspace(knots[0], knots[-1], 13), *knots[0] - outside, *knots[-1] + outside])
        )
        return Grid(np.array([len(times)]), lambda places: times[places])

    def hazard(self, paths: Paths, times: np.ndarray) -> Hazard:
        """At time 0 it is the limit."""
        if len(paths.starts) > 1:
            return self._hazard_along(paths, times)
        value, gradient = self.hazard_with_gradient(paths.rows, times)
        return Hazard(value, np.linalg.norm(gradient @ self.root, axis=2))

    def hazard_with_gradient(self, rows: NewRows, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows x times; and its derivatives in the parameters."""
        z, design = self._index(rows, times)
        by_time = self._design(rows, times, True)
        slope = by_time @ self.parameters
        _, rate, log_rate_slope = self._link(z)
        at_start = 0.0 ** (slope - 1) * np.exp(z - slope * self._log(times))
        value = np.where(times > 0, rate * slope / times, np.where(times == 0, at_start, 0))
        gradient = (rate / times)[..., None] * (by_time + (slope * log_rate_slope)[..., None] * design)
        return value, np.where((times > 0)[..., None], gradient, 0)

    def falls(self, rows: NewRows) -> np.ndarray:
        """Marks the rows whose hazard is negative at some time. Beyond the knots, its sign stays as it is."""
        if not len(self.layout.varying):
            rows = rows.take(slice(1))
        knots, p = self.layout.knots, rows.X.shape[1]
        unit = np.eye(p + 1, p, -1)[[0, *1 + self.layout.varying]]
        slopes = self.layout.design(unit, np.linspace(knots[0], knots[-1], 200)[None], True, np) @ self.parameters
        X, lowest = rows.X[:, self.layout.varying], np.inf
        for base, *added in slopes.T:
            lowest = np.fmin(lowest, base + X @ (np.array(added) - base))
        return np.asarray(lowest < 0)

    @staticmethod
    def _log(times: np.ndarray) -> np.ndarray:
        return np.log(np.clip(times, 1e-300, 1e300))

    def _design(self, rows: NewRows, times: np.ndarray, slope: bool = False) -> np.ndarray:
        return self.layout.design(rows.X, self._log(times), slope, np)

    def _index(self, rows: NewRows, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design = self._design(rows, times)
        return design @ self.parameters + rows.offset[:, None], design

    def _link(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """The cumulative hazard, its derivative in z, and the derivative of that one's logarithm."""
        if self.scale == "hazard":
            return np.exp(z), np.exp(z), np.ones_like(z)
        return np.logaddexp(0, z), np.exp(-np.logaddexp(0, -z)), np.exp(-np.logaddexp(0, z))

    def _up_to(self, rows: NewRows, times: np.ndarray, errors: bool, weights: np.ndarray | None) -> Linear:
        z, design = self._index(rows, times)
        value, rate, _ = self._link(np.where(times > 0, z, -np.inf))
        if not errors:
            return Linear(value)
        return Linear(value, 0.0, summed(np.where(np.isinf(rate), 0, rate)[..., None] * design, weights) @ self.root)
