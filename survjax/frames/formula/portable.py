"""The part of the formula language that a saved model may use. None of it can reach a file or other code."""

import ast

from survjax.frames.formula.functions import LEARNING, PLAIN
from survjax.frames.formula.terms import ALIAS, PART, Formula

_NUMPY = {"log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "sin", "cos", "tanh", "pi", "inf", "nan"}
_NUMPY |= {"abs", "floor", "ceil", "round", "minimum", "maximum", "fmin", "fmax", "clip", "where", "isnan"}
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Poly", "Diff"}
_NAMES = ({*PLAIN, *LEARNING, "ifelse"} | _CONTRASTS) - {"np", "hashed", "cr", "cc", "cs"}
_OPERATIONS = ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.List, ast.Tuple
_SYMBOLS = ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.expr_context


def _foreign(node: ast.AST, columns: int) -> ast.AST | None:
    """The first part of an expression that is not allowed."""
    match node:
        case ast.Name(name):
            alias = ALIAS.fullmatch(name)
            return None if name in _NAMES or PART.fullmatch(name) or (alias and int(alias[1]) < columns) else node
        case ast.Attribute(ast.Name("np"), name):
            return None if name in _NUMPY else node
        case ast.Call(ast.Attribute(owner, "fillna" | "isna" | "notna"), arguments, []):
            parts: list = [owner, *arguments]
        case ast.Call(ast.Name() | ast.Attribute() as function, arguments, options) if all(o.arg for o in options):
            parts = [function, *arguments, *(option.value for option in options)]
        case _ if isinstance(node, (ast.Constant, *_OPERATIONS, *_SYMBOLS)):
            parts = list(ast.iter_child_nodes(node))
        case _:
            return node
    return next(filter(None, (_foreign(part, columns) for part in parts)), None)


def check_portable(formula: Formula) -> None:
    """Refuse a formula that calls anything but the listed functions. Nothing is evaluated."""
    specials = [argument for _, arguments in formula.specials for argument in arguments]
    for expression in (*formula.response, *formula.factors, *specials):
        if (found := _foreign(ast.parse(expression, mode="eval").body, len(formula.columns))) is not None:
            part = ast.unparse(found)
            known = all(int(number) < len(formula.columns) for number in ALIAS.findall(part))
            raise ValueError(
                "A saved model's formula may use only the functions that the docs list, and not "
                f"{formula.label(part) if known else part}. Make that a column of the table, and fit again."
            )
