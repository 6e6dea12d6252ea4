"""Piecewise-constant rates for a frame, and one cause's result."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from survjax import core
from survjax.frames.formula.design import MAX_COLUMNS
from survjax.frames.frame import ModelFrame
from survjax.messages import show, warn
from survjax.models.common.estimates import Estimates, checked_estimates
from survjax.models.common.inference import Regression
from survjax.models.common.options import read_ridge
from survjax.models.common.rounding import biasing_unit, time_label
from survjax.models.common.sample import case_weights, pad, sum_by
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

_MAX_CELLS = 3 * 10**8


@dataclass(frozen=True, repr=False, eq=False)
class PiecewiseModel(Regression):
    """One cause's rates. The first coefficients are the periods' log rates at X = 0."""

    loglik: float
    n_events: int
    _periods: pd.DataFrame

    def baseline(self) -> pd.DataFrame:
        """Each period's limits; all rows' `events`, `exposure` and `overall_rate`; and `rate_at_zero`, that at X = 0.

        `rate` is the same as `rate_at_zero`.
        """
        periods = self._periods
        return periods.assign(overall_rate=periods["events"] / periods["exposure"], rate_at_zero=periods["rate"])

    @property
    def _forest(self) -> tuple[str, list]:
        periods, names = len(self._periods), self._estimates.names
        return self._RATIO, [(None, np.arange(periods, len(names)), names[periods:])]

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [self.summary(), f"Log-likelihood {self.loglik:.2f}", *self._notes()]


def _fit(XT: Array, exposureT: Array, *rest: Any, **options: Any) -> core.PiecewiseFit:
    return core.piecewise_fit(XT.T, exposureT.T, *rest, **options)


def exposures(frame: ModelFrame, cuts: np.ndarray | None) -> np.ndarray:
    """Each row's time in each period: periods x rows."""
    edges = np.concatenate([[-np.inf], () if cuts is None else cuts, [np.inf]])[:, None]
    return np.maximum(
        np.minimum(frame.time, edges[1:]) - np.maximum(0 if frame.start is None else frame.start, edges[:-1]), 0
    )


def fit_piecewise(
    frame: ModelFrame, causes: tuple, cuts: np.ndarray, ridge: Any, robust: bool, max_iter: int
) -> tuple[dict[Any, PiecewiseModel], list[np.ndarray] | None]:
    """Each cause's fit, and for a sandwich variance its clusters' influences."""
    start = np.zeros(len(frame)) if frame.start is None else frame.start
    if len(frame) * (len(cuts) + 1) > _MAX_CELLS or len(cuts) + len(frame.names) > MAX_COLUMNS:
        raise ValueError(
            f"The limits are {_MAX_CELLS:,} for rows x periods, and {MAX_COLUMNS:,} coefficients. Use fewer cuts."
        )
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    weights = case_weights(frame)
    size = padded_size(len(frame))
    exposure = exposures(frame, cuts)
    edges[0], totals = min(start.min(), 0), exposure @ weights
    labels = [f"({low:.10g}, {high:.10g}]" for low, high in pairwise(edges)] if len(cuts) else ["Intercept"]
    if not totals.all():
        raise ValueError(
            f"Nobody is at risk in the period {show(np.array(labels)[totals == 0])}. Keep cuts inside follow-up."
        )
    _warn_of_rounding(frame)
    arrays = (pad(values, size) for values in (frame.X.T, exposure, frame.status.astype(np.int32)))
    offset = None if frame.offset is None else pad(frame.offset, size)
    penalty = read_ridge(ridge, frame.names)
    found = run(_fit, *arrays, len(causes), pad(weights, size), penalty, offset=offset, max_iter=np.int32(max_iter))
    fits, influences, period = {}, [], np.searchsorted(cuts, frame.time)
    for k, cause in enumerate(causes):
        fit, fails = core.PiecewiseFit(*(part[k] for part in found)), frame.status == k + 1
        estimates = _estimates(frame, fit, labels, f"Cause {cause!r}")
        if robust:
            influences.append(
                _scores(frame, fit, exposure, fails * (period == np.arange(len(labels))[:, None])) @ fit.covariance
            )
            estimates = estimates._replace(covariance=influences[-1].T @ influences[-1])
        periods = {
            "start": edges[:-1],
            "stop": edges[1:],
            "events": np.bincount(period[fails], weights[fails], len(labels)),
        }
        with np.errstate(over="ignore"):
            table = pd.DataFrame(periods | {"exposure": totals, "rate": np.exp(fit.intercept)}, labels)
        fits[cause] = PiecewiseModel(estimates, float(fit.loglik), int(fails.sum()), table)
    return fits, influences if robust else None


def _warn_of_rounding(frame: ModelFrame) -> None:
    if unit := biasing_unit(frame):
        warn(
            f"{time_label(frame)!r} is so coarse, in units of {unit:.6g}, that rounding up or down biases the rates "
            "and their intervals. Unless events fell at those very times, move them to the middle of their unit."
        )


def _estimates(frame: ModelFrame, fit: Any, labels: list[str], subject: str) -> Estimates:
    covariance = fit.covariance[len(labels) :, len(labels) :]
    slopes = checked_estimates(frame.names, fit._replace(covariance=covariance), covariance, subject)
    if (empty := np.isinf(fit.intercept)).any():
        warn(
            f"{subject} has no events in the period {show(np.array(labels)[empty])}, so its rate there is 0. "
            "Merge periods."
        )
    null_space = np.vstack([np.tile(-frame.X[:1] @ slopes.null_space, (len(labels), 1)), slopes.null_space])
    aliased = np.append(np.zeros_like(empty), slopes.aliased)
    infinite = np.append(empty, slopes.infinite)
    return Estimates(
        (*labels, *frame.names), np.append(fit.intercept, fit.coef), fit.covariance, aliased, infinite, null_space
    )


def _scores(frame: ModelFrame, fit: Any, exposure: np.ndarray, events: np.ndarray) -> np.ndarray:
    eta = frame.X @ fit.coef + (0 if frame.offset is None else frame.offset)
    residuals = (case_weights(frame) * (events - exposure * np.exp(fit.intercept[:, None] + eta))).T
    return sum_by(frame.cluster, np.hstack([residuals, residuals.sum(axis=1, keepdims=True) * frame.X]))
