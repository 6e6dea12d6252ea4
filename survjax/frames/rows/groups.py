"""The groups of a table that each get a model of their own."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Names
from survjax.frames.table import is_missing, read_argument
from survjax.messages import show, show_rows, warn


class Groups(NamedTuple):
    """A frame's rows, group by group. A group whose rows were all dropped stays, with none."""

    labels: pd.Index
    rows: np.ndarray  # of the frame
    codes: np.ndarray  # of those rows, rising
    starts: np.ndarray
    sizes: np.ndarray

    def rows_of(self, number: int) -> np.ndarray:
        """One group's."""
        return self.rows[self.starts[number] : self.starts[number] + self.sizes[number]]

    def unit_codes(self, cluster: np.ndarray | None, n: int) -> np.ndarray:
        """Each of the frame's n rows' cluster, or the row itself, numbered from 0 within its group."""
        own = self.rows if cluster is None else cluster[self.rows]
        pairs, numbers = np.unique(self.codes.astype(np.int64) * n + own, return_inverse=True)
        units = np.zeros(n, np.int32)
        units[self.rows] = numbers - np.searchsorted(pairs, self.codes.astype(np.int64) * n)
        return units

    def largest(self, values: np.ndarray) -> np.ndarray:
        """Of each group's values, which are at least 0."""
        found = np.zeros(len(self.labels), values.dtype)
        np.maximum.at(found, self.codes, values[self.rows])
        return found


def read_groups(table: pd.DataFrame, by: Names, frame: ModelFrame) -> Groups:
    """From a column's name, a list of names, or a label for each row of the table."""
    are_names = isinstance(by, list | tuple) and 0 < len(by) != len(table) and all(isinstance(name, str) for name in by)
    columns = dict(read_argument(table, "by", given) for given in (by if are_names else [by]))
    missing = np.any([is_missing(column) for column in columns.values()], axis=0)
    if not (~missing & frame.kept).any():
        raise ValueError(f"{show(columns)} is missing in every row that is left, so there are no groups.")
    if (missing & frame.kept).any():
        warn(f"Dropped {show_rows(table.index, missing & frame.kept)} with missing values in {show(columns)}.")
    if "by" in columns and not isinstance(by, str) and not are_names:
        columns = {getattr(by, "name", None) or "group": columns["by"]}
    grouped = pd.DataFrame(columns)[~missing].groupby(list(columns), observed=True)
    codes = np.full(len(table), -1)
    codes[~missing], labels = grouped.ngroup(), grouped.size().index
    codes = codes[frame.kept]
    rows = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
    sizes = np.bincount(codes[rows], minlength=len(labels))
    return Groups(labels, rows, codes[rows], np.cumsum(sizes) - sizes, sizes)
