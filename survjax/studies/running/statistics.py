"""What one replicate returns, as a flat list of named numbers."""

from collections.abc import Mapping
from types import ModuleType

import numpy as np
import pandas as pd

from survjax.core.numerics.arrays import EitherArray
from survjax.studies.config import StudyError
from survjax.studies.results import is_status
from survjax.trees import PyTree


def flattened(statistics: PyTree, xp: ModuleType) -> tuple[tuple[str, ...], EitherArray]:
    """The names, and one vector of NumPy's or JAX's that holds their values."""
    statistics = statistics._asdict() if hasattr(statistics, "_asdict") else statistics
    if not isinstance(statistics, Mapping | pd.Series) or not len(statistics):
        raise StudyError(f"The study's function must return a dict of statistics, not {type(statistics).__name__}.")
    parts: dict[str, EitherArray] = {}
    for name, value in statistics.items():
        if isinstance(value, pd.Series) and value.index.inferred_type == "string" and value.index.is_unique:
            parts |= {f"{name}[{label}]": _as_numbers(name, own, xp) for label, own in value.items()}
        else:
            parts[str(name)] = _as_numbers(name, value, xp)
    # The worst of an array of statuses stands for the whole, and those of its rows follow all else.
    statuses = {name: xp.abs(part) for name, part in parts.items() if is_status(name)}
    rows = {
        f"{name}[{row}]": xp.max(part[row]) for name, part in statuses.items() if part.ndim for row in range(len(part))
    }
    parts |= {name: xp.max(part) for name, part in statuses.items()} | rows
    names = [
        f"{name}[{','.join(map(str, index))}]" if index else name
        for name, part in parts.items()
        for index in np.ndindex(part.shape)
    ]
    return tuple(names), xp.concatenate([part.ravel() for part in parts.values()])


def _as_numbers(name: object, value: object, xp: ModuleType) -> EitherArray:
    if xp is np and (value is None or value is pd.NA):  # in plain Python, a method may give no answer
        return np.asarray(np.nan)
    if not (isinstance(value, Mapping | str | None) or hasattr(value, "_fields")):
        try:
            return xp.asarray(value, float)
        except (TypeError, ValueError):
            pass
    raise StudyError(
        f"The statistic {name!r} is a {type(value).__name__}, but each must be a number or an array of numbers. Return "
        f"one flat dict, with a method's name ahead of its statistics: {{'{name}.b': ..., '{name}.status': ...}}."
    )
