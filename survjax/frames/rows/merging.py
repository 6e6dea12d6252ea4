"""`merge_timeline`: (start, stop] rows from a table of subjects and tables of their records."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pandas as pd

from survjax.frames.formula.zones import zone_of
from survjax.frames.inputs import Label, PerRow
from survjax.frames.levels import meaning
from survjax.frames.response import merge_close_times
from survjax.frames.rows.intervals import censored_unless, refuse_lost_outcomes, without_blanks
from survjax.frames.rows.timeline import Records, Timeline
from survjax.frames.table import Column, as_numbers, as_table, check_identifiers, find_column, read_column
from survjax.messages import each_subject, show, show_rows, warn

_LOST = {"no_subject": "of no known subject", "no_time": "with no time", "after_end": "after the end"}


def merge_timeline(
    subjects: pd.DataFrame | dict,
    id: str,
    end: str,
    status: str | None = None,
    *,
    entry: PerRow | None = None,
    origin: str | None = None,
    measurements: list | tuple = (),
    counts: Mapping[str, tuple] | None = None,
    events: Mapping[str, tuple] | None = None,
    censored: Label = 0,
    first_state: Label | None = None,
) -> pd.DataFrame:
    """Cut each subject's follow-up at its records, as R's tmerge does. The rows get the columns `start` and `stop`.

    A record's value holds from its time on, and an event ends the row before it. No record adds time at risk. What
    became of each set's records is counted in the result's `.attrs["records"]`, and any that are lost get a warning.

    Args:
        subjects: a table with a row for each subject. Its columns are copied to all of that subject's rows.
        id: the column of the subject, in every table.
        end, status: the columns of the end of follow-up, and of the outcome there.
        entry: when follow-up begins: a column, or one time. By default 0.
        origin: if the times are dates, the column or the Timestamp from which days are counted. By default, the entry.
        measurements: a (table, time column), or a list of them. Its other columns are carried forward. One that
            `subjects` has too starts from the value there, and any other as missing. One that several tables have
            takes the latest of all their values.
        counts: from new columns' names to a (table, time column), whose records so far they count.
        events: likewise, for a column that is 1 in the rows that end in a record, and otherwise 0. With (table, time
            column, kind column), it holds the kind, or `censored`. Under the name of `status`, they join that column.
        censored: the `status` of rows that end in no event.
        first_state: a state or a column. It adds the column `from`: this, and then the last `status` entered.

    >>> import survjax as sj
    >>> subjects, labs = {"id": [1], "end": [5], "dead": [1]}, {"id": [1, 1], "day": [-2, 3], "x": [7, 9]}
    >>> rows = sj.merge_timeline(subjects, "id", "end", "dead", measurements=(labs, "day"))
    >>> rows[["start", "stop", "dead", "x"]].to_dict("list")
    {'start': [0.0, 3.0], 'stop': [3.0, 5.0], 'dead': [0, 1], 'x': [7, 9]}
    """
    table = without_blanks(as_table(subjects))
    ids = _read_ids(table, id)
    clock = _Clock.of(table, end, entry, origin)
    is_single = isinstance(measurements, tuple) and len(measurements) == 2 and isinstance(measurements[1], str)
    given: list[tuple] = [("measurements", None, own) for own in ([measurements] if is_single else measurements)]
    for role, named in (("counts", counts), ("events", events)):
        if not isinstance(named or {}, Mapping):
            raise TypeError(f"{role} must be a dict from each new column's name to a (table, time column).")
        given += [(role, name, own) for name, own in (named or {}).items()]
    sources = [_Source.read(role, name, own, id, ids, clock) for role, name, own in given]
    names = [source.name for source in sources]
    sources = [
        replace(own, name=f"{own.name} ({names[:k].count(own.name) + 1})")
        if own.role == "measurements" and own.name in names[:k]
        else own
        for k, own in enumerate(sources)
    ]
    _check_names(table, sources, end, entry, status, first_state)

    parts = [clock.of_subjects(table, "entry", 0 if entry is None else entry), clock.of_subjects(table, "end", end)]
    parts += [source.time for source in sources]
    begins, ends, *times = np.split(merge_close_times(np.concatenate(parts)), np.cumsum(list(map(len, parts[:-1]))))
    if (ends < begins).any():
        raise ValueError(
            f"{each_subject(ids[ends < begins])} has its {end!r} before its entry. Fix or drop those rows."
        )
    if (ends == begins).any():
        if status is not None:
            refuse_lost_outcomes(ids, (ends == begins), find_column(table, status), censored, end)
        warn(f"{each_subject(ids[ends == begins])} has its {end!r} at its entry, and so no time at risk and no row.")
    rows = Timeline(begins, ends, [Records(source.subject, time) for source, time in zip(sources, times)])
    found = table.iloc[rows.subject].reset_index(drop=True).assign(start=rows.start, stop=rows.stop)
    if status is not None:
        outcome = find_column(table, status)
        if (lacking := outcome.isna().to_numpy()).any():
            raise ValueError(f"{each_subject(ids[lacking])} has no value of {status!r}. Give each its outcome.")
        status = str(outcome.name)
        found[status] = censored_unless(rows.is_last, found[outcome.name], censored)

    report: dict[str, dict[str, int]] = {}
    measured: dict[str, np.ndarray] = {}  # when each column's values were, since several tables may have it
    for number, (source, time) in enumerate(zip(sources, times)):
        since, until = begins[source.subject], ends[source.subject]
        is_inside = (time > since) & (time <= until) if source.role == "events" else time < until
        if source.role == "counts":
            found[source.name] = rows.so_far(number)[0]
        elif source.role == "events":
            found[source.name] = _with_events(found, source, rows.rows_ended(number), is_inside, censored, id)
        else:
            for name, values in source.values.items():
                latest = rows.so_far(number, values.notna().to_numpy())[1]
                when = np.append(time, -np.inf)[latest]
                measured[name] = np.maximum(when, measured.get(name, when))
                found[name] = _carried(values, np.where(when == measured[name], latest, -1), found.get(name))
        places = {"before_entry": time < since, "at_entry": (time == since) & (time < until)}
        places |= {"within": (time > since) & (time < until), "at_end": time == until, "after_end": time > until}
        report[source.name] = {key: int(marks.sum()) for key, marks in places.items()} | source.dropped
        report[source.name]["same_time"] = source.count_repeats(rows, number, is_inside)
    if first_state is not None:
        first = (
            found[first_state].astype(object) if isinstance(first_state, str) and first_state in table else first_state
        )
        entered = found[status].astype(object).where(found[status] != censored).groupby(rows.subject).shift()
        found["from"] = entered.groupby(rows.subject).ffill().astype(object).where(lambda own: own.notna(), first)
    _warn_of_losses(sources, report)
    found.attrs["records"] = report
    return found


def _as_ids(column: pd.Series) -> pd.Index:
    """Exactly, though some are missing: as floats, long numbers would run together."""
    values = column.astype(object) if column.hasnans and not isinstance(column.dtype, np.dtype) else column
    ids = pd.Index(values.to_numpy())
    check_identifiers(column.name, ids)
    return ids


def _places(ids: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Of each wanted one among the ids, or -1. pandas would compare numbers of two kinds as floats."""
    if ids.dtype.kind != wanted.dtype.kind:
        ids, wanted = ids.astype(object), wanted.astype(object)
    return ids.get_indexer(wanted)


def _read_ids(table: pd.DataFrame, id: str) -> pd.Index:
    ids = _as_ids(find_column(table, id))
    if not len(table):
        raise ValueError("The table has no subjects. Check the filter or the file that it came from.")
    if ids.hasnans:
        raise ValueError(f"{id!r} is missing in {show_rows(table.index, ids.isna())}. Fix or drop those rows.")
    if not ids.is_unique:
        raise ValueError(
            f"{each_subject(ids[ids.duplicated()].unique())} has several rows in the table of subjects. Keep one, and "
            "give the others as measurements."
        )
    return ids


def _check_names(
    table: pd.DataFrame,
    sources: list["_Source"],
    end: str,
    entry: PerRow | None,
    status: str | None,
    first_state: Label | None,
) -> None:
    if first_state is not None and status is None:
        raise ValueError("first_state= follows the outcomes in status=. Name that column too.")
    added = ["start", "stop"] if first_state is None else ["start", "stop", "from"]
    added += [own.name for own in sources if own.role == "counts" or (own.role == "events" and own.name != status)]
    carried = list(dict.fromkeys(name for own in sources if own.role == "measurements" for name in own.values))
    taken = [name for name in added if name in table and (name, name) not in (("start", entry), ("stop", end))]
    taken += [name for name in carried if name in (end, entry)]
    names = pd.Index([*added, *carried, *([] if status is None else [status])])
    if clash := [*taken, *names[names.duplicated()]]:
        raise ValueError(f"The rows would have two columns named {clash[0]!r}. Rename one, or leave it out.")


@dataclass(frozen=True)
class _Clock:
    """Turns times into numbers."""

    origins: np.ndarray | None  # each subject's date of time 0; None if the times are numbers
    has_zone: bool = False

    @classmethod
    def of(cls, table: pd.DataFrame, end: str, entry: PerRow | None, origin: str | None) -> "_Clock":
        if read_column(find_column(table, end)).dtype.kind != "M":
            if origin is not None:
                raise ValueError(f"origin= is for dates, but {end!r} holds none. Leave it out, or use pd.to_datetime.")
            return cls(None)
        if entry is None:
            raise ValueError(f"{end!r} holds dates, so give entry=, the column of the dates on which follow-up begins.")
        dates = _for_each(table, entry if origin is None else origin)
        if dates.dtype.kind != "M":
            raise ValueError(f"{end!r} holds dates, so entry= and any origin= must be dates too. Give their columns.")
        clock = cls(dates, _has_zone(find_column(table, end)))
        for given in (own for own in (entry, origin) if own is not None):
            clock.check_zone(find_column(table, given) if isinstance(given, str) else pd.Series([given], name="origin"))
        return clock

    def check_zone(self, dates: pd.Series) -> None:
        if self.origins is not None and dates.dtype.kind == "M" and _has_zone(dates) != self.has_zone:
            raise ValueError(
                f"Only one of {dates.name!r} and the end has a time zone. Use .dt.tz_localize on the other."
            )

    def numbers(self, column: Column, name: str, subject: np.ndarray, index: pd.Index) -> np.ndarray:
        """NaN where it is missing."""
        if self.origins is not None:
            if column.dtype.kind != "M" and not pd.isna(column).all():
                raise ValueError(f"{name!r} must hold dates, as the end of follow-up does. Use pd.to_datetime.")
            column = column - self.origins[subject] if column.dtype.kind == "M" else np.full(len(column), np.nan)
        return as_numbers(column, name, index, allow_missing=True)

    def of_subjects(self, table: pd.DataFrame, argument: str, given: PerRow) -> np.ndarray:
        name = given if isinstance(given, str) else argument
        return as_numbers(
            self.numbers(_for_each(table, given), name, np.arange(len(table)), table.index), name, table.index
        )


def _has_zone(dates: pd.Series) -> bool:
    return zone_of(dates) is not None


def _for_each(table: pd.DataFrame, given: PerRow) -> Column:
    if np.ndim(given):
        raise ValueError("entry, end and origin must each be a column's name, or one time. Make it a column.")
    return read_column(find_column(table, given) if isinstance(given, str) else pd.Series([given]).repeat(len(table)))


@dataclass(frozen=True)
class _Source:
    """One table's records that have a subject and a time."""

    role: str
    name: str
    subject: np.ndarray
    time: np.ndarray
    values: pd.DataFrame  # its measurements, or any kinds of event
    dropped: dict[str, int]

    @classmethod
    def read(cls, role: str, name: str | None, given: object, id: str, ids: pd.Index, clock: _Clock) -> "_Source":
        lengths, or_kind = ((2, 3), ", or that and a kind") if role == "events" else ((2,), "")
        if not isinstance(given, tuple | list) or len(given) not in lengths:
            raise TypeError(f"Each of the {role} must be a (table, time column){or_kind}.")
        table = as_table(given[0])
        own, when = find_column(table, id), find_column(table, given[1])
        if role == "measurements":
            values = without_blanks(table.drop(columns=[own.name, when.name]))
            if not values.shape[1]:
                raise ValueError(f"The measurements at {given[1]!r} have no other column. To count them, use counts=.")
        else:
            values = without_blanks(find_column(table, given[2]).to_frame()) if len(given) > 2 else table[[]]
        if role == "events" and (lacking := values.isna().any(axis=1).to_numpy()).any():
            raise ValueError(f"{given[2]!r} is missing in {show_rows(table.index, lacking)}. Fix or drop those rows.")
        name = name or ", ".join(map(str, values))
        subject = _places(ids, _as_ids(own))
        if len(table) and (subject < 0).all():
            raise ValueError(
                f"No record of {name!r} has a subject's {id!r}: they hold {show(own.unique(), 3)}, and the subjects "
                f"{show(ids, 3)}. Give both columns the same type."
            )
        clock.check_zone(when)
        time = clock.numbers(read_column(when), str(when.name), subject, table.index) if len(table) else np.zeros(0)
        is_blank = values.isna().all(axis=1).to_numpy() & (role == "measurements")
        faults = {"no_subject": subject < 0, "no_time": (subject >= 0) & np.isnan(time)}
        kept = ~(faults["no_subject"] | faults["no_time"] | is_blank)
        dropped = {key: int(marks.sum()) for key, marks in faults.items()}
        dropped["no_value"] = len(table) - int(kept.sum()) - sum(dropped.values())
        return cls(role, name, subject[kept], time[kept], values[kept].reset_index(drop=True), dropped)

    def count_repeats(self, rows: Timeline, number: int, is_inside: np.ndarray) -> int:
        """How many records give way to a later one at the same time."""
        marks = self.values.notna().to_numpy().T if self.role == "measurements" else [True]
        return len(np.unique(np.concatenate([rows.repeats(number, own & is_inside) for own in marks])))


def _carried(values: pd.Series, latest: np.ndarray, first: pd.Series | None) -> pd.Series:
    """Args: latest: -1 ahead of any value. first: what holds until then."""
    if first is None:
        return values.reindex(latest).reset_index(drop=True)
    both = pd.concat([values, first], ignore_index=True) if len(values) else first
    if levels := [list(own.cat.categories) for own in (first, values) if own.dtype == "category"]:
        both = both.astype(pd.CategoricalDtype(list(dict.fromkeys(chain(*levels, both.dropna())))))
    return both.iloc[np.where(latest < 0, len(values) + np.arange(len(first)), latest)].reset_index(drop=True)


def _with_events(
    found: pd.DataFrame, source: _Source, ended: np.ndarray, is_inside: np.ndarray, censored: Label, id: str
) -> pd.Series:
    """The column of these events, with any outcomes that it has already."""
    ended = ended[is_inside]
    has_kinds = bool(source.values.shape[1])
    before = found.get(source.name)
    if not has_kinds and before is None:
        return pd.Series(np.bincount(ended, minlength=len(found)) > 0, dtype=int)
    if not has_kinds and censored == 1:
        raise ValueError(f"Events with no kind are written as 1, which is censored= here. Give {source.name!r} a kind.")
    kinds = source.values.iloc[:, 0][is_inside].to_numpy(object) if has_kinds else np.ones(len(ended), int)
    column = np.full(len(found), censored, object) if before is None else before.to_numpy(object, copy=True)
    ended, kinds = (own[kinds != censored] for own in (ended, kinds))
    earlier = column[ended]
    column[ended] = kinds
    if (clash := (column[ended] != kinds) | ((earlier != censored) & (earlier != kinds))).any():
        raise ValueError(
            f"{each_subject(found[id].iloc[ended[clash]].unique())} has two kinds of {source.name!r} at one time, and "
            "a row can end in only one. Move the first back a little, such as by half a day, or leave it out."
        )
    if len({isinstance(meaning(value), str) for value in pd.unique(column)}) > 1:
        raise ValueError(
            f"{source.name!r} would mix text and numbers: {show(pd.unique(column))}. Code the kinds, the outcomes and "
            "censored= alike."
        )
    return pd.Series(column).infer_objects()


def _warn_of_losses(sources: list[_Source], report: dict[str, dict[str, int]]) -> None:
    notes = []
    for source in sources:
        reasons = dict(_LOST)
        if source.role == "events":
            reasons |= {
                "before_entry": "before entry",
                "at_entry": "at entry (these change no state)",
                "same_time": "that repeat another",
            }
        elif source.role == "measurements":
            reasons["same_time"] = "that a later one at the same time replaces"
        if lost := [f"{count:,} {text}" for key, text in reasons.items() if (count := report[source.name][key])]:
            notes.append(f"of {source.name!r}, {', '.join(lost)}")
    if notes:
        warn(f"Some records are left out: {'; '.join(notes)}. The result's .attrs['records'] counts all.")
