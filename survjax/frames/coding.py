"""The right side of a formula as arrays, coded alike for the fitted rows and for new ones."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.formula.design import MAX_COLUMNS, Design, learn_design
from survjax.frames.formula.evaluator import Evaluator, Memory
from survjax.frames.formula.inspection import calls_other_code, read_as_levels, summarises
from survjax.frames.formula.terms import FRAILTY_OPTIONS, Formula
from survjax.frames.formula.time_transform import read_tt
from survjax.frames.formula.values import Basis
from survjax.frames.formula.zones import Zone, in_zone
from survjax.frames.inputs import Table
from survjax.frames.kinds import Kind, kind_of
from survjax.frames.levels import meaning
from survjax.frames.strata import Strata, codes_or_zeros, learn_strata
from survjax.frames.table import Column, ColumnFinder, as_table, is_missing, read_column
from survjax.messages import show_rows, warn


class NewRows(NamedTuple):
    """Rows to predict for, in the caller's order. Those with a missing value are zero-filled and not `complete`."""

    X: np.ndarray
    offset: np.ndarray
    strata: np.ndarray | None
    jumps: dict[str, np.ndarray]
    complete: np.ndarray
    index: pd.Index
    legends: list[str] | None = None  # for a few rows that have only numbers for names
    tt: np.ndarray | None = None  # the arguments of tt()
    waned: "NewRows | None" = None  # the same rows once an effect has waned
    people: np.ndarray | None = None  # (n, 3) their group, age and year in a life table

    @property
    def stratum_codes(self) -> np.ndarray:
        """`strata`, or zeros if there are none."""
        return codes_or_zeros(self.strata, len(self.index))

    def take(self, rows: np.ndarray | slice) -> "NewRows":
        """Some of them, by position."""
        strata, tt, people = (
            None if values is None else values[rows] for values in (self.strata, self.tt, self.people)
        )
        jumps = {name: times[rows] for name, times in self.jumps.items()}
        own = self.X[rows], self.offset[rows], strata, jumps, self.complete[rows], self.index[rows]
        return NewRows(*own, None, tt, self.waned and self.waned.take(rows), people)


@dataclass(frozen=True)
class Coding:
    """All that a fit learnt about its columns, so that new rows are coded as the fitted ones were."""

    formula: Formula
    kinds: dict[str, Kind]
    memory: Memory
    design: Design
    strata: Strata | None
    refusal: str  # why new rows cannot be coded, if they cannot
    tt: tuple[tuple | None, ...] = ()  # for each tt() term, its levels if it is a factor

    @property
    def variables(self) -> list[str]:
        """The columns that a prediction needs."""
        return self.formula.predictors

    @property
    def tt_variables(self) -> list[str]:
        """Those that its tt() terms need."""
        return self.formula.variables(*self.formula.special("tt")) if self.tt else []

    @property
    def zones(self) -> dict[str, Zone]:
        """Of the columns that had a time zone."""
        return {
            self.formula.variables(code)[0]: learnt["zone"] for code, learnt in self.memory.items() if "zone" in learnt
        }

    def in_own_zones(self, columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
        """New columns, in which a date that names no time zone is in that of the fitted column."""
        return columns | {name: in_zone(columns[name], zone) for name, zone in self.zones.items() if name in columns}

    def unstratified(self) -> "Coding":
        """The coding of the covariates alone."""
        return replace(self, strata=None)

    def for_matrix(self) -> "Coding":
        """The coding for a table that need hold only the variables of X."""
        formula = self.formula.without("strata", "offset", "cluster")
        kinds = {name: kind for name, kind in self.kinds.items() if name in formula.predictors}
        return replace(self, formula=formula, kinds=kinds, strata=None)

    def without_clusters(self) -> "Coding":
        """The coding for a table that need not say which cluster or group a row is in."""
        return replace(self, formula=self.formula.without("cluster", "frailty", FRAILTY_OPTIONS))

    def for_columns(self, wanted: np.ndarray) -> tuple["Coding", np.ndarray]:
        """The coding of the terms that make any of the marked columns; and the numbers of all those terms' columns."""
        formula, design = self.formula, self.design
        kept = {term: own for term, own in design.term_columns.items() if wanted[list(own)].any()}
        columns = np.array([k for own in kept.values() for k in own], int)
        formula = formula.with_terms([term for term in formula.terms if formula.label(":".join(term)) in kept])
        firsts = np.cumsum([0, *map(design.width, design.blocks)])[:-1]
        blocks = tuple(block for block, is_kept in zip(design.blocks, np.isin(firsts, columns)) if is_kept)
        term_columns = {term: tuple(np.searchsorted(columns, own).tolist()) for term, own in kept.items()}
        variables = {code: design.variables[code] for code in formula.factors}
        design = Design(tuple(design.names[k] for k in columns), term_columns, variables, blocks)
        needed = {*formula.predictors, *formula.jump_variables}
        kinds = {name: kind for name, kind in self.kinds.items() if name in needed}
        return replace(self, formula=formula, kinds=kinds, design=design), columns

    def evaluator(self, columns: dict[str, Column], index: pd.Index) -> Evaluator:
        """An evaluator of new rows."""
        if self.refusal:
            raise ValueError(self.refusal)
        conformed = {name: kind.conform(name, columns[name], index) for name, kind in self.kinds.items()}
        return Evaluator(self.formula, columns | conformed, index, self.memory)

    def stratum_codes(self, rows: Evaluator) -> np.ndarray | None:
        """The strata of complete rows."""
        return None if self.strata is None else self.strata.codes(_stratum_columns(rows))

    def new_rows(self, data: Table) -> NewRows:
        """Code a table of new rows."""
        table, formula = as_table(data), self.formula
        if isinstance(data, np.ndarray) and data.shape[1] != len(fitted := formula.variables_named(r"x\d+")):
            if not (formula.text.endswith("event) ~ .") and data.shape[1] == len(self.variables)):
                raise ValueError(
                    f"The matrix has {data.shape[1]:,} columns, but the fit had {len(fitted):,} such. Give a table."
                )
            table = table.set_axis(self.variables, axis=1)  # the fit was of X and y, so the columns go by place
        named = ColumnFinder(table)
        series = {name: named(name) for name in self.variables + formula.jump_variables + self.tt_variables}
        columns = {name: read_column(own) for name, own in self.in_own_zones(series).items()}
        needed = [*formula.predictor_terms, *formula.special("tt")[: len(self.tt)]]
        rows = self.evaluator(columns, table.index)
        found = NewRows(
            X=self.design.empty(len(table)),
            offset=np.zeros(len(table)),
            strata=None if self.strata is None else np.zeros(len(table), int),
            jumps=read_jumps(rows),
            complete=~any_of(rows.empty_cells(needed), len(table)),
            index=table.index,
            legends=_legends(columns, table.index),
            tt=np.zeros((len(table), sum(1 if own is None else len(own) - 1 for own in self.tt))) if self.tt else None,
        )
        complete = found.complete
        if complete.any():
            rows = rows.select(complete)
            known = ~any_of(rows.missing_results(needed), len(rows.index))
            for note in rows.notes:
                warn(note)
            rows, complete[complete.copy()] = rows.select(known), known
        if complete.any():
            found.X[complete], found.offset[complete] = self.design.matrix(rows), read_offset(rows)
            if found.strata is not None:
                found.strata[complete] = self.stratum_codes(rows)
            if found.tt is not None:
                found.tt[complete] = np.column_stack(list(read_tt(rows, self.tt).values()))
        return found


def _legends(columns: dict[str, Column], index: pd.Index) -> list[str] | None:
    """The values in which the rows differ, if those are few."""
    if not 1 < len(index) <= 12 or index.dtype.kind not in "iu":
        return None
    shown = {name: [f"{v:.4g}" if isinstance(v, float) else str(v) for v in column] for name, column in columns.items()}
    parts = [[f"{name}={value}" for value in values] for name, values in shown.items() if len(set(values)) > 1]
    return list(map(", ".join, zip(*parts))) if 0 < len(parts) <= 3 else None


def any_of(gaps: dict[str, np.ndarray], n: int) -> np.ndarray:
    """Marks the rows that any of the gaps marks."""
    return reduce(np.logical_or, gaps.values(), np.zeros(n, bool))


def learn_coding(rows: Evaluator, max_columns: int = MAX_COLUMNS) -> tuple[Coding, np.ndarray | None]:
    """The coding of these complete rows, and their strata."""
    formula, strata, codes = rows.formula, None, None
    design = learn_design(rows, max_columns)
    terms = [*formula.predictor_terms, *formula.special("jump"), *formula.special("tt")]
    if columns := _stratum_columns(rows):
        strata, codes = learn_strata([formula.label(code) for code in formula.special("strata")], columns)
    as_levels = set(formula.variables(*(alias for code in terms for alias in read_as_levels(code))))
    kinds = {name: kind_of(rows.columns[name]) for name in formula.variables(*terms)}
    kinds = {name: kind for name, kind in kinds.items() if kind.holds != "factor" or name in as_levels}
    return Coding(formula, kinds, rows.memory, design, strata, _refusal(rows, terms)), codes


def _refusal(rows: Evaluator, terms: list[str]) -> str:
    for code in terms:
        if summarises(code) or _looks_at_other_rows(rows, code):
            return (
                f"{rows.formula.label(code)!r} would be worked out afresh from the new rows, and so mean something "
                "else. Fit with center(x) or scale(x), which remember their values, or make it a column of the table."
            )
    return ""


def _looks_at_other_rows(rows: Evaluator, code: str) -> bool:
    """Whether some rows, taken alone, get another value than they have in the table."""
    if not calls_other_code(code):
        return False

    def cells(source: Evaluator, row: int) -> list:
        value = source.term(code)
        found = value.columns[:, row] if isinstance(value, Basis) else [source.column(code)[row]]
        return [None if pd.isna(cell) else meaning(cell, digits=10) for cell in found]

    for row in np.unique(np.linspace(0, len(rows.index) - 1, 5).astype(int)):
        columns = {name: rows.columns[name][[row]] for name in rows.formula.variables(code)}
        try:
            if cells(rows, row) != cells(Evaluator(rows.formula, columns, rows.index[[row]], rows.memory), 0):
                return True
        except (ValueError, IndexError):
            return True
    return False


def _stratum_columns(rows: Evaluator) -> list[Column]:
    columns = {rows.formula.label(code): rows.column(code) for code in rows.formula.special("strata")}
    for label, column in columns.items():
        if (undefined := is_missing(column)).any():
            raise ValueError(f"{label!r} is undefined in {show_rows(rows.index, undefined)}.")
    return list(columns.values())


def read_offset(rows: Evaluator) -> np.ndarray:
    """The sum of the offset() terms."""
    return sum((rows.numbers(code) for code in rows.formula.special("offset")), np.zeros(len(rows.index)))


def read_jumps(rows: Evaluator) -> dict[str, np.ndarray]:
    """The times of each jump() term, with infinity for never."""
    times = {rows.formula.label(code): rows.numbers(code, allow_missing=True) for code in rows.formula.special("jump")}
    return {f"jump({label})": np.where(np.isnan(column), np.inf, column) for label, column in times.items()}
