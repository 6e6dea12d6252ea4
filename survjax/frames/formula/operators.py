"""R's arithmetic, comparisons and logic, on pandas columns.

Python differs in ways that would pass unnoticed: True + True is True in NumPy, ~1 is -2, and whole numbers overflow.
"""

import ast
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from survjax.frames.levels import find_levels, level_codes, meaning

Operand: TypeAlias = Any  # a column, or a constant of any type that pandas holds
ARITHMETIC: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.FloorDiv: operator.floordiv,
}
COMPARISONS: dict[type, Callable] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def _kind(values: pd.Categorical | pd.Series | np.ndarray) -> str:
    return (values if hasattr(values, "dtype") else np.asarray(values)).dtype.kind


def _is_factor(values: pd.Series | np.ndarray) -> bool:
    return isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)


def in_days(values: pd.Categorical | pd.Series | np.ndarray) -> Operand:
    """Durations as numbers of days, and anything else as it is."""
    return values / np.timedelta64(1, "D") if hasattr(values, "dtype") and _kind(values) == "m" else values


def number(values: Operand) -> pd.Series | float | int:
    """Conditions as 0 and 1, and durations as days."""
    values = np.asarray(values) if isinstance(values, list) else values
    return values * 1 if _kind(values) == "b" else in_days(values)


def arithmetic(operation: Callable, left: pd.Series | float | int, right: Operand) -> pd.Series:
    """One operation, in which dates move by days. Whole numbers stay whole while they are exact."""
    if operation is operator.mul and _kind(left) == _kind(right) == "b":
        return left * right  # still a condition
    if isinstance(left, str) or isinstance(right, str):
        left, right = as_value_of(right, left), as_value_of(left, right)
    left, right = number(left), number(right)
    kinds = _kind(left), _kind(right)
    if kinds[0] == "M" and kinds[1] in "iuf":
        right = pd.to_timedelta(right, unit="D")
    elif kinds[1] == "M" and kinds[0] in "iuf":
        left = pd.to_timedelta(left, unit="D")
    elif kinds[0] in "iu" and kinds[1] in "iu" and operation in (operator.mul, operator.pow):
        result = operation(left * np.float64(1), right)
        return result.astype(np.int64) if np.all((np.abs(result) < 2**53) & (result % 1 == 0)) else result
    return in_days(operation(left, right))


def compare(operation: Callable, left: Operand, right: Operand) -> pd.Series:
    """One comparison. A factor is compared by its levels, and a number with text as if that were a number."""
    if _is_factor(left) and _is_factor(right) and operation in (operator.eq, operator.ne):
        return pd.Series(operation(left.array.codes, level_codes(right.array, left.array.categories)[0]))
    return operation(as_value_of(right, left), as_value_of(left, right))


def as_value_of(column: Operand, constant: Operand) -> Operand:
    """A constant in the type of the column that it meets."""
    if np.ndim(constant) or not np.ndim(column):
        return constant
    if _is_factor(column):
        [place] = find_levels([constant], column.array.categories)
        return constant if place < 0 else column.array.categories[place]
    if _kind(column) in "biuf" and isinstance(constant, str) and isinstance(meaning(constant), int | float):
        return meaning(constant)
    if _kind(column) == "M" and isinstance(constant, str) and isinstance(meaning(constant), pd.Timestamp):
        return pd.Timestamp(constant).to_datetime64()
    if _kind(column) == "f" and isinstance(constant, float) and constant == meaning(constant, 6) and _is_single(column):
        return float(np.float32(constant))
    return constant


def _is_single(column: pd.Series | np.ndarray) -> bool:
    """Whether numbers came in float32, in which 0.1 is a little above 0.1."""
    values = np.asarray(column)
    return np.array_equal(values, values.astype(np.float32), equal_nan=True) and bool((values * 1024 % 1 > 0).any())


def is_in(values: pd.Series, choices: list) -> pd.Series:
    """R's %in%."""
    choices = choices if isinstance(choices, list | tuple) else np.ravel(choices)
    return pd.Series(values).isin([as_value_of(values, choice) for choice in choices])


def truth(values: pd.Series) -> np.ndarray:
    """A condition as True and False. What it gives for a missing value means nothing."""
    if _kind(values) != "b" and not pd.Series(np.ravel(values)).dropna().isin([0, 1]).all():
        raise ValueError("a condition must be True/False or 0/1. Write a comparison, such as status == 2.")
    return np.asarray(values) == 1


def choose(condition: np.ndarray, yes: object, no: object) -> pd.Series:
    """R's ifelse(). NumPy alone would turn a missing value beside text into the text "nan"."""
    branches: list = [np.asarray(branch) for branch in (yes, no)]
    if any(branch.dtype.kind in "OU" for branch in branches):
        branches = [branch.astype(object) for branch in branches]
    elif any(branch.dtype.kind == "M" for branch in branches):
        branches = [np.datetime64("NaT", "us") if pd.isna(branch).all() else branch for branch in branches]
    return pd.Series(np.where(condition, *branches))
