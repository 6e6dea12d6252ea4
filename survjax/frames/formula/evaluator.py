"""The one evaluator of a formula's expressions: for the response, terms, strata and groups, fitted or new."""

import ast
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.formula import operators
from survjax.frames.formula.functions import LEARNING, look_up
from survjax.frames.formula.inspection import (
    always_needed,
    called,
    handles_missing,
    is_choice,
    syntax,
)
from survjax.frames.formula.terms import PART, Formula
from survjax.frames.formula.values import Basis, Call, Factor
from survjax.frames.formula.zones import Zone
from survjax.frames.levels import used_levels
from survjax.frames.table import Column, as_numbers, is_missing, number_advice, read_column

Memory = dict[str, dict[str, Any]]  # for each call's code, what it learnt from the fitted rows


class _Value(NamedTuple):
    value: Any
    missing: Any = False  # marks the rows in which `value` means nothing


def _with_gaps(value: Any, missing: bool | np.ndarray) -> Any:
    """A column with its missing rows marked in the column itself."""
    if not np.any(missing) or np.ndim(value) != 1:
        return value
    column = pd.Series(value)
    return (column * 1.0 if column.dtype.kind in "biu" else column).mask(missing)


class Evaluator:
    """A formula's expressions on some rows. Functions such as ns() learn from them, unless `memory` has it already."""

    def __init__(self, formula: Formula, columns: dict[str, Column], index: pd.Index, memory: Memory | None = None):
        self.formula, self.columns, self.index = formula, columns, index
        self.memory: Memory = {code: dict(learnt) for code, learnt in (memory or {}).items()}
        self.notes: dict[str, None] = {}  # warnings, for the caller to give once
        self._given, self._values = memory or {}, dict[str, _Value]()
        self._counts: np.ndarray | None = None

    def select(self, kept: np.ndarray) -> "Evaluator":
        """The evaluator of some rows, which learns from those alone. Breaks stay, as they decide which rows go."""
        if kept.all():
            return self
        columns = {name: column[kept] for name, column in self.columns.items()}
        return Evaluator(self.formula, columns, self.index[kept], self._settled)

    def counted(self, counts: np.ndarray | None) -> "Evaluator":
        """The evaluator of the same rows, which learns as if each were repeated so often."""
        rows = Evaluator(self.formula, self.columns, self.index, self._settled)
        rows._counts = counts
        return rows

    @property
    def _settled(self) -> Memory:
        return self._given | {code: learnt for code, learnt in self.memory.items() if "breaks" in learnt}

    def empty_cells(self, expressions: list[str]) -> dict[str, np.ndarray]:
        """For each column that the expressions cannot do without, the rows that lack it."""
        names = self.formula.variables(*(alias for expression in expressions for alias in always_needed(expression)))
        return {name: is_missing(self.columns[name]) for name in names}

    def missing_results(self, expressions: list[str]) -> dict[str, np.ndarray]:
        """For each expression, the rows in which it is missing. Leave out those with `empty_cells` first."""
        codes = [expression for expression in expressions if not self.formula.bare_column(expression)]
        return {self.formula.label(code): np.broadcast_to(self._of(code).missing, len(self.index)) for code in codes}

    def term(self, expression: str) -> Column | Factor | Basis:
        """The value of one factor of a term."""
        if (name := self.formula.bare_column(expression)) is not None:
            return self.columns[name]
        value, missing = self._of(expression)
        if isinstance(value, Factor | Basis):
            return value
        if np.ndim(value) == 2 and len(value) == len(self.index):
            return Basis(np.asarray(value, float).T, first=0)
        if isinstance(value, int | float) and (expression,) == self.formula.response[:-2]:  # all rows start together
            return np.full(len(self.index), float(value))
        if np.shape(value) != (len(self.index),):
            label = self.formula.label(expression)
            raise ValueError(f"{label!r} must give one value a row. Build it from the table's columns.")
        return read_column(pd.Series(_with_gaps(value, missing)))

    def column(self, expression: str) -> Column:
        """The value of an expression that must be one column."""
        value = self.term(expression)
        if isinstance(value, Basis):
            raise ValueError(f"{self.formula.label(expression)!r} gives several columns, where one is needed.")
        return value.column() if isinstance(value, Factor) else value

    def numbers(self, expression: str, allow_missing: bool = False) -> np.ndarray:
        """The value of an expression that must be numbers."""
        return as_numbers(self.column(expression), self.formula.label(expression), self.index, allow_missing)

    def _of(self, expression: str) -> _Value:
        if expression not in self._values:
            try:
                with np.errstate(all="ignore"):
                    self._values[expression] = self._evaluate(syntax(expression))
            except Exception as error:
                raise self._explained(expression, error) from error
        return self._values[expression]

    def _evaluate(self, node: ast.expr) -> _Value:
        match node:
            case ast.Constant(value):
                return _Value(value)
            case ast.Name(name) if (column := self.formula.bare_column(name)) is not None:
                values = self.columns[column]
                return _Value(pd.Series(operators.in_days(values)), is_missing(values))
            case ast.Name(name) if PART.fullmatch(name):
                return _Value(np.ones(len(self.index)))
            case ast.Name(name):
                return _Value(look_up(name))
            case ast.BinOp(left, op, right) if type(op) in operators.ARITHMETIC:
                parts, missing = self._operands([left, right])
                return _Value(operators.arithmetic(operators.ARITHMETIC[type(op)], *parts), missing)
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                value, missing = self._condition(operand)
                return _Value(pd.Series(~value), missing)
            case ast.UnaryOp(op, operand):
                [value], missing = self._operands([operand])
                return _Value(-operators.number(value) if isinstance(op, ast.USub) else value, missing)
            case ast.Compare(left, [op], [right]):
                return self._comparison(op, left, right)
            case ast.Compare():
                raise ValueError("join comparisons with &, as in x > 1 & x < 5.")
            case ast.BoolOp(op, conditions):
                return self._logic(conditions, deciding=isinstance(op, ast.Or))
            case ast.Call():
                return self._choice(node) if is_choice(node) else self._call(node)
        return self._python(node)

    def _operands(self, nodes: list, keep_factors: bool = False) -> tuple[list, Any]:
        """Some values, and the rows in which any of them is missing."""
        values, missing = [], False
        for value, lacks in map(self._evaluate, nodes):
            values.append(pd.Series(value.column()) if isinstance(value, Factor) and not keep_factors else value)
            missing = missing | lacks
        return values, missing

    def _python(self, node: ast.expr) -> _Value:
        match node:
            case ast.Attribute(owner, name) if not name.startswith("_"):
                [value], missing = self._operands([owner])
                return _Value(getattr(self._local(value, owner) if name == "dt" else value, name), missing)
            case ast.List(items) | ast.Tuple(items) | ast.Set(items):
                values, missing = self._operands(items)
                return _Value(tuple(values) if isinstance(node, ast.Tuple) else values, missing)
            case ast.Dict(keys, items):
                values, missing = self._operands(items)
                return _Value(dict(zip(self._operands(keys)[0], values)), missing)
            case ast.Subscript(owner, place):
                (value, place), missing = self._operands([owner, place])
                return _Value(value[place], missing)
            case ast.IfExp(test, yes, no):
                return self._evaluate(yes if self._evaluate(test).value else no)
            case ast.Slice():
                return _Value(
                    slice(*(part and self._evaluate(part).value for part in (node.lower, node.upper, node.step)))
                )
        raise ValueError(f"{ast.unparse(node)} is not something that a formula can hold.")

    def _comparison(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> _Value:
        (first, second), missing = self._operands([left, right])
        if isinstance(second, str) and re.search(r"\d:\d\d[:.\d]* ?(Z|[+-]\d\d:?\d\d)$", second) and self._zone(left):
            second = pd.Timestamp(second).tz_convert(None).isoformat()  # the text names its own zone
        elif not self.formula.variables(ast.unparse(right)):
            first = self._local(first, left)
        elif not self.formula.variables(ast.unparse(left)):
            second = self._local(second, right)
        if isinstance(op, ast.In):
            return _Value(operators.is_in(first, second), missing | pd.isna(np.asarray(first)))
        undefined = pd.isna(np.asarray(first)) | pd.isna(np.asarray(second))
        return _Value(operators.compare(operators.COMPARISONS[type(op)], first, second), missing | undefined)

    def _zone(self, node: ast.expr) -> Zone | None:
        aliases = (part.id for part in ast.walk(node) if isinstance(part, ast.Name))
        return next((self.memory[alias]["zone"] for alias in aliases if alias in self.memory), None)

    def _local(self, value: object, node: ast.expr) -> pd.Series:
        """Dates as the clocks showed them in the time zone of their column, if it had one."""
        zone = self._zone(node)
        # A call of .dt has given local dates already.
        if zone is None or not isinstance(value, pd.Series) or value.dtype.kind != "M" or ".dt." in ast.unparse(node):
            return value
        return value.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)

    def _condition(self, node: ast.expr) -> _Value:
        [value], missing = self._operands([node])
        return _Value(operators.truth(value), missing | pd.isna(np.asarray(value)))

    def _logic(self, conditions: list[ast.expr], deciding: bool) -> _Value:
        """As in R, one known False decides an "and", and one known True an "or", whatever else is missing."""
        decided, missing = np.False_, np.False_
        for value, lacks in map(self._condition, conditions):
            decided, missing = decided | ((value == deciding) & ~lacks), missing | lacks
        return _Value(pd.Series(decided == deciding), missing & ~decided)

    def _choice(self, node: ast.Call) -> _Value:
        if len(node.args) != 3 or node.keywords:
            raise ValueError("write it as ifelse(condition, yes, no).")
        condition, undecided = self._condition(node.args[0])
        ([yes], lacks_yes), ([no], lacks_no) = (self._operands([branch]) for branch in node.args[1:])
        value = operators.choose(condition, yes, no)
        return _Value(value, undecided | np.where(condition, lacks_yes, lacks_no) | value.isna().to_numpy())

    def _call(self, node: ast.Call) -> _Value:
        name, is_ours = called(node), isinstance(node.func, ast.Name)
        if handles_missing(node):
            return self._about_gaps(node)
        given = [*node.args, *(keyword.value for keyword in node.keywords)]
        learns = is_ours and name in LEARNING
        values, missing = self._operands(given, keep_factors=learns and name in ("C", "relevel"))
        arguments = values[: len(node.args)]
        options = {str(keyword.arg): value for keyword, value in zip(node.keywords, values[len(node.args) :])}
        if learns:
            value = LEARNING[name](self._call_at(node), *arguments, **options)
            if name in ("cut", "factor", "C"):
                missing = missing | is_missing(value.values if isinstance(value, Factor) else value.to_numpy())
            return _Value(value, missing)
        function, lacks_owner = self._evaluate(node.func)
        if isinstance(function, np.ufunc) and "??->?" not in function.types and "?->?" not in function.types:
            arguments = list(map(operators.number, arguments))  # of a condition, NumPy's exp has 11 bits
        value = operators.in_days(function(*arguments, **options))
        # A number that is undefined is an error, but text or a date that is undefined can only be missing.
        undefined = value.isna().to_numpy() if isinstance(value, pd.Series) and value.dtype.kind in "OUM" else False
        return _Value(value, missing | lacks_owner | undefined)

    def _about_gaps(self, node: ast.Call) -> _Value:
        """A call that asks where values are missing, or fills them in."""

        def operand(part: ast.expr) -> pd.Series | int | str:
            [value], missing = self._operands([part])
            return _with_gaps(value, missing)

        arguments = list(map(operand, node.args))
        options = {str(k.arg): operand(k.value) for k in node.keywords}
        if isinstance(node.func, ast.Attribute):
            owner = operand(node.func.value)
            if isinstance(owner, pd.Series) and owner.dtype == "category" and node.func.attr == "fillna":
                is_level = np.ndim(fill := [*arguments, *options.values()][0]) == 0 and fill in owner.cat.categories
                owner = owner if is_level else owner.astype(object)
            function = getattr(owner, node.func.attr)
        else:
            function = self._evaluate(node.func).value
        value = function(*arguments, **options)
        return _Value(value, pd.isna(np.asarray(value)))

    def _call_at(self, node: ast.Call) -> Call:
        code = ast.unparse(node)
        label = self.formula.label(code)
        memory = self.memory.setdefault(code, {})
        return Call(label, memory, lambda text: self.notes.setdefault(f"In {label}, {text}"), self._counts)

    def _explained(self, expression: str, error: Exception) -> ValueError:
        """An error in the user's terms, with the likeliest cure."""
        message = self.formula.label(f"Cannot evaluate {expression}: {error}")
        names = [name for name in self.formula.variables(expression) if isinstance(self.columns[name], pd.Categorical)]
        if isinstance(error, NameError) and "'interaction'" in str(error):
            message += " Write factor(a) * factor(b) for terms, and a + b for groups or inside strata(a, b)."
        elif isinstance(error, NameError):
            message += " A formula knows only a few functions, so make this a column of the table first."
        elif names and isinstance(error, TypeError):
            name, factor = names[0], used_levels(self.columns[names[0]])
            if "Unordered" in message and not str(factor.categories[0])[:1].isdigit():
                message += f" Give {name!r} an order with pd.Categorical(..., levels, ordered=True), or use %in%."
            else:
                message += f" Column {name!r} is text or a factor. {number_advice(name, factor)}"
        return ValueError(message)
