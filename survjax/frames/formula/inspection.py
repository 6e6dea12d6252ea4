"""What can be told about an expression without its data."""

import ast
import re
from collections.abc import Callable
from functools import lru_cache
from itertools import permutations

from survjax.frames.formula.terms import ALIAS, Formula

TESTS_FOR_MISSING = {"is_na", "isna", "notna", "isnull", "notnull", "isnan", "isnat"}
FILLS = {"fillna", "fmin", "fmax"}
CHOICES = {"ifelse", "np.where"}
REMEMBERING = {"ns", "bs", "rcs", "pspline", "cut", "factor", "C", "scale"}  # their options are worked out at the fit
SPLINES = ("rcs", "pspline", "ns", "bs", "poly", "cr", "cc", "cs")
_CONVERSIONS = {"as_numeric", "as_integer", "as_Date"}
_STEPS = {"cut", "floor", "ceiling", "ceil", "round", "digitize", "as_integer"}
_SUMMARIES = {"mean", "median", "std", "var", "sum", "min", "max", "quantile", "percentile", "rank", "cumsum", "shift"}
_SUMMARIES |= {f"nan{name}" for name in _SUMMARIES} | {"average", "diff", "len", "ffill", "bfill", "interpolate"}


@lru_cache(maxsize=1024)
def syntax(expression: str) -> ast.expr:
    """The expression's tree, which is shared and must not be changed."""
    return ast.parse(expression, mode="eval").body


def called(node: ast.AST) -> str:
    """The name of the function or method that a node calls, or nothing."""
    if not isinstance(node, ast.Call):
        return ""
    return node.func.attr if isinstance(node.func, ast.Attribute) else getattr(node.func, "id", "")


def is_choice(node: ast.AST) -> bool:
    """Whether a node is ifelse(), under either of its names."""
    return isinstance(node, ast.Call) and called(node) in ("ifelse", "where") and ast.unparse(node.func) in CHOICES


def handles_missing(node: ast.AST) -> bool:
    """Whether a node asks where values are missing, fills them in, or is told to skip them."""
    if isinstance(node, ast.Call) and called(node) in ("pmin", "pmax"):
        return any(option.arg == "na_rm" for option in node.keywords)
    return called(node) in TESTS_FOR_MISSING | FILLS


def penalised_splines(formula: Formula) -> list[str]:
    """The pspline() terms. One that is only part of a term is refused, since its penalty would be lost."""
    found: list[str] = []
    for term in (*formula.terms, formula.response, *(arguments for _, arguments in formula.specials)):
        calls = [
            node for code in term if "pspline" in code for node in ast.walk(syntax(code)) if called(node) == "pspline"
        ]
        if calls and (len(term) > 1 or term not in formula.terms or calls != [syntax(term[0])]):
            raise ValueError(
                f"{formula.label(':'.join(term))}: pspline() must be a term of its own. Use ns() or rcs() here."
            )
        found += term if calls else []
    return found


def _aliases(node: ast.AST, skips: Callable) -> list[str]:
    if isinstance(node, ast.Name):
        return [node.id] if ALIAS.fullmatch(node.id) else []
    return [] if skips(node) else [name for child in ast.iter_child_nodes(node) for name in _aliases(child, skips)]


def always_needed(expression: str) -> list[str]:
    """The columns without which the expression has no value. Others may be filled in, or not be needed."""

    def may_do_without(node: ast.AST) -> bool:
        return isinstance(node, ast.BoolOp) or is_choice(node) or handles_missing(node)

    return [expression] if ALIAS.fullmatch(expression) else _aliases(syntax(expression), may_do_without)


def read_as_levels(expression: str) -> list[str]:
    """The columns that, if they are text, may hold only what the fit saw."""
    if ALIAS.fullmatch(expression):
        return [expression]
    return _aliases(syntax(expression), lambda node: called(node) in {*TESTS_FOR_MISSING, *_CONVERSIONS})


def _row_parts(node: ast.AST) -> list[ast.AST]:
    """The node and all under it, but for options that are remembered."""
    is_remembering = isinstance(node, ast.Call) and node.args and called(node) in REMEMBERING
    children = node.args[:1] if is_remembering else ast.iter_child_nodes(node)  # type: ignore[attr-defined]
    return [node, *(part for child in children for part in _row_parts(child))]


def summarises(expression: str) -> bool:
    """Whether the expression calls for a summary of its column, as x - x.mean() does."""
    nodes = [] if expression.isidentifier() else _row_parts(syntax(expression))
    return any(called(node) in _SUMMARIES and not re.search(r"axis=|\.str\.\w+\(", ast.unparse(node)) for node in nodes)


def in_steps(expression: str) -> list[str]:
    """The columns that pass through a threshold, so that a small change in them may do nothing or much."""
    nodes = [node for node in ast.walk(syntax(expression)) if isinstance(node, ast.Compare) or called(node) in _STEPS]
    return [alias for node in nodes for alias in _aliases(node, lambda _: False)]


def calls_other_code(expression: str) -> bool:
    """Whether it reaches into NumPy or pandas, whose functions may look at other rows."""
    nodes = [] if expression.isidentifier() else _row_parts(syntax(expression))
    return any(isinstance(node, ast.Attribute | ast.Subscript) for node in nodes)


def excluded_value(expression: str) -> tuple[str, object] | None:
    """The name and the constant, if the expression is name != constant."""
    match syntax(expression):
        case ast.Compare(ast.Name(name), [ast.NotEq()], [ast.Constant(value)]):
            return name, value
    return None


def tested_for_missing(expression: str) -> list[str]:
    """The calls that ask whether a value is missing, or that fill it."""
    return [ast.unparse(node) for node in ast.walk(syntax(expression)) if handles_missing(node)]


@lru_cache(maxsize=256)
def comparisons(expression: str) -> tuple[tuple[str, object], ...]:
    """Each part that is compared with a constant, and that constant."""
    pairs: list[tuple[ast.expr, ast.expr]] = []
    for node in ast.walk(syntax(expression)):
        match node:
            case ast.Compare(part, [ast.In()], [ast.Call(_, values) | ast.List(values) | ast.Tuple(values)]):
                pairs += [(part, value) for value in values]
            case ast.Compare(left, _, comparators):
                pairs += permutations([left, *comparators], 2)
    return tuple((ast.unparse(part), other.value) for part, other in pairs if isinstance(other, ast.Constant))
