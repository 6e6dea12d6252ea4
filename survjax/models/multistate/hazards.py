"""The hazards of the Cox fits of causes or transitions, in the one form that predictions are made from."""

from typing import NamedTuple

import numpy as np

from survjax.core.inference.sandwich import covariance_root
from survjax.core.multistate.prediction import Hazards
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import Steps, rises, steps_of, with_origin
from survjax.models.cox.curves import cox_curves
from survjax.models.cox.state import CoxState
from survjax.models.inference.estimates import Estimates
from survjax.models.inference.jumps import rows_at_steps, unit_shifts
from survjax.models.multistate.joint import Part
from survjax.models.multistate.transitions import Transitions, check_table
from survjax.models.sample import padded_risk_sets


class PartSteps(NamedTuple):
    """The steps of one part's baselines, among those of all parts."""

    steps: Steps
    places: np.ndarray
    serves: np.ndarray  # (steps, transitions) marks those whose baseline it is


def part_steps(part: Part[CoxState], frame: ModelFrame, steps: Steps, baselines: np.ndarray) -> PartSteps:
    """A part's strata are its baselines, each within the frame's strata."""
    own = steps_of(part.estimator.sample.risk, len(part.rows))[0]
    first = np.unique(part.estimator.frame.stratum_codes, return_index=True)[1][own.stratum]
    places = steps.locate_observed(own.time, frame.stratum_codes[part.rows[first]])
    return PartSteps(own, places, baselines[part.transition[first], None] == baselines)


def rule_of_jumps(ties: str, step: str) -> str:
    """A product of steps takes Breslow's jumps, which are chances of failure. Efron's allow for an exponential."""
    return "breslow" if step == "product" else ties


def transition_hazards(
    frame: ModelFrame,
    parts: tuple[Part[CoxState], ...],
    estimates: Estimates,
    columns: np.ndarray,
    baselines: np.ndarray,
    intercepts: np.ndarray,
    robust: bool,
    step: str,
) -> Transitions:
    """The hazards of Cox fits. If `robust`, their errors are the units' influences."""
    steps = steps_of(padded_risk_sets(len(frame), frame.time, frame.status > 0, None, frame.strata), len(frame))[0]
    coef = estimates.coef
    count = len(baselines)
    is_apart = len(parts) == len(baselines)
    placement, marks = (with_origin(np.eye(len(coef)))[places] for places in (columns, intercepts))
    width = columns.shape[1] if is_apart else len(coef)
    sources = np.unique(baselines, return_inverse=True)[1]
    check_table(len(steps.time) * count * (width + 1 + (1 if is_apart else int(sources.max()) + 1)))
    hazard, slopes = np.zeros((len(steps.time), count)), np.zeros((len(steps.time), count, width))
    noise = np.zeros_like(hazard) if is_apart else np.zeros((len(hazard), sources.max() + 1, count))
    centre, low = np.tile(frame.X.mean(axis=0), (count, 1)), 0
    sampling = Sampling(frame)
    codes = sampling.merged_units(hazard.size) if robust else frame.units
    roots = []
    shifts = np.zeros((len(hazard), sources.max() + 1, sampling.count_errors(codes) if robust else 0))
    for part in parts:
        state = part.estimator
        own, places, serves = part_steps(part, frame, steps, baselines)
        sums = cox_curves(state, np.zeros((0, 0)), rule_of_jumps(state.ties, step)).parts
        span = slice(low, low + len(state.coef))
        low = span.stop
        jumps, variance = rises(sums.hazard, own), rises(sums.variance, own)
        means, at_centre = np.zeros((len(jumps), len(coef))), np.zeros(len(coef))
        means[:, span] = rises(sums.mean, own) / np.where(jumps > 0, jumps, 1)[:, None] + state.centre
        at_centre[span] = state.centre
        for e in np.unique(part.transition):
            here, at = serves[:, e], places[serves[:, e]]
            if is_apart:
                centre[e], slopes[at, e] = placement[e] @ at_centre, -means[here] @ placement[e].T
                hazard[at, e], noise[at, e] = jumps[here], np.sqrt(variance[here])
            else:
                ratio = np.exp((marks[e] + centre[e] @ placement[e] - at_centre)[span] @ state.coef)
                hazard[at, e], noise[at, sources[e], e] = ratio * jumps[here], ratio * np.sqrt(variance[here])
                slopes[at, e] = marks[e] - means[here]
        if robust:
            roots.append(sampling.errors(part.by_row(state.corrected_influence(), len(frame)), codes).T)
            rows = rows_at_steps(state.frame, state.eta, own, rule_of_jumps(state.ties, step))
            shifts[places, sources[serves.argmax(axis=1)]] = unit_shifts(sampling, rows, codes, part.rows)
    root = np.vstack(roots) if robust else covariance_root(estimates.covariance)
    table = Hazards(steps.time, hazard, noise, slopes, centre, placement @ coef, placement, root)
    table = table._replace(parts=np.ones(len(hazard)) if step == "product" else None)
    if robust:
        table = table._replace(noise=0 * noise, shifts=shifts[:, sources] if 1 < shifts.shape[1] < count else shifts)
    return Transitions(steps, table)
