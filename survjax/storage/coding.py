"""A `Coding` as JSON's own types, which mean the same under any version of pandas or formulaic."""

import ast
import datetime
import math
import numbers
from typing import Any

import numpy as np
import pandas as pd

from survjax.frames.coding import Coding
from survjax.frames.formula.design import Columns, Design, Variable
from survjax.frames.formula.inspection import syntax
from survjax.frames.formula.portable import check_portable
from survjax.frames.formula.terms import Formula
from survjax.frames.kinds import Kind
from survjax.frames.strata import Strata
from survjax.trees import Json

_FEW_LEVELS = 10


def value_to_json(value: object) -> object:
    """A level, or something that a function learnt. What JSON has no type for becomes a dict that names one."""
    if isinstance(value, tuple):
        return {"tuple": value_to_json(list(value))}
    if isinstance(value, list | np.ndarray | pd.Index):
        return [value_to_json(item) for item in value]
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"nanoseconds": pd.Timedelta(value).value}
    if isinstance(value, datetime.date | np.datetime64):
        return {"date": pd.Timestamp(value).isoformat()}
    if isinstance(value, pd.Interval):
        return {"interval": value_to_json([value.left, value.right]), "closed": value.closed}
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, numbers.Real) and not math.isfinite(value):
        return {"number": str(value)}
    return value if value is None or isinstance(value, str | int | float) else str(value)


def value_from_json(stored: object) -> Any:
    """The inverse of `value_to_json`."""
    match stored:
        case list():
            return [value_from_json(item) for item in stored]
        case {"tuple": items}:
            return tuple(value_from_json(items))
        case {"nanoseconds": count}:
            return pd.Timedelta(int(count), "ns")
        case {"date": text}:
            return pd.Timestamp(str(text))
        case {"interval": ends, "closed": closed}:
            return pd.Interval(*value_from_json(ends), closed=closed)
        case dict():
            return float(stored["number"])
    return stored


def _levels(stored: list) -> pd.Index:
    values = value_from_json(stored)
    return pd.Index(values, object if any(isinstance(v, str | tuple) for v in values) else None, tupleize_cols=False)


def coding_to_json(coding: Coding) -> Json:
    """All that codes new rows. In expressions, `_vk_` stands for `columns[k]`."""
    if coding.refusal:
        raise ValueError(f"This model cannot predict, and so cannot be saved. {coding.refusal}")
    formula = coding.without_clusters().formula
    design = coding.design
    strata = coding.strata
    check_portable(formula)
    variables = {
        code: {
            "levels": value_to_json(variable.levels),
            "full": variable.full._asdict(),
            "reduced": variable.reduced and variable.reduced._asdict(),
        }
        for code, variable in design.variables.items()
    }
    return {key: getattr(formula, key) for key in ("columns", "response", "terms", "specials")} | {
        "kinds": {
            name: kind._asdict() | {"levels": value_to_json(kind.levels)} for name, kind in stored_kinds(coding).items()
        },
        "learnt": {code: {k: value_to_json(v) for k, v in learnt.items()} for code, learnt in _needed(coding).items()},
        "names": design.names,
        "term_columns": design.term_columns,
        "variables": variables,
        "blocks": design.blocks,
        "strata": strata and {"names": strata.names, "levels": value_to_json(list(strata.levels)), "keys": strata.keys},
    }


def stored_kinds(coding: Coding) -> dict[str, Kind]:
    """A long list of unordered levels may name patients. Those that have coefficients are kept with their terms."""
    return {
        k: kind
        for k, kind in coding.kinds.items()
        if kind.levels is None or kind.ordered or len(kind.levels) <= _FEW_LEVELS
    }


def _needed(coding: Coding) -> dict[str, dict]:
    """What the functions learnt, but not in clusters or dropped terms, where it could list the patients."""
    formula = coding.without_clusters().formula
    expressions = *formula.response, *formula.factors, *(part for _, parts in formula.specials for part in parts)
    used = " ".join(ast.unparse(syntax(expression)) for expression in expressions if not expression.isidentifier())
    return {code: learnt for code, learnt in coding.memory.items() if code in used}


def coding_from_json(text: str, stored: Json) -> Coding:
    """The inverse of `coding_to_json`. It evaluates nothing."""
    specials = tuple((name, tuple(arguments)) for name, arguments in stored["specials"])
    terms = tuple(map(tuple, stored["terms"]))
    formula = Formula(str(text), tuple(stored["columns"]), tuple(stored["response"]), terms, specials)
    check_portable(formula)
    if set(stored["variables"]) != set(formula.factors):
        raise ValueError("its variables are not those of its terms")
    variables = {
        code: Variable(
            Columns(**variable["full"]),
            variable["reduced"] and Columns(**variable["reduced"]),
            value_from_json(variable["levels"]),
        )
        for code, variable in stored["variables"].items()
    }
    design = Design(
        tuple(stored["names"]),
        {term: tuple(columns) for term, columns in stored["term_columns"].items()},
        variables,
        tuple(tuple((code, bool(reduced)) for code, reduced in block) for block in stored["blocks"]),
    )
    if sum(map(design.width, design.blocks)) != len(design.names):
        raise ValueError("its terms do not make its columns")
    kinds = {
        name: Kind(kind["holds"], None if kind["levels"] is None else _levels(kind["levels"]), kind["ordered"])
        for name, kind in stored["kinds"].items()
    }
    memory = {code: {k: value_from_json(v) for k, v in learnt.items()} for code, learnt in stored["learnt"].items()}
    if (strata := stored["strata"]) is not None:
        strata = Strata(tuple(strata["names"]), tuple(map(_levels, strata["levels"])), np.array(strata["keys"], int))
    return Coding(formula, kinds, memory, design, strata, "")
