"""Survival curves, hazards and quantiles from a Cox fit (Collett, section 3.8)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from survjax.core.cox.prediction import HazardParts, predicted_hazard, product_limit_parts
from survjax.core.curves.baseline import BASELINES
from survjax.core.numerics.arrays import check_option
from survjax.frames.coding import NewRows
from survjax.models.common.clusters import inflation
from survjax.models.common.curves import (
    Bands,
    Curves,
    Steps,
    check_size,
    log_limits,
    quantile_times,
    steps_of,
    survival_bands,
    with_origin,
    without_bands,
)
from survjax.models.common.influence import by_clusters, merged_clusters, relative_shifts
from survjax.models.common.sample import Sample, case_weights, general_sample, pad, sum_by
from survjax.models.cox.state import CoxState, prepare
from survjax.runtime.programs import run

_CHUNK_CELLS = 2**21


def _product_limit(coef: Array, sample: Sample, reference_eta: Array) -> HazardParts:
    return product_limit_parts(coef, prepare(sample, "breslow"), reference_eta)


@dataclass(frozen=True)
class CoxCurves:
    """A baseline at its jumps, from which any subject's curve follows."""

    state: CoxState
    steps: Steps
    parts: HazardParts
    covariance: np.ndarray
    scale: float  # the shrinkage factor on the coefficients

    def survival(self, new: Any, times: Any, level: float, interval: str) -> Curves:
        """Survival curves with bands."""
        rows, times = self._request(new, times)
        return Curves(times, *survival_bands(*self._hazards(rows, times), level, interval), rows.index, "Survival")

    def cumulative_hazard(self, new: Any, times: Any, level: float) -> Curves:
        """Minus log survival (3.19, 3.20), with log intervals."""
        rows, times = self._request(new, times)
        hazard, se = self._hazards(rows, times)
        return Curves(times, hazard, se, *log_limits(hazard, se, level), rows.index, "Cumulative hazard")

    def step_hazard(self, new: Any, times: Any, proportional: bool) -> Curves:
        """The hazard taken as constant between death times (3.14, 3.17)."""
        rows, times = self._request(new, times)
        jumps, relative = self.steps.locate(times[None, :], rows.stratum_codes[:, None]), self._relative(rows)[:, None]
        at = self._relative_at_zero() if proportional else relative
        estimate = self._step_hazard(jumps, at) * (relative / at)
        return without_bands(times, estimate, rows.index, "Hazard")

    def quantile(self, new: Any, q: float, level: float, interval: str) -> pd.DataFrame:
        """The time by which a share q has had the event, with limits from the bands."""
        rows = self.state.frame.coding.new_rows(new)
        X, relative = rows.X - self.state.centre, self._relative(rows)

        def bands(numbers: np.ndarray, jumps: np.ndarray) -> Bands:
            return survival_bands(*self._at_jumps(X[numbers], relative[numbers], jumps), level, interval)

        return pd.DataFrame(quantile_times(bands, self.steps, rows.stratum_codes, q), rows.index)

    def table(self) -> pd.DataFrame:
        """The baseline at each death time, for covariates of zero."""
        relative, strata = self._relative_at_zero(), self.state.frame.coding.strata
        hazard = self.parts.hazard[:-1] * relative
        columns = {} if strata is None else {"stratum": strata.labels()[self.steps.stratum]}
        columns |= {"time": self.steps.time, "hazard": self._step_hazard(np.arange(len(hazard)), relative)}
        return pd.DataFrame(columns | {"survival": np.exp(-hazard), "cumulative_hazard": hazard})

    def _request(self, new: Any, times: Any) -> tuple[NewRows, np.ndarray]:
        rows, times = self.state.frame.coding.new_rows(new), self.steps.requested(times)
        check_size(len(rows.index), len(times))
        return rows, times

    def _relative(self, rows: NewRows) -> np.ndarray:
        return np.exp(np.where(rows.complete, self.state.linear_predictor(rows.X, rows.offset, self.scale), np.nan))

    def _relative_at_zero(self) -> float:
        return np.exp(-self.scale * self.state.centre @ self.state.coef)

    def _hazards(self, rows: NewRows, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        X, relative, strata = rows.X - self.state.centre, self._relative(rows), rows.stratum_codes
        if rows.strata is None:
            return self._at_jumps(X, relative, self.steps.locate(times[None, :]))
        hazard, se = np.empty((2, len(X), len(times)))
        size = max(_CHUNK_CELLS // (len(times) * (X.shape[1] + 1)), 1)
        for part in (slice(low, low + size) for low in range(0, len(X), size)):
            jumps = self.steps.locate(times[None, :], strata[part, None])
            hazard[part], se[part] = self._at_jumps(X[part], relative[part], jumps)
        return hazard, se

    def _at_jumps(self, X: np.ndarray, relative: np.ndarray, jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(invalid="ignore"):
            return predicted_hazard(HazardParts(*(part[jumps] for part in self.parts)), X, relative, self.covariance)

    def _step_hazard(self, jumps: np.ndarray, relative: Any) -> np.ndarray:
        hazard, same = self.parts.hazard[:-1], self.steps.stratum[1:] == self.steps.stratum[:-1]
        with np.errstate(invalid="ignore"):
            rise = hazard - np.append(0, np.where(same, hazard[:-1], 0))
        width = np.append(np.where(same, np.diff(self.steps.time), np.nan), [np.nan, 1])
        return -np.expm1(-with_origin(rise)[jumps] * relative) / width[jumps]


def cox_curves(state: CoxState, covariance: np.ndarray, baseline: str | None, scale: float = 1.0) -> CoxCurves:
    """Estimate the baseline, with the coefficients times `scale`. None follows the fit's rule for ties."""
    baseline = baseline or state.ties
    check_option("baseline", baseline, BASELINES)
    if baseline == "kalbfleisch-prentice":
        sample, reference = general_sample(state.sample), np.float64(_reference_eta(state, scale))
        parts = run(_product_limit, pad(scale * state.coef, len(sample.XT)), sample, reference)
    else:
        parts = state.detail("hazard", scale * state.coef, baseline)
    parts = parts._replace(mean=parts.mean[:, : len(state.coef)])
    steps, positions = steps_of(state.sample.risk, len(state.frame))
    parts = HazardParts(*(with_origin(part[positions]) for part in parts))
    return CoxCurves(state, steps, parts, scale**2 * covariance, scale)


def _kept(state: CoxState, baseline: str | None, scale: float) -> CoxCurves:
    """Curves of the shrunken index on the unshrunk fit's baseline at the mean index. They have no bands."""
    curves, weights = cox_curves(state, np.nan * state.solution.covariance, baseline), case_weights(state.frame)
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


def _reference_eta(state: CoxState, scale: float) -> float:
    """The linear predictor of R's reference subject: columns at their means, but indicators at zero."""
    frame, weights = state.frame, case_weights(state.frame)
    shares = weights if frame.start is None else np.ones(len(frame))
    means = shares @ frame.X / shares.sum()
    means[np.isin(frame.X, (-1, 0, 1)).all(axis=0)] = 0
    offset = 0 if frame.offset is None else np.average(frame.offset, weights=weights)
    return scale * (means - state.centre) @ state.coef + offset
