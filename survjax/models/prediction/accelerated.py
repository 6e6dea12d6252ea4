"""The predictor of a rank AFT model: a Nelson-Aalen curve of transformed time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from survjax import core
from survjax.frames.coding import Coding
from survjax.frames.paths import Paths
from survjax.models.common.sample import pad
from survjax.models.common.steps import Steps
from survjax.models.contracts import Grid, Hazard
from survjax.models.prediction.document import numbers, rising
from survjax.models.prediction.linearised import Linear, Linearised, read_table, summed
from survjax.models.prediction.pooling import FEWEST
from survjax.models.prediction.proportional import Directions
from survjax.models.prediction.quantities import step_hazard
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

_GRID_POINTS = 250


def _transformed(coefs: Array, X: Array, time: Array, start: Array, jumps: Array | None) -> Array:
    data = core.aft_data(X, time, time < 0, start=start, jumps=jumps)
    return jax.lax.map(lambda coef: core.transformed_time(coef, data), coefs)


def _read(values: np.ndarray, count: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros_like(values[:1]), values])[count]


def _through_runs(values: np.ndarray, places: np.ndarray, at: np.ndarray) -> np.ndarray:
    """A curve that steps to `values` at `places`, read from lines through the middles of runs of steps."""
    runs = np.arange(len(places)) * max(len(places) // FEWEST, 1) // len(places)
    x, y = (np.bincount(runs, part) / np.bincount(runs) for part in (places, values - np.diff(values, prepend=0) / 2))
    before, after = (3**0.5 * places[runs == end].std() + 1e-9 for end in (0, runs[-1]))  # were they evenly spread
    return np.interp(at, [x[0] - before, *x, x[-1] + after], [0, *y, values[-1]])


class AftBaseline(NamedTuple):
    """Nelson-Aalen curves of transformed time: at the estimate, at steps up from it, and at steps down."""

    coefs: np.ndarray  # (1 + 2p, p)
    centre: np.ndarray
    unit: Any
    time: np.ndarray  # (1 + 2p, steps)
    hazard: np.ndarray
    variance: np.ndarray  # (steps,) of the first curve
    subjects: float
    clustered: Any  # what `baseline_errors` gives, or None for independent subjects

    def at_deaths(self) -> "AftBaseline":
        """The same curves, without the censored rows' times."""
        moves = np.diff(self.hazard, prepend=0) > 0
        places = np.sort(np.where(moves, np.arange(moves.shape[1]), moves.shape[1]))[:, : moves.sum(axis=1).max()]
        places = np.maximum.accumulate(np.where(places < moves.shape[1], places, 0), axis=1)
        return self._resampled(np.take_along_axis(self.time, places, 1), places + 1)

    def on_grid(self) -> "AftBaseline":
        """With steps at even places in log time, on lines through the means of runs of deaths.

        One death's place in all the curves would give that patient's covariates away.
        """
        deaths = [np.flatnonzero(np.diff(hazard, prepend=0) > 0) for hazard in self.hazard]
        logs = [np.log(time[own] * self.unit) for time, own in zip(self.time, deaths)]  # the unit was a patient's time
        ends = np.floor(min(map(np.min, logs))) - 1, np.ceil(max(map(np.max, logs))) + 1
        grid, width = np.linspace(*ends, _GRID_POINTS, retstep=True)

        def smooth(values: np.ndarray, curve: int = 0) -> np.ndarray:
            return np.apply_along_axis(_through_runs, 0, values[deaths[curve]], logs[curve], grid + width / 2)

        return self._replace(
            time=np.tile(np.exp(grid), (len(deaths), 1)),
            unit=1.0,
            hazard=np.array([smooth(hazard, k) for k, hazard in enumerate(self.hazard)]),
            variance=smooth(self.variance),
            clustered=self.clustered and tuple(map(smooth, self.clustered)),
        )

    def _resampled(self, time: np.ndarray, counts: np.ndarray) -> "AftBaseline":
        clustered = self.clustered and tuple(_read(values, counts[0]) for values in self.clustered)
        hazard = np.array(list(map(_read, self.hazard, counts)))
        variance = _read(self.variance, counts[0])
        return self._replace(time=time, hazard=hazard, variance=variance, clustered=clustered)


@dataclass(frozen=True, eq=False)
class AcceleratedTimes(Linearised):
    """The slopes in the coefficients are differences over one standard error each way."""

    baseline: AftBaseline
    clusters: tuple[Steps, Directions] | None = None  # of a robust fit, with the root in those steps of one error
    shared_steps = None

    def cells(self, paths: Paths, times: int, is_sum: bool = False) -> int:
        """As in `Predictor`."""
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
            inverse(base.time[:1, -1:]),
        )

    def cumulative_hazard(self, paths: Paths, times: np.ndarray, errors: bool = True) -> Hazard:
        """As in `Predictor`."""
        found = super().cumulative_hazard(paths, times, errors)
        is_waiting = (found.estimate == 0) & (times > 0) & (paths.after is None)
        return found._replace(first=is_waiting / self.baseline.subjects)

    def hazard(self, paths: Paths, times: np.ndarray) -> Hazard:
        """As in `Predictor`."""
        return step_hazard(self, paths, times)

    def to_json(self) -> dict[str, Any]:
        """As in `Predictor`."""
        return self.baseline._asdict()

    @classmethod
    def from_json(cls, stored: dict[str, Any], coding: Coding, p: int) -> Self:
        """The inverse of `to_json`, for p coefficients."""
        steps, clustered = len(stored["variance"]), stored["clustered"]
        baseline = AftBaseline(
            numbers(stored["coefs"], 1 + 2 * p, p),
            numbers(stored["centre"], len(coding.design.names)),
            float(numbers(stored["unit"])),
            rising(numbers(stored["time"], 1 + 2 * p, steps)),
            rising(numbers(stored["hazard"], 1 + 2 * p, steps)),
            numbers(stored["variance"], steps),
            float(stored["subjects"]),
            clustered and (numbers(clustered[0], steps), numbers(clustered[1], steps, p)),
        )
        return cls(baseline)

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
        X = pad((rows.X - base.centre)[source].T, size).T
        ends = run(
            _transformed,
            base.coefs[:coefs],
            X,
            time,
            start,
            pad(np.array(jumps)[:, source] / base.unit, size).T if jumps else None,
        )
        each = width * (len(jumps) + 1)
        return ends[:, each - 1 :: each][:, : times.size].reshape(coefs, *times.shape)

    def _up_to(self, rows: Paths, times: np.ndarray, errors: bool, weights: np.ndarray | None) -> Linear:
        base = self.baseline
        ends = self._ends(rows, times, len(base.coefs) if errors else 1)
        counts = [np.searchsorted(time, end, "right") for time, end in zip(base.time, ends)]
        value, *moved = map(_read, base.hazard, counts)
        if not errors:
            return Linear(value)
        up, down = np.split(np.stack(moved, axis=2), 2, axis=2)
        slopes = (up - down) / 2
        if self.clusters is not None:
            steps, (root, table, _) = self.clusters
            return Linear(
                value, 0.0, summed(slopes, weights) @ root + read_table(table, steps.locate(ends[0]), weights)
            )
        if base.clustered is None:  # the baseline's own error is then uncorrelated with the score
            return Linear(value, _read(base.variance, counts[0]), summed(slopes, weights))
        variance, cross = (_read(values, counts[0]) for values in base.clustered)
        is_joint = weights is not None or rows.after is not None
        noise = np.maximum(variance - np.sum(cross**2, axis=2), 0) * (np.nan if is_joint else 1)
        return Linear(value, noise, summed(slopes + cross, weights))
