"""The baseline of a Cox fit, with its errors, as a `ProportionalHazards`."""

from dataclasses import replace

import numpy as np

from survjax.core.cox.programs.sample import baseline_parts, product_limit_baseline
from survjax.core.curves.baseline import BASELINES
from survjax.core.curves.proportional import HazardParts
from survjax.core.inference.baseline import AtSteps, robust_sums, with_robust_variance
from survjax.core.inference.sandwich import sum_by
from survjax.core.numerics.arrays import check_option
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import accumulated, rises, steps_of, with_origin
from survjax.models.contracts.forecaster import Wanted
from survjax.models.cox.state import CoxState
from survjax.models.inference.jumps import rows_at_steps, through_weights, unit_shifts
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


def robust_curves(
    curves: ProportionalHazards, state: CoxState, baseline: str | None, joint: bool, scale: float = 1.0
) -> ProportionalHazards:
    """The same curves with bands from each unit's errors in the baseline and the coefficients together."""
    frame, sample, steps, sampling = state.frame, state.sample, curves.steps, Sampling(state.frame)
    eta = curves.index(frame.X, frame.offset)
    influence = scale * state.corrected_influence()
    rows = rows_at_steps(frame, eta, steps, baseline or state.ties)
    if baseline == "kalbfleisch-prentice":
        curves, rows = _product_limit_slopes(curves, rows, frame)
    if joint or sampling.is_jackknife:
        codes = sampling.merged_units(len(steps.time))
        by_unit, shifts = sampling.errors(influence, codes), unit_shifts(sampling, rows, codes)
        if len(bias := scale * state.bias_errors()):
            by_unit = np.vstack([by_unit, bias])
            shifts = np.pad(shifts, ((0, 0), (0, len(bias))))
        return curves.by_units(by_unit, shifts)
    size = len(sample.weights)
    hazard = pad(curves.parts.sum_hazard[steps.locate_observed(frame.time, frame.stratum_codes)], size)[
        sample.risk.order
    ]
    by_row = pad(rows.shares, size), pad_rows((errors := sampling.errors(influence))[frame.units], size)
    units = pad(frame.units, size), None if frame.start is None else pad(frame.start, size), pad(sampling.factors, size)
    sums = run(robust_sums, pad(eta, size), hazard, *by_row, sample.risk, sample.weights, *units)
    variance, cross = (with_origin(part[steps_of(sample.risk, len(frame))[1]]) for part in sums)
    if frame.estimation is not None:
        sizes = rises(curves.parts.sum_hazard, steps)[:, None]
        variance, cross = through_weights(
            sampling, lambda moves: accumulated(sizes * rows.along(moves), steps), variance, errors
        )
    return replace(curves, parts=with_robust_variance(curves.parts, variance, cross, curves.covariance), pointwise=True)


@np.errstate(all="ignore")
def _product_limit_slopes(
    curves: ProportionalHazards, rows: AtSteps, frame: ModelFrame
) -> tuple[ProportionalHazards, AtSteps]:
    """The Kalbfleisch-Prentice curve with its own derivatives, where R's bands take Breslow's.

    A jump h is where the deaths' sum of mass / (1 - exp(-risk h)) equals the mass at risk.
    """
    steps, parts, deaths = curves.steps, curves.parts, np.flatnonzero(frame.status)
    jumps = np.nan_to_num(rises(parts.hazard, steps), posinf=0)  # a curve that reaches zero has no limits from there
    step, mass = rows.spells[0].last[deaths], rows.spells[0].mass[deaths]
    own = mass / frame.case_weights[deaths] * jumps[step]
    level = mass / -np.expm1(-own)
    slope = level * own / np.expm1(own)
    level, slope = (np.nan_to_num(part / np.bincount(step, slope)[step]) for part in (level, slope))
    shares = np.bincount(deaths, level, len(frame))
    at_risk = rises(parts.mean, steps) / rises(parts.sum_hazard, steps)[:, None]
    means = np.bincount(step, level)[:, None] * at_risk
    means -= sum_by(step, (level - slope)[:, None] * (frame.X[deaths] - curves.index.centre))
    sums = accumulated(jumps[:, None] * np.column_stack([np.ones(len(jumps)), means]), steps)
    return replace(curves, parts=parts._replace(sum_hazard=sums[:, 0], mean=sums[:, 1:])), rows._replace(shares=shares)


def reference_row(frame: ModelFrame) -> np.ndarray:
    """R's reference subject: columns at their means, but indicators at zero."""
    shares = frame.case_weights if frame.start is None else np.ones(len(frame))
    return np.where(np.isin(frame.X, (-1, 0, 1)).all(axis=0), 0, shares @ frame.X / shares.sum())


def wants_robust_bands(wanted: Wanted, is_robust: bool) -> bool:
    """By default they follow the fit."""
    if wanted.robust and not is_robust:
        raise ValueError("Robust bands need a robust fit. Fit with robust=True, or with cluster=.")
    return is_robust and wanted.robust is not False and not wanted.estimates_only
