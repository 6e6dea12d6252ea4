"""`Curves` with confidence bands, at the times that were asked for; and `Incidences`, a set for each cause."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.inference.bands import Bands, log_bands, probability_bands, wald_bands
from survjax.core.numerics.arrays import check_option
from survjax.frames.inputs import Label
from survjax.messages import show
from survjax.models.prediction.follow_up import open_if_certain
from survjax.plots.at_risk import RiskTable
from survjax.plots.canvas import plain_text
from survjax.printing import Printable

MAX_CELLS = 10**8
_ROUNDING = 1e-13
Result = TypeVar("Result")


@dataclass(frozen=True, repr=False, eq=False)
class Curves(Printable):
    """One curve a row. `estimate`, `se`, `lower` and `upper` are read-only arrays of rows x times."""

    times: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    labels: pd.Index  #: of the rows
    quantity: str
    _is_whole: bool = False  # `times` hold every jump
    _ends: np.ndarray | None = None  # of each curve's follow-up
    _legends: list[str] | None = None
    _origin: float = 0.0  # the first entry, from which a plot starts

    def __post_init__(self) -> None:
        for values in (self.times, self.estimate, self.se, self.lower, self.upper):
            values.flags.writeable = False

    def to_frame(self) -> pd.DataFrame:
        """A long table, with a row for each curve and time."""
        keys = {
            "row": self.labels.to_flat_index().repeat(len(self.times)),
            "time": np.tile(self.times, len(self.labels)),
        }
        return pd.DataFrame(keys | {name: getattr(self, name).ravel() for name in ("estimate", "se", "lower", "upper")})

    def plot(self, ax: plots.Axes | None = None, bands: bool | str = True, **style: object) -> plots.Axes:
        """Draw each curve to the end of its follow-up: as steps, or at chosen times as points. Returns the axes.

        Args:
            bands: more than four curves get none, unless this is "always".
        """
        return plots.curves({None: self}, ax, bands, style)

    @property
    def _names(self) -> list[str]:
        is_numbered = self.labels.dtype.kind in "iu"
        return self._legends or [f"row {label}" if is_numbered else str(label) for label in self.labels]

    def _blocks(self) -> list[str | pd.DataFrame]:
        rows = min(len(self.labels), 6)
        times = np.unique(np.linspace(0, len(self.times) - 1, 6).round().astype(int))
        columns = {name: getattr(self, name)[:rows, times].ravel() for name in ("estimate", "lower", "upper")}
        names = self._legends or [str(label) for label in self.labels[:rows]]
        table = pd.DataFrame({"time": np.tile(self.times[times], rows)} | columns, np.repeat(names[:rows], len(times)))
        size = f"{len(self.labels):,} x {len(self.times):,}"
        is_cut = len(table) < self.estimate.size
        mark = [f"... {self.estimate.size - len(table):,} more values in to_frame()"] if is_cut else []
        return [f"{self.quantity}: {size} (rows x times)", table.dropna(axis=1, how="all"), *mark]


class Drawing(NamedTuple):
    """What a plot should know of some curves. These are the last fields of `Curves`."""

    is_whole: bool = False
    ends: np.ndarray | None = None
    legends: list[str] | None = None
    origin: float = 0.0


class Layout(NamedTuple):
    """Which curves are given, and at which times."""

    times: np.ndarray
    labels: pd.Index
    drawing: Drawing = Drawing()

    def curves(self, quantity: str, estimate: np.ndarray, *bands: np.ndarray) -> Curves:
        """With their standard errors and limits; or if those are left out, with NaN."""
        bands = bands or (np.broadcast_to(np.nan, estimate.shape),) * 3
        return Curves(self.times, estimate, *bands, self.labels, quantity, *self.drawing)  # type: ignore[arg-type, call-arg]


def check_size(rows: int, times: int) -> None:
    """Refuse a result that would not fit in memory."""
    if rows * times > MAX_CELLS:
        raise ValueError(
            f"{rows:,} curves at {times:,} times is past the limit of {MAX_CELLS:,} values. Ask for fewer times."
        )


@dataclass(frozen=True, repr=False, eq=False)
class Incidences(Printable, Mapping):
    """A mapping from each cause to the `Curves` of its cumulative incidence."""

    _curves: dict[Label, Curves]
    _KEY: ClassVar[str] = "cause"

    def __getitem__(self, cause: Label) -> Curves:
        return by_cause(self._curves, cause, self._KEY)

    def __iter__(self) -> Iterator:
        return iter(self._curves)

    def __len__(self) -> int:
        return len(self._curves)

    def to_frame(self) -> pd.DataFrame:
        """A long table, with a row for each cause, curve and time."""
        tables = {cause: curves.to_frame() for cause, curves in self.items()}
        return pd.concat(tables, names=[self._KEY]).reset_index(self._KEY).reset_index(drop=True)

    def plot(
        self,
        ax: plots.Axes | None = None,
        row: int | None = None,
        *,
        cause: Label | None = None,
        bands: bool | str = True,
        **style: object,
    ) -> plots.Axes:
        """A line for each row and cause, or for one `cause`. One `row`, by position, has its causes stacked."""
        return self._plot(ax, row, cause, bands, style, None)

    def _plot(
        self,
        ax: plots.Axes | None,
        row: int | None,
        cause: Label | None,
        bands: bool | str,
        style: dict,
        followed: RiskTable | None,
    ) -> plots.Axes:
        chosen = self.items() if cause is None else [(cause, self[cause])]
        sets = {name if isinstance(name, str) else f"{self._KEY} {name}": curves for name, curves in chosen}
        if row is None and (cause is not None or len(next(iter(self.values())).labels) > 1):
            return plots.curves(sets, ax, bands, style, followed)
        return plots.stacked(sets, row or 0, ax, style, followed)

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [block for curves in self.values() for block in curves._blocks()]


class States(Incidences):
    """A mapping from each state to the `Curves` of its probability."""

    _KEY: ClassVar[str] = "state"

    def plot(
        self,
        ax: plots.Axes | None = None,
        row: int | None = None,
        *,
        state: Label | None = None,
        bands: bool | str = True,
        **style: object,
    ) -> plots.Axes:
        """One `row`, by position, with its states stacked; or a line for each row, of one `state` or of all."""
        return self._plot(ax, row, state, bands, style, None)

    def _plot(
        self,
        ax: plots.Axes | None,
        row: int | None,
        cause: Label | None,
        bands: bool | str,
        style: dict,
        followed: RiskTable | None,
    ) -> plots.Axes:
        label = "Probability of each state" if cause is None else plain_text(self[cause].quantity)
        is_stacked = row is not None or (cause is None and len(next(iter(self.values())).labels) == 1)
        legend = {"legend": "outside"} if is_stacked else {}  # the states fill the axes
        return super()._plot(ax, row, cause, bands, {"ylabel": label} | legend | style, followed)


def states(
    layout: Layout, names: tuple, estimate: np.ndarray, se: np.ndarray, first: np.ndarray, z: float, interval: str
) -> States:
    """From arrays of rows x times x states.

    Args: first: what one event would do to a probability of 0 or 1: NaN if that is unknown, and 0 if none could come.
    """
    estimate, se, lower, upper = probability_bands(estimate.clip(0, 1), se, z, interval)
    if interval == "log-log":  # on R's scales such a probability keeps R's limits, which are one point
        upper = np.where(estimate < _ROUNDING, -np.expm1(-(z**2) * first) + estimate, upper)
        lower = np.where(estimate > 1 - _ROUNDING, np.exp(-(z**2) * first) * estimate, lower)
    bands = np.moveaxis(np.stack([estimate, se, lower, upper]), 3, 0)
    return States({name: layout.curves(f"Probability of {name}", *own) for name, own in zip(names, bands)})


def times_in_states(
    labels: pd.Index, names: tuple, estimate: np.ndarray, se: np.ndarray, is_open: np.ndarray, z: float, interval: str
) -> pd.DataFrame:
    """From arrays of rows x states: a table with a row for each state and row.

    Args: is_open: marks the states that a subject may or may not be in.
    """
    check_option("interval", interval, ("log", "plain"))
    bands = (log_bands if interval == "log" else wald_bands)(estimate.T.ravel().clip(0), se.T.ravel(), z)
    span = np.tile(estimate.sum(axis=1), len(names))
    is_open = np.broadcast_to(is_open, estimate.shape).T.ravel()
    bands = open_if_certain(bands, np.where(is_open, 0, span), np.where(is_open, span, 0))
    keys = pd.Index(names, tupleize_cols=False), labels.to_flat_index()
    index = pd.MultiIndex.from_product(keys, names=["state", labels.name or "row"])
    return pd.DataFrame(bands._asdict(), index).clip(lower=0)


def by_cause(results: Mapping[Label, Result], cause: Label, noun: str = "cause") -> Result:
    """One cause's result, or an error that lists the causes."""
    if cause not in results:
        raise KeyError(f"There is no {noun} {cause!r}. The {noun}s are {show(results, 20)}.")
    return results[cause]


def incidences(layout: Layout, causes: tuple, bands: list[Bands]) -> Incidences:
    """From each cause's bands."""
    return Incidences(
        {cause: layout.curves(f"Cumulative incidence of {cause}", *own) for cause, own in zip(causes, bands)}
    )
