"""Curves of new rows under an AFT fit, with their errors and limits."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from survjax import core
from survjax.frames.coding import NewRows
from survjax.frames.paths import path_starts
from survjax.frames.response import read_requested_times
from survjax.messages import warn
from survjax.models.aft.rows import AftRows, jump_matrix
from survjax.models.common.curves import Curves, check_size, for_drawing, score_bands
from survjax.models.common.sample import pad
from survjax.models.saving.pooling import FEWEST
from survjax.models.validation.predictive import Predictive
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

_CHUNK_CELLS, _GRID_POINTS = 2**20, 250


def baselines(coefs: Array, rows: AftRows) -> core.NonparametricCurve:
    """The baseline at each row of `coefs`."""
    return jax.lax.map(lambda coef: core.aft_baseline(coef, rows.data()), coefs)


def _transformed(coefs: Array, rows: AftRows) -> Array:
    return jax.lax.map(lambda coef: core.transformed_time(coef, rows.data()), coefs)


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

    def hazards(self, rows: NewRows, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The hazard, its standard error and the `jump` of `score_bands`: (3, curves, times)."""
        X, jumps, per_curve = rows.X - self.centre, jump_matrix(rows.jumps), len(starts)
        found = np.empty((3, len(X) // per_curve * len(times)))
        size = max(_CHUNK_CELLS // (per_curve * len(self.coefs)), 1)
        for low in range(0, found.shape[1], size):
            curve, when = np.divmod(np.arange(low, min(low + size, found.shape[1])), len(times))
            source = (curve[:, None] * per_curve + np.arange(per_curve)).ravel()
            edges = np.minimum(np.append(starts, np.inf), np.clip(times[when, None], 0, 1e300)) / self.unit
            ends = self._ends(X[source], edges, None if jumps is None else jumps[source] / self.unit)
            found[:, low : low + size] = self._at(ends)
        known = rows.complete.reshape(-1, per_curve).all(axis=1, keepdims=True)
        return np.where(known, found.reshape(3, -1, len(times)), np.nan)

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

    def _ends(self, X: np.ndarray, edges: np.ndarray, jumps: np.ndarray | None) -> np.ndarray:
        """For each row of `coefs`, the transformed time at the end of each row of `edges`."""
        size = padded_size(len(X))
        start, time = (pad(values.ravel(), size) for values in (edges[:, :-1], edges[:, 1:]))
        jumps = None if jumps is None else pad(jumps.T, size).T
        rows = AftRows(pad(X.T, size).T, time, time < 0, np.ones(size), start, jumps, None, None, self.centre)
        per_cell = (edges.shape[1] - 1) * rows.stretches
        return run(_transformed, self.coefs, rows)[:, per_cell - 1 :: per_cell][:, : len(edges)]

    def _at(self, ends: np.ndarray) -> tuple[np.ndarray, ...]:
        counts = [np.searchsorted(time, end, "right") for time, end in zip(self.time, ends)]
        hazard, *moved = map(_read, self.hazard, counts)
        up, down = np.split(np.reshape(moved, (-1, len(hazard))), 2)
        slopes, variance = (up - down) / 2, _read(self.variance, counts[0])
        # With independent subjects the baseline's own error is uncorrelated with the score.
        if self.clustered is not None:
            variance, covariance = (_read(values, counts[0]) for values in self.clustered)
            variance = variance + 2 * np.sum(slopes * covariance.T, axis=0)
        variance = np.maximum(variance + np.sum(slopes**2, axis=0), 0)
        first = (ends[0] > 0) / self.subjects
        return hazard, np.sqrt(variance), np.divide(variance, hazard, out=first, where=hazard > 0)


class AftPredictions(Predictive):
    """What a rank AFT fit and a saved one both predict."""

    unit: float | None

    @property
    def _baseline(self) -> AftBaseline:
        raise NotImplementedError

    def predict_survival(
        self, new: Any, times: Any, *, path: Any = None, level: float = 0.95, interval: str = "log"
    ) -> Curves:
        """Curves of new rows, from the Nelson-Aalen baseline. Past the data, the last value is held.

        Args: path: the column that says from when each row holds, if the rows are one subject's covariate path.
        """
        rows, times = self._coding.new_rows(new), read_requested_times(times)
        check_size(len(rows.index), len(times))
        if self.unit and ((times > 0) & (times < self.unit)).any():
            warn(f"Times are recorded in units of {self.unit:g}, so within the first the curves and bands are a guess.")
        starts = np.zeros(1) if path is None else path_starts(new, path)
        hazard, se, jump = self._baseline.hazards(rows, starts, times)
        curves = Curves(times, *score_bands(hazard, se, jump, level, interval), rows.index[:: len(starts)], "Survival")
        return for_drawing(curves, False, None, rows.legends)

    def _risk(self, rows: NewRows, times: np.ndarray, cause: Any) -> np.ndarray:
        whole = self._baseline
        central = whole._replace(coefs=whole.coefs[:1], time=whole.time[:1], hazard=whole.hazard[:1], clustered=None)
        return -np.expm1(-central.hazards(rows, np.zeros(1), times)[0])

    def _outcomes(self, new: Any, cause: Any, weights: Any, cluster: Any) -> Any:
        if self._coding.formula.special("jump"):
            raise ValueError(
                "A jump() is not known at time zero, so these curves are no forecast, and cannot be validated as one. "
                "Fit without it."
            )
        return super()._outcomes(new, cause, weights, cluster)
