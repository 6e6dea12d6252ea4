"""`Incidences`: a set of curves for each cause."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survjax.messages import show
from survjax.models.common.curves import Curves, probability_bands, score_bands
from survjax.models.common.display import Printable
from survjax.models.common.distributions import critical_value


@dataclass(frozen=True, repr=False, eq=False)
class Incidences(Printable, Mapping):
    """A mapping from each cause to the `Curves` of its cumulative incidence."""

    _curves: dict[Any, Curves]

    def __getitem__(self, cause: Any) -> Curves:
        return by_cause(self._curves, cause)

    def __iter__(self) -> Iterator:
        return iter(self._curves)

    def __len__(self) -> int:
        return len(self._curves)

    def to_frame(self) -> pd.DataFrame:
        """A long table, with a row for each cause, curve and time."""
        tables = {cause: curves.to_frame() for cause, curves in self.items()}
        return pd.concat(tables, names=["cause"]).reset_index("cause").reset_index(drop=True)

    def plot(self, ax: Any = None, row: int = 0) -> Any:
        """The incidences of one row, by position, stacked. Returns the axes."""
        from survjax import plots

        first = next(iter(self.values()))
        ax = plots.stacked(first.times, {cause: curves.estimate[row] for cause, curves in self.items()}, ax)
        return plots.titled(ax, first.labels[row]) if len(first.labels) > 1 else ax

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [block for curves in self.values() for block in curves._blocks()]


def by_cause(results: dict[Any, Any], cause: Any) -> Any:
    """One cause's result, or an error that lists the causes."""
    if cause not in results:
        raise KeyError(f"There is no cause {cause!r}. The causes are {show(results, 20)}.")
    return results[cause]


def labelled_curves(
    times: np.ndarray,
    estimate: np.ndarray,
    se: np.ndarray,
    rows: pd.Index,
    causes: tuple,
    level: float,
    interval: str,
    first: Any = 0.0,
) -> tuple[Curves, Incidences]:
    """Survival and the incidences, from arrays of rows x times x (1 + causes) in which survival comes first.

    Args: first: ahead of a curve's first step, that step's size. Its band then reaches the score limit of no events.
    """
    names = ["Survival", *(f"Cumulative incidence of {cause}" for cause in causes)]
    reach, curves = np.broadcast_to(-np.expm1(-(critical_value(level) ** 2) * first), estimate.shape), []
    for k, name in enumerate(names):
        value, error, lower, upper = probability_bands(estimate[..., k], se[..., k], level, interval)
        lower, upper = (lower, upper + reach[..., k]) if k else (lower - reach[..., k], upper)
        curves.append(Curves(times, value, error, lower, upper, rows, name))
    return curves[0], Incidences(dict(zip(causes, curves[1:])))


def with_score_limits(curves: Curves, level: float, interval: str) -> Curves:
    """A model's survival, whose hazard is too skewed an estimate for limits that are symmetric about it."""
    inside = (curves.estimate > 0) & (curves.estimate < 1)
    with np.errstate(all="ignore"):
        hazard, se = -np.log(curves.estimate), curves.se / curves.estimate
        limits = score_bands(hazard, se, se**2 / hazard, level, interval)[2:]
    lower, upper = np.where(inside, limits, (curves.lower, curves.upper))
    return replace(curves, lower=lower, upper=upper)
