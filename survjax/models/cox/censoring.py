"""Whether censoring depends on the covariates, which biases whatever is weighted by one curve of censoring."""

from dataclasses import replace

import numpy as np

from survjax.core.inference.tails import chi2_p
from survjax.frames.frame import ModelFrame
from survjax.messages import show
from survjax.models.cox.state import fit_state
from survjax.runtime.padding import thinning

_MAX_SPREAD = 0.5  # standard deviation of the log hazard of censoring, beyond chance
_MAX_ROWS = 20_000  # enough to see a dependence of that size


def drives_censoring(frame: ModelFrame, groups: np.ndarray | None = None) -> str:
    """The column that censoring depends on most, within groups, if it depends strongly on the covariates."""
    rows = np.arange(len(frame))[thinning(len(frame), _MAX_ROWS)]
    censored = (frame.status[rows] == 0) & (frame.time[rows] < frame.time.max())
    if not frame.names or censored.mean() < 0.1:
        return ""
    strata = None if groups is None else groups[rows]
    part = replace(frame.take(rows), status=censored, strata=strata)
    state = fit_state(replace(part, offset=None, weights=None), "efron")  # the default, so its program is shared
    gain = 2 * float(state.solution.value - state.solution.start_value)
    if not (chi2_p(gain, state.df) < 0.001 and (gain - state.df) / censored.sum() > _MAX_SPREAD**2):
        return ""
    return show([frame.names[np.argmax(np.abs(state.coef) * state.frame.X.std(axis=0))]])
