"""A rank AFT model's baseline as predictions read it, and as a file keeps it. This runs on the host."""

from typing import NamedTuple

import numpy as np

from survjax.core.curves.pooling import FEWEST, through_runs

_GRID_POINTS = 250, 2000  # more deaths need a finer grid, since their errors are smaller


def after_steps(values: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The values after so many steps, which are 0 before the first."""
    return np.concatenate([np.zeros_like(values[:1]), values])[count]


class AftBaseline(NamedTuple):
    """Nelson-Aalen curves of transformed time: at the estimate, at steps up from it, and at steps down."""

    coefs: np.ndarray  # (1 + 2p, p)
    centre: np.ndarray
    unit: float
    time: np.ndarray  # (1 + 2p, steps)
    hazard: np.ndarray
    variance: np.ndarray  # (steps,) of the first curve
    subjects: float
    clustered: tuple[np.ndarray, ...] | None  # what `baseline_errors` gives, or None for independent subjects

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
        ends = np.floor(min(map(np.min, logs))) - 1, np.log(np.unique(self.time[0])[-FEWEST:].mean() * self.unit)
        grid, width = np.linspace(*ends, np.clip(len(deaths[0]) // 2, *_GRID_POINTS), retstep=True)

        def smooth(values: np.ndarray, curve: int = 0) -> np.ndarray:
            return np.apply_along_axis(through_runs, 0, values[deaths[curve]], logs[curve], grid + width / 2)

        return self._replace(
            time=np.tile(np.exp(grid), (len(deaths), 1)),
            unit=1.0,
            hazard=np.array([smooth(hazard, k) for k, hazard in enumerate(self.hazard)]),
            variance=smooth(self.variance),
            clustered=self.clustered and tuple(map(smooth, self.clustered)),
        )

    def _resampled(self, time: np.ndarray, counts: np.ndarray) -> "AftBaseline":
        clustered = self.clustered and tuple(after_steps(values, counts[0]) for values in self.clustered)
        hazard = np.array(list(map(after_steps, self.hazard, counts)))
        variance = after_steps(self.variance, counts[0])
        return self._replace(time=time, hazard=hazard, variance=variance, clustered=clustered)
