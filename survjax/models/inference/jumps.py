"""The errors of a baseline's jumps, from a frame's rows."""

from collections.abc import Callable

import numpy as np

from survjax.core.inference.baseline import AtSteps, Spell
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import Steps


def rows_at_steps(
    frame: ModelFrame, eta: np.ndarray, steps: Steps, ties: str, order: np.ndarray | slice = slice(None)
) -> AtSteps:
    """A frame's rows under a linear predictor. Args: order: by time, for a quicker search."""
    weights, strata = frame.case_weights, frame.stratum_codes
    last = np.empty(len(frame), int)
    before = (steps.bounds(np.arange(len(steps.last_seen)))[0] - 1)[strata]
    last[order] = steps.locate_observed(frame.time[order], strata[order])
    entry = before if frame.start is None else np.maximum(steps.locate_observed(frame.start, strata), before)
    spell = Spell(entry, np.maximum(last, before), weights * np.exp(eta))
    return AtSteps.of(len(steps.time), spell, weights * frame.status, ties)


def unit_shifts(
    sampling: Sampling, rows: AtSteps, codes: np.ndarray, owners: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Each unit's error in the logarithm of each jump, were the coefficients known: (steps, units).

    Args: codes: the units of the frame's rows. owners: the frame's row for each of `rows`, if those are others.
    """
    found = rows.shifts(codes[owners], codes.max() + 1, sampling.factors[owners], sampling.is_jackknife)
    if sampling.frame.estimation is not None and sampling.is_jackknife:
        moves = np.column_stack([sampling.ratios_without(unit) - 1 for unit in range(found.shape[1])])
        found -= rows.along(moves[owners])
    elif sampling.frame.estimation is not None:
        added = rows.along(sampling.slopes[owners]) @ sampling.effects(codes).T
        added[:, : found.shape[1]] += found
        found = added
    return sampling.jackknife_factor * found if sampling.is_jackknife else found


def through_weights(
    sampling: Sampling, along: Callable[[np.ndarray], np.ndarray], variance: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Under estimated weights, a baseline's variance were the coefficients known, and its covariance with them.

    Args: along: as in `Sampling.added_variance`. variance: under known weights.
        errors: the units', in the coefficients.
    """
    cross = along(sampling.factors[:, None] * errors[sampling.units])
    return variance + sampling.added_variance(along), cross + along(sampling.slopes) @ (sampling.effects().T @ errors)


def on_jumps(frame: ModelFrame, rows: AtSteps, owners: np.ndarray | None = None) -> Callable[[np.ndarray], np.ndarray]:
    """From the gradient of m values in the jumps' logarithms, to the frame's rows' influence on them: rows x m."""
    if (sampling := Sampling(frame)).is_jackknife:
        shifts = unit_shifts(sampling, rows, sampling.units, slice(None) if owners is None else owners)
        return lambda gradient: sampling.as_influence(shifts.T @ gradient)
    apply = rows.influence()
    if owners is None:
        return apply
    return lambda gradient: np.transpose(
        [np.bincount(owners, apply(own[:, None])[:, 0], len(frame)) for own in gradient.T]
    )
