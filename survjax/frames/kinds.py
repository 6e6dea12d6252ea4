"""What a fit knew about a column, so that new rows are read in the same way whatever type they come in."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.levels import known_codes, meaning, used_levels
from survjax.frames.table import Column, as_numbers, is_missing


class Kind(NamedTuple):
    """A column's type. A factor keeps all its declared levels, since a comparison may name one that no row has."""

    holds: str  # "factor", "dates" or "numbers"; conditions and durations count as numbers
    levels: pd.Index | None = None
    ordered: bool = False

    def conform(self, name: str, column: Column, index: pd.Index) -> Column:
        """A new column as this kind."""
        if self.holds == "factor":
            codes = known_codes(name, column, self.levels)
            return pd.Categorical.from_codes(codes, self.levels, self.ordered, validate=False)
        if is_missing(column).all():
            return np.full(len(column), np.datetime64("NaT", "us") if self.holds == "dates" else np.nan)
        if isinstance(column, pd.Categorical):
            column = _plain_values(used_levels(column))
        if self.holds == "dates" and column.dtype.kind != "M":
            raise ValueError(f"{name!r} held dates in the fit. Convert it with pd.to_datetime.")
        if self.holds == "numbers" and column.dtype.kind in "OM":
            return as_numbers(column, name, index)  # which says what is wrong
        return column


def kind_of(column: Column) -> Kind:
    """The kind of a fitted column."""
    if isinstance(column, pd.Categorical):
        return Kind("factor", column.categories, bool(column.ordered))
    return Kind("dates" if column.dtype.kind == "M" else "numbers")


def _plain_values(factor: pd.Categorical) -> Column:
    """The numbers or dates that a factor's levels stand for, or the factor itself if they are neither."""
    values = [meaning(level, digits=17) for level in factor.categories]
    if not any(all(isinstance(value, kind) for value in values) for kind in (int | float, pd.Timestamp)):
        return factor
    return pd.api.extensions.take(pd.Series(values).to_numpy(), factor.codes, allow_fill=True)
