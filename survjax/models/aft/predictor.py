"""The predictor of a rank AFT model: a Nelson-Aalen curve of transformed time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from survjax.core.aft.baseline import AftBaseline, after_steps
from survjax.core.aft.programs import transformed_ends
from survjax.core.inference.linear import read_table, summed
from survjax.frames.coding import NewRows
from survjax.frames.rows.paths import Paths
from survjax.frames.rows.steps import Steps
from survjax.models.contracts.predictor import Gradient, Grid, Hazard, Progress
from survjax.models.prediction.averages import by_hazards, sums_by_place
from survjax.models.prediction.linearised import Linear, Linearised
from survjax.models.prediction.proportional import Directions
from survjax.models.prediction.quantities import step_hazard
from survjax.models.sample import pad, pad_rows
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run


@dataclass(frozen=True, eq=False)
class AcceleratedTimes(Linearised):
    """The slopes in the coefficients are differences over one standard error each way."""

    baseline: AftBaseline
    clusters: tuple[Steps, Directions] | None = None  # of a robust fit, with the root in those steps of one error
    resolution: float = 0.0
    shared_steps = None
    IS_SMOOTH = False

    def cells(self, paths: Paths, times: int, is_sum: bool = False) -> int:
        cells = times * len(paths.starts) * len(self.baseline.coefs)
        return cells if is_sum or self.clusters is None else cells + times * self.clusters[1].root.shape[1]

    def grid(self, paths: Paths) -> Grid:
        """Transformed time is linear between the starts and jumps of a path, so it is inverted piece by piece."""
        base, count = self.baseline, len(paths)
        steps = np.unique(base.time[0][np.diff(base.hazard[0], prepend=0) > 0])
        jumps = [own.reshape(count, len(paths.starts)) for own in paths.rows.jumps.values()]
        knots = np.sort(np.nan_to_num(np.hstack([np.tile(paths.starts, (count, 1)), *jumps]), posinf=0).clip(0))
        knots = np.hstack([knots, 2 * knots[:, -1:] + base.unit])
        reached = self._ends(paths, knots, 1)[0] * (knots > 0)

        def inverse(values: np.ndarray) -> np.ndarray:
            piece = np.sum(reached[:, None, 1:-1] <= values[:, :, None], axis=2)
            t0, t1, h0, h1 = (np.take_along_axis(own, piece + k, 1) for own in (knots, reached) for k in (0, 1))
            return (t0 + (values - h0) * (t1 - t0) / (h1 - h0)) * (1 + 1e-12)  # so that the step has been taken

        return Grid(
            np.array([len(steps)]),
            lambda places: np.where(places < 0, -np.inf, inverse(steps[places])),
            lambda times: np.searchsorted(steps, self._ends(paths, times, 1)[0], "right") - 1,
            inverse(base.time[:1, -1:]) * (1 + 1e-9),  # the fitted times were rounded to 32 bits
        )

    def cumulative_hazard(self, paths: Paths, times: np.ndarray, errors: bool = True) -> Hazard:
        found = super().cumulative_hazard(paths, times, errors)
        is_waiting = (found.estimate == 0) & (times > 0) & (paths.after is None)
        return found._replace(first=is_waiting / self.baseline.subjects)

    def hazard(self, paths: Paths, times: np.ndarray) -> Hazard:
        return step_hazard(self, paths, times)

    def averaged(
        self, rows: NewRows, shares: np.ndarray, times: np.ndarray, is_area: bool, advance: Progress
    ) -> tuple[np.ndarray, Gradient]:
        base, p = self.baseline, self.baseline.coefs.shape[1]

        def gradient(block: NewRows, at: np.ndarray, weights: np.ndarray) -> tuple:
            _, slopes, counts = self._read(self._ends(Paths(block), at, len(base.coefs)))
            slopes = np.einsum("ct,ctp->pt", weights, slopes)
            by_hazard = sums_by_place(counts - 1, weights, base.time.shape[1], is_area)
            return slopes.sum(axis=1, keepdims=True) if is_area else slopes, by_hazard

        values, slopes, by_hazard = by_hazards(self, gradient, rows, shares, times, is_area, advance)
        jumps = np.diff(base.hazard[0], prepend=0)
        moves = jumps > 0
        by_jump = (jumps[:, None] * np.cumsum(by_hazard[::-1], axis=0)[::-1])[moves, None]
        steps = Steps(base.time[0][moves], np.zeros(moves.sum(), int), base.time[0][-1:])
        return values, Gradient(np.linalg.solve(base.coefs[1 : 1 + p] - base.coefs[0], slopes), by_jump, steps)

    def _windows(self, paths: Paths, times: np.ndarray) -> Iterator[tuple[Paths, np.ndarray, np.ndarray]]:
        """A path acts on time, so its rows' hazards do not add up."""
        yield paths, paths.since, np.maximum(times, paths.since)

    def _ends(self, paths: Paths, times: np.ndarray, coefs: int) -> np.ndarray:
        """Transformed time under the first so many of the baseline's `coefs`: (coefs, curves, times)."""
        base, rows, width = self.baseline, paths.rows, len(paths.starts)
        times = np.broadcast_to(times, (len(paths), times.shape[1]))
        source = np.broadcast_to(np.arange(len(rows.X)).reshape(-1, 1, width), (*times.shape, width)).ravel()
        edges = np.minimum(np.append(paths.starts, np.inf), np.clip(times.reshape(-1, 1), 0, 1e300)) / base.unit
        size, jumps = padded_size(max(len(source), 1)), list(rows.jumps.values())
        start, time = (pad(values.ravel(), size) for values in (edges[:, :-1], edges[:, 1:]))
        X = pad_rows((rows.X - base.centre)[source], size)
        ends = run(
            transformed_ends,
            base.coefs[:coefs],
            X,
            time,
            start,
            pad(np.array(jumps)[:, source] / base.unit, size).T if jumps else None,
        )
        each = width * (len(jumps) + 1)
        return ends[:, each - 1 :: each][:, : times.size].reshape(coefs, *times.shape)

    def _read(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At the `_ends` under all the `coefs`: the hazards, their slopes, and how many steps they have taken."""
        counts = [np.searchsorted(time, end, "right") for time, end in zip(self.baseline.time, ends)]
        value, *moved = map(after_steps, self.baseline.hazard, counts)
        up, down = np.split(np.stack(moved, axis=2), 2, axis=2)
        return value, (up - down) / 2, counts[0]

    def _up_to(self, rows: Paths, times: np.ndarray, errors: bool, weights: np.ndarray | None) -> Linear:
        base = self.baseline
        ends = self._ends(rows, times, len(base.coefs) if errors else 1)
        if not errors:
            return Linear(after_steps(base.hazard[0], np.searchsorted(base.time[0], ends[0], "right")))
        value, slopes, counts = self._read(ends)
        if self.clusters is not None:
            steps, (root, table, _) = self.clusters
            return Linear(
                value, 0.0, summed(slopes, weights) @ root + read_table(table, steps.locate(ends[0]), weights)
            )
        if base.clustered is None:  # the baseline's own error is then uncorrelated with the score
            return Linear(value, after_steps(base.variance, counts), summed(slopes, weights))
        variance, cross = (after_steps(values, counts) for values in base.clustered)
        is_joint = weights is not None or rows.after is not None
        noise = np.maximum(variance - np.sum(cross**2, axis=2), 0) * (np.nan if is_joint else 1)
        return Linear(value, noise, summed(slopes + cross, weights))
