"""Read the user's table: any DataFrame in, one plain array or Categorical a column out."""

import difflib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survjax.frames.inputs import Table
from survjax.frames.rows.estimation import Estimated
from survjax.messages import show, show_rows

Column = Any  # a NumPy array of numbers, dates or durations, or a pandas Categorical

DATE = re.compile(r"\s*\d{1,4}([-/.])\d{1,2}\1\d{1,4}.*")
_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def as_table(data: Table) -> pd.DataFrame:
    """A pandas view of a pandas, Polars or Arrow table, of a mapping, or of a matrix as the columns x0, x1, ..."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping):
        if any(isinstance(value, pd.DataFrame) for value in data.values()):
            raise TypeError(f"The data hold several tables, as a workbook's sheets do. Pick one of {show(data)}.")
        return pd.DataFrame(dict(data), index=[0] if all(np.ndim(value) == 0 for value in data.values()) else None)
    if isinstance(data, np.ndarray) and data.ndim == 2:
        return pd.DataFrame(data, columns=[f"x{k}" for k in range(data.shape[1])], copy=False)
    import narwhals as nw

    table = nw.from_native(data, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if not isinstance(table, nw.DataFrame):
        raise TypeError(f"The data must be a pandas, Polars or Arrow table, or a dict, not {type(data).__name__}.")
    columns = {}
    for series in table.iter_columns():
        if isinstance(series.dtype, nw.Enum):
            columns[series.name] = pd.Categorical(series.to_list(), series.dtype.categories, ordered=True)
        elif series.dtype == nw.Categorical and table.implementation.is_pyarrow():
            columns[series.name] = series.to_native().to_pandas().array  # in the dictionary's order
        elif series.dtype.is_nested():
            columns[series.name] = pd.Series(series.to_list(), dtype=object).to_numpy()
        elif series.dtype == nw.Categorical:
            columns[series.name] = pd.Categorical(series.to_list())
        elif series.dtype in (nw.Int64, nw.UInt64) and series.null_count():
            columns[series.name] = pd.array(series.to_list())  # NumPy would round long identifiers
        elif series.dtype in (nw.Int128, nw.UInt128):
            columns[series.name] = pd.Series(series.to_list(), dtype=object).to_numpy()
        elif zone := getattr(series.dtype, "time_zone", None):
            columns[series.name] = pd.to_datetime(series.to_numpy(), utc=True).tz_convert(zone).array
        else:
            columns[series.name] = series.to_numpy()
    return pd.DataFrame(columns, copy=False)


def tidy_name(name: object) -> str:
    """A name without the invisible differences that files bring: padding, line breaks, byte-order marks, accents."""
    return (
        unicodedata.normalize("NFC", str(name))
        .replace("\xa0", " ")
        .replace("\r\n", " ")
        .replace("\n", " ")
        .strip("\ufeff \t\r\n")
    )


def quoted(name: str) -> str:
    """A column's name as a formula needs it."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


class ColumnFinder:
    """`find_column` for many names, in time that does not grow with the table's width."""

    def __init__(self, table: pd.DataFrame):
        self._table, self._counts = table, Counter(table.columns.tolist())

    def __call__(self, name: object) -> pd.Series:
        """The column of this name."""
        if self._counts[name] == 1:
            return self._table[name]
        matches = self._by_tidy_name.get(tidy_name(name), [])
        return self._table[matches[0]] if len(matches) == 1 else find_column(self._table, name)

    @cached_property
    def _by_tidy_name(self) -> dict[str, list]:
        names = defaultdict(list)
        for name in self._counts.elements():
            names[tidy_name(name)].append(name)
        return names


def find_column(table: pd.DataFrame, name: object) -> pd.Series:
    """The column of this name, or an error that says what is there instead."""
    names = table.columns.tolist()
    matches = [known for known in names if known == name] or [k for k in names if tidy_name(k) == tidy_name(name)]
    if len(matches) > 1:
        raise ValueError(f"The table has {len(matches)} columns named {name!r}. Rename or drop all but one.")
    if matches:
        return table[matches[0]]
    labels = [str(known) for known in names]
    hint = f"The columns are {show(labels, 12)}."
    if any(str(name) in re.split("[;\t]", label) for label in labels):
        hint = "The file seems to be split at the wrong character: read it with sep=';' or sep='\\t'."
    elif re.search(r"(^|\.)dt\.", str(name)):
        hint = "In a formula a duration is already a number of days, so leave .dt.days out."
    elif close := difflib.get_close_matches(str(name), labels, 1):
        hint = f"Did you mean {close[0]!r}? {hint}"
    raise ValueError(f"The table has no column {name!r}. {hint}")


def read_column(series: pd.Series) -> Column:
    """Numbers as int64, float64 or bool, text as a Categorical, and missing or blank cells as NaN."""
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return series.array.__arrow_array__().to_pandas().array
    if isinstance(dtype, pd.CategoricalDtype):
        marks = list(filter(_is_stata_missing, dtype.categories)) if dtype.categories.dtype == object else []
        return series.cat.remove_categories(marks).array if marks else series.array
    if dtype.kind in "iu" and (series.hasnans or dtype.kind == "u") and (series.abs() > 2**53).any():
        return pd.Categorical(series.astype(object))  # identifiers, which float64 would round into each other
    if dtype.kind in "iub" and (isinstance(dtype, np.dtype) or not series.hasnans):
        return series.to_numpy(bool if dtype.kind == "b" else np.int64)
    if dtype.kind in "iufb":
        return series.to_numpy(float) if isinstance(dtype, np.dtype) else series.to_numpy(float, na_value=np.nan)
    if dtype.kind == "c":
        raise ValueError(f"Column {series.name!r} holds complex numbers. Give real ones.")
    kind = pd.api.types.infer_dtype(series, skipna=True) if dtype.kind not in "mM" else None
    if kind in ("mixed", "mixed-integer", "unknown-array"):
        if any(isinstance(cell, dict | list | np.ndarray) for cell in series):
            raise ValueError(f"Column {series.name!r} holds lists or records. Make a column of the part that you need.")
        series = series.mask(np.array(list(map(_is_stata_missing, series)), bool))
        kind = pd.api.types.infer_dtype(series, skipna=True)
    if dtype.kind == "m" or kind == "timedelta":
        return pd.to_timedelta(series).to_numpy("timedelta64[us]")
    if dtype.kind == "M" or kind in ("datetime", "date"):
        return pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy()
    if kind == "integer" and (series.dropna().abs() > 2**53).any():
        return pd.Categorical(series)  # likewise
    if kind in _NUMERIC_KINDS:
        return series.where(series.notna(), np.nan).to_numpy(float)
    codes, labels = pd.factorize(series if kind == "string" else series.map(str, na_action="ignore"))
    labels = labels.tolist()
    levels = sorted(label for label in labels if label.strip())
    place = {label: code for code, label in enumerate(levels)}
    codes = np.array([place.get(label, -1) for label in labels] + [-1])[codes]
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object), validate=False)


def _is_stata_missing(value: object) -> bool:
    return type(value).__name__ == "StataMissingValue"


def is_missing(column: Column) -> np.ndarray:
    """Marks the missing cells."""
    return column.codes < 0 if isinstance(column, pd.Categorical) else np.isnan(column)


def as_numbers(
    values: pd.Categorical | np.ndarray, name: str, index: pd.Index, allow_missing: bool = False
) -> np.ndarray:
    """Finite float64 values, with durations in days, or an error that names the column."""
    if isinstance(values, pd.Categorical):
        if values.categories.dtype.kind not in "iufb":
            raise ValueError(f"{name!r} must hold numbers, but it holds text. {number_advice(name, values)}")
        values = np.asarray(values)
    if values.dtype.kind == "M":
        raise ValueError(f"{name!r} holds dates. Subtract the date of origin to get a duration, such as `end - start`.")
    numbers = values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values.astype(float, copy=False)
    bad = np.isinf(numbers) if allow_missing else ~np.isfinite(numbers)
    if bad.any():
        raise ValueError(
            f"{name!r} is infinite, undefined or missing in {show_rows(index, bad)}. Fix or drop those rows."
        )
    return numbers


def number_advice(name: str, column: pd.Categorical) -> str:
    """Why a column of numbers, dates or durations was read as text, and the cure."""
    labels = [str(label) for label in column.categories]
    odd = [label for label in labels if np.isnan(pd.to_numeric(label, errors="coerce"))]
    if dates := [label for label in odd if DATE.fullmatch(label)]:
        if others := [label for label in labels if not DATE.fullmatch(label)]:
            return f"It has dates, but also {show(others)}. Read the file with na_values=[...] if that means missing."
        return (
            f"It has dates such as {show(dates, 2)}: convert it with pd.to_datetime, with dayfirst=True if the day "
            "comes first, and subtract a date of origin."
        )
    if odd and all(re.fullmatch(r"-?\d+ days.*", label) for label in odd):
        return f"It has durations such as {show(odd, 2)}: convert it with pd.to_timedelta."
    cause = f"These values are not numbers: {show(odd)}. " if odd else ""
    return f"{cause}Read the file with decimal=',' or na_values=[...] as needed, or use pd.to_numeric on {name!r}."


def read_argument(table: pd.DataFrame, argument: str, given: Any) -> tuple[str, Column]:
    """The name and values of an argument that is a column name or an array."""
    if isinstance(given, str):
        return given, read_column(find_column(table, given))
    if isinstance(given, Estimated):
        raise ValueError(f"Here {argument}= cannot allow for estimated weights. To take them as known, give .values.")
    if np.ndim(given) != 1 or len(given) != len(table):
        raise ValueError(f"{argument} must be a column name, or one value for each of the {len(table):,} rows.")
    if isinstance(given, pd.Series) and not given.index.equals(table.index):
        raise ValueError(f"{argument} has another index than the table. Align the two, or pass {argument}.to_numpy().")
    return argument, read_column(as_series(given))


def as_series(given: object) -> pd.Series:
    """Any one column as pandas'. Long identifiers beside a missing one are not rounded, as NumPy would round them."""
    if isinstance(given, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(given)
    values = np.asarray(given)
    if values.dtype.kind == "f" and hasattr(given, "to_list") and (np.abs(values) > 2**53).any():
        return pd.Series(given.to_list(), dtype=object)
    return pd.Series(values)


def check_identifiers(name: object, column: Column | pd.Index) -> None:
    """Refuse floats so large that they run together."""
    if column.dtype.kind == "f" and (np.abs(np.asarray(column)) > 2.0 ** (np.finfo(column.dtype).nmant + 1)).any():
        raise ValueError(
            f"{name!r} holds long numbers as floats, which may have been rounded into each other. Read the file with "
            f"dtype={{{name!r}: 'Int64'}}, or as text."
        )
