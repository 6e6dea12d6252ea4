"""The table that some weights are estimated from."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from survjax.core.inference.resampling import Program
from survjax.core.weights.programs import Counted, over_histories, rearranged
from survjax.frames.inputs import PerRow, Table
from survjax.frames.rows.subjects import read_subjects
from survjax.frames.table import as_table, find_column
from survjax.models.sample import pad
from survjax.models.weights.matching import Known, hashed, places_of
from survjax.runtime.padding import padded_size


@dataclass(frozen=True, eq=False)
class Source(Known):
    """With the rows' own weights."""

    given: np.ndarray  # the rows' own weights, which the estimated ones multiply
    estimated: Program | None = None  # a further factor of those, which `given` leaves out
    n_subjects: int = 0

    @classmethod
    def of(cls, data: Table, id: PerRow | None) -> Self:
        """With no weights of its own."""
        table, labels = as_table(data).copy(), None
        subject, name = np.arange(len(table)), id if isinstance(id, str) else None
        if id is not None and id is not False:
            subject, found = read_subjects(table, id, np.ones(len(table), bool))
            labels = pd.Index(np.asarray(found))
        own = cls(table, (), {}, subject, labels, name, np.ones(len(table)), None, int(subject.max(initial=-1)) + 1)
        return own.reading([id])

    def reading(self, names: Iterable[object]) -> Self:
        """With these arguments too. A row of an array is known again only by all the table's columns."""
        names, witnesses = list(names), self.witnesses
        if not witnesses and not all(own is None or isinstance(own, str | bool) for own in names):
            witnesses = {name: hashed(column) for name, column in self.table.items()}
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
        places = places_of(self, host.table, needs_all=False)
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
        return replace(host, n_subjects=host.n_subjects + int(others.sum()), **own), places, move

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds no column that the weights do not rest on."""
        kept = pd.DataFrame({name: find_column(self.table, name).array for name in self.columns}, self.table.index)
        return vars(self) | {"table": kept}
