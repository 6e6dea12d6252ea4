"""Survival curves, hazards and quantiles from a Cox fit (Collett, section 3.8)."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from survjax.core.cox.prediction import HazardParts, predicted_hazard, product_limit_parts
from survjax.core.curves.baseline import BASELINES
from survjax.core.numerics.arrays import check_option
from survjax.frames.coding import NewRows
from survjax.frames.frame import ModelFrame
from survjax.frames.paths import path_starts
from survjax.frames.response import read_time_point
from survjax.models.common.clusters import inflation
from survjax.models.common.curves import (
    Bands,
    Curves,
    Steps,
    check_size,
    for_drawing,
    log_limits,
    quantile_times,
    steps_of,
    survival_bands,
    with_origin,
    without_bands,
)
from survjax.models.common.influence import by_clusters, merged_clusters, relative_shifts
from survjax.models.common.sample import Sample, case_weights, sum_by
from survjax.models.cox.index import LinearIndex
from survjax.models.cox.state import CoxState, fit_state, prepare
from survjax.runtime.programs import run

_CHUNK_CELLS = 2**21


def _product_limit(coef: Array, sample: Sample, reference_eta: Array) -> HazardParts:
    return product_limit_parts(coef, prepare(sample, "breslow"), reference_eta)


class Hazard(NamedTuple):
    """Cumulative hazards of rows x times."""

    times: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    labels: pd.Index
    drawing: tuple  # the arguments of `for_drawing`

    def survival(self, level: float, interval: str) -> Curves:
        """As survival curves with bands."""
        return for_drawing(
            Curves(self.times, *survival_bands(self.estimate, self.se, level, interval), self.labels, "Survival"),
            *self.drawing,
        )

    def curves(self, level: float) -> Curves:
        """With log intervals."""
        limits = log_limits(self.estimate, self.se, level)
        return for_drawing(
            Curves(self.times, self.estimate, self.se, *limits, self.labels, "Cumulative hazard"), *self.drawing
        )


@dataclass(frozen=True)
class CoxCurves:
    """A baseline at its jumps, from which any subject's curve follows."""

    state: Any  # a `CoxState`, or just a `LinearIndex`
    steps: Steps
    parts: HazardParts
    covariance: np.ndarray
    scale: float  # the shrinkage factor on the coefficients
    frailty: float = 0.0  # the variance of a gamma frailty, which the curves are averaged over

    def cumulative_hazard(self, new: Any, times: Any, path: Any = None, after: Any = None) -> Hazard:
        """Minus log survival (3.19, 3.20), of each row or along a path, from the start or from a later time."""
        rows, times, drawing = self._request(new, times)
        if path is None and after is None:
            return Hazard(times, *self.hazards(rows, times), rows.index, drawing)
        starts = np.zeros(1) if path is None else path_starts(new, path)
        since = -np.inf if after is None else read_time_point(after, "after")
        drawing = drawing if path is None else (drawing[0], drawing[1][-1:], None)
        if self.frailty:  # survivors are the less frail, so the stretches do not simply add up
            total = np.log1p(self.frailty * self._along(rows, starts, np.append(times, since), -np.inf)[0])
            hazard = np.maximum(total[:, :-1] - total[:, -1:], 0) / self.frailty
            return Hazard(times, hazard, np.nan * hazard, rows.index[:: len(starts)], drawing)
        hazard, se = self._along(rows, starts, times, since)
        return Hazard(times, hazard, se, rows.index[:: len(starts)], drawing)

    def risk(self, rows: NewRows, times: np.ndarray) -> np.ndarray:
        """The probability of the event by each time, with no errors."""
        jumps = self.steps.locate(times[None, :], np.arange(len(self.steps.last_seen))[:, None])
        hazard = self.parts.hazard[jumps][rows.stratum_codes] * self.relative(rows)[:, None]
        return -np.expm1(-self._averaged(hazard))

    def step_hazard(self, new: Any, times: Any, proportional: bool) -> Curves:
        """The hazard taken as constant between death times (3.14, 3.17)."""
        rows, times, drawing = self._request(new, times)
        jumps = self.steps.locate(times[None, :], rows.stratum_codes[:, None])
        relative = self.relative(rows)[:, None]
        at = self._relative_at_zero() if proportional else relative
        estimate = self._step_hazard(jumps, at) * (relative / at)
        return for_drawing(without_bands(times, estimate, rows.index, "Hazard"), *drawing)

    def quantile(self, new: Any, q: float, level: float, interval: str) -> pd.DataFrame:
        """The time by which a share q has had the event, with limits from the bands."""
        rows = self.state.coding.new_rows(new)
        X, relative = self._uncertain(rows), self.relative(rows)

        def bands(numbers: np.ndarray, jumps: np.ndarray) -> Bands:
            return survival_bands(*self._at_jumps(X[numbers], relative[numbers], jumps), level, interval)

        return pd.DataFrame(quantile_times(bands, self.steps, rows.stratum_codes, q), rows.index)

    def table(self) -> pd.DataFrame:
        """The baseline at each death time, for covariates of zero."""
        relative, strata = self._relative_at_zero(), self.state.coding.strata
        hazard = self.parts.hazard[:-1] * relative
        columns = {} if strata is None else {"stratum": strata.labels()[self.steps.stratum]}
        columns |= {"time": self.steps.time, "hazard": self._step_hazard(np.arange(len(hazard)), relative)}
        return pd.DataFrame(columns | {"survival": np.exp(-hazard), "cumulative_hazard": hazard})

    def _request(self, new: Any, given: Any) -> tuple[NewRows, np.ndarray, tuple]:
        rows, times = self.state.coding.new_rows(new), self.steps.requested(given)
        check_size(len(rows.index), len(times))
        return rows, times, (given is None, self.steps.last_seen[rows.stratum_codes], rows.legends)

    def relative(self, rows: NewRows) -> np.ndarray:
        """Each row's hazard over the baseline's."""
        return np.exp(np.where(rows.complete, self.state.linear_predictor(rows.X, rows.offset, self.scale), np.nan))

    def _uncertain(self, rows: NewRows) -> np.ndarray:
        """The centred columns that `covariance` covers. Curves without bands have none."""
        return rows.X[:, : len(self.covariance)] - self.state.centre[: len(self.covariance)]

    def _relative_at_zero(self) -> float:
        return np.exp(-self.scale * self.state.centre @ self.state.coef)

    def _averaged(self, hazard: np.ndarray) -> np.ndarray:
        return np.log1p(self.frailty * hazard) / self.frailty if self.frailty else hazard

    def _along(self, rows: NewRows, starts: np.ndarray, times: np.ndarray, since: float) -> np.ndarray:
        """Hazards and their errors, where each curve takes `len(starts)` rows in turn."""
        X, relative, strata = self._uncertain(rows), self.relative(rows), rows.stratum_codes
        edges = np.clip(np.concatenate([[-np.inf], starts[1:], [np.inf]])[:, None], since, np.maximum(times, since))
        found, size = np.empty((2, len(X) // len(starts), len(times))), _chunk_rows(X, times)
        for low in range(0, found.shape[1], size):
            curves, sums = np.arange(low, min(low + size, found.shape[1])), [np.zeros(())] * 3
            for k in range(len(starts)):
                own = curves * len(starts) + k
                first, last = (self.steps.locate(edge[None, :], strata[own, None]) for edge in edges[k : k + 2])
                rise = HazardParts(*(_rise(part, first, last) for part in self.parts))
                ratio = relative[own, None]
                slope = rise.sum_hazard[..., None] * X[own, None] - rise.mean
                sums = [
                    a + b
                    for a, b in zip(sums, (ratio * rise.hazard, ratio**2 * rise.variance, ratio[..., None] * slope))
                ]
            found[:, curves] = sums[0], np.sqrt(sums[1] + np.abs(np.sum(sums[2] @ self.covariance * sums[2], axis=-1)))
        return found

    def hazards(self, rows: NewRows, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cumulative hazards and their standard errors: rows x times."""
        X, relative, strata = self._uncertain(rows), self.relative(rows), rows.stratum_codes
        if rows.strata is None:
            return self._at_jumps(X, relative, self.steps.locate(times[None, :]))
        hazard, se = np.empty((2, len(X), len(times)))
        size = _chunk_rows(X, times)
        for part in (slice(low, low + size) for low in range(0, len(X), size)):
            jumps = self.steps.locate(times[None, :], strata[part, None])
            hazard[part], se[part] = self._at_jumps(X[part], relative[part], jumps)
        return hazard, se

    def _at_jumps(self, X: np.ndarray, relative: np.ndarray, jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(invalid="ignore"):
            hazard, se = predicted_hazard(
                HazardParts(*(part[jumps] for part in self.parts)), X, relative, self.covariance
            )
        return self._averaged(hazard), se

    def _step_hazard(self, jumps: np.ndarray, relative: Any) -> np.ndarray:
        hazard, same = self.parts.hazard[:-1], self.steps.stratum[1:] == self.steps.stratum[:-1]
        with np.errstate(invalid="ignore"):
            rise = hazard - np.append(0, np.where(same, hazard[:-1], 0))
        width = np.append(np.where(same, np.diff(self.steps.time), np.nan), [np.nan, 1])
        return -np.expm1(-with_origin(rise)[jumps] * relative) / width[jumps]


def _chunk_rows(X: np.ndarray, times: np.ndarray) -> int:
    return max(_CHUNK_CELLS // (len(times) * (X.shape[1] + 1)), 1)


def _rise(values: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """What a running sum gains between two jumps. An infinite one gains nothing over no jump."""
    with np.errstate(invalid="ignore"):
        rise = values[last] - values[first]
    rise[first == last] = 0
    return rise


def cox_curves(state: CoxState, covariance: np.ndarray, baseline: str | None, scale: float = 1.0) -> CoxCurves:
    """Estimate the baseline, with the coefficients times `scale`. None follows the fit's rule for ties."""
    baseline = baseline or state.ties
    check_option("baseline", baseline, BASELINES)
    if baseline == "kalbfleisch-prentice":
        reference = np.float64(_reference_eta(state, scale))
        parts = run(_product_limit, scale * state.coef, state.sample, reference)
    else:
        parts = state.detail("hazard", scale * state.coef, baseline)
    steps, positions = steps_of(state.sample.risk, len(state.frame))
    parts = HazardParts(*(with_origin(part[positions]) for part in parts))
    return CoxCurves(state, steps, parts, scale**2 * covariance, scale)


def bandless_curves(
    frame: ModelFrame, index: LinearIndex, ties: str, baseline: str | None, effects: Any = 0.0
) -> CoxCurves:
    """The curves of an index that came from elsewhere, under which the fitted rows have these further `effects`."""
    known = replace(
        frame.with_matrix(frame.X[:, :0], ()), offset=index.linear_predictor(frame.X, frame.offset) + effects
    )
    curves = cox_curves(fit_state(known, ties), np.zeros((0, 0)), baseline)
    return replace(curves, state=index, parts=curves.parts._replace(variance=np.nan * curves.parts.variance))


def _kept(state: CoxState, baseline: str | None, scale: float) -> CoxCurves:
    """Curves of the shrunken index on the unshrunk fit's baseline at the mean index. They have no bands."""
    curves = cox_curves(state, np.nan * state.solution.covariance, baseline)
    weights = case_weights(state.frame)
    mean = (weights @ state.frame.X / weights.sum() - state.centre) @ state.coef
    hazard = curves.parts.hazard * np.exp((1 - scale) * mean)
    parts = curves.parts._replace(hazard=hazard, variance=np.nan * hazard)
    return replace(curves, parts=parts, scale=scale)


def shrunken_curves(
    state: CoxState, covariance: np.ndarray, baseline: str | None, scale: float, keep_baseline: bool
) -> CoxCurves:
    """The curves with the coefficients times `scale`, and the baseline either estimated again or kept."""
    return _kept(state, baseline, scale) if keep_baseline else cox_curves(state, covariance, baseline, scale)


def clustered(curves: CoxCurves) -> CoxCurves:
    """The same curves with bands that allow for clusters of subjects in the baseline too, as R's do not."""
    state, frame, steps = curves.state, curves.state.frame, curves.steps
    codes, factor = merged_clusters(frame, len(steps.time)), inflation(frame)
    shifts = relative_shifts(frame, state.linear_predictor(frame.X, frame.offset, curves.scale), codes, steps)
    influence = sum_by(codes, state.residuals().score * case_weights(frame)[:, None]) @ state.solution.covariance
    at_steps = HazardParts(*(part[:-1] for part in curves.parts))
    parts, covariance = by_clusters(at_steps, steps, factor * shifts, factor * curves.scale * influence)
    return replace(curves, parts=HazardParts(*map(with_origin, parts)), covariance=covariance)


def reference_row(frame: ModelFrame) -> np.ndarray:
    """R's reference subject: columns at their means, but indicators at zero."""
    shares = case_weights(frame) if frame.start is None else np.ones(len(frame))
    return np.where(np.isin(frame.X, (-1, 0, 1)).all(axis=0), 0, shares @ frame.X / shares.sum())


def _reference_eta(state: CoxState, scale: float) -> float:
    frame = state.frame
    weights = case_weights(state.frame)
    means = reference_row(state.frame)
    offset = 0 if frame.offset is None else np.average(frame.offset, weights=weights)
    return scale * (means - state.centre) @ state.coef + offset
