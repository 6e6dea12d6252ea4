"""The fits behind `competing_risks`. Each gives a result for every cause, and the estimates of all of them jointly."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survjax.core.inference.sandwich import covariance_root
from survjax.frames.arguments import read_ridge
from survjax.frames.causes import of_cause
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.copies import stacked
from survjax.frames.rows.rounding import warn_of_coarse_times
from survjax.frames.rows.sampling import Sampling
from survjax.models.competing.joint import Joint, Options, block_diagonal, joined
from survjax.models.competing.piecewise import fit_rates
from survjax.models.competing.transitions import fit_transitions, separate
from survjax.models.cox.model import CoxModel
from survjax.models.cox.state import fit_state
from survjax.models.results.regression import Regression

_MIDPOINTS = "move them to the middle of their unit"


@dataclass(frozen=True, repr=False, eq=False)
class CauseCoefficients(Regression):
    """One cause's part of the shared-baseline model. `Intercept` is its log rate over that of the first cause."""

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [self.summary(), *self._notes()]


def _cox(frame: ModelFrame, options: Options) -> CoxModel:
    return CoxModel._of(fit_state(frame, options.ties, options.ridge, options.max_iter), options.robust)


def _rates_root(frame: ModelFrame, parts: tuple, robust: bool) -> np.ndarray:
    if robust:
        return Sampling(frame).root(np.hstack([part.corrected_influence() for part in parts]))
    return block_diagonal([part.to_origin @ covariance_root(part.fit.covariance) for part in parts])


def _separate(fit: Callable, frame: ModelFrame, causes: tuple, robust: bool) -> Joint:
    """A model for each cause, which `fit` makes from its frame and the words that lead its warnings."""
    fits = {cause: fit(of_cause(frame, k + 1), f"Cause {cause!r}") for k, cause in enumerate(causes)}
    parts = tuple(own._estimator for own in fits.values())
    estimates = joined(fits, frame, [part.corrected_influence() for part in parts] if robust else None)
    places = np.arange(len(estimates.names)).reshape(len(causes), -1 if estimates.names else 0)
    columns = places[:, places.shape[1] - len(frame.names) :]
    return Joint(fits, estimates, columns, sum(own.loglik for own in fits.values()), None, parts)


def cause_specific_cox(frame: ModelFrame, causes: tuple, options: Options) -> Joint:
    """Equation 3.6, for each cause."""
    plan = options.plan or separate(frame, tuple(map(str, causes)))
    found = fit_transitions(frame, plan, options, [f"Cause {cause!r}" for cause in causes])
    parts = tuple(part.estimator for part in found.parts)
    loglik = sum(model.loglik for model in found.models)
    return Joint(dict(zip(causes, found.models)), found.estimates, found.columns, loglik, None, parts)


def piecewise(frame: ModelFrame, causes: tuple, options: Options) -> Joint:
    """Equation 3.11, with an intercept for each cause and period."""
    cuts = np.zeros(0) if options.cuts is None else options.cuts
    joint = _separate(lambda own, subject: fit_rates(own, cuts, options, subject), frame, causes, options.robust)
    warn_of_coarse_times(frame, _MIDPOINTS)
    unit = np.eye(len(joint.estimates.names))
    loading = unit.reshape(len(causes), -1, len(unit))[:, : len(cuts) + 1].swapaxes(0, 1)
    return joint._replace(loading=loading, root=_rates_root(frame, joint.parts, options.robust))


def shared_baseline(frame: ModelFrame, causes: tuple, options: Options) -> Joint:
    """Equation 2.28. The one baseline is left free, or is constant between the cuts."""
    count = len(causes)
    copies = stacked(frame, causes)
    cuts = options.cuts
    ridge = np.append(np.zeros(count - 1), np.tile(read_ridge(options.ridge, frame.names), count))
    options = options._replace(ridge=ridge)
    fit: Any = _cox(copies, options) if cuts is None else fit_rates(copies, cuts, options, "Cause 'any'")
    estimates = fit._estimates
    periods = len(fit._estimates.names) - len(copies.names)
    unit = np.eye(len(estimates.names))
    intercepts = np.vstack([np.zeros(len(unit)), unit[periods : periods + count - 1]])
    columns = periods + count - 1 + np.arange(count * len(frame.names)).reshape(count, len(frame.names))
    fits = {}
    for k, cause in enumerate(causes):
        own = np.append(np.flatnonzero(intercepts[k]), columns[k])
        names = ("Intercept", *frame.names) if k else frame.names
        fits[cause] = CauseCoefficients(estimates.part(own, names))
    joint = Joint(fits, estimates, columns, fit.loglik, None, (fit._estimator,))
    if cuts is None:
        return joint._replace(intercepts=intercepts)
    warn_of_coarse_times(frame, _MIDPOINTS)
    loading = unit[:periods, None] + intercepts
    return joint._replace(loading=loading, root=_rates_root(copies, joint.parts, options.robust))
