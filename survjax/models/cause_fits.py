"""The fits behind `competing_risks`. Each gives a result for every cause, and the estimates of all of them jointly."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.frame import ModelFrame
from survjax.models.cox import CoxModel, fit_frame
from survjax.models.curves import Steps, steps_of
from survjax.models.incidence import Hazards
from survjax.models.inference import Estimates, Regression
from survjax.models.options import read_ridge
from survjax.models.piecewise import fit_piecewise
from survjax.models.sample import padded_risk_sets

_MAX_CELLS = 3 * 10**8


class Options(NamedTuple):
    """What all the models share."""

    ties: str
    ridge: Any
    robust: bool
    max_iter: int
    cuts: np.ndarray | None


class Joint(NamedTuple):
    """All causes together."""

    fits: dict[Any, Any]
    estimates: Estimates
    columns: np.ndarray  # (causes, p) where each cause's coefficients are among the estimates
    loglik: float
    hazards: Callable | None  # from the times at which a prediction needs a step to end, to `Steps` and `Hazards`


@dataclass(frozen=True, repr=False, eq=False)
class CauseCoefficients(Regression):
    """One cause's part of the shared-baseline model. `Intercept` is its log rate over that of the first cause."""

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [self.summary(), *self._notes()]


def of_cause(frame: ModelFrame, number: int) -> ModelFrame:
    """The frame with one cause as its event."""
    return replace(frame, status=frame.status == number)


def block_diagonal(blocks: list[np.ndarray]) -> np.ndarray:
    """The blocks along a diagonal."""
    return np.block(
        [[a if i == j else np.zeros((len(a), b.shape[1])) for j, b in enumerate(blocks)] for i, a in enumerate(blocks)]
    )


def joined(fits: dict[Any, Any], influences: list[np.ndarray] | None) -> Estimates:
    """Separate fits as one. They are independent, unless a sandwich variance says otherwise."""
    parts = [fit._estimates for fit in fits.values()]
    names = tuple(f"{cause}: {name}" for cause, part in zip(fits, parts) for name in part.names)
    coef, aliased, infinite = (
        np.concatenate([getattr(part, key) for part in parts]) for key in ("coef", "aliased", "infinite")
    )
    covariance = block_diagonal([part.covariance for part in parts])
    if influences is not None:
        covariance = np.hstack(influences).T @ np.hstack(influences)
    return Estimates(names, coef, covariance, aliased, infinite, block_diagonal([part.null_space for part in parts]))


def _hazards(
    time: np.ndarray, hazard: np.ndarray, noise: np.ndarray, slopes: np.ndarray, centre: np.ndarray, joint: Joint
) -> Hazards:
    covariance = joint.estimates.covariance
    scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root, placement = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0)), np.eye(len(scale))[joint.columns]
    return Hazards(time, hazard, noise, slopes, centre, joint.estimates.coef[joint.columns], placement, root)


def _check_table(steps: int, causes: int, parameters: int) -> None:
    if steps * causes * (parameters + causes) > _MAX_CELLS:
        raise ValueError(f"Times x causes x coefficients is past the limit of {_MAX_CELLS:,}. Round the times.")


def _cox_jumps(fit: CoxModel, steps: Steps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each step: the baseline's jump at the fit's centre, its standard deviation, and the risk set's mean of X."""
    curves = fit._curves(None)
    here = curves.steps.locate(steps.stratum, steps.time)
    before = np.where(np.append(False, steps.stratum[1:] == steps.stratum[:-1]), np.roll(here, 1), -1)
    hazard, _, variance, mean = (part[here] - part[before] for part in curves.parts)
    return hazard, np.sqrt(variance), mean / np.where(hazard > 0, hazard, 1)[:, None] + fit._state.centre


def _failure_steps(frame: ModelFrame) -> Steps:
    return steps_of(padded_risk_sets(len(frame), frame.time, frame.status > 0, None, frame.strata), len(frame))[0]


def _cox_hazards(frame: ModelFrame, joint: Joint, _: np.ndarray) -> tuple[Steps, Hazards]:
    steps, count = _failure_steps(frame), len(joint.fits)
    _check_table(len(steps.time), count, joint.columns.size)
    hazard, sd, means = (
        np.stack(part, axis=1) for part in zip(*(_cox_jumps(fit, steps) for fit in joint.fits.values()))
    )
    slopes = -np.einsum("mkp,kpq->mkq", means, np.eye(joint.columns.size)[joint.columns])
    centre = np.array([fit._state.centre for fit in joint.fits.values()])
    return steps, _hazards(steps.time, hazard, sd[:, :, None] * np.eye(count), slopes, centre, joint)


def cause_specific_cox(frame: ModelFrame, causes: tuple, options: Options) -> Joint:
    """Equation 3.6, for each cause."""
    fits = {
        cause: fit_frame(of_cause(frame, k + 1), *options[:4], f"Cause {cause!r}") for k, cause in enumerate(causes)
    }
    states = [fit._state for fit in fits.values()]
    estimates = joined(fits, [s.cluster_scores() @ s.solution.covariance for s in states] if options.robust else None)
    columns = np.arange(len(estimates.names)).reshape(len(causes), len(frame.names))
    joint = Joint(fits, estimates, columns, sum(fit.loglik for fit in fits.values()), None)
    return joint._replace(hazards=partial(_cox_hazards, frame, joint))


def _period_hazards(
    frame: ModelFrame, cuts: np.ndarray, loading: np.ndarray, joint: Joint, needed: np.ndarray
) -> tuple[Steps, Hazards]:
    """Args: loading: (periods, causes, P) marks the parameters that add up to each log rate at X = 0."""
    time = np.unique(np.maximum(np.concatenate([[0], cuts, np.minimum(needed, 1e30)]), 0))
    _check_table(len(time), *loading.shape[1:])
    slopes, centre = loading[np.searchsorted(cuts, time)], np.tile(frame.X.mean(axis=0), (loading.shape[1], 1))
    log_rates = np.where(slopes != 0, joint.estimates.coef, 0).sum(axis=2) + (
        centre * joint.estimates.coef[joint.columns]
    ).sum(axis=1)
    hazard = np.diff(time, prepend=0)[:, None] * np.exp(log_rates)
    steps = Steps(time, np.zeros(len(time), int), frame.time.max(keepdims=True))
    return steps, _hazards(time, hazard, np.zeros((len(time), 1, len(centre))), slopes, centre, joint)


def piecewise(frame: ModelFrame, causes: tuple, options: Options) -> Joint:
    """Equation 3.11, with an intercept for each cause and period."""
    cuts = np.zeros(0) if options.cuts is None else options.cuts
    fits, influences = fit_piecewise(frame, causes, cuts, *options[1:4])
    estimates = joined(fits, influences)
    places = np.arange(len(estimates.names)).reshape(len(causes), -1)
    joint = Joint(fits, estimates, places[:, len(cuts) + 1 :], sum(fit.loglik for fit in fits.values()), None)
    return joint._replace(
        hazards=partial(_period_hazards, frame, cuts, np.eye(places.size)[places[:, : len(cuts) + 1].T], joint)
    )


def _stacked(frame: ModelFrame, causes: tuple) -> ModelFrame:
    """A copy of every row for each cause (Lunn and McNeil 1995), with the causes' intercepts and then their slopes."""
    count, n = len(causes), len(frame)
    if count**2 * n * (len(frame.names) + 1) > _MAX_CELLS:
        raise ValueError(f"Rows x columns x causes squared is past the limit of {_MAX_CELLS:,}. Use model='cox'.")
    names = [f"{cause}: Intercept" for cause in causes[1:]] + [
        f"{cause}: {name}" for cause in causes for name in frame.names
    ]
    X = np.hstack([np.eye(count)[:, 1:].repeat(n, axis=0), np.kron(np.eye(count), frame.X)])
    frame = replace(frame, cluster=np.arange(n) if frame.cluster is None else frame.cluster)
    copied = {key: getattr(frame, key) for key in ("time", "start", "offset", "strata", "weights", "cluster")}
    copied = {key: np.tile(values, count) for key, values in copied.items() if values is not None}
    return replace(
        frame.with_matrix(X, names), status=(frame.status == np.arange(1, count + 1)[:, None]).ravel(), **copied
    )


def _shared_hazards(
    frame: ModelFrame, fit: CoxModel, intercepts: np.ndarray, joint: Joint, _: np.ndarray
) -> tuple[Steps, Hazards]:
    steps, coef, count = _failure_steps(frame), joint.estimates.coef, len(intercepts)
    _check_table(len(steps.time), count, len(coef))
    (hazard, sd, means), centre = _cox_jumps(fit, steps), np.tile(frame.X.mean(axis=0), (count, 1))
    ratios = np.exp((intercepts - fit._state.centre) @ coef + (centre * coef[joint.columns]).sum(axis=1))
    return steps, _hazards(
        steps.time, np.outer(hazard, ratios), np.outer(sd, ratios)[:, None], intercepts - means[:, None], centre, joint
    )


def shared_baseline(frame: ModelFrame, causes: tuple, options: Options) -> Joint:
    """Equation 2.28. The one baseline is left free, or is constant between the cuts."""
    count, stacked, cuts = len(causes), _stacked(frame, causes), options.cuts
    ridge = np.append(np.zeros(count - 1), np.tile(read_ridge(options.ridge, frame.names), count))
    fit: Any
    if cuts is None:
        fit = fit_frame(stacked, options.ties, ridge, options.robust, options.max_iter)
    else:
        fit = fit_piecewise(stacked, ("any",), cuts, ridge, options.robust, options.max_iter)[0]["any"]
    estimates, periods = fit._estimates, len(fit._estimates.names) - len(stacked.names)
    unit = np.eye(len(estimates.names))
    intercepts = np.vstack([np.zeros(len(unit)), unit[periods : periods + count - 1]])
    columns = periods + count - 1 + np.arange(count * len(frame.names)).reshape(count, len(frame.names))
    fits = {}
    for k, cause in enumerate(causes):
        own = np.append(np.flatnonzero(intercepts[k]), columns[k])
        names, covariance = ("Intercept",) * bool(k) + frame.names, estimates.covariance[np.ix_(own, own)]
        fits[cause] = CauseCoefficients(
            Estimates(names, estimates.coef[own], covariance, *(part[own] for part in estimates[3:]))
        )
    joint = Joint(fits, estimates, columns, fit.loglik, None)
    if cuts is None:
        return joint._replace(hazards=partial(_shared_hazards, frame, fit, intercepts, joint))
    return joint._replace(hazards=partial(_period_hazards, frame, cuts, unit[:periods, None] + intercepts, joint))
