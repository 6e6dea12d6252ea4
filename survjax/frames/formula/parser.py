"""From a formula's text to a `Formula`.

Every column is renamed to a plain alias first, so that dots, spaces, accents and Python's keywords are safe anywhere.
"""

import ast
import re
from functools import lru_cache

from survjax.frames.formula.terms import ALIAS, Formula, Term
from survjax.frames.table import tidy_name

SPECIALS = ("strata", "offset", "cluster", "jump")
_RESERVED = {"True", "False", "None", "TRUE", "FALSE", "NA", "np", "contr", "and", "or", "not", "in", "if", "else"}
_RESERVED |= {"T", "F", "Inf", "Treatment", "Sum", "Helmert", "Poly", "Diff"}
_TOKEN = re.compile(
    r"""(?P<text>'[^']*'|"[^"]*")|`(?P<quoted>[^`]+)`|(?P<range>\d+\s*:\s*\d+\b(?!\.))|(?P<number>\.?\d[\w.]*)"""
    r"""|(?P<name>[^\W\d][\w.]*)(?P<after>\s*(?:\(|=(?!=)))?|(?P<other>%in%|!=|&&|\|\||\S)"""
)
_R_FUNCTIONS = {"as.factor": "factor", "as.numeric": "as_numeric", "is.na": "is_na"}
# These have R's precedence, where Python's & and | would bind ahead of a comparison, and ^ means exclusive or.
_R_OPERATORS = {"^": "**", "!": " not ", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "%in%": " in "}
_EXAMPLE = '"Surv(time, status) ~ age + strata(sex)"'


@lru_cache(maxsize=256)
def parse(text: str, table_columns: tuple[str, ...]) -> Formula:
    """Parse `Surv(...) ~ terms`. A dot stands for every column that the formula does not name."""
    code, columns = _alias_columns(text, table_columns)
    sides = _split(code, "~")
    if len(sides) != 2:
        raise ValueError(f"The formula {text!r} needs one ~, as in {_EXAMPLE}.")
    formula = Formula(text, columns, (), (), ())
    try:
        response, terms = _response(sides[0]), _terms(sides[1])
    except SyntaxError as error:
        raise ValueError(
            f"Cannot read the formula {text!r}: {formula.label(str(error).splitlines()[0])} Write it like {_EXAMPLE}, "
            "with comparisons inside I(), and names that hold spaces or symbols in backticks."
        ) from error
    model_terms, specials, within = [], [], []
    for term in terms:
        calls = [call for call in map(_call, term) if call and call[0] in SPECIALS]
        if len(term) > 1 and (refused := [name for name, _ in calls if name != "strata"]):
            raise ValueError(f"{formula.label(':'.join(term))}: {refused[0]}() cannot be part of an interaction.")
        if len(calls) == len(term):
            specials += calls
        else:
            model_terms.append(term)
            within += calls
    # As in R, strata() stratifies wherever it stands.
    return Formula(text, columns, response, tuple(model_terms), tuple(dict.fromkeys(specials + within)))


def _alias_columns(text: str, table_columns: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    known = {tidy_name(name) for name in table_columns}
    columns: list[str] = []
    calls: list[bool] = []  # for each open bracket, whether it lies within a function call
    python = "[" in text or "{" in text  # then a colon may belong to a slice or a dict

    def alias(name: str) -> str:
        if name not in columns:
            columns.append(name)
        return f"_v{columns.index(name)}_"

    def replace(match: re.Match) -> str:
        name, after, symbol = match["name"], match["after"] or "", match["other"]
        if match["quoted"]:
            return alias(match["quoted"])
        if match["range"] and not python:
            return f"seq({match['range'].replace(':', ', ')})"
        if name and after.endswith("="):
            return name.replace(".", "_") + after  # an option, such as Boundary.knots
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
        named = {tidy_name(columns[int(k)]) for k in ALIAS.findall(left + "".join(re.findall(r"\w\(.*?\)", right)))}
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
    if expression.isidentifier():
        return None
    try:
        node = ast.parse(expression, mode="eval").body
    except SyntaxError:
        return None
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        if node.func.id in SPECIALS and (node.keywords or not node.args):
            raise ValueError(f"{node.func.id}() takes columns and no options, as in {node.func.id}(x).")
        return node.func.id, tuple(ast.unparse(argument) for argument in node.args)
    return None


def _response(code: str) -> tuple[str, ...]:
    node = ast.parse(code, mode="eval").body
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Surv":
        named = {keyword.arg: keyword.value for keyword in node.keywords}
        arguments = node.args + [named.pop(name) for name in ("time", "time2", "event") if name in named]
        if len(arguments) in (2, 3) and not named:
            return tuple(ast.unparse(argument) for argument in arguments)
    raise ValueError("The left side of the formula must be Surv(time, status) or Surv(start, stop, status).")


def _terms(code: str) -> list[Term]:
    terms = _plain_sum(code)
    return _any_terms(code) if terms is None else terms


def _plain_sum(code: str) -> list[Term] | None:
    """The terms, if they are columns and calls. They need no parser, whose import is a fifth of a short script."""
    pieces = [piece for piece in _split(code, "+") if piece != "1"]
    if not all(ALIAS.fullmatch(piece) or (re.match(r"[\w.]+\(", piece) and _is_call(piece)) for piece in pieces):
        return None
    spelt = [piece if piece.isidentifier() else ast.unparse(ast.parse(piece)) for piece in pieces]
    return [(piece,) for piece in dict.fromkeys(spelt)]


def _any_terms(code: str) -> list[Term]:
    import formulaic

    try:
        parsed = formulaic.Formula(code)
    except formulaic.errors.FormulaicError as error:
        raise SyntaxError(str(error)) from error
    if not code or not isinstance(parsed, formulaic.SimpleFormula):
        raise SyntaxError("the right side must be one sum of terms.")
    # A brace holds Python code, which would be read as formula operators once the braces are gone.
    terms = [[f.expr if ALIAS.fullmatch(f.expr) or _is_call(f.expr) else f"I({f.expr})" for f in term.factors]
             for term in parsed if term.degree]  # fmt: skip
    return [tuple(term) for term in terms]


def _is_call(expression: str) -> bool:
    try:
        return isinstance(ast.parse(expression, mode="eval").body, ast.Call)
    except SyntaxError:
        return False
