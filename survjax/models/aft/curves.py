"""Cumulative hazards of new rows under an AFT fit, with their errors and limits."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from survjax import core
from survjax.models.aft.rows import AftRows
from survjax.models.common.sample import pad
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run


class Predicted(NamedTuple):
    """Cumulative hazards."""

    hazard: np.ndarray
    se: np.ndarray
    jump: np.ndarray  # the variance over the mean, as of a count of deaths that each add this much


def baselines(coefs: Array, rows: AftRows) -> core.NonparametricCurve:
    """The baseline at each row of `coefs`."""
    return jax.lax.map(lambda coef: core.aft_baseline(coef, rows.data()), coefs)


def _transformed(coefs: Array, rows: AftRows) -> Array:
    return jax.lax.map(lambda coef: core.transformed_time(coef, rows.data()), coefs)


def transformed_ends(
    coefs: np.ndarray, fitted: AftRows, X: np.ndarray, edges: np.ndarray, jumps: np.ndarray | None
) -> np.ndarray:
    """For each row of `coefs`, the transformed time at the end of each row of `edges`."""
    size = padded_size(len(X))
    start, time = (pad(values.ravel(), size) for values in (edges[:, :-1], edges[:, 1:]))
    rows = fitted._replace(
        X=pad(X.T, size).T, time=time, start=start, event=time < 0, weights=np.ones(size), cluster=None
    )
    rows = rows._replace(jumps=None if jumps is None else pad(jumps.T, size).T)
    per_cell = (edges.shape[1] - 1) * rows.stretches
    return run(_transformed, coefs, rows)[:, per_cell - 1 :: per_cell][:, : len(edges)]


def hazards_at(ends: np.ndarray, curves: Any, clustered: Any) -> Predicted:
    """Read the baselines of the estimate, of steps up from it and of steps down, each at its transformed times.

    Args: clustered: what `baseline_errors` gives, or None for independent subjects.
    """

    def read(values: np.ndarray, count: np.ndarray) -> np.ndarray:
        return np.concatenate([np.zeros_like(values[:1]), values])[count]

    counts = [np.searchsorted(time, end, "right") for time, end in zip(curves.time, ends)]
    hazard, *moved = map(read, curves.cumulative_hazard, counts)
    up, down = np.split(np.array(moved), 2)
    slopes, variance = (up - down) / 2, read(curves.variance[0], counts[0])
    # With independent subjects the baseline's own error is uncorrelated with the score.
    if clustered is not None:
        variance, covariance = (read(values, counts[0]) for values in clustered)
        variance = variance + 2 * np.sum(slopes * covariance.T, axis=0)
    variance, first = np.maximum(variance + np.sum(slopes**2, axis=0), 0), (ends[0] > 0) / curves.n_at_risk[0].max()
    return Predicted(hazard, np.sqrt(variance), np.divide(variance, hazard, out=first, where=hazard > 0))
