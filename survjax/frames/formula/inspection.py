"""The code inside a formula's terms: R's functions and logic, on pandas columns.

Python differs from R in ways that would pass unnoticed: True + True is True in NumPy, and ~1 is -2. So expressions
are rewritten to call the functions here.
"""

import ast
import operator
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

_SUMMARIES = {"mean", "median", "std", "var", "sum", "min", "max", "quantile", "percentile", "rank", "cumsum", "shift"}
_SUMMARIES |= {f"nan{name}" for name in _SUMMARIES} | {"average", "diff"}
_TESTS_FOR_MISSING = {"is_na", "isna", "notna", "isnull", "notnull", "isnan", "isnat"}
_FILLS = {"fillna", "fmin", "fmax"}


def _kind(values: Any) -> str | None:
    return getattr(getattr(values, "dtype", None), "kind", None)


def in_days(values: Any) -> Any:
    """Durations as numbers of days, and anything else as it is."""
    return values / np.timedelta64(1, "D") if _kind(values) == "m" else values


def _number(values: Any) -> Any:
    return values * 1 if _kind(values) == "b" else in_days(values)


def _sum(operation: Callable, left: Any, right: Any) -> Any:
    """A sum or difference, in which conditions count as 0 and 1 and dates move by days."""
    left, right = _number(left), _number(right)
    if _kind(left) == "M" and np.asarray(right).dtype.kind in "iuf":
        right = pd.to_timedelta(right, unit="D")
    elif _kind(right) == "M" and np.asarray(left).dtype.kind in "iuf":
        left = pd.to_timedelta(left, unit="D")
    return in_days(operation(left, right))


def _truth(values: Any) -> Any:
    if not pd.Series(np.ravel(values)).dropna().isin([0, 1]).all():
        raise ValueError("a condition must be True/False or 0/1. Write a comparison, such as status == 2.")
    return values != 0


def _ifelse(condition: Any, yes: Any, no: Any) -> pd.Series:
    return pd.Series(np.where(_truth(condition), yes, no))


FUNCTIONS = {name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "sqrt", "abs", "floor", "round")} | {
    "np": np,
    "I": lambda x: x,
    "c": lambda *values: list(values),
    "log": lambda x, base=np.e: np.log(x) / np.log(base),
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": _ifelse,
    "is_na": pd.isna,
    "as_numeric": lambda x: pd.to_numeric(pd.Series(np.asarray(x))) * 1.0,
    "factor": lambda x: x,  # in a response or in strata, any column already counts as one
    "TRUE": True,
    "FALSE": False,
    "NA": np.nan,
    "_number": _number,
    "_plus": partial(_sum, operator.add),
    "_minus": partial(_sum, operator.sub),
    "_not": lambda x: ~_truth(x),
    "_and": lambda *parts: pd.Series(np.all([_truth(part) for part in parts], axis=0)),
    "_or": lambda *parts: pd.Series(np.any([_truth(part) for part in parts], axis=0)),
    "_in": lambda x, values: pd.Series(x).isin(np.ravel(values)),
}


def _apply(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), list(arguments), [])


class _AsInR(ast.NodeTransformer):
    def visit(self, node: ast.AST) -> ast.AST:
        match node := self.generic_visit(node):
            case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
                return _apply("_plus" if isinstance(op, ast.Add) else "_minus", left, right)
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return _apply("_not", operand)
            case ast.UnaryOp(ast.USub() as sign, operand) if not isinstance(operand, ast.Constant):
                return ast.UnaryOp(sign, _apply("_number", operand))
            case ast.BoolOp(op, values):
                return _apply("_and" if isinstance(op, ast.And) else "_or", *values)
            case ast.Compare(left, [ast.In()], [values]):
                return _apply("_in", left, values)
            case ast.Call(function, arguments) if ast.unparse(function) == "np.where":
                return _apply("ifelse", *arguments)
            case ast.Call(function) if ast.unparse(function) == "np.timedelta64":
                return _apply("_number", node)
        return node


def as_in_r(expression: str) -> str:
    """The expression with R's meaning for logic, for sums of conditions and for sums with dates."""
    return ast.unparse(_AsInR().visit(ast.parse(expression, mode="eval")))


def _calls(node: ast.AST, names: set[str]) -> bool:
    return isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in names


def must_be_known(expression: str) -> list[str]:
    """The parts that a row must not lack. In ifelse() that is the condition and the result, not both branches.

    Likewise fillna() needs only its result, and is.na() nothing.
    """

    def parts(node: ast.AST, in_branch: bool) -> list[str]:
        if isinstance(node, ast.Name):
            return [] if in_branch else [node.id]
        function = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
        if _calls(node, _TESTS_FOR_MISSING):
            return []
        if _calls(node, _FILLS):
            branches = [part for child in ast.iter_child_nodes(node) for part in parts(child, True)]
            return branches + [ast.unparse(node)] * (not in_branch)
        if isinstance(node, ast.Call) and function == "ifelse" and node.args:
            branches = [part for branch in node.args[1:] for part in parts(branch, True)]
            return parts(node.args[0], False) + branches + [ast.unparse(node)] * (not in_branch)
        return [
            part
            for child in ast.iter_child_nodes(node)
            for part in parts(child, in_branch and not isinstance(node, ast.Compare))
        ]

    return [expression] if expression.isidentifier() else parts(ast.parse(expression, mode="eval"), False)


def uses_other_rows(expression: str) -> bool:
    """Whether a row's value depends on the rest of its table, as x - x.mean() does."""
    return "." in expression and any(
        isinstance(node, ast.Attribute) and node.attr in _SUMMARIES for node in ast.walk(ast.parse(expression))
    )


@lru_cache(maxsize=256)
def excluded_value(expression: str) -> tuple[str, Any] | None:
    """The name and the constant, if the expression is name != constant."""
    match ast.parse(expression, mode="eval").body:
        case ast.Compare(ast.Name(name), [ast.NotEq()], [ast.Constant(value)]):
            return name, value
    return None


@lru_cache(maxsize=256)
def tested_for_missing(expression: str) -> tuple[str, ...]:
    """The calls that ask whether a value is missing, or that fill it."""
    nodes = ast.walk(ast.parse(expression))
    return tuple(ast.unparse(node) for node in nodes if _calls(node, _TESTS_FOR_MISSING | _FILLS))


@lru_cache(maxsize=256)
def compared_text(expression: str) -> tuple[tuple[str, str], ...]:
    """Each part that is compared with a piece of text, and that text."""
    pairs: list[tuple[ast.expr, ast.expr]] = []
    for node in ast.walk(ast.parse(expression)):
        match node:
            case ast.Compare(left, _, comparators):
                pairs += permutations([left, *comparators], 2)
            case ast.Call(ast.Name("_in"), [part, ast.Call(_, values) | ast.List(values) | ast.Tuple(values)]):
                pairs += [(part, value) for value in values]
    return tuple(
        (ast.unparse(part), other.value)
        for part, other in pairs
        if isinstance(other, ast.Constant) and isinstance(other.value, str)
    )
