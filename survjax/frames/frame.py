"""A table and a formula as checked arrays."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survjax.frames.coding import Coding, NewRows, any_of, learn_coding, read_jumps, read_offset
from survjax.frames.formula.design import MAX_COLUMNS, Design
from survjax.frames.formula.evaluator import Evaluator
from survjax.frames.formula.inspection import excluded_value, penalised_splines
from survjax.frames.formula.parser import parse, parse_part
from survjax.frames.formula.terms import NO_INTERCEPT, Term
from survjax.frames.formula.time_transform import learn_tt, read_tt
from survjax.frames.formula.times import read_intervals, read_limits
from survjax.frames.formula.zones import zone_of, zones_of
from survjax.frames.inputs import Numbers, PerRow, Table, Weights
from survjax.frames.levels import as_factor, used_levels
from survjax.frames.response import check_censoring_code, check_censoring_flag, read_event
from survjax.frames.rows.estimation import Estimated, Estimation
from survjax.frames.snapping import snapped
from survjax.frames.strata import codes_or_zeros
from survjax.frames.table import (
    Column,
    ColumnFinder,
    as_numbers,
    as_table,
    check_identifiers,
    is_missing,
    read_argument,
    read_column,
)
from survjax.frames.text_checks import is_text
from survjax.frames.usage import check_nesting, check_usage
from survjax.messages import counted, show_rows, warn

# The fields of a frame that have an entry for each row.
_BY_ROW: tuple[str, ...] = ("X", "time", "start", "status", "offset", "strata", "weights", "cluster", "index")
_BY_ROW += ("limits", "tt", "subject", "exposed", "weighed")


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
    limits: np.ndarray | None = None  # (n, 2) between which the time lies, if some are censored on the left or inside
    tt: np.ndarray | None = None  # (n, columns) the arguments of tt()
    frailty: pd.Categorical | None = None
    has_other_causes: bool = False  # whose failures count as censored here
    tt_columns: tuple[tuple[int, str], ...] = ()  # each one's term, and the end of its name
    clusters_are_subjects: bool = False  # they come from id=, and only join the rows of one history
    correction: str | None = None  # of robust variances, for the number of clusters: "jackknife", "cr1p" or "none"
    subject: np.ndarray | None = None  # the codes of id=
    exposed: np.ndarray | None = None  # (n, transitions) marks those that each row is at risk of; None for all
    weights_are_counts: bool = False  # of identical subjects; or else they are sampling weights
    rows_are_subjects: bool = False  # with no clusters, no two (start, stop] rows are one subject's
    id_column: str | None = None  # the name that id= gave
    t_df: float = np.inf  # of the t distribution that robust limits and tests use
    estimation: Estimation | None = None  # of the weights
    weighed: np.ndarray | None = None  # each row's place in the table that those were estimated from
    is_lin_ying: bool = False  # in a case-cohort sample, the cohort's own part of the variance is the model's

    @property
    def names(self) -> tuple[str, ...]:
        """The columns of X."""
        return self.coding.design.names

    @property
    def stratum_codes(self) -> np.ndarray:
        """`strata`, or zeros if there are none."""
        return codes_or_zeros(self.strata, len(self))

    @property
    def case_weights(self) -> np.ndarray:
        """`weights`, or ones."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def has_sampling_weights(self) -> bool:
        """Whether it has weights that are not counts."""
        return self.weights is not None and not self.weights_are_counts

    @property
    def counts(self) -> np.ndarray | None:
        """How many identical rows each stands for, by its weight or by the counts behind an estimated one."""
        if self.estimation is None or (copies := self.estimation.model.copies) is None:
            return self.weights if self.weights_are_counts else None
        return copies[self.estimation.model.subject[self.weighed]]

    @property
    def offsets(self) -> np.ndarray:
        """`offset`, or zeros."""
        return np.zeros(len(self)) if self.offset is None else self.offset

    @property
    def units(self) -> np.ndarray:
        """The codes of the independent units: the clusters, or else the rows."""
        return np.arange(len(self)) if self.cluster is None else self.cluster

    @property
    def group_labels(self) -> pd.Index:
        """The name of each stratum, as a group with its own curve."""
        return pd.Index(["all"]) if self.coding.strata is None else self.coding.strata.labels().rename("group")

    @property
    def origin(self) -> float:
        """When follow-up begins: at the first entry, or at 0."""
        return 0.0 if self.start is None else max(float(self.start.min()), 0.0)

    def snapped(self, times: Numbers) -> np.ndarray:
        """Requested times, of which those within rounding error of a row's are that one."""
        return snapped(times, np.sort(self.time if self.start is None else np.append(self.time, self.start)))

    def __len__(self) -> int:
        return len(self.time)

    def with_matrix(self, X: np.ndarray, names: Iterable[str]) -> "ModelFrame":
        """The same rows with a design matrix that was made by hand. It cannot code new rows."""
        return replace(self, X=X, coding=replace(self.coding, design=replace(self.coding.design, names=tuple(names))))

    def with_units(self) -> "ModelFrame":
        """The frame in which each row is a subject, if it has no clusters, so that copies of a row stay one unit."""
        if self.cluster is not None:
            return self
        return replace(self, cluster=self.units, cluster_labels=self.index, clusters_are_subjects=True)

    def take(self, rows: np.ndarray | slice) -> "ModelFrame":
        """Some of the rows, by position, under the same coding. They may repeat."""
        own: dict = {name: getattr(self, name)[rows] for name in _BY_ROW if getattr(self, name) is not None}
        for name in ("jumps", "variables"):
            own[name] = {key: column[rows] for key, column in getattr(self, name).items()}
        return replace(self, **own, kept=np.ones(len(own["time"]), bool))

    def subset(self, rows: np.ndarray) -> "ModelFrame":
        """Some of the rows as a frame of their own: its strata and clusters are those that occur."""
        part = self.take(rows)
        if part.strata is not None and self.coding.strata is not None:
            used, codes = np.unique(part.strata, return_inverse=True)
            strata = replace(self.coding.strata, keys=self.coding.strata.keys[used])
            part = replace(part, strata=codes, coding=replace(self.coding, strata=strata))
        if part.cluster is not None and self.cluster_labels is not None:
            used, codes = np.unique(part.cluster, return_inverse=True)
            part = replace(part, cluster=codes, cluster_labels=self.cluster_labels[used])
        return part

    def variable_table(self, rows: np.ndarray | slice = slice(None)) -> pd.DataFrame:
        """The columns that the right side reads, as a table of new rows."""
        table = pd.DataFrame({name: own[rows] for name, own in self.variables.items()}, self.index[rows], copy=False)
        zoned = {name: zone for name, zone in self.coding.zones.items() if name in table}
        return table.assign(
            **{name: table[name].dt.tz_localize("UTC").dt.tz_convert(zone) for name, zone in zoned.items()}
        )

    def as_new_rows(self) -> NewRows:
        """These rows, to predict for."""
        return NewRows(self.X, self.offsets, self.strata, self.jumps, np.ones(len(self), bool), self.index, tt=self.tt)

    def with_terms(self, terms: Sequence[Term]) -> "ModelFrame":
        """The same rows under some of the formula's terms."""
        rows = Evaluator(self.coding.formula.with_terms(terms), self.variables, self.index, self.coding.memory)
        coding = learn_coding(rows)[0]
        variables = {name: self.variables[name] for name in coding.variables}
        coding = replace(coding, tt=self.coding.tt)
        variables |= {name: self.variables[name] for name in coding.tt_variables if name in self.variables}
        return replace(self, coding=coding, X=coding.design.matrix(rows), variables=variables)


def build_frame(
    formula: str,
    data: Table,
    weights: Weights | None = None,
    cluster: PerRow | None = None,
    *,
    merge_times: bool = True,
    specials: tuple[str, ...] = ("strata", "offset", "cluster"),
    causes: bool = False,
    censored: tuple = (),
    groups: bool = False,
    coding: Coding | None = None,
    max_columns: int = MAX_COLUMNS,
    signed: bool = False,
    robust: bool | None = None,
    parts: Sequence[tuple[int, str, str]] = (),
    is_outcome: bool = True,
) -> ModelFrame:
    """Check and code a table.

    Rows with missing values and censored rows of no length are dropped with a warning; rows of weight zero with none.

    Args:
        specials: the special terms that this model takes.
        causes: leave the status as it is given, for a model with several kinds of event.
        censored: with `causes`, the code of no event as a tuple of one, if an event in a row of no length is an error.
        groups: read every term as a grouping column, as curves and the log-rank test do.
        coding: code the rows as an earlier frame's were.
        signed: allow negative times.
        robust: True says that the weights are sampling weights, and False that they are counts, as whole ones are.
        parts: the number, the name and the formula of each further parameter that has covariates.
        is_outcome: False if the response is a treatment, or marks the censorings.
    """
    if not isinstance(formula, str):
        raise TypeError(f"The formula comes first, as text, then the data; found {type(formula).__name__}.")
    if robust not in (None, True, False):
        raise ValueError(f"robust must be None, True or False, not {robust!r}.")
    table = as_table(data)
    names = table.columns.tolist()
    parsed = coding.formula if coding else parse(formula, tuple(map(str, names)))
    for part in parts:
        parsed = parse_part(parsed, *part, tuple(map(str, names)))
    parsed = parsed if NO_INTERCEPT in specials else parsed.without(NO_INTERCEPT)  # the model has none to remove
    if refused := [name for name, _ in parsed.specials if name not in specials]:
        if refused[0] == "interval":
            raise ValueError(
                "Only survreg, royston_parmar and kaplan_meier take type=, "
                "for times that are censored on the left or in an interval."
            )
        raise ValueError(f"This model does not take a {refused[0]}() term. Take it out of the formula.")
    if penalised_splines(parsed) and coding is None and "pspline" not in specials:
        raise ValueError("Only coxph and the parametric models take a pspline() term. Use ns() or rcs().")
    if groups:
        parsed = parsed.as_groups()
    if not len(table):
        raise ValueError("The table has no rows. Check the filter or the file that it came from.")

    required = list(dict.fromkeys(parsed.variables(*parsed.fitting_terms) + parsed.predictors))
    named = ColumnFinder(table)
    series = {name: named(name) for name in required + parsed.jump_variables}
    series = series if coding is None else coding.in_own_zones(series)
    values = {name: read_column(column) for name, column in series.items()}
    text = [name for name in values if is_text(series[name], values[name])]
    estimation = None
    if isinstance(weights, Estimated):
        if robust is False:
            raise ValueError("Estimated weights are no counts, so they need a robust variance. Leave robust=False out.")
        weights, estimation = weights._matched(table)
    extras = {key: read_argument(table, key, given) for key, given in (("weights", weights), ("cluster", cluster))
              if given is not None}  # fmt: skip
    rows = (
        coding.evaluator(values, table.index)
        if coding
        else Evaluator(parsed, values, table.index, zones_of(parsed, series))
    )
    case_weights = None if weights is None else _weights(*extras["weights"], table.index)
    if estimation is not None:
        for expression in parsed.special("cluster"):
            estimation = estimation.grouped(rows.column(expression), parsed.label(expression))
        estimation = estimation if cluster is None else estimation.grouped(*extras["cluster"][::-1])
    rows, kept = _complete_rows(rows, dict(extras.values()), case_weights)
    start, time, at_risk = read_intervals(rows, merge_times, signed, censored if causes else (0,))
    rows = rows.select(at_risk)
    kept[np.flatnonzero(kept)] = at_risk
    case_weights = None if case_weights is None else case_weights[kept]
    are_whole = case_weights is not None and estimation is None and not (case_weights % 1).any()
    if are_whole and not robust:
        rows = rows.counted(case_weights)
    elif estimation is not None and (copies := estimation.model.copies) is not None:
        rows = rows.counted(copies[estimation.model.subject[estimation.places[kept]]])

    if coding is None:
        check_usage(parsed, rows.columns, text, [name for name in series if zone_of(series[name])])
        if is_outcome:
            check_censoring_flag(parsed.bare_column(parsed.response[-1]), censored[0] if censored else 0)
    status = rows.column(parsed.response[-1])
    if excluded := excluded_value(parsed.response[-1]):
        check_censoring_code(rows.column(excluded[0]), parsed.label(excluded[0]), excluded[1], coding is None)
    status = status.copy() if causes else read_event(status, parsed.label(parsed.response[-1]))
    coding, strata = (coding, coding.stratum_codes(rows)) if coding else learn_coding(rows, max_columns)
    X = coding.design.matrix(rows)
    check_nesting(rows)
    for note in rows.notes:
        warn(note)
    clusters = [rows.column(expression) for expression in parsed.special("cluster")]
    clusters += [extras["cluster"][1][kept]] if cluster is not None else []
    if len(clusters) > 1:
        raise ValueError("The cluster is given more than once. Use either cluster= or one cluster() term.")
    if parsed.special("tt") and not coding.tt:
        coding = replace(coding, tt=learn_tt(rows))
    tt_columns = read_tt(rows, coding.tt)
    for own in clusters:
        check_identifiers(
            extras["cluster"][0] if cluster is not None else parsed.label(*parsed.special("cluster")), own
        )
    cluster_codes, cluster_labels = pd.factorize(clusters[0], sort=True) if clusters else (None, None)
    frame = ModelFrame(
        coding=coding,
        X=X,
        time=time,
        start=start,
        status=status,
        offset=read_offset(rows) if parsed.special("offset") else None,
        strata=strata,
        weights=case_weights,
        cluster=cluster_codes,
        cluster_labels=None if cluster_labels is None else pd.Index(np.asarray(cluster_labels)),
        jumps=read_jumps(rows),
        variables=_own_copies(
            {name: rows.columns[name] for name in coding.variables + coding.tt_variables}, coding.design, X
        ),
        index=rows.index,
        kept=kept,
        limits=read_limits(rows),
        tt=np.column_stack(list(tt_columns.values())) if tt_columns else None,
        tt_columns=tuple(tt_columns),
        frailty=_frailty_groups(rows),
        weights_are_counts=are_whole if robust is None else not robust,
    )
    return frame if estimation is None else replace(frame, estimation=estimation, weighed=estimation.places[kept])


def require_events(frame: ModelFrame) -> None:
    """Refuse a frame in which every row is censored."""
    if not frame.status.any():
        formula = frame.coding.formula
        raise ValueError(
            f"There are no events: {formula.label(formula.response[-1])!r} is 0 or False in all "
            f"{counted(len(frame), 'row')}. Check which value marks an event, and whether the column is text."
        )


def _complete_rows(
    rows: Evaluator, extras: dict[str, Column], weights: np.ndarray | None
) -> tuple[Evaluator, np.ndarray]:
    """The rows that have every value and a positive weight, and which those are."""
    formula, index = rows.formula, rows.index
    expressions = [*formula.fitting_terms, *formula.predictor_terms]
    gaps = rows.empty_cells(expressions) | {name: is_missing(column) for name, column in extras.items()}
    gaps = gaps if weights is None else {name: marked & (weights != 0) for name, marked in gaps.items()}
    missing = any_of(gaps, len(index))
    kept = ~missing if weights is None else ~missing & (weights > 0)
    if kept.any():
        rows = rows.select(kept)
        results = rows.missing_results(expressions)
        if (lacking := any_of(results, len(rows.index))).any():
            rows = rows.select(~lacking)
            gaps |= results
            missing[kept] = lacking
            kept &= ~missing
    counts = ", ".join(f"{name!r} ({marked.sum():,})" for name, marked in gaps.items() if marked.any())
    if not kept.any():
        raise ValueError(f"No rows are left: all have missing values, in {counts}. Fill or leave these out.")
    if counts:
        warn(f"Dropped {show_rows(index, missing)} with missing values in {counts}.")
    return rows, kept


def _weights(name: str, column: Column, index: pd.Index) -> np.ndarray:
    weights = as_numbers(column, name, index, allow_missing=True)
    if (weights < 0).any():
        raise ValueError(f"The weight {name!r} is negative in {show_rows(index, weights < 0)}. Weights must be >= 0.")
    if not weights.any():
        raise ValueError(f"The weight {name!r} is zero in every row, so no rows are left.")
    return weights


def _frailty_groups(rows: Evaluator) -> pd.Categorical | None:
    if len(codes := rows.formula.special("frailty")) > 1:
        raise ValueError("A model may have one frailty() term, of one column. Combine the groups into one.")
    return used_levels(as_factor(rows.column(codes[0]))).copy() if codes else None


def _own_copies(columns: dict[str, Column], design: Design, X: np.ndarray) -> dict[str, Column]:
    """Columns that later edits to the caller's table cannot reach; X already holds the plain numeric ones."""
    place = {name: k for k, name in enumerate(design.names)}
    return {
        name: X[:, place[name]] if name in place and column.dtype == float else column.copy()
        for name, column in columns.items()
    }
