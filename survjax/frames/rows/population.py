"""Whom a standardised curve is averaged over, and the values that they are all given."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.formula.evaluator import Evaluator
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import PerRow, RowChoice, Settings, Subjects, Table
from survjax.frames.levels import as_factor, meaning, used_levels
from survjax.frames.profiles import variable_name
from survjax.frames.rows.subjects import read_subjects, seem_histories, subject_codes
from survjax.frames.table import as_numbers, as_table, find_column, read_argument, read_column
from survjax.messages import show, show_rows

_MAX_OWN_VALUES, _MAX_VALUES = 10, 200


class Population(NamedTuple):
    """Subjects' covariates."""

    table: pd.DataFrame
    weights: np.ndarray
    rows: np.ndarray | None  # their places among the fitted rows; None if they are others
    name: str = "subjects"

    @property
    def are_counts(self) -> bool:
        """Whether new subjects' weights count identical ones, as whole weights do."""
        return not (self.weights % 1).any()

    def take(self, kept: np.ndarray) -> "Population":
        """The marked ones."""
        if kept.all():
            return self
        rows = None if self.rows is None else self.rows[kept]
        return Population(self.table[kept], self.weights[kept], rows, self.name)


def read_values(frame: ModelFrame, values: Settings) -> tuple[list[dict[str, object]], pd.Index]:
    """Each combination of values that everyone is given, and their labels."""
    if isinstance(values, str | list | tuple):
        names = [values] if isinstance(values, str) else values
        values = {name: levels_of(frame, variable_name(frame, name)) for name in names}
    if not isinstance(values, Mapping) or not values:
        raise TypeError(f"Name a variable, or give its values as in {{'dose': [0, 10]}}; not {values!r}.")
    values = {
        variable_name(frame, name): list(own) if pd.api.types.is_list_like(own) else [own]
        for name, own in values.items()
    }
    for name, own in values.items():
        if any(np.ndim(value) or pd.isna(value) for value in own) or len(set(map(meaning, own))) < len(own):
            raise ValueError(f"The values of {name!r} must be distinct, with none missing, but are {own!r}.")
    if not 0 < math.prod(map(len, values.values())) <= _MAX_VALUES:
        raise ValueError(f"{show(values)} must have from 1 to {_MAX_VALUES} combinations of values.")
    profiles = [dict(zip(values, own)) for own in itertools.product(*values.values())]
    if len(values) == 1:
        return profiles, pd.Index(*values.values(), name="value")
    return profiles, pd.Index([", ".join(f"{k}={v}" for k, v in own.items()) for own in profiles], name="value")


def levels_of(frame: ModelFrame, name: str) -> list:
    """The values that a variable has in the fitted rows, if it is a factor or they are few."""
    levels = used_levels(as_factor(column := frame.variables[name])).categories
    if len(levels) > _MAX_OWN_VALUES and not isinstance(column, pd.Categorical):
        raise ValueError(f"{name!r} has {len(levels):,} values. Give those to use, as in {{{name!r}: [a, b]}}.")
    return levels.tolist()


def read_population(
    frame: ModelFrame, data: Table | None, weights: PerRow | None, among: RowChoice | None, id: Subjects | None
) -> Population:
    """The fitted subjects or a new table, or some of either."""
    if data is None and (weights is not None or id is not None):
        raise ValueError("weights= and id= go with data=. The fitted rows keep those of the fit.")
    whole = _fitted_subjects(frame) if data is None else _new_subjects(as_table(data), weights)
    marked = np.ones(len(whole.table), bool) if among is None else _marked(whole, among, frame)
    if data is not None:
        marked = marked & _one_row_each(whole.table, frame, id)
    if not (kept := marked & (whole.weights > 0)).any():
        raise ValueError("There are no rows to average over. Check data=, among= and the weights.")
    name = "subjects" if data is None else "new subjects"
    if among is not None:
        name += f" with {dict(among)}" if isinstance(among, Mapping) else " that were marked"
    return whole.take(kept)._replace(name=name)


def _new_subjects(table: pd.DataFrame, weights: PerRow | None) -> Population:
    if weights is None:
        return Population(table, np.ones(len(table)), None)
    name, column = read_argument(table, "weights", weights)
    if (negative := (values := as_numbers(column, name, table.index)) < 0).any():
        raise ValueError(f"The weight {name!r} is negative in {show_rows(table.index, negative)}. Fix those rows.")
    return Population(table, values, None)


def _one_row_each(table: pd.DataFrame, frame: ModelFrame, id: Subjects | None) -> np.ndarray:
    """Marks one row of each new subject. By default the subjects are in the column that the fit had them in."""
    every = np.ones(len(table), bool)
    id = frame.id_column if id is None and frame.id_column in table else id
    if id is None and _has_histories(table, frame):
        raise ValueError(
            "The rows of data= seem to be several for each subject, who would then count several times. Name the "
            "subjects with id=; or if each row is a subject, give id=False."
        )
    if id is None or id is False:
        return every
    subject = read_subjects(table, id, every)[0]
    read = pd.DataFrame({name: find_column(table, name) for name in frame.variables if name in table}, table.index)
    places = Population(read, np.ones(len(table)), order := np.arange(len(table)))
    return np.isin(order, _first_rows(places, subject, order, "give data= with a row for each subject").rows)  # type: ignore[arg-type]


def _has_histories(table: pd.DataFrame, frame: ModelFrame) -> bool:
    """Whether a new table has the fit's start and stop, and they chain."""
    formula = frame.coding.formula
    if len(formula.response) < 3 or not set(names := formula.variables(*formula.response[:2])) <= set(table):
        return False
    rows = Evaluator(formula, {name: read_column(table[name]) for name in names}, table.index)
    start, stop = (rows.numbers(code, allow_missing=True) for code in formula.response[:2])
    known = ~np.isnan(start + stop)
    return seem_histories(replace(frame, start=start[known], time=stop[known], rows_are_subjects=False))


def _fitted_subjects(frame: ModelFrame) -> Population:
    """A subject counts once, however many rows it has."""
    table = frame.variable_table()
    whole = Population(table, frame.case_weights, np.arange(len(frame)))
    cure = "give data= with a row for each subject"
    if frame.start is None:
        return whole
    if (subject := subject_codes(frame)) is None:
        if seem_histories(frame):
            raise ValueError(f"These (start, stop] rows seem to be several for each subject. Fit with id=, or {cure}.")
        return whole
    return _first_rows(whole, subject, frame.start, cure)


def _first_rows(whole: Population, subject: np.ndarray, start: np.ndarray, cure: str) -> Population:
    if changing := [name for name, count in whole.table.groupby(subject).nunique().max().items() if count > 1]:
        raise ValueError(
            f"{show(changing)} changes within subjects, and standardising holds every covariate fixed from time 0. To "
            f"hold it at chosen values, {cure}."
        )
    is_first = np.zeros(len(subject), bool)
    order = np.lexsort((start, subject))
    is_first[order[np.diff(subject[order], prepend=-1) > 0]] = True
    return whole.take(is_first)


def _marked(whole: Population, among: RowChoice, frame: ModelFrame) -> np.ndarray:
    if isinstance(among, Mapping):
        marked = np.ones(len(whole.table), bool)
        for name, own in among.items():
            column = find_column(whole.table, name if whole.rows is None else variable_name(frame, name))
            factor = used_levels(as_factor(read_column(column)))
            known = {meaning(level): code for code, level in enumerate(factor.categories)}
            wanted = list(own) if pd.api.types.is_list_like(own) else [own]
            if absent := [value for value in wanted if meaning(value) not in known]:
                raise ValueError(f"No row has {show(absent)} as its {name!r}, which holds {show(factor.categories)}.")
            marked &= np.isin(factor.codes, [known[meaning(value)] for value in wanted])
        return marked
    count = len(whole.table if whole.rows is None else frame.kept)
    if (marks := np.asarray(among)).dtype != bool or marks.shape != (count,):
        raise ValueError(f"among must be a dict such as {{'trt': 1}}, or True or False for each of the {count:,} rows.")
    rows = slice(None) if whole.rows is None else np.flatnonzero(frame.kept)[whole.rows]
    if isinstance(among, pd.Series) and not among.index[rows].equals(whole.table.index):
        raise ValueError("among has another index than the table. Align the two, or pass among.to_numpy().")
    return marks[rows]
