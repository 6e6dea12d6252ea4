"""A covariate path: new rows that hold one after another for a single subject."""

from typing import Any

import numpy as np

from survjax.frames.table import as_numbers, as_table, read_argument


def path_starts(new: Any, path: Any) -> np.ndarray:
    """The time from which each row holds. `path` is a column of `new`, or one time a row."""
    table = as_table(new)
    name, column = read_argument(table, "path", path)
    starts = as_numbers(column, name, table.index)
    if not len(starts) or starts[0] != 0 or (np.diff(starts) <= 0).any():
        raise ValueError(f"{name!r} must start at 0 and rise, as the rows are one subject's path. Sort them by it.")
    return starts
