"""A baseline that can be read at any time, though it holds neither a patient's values nor the time of their event.

Its steps are pooled as in `pooling`. The total of each few failures is then spread evenly over the time that they took.
"""

import numpy as np

from survjax.core.curves.pooling import FEWEST, MOST_RUNS, Counts, Pooling, like_runs

_STEPS, _MOST_PARTS = 400, 10  # about so many even steps in a stratum, and at most so many for one piece


class Spreading:
    """New steps, at `time` in `stratum`, in place of the true ones. A time at which several fail keeps its step.

    Args:
        spans: (2, strata) when each one's follow-up begins and ends. Later steps are left out.
    """

    def __init__(self, counts: Counts, time: np.ndarray, strata: np.ndarray, spans: np.ndarray, hazard: np.ndarray):
        self._kept = np.flatnonzero((time <= spans[1, strata]) & (counts.failures > 0))
        counts, time, strata = counts.take(self._kept), time[self._kept], strata[self._kept]
        is_shared = counts.failures >= FEWEST
        begins = (np.diff(strata, prepend=-1) != 0) | is_shared | np.roll(is_shared, 1)
        sizes = np.maximum(np.bincount(strata, counts.failures).astype(int) // MOST_RUNS, FEWEST)
        runs = like_runs(np.cumsum(begins), counts.failures, np.where(is_shared, counts.failures, sizes[strata]))
        _, self._heads, pieces = np.unique(runs, return_index=True, return_inverse=True)
        self._pooling = Pooling(counts, pieces, strata, hazard[self._kept])

        low, high = _edges(time, strata, counts.failures, pieces, spans)
        owners = strata[self._heads]
        parts = np.where(is_shared[self._heads], 1, np.clip(_STEPS // np.bincount(owners)[owners], 1, _MOST_PARTS))
        self._piece = np.arange(len(parts)).repeat(parts)
        self._share = 1 / parts[self._piece]
        middles = (np.arange(len(self._piece)) - (parts.cumsum() - parts)[self._piece] + 0.5) * self._share
        self.time, self.stratum = low[self._piece] + middles * (high - low)[self._piece], owners[self._piece]
        self.hazard = self._spread(self._pooling.hazard)

    def variance(self, values: np.ndarray) -> np.ndarray:
        """At the new steps, from the variances of the true ones."""
        return self._spread(self._pooling.variance(values[self._kept]))

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """The same for products of the hazard and a mean."""
        return self._spread(self._pooling.weighted(values[self._kept]))

    def _spread(self, values: np.ndarray) -> np.ndarray:
        totals = np.add.reduceat(values, self._heads) if len(values) else values
        return (totals[self._piece].T * self._share).T


def _edges(
    time: np.ndarray, strata: np.ndarray, failures: np.ndarray, pieces: np.ndarray, spans: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """When each piece begins and ends: halfway to its neighbour, or at that one if it is a time that many share."""
    first = np.unique(pieces, return_index=True)[1]
    last = np.searchsorted(pieces, pieces[first], "right") - 1
    is_shared, count = failures >= FEWEST, np.bincount(pieces, failures)
    mean = np.bincount(pieces, failures * time) / count
    edges, is_outer = [], []
    for own, step, limits in ((first, -1, spans[0]), (last, 1, spans[1])):
        other = np.clip(own + step, 0, len(time) - 1)
        is_outer.append((other == own) | (strata[other] != strata[own]))
        between = np.where(is_shared[other], time[other], (time[own] + time[other]) / 2)
        edges.append(np.where(is_outer[-1], limits[strata[own]], between))
    # A stratum's first and last pieces keep their mean time, since follow-up may hold no event for long.
    low, high = edges
    low = np.where(is_outer[0] & (count >= FEWEST), np.maximum(low, 2 * mean - high), np.minimum(low, high))
    high = np.where(is_outer[1] & (count >= FEWEST), np.clip(2 * mean - low, low, high), high)
    return np.where(is_shared[first], time[first], low), np.where(is_shared[first], time[first], high)
