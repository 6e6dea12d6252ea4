"""The table that some weights are estimated from, and the matching of another table's rows to it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from survjax.core.inference.resampling import Program
from survjax.core.weights.programs import Counted, over_histories
from survjax.frames.inputs import PerRow, Table
from survjax.frames.rows.subjects import read_subjects
from survjax.frames.table import ColumnFinder, as_table, find_column
from survjax.messages import show, show_rows
from survjax.models.sample import pad
from survjax.runtime.padding import padded_size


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
    needs_all: bool = True  # of those columns, in a table that is to be matched

    @classmethod
    def of(cls, data: Table, id: PerRow | None) -> Self:
        """With no weights of its own."""
        table, labels = as_table(data).copy(), None
        subject, name = np.arange(len(table)), id if isinstance(id, str) else None
        if id is not None and id is not False:
            subject, found = read_subjects(table, id, np.ones(len(table), bool))
            labels = pd.Index(np.asarray(found))
        own = cls(table, (), subject, labels, name, np.ones(len(table)), None, int(subject.max(initial=-1)) + 1)
        return own.reading([name])

    def reading(self, names: Iterable[object]) -> Self:
        """With these columns too, of which any that is no name is passed over."""
        more = (name for name in names if isinstance(name, str))
        return replace(self, columns=tuple(dict.fromkeys((*self.columns, *more))))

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
        """For weights that are to be used together."""
        if not self.table.index.equals(other.table.index):
            raise ValueError("These weights are from different tables. Estimate both from the same rows, with id=.")
        if (self.labels is None) != (other.labels is None) or not np.array_equal(self.subject, other.subject):
            raise ValueError("These weights have different subjects. Give both the same id=.")
        for one, two in (self, other), (other, self):
            replace(one, needs_all=False).check_rows(two.table, np.arange(len(two.table)))
        added = {name: own for name, own in other.table.items() if name not in self.table}
        table = pd.concat([self.table, pd.DataFrame(added, self.table.index)], axis=1)
        both = {"n_subjects": max(self.n_subjects, other.n_subjects), "needs_all": self.needs_all and other.needs_all}
        return replace(self, table=table, **both).reading(other.columns)  # type: ignore[arg-type]

    def places(self, table: pd.DataFrame) -> np.ndarray:
        """Of another table's rows among these: by subject if these have a row for each, and otherwise by label."""
        index, labels = self.table.index, self.labels
        if labels is not None and self.id_column in table and len(labels) == len(index):
            found = labels[self.subject].get_indexer(np.asarray(find_column(table, self.id_column)))
        elif table.index.equals(index):
            return self.check_rows(table, np.arange(len(index)))
        elif index.is_unique and table.index.is_unique:
            found = index.get_indexer(table.index)
            found = found if (found < 0).any() else self.check_rows(table, found)
        else:
            raise ValueError(
                "The table has other rows than the weights were estimated from, and its labels repeat, so they cannot "
                "be matched. Estimate the weights from this table, or from a row for each subject with id=."
            )
        if (found < 0).any():
            raise ValueError(
                f"The weights were estimated from a table without {show_rows(table.index, found < 0)}. Estimate them "
                "from this table."
            )
        return found

    def check_rows(self, table: pd.DataFrame, places: np.ndarray) -> np.ndarray:
        """Refuse rows that are not those which their labels say."""
        theirs, ours, absent = ColumnFinder(table), ColumnFinder(self.table), []
        for name in self.columns:
            try:
                new = theirs(name).reset_index(drop=True)
            except (KeyError, ValueError):
                absent.append(name)
                continue
            if not new.equals(old := ours(name).take(places).reset_index(drop=True)):
                a, b = (own.astype(object).where(own.notna(), None).to_numpy() for own in (new, old))
                if (differs := a != b).any():
                    raise ValueError(
                        f"{name!r} is not as it was when the weights were estimated, in "
                        f"{show_rows(table.index, differs)}, so the rows may be others. If the table was sorted or "
                        "changed since, estimate the weights again."
                    )
        if absent and (self.needs_all or len(absent) == len(self.columns)):
            raise ValueError(
                f"The table lacks {show(absent)}, by which its rows are matched to their weights. Keep the columns "
                "that the weights were estimated from."
            )
        return places

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds no column that the weights do not rest on."""
        kept = pd.DataFrame({name: find_column(self.table, name).array for name in self.columns}, self.table.index)
        return vars(self) | {"table": kept}
