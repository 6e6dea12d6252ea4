"""The goodness-of-fit test of an AFT fit: which weights it uses, and its result."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.aft.fit import AftFit
from survjax.core.aft.goodness import METHODS, OMNIBUS_QUANTILES
from survjax.core.aft.programs import AftRows, covariate_test, episode_columns, overall_p_value
from survjax.core.numerics.arrays import check_option
from survjax.frames.arguments import read_count, read_seed
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Numbers
from survjax.frames.response import read_requested_times
from survjax.messages import show, warn
from survjax.printing import Printable, format_p
from survjax.runtime.programs import run

_MAX_CELLS = 10**8
_MANY_COLUMNS, _EVENTS_EACH = 6, 20


@dataclass(frozen=True, repr=False, eq=False)
class GoodnessOfFit(Printable):
    """The overall `p_value`; each covariate's own in `table`; and the `covariate` that looks worst."""

    p_value: float
    covariate: str
    table: pd.DataFrame
    method: str
    n_resamples: int
    _pictures: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]

    def plot(self, ax: plots.Axes | None = None, covariate: str | None = None, **style: object) -> plots.Axes:
        """A covariate's process at its worst cut point, over resampled paths. Returns the axes."""
        name = self.covariate if covariate is None else covariate
        check_option("covariate", name, tuple(self._pictures))
        cut, p_value = self.table.loc[name, ["cut", "p_value"]]
        alone = " for this covariate" if len(self.table) > 1 else ""
        return plots.processes(*self._pictures[name], f"{name} <= {cut:.4g}; p = {format_p(p_value)}{alone}", ax, style)

    def _blocks(self) -> list[str | pd.DataFrame]:
        verdict = f". {self.covariate} fits worst." if len(self.table) > 1 else ""
        caveat = (
            ["This procedure has a sign error, and is for reproduction only."] if self.method != "corrected" else []
        )
        head = f"AFT goodness of fit ({self.method}, {self.n_resamples:,} resamples): p = {format_p(self.p_value)}"
        return [head + verdict, self.table, *caveat]


def _weights(
    frame: ModelFrame, rows: AftRows, column: int, z: Any, quantile: Any, f: Callable | None
) -> tuple[np.ndarray, np.ndarray]:
    """One covariate's cut points, and f(Z) 1(Z <= z) for each episode and cut point."""
    n = len(frame)
    fixed = len(frame.names)
    active = np.ones(len(rows.time) * rows.episodes)
    if column < fixed or rows.jumps is None:
        values, shift, scale = rows.X[:, column], rows.centre[column], 1.0
    else:
        values, shift, scale = rows.jumps[:, column - fixed], 0.0, rows.unit
        # Where some jumps are never seen, having one depends on surviving to it. Such a weight may count only after.
        if np.isinf(values[:n]).any() or (values[:n] <= rows.time[:n]).all():
            active = run(episode_columns, rows)[:, column]
    seen = values[:n][np.isfinite(values[:n])]
    cuts = np.quantile(seen, quantile, method="lower") if z is None else (z - shift) / scale
    # Rounding in the centring or the unit must not move a row across a cut that equals its value.
    limits = cuts + (0 if z is None else 1e-9 * np.abs(cuts))
    chosen = values[:, None] <= limits
    if z is None and active.all():
        chosen = np.where(chosen[:n].all(axis=0), values[:, None] < limits, chosen)
        cuts = np.array([seen[inside].max() for inside in chosen[:n].T])
    factor = np.ones(len(values))
    if f is not None:
        factor[:n][np.isfinite(values[:n])] = f(seen * scale + shift)
        if not np.isfinite(factor).all():
            raise ValueError("f must give a finite number for every value of the covariate.")
    weights = (chosen * factor[:, None]).repeat(rows.episodes, axis=0) * active[:, None]
    if (constant := np.ptp(weights[: n * rows.episodes], axis=0) == 0).any():
        raise ValueError(
            f"At the cut point {show(cuts[constant] * scale + shift)} every row has the same weight, and such "
            "residuals sum to zero. Choose one inside the covariate's range."
        )
    return cuts * scale + shift, weights


def _families(
    frame: ModelFrame, rows: AftRows, chosen: list | tuple, z: Any, quantile: Numbers, f: Any
) -> Iterator[tuple[str, tuple]]:
    """The cut points and weights of each chosen covariate in turn, or of the one joint cut that a dict of z gives."""
    names = (*frame.names, *frame.jumps)
    if not isinstance(z, Mapping):
        yield from ((name, _weights(frame, rows, names.index(name), z, quantile, f)) for name in chosen)
        return
    if not z or not isinstance(f or {}, Mapping):
        raise ValueError("A joint cut needs z={name: value, ...}, and f, if any, as {name: function, ...}.")
    parts = []
    for name in {**z, **(f or {})}:
        check_option("covariate", name, names)
        cut = read_requested_times(z.get(name, np.inf), "z")[:1]
        parts.append(_weights(frame, rows, names.index(name), cut, None, (f or {}).get(name)))
    *others, last = z
    label = "".join(f"{name} <= {z[name]:g} and " for name in others) + last
    yield label, (parts[len(z) - 1][0], np.prod([weights for _, weights in parts], axis=0))


def goodness_of_fit(
    frame: ModelFrame,
    rows: AftRows,
    fit: AftFit,
    weight: str,
    n_resamples: int,
    seed: int,
    covariate: str | None,
    z: Any,
    quantile: Any,
    f: np.generic | None,
    standardized: bool,
    quartiles: bool,
    method: str,
) -> GoodnessOfFit:
    """Test each covariate with the same multipliers, then all together."""
    check_option("method", method, METHODS)
    names = (*frame.names, *frame.jumps)
    count = read_count(n_resamples, "n_resamples", 10**5, 19)
    if covariate is not None:
        check_option("covariate", covariate, names)
    if z is not None and (
        quantile is not None or (covariate is None and len(names) > 1 and not isinstance(z, Mapping))
    ):
        raise ValueError("z holds values of covariates: give it as a dict or with covariate=, and leave quantile out.")
    z = z if z is None or isinstance(z, Mapping) else read_requested_times(z, "z")
    quantile = read_requested_times(OMNIBUS_QUANTILES if quantile is None else quantile, "quantile")
    if not ((quantile > 0) & (quantile < 1)).all():
        raise ValueError(f"quantile must lie between 0 and 1, such as 0.1, not {show(quantile)}.")
    width = max(len(names), count if method != "corrected" else 32 + count // 200)
    if len(frame) * len(quantile if z is None else z) * width > _MAX_CELLS:
        raise ValueError(
            f"Rows x cut points x {width:,} is past the limit of {_MAX_CELLS:,}. Use fewer cut points or rows."
        )
    if method == "corrected" and len(names) >= _MANY_COLUMNS and frame.status.sum() < _EVENTS_EACH * len(names):
        warn(
            f"With {len(names)} coefficients and only {frame.status.sum():,} events the test is conservative: a small "
            f"p-value holds, but a large one says little. It needs about {_EVENTS_EACH} events a coefficient."
        )
    variant = (standardized, quartiles, method)
    suprema = []
    table = {}
    pictures = {}
    excess = {}
    for name, (cuts, weights) in _families(frame, rows, names if covariate is None else [covariate], z, quantile, f):
        *found, worst, excess[name], p_value, (time, process, paths) = run(
            covariate_test, read_seed(seed), weights, fit, rows, weight, count, variant
        )
        moves = (time > 0) & np.append(True, np.abs(np.diff(paths, axis=1)).max(axis=0) > 0)
        suprema.append(found)
        table[name] = {"cut": cuts[worst], "statistic": found[0][worst].max(), "p_value": float(p_value)}
        pictures[name] = time[moves] * rows.unit, process[moves], paths[:, moves]
    observed, resampled = (np.concatenate(parts, axis=-2) for parts in zip(*suprema))
    suspect = min(table, key=lambda name: (table[name]["p_value"], -excess[name]))
    p_value = run(overall_p_value, observed, resampled, method)
    summary = pd.DataFrame(list(table.values()), list(table))
    return GoodnessOfFit(float(p_value), suspect, summary, method, count, pictures)
