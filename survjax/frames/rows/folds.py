"""Which rows are left out, or drawn, together."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import FoldChoice, Table
from survjax.frames.rows.sampling import Sampling
from survjax.frames.table import as_table, quoted, read_argument


class Folds(NamedTuple):
    """Each row's fold, and the folds' names."""

    codes: np.ndarray
    labels: pd.Index


def subjects(frame: ModelFrame) -> Folds:
    """The clusters, or else the rows."""
    sampling = Sampling(frame)
    return Folds(sampling.units, sampling.labels)


def named_folds(folds: FoldChoice | None, data: Table, frame: ModelFrame) -> FoldChoice | None:
    """The labels, if `folds` is the name of a column."""
    if isinstance(folds, str) and folds in frame.coding.formula.variables(*frame.coding.formula.factors):
        raise ValueError(
            f"{folds!r} gives the folds, and is a covariate too. If a dot brought it in, write . - {quoted(folds)}. To "
            f"use it as both, give folds=data[{folds!r}]."
        )
    return read_argument(as_table(data), "folds", folds)[1] if isinstance(folds, str) else folds


def _labels_of_splits(splits: Iterable[tuple], n: int) -> np.ndarray:
    labels, held_out, uses_all = np.full(n, -1), 0, True
    for number, (train, test) in enumerate(splits):
        labels[test] = number
        held_out += len(test)
        uses_all &= len(train) + len(test) == n
    if held_out != n or not uses_all or (labels < 0).any():
        raise ValueError("folds must hold out each row once, and fit to all the others, as KFold does.")
    return labels


def read_folds(frame: ModelFrame, folds: Any, seed: int) -> Folds:
    """Subjects, a number of random folds of subjects, a label for each row of the table or the fit, or a splitter."""
    if folds is None:
        return subjects(frame)
    if isinstance(folds, int | np.integer):
        codes, labels = subjects(frame)
        if not 2 <= folds <= len(labels):
            raise ValueError(
                f"folds must be from 2 to the number of subjects, {len(labels):,}, not {folds}. Use fewer folds, "
                "or check the clusters."
            )
        return Folds((np.random.default_rng(seed).permutation(len(labels)) % folds)[codes], pd.RangeIndex(int(folds)))
    if isinstance(folds, str):
        if folds not in frame.variables:
            raise ValueError(f"A fit keeps only its own columns, and {folds!r} is none. Write folds=data[{folds!r}].")
        folds = frame.variables[folds]
    if hasattr(folds, "split"):
        folds = list(folds.split(frame.X, frame.status, *([] if frame.cluster is None else [frame.cluster])))
    if isinstance(folds, list) and folds and isinstance(folds[0], tuple) and np.ndim(folds[0][0]):
        folds = _labels_of_splits(folds, len(frame))
    if np.ndim(folds) != 1 or len(folds) not in (len(frame), len(frame.kept)):
        raise ValueError(f"folds must be a number, or one label for each of the {len(frame.kept):,} rows.")
    given = pd.Series(folds)[frame.kept] if len(folds) != len(frame) else pd.Series(folds)
    if isinstance(folds, pd.Series) and not given.index.equals(frame.index):
        raise ValueError("folds has another index than the table. Align the two, or pass folds.to_numpy().")
    codes, labels = pd.factorize(given, sort=True)
    if (codes < 0).any() or len(labels) < 2:
        raise ValueError("folds needs at least two different labels, and none missing.")
    if frame.cluster is not None and pd.Series(codes).groupby(frame.cluster).nunique().max() > 1:
        raise ValueError("folds splits a cluster. Give all rows of a cluster the same label.")
    return Folds(codes, pd.Index(labels))


def balanced_folds(frame: ModelFrame, folds: FoldChoice | None, seed: int) -> Folds:
    """As `read_folds`, but random folds get like numbers of events."""
    found = read_folds(frame, folds, seed)
    if isinstance(folds, int | np.integer):
        units = frame.units
        events = np.bincount(units, frame.status)
        order = np.lexsort((np.random.default_rng(seed).random(len(events)), -events))
        turn, place = np.divmod(np.argsort(order), folds)
        found = found._replace(codes=np.where(turn % 2, folds - 1 - place, place)[units])  # dealt to and fro
    if np.count_nonzero(np.bincount(found.codes, frame.status)) < 2:
        raise ValueError("All events are in one fold, so the other rows cannot be fitted. Use other folds, or None.")
    return found
