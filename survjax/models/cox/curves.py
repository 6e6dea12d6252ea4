"""The baseline of a Cox fit, with its errors, as a `ProportionalHazards`."""

from dataclasses import replace

import numpy as np

from survjax.core.cox.prediction import HazardParts
from survjax.core.curves.baseline import BASELINES
from survjax.core.inference.baseline import robust_sums, with_robust_variance
from survjax.core.inference.sandwich import sum_by
from survjax.core.numerics.arrays import check_option
from survjax.core.programs.cox import baseline_parts, product_limit_baseline
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.steps import steps_of, with_origin
from survjax.models.contracts import Wanted
from survjax.models.cox.state import CoxState
from survjax.models.inference.clusters import inflation, merged_units, unit_shifts
from survjax.models.prediction.proportional import LinearIndex, ProportionalHazards
from survjax.models.sample import pad, pad_rows
from survjax.runtime.programs import run


def _parts(state: CoxState, baseline: str | None, scale: float) -> HazardParts:
    """At every position."""
    check_option("baseline", baseline := baseline or state.ties, BASELINES)
    if baseline != "kalbfleisch-prentice":
        return run(baseline_parts, scale * state.coef, state.sample, baseline)
    offset = np.average(state.frame.offsets, weights=state.frame.case_weights)
    reference = scale * (reference_row(state.frame) - state.centre) @ state.coef + offset
    return run(product_limit_baseline, scale * state.coef, state.sample, np.float64(reference))


def cox_curves(
    state: CoxState, covariance: np.ndarray, baseline: str | None, scale: float = 1.0
) -> ProportionalHazards:
    """With R's bands, and the coefficients times `scale`. A baseline of None follows the fit's rule for ties."""
    steps, positions = steps_of(state.sample.risk, len(state.frame))
    parts = HazardParts(*(with_origin(part[positions]) for part in _parts(state, baseline, scale)))
    return ProportionalHazards(LinearIndex(None, scale * state.coef, state.centre), steps, parts, scale**2 * covariance)


def without_bands(curves: ProportionalHazards, index: LinearIndex) -> ProportionalHazards:
    """The same baseline for another index."""
    parts = curves.parts._replace(variance=np.nan * curves.parts.variance, mean=curves.parts.mean[:, :0])
    return ProportionalHazards(index, curves.steps, parts, np.zeros((0, 0)))


def shrunken_curves(
    state: CoxState, covariance: np.ndarray, baseline: str | None, scale: float, keep_baseline: bool
) -> ProportionalHazards:
    """With the coefficients times `scale`. The baseline is estimated again, or the fit's is kept at the mean index."""
    if not keep_baseline:
        return cox_curves(state, covariance, baseline, scale)
    mean = np.average(state.frame.X, 0, state.frame.case_weights)
    curves = cox_curves(state, covariance, baseline).recentred(mean)
    return without_bands(curves, LinearIndex(None, scale * state.coef, mean)).recentred(state.centre)


def robust_curves(curves: ProportionalHazards, state: CoxState, joint: bool, scale: float = 1.0) -> ProportionalHazards:
    """The same curves with bands from each unit's influence on the baseline and the coefficients together."""
    frame, sample, steps = state.frame, state.sample, curves.steps
    eta = curves.index(frame.X, frame.offset)
    influence = scale * state.influence()
    if joint:
        codes = merged_units(frame, len(steps.time))
        by_unit = inflation(frame) * sum_by(codes, influence)
        shifts = unit_shifts(frame, eta, codes, steps)
        if len(bias := scale * state.bias_errors()):
            by_unit = np.vstack([by_unit, bias])
            shifts = np.pad(shifts, ((0, 0), (0, len(bias))))
        return curves.by_units(by_unit, shifts)
    size = len(sample.weights)
    factor = inflation(frame) ** 2
    strata = frame.stratum_codes
    hazard = pad(curves.parts.sum_hazard[steps.locate_observed(frame.time, strata)], size)[sample.risk.order]
    by_row = pad_rows(sum_by(frame.cluster, influence)[frame.units], size)
    rows = sample.risk, sample.weights, pad(frame.units, size), None if frame.start is None else pad(frame.start, size)
    positions = steps_of(sample.risk, len(frame))[1]
    sums = run(robust_sums, pad(eta, size), hazard, by_row, *rows)
    variance, cross = (factor * with_origin(part[positions]) for part in sums)
    return replace(curves, parts=with_robust_variance(curves.parts, variance, cross, curves.covariance), pointwise=True)


def reference_row(frame: ModelFrame) -> np.ndarray:
    """R's reference subject: columns at their means, but indicators at zero."""
    shares = frame.case_weights if frame.start is None else np.ones(len(frame))
    return np.where(np.isin(frame.X, (-1, 0, 1)).all(axis=0), 0, shares @ frame.X / shares.sum())


def wants_robust_bands(wanted: Wanted, is_robust: bool) -> bool:
    """By default they follow the fit."""
    if wanted.robust and not is_robust:
        raise ValueError("Robust bands need a robust fit. Fit with robust=True, or with cluster=.")
    return is_robust and wanted.robust is not False and not wanted.estimates_only
