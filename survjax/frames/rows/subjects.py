"""Checks that the rows of each subject make one history."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Subjects, Table
from survjax.frames.strata import as_pairs
from survjax.frames.table import as_table, check_identifiers, read_argument
from survjax.messages import each_subject, show, warn

_STATES_CURE = "If subjects go on to further states, use multistate, or aalen_johansen with the column of states."


def history_faults(
    subject: np.ndarray, labels: pd.Index | np.ndarray, frame: ModelFrame, recurrent: bool = False
) -> str:
    """What is wrong with the subjects' rows, or nothing: they may not overlap, nor go on after a failure
    unless events are `recurrent`."""
    start = np.zeros(len(frame)) if frame.start is None else frame.start
    order = np.lexsort((start, subject))
    earlier, later = order[:-1], order[1:]
    faults = {
        "overlapping intervals": start[later] < frame.time[earlier],
        "conflicting outcomes: rows after a failure": (frame.status[earlier] > 0) & (not recurrent),
    }
    for fault, marked in faults.items():
        if (found := np.unique(subject[later][marked & (subject[later] == subject[earlier])])).size:
            return f"{each_subject(labels[found])} has {fault}, by id=."
    return ""


def with_subjects(
    frame: ModelFrame, data: Table, id: Subjects | None, recurrent: bool = True, cure: str = ""
) -> ModelFrame:
    """Refuse subjects whose rows cannot be one history. If the frame has no clusters, the subjects take their place."""
    estimation = frame.estimation
    if id is None and estimation is not None and (known := estimation.model.labels) is not None:
        id = known.to_numpy()[estimation.model.subject[estimation.places]]
    if id is None or id is False:
        return frame if id is None else replace(frame, rows_are_subjects=True)
    subject, labels = read_subjects(data, id, frame.kept)
    if estimation is not None and frame.cluster is None:
        frame = replace(frame, estimation=estimation.grouped(*read_argument(as_table(data), "id", id)[::-1]))
    if fault := history_faults(subject, np.asarray(labels), frame, recurrent):
        usual = "Fix those rows; or if they are different subjects in one group, use cluster=."
        usual += f" {_STATES_CURE}" if "after a failure" in fault else ""
        raise ValueError(f"{fault} {cure or usual}")
    return replace(as_subjects(frame, subject, labels), id_column=id if isinstance(id, str) else None)


def read_subjects(data: Table, id: Subjects, kept: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    """The codes of the kept rows' subjects, and their labels."""
    name, column = read_argument(as_table(data), "id", id)
    check_identifiers(name, column)
    subject, labels = pd.factorize(column[kept], sort=True)
    if (subject < 0).any():
        raise ValueError("id is missing in some rows. Name every row's subject.")
    return subject, labels


def as_subjects(frame: ModelFrame, subject: np.ndarray, labels: np.ndarray) -> ModelFrame:
    """The frame with these subjects, which are its clusters if it has none."""
    frame = replace(frame, subject=subject)
    if frame.cluster is None:
        return replace(frame, cluster=subject, cluster_labels=pd.Index(np.asarray(labels)), clusters_are_subjects=True)
    if len(np.unique(as_pairs(subject, frame.cluster))) > len(labels):
        raise ValueError("A subject of id= lies in several clusters. Give all of a subject's rows the same cluster.")
    return frame


def subject_codes(frame: ModelFrame) -> np.ndarray | None:
    """Which (start, stop] rows are one subject's, where that is known."""
    if frame.start is None or frame.subject is not None:
        return frame.subject
    is_each_one = frame.cluster is not None and not history_faults(frame.cluster, np.arange(len(frame)), frame, True)
    return frame.cluster if is_each_one else None


def check_single_failures(frame: ModelFrame) -> None:
    """Without id=, catch rows that go on after a failure, which competing risks would take for new subjects."""
    if frame.start is None:
        return
    if frame.cluster is not None:  # often meant as subjects, but they may be groups of them
        if fault := history_faults(frame.cluster, frame.cluster_labels, frame):
            warn(f"{fault} If the clusters are groups of subjects, name the subjects with id=.")
        return
    message = (
        "Rows start at the times at which others end in a failure, as if subjects went on after it. Name the subjects "
        f"with id=, or give id=False if each row is a subject. {_STATES_CURE}"
    )
    failed = frame.status > 0
    starts = _starts_at_stops(frame.start, frame.time[failed], frame.time[~failed])
    following, apart = (np.sum(failed[:-lag] & (frame.time[:-lag] == frame.start[lag:])) for lag in (1, 3))
    is_certain = starts.is_unlikely and (starts.matched == starts.total or starts.by_chance < starts.matched / 10)
    if is_certain or following - 2 * apart > 4 * np.sqrt(apart + 1):
        raise ValueError(message)
    if starts.is_suspect:
        warn(message)


class _LateStarts(NamedTuple):
    """How many of them the end of another row matches, how many it would by chance, and how many there are."""

    matched: int
    by_chance: int
    total: int

    @property
    def is_unlikely(self) -> bool:
        return self.matched - self.by_chance > 4 * np.sqrt(self.by_chance + 1)

    @property
    def is_suspect(self) -> bool:
        return self.is_unlikely or self.by_chance < self.matched == self.total


def _starts_at_stops(start: np.ndarray, stop: np.ndarray, other_stop: np.ndarray) -> _LateStarts:
    """The late starts that no `other_stop` explains, matched against `stop`.

    Chance is what they match when moved by their own spacing, which keeps them on any grid that they are rounded to.
    """
    starts, late = np.unique(start, return_counts=True)
    stop, other_stop = np.sort(stop), np.sort(other_stop)
    gaps = np.diff(starts)
    slack = 1e-9 * np.abs(starts).max()

    def ending_at(own: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(own, times + slack, "right") - np.searchsorted(own, times - slack)

    excess = np.maximum(late - ending_at(other_stop, starts), 0)[1:]
    units = np.quantile(gaps, [0, 0.5, 0.75], method="lower") if len(gaps) else gaps
    found = [
        np.minimum(excess, ending_at(stop, starts[1:] + shift)).sum() for shift in (0, *units, *np.negative(units))
    ]
    return _LateStarts(int(found[0]), int(max(found[1:], default=0)), int(excess.sum()))


def has_dependent_events(frame: ModelFrame) -> bool:
    """Whether clusters were given, or a subject has several events."""
    if frame.cluster is None or not frame.clusters_are_subjects:
        return frame.cluster is not None
    return bool(np.bincount(frame.cluster, frame.status > 0).max() > 1)


def groups_subjects(frame: ModelFrame) -> bool:
    """Whether some cluster holds several subjects, and not just the rows of one history."""
    return frame.cluster is not None and bool(history_faults(frame.cluster, np.arange(len(frame)), frame))


def seem_histories(frame: ModelFrame) -> bool:
    """Whether rows with no subjects start where others stop, beyond chance, as the rows of one subject would."""
    if frame.start is None or frame.rows_are_subjects or len(frame) < 2:
        return False
    neighbours, apart = (np.mean(frame.time[:-lag] == frame.start[lag:]) if lag < len(frame) else 0 for lag in (1, 3))
    return bool(neighbours > max(0.2, 2 * apart)) or _starts_at_stops(frame.start, frame.time, np.empty(0)).is_suspect


def require_subjects(frame: ModelFrame) -> None:
    """Ahead of a number that depends on which rows are one subject's."""
    if frame.cluster is None and seem_histories(frame):
        raise ValueError(
            "These (start, stop] rows seem to be several for each subject, and the answer depends on whose they are. "
            "Name the subjects with id= in the fit; or if each row is a subject, give id=False."
        )


def require_one_row_each(frame: ModelFrame) -> None:
    """After a competing failure a covariate has no path, so start times can only be those of delayed entry."""
    message = (
        "The Fine-Gray model takes one (start, stop] row a subject, for delayed entry, and these seem to have "
        "several. Use model='cox' or 'piecewise'; or if each row is a subject, give id=False."
    )
    is_unnamed = frame.subject is None
    if seem_histories(frame) if is_unnamed else pd.Series(frame.subject).duplicated().any():
        raise ValueError(message)


def row_order(frame: ModelFrame) -> np.ndarray:
    """An order that does not depend on the table's."""
    if frame.start is not None:
        return _subject_order(frame)
    order = np.argsort(frame.time)
    if np.diff(frame.time[order]).all():
        return order
    return np.lexsort((frame.case_weights, *frame.jumps.values(), *frame.X.T, frame.status, frame.time))


def _subject_order(frame: ModelFrame) -> np.ndarray:
    """Rows by subject and time, once each subject is known to be followed from 0 with no gap."""
    frame = frame.with_units() if frame.rows_are_subjects else frame
    if frame.cluster is None or frame.cluster_labels is None or frame.start is None:
        raise ValueError("With (start, stop] rows, name the subjects with id=, since time adds up within each.")
    order = np.lexsort((frame.start, frame.cluster))
    subject, start, stop = frame.cluster[order], frame.start[order], frame.time[order]
    continues = np.append(False, subject[1:] == subject[:-1])
    is_detached = start != np.where(continues, np.roll(stop, 1), 0)
    changes_weight = np.diff(frame.case_weights[order], prepend=0) != 0
    faults = {
        "do not start at 0, or have gaps or overlaps; the model needs the whole history": is_detached,
        "go on after an event; keep the rows up to the first event": continues & np.roll(frame.status[order], 1),
        "differ in their weights; give each subject one": continues & changes_weight,
    }
    for fault, marked in faults.items():
        if marked.any():
            raise ValueError(f"The rows of subject {show(frame.cluster_labels[np.unique(subject[marked])])} {fault}.")
    return order
