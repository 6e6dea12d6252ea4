"""A table and a formula as checked arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survjax.frames.coding import Coding, code_rows, read_jumps, read_offset
from survjax.frames.design import Design, learn_design
from survjax.frames.expressions import excluded_value
from survjax.frames.factors import is_text, used_levels
from survjax.frames.formula import Formula, parse
from survjax.frames.response import check_censoring_code, merge_close_times, read_event, read_time
from survjax.frames.strata import codes_or_zeros
from survjax.frames.table import Column, as_numbers, as_table, find_column, is_missing, read_argument, read_column
from survjax.frames.usage import check_usage
from survjax.messages import counted, show_rows, warn


@dataclass(frozen=True)
class ModelFrame:
    """The rows that a model is fitted to, in the caller's order. No array is shared with the caller's table."""

    coding: Coding
    X: np.ndarray
    time: np.ndarray
    start: np.ndarray | None
    status: Any  # boolean, or the causes as they were given
    offset: np.ndarray | None
    strata: np.ndarray | None  # codes
    weights: np.ndarray | None
    cluster: np.ndarray | None  # codes
    cluster_labels: pd.Index | None
    jumps: dict[str, np.ndarray]  # the times of each jump() term; infinity for never
    variables: dict[str, Column]  # the columns that the right side reads
    index: pd.Index
    kept: np.ndarray  # which of the table's rows these are

    @property
    def names(self) -> tuple[str, ...]:
        """The columns of X."""
        return self.coding.design.names

    @property
    def stratum_codes(self) -> np.ndarray:
        """`strata`, or zeros if there are none."""
        return codes_or_zeros(self.strata, len(self))

    @property
    def group_labels(self) -> pd.Index:
        """The name of each stratum, as a group with its own curve."""
        return pd.Index(["all"]) if self.coding.strata is None else self.coding.strata.labels().rename("group")

    def __len__(self) -> int:
        return len(self.time)

    def with_matrix(self, X: np.ndarray, names: Any) -> "ModelFrame":
        """The same rows with a design matrix that was made by hand. It cannot code new rows."""
        return replace(self, X=X, coding=replace(self.coding, design=replace(self.coding.design, names=tuple(names))))

    def with_terms(self, terms: Any) -> "ModelFrame":
        """The same rows under some of the formula's terms."""
        formula = self.coding.formula.with_terms(terms)
        design, X = learn_design(formula, self.variables, self.index)
        coding = Coding(formula, design, self.coding.strata)
        return replace(self, coding=coding, X=X, variables={name: self.variables[name] for name in coding.variables})


def build_frame(
    formula: str,
    data: Any,
    weights: Any = None,
    cluster: Any = None,
    *,
    merge_times: bool = True,
    specials: tuple[str, ...] = ("strata", "offset", "cluster"),
    causes: bool = False,
    groups: bool = False,
    coding: Coding | None = None,
) -> ModelFrame:
    """Check and code a table.

    Rows with missing values and empty intervals are dropped with a warning, and rows of weight zero without one.

    Args:
        specials: the special terms that this model takes.
        causes: leave the status as it is given, for a model with several kinds of event.
        groups: read every term as a grouping column, as curves and the log-rank test do.
        coding: code the rows as an earlier frame's were.
    """
    if not isinstance(formula, str):
        raise TypeError(f"The formula comes first, as text, then the data; found {type(formula).__name__}.")
    table = as_table(data)
    names = table.columns.tolist()
    parsed = coding.formula if coding else parse(formula, tuple(map(str, names)))
    if refused := [name for name, _ in parsed.specials if name not in specials]:
        raise ValueError(f"This model does not take a {refused[0]}() term. Take it out of the formula.")
    if groups:
        parsed = parsed._replace(terms=(), specials=(("strata", tuple(parsed.factors)), *parsed.specials))
    if not len(table):
        raise ValueError("The table has no rows. Check the filter or the file that it came from.")

    required = list(dict.fromkeys(parsed.variables(*parsed.response, *parsed.special("cluster")) + parsed.predictors))
    series = {name: find_column(table, name, names) for name in required + parsed.jump_variables}
    values = {name: read_column(column) for name, column in series.items()}
    text = [name for name in values if is_text(series[name], values[name])]
    extras = {key: read_argument(table, key, given) for key, given in (("weights", weights), ("cluster", cluster))
              if given is not None}  # fmt: skip
    gaps = parsed.gaps([*parsed.response, *parsed.special("cluster"), *parsed.predictor_terms], values)
    kept = _complete_rows(gaps | {name: is_missing(column) for name, column in extras.values()}, table.index)
    case_weights = None if weights is None else _weights(*extras["weights"], kept, table.index)
    if case_weights is not None:
        kept &= case_weights > 0
    start, time, kept = _intervals(parsed, values, kept, table.index, merge_times)

    values, index = _select(values, kept), table.index if kept.all() else table.index[kept]
    if coding is None:
        check_usage(parsed, values, text)
    status = parsed.evaluate(parsed.response[-1], values)
    if excluded := excluded_value(parsed.response[-1]):
        check_censoring_code(parsed.evaluate(excluded[0], values), parsed.label(excluded[0]), excluded[1])
    status = status.copy() if causes else read_event(status, parsed.label(parsed.response[-1]))
    coding, X, strata = code_rows(parsed, values, index, coding)
    clusters = [parsed.evaluate(expression, values) for expression in parsed.special("cluster")]
    clusters += [extras["cluster"][1][kept]] if cluster is not None else []
    if len(clusters) > 1:
        raise ValueError("The cluster is given more than once. Use either cluster= or one cluster() term.")
    cluster_codes, cluster_labels = pd.factorize(clusters[0], sort=True) if clusters else (None, None)
    return ModelFrame(
        coding=coding,
        X=X,
        time=time,
        start=start,
        status=status,
        offset=read_offset(parsed, values, index) if parsed.special("offset") else None,
        strata=strata,
        weights=None if case_weights is None else case_weights[kept],
        cluster=cluster_codes,
        cluster_labels=None if cluster_labels is None else pd.Index(np.asarray(cluster_labels)),
        jumps=read_jumps(parsed, values, index),
        variables={name: _own_copy(name, values[name], coding.design, X) for name in coding.variables},
        index=index,
        kept=kept,
    )


def require_events(frame: ModelFrame) -> None:
    """Refuse a frame in which every row is censored."""
    if not frame.status.any():
        formula = frame.coding.formula
        raise ValueError(
            f"There are no events: {formula.label(formula.response[-1])!r} is 0 or False in all "
            f"{counted(len(frame), 'row')}. Check which value marks an event, and whether the column is text."
        )


def _select(values: dict[str, Column], kept: np.ndarray) -> dict[str, Column]:
    if not kept.all():
        values = {name: column[kept] for name, column in values.items()}
    return {
        name: used_levels(column) if isinstance(column, pd.Categorical) else column for name, column in values.items()
    }


def _complete_rows(lacking: dict[str, np.ndarray], index: pd.Index) -> np.ndarray:
    missing, counts = np.zeros(len(index), bool), []
    for name, gaps in lacking.items():
        if gaps.any():
            missing |= gaps
            counts.append(f"{name!r} ({gaps.sum():,})")
    if missing.all():
        raise ValueError(f"No rows are left: all have missing values, in {', '.join(counts)}. Fill or leave these out.")
    if counts:
        warn(f"Dropped {show_rows(index, missing)} with missing values in {', '.join(counts)}.")
    return ~missing


def _weights(name: str, column: Column, kept: np.ndarray, index: pd.Index) -> np.ndarray:
    weights = np.where(kept, as_numbers(column, name, index, allow_missing=True), 0)
    if (weights < 0).any():
        raise ValueError(f"The weight {name!r} is negative in {show_rows(index, weights < 0)}. Weights must be >= 0.")
    if not weights.any():
        raise ValueError(f"The weight {name!r} is zero in every row, so no rows are left.")
    return weights


def _intervals(
    formula: Formula, values: dict[str, Column], kept: np.ndarray, index: pd.Index, merge_times: bool
) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
    """Start and stop times, and the rows that are still kept."""
    expressions, names = formula.response[:-1], [formula.label(part) for part in formula.response[:-1]]
    values = _select({name: values[name] for name in formula.variables(*expressions)}, kept)
    index, tidy = index if kept.all() else index[kept], merge_close_times if merge_times else np.copy
    time = read_time(formula.evaluate(expressions[-1], values), names[-1], index)
    if len(expressions) == 1:
        return None, tidy(time), kept
    start = as_numbers(formula.evaluate(expressions[0], values), names[0], index)
    start, time = np.split(tidy(np.concatenate([start, time])), 2)
    if (start > time).any():
        raise ValueError(
            f"{names[0]!r} is later than {names[1]!r} in {show_rows(index, start > time)}. Mend those rows, or check "
            "the order Surv(start, stop, status)."
        )
    if (empty := start == time).all():
        raise ValueError(f"{names[0]!r} equals {names[1]!r} in every row, so no rows are ever at risk.")
    if empty.any():
        warn(f"Dropped {show_rows(index, empty)} in which {names[0]!r} equals {names[1]!r}: they are never at risk.")
        kept = kept.copy()
        kept[kept] = ~empty
    return start[~empty], time[~empty], kept


def _own_copy(name: str, column: Column, design: Design, X: np.ndarray) -> Column:
    """A column that later edits to the caller's table cannot reach; X already holds the plain numeric ones."""
    return X[:, design.names.index(name)] if name in design.names and column.dtype == float else column.copy()
