"""The coding of a model's terms as columns: learnt from the fitted rows, and applied again to new ones."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.formula.evaluator import Evaluator
from survjax.frames.formula.factors import MAX_LEVELS
from survjax.frames.formula.terms import Formula, Term, is_strata, part_of
from survjax.frames.formula.values import Basis, Factor
from survjax.frames.levels import has_rows, known_codes
from survjax.frames.table import as_numbers
from survjax.machine import memory_bytes
from survjax.messages import show, show_rows

MAX_COLUMNS = 5000
Block = tuple[tuple[str, bool], ...]  # expressions to multiply, each with whether it leaves out its constant part


class Columns(NamedTuple):
    """One way to code an expression: the ends of its columns' names, and what each column is."""

    suffixes: list[str]
    sources: list  # a level's number; or a contrast, with a value for each level; or a basis column's number


class Variable(NamedTuple):
    """The codings of one expression. One that holds a constant, as a factor's indicators do, has a reduced one."""

    full: Columns
    reduced: Columns | None = None
    levels: list | None = None  # those that the fitted rows have

    def coded(self, reduced: bool) -> Columns:
        """The reduced coding, or the full one."""
        return self.reduced if reduced and self.reduced else self.full


@dataclass(frozen=True)
class Design:
    """The names and coding of the design matrix, which has no intercept."""

    names: tuple[str, ...]
    term_columns: dict[str, tuple[int, ...]]
    variables: dict[str, Variable]
    blocks: tuple[Block, ...]

    def width(self, block: Block) -> int:
        """How many columns a block makes."""
        return math.prod(map(len, _suffixes(block, self.variables)))

    def empty(self, rows: int) -> np.ndarray:
        """A design matrix of zeros, stored by column."""
        _check_memory(rows, len(self.names))
        return np.zeros((len(self.names), rows)).T

    def matrix(self, rows: Evaluator) -> np.ndarray:
        """The design matrix of complete rows."""
        X = self.empty(len(rows.index))
        values = {code: _arrays(rows, code, variable) for code, variable in self.variables.items()}
        recipes = (
            [(code, source) for (code, _), source in zip(block, sources)]
            for block in self.blocks
            for sources in _products([self.variables[code].coded(reduced).sources for code, reduced in block])
        )
        for name, column, recipe in zip(self.names, X.T, recipes):
            first, *others = (_column(values[code], self.variables[code], source) for code, source in recipe)
            column[:] = first
            with np.errstate(over="ignore"):
                for other in others:
                    column *= other
            if others:
                as_numbers(column, name, rows.index)
        return X


def learn_design(rows: Evaluator, max_columns: int = MAX_COLUMNS) -> Design:
    """The coding of these complete rows."""
    formula = rows.formula
    variables = {code: _learn_variable(rows, code) for code in formula.factors}
    # Intercepts and strata get no columns, but they decide how many a factor needs.
    spanned = {frozenset([code]) for code in variables if is_strata(code) or part_of((code,))}
    spanned |= {frozenset()} if formula.has_intercept else set()
    terms = sorted(formula.terms, key=lambda term: (part_of(term), len(term)))
    blocks = {term: _blocks(term, variables, spanned) for term in terms}
    widths = {
        formula.label(":".join(term)): sum(math.prod(map(len, _suffixes(block, variables))) for block in parts)
        for term, parts in blocks.items()
    }
    if empty := [term for term, width in widths.items() if not width]:
        raise ValueError(f"The factor in {show(empty)} has only one level in these rows. Take it out of the formula.")
    if sum(widths.values()) > max_columns:
        widest = max(widths, key=widths.__getitem__)
        raise ValueError(
            f"The model has {sum(widths.values()):,} columns, past the limit of {max_columns:,}; {widest!r} makes "
            f"{widths[widest]:,}. Merge levels or use fewer terms."
        )
    ordered = tuple(itertools.chain(*blocks.values()))
    names = tuple(name for block in ordered for name in _names(block, variables, formula))
    ends = itertools.accumulate(widths.values())
    term_columns = {term: tuple(range(end - width, end)) for (term, width), end in zip(widths.items(), ends)}
    return Design(names, term_columns, variables, ordered)


def _learn_variable(rows: Evaluator, code: str) -> Variable:
    value = rows.term(code)
    if isinstance(value, Basis):
        numbers = list(range(len(value.columns)))
        suffixes = [f"[{value.first + k}]" for k in numbers]
        return Variable(
            Columns(suffixes, numbers), Columns(suffixes[1:], numbers[1:]) if value.spans_intercept else None
        )
    if not isinstance(value, Factor | pd.Categorical):
        return Variable(Columns([""], [0]))
    factor = value if isinstance(value, Factor) else Factor(value)
    present = has_rows(factor.values)
    coded = present | factor.keeps_unused
    if coded.sum() > MAX_LEVELS:
        label = rows.formula.label(code)
        raise ValueError(
            f"{label!r} has {coded.sum():,} levels, past the limit of {MAX_LEVELS:,} for a factor. Merge levels, "
            "convert it to numbers, or use it in strata()."
        )
    levels, present = list(factor.values.categories[coded]), present[coded]
    full, reduced = (_factor_columns(factor, levels, present, is_reduced) for is_reduced in (False, True))
    return Variable(full, reduced if factor.spans_intercept else None, list(itertools.compress(levels, present)))


def _factor_columns(factor: Factor, levels: list, present: np.ndarray, reduced: bool) -> Columns:
    if reduced and len(levels) == 1:
        return Columns([], [])
    if factor.contrasts is not None:
        table = factor.contrasts.get_coding_matrix(levels, reduced)
        form = factor.contrasts.get_factor_format(levels, reduced)
        return Columns([form.format(name="", field=name) for name in table], table.to_numpy(float)[present].T.tolist())
    reference = 0 if factor.reference is None else levels.index(factor.reference)
    numbers = np.where(present, np.cumsum(present) - 1, -1).tolist()
    kept = [k for k in range(len(levels)) if not reduced or k != reference]
    return Columns([f"[T.{levels[k]}]" if reduced else f"[{levels[k]}]" for k in kept], [numbers[k] for k in kept])


def _blocks(term: Term, variables: dict[str, Variable], spanned: set[frozenset]) -> list[Block]:
    """Columns for what a term adds to the earlier ones, which are in `spanned`. This is patsy's and formulaic's rule.

    A factor is a constant plus its contrasts, so a product splits into parts with and without each factor.
    """
    if sum(variables[code].reduced is not None for code in term) > 12:
        raise ValueError("An interaction may hold at most 12 factors. Combine some into one column.")
    choices = [[(code, True), None] if variables[code].reduced else [(code, False)] for code in term]
    parts = [tuple(filter(None, choice)) for choice in itertools.product(*choices)]
    parts = [part for part in parts if frozenset(code for code, _ in part) not in spanned]
    spanned.update(frozenset(code for code, _ in part) for part in parts)
    return _merged(parts)


def _merged(parts: list[Block]) -> list[Block]:
    """Join each two parts that differ by one factor's contrasts into one that has all the factor's levels."""
    merged: list[Block] = []
    for part in sorted(parts, key=len):
        for smaller in merged:
            extra = set(part) - set(smaller)
            if len(part) == len(smaller) + 1 and len(extra) == 1 and all(reduced for _, reduced in extra):
                whole = tuple((code, reduced and (code, reduced) not in extra) for code, reduced in part)
                merged = _merged([*(other for other in merged if other != smaller), whole])
                break
        else:
            merged.append(part)
    return merged


def _products(choices: list[list]) -> list[tuple]:
    """Every combination, with the first choice changing fastest, as in R."""
    return [combination[::-1] for combination in itertools.product(*choices[::-1])]


def _suffixes(block: Block, variables: dict[str, Variable]) -> list[list[str]]:
    return [variables[code].coded(reduced).suffixes for code, reduced in block]


def _names(block: Block, variables: dict[str, Variable], formula: Formula) -> list[str]:
    labels = [formula.label(code) for code, _ in block]
    return [":".join(map(str.__add__, labels, suffixes)) for suffixes in _products(_suffixes(block, variables))]


def _arrays(rows: Evaluator, code: str, variable: Variable) -> list | np.ndarray:
    """A factor's codes, or a list of columns of numbers."""
    label = rows.formula.label(code)
    if variable.levels is not None:
        codes = known_codes(label, rows.column(code), variable.levels)
        if (codes < 0).any():
            raise ValueError(f"{label!r} is undefined in {show_rows(rows.index, codes < 0)}. Fix or drop those rows.")
        return codes
    value = rows.term(code)
    return [
        as_numbers(column, label, rows.index) for column in (value.columns if isinstance(value, Basis) else [value])
    ]


def _column(values: Any, variable: Variable, source: Any) -> np.ndarray:
    if variable.levels is None:
        return values[source]
    return np.array(source)[values] if isinstance(source, list) else values == source


def _check_memory(rows: int, columns: int) -> None:
    """A fit holds a few copies of its matrix."""
    if (size := 8 * rows * columns) > memory_bytes() / 5:
        raise ValueError(
            f"{rows:,} rows of {columns:,} columns take {size / 2**30:.1f} GB, past the limit of a fifth of this "
            "machine's memory. Merge levels, move a large factor into strata(), or use fewer rows."
        )
