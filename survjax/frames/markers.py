"""A matrix of markers that may be too large for memory, read some columns at a time."""

from typing import Any

import numpy as np
import pandas as pd

from survjax.frames.table import as_table, find_column
from survjax.messages import show

_CODES = (-999, -99, -9, -1, 3, 9, 99, 999)


class Markers:
    """A table, or anything that has a shape and can be sliced as [:, a:b]: a memory map, a sparse matrix, HDF5."""

    def __init__(self, given: Any, table: pd.DataFrame):
        has_index = isinstance(given, pd.DataFrame | pd.Series) and len(given) == len(table)
        if has_index and not given.index.equals(table.index):
            raise ValueError("markers has another index than the table. Align the two, or pass markers.to_numpy().")
        given = [given] if isinstance(given, str) else given
        if isinstance(given, list | tuple) and given and all(isinstance(name, str) for name in given):
            given = pd.concat([find_column(table, name) for name in given], axis=1)
        elif isinstance(given, pd.Series):
            given = given.to_frame()
        elif hasattr(given, "tocsc") and len(given.shape) == 2:
            given = given.tocsc()
        elif hasattr(given, "columns") or isinstance(given, dict):
            given = as_table(given)
        elif not hasattr(given, "shape"):
            given = np.asarray(given)
        if len(given.shape) != 2 or given.shape[0] != len(table) or not given.shape[1]:
            cure = "Transpose it." if given.shape[1:] == (len(table),) else "Give a column for each marker."
            raise ValueError(f"markers has shape {tuple(given.shape)}, but the table has {len(table):,} rows. {cure}")
        self._source, is_table = given, isinstance(given, pd.DataFrame)
        self.labels = (given.columns if is_table else pd.RangeIndex(given.shape[1])).to_flat_index().rename("marker")
        types = list(given.dtypes) if is_table else [given.dtype]
        if wrong := [k for k, dtype in enumerate(types) if dtype.kind not in "biuf"]:
            subject = f"The marker {show(self.labels[wrong])}" if is_table else "markers"
            raise ValueError(f"{subject} must hold numbers, not {types[wrong[0]]}. Code genotypes as 0, 1 and 2.")
        # One type for all columns, so that one program serves them. A narrow one stays so until it is on the device.
        is_plain = all(isinstance(dtype, np.dtype) for dtype in types) and not isinstance(given, np.ma.MaskedArray)
        numeric = {np.int8 if dtype.kind == "b" else dtype for dtype in types}
        common = np.result_type(*numeric) if is_plain else np.dtype(float)
        self.dtype = common.newbyteorder("=") if common.itemsize <= 8 else np.dtype(float)

    def read(self, low: int, high: int) -> np.ndarray:
        """Some columns. If they are in memory already, this is a view."""
        if isinstance(self._source, pd.DataFrame):
            part = self._source.iloc[:, low:high]
            return part.to_numpy(self.dtype, **({"na_value": np.nan} if self.dtype.kind == "f" else {}))
        part = self._source[:, low:high]
        if isinstance(part, np.ma.MaskedArray):
            return np.ma.filled(part.astype(float), np.nan)
        return np.asarray(part.toarray() if hasattr(part, "toarray") else part, self.dtype)


def refuse_code(values: np.ndarray, labels: pd.Index, named: np.ndarray | None) -> None:
    """Genotypes lie from 0 to 2, and files mark a missing call with a whole number outside that, such as -9.

    Args: named: a code that the user has named, beside which there may be another.
    """
    if named is not None:
        values = np.where(values == named, values.dtype.type(0), values)
    low, high = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    if not (odd := np.flatnonzero((low < 0) | (high > 2))).size:
        return
    # A large value could be a count, so it is taken for a code only if no marker has another. -1, 0, 1 is a coding.
    is_negative = (high <= 2) & ((low < -1) | ((low == -1) & (high == 2))) | (low <= -9) & np.isin(high, _CODES)
    is_large = (low >= 0) & (high > 2) & (np.nanmin(high[odd]) == np.nanmax(high[odd]))
    is_large &= (high > 3) | (len(labels) > 1)  # one column from 0 to 3 is more likely a score
    codes = np.where(is_negative, low, high)
    suspects = np.flatnonzero((is_negative | is_large) & (codes == np.floor(codes)))
    own = values[:, suspects]
    is_second_code = np.isin(own, _CODES) & (codes[suspects] <= -9)
    has_others = (((own < 0) | (own > 2)) & (own != codes[suspects]) & ~is_second_code).any(axis=0)
    is_code = ~has_others & (is_negative[suspects] | ~has_others.any())
    if is_code.any():
        code = codes[suspects[is_code][0]]
        raise ValueError(
            f"The marker {show(labels[suspects[is_code]], 3)} lies from 0 to 2, as a genotype does, but also holds "
            f"{code:g}. If that means missing, give missing_code={code:g}; if it is a true value, missing_code=np.nan. "
            "Recode any further codes as NaN."
        )
