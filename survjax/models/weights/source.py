"""The table that some weights are estimated from, and the matching of another table's rows to it."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from survjax.core.inference.resampling import Program
from survjax.core.weights.programs import Counted, over_histories, rearranged
from survjax.frames.inputs import PerRow, Table
from survjax.frames.rows.subjects import read_subjects
from survjax.frames.table import ColumnFinder, as_table, find_column
from survjax.messages import show, show_rows
from survjax.models.sample import pad
from survjax.runtime.padding import padded_size


def _hashed(column: pd.Series) -> np.ndarray:
    return pd.util.hash_pandas_object(column.astype(str) if column.dtype == object else column, index=False).to_numpy()


def _changed(name: Hashable, table: pd.DataFrame, differs: np.ndarray) -> ValueError:
    return ValueError(
        f"{name!r} is not as it was when the weights were estimated, in {show_rows(table.index, differs)}, so the rows "
        "may be others. If the table was sorted or changed since, estimate the weights again."
    )


@dataclass(frozen=True, eq=False)
class Source:
    """Its rows, and whose they are."""

    table: pd.DataFrame
    columns: tuple[str, ...]  # those that the weights rest on, by which a row is known again
    subject: np.ndarray
    labels: pd.Index | None  # from id=
    id_column: str | None
    given: np.ndarray  # the rows' own weights, which the estimated ones multiply
    estimated: Program | None = None  # a further factor of those, which `given` leaves out
    n_subjects: int = 0
    witnesses: dict[Hashable, np.ndarray] | None = None  # hashes of all columns, if it rests on arrays as well

    @classmethod
    def of(cls, data: Table, id: PerRow | None) -> Self:
        """With no weights of its own."""
        table, labels = as_table(data).copy(), None
        subject, name = np.arange(len(table)), id if isinstance(id, str) else None
        if id is not None and id is not False:
            subject, found = read_subjects(table, id, np.ones(len(table), bool))
            labels = pd.Index(np.asarray(found))
        own = cls(table, (), subject, labels, name, np.ones(len(table)), None, int(subject.max(initial=-1)) + 1)
        return own.reading([id])

    def reading(self, names: Iterable[object]) -> Self:
        """With these arguments too. A row of an array is known again only by all the table's columns."""
        names, witnesses = list(names), self.witnesses
        if witnesses is None and any(np.ndim(own) or callable(own) for own in names):
            witnesses = {name: _hashed(column) for name, column in self.table.items()}
        more = (name for name in names if isinstance(name, str))
        return replace(self, columns=tuple(dict.fromkeys((*self.columns, *more))), witnesses=witnesses)

    @property
    def size(self) -> int:
        """Of the padded rows."""
        return padded_size(len(self.subject), snug=True)

    @property
    def room(self) -> int:
        """For the padded subjects."""
        return padded_size(self.n_subjects, snug=True)

    @property
    def copies(self) -> np.ndarray | None:
        """Each subject's count, if the rows' own weights are counts."""
        found, is_own = np.ones(self.n_subjects), self.given > 0
        found[self.subject[is_own]] = given = self.given[is_own]
        are_counts = not (given % 1).any() and (given != 1).any() and (found[self.subject[is_own]] == given).all()
        return found if are_counts else None

    def counted(self, is_used: np.ndarray) -> Counted:
        """For a model of the marked rows."""
        subject = None if self.labels is None else pad(self.subject.astype(np.int32), self.size)
        return Counted(subject, pad(np.where(is_used, self.given, 0), self.size), self.estimated)

    def spread(self, values: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """From values of the kept rows, along a last axis, to those of all padded rows."""
        found = np.zeros((*values.shape[:-1], self.size), values.dtype)
        found[..., np.flatnonzero(kept)] = values
        return found

    def in_order(self, times: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The rows by subject and time, and marks of those that follow another of the same subject."""
        order = np.lexsort((np.zeros(len(self.subject)) if times is None else times, self.subject))
        return order, np.diff(self.subject[order], prepend=-1) == 0

    def accumulated(
        self, own: Program, lacks: np.ndarray, times: np.ndarray | None, is_later: bool
    ) -> tuple[Program, np.ndarray]:
        """The product of each subject's factors so far, and marks of the rows from which on one is lacking."""
        order, continues = self.in_order(times)
        since = np.empty(len(order), bool)
        since[order] = pd.Series(lacks[order]).groupby(self.subject[order]).cummax()
        order = np.append(order, np.arange(len(order), self.size)).astype(np.int32)
        shared = own, order, np.argsort(order).astype(np.int32), pad(continues, self.size), is_later
        return Program(over_histories, shared), since

    def joined(self, other: "Source") -> Self:
        """For weights of the same rows that are to be used together."""
        added = {name: own for name, own in other.table.items() if name not in self.table}
        table = pd.concat([self.table, pd.DataFrame(added, self.table.index)], axis=1)
        subjects, witnesses = max(self.n_subjects, other.n_subjects), self.witnesses or other.witnesses
        return replace(self, table=table, n_subjects=subjects, witnesses=witnesses).reading(other.columns)

    def moved_to(self, host: "Source") -> tuple["Source", np.ndarray, Callable[[Program], Program] | None]:
        """The same on another's rows, with their places among these, and what moves a program there, if need be."""
        if (self.labels is None) != (host.labels is None):
            raise ValueError("Only one of these weights has subjects. Give both the same id=.")
        places = self.places(host.table, needs_all=False)
        subject = np.full(self.n_subjects, -1)
        subject[self.subject[places]] = host.subject
        if (subject[self.subject[places]] != host.subject).any() or np.bincount(subject[subject >= 0]).max() > 1:
            raise ValueError("These weights have different subjects. Give both the same id=.")
        if np.array_equal(places, np.arange(len(self.subject))) and np.array_equal(self.subject, host.subject):
            return self, places, None
        if (others := subject < 0).any() and (self.copies is not None or host.n_subjects > host.subject.max() + 1):
            raise ValueError("These weights are from tables of different subjects. Estimate both from the same ones.")
        subject[others] = host.n_subjects + np.arange(others.sum())
        maps = pad(subject.astype(np.int32), self.room), pad(places.astype(np.int32), host.size)

        def move(program: Program) -> Program:
            return Program(rearranged, (program, *maps))

        own = {"given": self.given[places], "estimated": self.estimated and move(self.estimated)}
        return replace(host, n_subjects=host.n_subjects + int(others.sum()), **own), places, move  # type: ignore[arg-type]

    def places(self, table: pd.DataFrame, needs_all: bool = True) -> np.ndarray:
        """Of another table's rows among these: by subject if these have a row for each, and otherwise by label."""
        index, labels, name = self.table.index, self.labels, self.id_column
        if labels is not None and name in table and len(labels) == len(index):
            found = labels[self.subject].get_indexer(given := np.asarray(find_column(table, name)))
            if (found < 0).any():
                raise ValueError(
                    f"The weights have no subject whose {name!r} is {show(pd.unique(given[found < 0]))}; theirs are "
                    f"{show(labels, 3)}. Estimate them from a table of all these subjects."
                )
            self._check_columns(table, found, False)
            return found
        if table.index.equals(index):
            found = np.arange(len(index))
        elif not (index.is_unique and table.index.is_unique):
            raise ValueError(
                "The table has other rows than the weights were estimated from, and its labels repeat, so they cannot "
                "be matched. Estimate the weights from this table, or from a row for each subject with id=."
            )
        elif ((found := index.get_indexer(table.index)) < 0).any():
            raise ValueError(
                f"The weights were estimated from a table without {show_rows(table.index, found < 0)}. Estimate them "
                "from this table, or from a row for each subject with id=."
            )
        absent = self._check_columns(table, found, True)
        for name, column in table.items() if self.witnesses else ():
            if (
                self.witnesses
                and name in self.witnesses
                and (differs := _hashed(column) != self.witnesses[name][found]).any()
            ):
                raise _changed(name, table, differs)
        if self.witnesses and not table.columns.isin(list(self.witnesses)).any():
            absent += list(self.witnesses)
        if absent and needs_all:
            raise ValueError(
                f"The table lacks {show(absent)}, by which its rows are matched to their weights. Keep the columns "
                "that the weights were estimated from."
            )
        return found

    def _check_columns(self, table: pd.DataFrame, places: np.ndarray, is_by_row: bool) -> list[Hashable]:
        """Refuse rows that are not those which they seem. Returns: the columns that the table lacks.

        Where rows are matched by subject, a column that changes within subjects is passed over.
        """
        theirs, ours, absent = ColumnFinder(table), ColumnFinder(self.table), list[Hashable]()
        for name in self.columns:
            try:
                new = theirs(name).reset_index(drop=True)
            except (KeyError, ValueError):
                absent.append(name)
                continue
            if new.equals(old := ours(name).take(places).reset_index(drop=True)):
                continue
            a, b = (own.astype(object).where(own.notna(), None).to_numpy() for own in (new, old))
            if (differs := a != b).any() and (is_by_row or new.groupby(places).nunique(dropna=False).max() == 1):
                raise _changed(name, table, differs)
        return absent

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds no column that the weights do not rest on."""
        kept = pd.DataFrame({name: find_column(self.table, name).array for name in self.columns}, self.table.index)
        return vars(self) | {"table": kept}
