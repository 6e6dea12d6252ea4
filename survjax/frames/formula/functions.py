"""The functions and constants that a formula knows."""

import builtins
import math
from collections.abc import Callable
from functools import partial, reduce

import numpy as np
import pandas as pd

from survjax.frames.formula import factors, splines
from survjax.frames.formula.operators import as_value_of, number


def _on_numbers(function: Callable) -> Callable:
    return lambda values, *rest, **options: function(number(values), *rest, **options)


def _as_numeric(x: object) -> pd.Series:
    """As in R, a date is its days since 1970."""
    values = np.asarray(x)
    if values.dtype.kind == "M":
        values = (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    return pd.to_numeric(pd.Series(values)) * 1.0 if values.ndim else float(values)


def _as_character(x: object) -> pd.Series:
    def text(value: object) -> str:
        return f"{value:.15g}" if isinstance(value, float) else str(value)

    return pd.Series(x).astype(object).map(text, na_action="ignore")


def _as_date(x: str) -> np.generic:
    if np.ndim(x):
        return pd.to_datetime(pd.Series(x).astype(object), format="ISO8601")
    return pd.to_datetime(x, format="ISO8601").to_datetime64()


def _extreme(keeping: Callable, skipping: Callable, *values: pd.Series, na_rm: bool = False) -> pd.Series:
    """pmin() or pmax(), from NumPy's version that keeps missing values and the one that skips them."""
    choose = skipping if na_rm else keeping
    return reduce(lambda first, second: choose(as_value_of(second, first), as_value_of(first, second)), values)


def _combine(*values: pd.Series) -> list:
    return [item for value in values for item in (value if np.ndim(value) else [value])]


def _sequence(start: int, to: float, by: float | None = None) -> list:
    by = by or (1 if to >= start else -1)
    if not 0 <= (steps := (to - start) / by) <= factors.MAX_LEVELS:
        raise ValueError(f"a sequence must have from 1 to {factors.MAX_LEVELS:,} steps.")
    return [start + k * by for k in range(int(steps + 1e-10) + 1)]


_MATHEMATICS: dict[str, Callable] = {
    name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "exp2", "sqrt", "abs", "floor")
} | {
    "ceiling": np.ceil,
    "round": lambda x, digits=0, decimals=0: np.round(x, digits or decimals),
    "exp10": lambda x: 10.0**x,
    "log": lambda x, base=math.e: np.log(x) / np.log(base),
}
PLAIN: dict[str, object] = {name: _on_numbers(function) for name, function in _MATHEMATICS.items()} | {
    "np": np,
    "I": lambda x: x,
    "c": _combine,
    "seq": _sequence,
    "pmin": partial(_extreme, np.minimum, np.fmin),
    "pmax": partial(_extreme, np.maximum, np.fmax),
    "is_na": pd.isna,
    "as_numeric": _as_numeric,
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
    "as_character": _as_character,
    "as_Date": _as_date,
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
    "NA": np.nan,
    "Inf": np.inf,
}
# These take a `Call` first, through which they remember what they learn from the fitted rows.
LEARNING: dict[str, Callable] = {
    "factor": factors.factor,
    "C": factors.with_contrasts,
    "relevel": factors.relevel,
    "cut": factors.cut,
    "hashed": factors.hashed,
    "strata": factors.crossed,
    "ns": splines.ns,
    "bs": splines.bs,
    "rcs": splines.rcs,
    "pspline": splines.pspline,
    "poly": splines.poly,
    "scale": splines.scale,
    "center": partial(splines.scale, scale=False),
    "standardize": splines.standardize,
    **{name: partial(splines.borrowed, name) for name in ("cr", "cc", "cs")},
}
# Stored models and pickles may hold these, so they are still evaluated. A new formula gets this advice.
RETIRED = {"hashed": "Merge its levels, and use factor().", "standardize": "Use scale()."}
RETIRED |= dict.fromkeys(("cr", "cc", "cs"), "Use ns(), rcs() or bs().")
_PYTHON = ("min", "max", "sum", "len", "pow", "range", "list", "sorted", "int", "float", "str", "bool")
_CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Poly", "Diff")


def look_up(name: str) -> object:
    """What a name that is not a column stands for."""
    if name in PLAIN:
        return PLAIN[name]
    if name in _PYTHON:
        return getattr(builtins, name)
    if name in _CONTRASTS:
        from formulaic.transforms import TRANSFORMS

        return TRANSFORMS[name]
    raise NameError(f"name {name!r} is not defined.")
