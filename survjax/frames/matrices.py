"""A matrix of covariates and its outcomes, as scikit-learn gives them, turned into a formula and a table."""

from typing import Any

import numpy as np
import pandas as pd

from survjax.frames.table import as_table


def read_outcomes(y: Any) -> tuple[np.ndarray, np.ndarray]:
    """Times and events: from scikit-survival's records of (event, time), or from two columns (time, event)."""
    if getattr(getattr(y, "dtype", None), "names", None):
        columns = [y[name] for name in y.dtype.names]
        columns = columns[::-1] if columns[0].dtype == bool else columns
    elif isinstance(y, tuple):
        columns = list(map(np.asarray, y))
    else:
        table = y if hasattr(y, "columns") else np.asarray(y)
        columns = [np.asarray(column) for _, column in as_table(table).items()] if np.ndim(table) == 2 else []
    if len(columns) != 2 or not np.isin(columns[1][~pd.isna(columns[1])], (0, 1)).all():
        raise ValueError("y must be two columns (time, event), with events as 0 or 1; or scikit-survival's array.")
    return columns[0], columns[1]


def matrix_model(X: pd.DataFrame | np.ndarray, y: object) -> tuple[str, pd.DataFrame]:
    """A formula and a table for a matrix, or a table of covariates, and its outcomes."""
    table = as_table(X if hasattr(X, "columns") else np.asarray(X))
    time, event = read_outcomes(y)
    if len(time) != len(table):
        raise ValueError(f"X has {len(table):,} rows and y has {len(time):,}. Give one outcome a row.")
    indexes = [
        part.index for part in (X, *(y if isinstance(y, tuple) else [y])) if isinstance(part, pd.Series | pd.DataFrame)
    ]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError("y has another index than X. Align the two, or pass plain arrays.")
    if {"time", "event"} & set(table.columns):
        return "Surv(_time, _event) ~ .", _joined(table, _time=time, _event=event)
    return "Surv(time, event) ~ .", _joined(table, time=time, event=event)


def _joined(table: pd.DataFrame, **columns: np.ndarray) -> pd.DataFrame:
    return pd.concat([table, pd.DataFrame(columns, table.index)], axis=1)
