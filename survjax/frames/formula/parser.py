"""Take a formula apart: the response, the model's terms, and special terms such as strata().

Every column is renamed to a plain alias first, so that dots, spaces, accents and Python's keywords are safe anywhere.
"""

import ast
import re
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.expressions import FUNCTIONS, as_in_r, in_days, must_be_known
from survjax.frames.table import Column, is_missing, number_advice, quoted, read_column, tidy_name

SPECIALS = ("strata", "offset", "cluster", "jump")
_RESERVED = {"True", "False", "None", "TRUE", "FALSE", "NA", "np", "contr", "and", "or", "not", "in", "if", "else"}
_RESERVED |= {"Treatment", "Sum", "Helmert", "Poly", "Diff"}
_TOKEN = re.compile(
    r"""(?P<text>'[^']*'|"[^"]*")|`(?P<quoted>[^`]+)`|(?P<number>\.?\d[\w.]*)|(?P<name>[^\W\d][\w.]*)"""
    r"""(?P<after>\s*(?:\(|=(?!=)))?|(?P<other>%in%|!=|&&|\|\||\S)"""
)
_R_FUNCTIONS = {"as.factor": "factor", "as.numeric": "as_numeric", "is.na": "is_na"}
# These have R's precedence, where Python's & and | would bind ahead of a comparison, and ^ means exclusive or.
_R_OPERATORS = {"^": "**", "!": " not ", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "%in%": " in "}
_ALIAS = re.compile(r"_v(\d+)_")
_EXAMPLE = '"Surv(time, status) ~ age + strata(sex)"'


class Formula(NamedTuple):
    """A parsed formula. Its expressions refer to `columns[k]` as `_vk_`."""

    text: str
    columns: tuple[str, ...]
    response: tuple[str, ...]  # (time, status) or (start, stop, status)
    terms: tuple[tuple[str, ...], ...]  # the factors of each term
    specials: tuple[tuple[str, tuple[str, ...]], ...]  # (name, arguments)
    spellings: tuple[tuple[str, str], ...] = ()  # each rewritten expression, and how it was written

    def label(self, expression: str) -> str:
        """An expression in the user's own column names."""
        return _ALIAS.sub(lambda match: self.columns[int(match[1])], self._as_written(expression))

    def _as_written(self, code: str) -> str:
        for rewritten, written in self.spellings:
            code = code.replace(rewritten, written)
        return code

    def gaps(self, expressions: Any, values: dict[str, Column]) -> dict[str, np.ndarray]:
        """For each column or part that these expressions need and some rows lack, those rows."""
        parts = dict.fromkeys(part for expression in expressions for part in must_be_known(expression))
        lacking = {part: is_missing(self.evaluate(part, values)) for part in parts if _ALIAS.search(part)}
        return {self.label(part): rows for part, rows in lacking.items() if rows.any()}

    def variables(self, *expressions: str) -> list[str]:
        """The columns that some expressions read."""
        return list(dict.fromkeys(self.columns[int(k)] for k in _ALIAS.findall(" ".join(expressions))))

    def special(self, name: str) -> list[str]:
        """The arguments of all terms such as name(...)."""
        return [argument for kind, arguments in self.specials if kind == name for argument in arguments]

    def bare_column(self, expression: str) -> str | None:
        """The column, when the expression is nothing but its name."""
        return self.columns[int(match[1])] if (match := _ALIAS.fullmatch(expression)) else None

    @property
    def factors(self) -> list[str]:
        """The expressions that the model's terms are products of."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def predictor_terms(self) -> list[str]:
        """The expressions that a prediction needs a value of."""
        return [*self.factors, *self.special("strata"), *self.special("offset")]

    @property
    def predictors(self) -> list[str]:
        """The columns that those read."""
        return self.variables(*self.predictor_terms)

    @property
    def jump_variables(self) -> list[str]:
        """The columns that jump() terms read, in which a missing value means never."""
        return self.variables(*self.special("jump"))

    def with_terms(self, terms: Any) -> "Formula":
        """This formula with other terms, and its text to match."""
        right = [*map(":".join, terms), *(f"{name}({', '.join(parts)})" for name, parts in self.specials)]
        code = f"Surv({', '.join(self.response)}) ~ {' + '.join(right) or 1}"
        return self._replace(
            text=_ALIAS.sub(lambda match: quoted(self.columns[int(match[1])]), self._as_written(code)),
            terms=tuple(terms),
        )

    def aliased(self, values: dict[str, Column]) -> dict[str, Column]:
        """Columns under their aliases."""
        return {f"_v{k}_": values[name] for k, name in enumerate(self.columns) if name in values}

    def evaluate(self, expression: str, values: dict[str, Column]) -> Column:
        """The value of one expression, as `read_column` would give it."""
        if (name := self.bare_column(expression)) is not None:
            return values[name]
        used = self.aliased({name: values[name] for name in self.variables(expression)})
        scope: dict[str, Any] = FUNCTIONS | {alias: pd.Series(in_days(column)) for alias, column in used.items()}
        try:
            with np.errstate(all="ignore"):
                result = eval(expression, {"__builtins__": {"__import__": __import__}}, scope)
        except Exception as error:
            raise self.evaluation_error([expression], values, error) from error
        if np.ndim(result) != 1:
            raise ValueError(
                f"{self.label(expression)!r} must give one value a row. Build it from the table's columns."
            )
        return read_column(pd.Series(result))

    def evaluation_error(self, expressions: list[str], values: dict[str, Column], error: Exception) -> ValueError:
        """An error in the user's terms, with the likeliest cure."""
        message = f"Cannot evaluate {self.label(', '.join(expressions))}: {self.label(str(error.__cause__ or error))}"
        factors = [name for name in self.variables(*expressions) if isinstance(values[name], pd.Categorical)]
        if isinstance(error.__cause__ or error, NameError):
            message += " A formula knows only a few functions, so make this a column of the table first."
        elif factors and "Unordered" in message and not re.search(r"^\d", str(values[factors[0]].categories[0])):
            message += f" Give {factors[0]!r} an order with pd.Categorical(..., levels, ordered=True), or use %in%."
        elif factors and isinstance(error.__cause__ or error, TypeError):
            message += f" Column {factors[0]!r} is text or a factor. {number_advice(factors[0], values[factors[0]])}"
        return ValueError(message)


@lru_cache(maxsize=256)
def parse(text: str, table_columns: tuple[str, ...]) -> Formula:
    """Parse `Surv(...) ~ terms`. A dot stands for every column that the formula does not name."""
    code, columns = _alias_columns(text, table_columns)
    sides = _split(code, "~")
    if len(sides) != 2:
        raise ValueError(f"The formula {text!r} needs one ~, as in {_EXAMPLE}.")
    formula = Formula(text, columns, (), (), ())
    try:
        written = _response(sides[0]), *_terms(sides[1])
        rewritten = {part: part if part.isidentifier() else as_in_r(part) for parts in written for part in parts}
        response, *terms = (tuple(rewritten[part] for part in parts) for parts in written)
    except SyntaxError as error:
        raise ValueError(
            f"Cannot read the formula {text!r}: {formula.label(str(error).splitlines()[0])} Write it like {_EXAMPLE}, "
            "with comparisons inside I(), and names that hold spaces or symbols in backticks."
        ) from error
    model_terms, specials = [], []
    for term in terms:
        calls = [_call(factor) for factor in term]
        kinds = {call[0] for call in calls if call and call[0] in SPECIALS}
        if len(term) == 1 and kinds:
            specials.append(calls[0])
        elif kinds - {"strata"}:
            raise ValueError(f"{formula.label(':'.join(term))}: {min(kinds)}() cannot be part of an interaction.")
        else:
            model_terms.append(term)
    rewritten |= {part: as_in_r(part) for old in list(rewritten) for part in _special_arguments(old)}
    spellings = sorted(((new, old) for old, new in rewritten.items() if new != old), key=lambda pair: -len(pair[0]))
    return Formula(text, columns, response, tuple(model_terms), tuple(filter(None, specials)), tuple(spellings))


def _alias_columns(text: str, table_columns: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    known = {tidy_name(name) for name in table_columns}
    columns: list[str] = []
    calls: list[bool] = []  # for each open bracket, whether it lies within a function call

    def alias(name: str) -> str:
        if name not in columns:
            columns.append(name)
        return f"_v{columns.index(name)}_"

    def replace(match: re.Match) -> str:
        name, after, symbol = match["name"], match["after"] or "", match["other"]
        if match["quoted"]:
            return alias(match["quoted"])
        if name:
            if after.endswith("("):
                calls.append(True)
                if name in _R_FUNCTIONS:
                    return _R_FUNCTIONS[name] + after
            head, dot, rest = name.partition(".")
            if name not in known and head in known and after.endswith("(") and dot and head not in _RESERVED:
                return f"{alias(head)}.{rest}{after}"
            return match[0] if after or (name not in known and head in _RESERVED) else alias(name)
        if symbol in ("(", "{"):
            calls.append(symbol == "{" or any(calls))
        elif symbol in (")", "}") and calls:
            calls.pop()
        if symbol == "%in%" and not any(calls):
            raise ValueError("Write a nested term as a:b or b/a, and a test of membership as I(a %in% c(1, 2)).")
        return _R_OPERATORS.get(symbol, match[0]) if any(calls) else match[0]

    code = _TOKEN.sub(replace, tidy_name(text))
    left, tilde, right = code.partition("~")
    if re.search(r"(^|[+(])\s*\.\s*($|[-+*:)])", right):
        named = {tidy_name(columns[int(k)]) for k in _ALIAS.findall(left + "".join(re.findall(r"\w\(.*?\)", right)))}
        everything = " + ".join(alias(tidy_name(name)) for name in table_columns if tidy_name(name) not in named)
        right = re.sub(r"(^|[+(])\s*\.\s*(?=$|[-+*:)])", rf"\1({everything or 1})", right)
    return left + tilde + right, tuple(columns)


def _split(code: str, separator: str) -> list[str]:
    """Split at separators outside brackets and quotes."""
    pieces, depth, start = [], 0, 0
    for match in re.finditer(r"""'[^']*'|"[^"]*"|.""", code):
        depth += (match[0] in ("(", "[", "{")) - (match[0] in (")", "]", "}"))
        if match[0] == separator and not depth:
            pieces.append(code[start : match.start()].strip())
            start = match.end()
    return [*pieces, code[start:].strip()]


def _call(expression: str) -> tuple[str, tuple[str, ...]] | None:
    """The name and positional arguments, when the whole expression is one call."""
    try:
        node = ast.parse(expression, mode="eval").body
    except SyntaxError:
        return None
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        if node.func.id in SPECIALS and (node.keywords or not node.args):
            raise ValueError(f"{node.func.id}() takes columns and no options, as in {node.func.id}(x).")
        return node.func.id, tuple(ast.unparse(argument) for argument in node.args)
    return None


def _special_arguments(expression: str) -> tuple[str, ...]:
    name, arguments = _call(expression) or ("", ())
    return arguments if name in SPECIALS else ()


def _response(code: str) -> tuple[str, ...]:
    node = ast.parse(code, mode="eval").body
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Surv":
        named = {keyword.arg: keyword.value for keyword in node.keywords}
        arguments = node.args + [named.pop(name) for name in ("time", "time2", "event") if name in named]
        if len(arguments) in (2, 3) and not named:
            return tuple(ast.unparse(argument) for argument in arguments)
    raise ValueError("The left side of the formula must be Surv(time, status) or Surv(start, stop, status).")


def _terms(code: str) -> list[tuple[str, ...]]:
    pieces = [piece for piece in dict.fromkeys(_split(code, "+")) if piece != "1"]
    # A plain sum needs no parser, and importing one is a tenth of a short script's time.
    if all(_ALIAS.fullmatch(piece) or (_call(piece) or ("",))[0] in SPECIALS for piece in pieces):
        return [(piece,) for piece in pieces]
    import formulaic

    try:
        parsed = formulaic.Formula(code)
    except formulaic.errors.FormulaicError as error:
        raise SyntaxError(str(error)) from error
    if not code or not isinstance(parsed, formulaic.SimpleFormula):
        raise SyntaxError("the right side must be one sum of terms.")
    # A brace holds Python code, which would be read as formula operators once the braces are gone.
    terms = [[f.expr if _ALIAS.fullmatch(f.expr) or _is_call(f.expr) else f"I({f.expr})" for f in term.factors]
             for term in parsed if term.degree]  # fmt: skip
    return [tuple(term) for term in terms]


def _is_call(expression: str) -> bool:
    return isinstance(ast.parse(expression, mode="eval").body, ast.Call)
