"""`Incidences`: a set of curves for each cause."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survjax.messages import show
from survjax.models.common.curves import Curves, probability_bands
from survjax.models.common.display import Printable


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
    times: np.ndarray, estimate: np.ndarray, se: np.ndarray, rows: pd.Index, causes: tuple, level: float, interval: str
) -> tuple[Curves, Incidences]:
    """Survival and the incidences, from arrays of rows x times x (1 + causes) in which survival comes first."""
    names = ["Survival", *(f"Cumulative incidence of {cause}" for cause in causes)]
    bands = (probability_bands(estimate[..., k], se[..., k], level, interval) for k in range(len(names)))
    survival, *incidences = (Curves(times, *band, rows, name) for band, name in zip(bands, names))
    return survival, Incidences(dict(zip(causes, incidences)))
