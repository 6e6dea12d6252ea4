"""Each competing-risks model's cause-specific hazards, in the one form that predictions are made from."""

import numpy as np

from survjax.frames.frame import ModelFrame
from survjax.models.common.clusters import groups_subjects, inflation
from survjax.models.common.curves import Steps, steps_of
from survjax.models.common.influence import merged_clusters, relative_shifts
from survjax.models.common.sample import case_weights, padded_risk_sets, sum_by
from survjax.models.competing.joint import Joint
from survjax.models.competing.prediction import Hazards
from survjax.models.cox.model import CoxModel

MAX_CELLS = 3 * 10**8


def _hazards(
    time: np.ndarray, hazard: np.ndarray, noise: np.ndarray, slopes: np.ndarray, centre: np.ndarray, joint: Joint
) -> Hazards:
    covariance = joint.estimates.covariance
    scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    placement = np.eye(len(scale))[joint.columns]
    return Hazards(time, hazard, noise, slopes, centre, joint.estimates.coef[joint.columns], placement, root)


def _check_table(steps: int, causes: int, parameters: int) -> None:
    if steps * causes * (parameters + causes) > MAX_CELLS:
        raise ValueError(f"Times x causes x coefficients is past the limit of {MAX_CELLS:,}. Round the times.")


def _cox_jumps(fit: CoxModel, steps: Steps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each step: the baseline's jump at the fit's centre, its standard deviation, and the risk set's mean of X."""
    curves = fit._curves(None)
    here = curves.steps.locate_observed(steps.time, steps.stratum)
    before = np.where(np.append(False, steps.stratum[1:] == steps.stratum[:-1]), np.roll(here, 1), -1)
    hazard, _, variance, mean = (part[here] - part[before] for part in curves.parts)
    return hazard, np.sqrt(variance), mean / np.where(hazard > 0, hazard, 1)[:, None] + fit._state.centre


def _by_clusters(table: Hazards, frame: ModelFrame, steps: Steps, fits: list[CoxModel]) -> Hazards:
    """The table with its errors as the influences of clusters, if those hold several subjects.

    Args: fits: one for each cause, or one for all.
    """
    if not (fits[0].robust and groups_subjects(frame)):
        return table
    merged, roots, shifts = merged_clusters(frame, table.hazard.size), [], []
    for state in (fit._state for fit in fits):
        codes = np.tile(merged, len(state.frame) // len(frame))
        scores = sum_by(codes, state.residuals().score * case_weights(state.frame)[:, None])
        roots.append(state.solution.covariance @ scores.T)
        shifts.append(relative_shifts(state.frame, state.eta, codes, steps))
    factor = inflation(frame)
    return table._replace(
        noise=0 * table.noise[:, :1], root=factor * np.vstack(roots), shifts=factor * np.stack(shifts, axis=1)
    )


def _failure_steps(frame: ModelFrame) -> Steps:
    return steps_of(padded_risk_sets(len(frame), frame.time, frame.status > 0, None, frame.strata), len(frame))[0]


def cox_hazards(frame: ModelFrame, joint: Joint, _: np.ndarray) -> tuple[Steps, Hazards]:
    """The hazards of separate Cox models."""
    steps, count = _failure_steps(frame), len(joint.fits)
    _check_table(len(steps.time), count, joint.columns.size)
    hazard, sd, means = (
        np.stack(part, axis=1) for part in zip(*(_cox_jumps(fit, steps) for fit in joint.fits.values()))
    )
    slopes = -np.einsum("mkp,kpq->mkq", means, np.eye(joint.columns.size)[joint.columns])
    centre = np.array([fit._state.centre for fit in joint.fits.values()])
    table = _hazards(steps.time, hazard, sd[:, :, None] * np.eye(count), slopes, centre, joint)
    return steps, _by_clusters(table, frame, steps, list(joint.fits.values()))


def period_hazards(
    frame: ModelFrame, cuts: np.ndarray, loading: np.ndarray, joint: Joint, needed: np.ndarray
) -> tuple[Steps, Hazards]:
    """The hazards of piecewise-constant rates.

    Args: loading: (periods, causes, P) marks the parameters that add up to each log rate at X = 0.
    """
    time = np.unique(np.maximum(np.concatenate([[0], cuts, np.minimum(needed, 1e30)]), 0))
    _check_table(len(time), *loading.shape[1:])
    slopes = loading[np.searchsorted(cuts, time)]
    centre = np.tile(frame.X.mean(axis=0), (loading.shape[1], 1))
    coef = joint.estimates.coef
    log_rates = np.where(slopes != 0, coef, 0).sum(axis=2) + (centre * coef[joint.columns]).sum(axis=1)
    hazard = np.diff(time, prepend=0)[:, None] * np.exp(log_rates)
    steps = Steps(time, np.zeros(len(time), int), frame.time.max(keepdims=True))
    table = _hazards(time, hazard, np.zeros((len(time), 1, len(centre))), slopes, centre, joint)
    return steps, table._replace(root=inflation(frame) * table.root)


def shared_hazards(
    frame: ModelFrame, fit: CoxModel, intercepts: np.ndarray, joint: Joint, _: np.ndarray
) -> tuple[Steps, Hazards]:
    """The hazards of one Cox model that is fitted to a copy of the rows for each cause."""
    steps, coef, count = _failure_steps(frame), joint.estimates.coef, len(intercepts)
    _check_table(len(steps.time), count, len(coef))
    hazard, sd, means = _cox_jumps(fit, steps)
    centre = np.tile(frame.X.mean(axis=0), (count, 1))
    ratios = np.exp((intercepts - fit._state.centre) @ coef + (centre * coef[joint.columns]).sum(axis=1))
    table = _hazards(
        steps.time, np.outer(hazard, ratios), np.outer(sd, ratios)[:, None], intercepts - means[:, None], centre, joint
    )
    return steps, _by_clusters(table, frame, steps, [fit])
