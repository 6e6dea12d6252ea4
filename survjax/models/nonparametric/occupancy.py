"""One group's Aalen-Johansen probabilities of any states, with each row's influence on them."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from survjax.core.multistate.states import backward, forward
from survjax.frames.snapping import snapped
from survjax.models.sample import pad
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run


class Occupancy:
    """A place is a number of steps taken. Each row is at risk at the steps from its `entry` up to its `last`."""

    def __init__(
        self,
        start: np.ndarray,
        stop: np.ndarray,
        source: np.ndarray,
        target: np.ndarray,
        weights: np.ndarray,
        count: int,
        after: float,
        first: int | None,
    ):
        """Args: target: -1 for none. count: of states. first: everyone's state at `after`; None for as observed."""
        moves = (target >= 0) & (stop > after)
        self.time, self._after = np.unique(stop[moves]), after
        self._entry, self._last = (np.searchsorted(self.time, edge, "right") for edge in (start, stop))
        self._source = source
        self._weights = weights
        self._moves = np.flatnonzero(moves)
        self._target = target[moves]
        size = len(self.time)

        def totals(places: np.ndarray) -> np.ndarray:
            return np.bincount(places * count + source, weights, (size + 1) * count).reshape(-1, count)

        at_risk = np.cumsum((totals(self._last) - totals(self._entry))[::-1], axis=0)[::-1][1:]
        cells = ((self._last[moves] - 1) * count + source[moves]) * count + self._target
        events = np.bincount(cells, weights[moves], size * count**2).reshape(size, count, count)
        leaving = events.sum(axis=2)
        at_risk = np.where(leaving > 0, np.maximum(at_risk, leaving), np.inf)
        self._changes = (events - leaving[:, :, None] * np.eye(count)) / at_risk[:, :, None]
        self._matrices = _padded(np.eye(count) + self._changes, padded_size(max(size, 1)))
        self._begin(start, stop, count, first)
        self.probabilities = run(forward, self._initial, self._matrices)[: size + 1]
        self._per_weight = self.probabilities[:-1] / at_risk

    def _begin(self, start: np.ndarray, stop: np.ndarray, count: int, first: int | None) -> None:
        """As in R, the first states are those of the rows at risk at the first transition."""
        moment = self.time[0] if len(self.time) else stop.max()
        shares = self._weights * (start < moment) * (stop >= moment)
        shares = shares / shares.sum()
        self._initial = np.bincount(self._source, shares, count) if first is None else np.eye(count)[first]
        self._on_initial = shares[:, None] * (np.eye(count)[self._source] - self._initial)
        if first is not None:  # a given state has no sampling error
            self._on_initial[:] = 0

    def places(self, times: np.ndarray) -> np.ndarray:
        """How many steps each time has taken."""
        return np.searchsorted(self.time, snapped(times, self.time), "right")

    def first_moves(self, times: np.ndarray, are_counts: bool) -> np.ndarray:
        """Times x states: until a probability moves, one event's hazard at its first step; and then NaN."""
        changes = np.abs(self.probabilities - self.probabilities[0])
        place, has_moved = (changes > 0).argmax(axis=0), changes.any(axis=0)
        with np.errstate(divide="ignore"):
            size = np.where(has_moved, -np.log1p(-changes[place, np.arange(len(place))].clip(max=1)), np.inf)
        for state in np.flatnonzero(has_moved):  # the step may hold several events
            rows = self._moves
            is_own = (self._last[rows] == place[state]) & ((self._target == state) | (self._source[rows] == state))
            weights = self._weights[rows[is_own]]
            size[state] *= (1 if are_counts else weights @ weights / weights.sum()) / weights.sum()
        is_waiting = (self.places(times)[:, None] < place) | ~has_moved
        return np.where((times > max(self._after, 0))[:, None], np.where(is_waiting, size, np.nan), 0)

    def influences(self, places: np.ndarray) -> Iterator[np.ndarray]:
        """Each row's on the probabilities at rising, distinct places: (rows, states).

        One pass back from each place to the one before serves for all, since earlier influence is carried forward.
        """
        inputs = np.zeros((len(self._matrices) + 1, *self._matrices.shape[1:]))
        matrices = self._matrices.copy()
        inputs[places], matrices[places[places < len(matrices)]] = np.eye(inputs.shape[1]), 0
        ahead = run(backward, matrices, inputs)[: len(self.time) + 1]
        found = self._on_initial
        drift = self._drift(ahead)
        for low, high in pairwise([0, *places]):
            if high > low:
                found = found @ (self._matrices[low] @ ahead[low + 1]) + self._within(ahead, drift, low, high)
            yield found

    def areas(self, tau: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean time in each state up to tau, and each row's influence on it."""
        widths = np.diff(np.concatenate([[-np.inf], self.time, [np.inf]]).clip(min(max(self._after, 0), tau), tau))
        inputs = pad(widths, len(self._matrices) + 1)[:, None, None] * np.eye(len(self._initial))
        ahead = run(backward, self._matrices, inputs)[: len(widths)]
        influence = self._on_initial @ ahead[0] + self._within(ahead, self._drift(ahead), 0, len(self.time))
        return widths @ self.probabilities, influence

    def _drift(self, ahead: np.ndarray) -> np.ndarray:
        """What a unit of weight in each state is expected to add, up to each place: (1 + steps, states, states)."""
        steps = self._per_weight[:, :, None] * (self._changes @ ahead[1:])
        return np.pad(np.cumsum(steps, axis=0), ((1, 0), (0, 0), (0, 0)))

    def _within(self, ahead: np.ndarray, drift: np.ndarray, low: int, high: int) -> np.ndarray:
        """The rows' influence through the steps between two places."""
        found = drift[self._entry.clip(low, high), self._source] - drift[self._last.clip(low, high), self._source]
        is_inside = (self._last[self._moves] > low) & (self._last[self._moves] <= high)
        rows = self._moves[is_inside]
        last, source = self._last[rows], self._source[rows]
        found[rows] += self._per_weight[last - 1, source, None] * (
            ahead[last, self._target[is_inside]] - ahead[last, source]
        )
        return self._weights[:, None] * found


def _padded(matrices: np.ndarray, size: int) -> np.ndarray:
    return np.pad(matrices, ((0, size - len(matrices)), (0, 0), (0, 0)))
