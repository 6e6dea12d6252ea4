"""Checks on arguments that several models share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survjax.messages import show, warn


def read_count(value: Any, name: str, most: int, least: int = 1) -> int:
    """A whole number within limits."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise ValueError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)


def read_max_iter(value: Any) -> int:
    """A limit on iterations, which may be written as 1e3."""
    return read_count(
        int(value) if isinstance(value, float) and value.is_integer() else value, "max_iter", 2**31 - 1, 0
    )


def warn_of_no_effect(reason: str, **moved: Any) -> None:
    """Name the arguments, marked as true, that were given though the others leave them nothing to do."""
    if names := [name for name, is_moved in moved.items() if is_moved]:
        warn(f"{', '.join(names)} has no effect {reason}. Leave it out.")


def read_ridge(ridge: Any, names: tuple[str, ...]) -> np.ndarray:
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


def read_seed(seed: Any) -> Any:
    """A seed as an array, so that a new one compiles nothing."""
    return np.int64(read_count(seed, "seed", 2**63 - 1, 0))
