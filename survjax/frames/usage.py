"""Checks that a formula's columns hold what it takes them for."""

import re

import pandas as pd

from survjax.frames.formula.evaluator import Evaluator
from survjax.frames.formula.inspection import comparisons, tested_for_missing
from survjax.frames.formula.terms import Formula
from survjax.frames.levels import find_levels, meaning, used_levels
from survjax.frames.table import Column
from survjax.frames.text_checks import (
    check_missing_marks,
    check_spelling,
    check_tested_for_missing,
    check_text_covariate,
    check_value_labels,
)
from survjax.messages import show


def check_usage(formula: Formula, values: dict[str, Column], text: list[str], zoned: list[str]) -> None:
    """Refuse what would be misread, and warn of what may be.

    Args: text: the factors that came from plain text. zoned: the dates that had a time zone.
    """
    expressions = [e for e in (*formula.response, *formula.predictor_terms) if not e.isidentifier()]
    for expression in expressions:
        _check_comparisons(formula, expression, values)
        dated = [name for name in formula.variables(expression) if values[name].dtype.kind == "M"]
        if (own := [name for name in dated if name in zoned]) and (
            others := [name for name in dated if name not in zoned]
        ):
            raise ValueError(
                f"{show(own)} has a time zone, and {show(others)} has none. Give it one with .dt.tz_localize."
            )
    values = {name: used_levels(column) for name, column in values.items() if isinstance(column, pd.Categorical)}
    if text:
        _check_text(formula, expressions, {name: values[name] for name in text})
    for name, column in values.items():
        check_spelling(name, column)
        if any(formula.bare_column(code) == name for code in formula.factors):
            check_value_labels(name, column)


def check_nesting(rows: Evaluator) -> None:
    """flag / x is meant to give x's effect on both sides of a condition, but a condition is the number 0 or 1."""
    formula = rows.formula
    terms = set(map(frozenset, formula.terms)) if "/" in re.sub(r"\(.*?\)", "", formula.text) else set()
    for flag, *others in (term for term in formula.terms if len(term) > 1 and frozenset(term[:1]) in terms):
        if frozenset(others) not in terms and str(getattr(rows.term(flag), "dtype", "")) == "bool":
            name = formula.label(flag)
            raise ValueError(
                f"{name!r} is a condition, so this gives no effect where it is false. For both sides, write "
                f"factor({name})."
            )


def _check_text(formula: Formula, expressions: list[str], text: dict[str, pd.Categorical]) -> None:
    tested = formula.variables(*(call for expression in expressions for call in tested_for_missing(expression)))
    undeclared = [
        e
        for e in (*formula.factors, *formula.special("tt"))
        if not re.search(r"""^(C|factor|relevel|strata)\(|['"]""", e)
    ]
    compared = [pair for expression in expressions for pair in comparisons(expression)]
    sorting = formula.variables(*(part for part, _ in compared), *formula.special("strata"))
    for name, column in text.items():
        if name in tested:
            check_tested_for_missing(name, column)
        elif name in formula.variables(*undeclared):
            check_text_covariate(name, column)
        elif name in sorting:
            named = {value for part, value in compared if formula.bare_column(part) == name}
            check_missing_marks(name, column.remove_categories(list(named & set(column.categories))))


def _check_comparisons(formula: Formula, expression: str, values: dict[str, Column]) -> None:
    pairs = comparisons(expression)
    for part, value in pairs:
        has_dates = any(values[name].dtype.kind == "M" for name in formula.variables(part))
        if has_dates and isinstance(value, str) and re.match(r"\s*\d{1,2}[-/.]\d{1,2}[-/.]", value):
            raise ValueError(f"The date {value!r} could have its day or its month first. Write it as '2019-06-30'.")
        name = formula.bare_column(part)
        # A status with one comparison has errors of its own, for no events and for no censoring.
        is_checked_later = len(pairs) == 1 and expression == formula.response[-1]
        if name and isinstance(values[name], pd.Categorical) and not is_checked_later:
            if find_levels([value], levels := values[name].categories)[0] < 0:
                raise ValueError(
                    f"{name!r} holds {show(levels)}, but never {value!r}. Check the spelling. If it is a level that "
                    "these rows lack, declare it with pd.Categorical(..., categories=)."
                )
        elif name and values[name].dtype.kind in "biuf" and isinstance(meaning(value), str) and not is_checked_later:
            raise ValueError(f"{name!r} holds numbers, and never {value!r}. Compare it with a number.")
