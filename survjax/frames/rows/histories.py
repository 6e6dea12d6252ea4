"""Rows that follow subjects through several states: their checks, and the transitions that they make."""

import re
from collections.abc import Iterable
from dataclasses import replace
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.formula.evaluator import Evaluator
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Label, PerRow, Subjects, Table
from survjax.frames.levels import as_factor, meaning, used_levels
from survjax.frames.response import check_censoring_code, merge_close_times, refuse_blank_outcomes
from survjax.frames.rows.subjects import as_subjects, read_subjects
from survjax.frames.table import Column, as_table, find_column, is_missing, read_argument, read_column
from survjax.frames.text_checks import check_missing_marks, check_spelling
from survjax.messages import each_subject, show

MAX_STATES, FIRST_STATE = 20, "start"
_NO_EVENT = re.compile(r"0|no|none|no[ _-]?event|cens.*|alive|lost.*|ltfu|end.*|same")


class Graph(NamedTuple):
    """The states, and the transitions between them that occur."""

    states: tuple
    sources: np.ndarray  # (transitions,) the states' numbers
    targets: np.ndarray

    @property
    def pairs(self) -> tuple[tuple[Label, Label], ...]:
        """Each transition, as the names of its states."""
        return tuple((self.states[a], self.states[b]) for a, b in zip(self.sources, self.targets))

    def undecided(self, is_first: np.ndarray) -> np.ndarray:
        """Marks the states that a subject may or may not be in later, who starts in one of those that are marked."""
        reached = is_first.copy()
        for _ in self.states:
            reached[self.targets[reached[self.sources]]] = True
        return reached & (reached.sum() > 1)

    def number(self, state: Label, argument: str = "state") -> int:
        """A state's place."""
        known = list(map(meaning, self.states))
        if state is None or pd.api.types.is_list_like(state) or meaning(state) not in known:
            raise ValueError(f"Give {argument}= as one of {show(self.states, 20)}, not {state!r}.")
        return known.index(meaning(state))


class Histories(NamedTuple):
    """Rows whose status is the number of their transition, from 1; or 0 if they end in none."""

    frame: ModelFrame
    graph: Graph
    state: np.ndarray  # (n,) in which each row is spent
    entered: np.ndarray  # (n,) when its stay began, or else the subject's follow-up
    is_first: np.ndarray  # of its subject's rows
    is_last: np.ndarray

    @property
    def table(self) -> pd.DataFrame:
        """The number of each transition, and of the subjects whose follow-up ends in each state with none."""
        states, status = self.graph.states, self.frame.status
        counts = np.zeros((len(states), len(states) + 1), int)
        counts[self.graph.sources, self.graph.targets] = np.bincount(status)[1:]
        counts[:, -1] = np.bincount(self.state[self.is_last & (status == 0)], minlength=len(states))
        return pd.DataFrame(counts, pd.Index(states, name="from"), pd.Index([*states, "(censored)"], name="to"))


def star(frame: ModelFrame, causes: tuple) -> Histories:
    """Competing risks as histories, in which every transition leaves the first state."""
    graph = Graph((FIRST_STATE, *causes), np.zeros(len(causes), int), np.arange(1, len(causes) + 1))
    start = np.zeros(len(frame)) if frame.start is None else frame.start
    is_last: np.ndarray = np.ones(len(frame), bool)
    if frame.subject is not None:
        is_last = pd.Series(frame.time).groupby(frame.subject).transform("max") == frame.time
    return Histories(frame, graph, np.zeros(len(frame), int), start, np.ones(len(frame), bool), np.asarray(is_last))


def read_histories(
    frame: ModelFrame,
    data: Table,
    id: Subjects | None,
    state: PerRow | None,
    censored: Label | None,
    states: Iterable[Label] | None,
) -> Histories:
    """Check each subject's rows, with those that the frame has dropped for their covariates or weights.

    Args: state: the column of the state in each row; None to start everyone in one. states: their names, in order.
    """
    table, formula = as_table(data), frame.coding.formula
    if id is None and frame.start is not None:
        raise ValueError("Rows with several states need their subjects. Name the column with id=.")
    if id is False:
        frame, id = replace(frame, rows_are_subjects=True), None
    rows = Evaluator(
        formula, {k: read_column(find_column(table, k)) for k in formula.variables(*formula.response)}, table.index
    )
    *edges, outcome = formula.response
    times = [rows.numbers(code, allow_missing=True) for code in edges]
    if frame.start is None:
        times.insert(0, np.zeros(len(table)))
    to, name = rows.column(outcome), formula.label(outcome)
    if censored is None:
        refuse_blank_outcomes(to, name)
    known = ~(np.isnan(times[0]) | np.isnan(times[1]) | is_missing(to))
    start, stop = np.split(merge_close_times(np.concatenate([own[known] for own in times])), 2)
    subject, labels = (np.arange(known.sum()), table.index[known]) if id is None else read_subjects(table, id, known)
    stated = None if state is None else read_argument(table, "state", state)
    found, source, target = _codes(name, to[known], None if stated is None else (stated[0], stated[1][known]), censored)

    def refuse(marked: np.ndarray, fault: str, cure: str) -> None:
        if marked.any():
            raise ValueError(f"{each_subject(np.asarray(labels)[np.unique(subject[marked])])} has {fault}. {cure}")

    if frame.start is not None:
        cure = "Part the two transitions by a small time, such as half a day."
        refuse((start == stop) & (target >= 0), "a transition in a row that has no length", cure)
    order = np.lexsort((stop, start, subject))
    subject, start, stop, source, target = (own[order] for own in (subject, start, stop, source, target))
    is_first = np.diff(subject, prepend=-1) != 0
    refuse(~is_first & (start < np.roll(stop, 1)), "overlapping rows", "Fix them, or check id=.")
    refuse(
        ~is_first & (start > np.roll(stop, 1)), "a gap between rows", "Fill it, or end the follow-up where it begins."
    )
    begins = is_first | (np.roll(target, 1) >= 0)
    stay = np.maximum.accumulate(np.where(begins, np.arange(len(order)), 0))
    current = np.where(is_first, source, np.roll(target, 1))[stay]
    if stated is not None:
        refuse(source < 0, f"no value of {stated[0]!r}", "Give every row its state.")
        refuse(
            source != current, f"a value of {stated[0]!r} that is not the state last entered", f"Fix it, or {name!r}."
        )

    kept = np.argsort(order)[frame.kept[known]]
    pairs = np.where(target < 0, -1, current * len(found) + target)
    if (lost := np.setdiff1d(pairs[pairs >= 0], pairs[kept])).size:
        raise ValueError(
            f"The transition {show((found[k // len(found)], found[k % len(found)]) for k in lost)} occurs only in rows "
            "with a missing value or no weight, and so would be taken for impossible. Fill in those rows, or drop "
            "those subjects."
        )
    current, target, entered = current[kept], target[kept], start[stay][kept]
    names = _ordered(found, current, target, entered, states)
    renumbered = np.array([*(names.index(own) if own in names else -1 for own in found), -1])
    current, target = renumbered[current], renumbered[target]
    if (target < 0).all():
        raise ValueError(f"There are no transitions: {name!r} is {censored!r} in every row. Check the column.")
    keys, number = np.unique(np.where(target < 0, -1, current * len(names) + target), return_inverse=True)
    graph = Graph(tuple(names), *np.divmod(keys[keys >= 0], len(names)))
    frame = replace(frame, status=(number + (keys[0] >= 0)).astype(np.int32), exposed=current[:, None] == graph.sources)
    if id is not None:
        frame = as_subjects(frame, *read_subjects(table, id, frame.kept))
        frame = replace(frame, id_column=id if isinstance(id, str) else None)
    return Histories(frame, graph, current, entered, is_first[kept], np.roll(is_first, -1)[kept])


def _may_lack_censoring(to: Column, has_states: bool, censored: Label) -> bool:
    """Whether a column that lacks the code for censoring is taken to have no censored row, and not another code."""
    if not isinstance(to, pd.Categorical):
        return has_states and not isinstance(censored, str) and not pd.isna(censored)
    labels = [str(label).strip().casefold() for label in used_levels(to).categories]
    is_misspelt = bool(get_close_matches(str(censored).casefold(), labels, 1, 0.75))
    return has_states and censored != "" and not is_misspelt and not any(map(_NO_EVENT.fullmatch, labels))


def _codes(
    name: str, to: Column, stated: tuple[str, Column] | None, censored: Label
) -> tuple[list, np.ndarray, np.ndarray]:
    """The states that are named; and each row's own and its next, by number, with -1 for none."""
    if censored is not None and not _may_lack_censoring(to, stated is not None, censored):
        check_censoring_code(to, name, censored)
    found: dict = {FIRST_STATE: FIRST_STATE} if stated is None else {}

    def numbered(label: str, column: Column, skipped: Label) -> np.ndarray:
        factor = used_levels(as_factor(column))
        if isinstance(column, pd.Categorical):
            check_spelling(label, factor)
            check_missing_marks(label, factor[factor != skipped] if skipped in factor.categories else factor)
        values = [int(v) if isinstance(v, float) and v.is_integer() else v for v in factor.categories.tolist()]
        if len(values) > MAX_STATES + 1:
            raise ValueError(f"{label!r} has {len(values):,} values, past the limit of {MAX_STATES} states. Check it.")
        for value in (value for value in values if meaning(value) != meaning(skipped)):
            found.setdefault(meaning(value), value)
        places = [-1 if meaning(value) == meaning(skipped) else list(found).index(meaning(value)) for value in values]
        return np.array([*places, -1])[factor.codes]

    source = np.zeros(len(to), int) if stated is None else numbered(*stated, None)
    target = numbered(name, to, censored)
    return list(found.values()), source, target


def _ordered(
    found: list, current: np.ndarray, target: np.ndarray, entered: np.ndarray, given: Iterable[Label] | None
) -> list:
    """The states of the fitted rows: as given, or else by when they are entered, and then the final ones by name."""
    used = np.union1d(current, target[target >= 0])
    if given is not None:
        by_meaning = {meaning(found[k]): found[k] for k in used}
        names = [by_meaning.get(meaning(name), name) for name in given]
        if len(set(names)) < len(names) or not {*by_meaning.values()} <= {*names} or len(names) > MAX_STATES:
            raise ValueError(f"states must list each of {show(by_meaning.values(), 20)} once, not {given!r}.")
        return names

    def key(k: int) -> tuple:
        is_final = not (current == k).any()
        return is_final, 0.0 if is_final else round(float(entered[current == k].mean()), 9), str(found[k])

    return [found[k] for k in sorted(used, key=key)]
