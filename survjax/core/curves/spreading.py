"""A baseline that can be read at any time, though it holds neither a patient's values nor the time of their event.

Its steps are pooled as in `pooling`. The total of each few failures is then spread over the time that they took.
"""

import numpy as np

from survjax.core.curves.pooling import FEWEST, MOST_RUNS, Counts, Pooling, like_runs

_Z, _LARGEST_STEP = 1.96, 0.004
_STEPS, _MOST_PARTS = 400, 10  # about so many even steps in a stratum, and at most so many for one piece


class Spreading:
    """New steps, at `time` in `stratum`, in place of the true ones. A time at which several fail keeps its step.

    Args:
        spans: (2, strata) when each one's follow-up begins and ends. Later steps are left out.

    Its `gap` is the furthest that the new survival curve lies outside the 95% limits of the true one.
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

        low, mean, high = _edges(time, strata, counts.failures, pieces, spans)
        owners = strata[self._heads]
        totals = np.bincount(pieces, self._pooling.hazard, len(owners))
        wanted = np.maximum(_STEPS // np.bincount(owners)[owners], np.ceil(totals / _LARGEST_STEP))
        parts = np.where(is_shared[self._heads], 1, np.clip(wanted, 1, _MOST_PARTS)).astype(int)
        self._piece = np.arange(len(parts)).repeat(parts)
        self._share = 1 / parts[self._piece]
        middles = (np.arange(len(self._piece)) - (parts.cumsum() - parts)[self._piece] + 0.5) * self._share
        # This power keeps the mean time of a piece's failures, which may crowd at one end of it.
        centres = np.clip((mean - low) / np.where(high > low, high - low, 1), 0.05, 0.95)
        middles = middles ** (1 / centres - 1)[self._piece]
        self.time, self.stratum = low[self._piece] + middles * (high - low)[self._piece], owners[self._piece]
        self.hazard = self._spread(self._pooling.hazard)
        self.gap = max(
            (
                _gap(time[own], hazard[self._kept][own], counts.failures[own], self.time[new], self.hazard[new])
                for own, new in zip(_by_stratum(strata), _by_stratum(self.stratum))
            ),
            default=0.0,
        )

    def variance(self, values: np.ndarray) -> np.ndarray:
        """At the new steps, from the variances of the true ones."""
        return self._spread(self._pooling.variance(values[self._kept]))

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """The same for products of the hazard and a mean."""
        return self._spread(self._pooling.weighted(values[self._kept]))

    def _spread(self, values: np.ndarray) -> np.ndarray:
        totals = np.add.reduceat(values, self._heads) if len(values) else values
        return (totals[self._piece].T * self._share).T


def _by_stratum(strata: np.ndarray) -> list[np.ndarray]:
    return np.split(np.arange(len(strata)), np.flatnonzero(np.diff(strata)) + 1) if len(strata) else []


def _gap(time: np.ndarray, jumps: np.ndarray, failures: np.ndarray, new_time: np.ndarray, new: np.ndarray) -> float:
    """In one stratum, at and just before each true step. The limits are log-log, or those of a count of zero."""
    hazard = jumps.cumsum()
    factor = np.exp(_Z * np.sqrt(np.cumsum(jumps**2 / failures)) / np.maximum(hazard, 1e-300))
    at, before = (np.append(0, new.cumsum())[np.searchsorted(new_time, time, side)] for side in ("right", "left"))
    most = np.maximum(np.append(0, (hazard * factor)[:-1]), _Z**2 * jumps[0] / failures[0])
    return float(max(np.max(np.exp(-at) - np.exp(-hazard / factor)), np.max(np.exp(-most) - np.exp(-before))))


def _edges(
    time: np.ndarray, strata: np.ndarray, failures: np.ndarray, pieces: np.ndarray, spans: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each piece's start, mean time and end. It reaches halfway to its neighbour, or to a time that many share."""
    first = np.unique(pieces, return_index=True)[1]
    last = np.searchsorted(pieces, pieces[first], "right") - 1
    is_shared, count = failures >= FEWEST, np.bincount(pieces, failures)
    edges = []
    for own, step, limits in ((first, -1, spans[0]), (last, 1, spans[1])):
        other = np.clip(own + step, 0, len(time) - 1)
        between = np.where(is_shared[other], time[other], (time[own] + time[other]) / 2)
        edges.append(np.where((other == own) | (strata[other] != strata[own]), limits[strata[own]], between))
    low, high = edges
    mean = np.where(count >= FEWEST, np.bincount(pieces, failures * time) / count, (low + high) / 2)
    # Under delayed entry, an event can come before the mean of the first few starts.
    low = np.where(time[first] < low, np.maximum(np.minimum(low, mean) - np.abs(high - mean), 0), low)
    low, mean, high = (np.where(is_shared[first], time[first], own) for own in (low, mean, high))
    return low, mean, high
