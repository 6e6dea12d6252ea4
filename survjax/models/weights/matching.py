"""The matching of a fit's rows to those that its weights were estimated from."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survjax.frames.table import ColumnFinder, find_column
from survjax.messages import show, show_rows


@dataclass(frozen=True, eq=False)
class Known:
    """A table, and what its rows are known by."""

    table: pd.DataFrame
    columns: tuple[str, ...]  # those that the weights rest on
    witnesses: dict[Hashable, np.ndarray]  # all columns, `hashed`, if the weights rest on an array as well
    subject: np.ndarray
    labels: pd.Index | None  # from id=
    id_column: str | None


def hashed(column: pd.Series) -> np.ndarray:
    """A number for each row, by which its value is known again."""
    return pd.util.hash_pandas_object(column.astype(str) if column.dtype == object else column, index=False).to_numpy()


def _changed(name: Hashable, table: pd.DataFrame, differs: np.ndarray) -> ValueError:
    return ValueError(
        f"{name!r} is not as it was when the weights were estimated, in {show_rows(table.index, differs)}, so the rows "
        "may be others. If the table was sorted or changed since, estimate the weights again."
    )


def places_of(source: Known, table: pd.DataFrame, needs_all: bool = True) -> np.ndarray:
    """Of a table's rows among the source's: by subject if that has a row for each, and otherwise by label."""
    index, labels, name = source.table.index, source.labels, source.id_column
    if labels is not None and name in table and len(labels) == len(index):
        found = labels[source.subject].get_indexer(given := np.asarray(find_column(table, name)))
        if (found < 0).any():
            raise ValueError(
                f"The weights have no subject whose {name!r} is {show(pd.unique(given[found < 0]))}; theirs are "
                f"{show(labels, 3)}. Estimate them from a table of all these subjects."
            )
        _check_columns(source, table, found, False)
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
    absent = _check_columns(source, table, found, True)
    for name, column in table.items():
        if name in source.witnesses and (differs := hashed(column) != source.witnesses[name][found]).any():
            raise _changed(name, table, differs)
    if not table.columns.isin(list(source.witnesses)).any():
        absent += list(source.witnesses)
    if absent and needs_all:
        raise ValueError(
            f"The table lacks {show(absent)}, by which its rows are matched to their weights. Keep the columns "
            "that the weights were estimated from."
        )
    return found


def _check_columns(source: Known, table: pd.DataFrame, places: np.ndarray, is_by_row: bool) -> list[Hashable]:
    """Refuse rows that are not those which they seem. Returns: the columns that the table lacks.

    Where rows are matched by subject, a column that changes within subjects is passed over.
    """
    theirs, ours, absent = ColumnFinder(table), ColumnFinder(source.table), list[Hashable]()
    for name in source.columns:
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
