"""Each competing-risks model's cause-specific hazards, in the one form that predictions are made from."""

import numpy as np

from survjax.core.competing.prediction import Hazards
from survjax.core.inference.sandwich import covariance_root, sum_by
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.steps import Steps, steps_of
from survjax.models.competing.joint import Joint
from survjax.models.cox.model import CoxModel
from survjax.models.inference.clusters import inflation, merged_units, unit_shifts
from survjax.models.prediction.transitions import check_table
from survjax.models.sample import padded_risk_sets


def _hazards(
    time: np.ndarray, hazard: np.ndarray, noise: np.ndarray, slopes: np.ndarray, centre: np.ndarray, joint: Joint
) -> Hazards:
    root = covariance_root(joint.estimates.covariance) if joint.root is None else joint.root
    placement = np.eye(len(root))[joint.columns]
    return Hazards(time, hazard, noise, slopes, centre, joint.estimates.coef[joint.columns], placement, root)


def _cox_jumps(fit: CoxModel, steps: Steps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each step: the baseline's jump at the fit's centre, its standard deviation, and the risk set's mean of X."""
    curves = fit._proportional()
    here = curves.steps.locate_observed(steps.time, steps.stratum)
    before = np.where(np.append(False, steps.stratum[1:] == steps.stratum[:-1]), np.roll(here, 1), -1)
    hazard, _, variance, mean = (part[here] - part[before] for part in curves.parts)
    return hazard, np.sqrt(variance), mean / np.where(hazard > 0, hazard, 1)[:, None] + fit._state.centre


def _by_units(table: Hazards, frame: ModelFrame, steps: Steps, fits: list[CoxModel]) -> Hazards:
    """The table with its errors as the units' influences, from a fit for each cause or one for all."""
    merged, roots, shifts = merged_units(frame, table.hazard.size), [], []
    for state in (fit._state for fit in fits):
        codes = np.resize(merged, len(state.frame))
        roots.append(inflation(state.frame) * sum_by(codes, state.influence()).T)
        shifts.append(unit_shifts(state.frame, state.eta, codes, steps))
    return table._replace(noise=0 * table.noise, root=np.vstack(roots), shifts=np.stack(shifts, axis=1))


def _failure_steps(frame: ModelFrame) -> Steps:
    return steps_of(padded_risk_sets(len(frame), frame.time, frame.status > 0, None, frame.strata), len(frame))[0]


def cox_hazards(frame: ModelFrame, joint: Joint, robust: bool) -> tuple[Steps, Hazards]:
    """The hazards of separate Cox models."""
    steps, fits = _failure_steps(frame), list(joint.fits.values())
    check_table(len(steps.time) * (joint.columns.size + 2 * len(fits)))
    hazard, sd, means = (np.stack(part, axis=1) for part in zip(*(_cox_jumps(fit, steps) for fit in fits)))
    table = _hazards(steps.time, hazard, sd, -means, np.array([fit._state.centre for fit in fits]), joint)
    return steps, _by_units(table, frame, steps, fits) if robust else table


def period_hazards(
    frame: ModelFrame, cuts: np.ndarray, loading: np.ndarray, joint: Joint, robust: bool
) -> tuple[Steps, Hazards]:
    """The rates of each period from time 0 on. They have no errors but those of their parameters."""
    ends = np.unique(cuts[cuts > 0])
    time = np.append(ends, 2 * ends.max(initial=0) + 1)
    slopes, centre = loading[np.searchsorted(cuts, time)], np.tile(frame.X.mean(axis=0), (loading.shape[1], 1))
    coef = joint.estimates.coef
    rates = np.exp(np.where(slopes != 0, coef, 0).sum(axis=2) + (centre * coef[joint.columns]).sum(axis=1))
    table = _hazards(time, rates, np.zeros((len(time), 1, len(centre))), slopes, centre, joint)
    return Steps(time, np.zeros(len(time), int), time[-1:]), table


def shared_hazards(
    frame: ModelFrame, fit: CoxModel, intercepts: np.ndarray, joint: Joint, robust: bool
) -> tuple[Steps, Hazards]:
    """The hazards of one Cox model that is fitted to a copy of the rows for each cause."""
    steps, coef, count = _failure_steps(frame), joint.estimates.coef, len(intercepts)
    check_table(len(steps.time) * count * len(coef))
    hazard, sd, means = _cox_jumps(fit, steps)
    centre = np.tile(frame.X.mean(axis=0), (count, 1))
    ratios = np.exp((intercepts - fit._state.centre) @ coef + (centre * coef[joint.columns]).sum(axis=1))
    table = _hazards(
        steps.time, np.outer(hazard, ratios), np.outer(sd, ratios)[:, None], intercepts - means[:, None], centre, joint
    )
    return steps, _by_units(table, frame, steps, [fit]) if robust else table
