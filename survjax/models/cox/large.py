"""The fit of a large table: a subsample's fit first, then cheap steps, and the information only once."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax.core.cox.approach import approach
from survjax.core.cox.fit import cox_data, solve_cox, sorted_loglik
from survjax.core.numerics.newton import Solution, Status
from survjax.frames.frame import ModelFrame
from survjax.models.common.sample import Sample, sorted_rows
from survjax.runtime.programs import run

EVERY = 16  # the subsample takes one row, or one stratum, in so many
_FROM_CELLS = 2**22  # below this the second program would take longer to compile than it saves in many fits


def is_large(frame: ModelFrame) -> bool:
    """Whether the subsample would be a good guide, and worth its while."""
    return frame.X.size >= _FROM_CELLS and frame.status.sum() >= 500 * EVERY * frame.X.shape[1] ** 0.5


def subsample(frame: ModelFrame) -> ModelFrame:
    """Some of the rows, for `fit_state` alone. Small strata stay whole, as their rows say nothing apart."""
    rows: Any = slice(None, None, EVERY)
    if frame.strata is not None and frame.strata.max() > len(frame) // 1000:
        rows = np.flatnonzero(frame.strata % EVERY == 0)
    return frame.take(rows)


def _solve(X: Array, sample: Sample, ties: str, ridge: Array, rough: Solution) -> Solution:
    data = cox_data(X[:, :0], sample.risk, sample.weights, ties, ridge, sample.offset)._replace(X=X)
    null = sorted_loglik(jnp.broadcast_to(data.offset, data.weights.shape), data.risk, data.weights, data.terms)
    start = approach(data, rough.coef, rough.information * EVERY, rough.covariance / EVERY)
    return solve_cox(data, start)._replace(start_value=null, start_score_test=null * jnp.nan)


def solve_from(rough: Solution, centred: np.ndarray, sample: Sample, ties: str, ridge: np.ndarray) -> Solution | None:
    """The solution, with no score test; or None if anything is amiss, which a fit from zero diagnoses better."""
    if rough.status != Status.CONVERGED:
        return None
    X = sorted_rows(centred, np.asarray(sample.risk.order))
    solution = run(_solve, X, sample._replace(XT=sample.XT[:0]), ties, ridge, rough)
    return solution if solution.status == Status.CONVERGED else None
