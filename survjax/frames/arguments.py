"""The fitting functions' arguments that are numbers, checked."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Numbers, PerColumn
from survjax.messages import show, warn

MAX_PENALTIES = 1000


def read_count(value: object, name: str, most: int, least: int = 1) -> int:
    """A whole number within limits."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise ValueError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)


def read_max_iter(value: object) -> int:
    """A limit on iterations, which may be written as 1e3."""
    return read_count(
        int(value) if isinstance(value, float) and value.is_integer() else value, "max_iter", 2**31 - 1, 0
    )


def warn_of_no_effect(reason: str, **moved: object) -> None:
    """Name the arguments, marked as true, that were given though the others leave them nothing to do."""
    if names := [name for name, is_moved in moved.items() if is_moved]:
        warn(f"{', '.join(names)} has no effect {reason}. Leave it out.")


def read_ridge(ridge: PerColumn, names: tuple[str, ...]) -> np.ndarray:
    """One penalty a column, from a number, a list or a dict by name."""
    if isinstance(ridge, Mapping | pd.Series):
        if unknown := [name for name in dict(ridge) if name not in names]:
            raise ValueError(f"ridge names {show(unknown)}, but the columns are {show(names, 20)}.")
        ridge = [ridge.get(name, 0.0) for name in names]
    penalty = np.asarray(np.nan if isinstance(ridge, str) else ridge, float)
    if penalty.shape not in ((), (len(names),)) or not (np.isfinite(penalty) & (penalty >= 0)).all():
        raise ValueError(
            f"ridge must be a finite number >= 0, or one for each of the {len(names)} columns, not {ridge!r}."
        )
    return np.full(len(names), penalty)


def read_init(init: PerColumn, names: tuple[str, ...]) -> np.ndarray:
    """Starting values, from a list, or from a dict or Series by name in which the others are 0."""
    if isinstance(init, Mapping | pd.Series):
        if unknown := [name for name in dict(init) if name not in names]:
            raise ValueError(f"init names {show(unknown)}, but the coefficients are {show(names, 20)}.")
        init = [init.get(name, 0.0) for name in names]
    values = np.atleast_1d(init)
    if values.dtype.kind not in "iuf" or values.shape != (len(names),) or not np.isfinite(values).all():
        raise ValueError(f"init must be a finite number for each of {show(names, 20)}, not {init!r}.")
    return values.astype(float)


def read_seed(seed: int) -> np.int64:
    """A seed as an array, so that a new one compiles nothing."""
    return np.int64(read_count(seed, "seed", 2**63 - 1, 0))


def read_penalties(penalties: Numbers) -> np.ndarray:
    """Distinct penalties, falling."""
    values = np.asarray(np.nan if isinstance(penalties, str) else penalties, float).ravel()
    if not 0 < len(values) <= MAX_PENALTIES or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"penalties must be from 1 to {MAX_PENALTIES:,} finite numbers >= 0, not {penalties!r}.")
    return np.unique(values)[::-1].copy()


def read_factors(given: object, frame: ModelFrame) -> np.ndarray:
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


def read_transforms(given: Callable | Sequence[Callable], frame: ModelFrame) -> tuple[list[Callable], list[str]]:
    """The function and the label of each column inside a tt() term."""
    labels = [f"tt({frame.coding.formula.label(code)})" for code in frame.coding.formula.special("tt")]
    functions: list = list(given) if isinstance(given, list | tuple) else [given] * len(labels)
    if len(functions) != len(labels) or not all(map(callable, functions)):
        raise ValueError(f"tt must be a function of (x, t), or a list with one for each of {show(labels)}.")
    columns = frame.tt_columns
    return [functions[term] for term, _ in columns], [labels[term] + suffix for term, suffix in columns]


def ridge_for(wanted: Iterable[str], ridge: PerColumn, names: tuple[str, ...]) -> np.ndarray:
    """The penalties of another model's columns: those of the `names` that it shares, and otherwise 0."""
    penalties = dict(zip(names, read_ridge(ridge, names)))
    return np.array([penalties.get(name, 0.0) for name in wanted])
