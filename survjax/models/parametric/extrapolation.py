"""Assumptions about the time beyond the data: an effect that wanes, and the population's mortality."""

from dataclasses import dataclass, field, fields, replace
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from survjax.frames.coding import Coding, NewRows
from survjax.frames.inputs import Table
from survjax.frames.life_tables import LifeTable
from survjax.frames.profiles import Profile
from survjax.frames.rows.paths import Paths
from survjax.frames.strata import count_below
from survjax.frames.table import as_table
from survjax.messages import Unavailable, silenced
from survjax.models.prediction.smooth import SmoothTimes

_OWN_ROWS = "With waning or a population, this needs new rows that hold their columns. Use the fit itself."


class Assumptions(NamedTuple):
    """What is assumed beyond the fit."""

    waned: Profile | None = None  # the values whose hazard everyone comes to have
    period: tuple[float, float] = (0.0, 0.0)  # in which they do
    population: LifeTable | None = None
    combine: str = "add"

    def on(self, times: SmoothTimes) -> SmoothTimes:
        """The predictor under them."""
        times = times if self.waned is None else Waning(times, *self.period)
        return times if self.population is None else AllCause(times, self.population, self.combine)

    def coding(self, coding: Coding) -> "AssumingCoding":
        """The coding that reads what they need of new rows."""
        return AssumingCoding(**{own.name: getattr(coding, own.name) for own in fields(Coding)}, assumed=self)

    def in_words(self) -> list[str]:
        """For a printout."""
        start, end = self.period
        when = f"at time {start:g}" if start == end else f"steadily, from time {start:g} to {end:g}"
        how = "is added to the model's" if self.combine == "add" else "is a floor under the model's"
        found = [f"In predictions, the hazard becomes that of {self.waned} {when}."] * (self.waned is not None)
        return found + [f"Predictions are of all causes: the population's hazard {how}."] * (
            self.population is not None
        )


@dataclass(frozen=True)
class AssumingCoding(Coding):
    """Its new rows also hold what the assumptions need."""

    assumed: Assumptions = field(default_factory=Assumptions)

    def new_rows(self, data: Table) -> NewRows:
        rows, table = super().new_rows(data), as_table(data)
        if self.assumed.waned is not None:
            with silenced():  # the rows themselves have warned
                waned = super().new_rows(table.assign(**self.assumed.waned))
            rows = rows._replace(waned=waned, complete=rows.complete & waned.complete)
        if self.assumed.population is not None:
            people = self.assumed.population._people(table)
            rows = rows._replace(people=np.nan_to_num(people), complete=rows.complete & ~np.isnan(people).any(axis=1))
        return rows


@dataclass(frozen=True, eq=False)
class _Wrapped(SmoothTimes):
    base: SmoothTimes

    @property
    def n_parameters(self) -> int:
        return self.base.n_parameters

    def changed(self, **fields: np.ndarray) -> Self:
        return replace(self, base=self.base.changed(**fields))


@dataclass(frozen=True, eq=False)
class Waning(_Wrapped):
    """Between two times, each row's hazard moves linearly to that of its waned row."""

    start: float
    end: float

    def values(self, kind: str, rows: NewRows, times: np.ndarray, errors: bool) -> np.ndarray:
        if (waned := rows.waned) is None:
            raise Unavailable(_OWN_ROWS)
        start, span = np.full((1, 1), self.start), self.end - self.start
        own, other = (self.base.values(kind, each, times, errors) for each in (rows, waned))
        share = np.clip((times - start) / span, 0, 1)[..., None] if span else 1.0 * (times > start)[..., None]
        if kind == "hazard":
            return np.where(share == 0, own, np.where(share == 1, other, own + share * (other - own)))

        def gap(at: np.ndarray) -> np.ndarray:
            return self.base.values(kind, waned, at, errors) - self.base.values(kind, rows, at, errors)

        def mean_gap(until: np.ndarray) -> np.ndarray:
            """Over the times from the start. The nodes crowd there, as a hazard may be steep at time 0."""
            nodes, weights = np.polynomial.legendre.leggauss(12)
            return reduce(
                np.add, (gap(start + (until - start) * x**2) * x * w for x, w in zip((nodes + 1) / 2, weights))
            )

        # The hazard is the mean of those that change at one instant, for all instants in the period.
        later = other - (mean_gap(start + span) if span else gap(start))
        if (inside := ((share > 0) & (share < 1)).any(axis=(0, 2))).any():
            part, gaps = share[:, inside], (other - own)[:, inside]
            during = other[:, inside] - part * mean_gap(times[:, inside].clip(self.start, self.end)) - (1 - part) * gaps
            later[:, inside] = np.where(part < 1, during, later[:, inside])
        return np.where(share > 0, later, own)

    def edges(self, rows: NewRows, since: np.ndarray, is_whole: bool) -> np.ndarray:
        own = self.base.edges(rows, since, is_whole).clip(max=self.end)
        later = self.base.edges(rows.waned or rows, np.maximum(since, self.start), is_whole).clip(self.start)
        return np.hstack([own, later, np.tile([self.start, self.end], (len(own), 1))])

    def count_edges(self) -> int:
        return 2 * self.base.count_edges()


@dataclass(frozen=True, eq=False)
class AllCause(_Wrapped):
    """The population's hazard is added to the model's, or is a floor under it."""

    table: LifeTable
    combine: str
    _latest: list = field(default_factory=list)  # of `_summed`, which a search for a quantile asks for many times

    def values(self, kind: str, rows: NewRows, times: np.ndarray, errors: bool) -> np.ndarray:
        own, general = self._both(kind, rows, times, errors)
        if self.combine == "add":
            return own + general
        if kind == "hazard":
            return np.where(own[..., :1] > general[..., :1], own, general)
        edges, sums, is_own, *at_edges = self._summed(rows, errors)
        cell = np.clip(count_below(edges, np.clip(times, 0, 1e300)) - 1, 0, edges.shape[1] - 2)[..., None]
        before, is_own, *starts = (np.take_along_axis(part, cell, 1) for part in (sums, is_own, *at_edges))
        return np.where(np.isinf(own[..., :1]), own, before + np.where(is_own, own - starts[0], general - starts[1]))

    def edges(self, rows: NewRows, since: np.ndarray, is_whole: bool) -> np.ndarray:
        if self.combine == "add":
            return np.hstack([self._breaks(rows), self.base.edges(rows, since, False)])
        return self._cells(rows)

    def count_edges(self) -> int:
        return self.base.count_edges() + len(self.table._ages) + len(self.table._years)

    def cells(self, paths: Paths, times: int, is_sum: bool = False) -> int:
        return super().cells(paths, times + 2 * self.count_edges())

    def changed(self, **fields: np.ndarray) -> Self:
        return replace(super().changed(**fields), _latest=[])

    def _summed(self, rows: NewRows, errors: bool) -> list[np.ndarray]:
        """The cells' edges, the higher hazard summed up to each, whether that is the model's, and both at the edges."""
        if not (self._latest and self._latest[0] is rows and self._latest[1] == errors):
            at_edges = self._both("cumulative", rows, edges := self._cells(rows), errors)
            gains = [np.diff(part, axis=1) for part in at_edges]
            is_own = ~(gains[0][..., :1] <= gains[1][..., :1])
            sums = np.cumsum(np.pad(np.where(is_own, *gains), ((0, 0), (1, 0), (0, 0))), axis=1)
            self._latest[:] = rows, errors, edges, sums, is_own, *at_edges
        return self._latest[2:]

    def _both(self, kind: str, rows: NewRows, times: np.ndarray, errors: bool) -> tuple[np.ndarray, np.ndarray]:
        """The model's values and the population's, which has no errors."""
        own, of_table = (
            self.base.values(kind, rows, times, errors),
            self.table._hazard if kind == "hazard" else self.table._cumulative,
        )
        general = np.zeros_like(own)
        general[..., 0] = np.where(times < 0, 0, of_table(_people(rows), np.clip(times, 0, 1e300)))
        return own, general

    def _breaks(self, rows: NewRows) -> np.ndarray:
        breaks = self.table._breaks(_people(rows))
        return np.hstack([breaks, breaks[:, -1:] + 2.0 ** np.arange(11)])

    def _cells(self, rows: NewRows) -> np.ndarray:
        """The edges of both, and the times between those at which the hazards cross."""
        breaks = self._breaks(rows)
        edges = np.sort(
            np.hstack([breaks, self.base.edges(rows, np.full((1, 1), -np.inf), False).clip(0, breaks[:, -1:])])
        )
        general = self.table._hazard(_people(rows), (edges[:, 1:] + edges[:, :-1]) / 2)

        def is_above(times: np.ndarray, general: np.ndarray) -> np.ndarray:
            return self.base.values("hazard", rows, times, False)[..., 0] > general

        low, high = edges[:, :-1] + 1e-9 * np.diff(edges), edges[:, 1:]
        crosses = (at_first := is_above(low, general)) != is_above(high, general)
        own = np.argsort(~crosses, kind="stable")[:, : crosses.sum(axis=1).max(initial=0)]
        low, high, general, at_first = (np.take_along_axis(part, own, 1) for part in (low, high, general, at_first))
        for _ in range(24 if own.size else 0):
            is_early = is_above(middle := (low + high) / 2, general) == at_first
            low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
        return np.sort(np.hstack([edges, high]))


def _people(rows: NewRows) -> np.ndarray:
    if rows.people is None:
        raise Unavailable(_OWN_ROWS)
    return rows.people
