"""The right side of a formula as arrays, coded alike for the fitted rows and for new ones."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.design import Design, learn_design
from survjax.frames.expressions import uses_other_rows
from survjax.frames.formula import Formula
from survjax.frames.strata import Strata, codes_or_zeros, learn_strata
from survjax.frames.table import Column, as_numbers, as_table, find_column, is_missing, read_column
from survjax.messages import show_rows


class NewRows(NamedTuple):
    """Rows to predict for, in the caller's order. Those with a missing value are zero-filled and not `complete`."""

    X: np.ndarray
    offset: np.ndarray
    strata: np.ndarray | None
    jumps: dict[str, np.ndarray]
    complete: np.ndarray
    index: pd.Index

    @property
    def stratum_codes(self) -> np.ndarray:
        """`strata`, or zeros if there are none."""
        return codes_or_zeros(self.strata, len(self.index))


@dataclass(frozen=True)
class Coding:
    """All that is needed to code new rows as the fitted ones were."""

    formula: Formula
    design: Design
    strata: Strata | None

    @property
    def variables(self) -> list[str]:
        """The columns that a prediction needs."""
        return self.formula.predictors

    def unstratified(self) -> "Coding":
        """The coding of the covariates alone."""
        return Coding(self.formula, self.design, None)

    def without_clusters(self) -> "Coding":
        """The coding for a table that need not say which cluster a row is in."""
        specials = tuple(special for special in self.formula.specials if special[0] != "cluster")
        return replace(self, formula=self.formula._replace(specials=specials))

    def new_rows(self, data: Any) -> NewRows:
        """Code a table of new rows."""
        table, formula = as_table(data), self.formula
        if unstable := [formula.label(term) for term in formula.predictor_terms if uses_other_rows(term)]:
            raise ValueError(
                f"{unstable[0]!r} would be worked out afresh from the new rows, and so mean something else. Fit with "
                "center(x) or scale(x), which remember their values, or make it a column of the table."
            )
        values = {name: read_column(find_column(table, name)) for name in self.variables + formula.jump_variables}
        complete = np.ones(len(table), bool)
        for missing in formula.gaps(formula.predictor_terms, values).values():
            complete &= ~missing
        X, offset = np.zeros((len(table), len(self.design.names))), np.zeros(len(table))
        strata, jumps = (
            None if self.strata is None else np.zeros(len(table), int),
            read_jumps(formula, values, table.index),
        )
        if complete.any():
            values, index = {name: column[complete] for name, column in values.items()}, table.index[complete]
            X[complete] = self.design.matrix(values, index)
            offset[complete] = read_offset(formula, values, index) if formula.special("offset") else 0
            if self.strata is not None and strata is not None:
                strata[complete] = self.strata.codes([formula.evaluate(e, values) for e in formula.special("strata")])
        return NewRows(X, offset, strata, jumps, complete, table.index)


def code_rows(
    formula: Formula, values: dict[str, Column], index: pd.Index, coding: Coding | None
) -> tuple[Coding, np.ndarray, np.ndarray | None]:
    """The coding of complete rows, which is learnt from them unless it is given; their X; and their strata."""
    expressions = formula.special("strata")
    columns = [formula.evaluate(expression, values) for expression in expressions]
    for expression, column in zip(expressions, columns):
        if (undefined := is_missing(column)).any():
            raise ValueError(f"{formula.label(expression)!r} is undefined in {show_rows(index, undefined)}.")
    if coding is not None:
        return coding, coding.design.matrix(values, index), coding.strata.codes(columns) if coding.strata else None
    design, X = learn_design(formula, values, index)
    strata, codes = learn_strata([formula.label(e) for e in expressions], columns) if columns else (None, None)
    return Coding(formula, design, strata), X, codes


def read_offset(formula: Formula, values: dict[str, Column], index: pd.Index) -> np.ndarray:
    """The sum of the offset() terms."""
    parts = [as_numbers(formula.evaluate(e, values), formula.label(e), index) for e in formula.special("offset")]
    return np.sum(parts, axis=0)


def read_jumps(formula: Formula, values: dict[str, Column], index: pd.Index) -> dict[str, np.ndarray]:
    """The times of each jump() term, with infinity for never."""
    times = {
        f"jump({formula.label(e)})": as_numbers(formula.evaluate(e, values), formula.label(e), index, True)
        for e in formula.special("jump")
    }
    return {name: np.where(np.isnan(column), np.inf, column) for name, column in times.items()}
