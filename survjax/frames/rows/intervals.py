"""Subject-intervals: made from a table of visits, and split at cut points."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.inputs import Label, Numbers, PerRow, Table
from survjax.frames.response import (
    check_censoring_code,
    is_censoring_flag,
    merge_close_times,
    read_requested_times,
    read_time_point,
)
from survjax.frames.rows.timeline import Records, Timeline
from survjax.frames.table import as_numbers, as_table, find_column, read_column
from survjax.messages import counted, each_subject, show, show_rows, warn

MAX_ROWS = 10**8


def visits_to_intervals(
    visits: pd.DataFrame | dict,
    id: str,
    time: str,
    end: str,
    status: str,
    *,
    censored: Label = 0,
    cuts: Numbers | None = None,
    entry: PerRow | None = None,
) -> pd.DataFrame:
    """One row a visit in, one row a subject-interval out, with the new columns `start` and `stop`.

    This is `merge_timeline` for one table. A visit's values hold until the next, and a missing one is carried forward.

    Args:
        id, time: the columns of the subject and of the visit's time.
        end, status: the columns of the end of follow-up and the outcome there, on any or all of a subject's rows.
        censored: the `status` of intervals that end in no event.
        cuts: times at which to split further, as `split_intervals` does.
        entry: when follow-up begins, as a time or a column; by default 0. Earlier visits give their values, and no time
            at risk. A subject whose first visit is later enters then.

    The intervals are those of Hempenius and Mulder, and of R's tmerge.

    >>> import survjax as sj
    >>> visits = {"id": [1, 1], "day": [0, 3], "end": [5, 5], "dead": [1, 1]}
    >>> sj.visits_to_intervals(visits, "id", "day", "end", "dead")[["start", "stop", "dead"]].to_numpy().tolist()
    [[0.0, 3.0, 0.0], [3.0, 5.0, 1.0]]
    """
    table = without_blanks(as_table(visits))
    if clash := [name for name in ("start", "stop") if name in table and name not in (time, end)]:
        raise ValueError(f"The table already has a column {clash[0]!r}, which the intervals need. Rename it.")
    subject, labels = pd.factorize(find_column(table, id), sort=True)
    if not len(table):
        raise ValueError("The table has no visits. Check the filter or the file that it came from.")
    if (subject < 0).any():
        raise ValueError(f"{id!r} is missing in {show_rows(table.index, subject < 0)}. Fix or drop those rows.")
    when, until = (
        as_numbers(read_column(find_column(table, name)), name, table.index, name == end) for name in (time, end)
    )
    outcome, since = find_column(table, status), _entry_times(table, entry)
    for name, values in ((end, pd.Series(until)), (status, outcome.reset_index(drop=True)), (entry, since)):
        distinct = values.groupby(subject).nunique().to_numpy()
        for fault, marked in (("conflicting values", distinct > 1), ("no value", distinct == 0)):
            if marked.any():
                raise ValueError(f"{each_subject(labels[marked])} has {fault} of {name!r}. Give one a subject.")
    until = pd.Series(until).groupby(subject).transform("first").to_numpy()
    outcome = outcome.groupby(subject).transform("first")
    entered = since.groupby(subject).transform("first").to_numpy()
    when, until, entered = np.split(merge_close_times(np.concatenate([when, until, entered])), 3)
    firsts = np.unique(subject, return_index=True)[1]
    begins = pd.Series(np.maximum(when, entered)).groupby(subject).min().to_numpy()
    refuse_lost_outcomes(labels, begins == until[firsts], outcome.iloc[firsts], censored, end)
    if (late := np.maximum(when, entered) >= until).any():
        lost = np.setdiff1d(subject, subject[~late])
        emptied = f" {each_subject(labels[lost])} has no visit left." if lost.size else ""
        warn(
            f"Dropped {counted(int(late.sum()), 'visit')} at or after the end of follow-up, {end!r}, of subject "
            f"{show(labels[np.unique(subject[late])])}.{emptied}"
        )
    rows = Timeline(begins, until[firsts], [Records(subject, when)])
    if (repeated := rows.repeats(0, ~late)).size:
        raise ValueError(
            f"{each_subject(labels[np.unique(subject[repeated])])} has two visits at one {time!r}, so the intervals "
            "would overlap. Keep one, or merge them."
        )
    order = np.lexsort((when, subject))
    latest = np.argsort(order)[rows.so_far(0)[1]]
    intervals = table.iloc[order].reset_index(drop=True).groupby(subject[order]).ffill().iloc[latest]
    intervals = intervals.reset_index(drop=True)
    intervals[outcome.name] = censored_unless(rows.is_last, outcome.iloc[firsts[rows.subject]], censored)
    intervals = intervals.assign(start=rows.start, stop=rows.stop)
    return intervals if cuts is None else split_intervals(intervals, cuts, status=str(outcome.name), censored=censored)


def refuse_lost_outcomes(labels: pd.Index, is_empty: np.ndarray, outcome: pd.Series, censored: Label, end: str) -> None:
    """A subject whose follow-up has no length gets no row, which must not take an event with it."""
    if (lost := is_empty & (outcome.notna() & (outcome != censored)).to_numpy(bool, na_value=False)).any():
        raise ValueError(
            f"{each_subject(labels[lost])} has an event at its entry, and would get no row, so the event would be "
            f"lost. Move its {end!r} a little later, as by half a day, or leave the subject out."
        )


def _entry_times(table: pd.DataFrame, entry: PerRow | None) -> pd.Series:
    if isinstance(entry, str):
        return pd.Series(as_numbers(read_column(find_column(table, entry)), entry, table.index, True))
    return pd.Series(np.full(len(table), 0.0 if entry is None else read_time_point(entry, "entry")))


def without_blanks(table: pd.DataFrame) -> pd.DataFrame:
    """The table with cells that hold only spaces made missing, as a model would read them."""
    table = table.copy(deep=False)
    for place, (_, column) in enumerate(table.items()):
        if column.dtype.kind in "OU" and (blank := column.astype(str).str.strip() == "").any():
            table.isetitem(place, column.mask(blank.to_numpy()))
    return table


def read_cuts(cuts: Numbers) -> np.ndarray:
    """Distinct, finite cut points in order."""
    values = np.unique(read_requested_times(cuts, "cuts")) if np.size(cuts) and cuts is not None else np.zeros(0)
    return values[np.isfinite(values)]


def split_intervals(
    data: Table, cuts: Numbers, *, start: str = "start", stop: str = "stop", status: str = "status", censored: Label = 0
) -> pd.DataFrame:
    """Split each row at the cut points inside it, as R's survSplit does. Only its last piece keeps the `status`.

    A table without the column `start` gets one, from 0.

    Args:
        start, stop, status: the columns' names.
        censored: the `status` of the earlier pieces.

    >>> import survjax as sj
    >>> sj.split_intervals({"stop": [5], "status": [1]}, [2]).to_dict("list")
    {'stop': [2.0, 5.0], 'status': [0, 1], 'start': [0.0, 2.0]}
    """
    table, cuts = as_table(data), read_cuts(cuts)
    starts_at_zero = start == "start" and start not in table
    table = table.assign(start=0.0) if starts_at_zero else table
    if stop == "stop" and stop not in table:
        raise ValueError("The table has no column 'stop'. Name the column of follow-up times, as in stop='time'.")
    if not len(table):
        return table
    columns = [find_column(table, name) for name in (start, stop, status)]
    begin, end = (as_numbers(read_column(column), str(column.name), table.index) for column in columns[:2])
    if (begin > end).any():
        raise ValueError(f"{start!r} is later than {stop!r} in {show_rows(table.index, begin > end)}. Fix those rows.")
    if starts_at_zero and (lost := (end == 0) & (columns[2] != censored).to_numpy(bool, na_value=False)).any():
        raise ValueError(
            f"{stop!r} is 0 at an event in {show_rows(table.index, lost)}, and nobody is at risk on (0, 0]. Give those "
            "rows a small positive time, or give the table a column 'start' below 0."
        )
    source, _, low, high, is_last = split_at(begin, end, cuts)
    pieces = table.iloc[source].reset_index(drop=True)
    pieces[columns[0].name], pieces[columns[1].name] = low, high
    pieces[columns[2].name] = censored_unless(is_last, columns[2].iloc[source], censored)
    return pieces


class Pieces(NamedTuple):
    """The parts of some intervals."""

    source: np.ndarray  # each one's interval
    period: np.ndarray  # how many cuts lie ahead of it
    start: np.ndarray
    stop: np.ndarray
    is_last: np.ndarray


def split_at(begin: np.ndarray, end: np.ndarray, cuts: np.ndarray) -> Pieces:
    """Each interval (begin, end] in parts, between rising cuts."""
    # A cut within rounding error of a row's end would leave a piece too short for a fit to keep, with its event.
    near_begin, near_end, near_cuts = np.split(
        merge_close_times(np.concatenate([begin, end, cuts])), [len(begin), 2 * len(begin)]
    )
    first = np.searchsorted(near_cuts, near_begin, "right")
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    counts = np.maximum(np.searchsorted(near_cuts, near_end) + 1 - first, 1)
    if counts.sum() > MAX_ROWS:
        raise ValueError(f"These cuts make {counts.sum():,} rows, past the limit of {MAX_ROWS:,}. Use fewer.")
    source = np.repeat(np.arange(len(begin)), counts)
    piece = np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
    period, is_last = first[source] + piece, piece == counts[source] - 1
    start = np.where(piece == 0, begin[source], edges[period])
    stop = np.where(is_last, end[source], edges[period + 1])
    return Pieces(source, period, start, stop, is_last)


def censored_unless(kept: np.ndarray, status: pd.Series, censored: Label) -> pd.Series:
    """The status in the marked rows, and `censored` in the others."""
    status = status.reset_index(drop=True)
    if censored == 0 and is_censoring_flag(status.name):
        raise ValueError(
            f"{status.name!r} marks the rows that are censored, so a row that ends in no event must not get 0. Give "
            "censored=1; or if its values above 0 really are events, rename the column."
        )
    # Afterwards the added rows would hide a wrong code. If all rows end alike, only its type can be checked.
    if status.nunique() > 1 or (status.dtype.kind in "iufb") == isinstance(censored, str):
        check_censoring_code(status, str(status.name), censored)
    if isinstance(status.dtype, pd.CategoricalDtype) and censored not in status.cat.categories:
        status = status.cat.add_categories([censored])
    return status.where(kept, bool(censored) if status.dtype.kind == "b" else censored)
