"""`Curves`: step curves with confidence bands, at the times that were asked for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survjax.core.numerics.arrays import check_option
from survjax.frames.response import read_requested_times
from survjax.frames.snapping import snapped
from survjax.frames.strata import codes_or_zeros
from survjax.models.common.distributions import critical_value
from survjax.printing import Printable

MAX_CELLS = 10**8
INTERVALS = ("log", "log-log", "plain")
_PROBES = 256
Bands = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # estimate, se, lower, upper


@dataclass(frozen=True, repr=False, eq=False)
class Curves(Printable):
    """One curve a row. `estimate`, `se`, `lower` and `upper` are read-only arrays of rows x times."""

    times: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    labels: pd.Index  # of the rows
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

    def plot(self, ax: Any = None, bands: Any = True, **style: Any) -> Any:
        """Draw each curve to the end of its follow-up: as steps, or at chosen times as points. Returns the axes.

        Args: bands: more than four curves get none, unless this is "always".
        """
        from survjax import plots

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


def for_drawing(
    curves: Curves, is_whole: bool, ends: np.ndarray | None, legends: list[str] | None = None, origin: float = 0.0
) -> Curves:
    """The curves, with what a plot should know of them."""
    return replace(
        curves, _is_whole=is_whole, _ends=ends, _legends=legends if len(curves.labels) > 1 else None, _origin=origin
    )


def without_bands(times: np.ndarray, estimate: np.ndarray, labels: pd.Index, quantity: str) -> Curves:
    """Curves whose standard errors and limits are NaN."""
    unknown = np.broadcast_to(np.nan, estimate.shape)
    return Curves(times, estimate, unknown, unknown, unknown, labels, quantity)


def check_size(rows: int, times: int) -> None:
    """Refuse a result that would not fit in memory."""
    if rows * times > MAX_CELLS:
        raise ValueError(
            f"{rows:,} curves at {times:,} times is past the limit of {MAX_CELLS:,} values. Ask for fewer times."
        )


def survival_bands(hazard: np.ndarray, se: np.ndarray, level: float, interval: str) -> Bands:
    """Survival, its standard error and its limits, from minus log survival and that one's standard error."""
    check_option("interval", interval, INTERVALS)
    with np.errstate(all="ignore"):
        survival = np.exp(-hazard)
        se = np.where(np.isinf(hazard), np.nan, se)
        margin = critical_value(level) * se
        if interval == "log":
            lower, upper = np.exp(-hazard - margin), np.exp(-hazard + margin)
        elif interval == "plain":
            lower, upper = survival * (1 - margin), survival * (1 + margin)
        else:
            lower, upper = (np.exp(-limit) for limit in log_limits(hazard, se, level)[::-1])
        return survival, survival * se, np.maximum(lower, 0), np.minimum(upper, 1)


def score_bands(hazard: np.ndarray, se: np.ndarray, jump: np.ndarray, level: float, interval: str) -> Bands:
    """Survival with limits that hold after few deaths or none, as score limits for a Poisson count do.

    The log-log scale needs that only ahead of the first death.

    Args: jump: the variance over the mean, as of a count of deaths that each add this much to the hazard.
    """
    survival, error, *usual = survival_bands(hazard, se, level, interval)
    half = critical_value(level) * jump / 2
    centre = hazard + critical_value(level) * half
    scale = "log" if interval == "log-log" else interval
    lower, upper = survival_bands(centre, np.hypot(se, half), level, scale)[2:]
    if interval == "log-log":
        lower, upper = np.where(hazard > 0, usual, (lower, upper))
    return survival, error, np.minimum(lower, survival), np.maximum(upper, survival)


def probability_bands(estimate: np.ndarray, se: np.ndarray, level: float, interval: str) -> Bands:
    """A probability, its standard error and its limits."""
    with np.errstate(all="ignore"):
        _, _, lower, upper = survival_bands(-np.log(np.minimum(estimate, 1)), se / estimate, level, interval)
    return estimate, se, np.where(estimate == 0, 0, lower), np.where(estimate == 0, 0, upper)


def log_limits(estimate: np.ndarray, se: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Limits that are symmetric in the logarithm of a positive estimate."""
    with np.errstate(all="ignore"):
        factor = np.exp(critical_value(level) * np.where(estimate == 0, 0, se / estimate))
        return estimate / factor, estimate * factor


@dataclass(frozen=True)
class Steps:
    """The times at which curves jump, stratum by stratum. A table of values on them has one more row, for time zero."""

    time: np.ndarray
    stratum: np.ndarray
    last_seen: np.ndarray  # the largest time of each stratum

    def bounds(self, strata: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The jumps [low, high) of each given stratum."""
        return np.searchsorted(self.stratum, strata), np.searchsorted(self.stratum, strata, "right")

    def before(self, jumps: np.ndarray) -> np.ndarray:
        """The jump ahead of each in its stratum, or -1."""
        return np.where(jumps > self.bounds(self.stratum[jumps])[0], jumps - 1, -1)

    def requested(self, times: Any) -> np.ndarray:
        """The times that a user asked for; by default zero, every jump and the end of follow-up."""
        if times is None:
            return np.unique(np.concatenate([[0], self.time, [self.last_seen.max()]]))
        return read_requested_times(times)

    @cached_property
    def _sorted(self) -> np.ndarray:
        return self.time if len(self.last_seen) == 1 else np.sort(self.time)

    def snapped(self, times: Any) -> np.ndarray:
        """Requested times, of which those within rounding error of a jump's are that one."""
        return snapped(times, self._sorted)

    def locate(self, times: np.ndarray, strata: Any = 0) -> np.ndarray:
        """The last jump up to each requested time, or -1 ahead of the first. It broadcasts against `strata`."""
        return self.locate_observed(self.snapped(times), strata)

    def locate_observed(self, times: np.ndarray, strata: Any = 0) -> np.ndarray:
        """`locate` for the fitted rows' own times, whose ties the fit has settled."""
        if len(self.last_seen) == 1:
            return np.searchsorted(self.time, times + np.zeros(np.shape(strata)), "right") - 1
        # NumPy orders complex numbers by their real part, then their imaginary part.
        found = np.searchsorted(self.stratum + 1j * self.time, strata + 1j * np.clip(times, -1e308, 1e308), "right")
        return np.where(found > self.bounds(strata)[0], found - 1, -1)


def steps_of(risk: Any, n: int) -> tuple[Steps, np.ndarray]:
    """The distinct death times among the first n positions, and those positions."""
    positions = np.flatnonzero(risk.event[:n] & (risk.last[:n] == np.arange(n)))
    stratum = codes_or_zeros(risk.stratum, n)
    last_seen = risk.time[:n][np.append(stratum[1:] != stratum[:-1], True)]
    return Steps(risk.time[positions], stratum[positions], last_seen), positions


def with_origin(values: np.ndarray) -> np.ndarray:
    """Values at the jumps, and then zero: the row that `Steps.locate` points to with -1."""
    return np.concatenate([values, np.zeros((1, *values.shape[1:]))])


def quantile_times(
    bands: Callable[[np.ndarray, np.ndarray], Bands], steps: Steps, strata: np.ndarray, q: float
) -> dict[str, np.ndarray]:
    """When survival and its limits first reach 1 - q. As in R, a curve that is flat at that value gives the midpoint.

    Args: bands: from row numbers and their jumps (rows x k) to what `survival_bands` returns there.
    """
    if not 0 < q < 1:
        raise ValueError(f"The quantile must lie between 0 and 1, such as 0.5, not {q!r}.")
    times, result = np.append(steps.time, np.nan), {}
    for name, band in (("estimate", 0), ("lower", 2), ("upper", 3)):
        reached, passed = (
            times[_first_below(lambda rows, jumps: bands(rows, jumps)[band], *steps.bounds(strata), 1 - q + margin)]  # noqa: B023
            for margin in (1.5e-8, -1.5e-8)
        )
        result[name] = (reached + np.where(np.isnan(passed), steps.last_seen[strata], passed)) / 2
    return result


def _first_below(curve: Callable, low: np.ndarray, high: np.ndarray, limit: float) -> np.ndarray:
    """The first jump in [low, high) at which each row's curve is below the limit, or -1.

    Limits need not fall steadily, so this probes many jumps and closes in on the first crossing; it does not bisect.
    """
    found, low, high = np.full(len(low), -1), low.copy(), high.copy()
    while (pending := np.flatnonzero(low < high)[:2048]).size:
        count = min(_PROBES, (high - low)[pending].max())
        probes = np.linspace(low[pending], high[pending] - 1, count, axis=1).round().astype(int)
        below = curve(pending, probes) < limit
        first, crosses, rows = below.argmax(axis=1), below.any(axis=1), np.arange(len(pending))
        found[pending[crosses]] = probes[rows, first][crosses]
        high[pending] = np.where(crosses, probes[rows, first], 0)
        low[pending] = probes[rows, np.maximum(first - 1, 0)] + 1
    return found
