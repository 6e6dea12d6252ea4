"""`Incidences`: a set of curves for each cause."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survjax.messages import show
from survjax.models.common.curves import Curves, for_drawing, probability_bands, score_bands
from survjax.models.common.distributions import critical_value
from survjax.printing import Printable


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

    def plot(
        self, ax: Any = None, row: int | None = None, *, cause: Any = None, bands: Any = True, **style: Any
    ) -> Any:
        """A line for each row and cause, or for one `cause`. One `row`, by position, has its causes stacked."""
        return self._plot(ax, row, cause, bands, style, None)

    def _plot(self, ax: Any, row: int | None, cause: Any, bands: Any, style: dict, followed: Any) -> Any:
        from survjax import plots

        chosen = self.items() if cause is None else [(cause, self[cause])]
        sets = {name if isinstance(name, str) else f"cause {name}": curves for name, curves in chosen}
        if row is None and (cause is not None or len(next(iter(self.values())).labels) > 1):
            return plots.curves(sets, ax, bands, style, followed)
        return plots.stacked(sets, row or 0, ax, style, followed)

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
    drawing: tuple = (False, None),
) -> tuple[Curves, Incidences]:
    """Survival and the incidences, from arrays of rows x times x (1 + causes) in which survival comes first.

    Args: first: ahead of a curve's first step, that step's size. Its band then reaches the score limit of no events.
        drawing: the arguments of `for_drawing`.
    """
    names = ["Survival", *(f"Cumulative incidence of {cause}" for cause in causes)]
    reach = np.broadcast_to(-np.expm1(-(critical_value(level) ** 2) * first), estimate.shape)
    curves = []
    for k, name in enumerate(names):
        value, error, lower, upper = probability_bands(estimate[..., k], se[..., k], level, interval)
        lower, upper = (lower, upper + reach[..., k]) if k else (lower - reach[..., k], upper)
        curves.append(for_drawing(Curves(times, value, error, lower, upper, rows, name), *drawing))
    return curves[0], Incidences(dict(zip(causes, curves[1:])))


def with_score_limits(curves: Curves, level: float, interval: str) -> Curves:
    """A model's survival, whose hazard is too skewed an estimate for limits that are symmetric about it."""
    inside = (curves.estimate > 0) & (curves.estimate < 1)
    with np.errstate(all="ignore"):
        hazard, se = -np.log(curves.estimate), curves.se / curves.estimate
        limits = score_bands(hazard, se, se**2 / hazard, level, interval)[2:]
    lower, upper = np.where(inside, limits, (curves.lower, curves.upper))
    return replace(curves, lower=lower, upper=upper)
