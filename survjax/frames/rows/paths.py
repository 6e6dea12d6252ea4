"""Whose curves are predicted: new rows, or a path of rows that hold one after another for a single subject."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from survjax.frames.coding import Coding, NewRows
from survjax.frames.inputs import PerRow, Table
from survjax.frames.response import read_time_point
from survjax.frames.table import as_numbers, as_table, read_argument
from survjax.messages import show


def path_starts(new: Table, path: str) -> np.ndarray:
    """The time from which each row holds. `path` is a column of `new`, or one time a row."""
    table = as_table(new)
    name, column = read_argument(table, "path", path)
    starts = as_numbers(column, name, table.index)
    if not len(starts):
        raise ValueError("A path needs at least one row, which starts at time 0.")
    if starts[0] != 0 or (np.diff(starts) <= 0).any():
        raise ValueError(f"{name!r} must start at 0 and rise, as the rows are one subject's path. Sort them by it.")
    return starts


@dataclass(frozen=True)
class Paths:
    """Whose curves are wanted: one for each of the rows, or one whose rows hold in turn from `starts`."""

    rows: NewRows
    starts: np.ndarray = field(default_factory=lambda: np.zeros(1))
    after: np.ndarray | None = None  # (curves,) the times that they are known to have survived

    def __len__(self) -> int:
        return len(self.rows.index) // len(self.starts)

    @property
    def labels(self) -> pd.Index:
        """Of the curves."""
        return self.rows.index[:: len(self.starts)]

    @property
    def strata(self) -> np.ndarray:
        """In which each curve ends."""
        return self.rows.stratum_codes[len(self.starts) - 1 :: len(self.starts)]

    @property
    def complete(self) -> np.ndarray:
        """Marks the curves whose rows have every value."""
        return self.rows.complete.reshape(-1, len(self.starts)).all(axis=1)

    @property
    def since(self) -> np.ndarray:
        """`after` as a column, or minus infinity."""
        return np.full((1, 1), -np.inf) if self.after is None else self.after[:, None]

    @property
    def is_plain(self) -> bool:
        """Whether each curve is that of one row, from the start."""
        return len(self.starts) == 1 and self.after is None

    def take(self, curves: slice) -> "Paths":
        """Some of the curves."""
        if len(self.starts) > 1:
            return self
        return Paths(self.rows.take(curves), self.starts, None if self.after is None else self.after[curves])

    def windows(self, times: np.ndarray) -> Iterator[tuple[NewRows, np.ndarray, np.ndarray]]:
        """Each row of the paths in turn, with the ends of the interval in which it counts towards each time."""
        since, until = self.since, np.maximum(times, self.since)
        if len(self.starts) == 1:
            yield self.rows, since, until
            return
        for k, edges in enumerate(pairwise([-np.inf, *self.starts[1:], np.inf])):
            yield self.rows.take(slice(k, k + 1)), np.clip(edges[0], since, until), np.clip(edges[1], since, until)


def read_after(after: PerRow, table: pd.DataFrame) -> np.ndarray:
    """A time for each row of the table, from one time, one a row, or a column's name."""
    if isinstance(after, str) or np.size(after) > 1:
        name, column = read_argument(table, "after", after)
        return as_numbers(column, name, table.index, allow_missing=True)
    return np.full(len(table), read_time_point(after, "after"))


def read_paths(coding: Coding, new: Table | None, path: str | None = None, after: PerRow | None = None) -> Paths:
    """Code new rows. `path` is as in `path_starts`, and `after` as in `read_after`."""
    if new is None and (needed := coding.variables + coding.tt_variables + coding.formula.jump_variables):
        raise TypeError(f"Give the new rows first, as a table or a dict with {show(needed)}.")
    rows = coding.new_rows(new := {} if new is None else new)
    starts = np.zeros(1) if path is None else path_starts(new, path)
    since = None if after is None else read_after(after, as_table(new))
    if since is not None and np.isnan(since).any():
        rows = rows._replace(complete=rows.complete & ~np.isnan(since))
        since = np.nan_to_num(since)
    if since is not None and len(starts) > 1 and (since != since[0]).any():
        raise ValueError("The rows of a path are one subject, so after= must be one time.")
    return Paths(rows, starts, None if since is None else since[:: len(starts)])
