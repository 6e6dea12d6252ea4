"""Subjects' follow-up, cut at the times of their records."""

from typing import NamedTuple

import numpy as np


class Records(NamedTuple):
    """Things that happened to subjects, in any order."""

    subject: np.ndarray  # codes
    time: np.ndarray


class Timeline:
    """Rows (start, stop] by subject and time, from each one's entry to its end and never beyond."""

    def __init__(self, entry: np.ndarray, end: np.ndarray, records: list[Records]):
        """Args: entry, end: (subjects,). One whose end is no later than its entry gets no row."""
        followed = np.flatnonzero(entry < end)
        parts = [Records(followed, entry[followed]), *records]
        self._times, ranks = np.unique(np.concatenate([own.time for own in parts]), return_inverse=True)
        subject = np.concatenate([own.subject for own in parts])
        keys = subject * len(self._times) + ranks
        self._record_keys = np.split(keys, np.cumsum([len(own.time) for own in parts[:-1]]))[1:]
        time = self._times[ranks]
        keys = np.sort(keys[(time >= entry[subject]) & (time < end[subject])])
        self._keys = keys[np.diff(keys, prepend=-1) > 0]
        self.subject, ranks = np.divmod(self._keys, max(len(self._times), 1))
        self.start = self._times[ranks]
        self.is_last = np.diff(self.subject, append=-1) != 0
        self.stop = np.where(self.is_last, end[self.subject], np.roll(self.start, -1))

    def so_far(self, number: int, kept: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """For each row: how many of one set's records its subject has by its start, and the latest's place, or -1.

        Args: kept: marks the records that count. Of several at one time, the last is the latest.
        """
        keys = self._record_keys[number]
        order = np.argsort(keys, kind="stable")
        order = order if kept is None else order[kept[order]]
        high = np.searchsorted(keys[order], self._keys, "right")
        counts = high - np.searchsorted(keys[order], self.subject * len(self._times))
        return counts, np.where(counts > 0, np.append(-1, order)[high], -1)

    def rows_ended(self, number: int) -> np.ndarray:
        """The row that each of one set's records ends, if it lies after its subject's entry and not after the end."""
        return self._keys.searchsorted(np.asarray(self._record_keys[number])) - 1

    def repeats(self, number: int, kept: np.ndarray) -> np.ndarray:
        """The places of the marked records that a later one of the same subject and time follows."""
        places = np.flatnonzero(kept)
        places = places[np.argsort(self._record_keys[number][places], kind="stable")]
        return places[:-1][np.diff(self._record_keys[number][places]) == 0]
