"""Piecewise-constant rates of one cause: their `Estimator`, and their result."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from survjax.core.inference.linear import uncentred
from survjax.core.inference.resampling import Program, Scheme
from survjax.core.multistate.prediction import Hazards
from survjax.core.multistate.programs import fit_one_rate
from survjax.core.numerics.newton import MAX_ITER, Status
from survjax.frames.arguments import read_ridge
from survjax.frames.formula.design import MAX_COLUMNS
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.exposure import exposures
from survjax.frames.rows.steps import Steps
from survjax.messages import show, warn
from survjax.models.contracts.estimator import Estimator, Ranking, Refits
from survjax.models.contracts.forecaster import Forecaster
from survjax.models.contracts.predictor import Progress
from survjax.models.inference.estimates import Estimates, checked_estimates
from survjax.models.multistate.joint import Options
from survjax.models.multistate.transitions import Transitions
from survjax.models.prediction.proportional import centred_index
from survjax.models.refits import in_one_batch
from survjax.models.results.fit import Fit
from survjax.models.results.labels import Labels
from survjax.models.results.model import Model, fitted_model
from survjax.models.sample import far_centre, pad, refit_size, sized
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

_MAX_CELLS = 3 * 10**8


def _arrays(frame: ModelFrame, cuts: np.ndarray, centre: np.ndarray, size: int) -> tuple:
    parts = (
        (frame.X - centre).T,
        exposures(frame, cuts),
        frame.status.astype(np.int32),
        frame.case_weights,
        frame.offsets,
    )
    return tuple(pad(part, size) for part in parts)


@dataclass(frozen=True, eq=False)
class RatesEstimator(Estimator):
    """The coefficients are the periods' log rates at X = 0, and then those of the columns."""

    frame: ModelFrame
    cuts: np.ndarray
    ridge: np.ndarray
    centre: np.ndarray
    fit: Any  # a `PiecewiseFit` of X - centre

    @property
    def to_origin(self) -> np.ndarray:
        """`uncentred`. An empty period's rate is 0 at any X."""
        periods, size = len(self.cuts) + 1, len(self.fit.covariance)
        return uncentred(size, np.flatnonzero(np.isfinite(self.fit.intercept)), np.arange(periods, size), self.centre)

    @property
    def parameters(self) -> np.ndarray:
        """At X = 0."""
        return np.append(self.fit.intercept - self.centre @ self.fit.coef, self.fit.coef)

    @property
    def status(self) -> int:
        """A period with no events has an infinite one."""
        return Status.INFINITE_COEFFICIENT if np.isinf(self.fit.intercept).any() else int(self.fit.status)

    @property
    def loglik(self) -> float:
        return float(self.fit.loglik)

    @property
    def df(self) -> int:
        return len(self.cuts) + 1 + int((~self.fit.aliased).sum())

    def influence(self) -> np.ndarray:
        """From each row's residual in each period."""
        frame, ends_in = self.frame, np.searchsorted(self.cuts, self.frame.time)
        events = frame.status[:, None] * (ends_in[:, None] == np.arange(len(self.cuts) + 1))
        residuals = frame.case_weights[:, None] * (events - self._by_period())
        scores = np.hstack([residuals, residuals.sum(axis=1, keepdims=True) * (frame.X - self.centre)])
        return scores @ self.fit.covariance @ self.to_origin.T

    def expected(self) -> np.ndarray:
        """Exposure times rate."""
        return self._by_period().sum(axis=1, keepdims=True)

    def rankings(self) -> list[Ranking]:
        """By the linear predictor."""
        return [Ranking(self.frame, centred_index(self.frame.X, self.frame.offset, self.centre, self.fit.coef))]

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """One with no events in a period fails."""
        arrays = _arrays(self.frame, self.cuts, self.centre, refit_size(self.frame))
        fit = Program(fit_one_rate, (arrays, self.ridge, MAX_ITER))
        found = in_one_batch(fit, self.fit.aliased, sized(scheme, self.frame), count, advance)
        return found._replace(coef=np.where(np.isinf(found.coef), 0, found.coef) @ self.to_origin.T)

    def _by_period(self) -> np.ndarray:
        return exposures(self.frame, self.cuts).T * np.exp(self.fit.intercept + self.rankings()[0].risk[:, None])


@dataclass(frozen=True, repr=False, eq=False)
class PiecewiseModel(Fit):
    """One cause's rates. The first coefficients are the periods' log rates at X = 0."""

    _model: Model[RatesEstimator, Forecaster]
    loglik: float
    n_events: int = field()
    _periods: pd.DataFrame

    def baseline(self) -> pd.DataFrame:
        """Each period's limits, `events`, `exposure` and `overall_rate`; and `rate_at_zero`, the rate at X = 0."""
        periods = self._periods.rename(columns={"rate": "rate_at_zero"})
        return periods.assign(overall_rate=periods["events"] / periods["exposure"])

    def _printout(self) -> list[str | pd.DataFrame]:
        return [self.summary(), f"Log-likelihood {self.loglik:.2f}", *self._notes()]


def fit_rates(frame: ModelFrame, cuts: np.ndarray, options: Options, subject: str) -> PiecewiseModel:
    """Of a frame with one kind of event. `subject` leads any warning."""
    if len(frame) * (len(cuts) + 1) > _MAX_CELLS or len(cuts) + len(frame.names) > MAX_COLUMNS:
        raise ValueError(
            f"The limits are {_MAX_CELLS:,} for rows x periods, and {MAX_COLUMNS:,} coefficients. Use fewer cuts."
        )
    edges = np.concatenate([[0 if frame.start is None else min(frame.start.min(), 0)], cuts, [np.inf]])
    labels = [f"({low:.10g}, {high:.10g}]" for low, high in pairwise(edges)] if len(cuts) else ["Intercept"]
    centre, ridge = far_centre(frame.X), read_ridge(options.ridge, frame.names)
    arrays = _arrays(frame, cuts, centre, padded_size(len(frame)))
    if not (totals := arrays[1] @ arrays[3]).all():
        raise ValueError(
            f"Nobody is at risk in the period {show(np.array(labels)[totals == 0])}. Keep cuts inside follow-up."
        )
    own = RatesEstimator(frame, cuts, ridge, centre, run(fit_one_rate, arrays, ridge, np.int32(options.max_iter)))
    estimates = _estimates(own, labels, subject)
    if options.robust:
        estimates = own.with_robust_errors(estimates)[0]
    events = np.bincount(np.searchsorted(cuts, frame.time), frame.case_weights * frame.status, len(labels))
    with np.errstate(over="ignore"):
        columns = {"events": events, "exposure": totals, "rate": np.exp(estimates.coef[: len(labels)])}
    table = pd.DataFrame({"start": edges[:-1], "stop": edges[1:]} | columns, labels)
    model = fitted_model(estimates, own, None, options.robust, Labels(frame.coding, first=len(labels)))
    return PiecewiseModel(model, own.loglik, int(frame.status.sum()), table)


def _estimates(own: RatesEstimator, labels: list[str], subject: str) -> Estimates:
    frame, fit, back = own.frame, own.fit, own.to_origin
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
        (*labels, *frame.names), own.parameters, back @ fit.covariance @ back.T, aliased, infinite, null_space
    )


@np.errstate(over="ignore")
def period_hazards(
    frame: ModelFrame, cuts: np.ndarray, coef: np.ndarray, columns: np.ndarray, loading: np.ndarray, root: np.ndarray
) -> Transitions:
    """The rates of each period from time 0 on. They have no errors but those of their parameters.

    `loading` marks the parameters in each log rate at X = 0, and has the shape (periods, causes, parameters).
    """
    ends = np.unique(cuts[cuts > 0])
    time = np.append(ends, 2 * ends.max(initial=0) + 1)
    slopes = loading[np.searchsorted(cuts, time)]
    centre = np.tile(frame.X.mean(axis=0), (loading.shape[1], 1))
    rates = np.exp(np.where(slopes != 0, coef, 0).sum(axis=2) + (centre * coef[columns]).sum(axis=1))
    noise = np.zeros((len(time), 1, len(centre)))
    placement = np.eye(len(root))[columns]
    table = Hazards(time, rates, noise, slopes, centre, coef[columns], placement, root)
    return Transitions(Steps(time, np.zeros(len(time), int), time[-1:]), table, has_rates=True)
