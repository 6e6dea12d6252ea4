"""The fits behind `competing_risks`. Each gives a result for every cause, and the estimates of all of them jointly."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from survjax.frames.frame import ModelFrame
from survjax.models.common.inference import Regression
from survjax.models.common.options import read_ridge
from survjax.models.competing.hazards import MAX_CELLS, cox_hazards, period_hazards, shared_hazards
from survjax.models.competing.joint import Joint, Options, joined, of_cause
from survjax.models.competing.piecewise import fit_piecewise
from survjax.models.cox.model import fit_frame


@dataclass(frozen=True, repr=False, eq=False)
class CauseCoefficients(Regression):
    """One cause's part of the shared-baseline model. `Intercept` is its log rate over that of the first cause."""

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [self.summary(), *self._notes()]


def cause_specific_cox(frame: ModelFrame, causes: tuple, options: Options) -> Joint:
    """Equation 3.6, for each cause."""
    fits = {
        cause: fit_frame(
            of_cause(frame, k + 1), options.ties, options.ridge, options.robust, options.max_iter, f"Cause {cause!r}"
        )
        for k, cause in enumerate(causes)
    }
    states = [fit._state for fit in fits.values()]
    estimates = joined(fits, [s.cluster_scores() @ s.solution.covariance for s in states] if options.robust else None)
    columns = np.arange(len(estimates.names)).reshape(len(causes), len(frame.names))
    joint = Joint(fits, estimates, columns, sum(fit.loglik for fit in fits.values()), None)
    return joint._replace(hazards=partial(cox_hazards, frame, joint))


def piecewise(frame: ModelFrame, causes: tuple, options: Options) -> Joint:
    """Equation 3.11, with an intercept for each cause and period."""
    cuts = np.zeros(0) if options.cuts is None else options.cuts
    fits, influences = fit_piecewise(frame, causes, cuts, options.ridge, options.robust, options.max_iter)
    estimates = joined(fits, influences)
    places = np.arange(len(estimates.names)).reshape(len(causes), -1)
    joint = Joint(fits, estimates, places[:, len(cuts) + 1 :], sum(fit.loglik for fit in fits.values()), None)
    return joint._replace(
        hazards=partial(period_hazards, frame, cuts, np.eye(places.size)[places[:, : len(cuts) + 1].T], joint)
    )


def stacked(frame: ModelFrame, causes: tuple) -> ModelFrame:
    """A copy of every row for each cause (Lunn and McNeil 1995), with the causes' intercepts and then their slopes."""
    count, n = len(causes), len(frame)
    if count**2 * n * (len(frame.names) + 1) > MAX_CELLS:
        raise ValueError(f"Rows x columns x causes squared is past the limit of {MAX_CELLS:,}. Use model='cox'.")
    names = [f"{cause}: Intercept" for cause in causes[1:]] + [
        f"{cause}: {name}" for cause in causes for name in frame.names
    ]
    X = np.hstack([np.eye(count)[:, 1:].repeat(n, axis=0), np.kron(np.eye(count), frame.X)])
    if frame.cluster is None:
        frame = replace(frame, cluster=np.arange(n), cluster_labels=frame.index)
    copied = {key: getattr(frame, key) for key in ("time", "start", "offset", "strata", "weights", "cluster")}
    copied = {key: np.tile(values, count) for key, values in copied.items() if values is not None}
    return replace(
        frame.with_matrix(X, names), status=(frame.status == np.arange(1, count + 1)[:, None]).ravel(), **copied
    )


def shared_ridge(frame: ModelFrame, causes: tuple, options: Options) -> np.ndarray:
    """The penalties of the stacked columns."""
    return np.append(np.zeros(len(causes) - 1), np.tile(read_ridge(options.ridge, frame.names), len(causes)))


def shared_baseline(frame: ModelFrame, causes: tuple, options: Options) -> Joint:
    """Equation 2.28. The one baseline is left free, or is constant between the cuts."""
    count, copies, cuts = len(causes), stacked(frame, causes), options.cuts
    ridge = shared_ridge(frame, causes, options)
    fit: Any
    if cuts is None:
        fit = fit_frame(copies, options.ties, ridge, options.robust, options.max_iter)
    else:
        fit = fit_piecewise(copies, ("any",), cuts, ridge, options.robust, options.max_iter)[0]["any"]
    estimates, periods = fit._estimates, len(fit._estimates.names) - len(copies.names)
    unit = np.eye(len(estimates.names))
    intercepts = np.vstack([np.zeros(len(unit)), unit[periods : periods + count - 1]])
    columns = periods + count - 1 + np.arange(count * len(frame.names)).reshape(count, len(frame.names))
    fits = {}
    for k, cause in enumerate(causes):
        own = np.append(np.flatnonzero(intercepts[k]), columns[k])
        names = ("Intercept", *frame.names) if k else frame.names
        fits[cause] = CauseCoefficients(estimates.part(own, names))
    joint = Joint(fits, estimates, columns, fit.loglik, None)
    if cuts is None:
        return joint._replace(hazards=partial(shared_hazards, frame, fit, intercepts, joint))
    return joint._replace(hazards=partial(period_hazards, frame, cuts, unit[:periods, None] + intercepts, joint))
