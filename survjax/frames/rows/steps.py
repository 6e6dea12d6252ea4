"""`Steps`: the times at which curves jump."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from survjax.frames.coding import Coding
from survjax.frames.inputs import Numbers
from survjax.frames.response import read_requested_times
from survjax.frames.snapping import snapped
from survjax.frames.strata import as_pairs, codes_or_zeros
from survjax.storage.document import numbers
from survjax.trees import Json


@dataclass(frozen=True)
class Steps:
    """The times at which curves jump, stratum by stratum. A table of values on them has one more row, for time zero."""

    time: np.ndarray
    stratum: np.ndarray
    last_seen: np.ndarray  # the largest time of each stratum

    def bounds(self, strata: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """The jumps [low, high) of each given stratum."""
        return np.searchsorted(self.stratum, strata), np.searchsorted(self.stratum, strata, "right")

    def before(self, jumps: np.ndarray) -> np.ndarray:
        """The jump ahead of each in its stratum, or -1."""
        return np.where((jumps > 0) & (self.stratum[jumps - 1] == self.stratum[jumps]), jumps - 1, -1)

    def requested(self, times: Numbers | None) -> np.ndarray:
        """The times that a user asked for; by default zero, every jump and the end of follow-up."""
        if times is None:
            return np.unique(np.concatenate([[0], self.time, [self.last_seen.max()]]))
        return read_requested_times(times)

    @cached_property
    def _sorted(self) -> np.ndarray:
        return self.time if len(self.last_seen) == 1 else np.sort(self.time)

    def snapped(self, times: Numbers) -> np.ndarray:
        """Requested times, of which those within rounding error of a jump's are that one."""
        return snapped(times, self._sorted)

    def locate(self, times: np.ndarray, strata: int | np.ndarray = 0) -> np.ndarray:
        """The last jump up to each requested time, or -1 ahead of the first. It broadcasts against `strata`."""
        return self.locate_observed(self.snapped(times), strata)

    def locate_observed(self, times: np.ndarray, strata: np.ndarray | int = 0) -> np.ndarray:
        """`locate` for the fitted rows' own times, whose ties the fit has settled."""
        if len(self.last_seen) == 1:
            return np.searchsorted(self.time, times + np.zeros(np.shape(strata)), "right") - 1
        wanted = as_pairs(strata, np.clip(times, -1e308, 1e308))  # a pair cannot hold infinity
        found = np.searchsorted(as_pairs(self.stratum, self.time), wanted, "right")
        return np.where(found > self.bounds(strata)[0], found - 1, -1)


def steps_of(risk: Any, n: int) -> tuple[Steps, np.ndarray]:
    """The distinct death times among the first n positions, and those positions."""
    positions = np.flatnonzero(risk.event[:n] & (risk.last[:n] == np.arange(n)))
    stratum = codes_or_zeros(risk.stratum, n)
    last_seen = risk.time[:n][np.append(stratum[1:] != stratum[:-1], True)]
    return Steps(risk.time[positions], stratum[positions], last_seen), positions


def with_origin(values: np.ndarray) -> np.ndarray:
    """Values at the jumps, and then zero: the row that `Steps.locate` points to with -1."""
    return np.concatenate([values, np.zeros((1, *values.shape[1:]))])


def rises(values: np.ndarray, steps: Steps) -> np.ndarray:
    """What a table of running sums, `with_origin`, gains at each step."""
    with np.errstate(invalid="ignore"):  # it may be infinite
        return values[:-1] - values[steps.before(np.arange(len(steps.time)))]


def accumulated(values: np.ndarray, steps: Steps) -> np.ndarray:
    """The running sums of values at the steps, within strata, `with_origin`."""
    total = np.cumsum(np.vstack([np.zeros_like(values[:1]), values]), axis=0)
    return with_origin(total[1:] - total[steps.bounds(steps.stratum)[0]])


def read_steps(stored: Json, coding: Coding) -> Steps:
    """The times of a baseline from a file."""
    time = numbers(stored["time"], -1)
    strata = 1 if coding.strata is None else len(coding.strata)
    stratum = numbers(stored["stratum"], len(time)).astype(int)
    strata_fall = np.diff(stratum, prepend=0, append=strata - 1) < 0
    times_fall = (np.diff(time) < 0) & (np.diff(stratum) == 0)
    if strata_fall.any() or times_fall.any():
        raise ValueError("its times or its strata are out of order")
    return Steps(time, stratum, numbers(stored["last_seen"], strata))
