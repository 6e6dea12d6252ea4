"""`life_table`: a population's death rates by age, year and group, and the hazard that they give a person."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from survjax.frames.inputs import Table
from survjax.frames.levels import as_factor, level_codes, used_levels
from survjax.frames.strata import count_below
from survjax.frames.table import as_numbers, as_table, find_column, is_missing, read_column, tidy_name
from survjax.messages import show, show_rows
from survjax.printing import Printable

MAX_AGE, _BLOCK_ROWS = 130, 4096


def life_table(
    rates: Table, rate: str = "rate", age: str = "age", year: str | None = None, *, new_year: str | None = None
) -> "LifeTable":
    """Read a population's death rates, for `background=` and `population=`.

    The patients' table must have the same columns but for the rate: the age and the year or date at time 0, and any
    groups, such as sex. Time is in years. Past the last age or year, and before the first year, the nearest rates hold.

    Args:
        rates: a row for each age, year and group. Every column that is not named here makes groups.
        rate: the column of deaths for each year at risk. From a yearly probability q, that is -log(1 - q).
        age: the column of the age in years from which a rate holds.
        year: the column of the calendar year from which it holds. By default it is "year", if there is one.
        new_year: when a person moves on to the next year's rates: on the first of "january", or on the "birthday". The
            default is the first; but for the bundled US rates it is the second, as in R.

    >>> import survjax as sj
    >>> sj.life_table(sj.datasets.load("survexp.us")).groups
    {'sex': ['female', 'male']}
    """
    table = as_table(rates)
    year = year or next((name for name in table if tidy_name(name).lower() == "year"), None)
    if (new_year := new_year or table.attrs.get("new_year", "january")) not in ("january", "birthday"):
        raise ValueError(f"new_year must be 'january' or 'birthday', not {new_year!r}.")
    named = [find_column(table, name) for name in (rate, age, year) if name is not None]
    if year is not None and named[-1].dtype.kind == "M":
        raise ValueError(f"In the rates, {year!r} must hold calendar years, such as 1995. Take .dt.year of its dates.")
    values, *axes = (as_numbers(read_column(column), str(column.name), table.index) for column in named)
    if not len(values):
        raise ValueError("The table of rates has no rows. Check the filter or the file that it came from.")
    if (wrong := (values < 0) | (values > 10)).any():
        raise ValueError(
            f"{rate!r} must hold deaths for each year at risk, from 0 to 10, unlike {show_rows(table.index, wrong)}. "
            "Divide any per 1,000."
        )
    if axes[0].min() < 0 or axes[0].max() > MAX_AGE:
        raise ValueError(f"{age!r} must hold ages in years, from 0 to {MAX_AGE}. Convert it.")
    if 0 < values[axes[0] >= 70].max(initial=0) < 3e-3:
        raise ValueError(
            f"{rate!r} stays below 0.003 in old age, so it is no yearly rate. Multiply a daily one by 365.25."
        )
    groups = {
        name: used_levels(as_factor(read_column(table[name])))
        for name in table
        if name not in [own.name for own in named]
    }
    cuts, codes = zip(*(np.unique(axis, return_inverse=True) for axis in (*axes, np.zeros(len(table)))[:2]))
    shape = (*(len(own.categories) for own in groups.values()), *map(len, cuts))
    keys = np.array([*(own.codes for own in groups.values()), *codes])
    if np.prod(shape, dtype=float) != len(table) or keys.min() < 0 or np.unique(keys, axis=1).shape[1] < len(table):
        labels = "".join(f" of {name!r} ({show(own.categories)})" for name, own in groups.items())
        raise ValueError(
            f"The rates need one row for each combination of {show([*groups, age, *([year] if year else [])])}, which "
            f"makes {np.prod(shape, dtype=float):,.0f}; these {len(table):,} rows lack some or repeat some. "
            f"Drop any column that is not a group, check the labels{labels}, and fill the gaps."
        )
    grid = np.empty(shape)
    grid[tuple(keys)] = values
    levels = {str(name): own.categories.tolist() for name, own in groups.items()}
    return LifeTable(levels, new_year, age, year, cuts[0], cuts[1], grid.reshape(-1, *shape[-2:]))


@dataclass(frozen=True, repr=False, eq=False)
class LifeTable(Printable):
    """A population's death rates."""

    groups: dict[str, list]  #: the levels of each column that makes groups
    new_year: str  #: when a person moves on to the next year's rates
    _age: str
    _year: str | None
    _ages: np.ndarray
    _years: np.ndarray
    _rates: np.ndarray  # groups x ages x years

    def _people(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's group, age and year at time 0: (rows, 3). A row that lacks one has NaN."""
        needed, group = [self._age, *filter(None, [self._year]), *self.groups], np.zeros(len(table))
        if lacking := set(map(tidy_name, needed)) - set(map(tidy_name, table)):
            raise ValueError(
                f"The life table needs the columns {show(needed)}, but these rows have no column "
                f"{show(sorted(lacking))}. Add or rename it. To standardize, give the rows as data=."
            )
        for name, levels in self.groups.items():
            codes, unseen = level_codes(read_column(find_column(table, name)), levels)
            if unseen:
                raise ValueError(f"{name!r} holds {show(unseen)}, but the life table has {show(levels)}. Recode one.")
            group = np.where(codes < 0, np.nan, group * len(levels) + codes)
        age = as_numbers(read_column(find_column(table, self._age)), self._age, table.index, allow_missing=True)
        if (wrong := (age < self._ages[0]) | (age > MAX_AGE)).any():
            raise ValueError(
                f"{self._age!r} must be in years, from {self._ages[0]:g} to {MAX_AGE}, unlike "
                f"{show_rows(table.index, wrong)}."
            )
        return np.column_stack([group, age, self._dates(table) if self._year else np.zeros(len(table))])

    def _dates(self, table: pd.DataFrame) -> np.ndarray:
        column = read_column(find_column(table, self._year))
        if isinstance(column, np.ndarray) and column.dtype.kind == "M":
            dates = pd.DatetimeIndex(column)
            years = dates.year + (dates.day_of_year - 1) / (365 + dates.is_leap_year)
            return np.where(is_missing(column), np.nan, years)
        if isinstance(column, pd.Categorical) and column.categories.dtype.kind not in "iuf":
            raise ValueError(f"{self._year!r} holds text. Make it dates with pd.to_datetime, or years such as 1995.5.")
        years = as_numbers(column, str(self._year), table.index, allow_missing=True)
        if (wrong := np.abs(years - np.clip(years, self._years[0], self._years[-1])) > 100).any():
            raise ValueError(
                f"{self._year!r} lies over 100 years outside the life table in {show_rows(table.index, wrong)}. Give a "
                "date, or a year such as 1995.5."
            )
        return years

    def _hazard(self, people: np.ndarray, times: np.ndarray) -> np.ndarray:
        """At (rows or 1, k) times."""
        group, age, year = people.T[:, :, None]
        year = year + (times if self.new_year == "january" else np.floor(age + times) - age)
        places = (
            np.searchsorted(cuts, own + 1e-9, "right") - 1
            for cuts, own in ((self._ages, age + times), (self._years, year))
        )
        return self._rates[group.astype(int), *(np.maximum(own, 0) for own in places)]

    def _breaks(self, people: np.ndarray) -> np.ndarray:
        """For each person, rising times from 0 between which the hazard is constant."""
        _, age, year = people.T[:, :, None]
        by_year = self._years - year
        by_year = by_year if self.new_year == "january" else np.ceil(age + by_year - 1e-9) - age
        breaks = np.sort(np.hstack([0 * age, self._ages - age, by_year]).clip(0))
        return breaks[:, (breaks == 0).sum(axis=1).min(initial=breaks.shape[1]) - 1 :]

    def _cumulative(self, people: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The hazard summed from time 0 to (rows or 1, k) times."""
        times = np.broadcast_to(np.clip(times, 0, 1e300), (len(people), times.shape[1]))
        found = np.empty(times.shape)
        for block in (slice(low, low + _BLOCK_ROWS) for low in range(0, len(people), _BLOCK_ROWS)):
            breaks = self._breaks(people[block])
            spans = np.diff(breaks, append=breaks[:, -1:] + 1)
            rates = self._hazard(people[block], breaks + spans / 2)
            place = count_below(breaks, times[block]) - 1
            before, rate, start = (
                np.take_along_axis(own, place, 1)
                for own in (np.cumsum(rates * spans, 1) - rates * spans, rates, breaks)
            )
            found[block] = before + rate * (times[block] - start)
        return found

    def _blocks(self) -> list[str | pd.DataFrame]:
        years = f"; years {self._years[0]:g} to {self._years[-1]:g}, changing " if self._year else ""
        years += "" if not self._year else "on 1 January" if self.new_year == "january" else "on birthdays"
        groups = [f"{name}: {show(levels, 12)}" for name, levels in self.groups.items()]
        return [f"Life table: ages {self._ages[0]:g} to {self._ages[-1]:g}{years}", *groups]
