"""What the predictors share that have no free baseline. Their intervals are the delta method's."""

from abc import abstractmethod
from typing import Self

import numpy as np

from survjax.core.inference.bands import Bands, log_bands, wald_bands
from survjax.core.inference.linear import summed
from survjax.frames.coding import NewRows
from survjax.frames.rows.paths import Paths
from survjax.models.contracts.predictor import Gradient, Grid, Hazard, Progress
from survjax.models.prediction.averages import by_hazards
from survjax.models.prediction.linearised import Linear, Linearised
from survjax.models.prediction.quantities import area_nodes, by_blocks, count_area_nodes


class SmoothTimes(Linearised):
    """Along a path, each row's hazard holds in its own interval, as in a fit to start-stop rows."""

    shared_steps = None

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """Of the model behind it."""

    @property
    def is_signed(self) -> bool:
        """Whether its times may be negative."""
        return False

    @abstractmethod
    def changed(self, **fields: np.ndarray) -> Self:
        """With other `parameters`, or another `root` of their covariance."""

    @abstractmethod
    def values(self, kind: str, rows: NewRows, times: np.ndarray, errors: bool) -> np.ndarray:
        """The "cumulative" hazard or the "hazard", and what each independent error does to it: (rows, times, k)."""

    @abstractmethod
    def edges(self, rows: NewRows, since: np.ndarray, is_whole: bool) -> np.ndarray:
        """(rows, k) times between which each curve is smooth enough to integrate; if `is_whole`, to its far tail."""

    def cells(self, paths: Paths, times: int, is_sum: bool = False) -> int:
        return 2 * times * self.n_parameters

    def grid(self, paths: Paths, is_whole: bool = False) -> Grid:
        def edges(own: Paths) -> np.ndarray:
            found = self.edges(own.rows, own.since, is_whole)
            return np.sort(found.reshape(len(own), found.shape[1] * len(own.starts)))

        origin = edges(paths)[:, :1] if self.is_signed else 0.0
        return Grid(np.array([self.count_edges() * len(paths.starts)]), lambda places: edges(paths), origin=origin)

    def count_edges(self) -> int:
        """About how many a row has."""
        return 40

    def hazard(self, paths: Paths, times: np.ndarray) -> Hazard:
        if len(paths.starts) > 1:
            row = np.maximum(np.searchsorted(paths.starts, times[0]) - 1, 0)
            found = self.values("hazard", paths.rows.take(row), times.T, True).swapaxes(0, 1)
        else:
            found = self.values("hazard", paths.rows, times, True)
        return Hazard(found[..., 0], np.linalg.norm(found[..., 1:], axis=2))

    def averaged(
        self, rows: NewRows, shares: np.ndarray, times: np.ndarray, is_area: bool, advance: Progress
    ) -> tuple[np.ndarray, Gradient]:
        by_parameter = self.changed(root=np.eye(self.n_parameters))

        def gradient(block: NewRows, at: np.ndarray, weights: np.ndarray) -> tuple:
            slopes = np.asarray(by_parameter._up_to(block, at, True, weights if is_area else None).slopes)
            if not is_area:
                slopes = np.where(weights[..., None] > 0, weights[..., None] * slopes, 0)
            return (slopes.sum(axis=0),)

        values, parameters = by_hazards(self, gradient, rows, shares, times, is_area, advance)
        return values, Gradient(parameters.T, np.zeros((0, 1, len(times))))

    def whole_means(self, paths: Paths, z: float, progress: bool | None, rate: float) -> Bands:
        means, slopes = self.areas(paths, np.inf, rate, progress)
        return (wald_bands if self.is_signed else log_bands)(means, np.linalg.norm(slopes, axis=1), z)

    def areas(
        self, paths: Paths, tau: float, rate: float, progress: bool | None = None, errors: bool = True
    ) -> list[np.ndarray]:
        """The discounted area under each curve up to tau, and what each independent error does to it."""
        is_whole = np.isinf(tau) and not rate

        def work(block: Paths) -> list[np.ndarray]:
            grid = self.grid(block, is_whole)
            if np.isfinite(tau) or rate:
                origin, times, widths = area_nodes(self, block, min(tau, 200 + 40 / rate) if rate else tau, rate, grid)
            else:
                edges = grid.at(np.zeros(0))
                origin, times, widths = area_nodes(self, block, 1e300, grid=grid._replace(at=lambda places: edges))
                # Past its last edge a curve is taken to fall as a power of time, which must be steep enough.
                end = np.maximum(edges[:, -1:], block.starts[-1] * 2)
                last = block.rows.take(slice(len(block.starts) - 1, None))
                power = np.abs(end) * self.values("hazard", last, end, False)[..., 0]
                times, widths = np.hstack([np.minimum(times, end), end]), np.where(times < end, widths, 0)
                widths = np.hstack(
                    [widths, np.where(power > 1 + 1e-9, end / (power - 1), np.where(self.is_signed, 0, np.inf))]
                )
            survival = np.exp(-self.cumulative_hazard(block, times, errors=False).estimate)
            areas = np.where(np.isinf(widths), np.inf, widths * survival)
            means = origin + areas.sum(axis=1)
            if not errors:
                return [means]
            slopes = np.asarray(self._linear(block, times, True, areas).slopes)
            return [means, np.where(np.isinf(means)[:, None], np.nan, -slopes[:, 0])]

        return by_blocks(
            work, paths, self.cells(paths, count_area_nodes(self.grid(paths.take(slice(1)))), True), progress
        )

    def _up_to(self, rows: NewRows, times: np.ndarray, errors: bool, weights: np.ndarray | None) -> Linear:
        found = self.values("cumulative", rows, times, errors)
        return Linear(found[..., 0], 0.0, summed(found[..., 1:], weights) if errors else 0.0)
