"""The arguments of `coxnet`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survjax.frames.frame import ModelFrame
from survjax.frames.table import as_table
from survjax.messages import show
from survjax.models.common.sample import case_weights
from survjax.models.resampling.units import Folds, read_folds

MAX_PENALTIES = 1000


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


def matrix_model(X: Any, y: Any) -> tuple[str, pd.DataFrame]:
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


def read_penalties(penalties: Any) -> np.ndarray:
    """Distinct penalties, falling."""
    values = np.asarray(np.nan if isinstance(penalties, str) else penalties, float).ravel()
    if not 0 < len(values) <= MAX_PENALTIES or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"penalties must be from 1 to {MAX_PENALTIES:,} finite numbers >= 0, not {penalties!r}.")
    return np.unique(values)[::-1].copy()


def read_factors(given: Any, frame: ModelFrame) -> np.ndarray:
    """A factor on the penalty for each column, from a list, or a dict by column or term in which the others have 1."""
    names, factors = frame.names, np.ones(len(frame.names))
    if isinstance(given, Mapping | pd.Series):
        places = {name: (k,) for k, name in enumerate(names)} | frame.coding.design.term_columns
        if unknown := [name for name in dict(given) if name not in places]:
            raise ValueError(f"penalty_factor names {show(unknown)}, but the columns are {show(names, 20)}.")
        for name, value in given.items():
            factors[list(places[name])] = value
    elif given is not None:
        factors = np.asarray(given, float)
    if factors.shape != (len(names),) or not (factors >= 0).all():
        raise ValueError(
            f"penalty_factor needs a number >= 0 for each of the {len(names):,} columns, or a dict by name."
        )
    if not (np.isfinite(factors) & (factors > 0)).any():
        raise ValueError("penalty_factor leaves no column to penalise. For such a model, use coxph.")
    return factors


def balanced_folds(frame: ModelFrame, folds: Any, seed: int) -> Folds:
    """As `read_folds`, but random folds get like numbers of events."""
    found = read_folds(frame, folds, seed)
    if isinstance(folds, int | np.integer):
        units = np.arange(len(frame)) if frame.cluster is None else frame.cluster
        events = np.bincount(units, frame.status)
        order = np.lexsort((np.random.default_rng(seed).random(len(events)), -events))
        turn, place = np.divmod(np.argsort(order), folds)
        found = found._replace(codes=np.where(turn % 2, folds - 1 - place, place)[units])  # dealt to and fro
    if np.count_nonzero(np.bincount(found.codes, frame.status)) < 2:
        raise ValueError("All events are in one fold, so the other rows cannot be fitted. Use other folds, or None.")
    return found


def cvl_errors(contributions: np.ndarray, frame: ModelFrame, folds: Folds) -> np.ndarray:
    """Standard errors of cvl from the spread of its parts, given each fold's events."""
    events = np.bincount(folds.codes, case_weights(frame) * frame.status)
    gaps = contributions - contributions.sum(axis=1, keepdims=True) * events / events.sum()
    return np.sqrt(len(events) / (len(events) - 1) * np.sum(gaps**2, axis=1))
