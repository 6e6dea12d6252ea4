"""A baseline's steps, pooled so that none tells of one patient.

A step is one over the risk set's sum of exp(eta), and comes with that set's mean of X. A step with one patient at
risk gives their covariates, and two in a row give those of whoever left between them. So a file keeps only totals over
runs of several failures with several patients at risk. Within a run it follows Nelson-Aalen, which rests on counts.
"""

from typing import NamedTuple

import numpy as np

from survjax.core.competing.prediction import Hazards
from survjax.frames.frame import ModelFrame
from survjax.models.common.steps import Steps

_MOST_RUNS = 200
FEWEST = 5  # failures in a run, and patients at risk in a step that counts


class Counts(NamedTuple):
    """Unweighted, at each step."""

    failures: np.ndarray
    at_risk: np.ndarray
    jump: np.ndarray  # of the hazard with no covariates
    departures: np.ndarray  # the failures, or fewer if those who fail stay at risk

    def take(self, steps: np.ndarray) -> "Counts":
        """At some of the steps."""
        return Counts(*(part[steps] for part in self))


def counts_at(steps: Steps, frame: ModelFrame, fails: np.ndarray, ties: str) -> Counts:
    """Those of a frame, in which the marked rows fail."""
    strata, moments = frame.stratum_codes, steps.stratum + 1j * steps.time
    ended = np.searchsorted(np.sort(strata + 1j * frame.time), moments)
    entered = np.searchsorted(np.sort(strata + 1j * (-1.0 if frame.start is None else frame.start)), moments)
    failures = np.bincount(steps.locate_observed(frame.time[fails], strata[fails]), minlength=len(moments))
    at_risk, harmonic = entered - ended, np.append(0, np.cumsum(1 / np.arange(1, len(frame) + 1)))
    jump = harmonic[at_risk] - harmonic[at_risk - failures] if ties == "efron" else failures / at_risk
    return Counts(
        failures, at_risk, jump, failures if frame.start is None else np.minimum(failures, _turnover(steps, frame))
    )


def _turnover(steps: Steps, frame: ModelFrame) -> np.ndarray:
    """By how many rows each step's risk set differs from the next. A row that goes on with the same values is none."""
    assert frame.start is not None
    values = np.unique(frame.X, axis=0, return_inverse=True)[1].ravel()
    places = steps.locate_observed(np.append(frame.time, frame.start), np.tile(frame.stratum_codes, 2))
    keys, key = np.unique(places + 1j * np.tile(values, 2), return_inverse=True)
    net = np.bincount(key, np.repeat([1, -1], len(frame)))
    return np.bincount(keys.real.astype(int) + 1, np.abs(net), len(steps.time) + 1)[1:]


def cells_of(steps: Steps, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps up to the last of the times; and for each, a number that tells its stratum and the next time."""
    place = np.searchsorted(steps.snapped(times), steps.time)
    kept = np.flatnonzero(place < len(times))
    return kept, (steps.stratum * len(times) + place)[kept]


def _runs(pieces: np.ndarray, cells: np.ndarray, strata: np.ndarray, failures: np.ndarray) -> np.ndarray:
    """Each step's run: the fewest whole pieces that hold enough failures. What is left over joins the run before.

    That happens at a stratum's end; and at a cell's if that run ends in the cell, which so keeps its total.
    """
    _, heads, piece = np.unique(pieces, return_index=True, return_inverse=True)
    cells, strata = (np.append(values[heads], -1) for values in (cells, strata))
    runs, first, held = np.zeros(len(heads), int), 0, np.zeros(2)
    for k, counts in enumerate(zip(np.bincount(piece, failures), np.bincount(piece, failures > 0))):
        runs[k], held = first, held + counts
        is_short, is_pair = held[0] < FEWEST, held[1] == 2  # a pair of steps could not keep its variance
        in_cell, in_stratum = (own[first - 1] == own[k] != own[k + 1] for own in (cells, strata))
        if joins := ((is_short or is_pair) and in_cell) or (is_short and in_stratum):
            runs[first : k + 1] = runs[first - 1]
        if joins or strata[k + 1] != strata[k] or not (is_short or (is_pair and cells[k + 1] == cells[k])):
            first, held = k + 1, np.zeros(2)
    return runs[piece]


class Pooling:
    """The runs of some steps. A cell that is a run by itself, with enough at risk throughout, keeps its totals.

    Args: pieces: finer than the cells, if the steps' order within a cell matters.
    """

    def __init__(
        self,
        counts: Counts,
        cells: np.ndarray,
        strata: np.ndarray,
        hazard: np.ndarray,
        pieces: np.ndarray | None = None,
    ):
        self._counts, is_crowded = counts, counts.at_risk >= FEWEST
        self._is_used = is_crowded if (is_crowded & (counts.failures > 0)).any() else np.ones_like(is_crowded)
        self._runs = _runs(cells if pieces is None else pieces, cells, strata, counts.departures * self._is_used)
        self.hazard = self._spread(hazard, counts.jump, self._is_used)

    def variance(self, values: np.ndarray) -> np.ndarray:
        """The steps' variances, pooled. A run's hazard and variance would give two steps back, so it needs more."""
        failures = self._counts.failures
        total, steps = (np.bincount(self._runs, part * self._is_used)[self._runs] for part in (failures, failures > 0))
        is_long = (total >= FEWEST) & (steps != 2)
        is_used = self._is_used & (is_long | ~is_long.any())
        return self._spread(values, self.hazard**2 / np.maximum(failures, 1), is_used)

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """The steps' products of the hazard and a mean, pooled."""
        return self._spread(values, self.hazard, self._is_used)

    def _spread(self, values: np.ndarray, shape: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        """`shape`, scaled in each run to the total of the used values; in a run with none, to that of all runs."""
        columns = np.column_stack([shape, values.reshape(len(shape), -1 if values.size else 0)])
        totals = np.zeros((self._runs.max(initial=0) + 1, columns.shape[1]))
        np.add.at(totals, self._runs[is_used], columns[is_used])
        totals[totals[:, 0] == 0] = totals.sum(axis=0)
        ratios = totals[:, 1:] / np.where(totals[:, :1] > 0, totals[:, :1], 1)
        return (shape[:, None] * ratios[self._runs]).reshape(values.shape)


def _like_runs(cells: np.ndarray, failures: np.ndarray) -> np.ndarray:
    """Each step's run. A cell has several, of like numbers of failures, which keep the order of the causes."""
    _, first, cell = np.unique(cells, return_index=True, return_inverse=True)
    sizes, earlier = np.bincount(cell, failures).astype(int), np.cumsum(failures) - failures
    runs = np.maximum(sizes // max(FEWEST, failures.sum() // _MOST_RUNS), 1)
    return (np.cumsum(runs) - runs)[cell] + (earlier - earlier[first][cell]) * runs[cell] // sizes[cell]


def merged_hazards(steps: Steps, table: Hazards, times: np.ndarray, counts: list[Counts]) -> tuple[Steps, Hazards]:
    """Runs of pooled steps as one, each at the next of the times. There are counts for each cause, or one for all."""
    kept, cells = cells_of(steps, times)
    table, strata = table.map_steps(lambda values: values[kept]), steps.stratum[kept]
    runs = _like_runs(cells, sum(own.failures[kept] for own in counts))  # type: ignore[arg-type]
    heads = np.flatnonzero(np.diff(runs, prepend=-1))
    causes = table.hazard.shape[1]
    poolings = [
        Pooling(counts[k % len(counts)].take(kept), cells, strata, table.hazard[:, k], runs) for k in range(causes)
    ]
    hazard = np.add.reduceat(np.column_stack([pooling.hazard for pooling in poolings]), heads)

    def mean(values: np.ndarray) -> np.ndarray:
        products = values * table.hazard[:, :, None]
        pooled = np.stack([pooling.weighted(products[:, k]) for k, pooling in enumerate(poolings)], axis=1)
        return np.add.reduceat(pooled, heads) / np.maximum(hazard, 1e-300)[:, :, None]

    squares = np.stack([pooling.variance(table.noise[:, :, k] ** 2) for k, pooling in enumerate(poolings)], axis=2)
    grid = Steps(times[cells[heads] % len(times)], strata[heads], np.full(len(steps.last_seen), times[-1]))
    merged = table._replace(time=grid.time, hazard=hazard, noise=np.sqrt(np.add.reduceat(squares, heads)))
    return grid, merged._replace(slopes=mean(table.slopes), shifts=None if table.shifts is None else mean(table.shifts))
