"""A baseline's steps, pooled so that none tells of one patient.

A step is one over the risk set's sum of exp(eta), and comes with that set's mean of X. A step with one patient at
risk gives their covariates, and two in a row give those of whoever left between them. So a file keeps only totals over
runs of several failures with several patients at risk. Within a run it follows Nelson-Aalen, which rests on counts.
"""

from typing import NamedTuple

import numpy as np

FEWEST = 5  # failures in a run, and patients at risk in a step that counts
MOST_RUNS = 200


class Counts(NamedTuple):
    """Unweighted, at each step."""

    failures: np.ndarray
    at_risk: np.ndarray
    jump: np.ndarray  # of the hazard with no covariates
    departures: np.ndarray  # the failures, or fewer if those who fail stay at risk

    def take(self, steps: np.ndarray) -> "Counts":
        """At some of the steps."""
        return Counts(*(part[steps] for part in self))


def like_runs(cells: np.ndarray, failures: np.ndarray, size: int | np.ndarray) -> np.ndarray:
    """Each step's run. A cell has several, with like numbers of failures: `size` or somewhat more."""
    _, first, cell = np.unique(cells, return_index=True, return_inverse=True)
    sizes = np.bincount(cell, failures).astype(int)
    earlier = np.cumsum(failures) - failures
    runs = np.maximum(sizes // np.broadcast_to(size, len(cells))[first], 1)
    return (np.cumsum(runs) - runs)[cell] + (earlier - earlier[first][cell]) * runs[cell] // sizes[cell]


def _runs(pieces: np.ndarray, cells: np.ndarray, strata: np.ndarray, failures: np.ndarray) -> np.ndarray:
    """Each step's run: the fewest whole pieces that hold enough failures. What is left over joins the run before.

    That happens at a stratum's end; and at a cell's if that run ends in the cell, which so keeps its total.
    """
    _, heads, piece = np.unique(pieces, return_index=True, return_inverse=True)
    cells, strata = (np.append(values[heads].astype(int), -1) for values in (cells, strata))
    runs = np.zeros(len(heads), int)
    first = 0
    held = np.zeros(2)
    for k, counts in enumerate(zip(np.bincount(piece, failures), np.bincount(piece, failures > 0))):
        runs[k], held = first, held + counts
        is_short, is_pair = held[0] < FEWEST, held[1] == 2  # a pair of steps could not keep its variance
        in_cell, in_stratum = (own[first - 1] == own[k] != own[k + 1] for own in (cells, strata))
        joins = ((is_short or is_pair) and in_cell) or (is_short and in_stratum)
        waits = is_short or (is_pair and cells[k + 1] == cells[k])
        if joins:
            runs[first : k + 1] = runs[first - 1]
        if joins or strata[k + 1] != strata[k] or not waits:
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
        if (is_crowded & (counts.failures > 0)).any():
            self._is_used = is_crowded
            self._runs = _runs(cells if pieces is None else pieces, cells, strata, counts.departures * is_crowded)
        else:  # only the total of all steps rests on enough patients
            self._is_used, self._runs = np.ones_like(is_crowded), np.zeros(len(cells), int)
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


def through_runs(values: np.ndarray, places: np.ndarray, at: np.ndarray) -> np.ndarray:
    """A curve that steps to `values` at `places`, read from lines through the middles of runs of steps."""
    runs = np.arange(len(places)) * max(len(places) // FEWEST, 1) // len(places)
    x, y = (np.bincount(runs, part) / np.bincount(runs) for part in (places, values - np.diff(values, prepend=0) / 2))
    before, after = (3**0.5 * places[runs == end].std() + 1e-9 for end in (0, runs[-1]))  # were they evenly spread
    return np.interp(at, [x[0] - before, *x, x[-1] + after], [0, *y, values[-1]])
