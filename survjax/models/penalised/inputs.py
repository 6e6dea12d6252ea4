"""The arguments of `coxnet`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survjax.frames.frame import ModelFrame
from survjax.messages import show

MAX_PENALTIES = 1000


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
