"""`Incidences`, and how they are predicted from any model of cause-specific hazards."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from survjax import core
from survjax.core.competing.incidence import incidence_errors
from survjax.core.numerics.arrays import take
from survjax.frames.coding import NewRows
from survjax.messages import show
from survjax.models.common.batches import local_batch
from survjax.models.common.curves import Curves, Steps, probability_bands
from survjax.models.common.display import Printable
from survjax.models.common.sample import pad
from survjax.runtime.programs import padded_size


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


class Hazards(NamedTuple):
    """Cause-specific hazards in steps. At x, cause k's are `hazard[:, k]` exp((x - centre[k]) . coef[k]).

    Parameters are numbered jointly, from 0 to P - 1.
    """

    time: Any  # (steps,) at which each ends
    hazard: Any  # (steps, causes)
    noise: Any  # (steps, sources, causes) of `hazard`, were the parameters known
    slopes: Any  # (steps, causes, P) of log hazard at x = 0
    centre: Any  # (causes, p)
    coef: Any  # (causes, p)
    placement: Any  # (causes, p, P) marks each coefficient's parameter
    root: Any  # (P, P) of their covariance


def _one_path(member: tuple, table: Hazards, starts: Array, after: Array, window: int) -> Array:
    X, offset, low, high, places = member
    steps = low + jnp.arange(window)
    time, hazard, noise, slopes = (take(values, jnp.minimum(steps, len(values) - 1)) for values in table[:4])
    segment = jnp.maximum(jnp.searchsorted(starts, time, method="compare_all" if len(starts) < 8 else "scan") - 1, 0)
    eta = jnp.sum((X[:, None, :] - table.centre[None]) * table.coef[None], axis=2) + offset[:, None]
    # Past this every curve has dropped to zero, and squares still fit in a float.
    relative = jnp.where(((steps < high) & (time > after))[:, None], jnp.exp(jnp.minimum(eta, 150))[segment], 0)
    slopes = slopes + jnp.einsum("sp,kpq->skq", X, table.placement)[segment]
    found = (
        core.cumulative_incidence(hazard * relative),
        incidence_errors(hazard * relative, noise * relative[:, None, :], slopes, table.root),
    )
    values = jnp.stack([jnp.column_stack(part) for part in found])[:, jnp.maximum(places - low, 0)]
    return jnp.where((places >= 0)[None, :, None], values, jnp.zeros_like(values).at[0, :, 0].set(1))


def predict_states(
    table: Hazards, steps: Steps, rows: NewRows, starts: np.ndarray, times: np.ndarray, after: float
) -> tuple[np.ndarray, np.ndarray]:
    """Survival and incidences with their standard errors, each curves x times x (1 + causes)."""
    count, width = len(rows.index) // len(starts), len(starts)
    strata = rows.stratum_codes[::width]
    if rows.complete.all() and (rows.stratum_codes != strata.repeat(width)).any():
        raise ValueError("A covariate path must stay within one stratum.")
    low, high = steps.bounds(strata)
    places = pad(steps.locate(strata[:, None], times[None, :]), 8 << ((len(times) - 1) // 8).bit_length(), -1)
    members = rows.X.reshape(count, width, rows.X.shape[1]), rows.offset.reshape(count, width), low, high, places
    size, window = padded_size(len(table.time)), padded_size(int((high - low).max(initial=1)))
    table = Hazards._make([*(pad(values.T, size).T for values in table[:4]), *table[4:]])
    found = local_batch(_one_path, members, table, starts, np.float64(after), window)[:, :, : len(times)]
    found[~rows.complete.reshape(count, width).all(axis=1)] = np.nan
    return found[:, 0], found[:, 1]
