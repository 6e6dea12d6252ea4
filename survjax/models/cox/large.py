"""The fit of a large table: a subsample's fit first, then cheap steps, and the information only once."""

import numpy as np

from survjax.core.cox.programs.sample import Sample, solve_large
from survjax.core.numerics.newton import Solution, Status
from survjax.frames.frame import ModelFrame
from survjax.models.sample import sorted_rows
from survjax.runtime.programs import run

EVERY = 16  # the subsample takes one row, or one stratum, in so many
_FROM_CELLS = 2**22  # below this the second program would take longer to compile than it saves in many fits


def is_large(frame: ModelFrame) -> bool:
    """Whether the subsample would be a good guide, and worth its while."""
    return frame.X.size >= _FROM_CELLS and frame.status.sum() >= 500 * EVERY * frame.X.shape[1] ** 0.5


def subsample(frame: ModelFrame) -> ModelFrame:
    """Some of the rows, for `fit_state` alone. Small strata stay whole, as their rows say nothing apart."""
    rows: np.ndarray | slice = slice(None, None, EVERY)
    if frame.strata is not None and frame.strata.max() > len(frame) // 1000:
        rows = np.flatnonzero(frame.strata % EVERY == 0)
    return frame.take(rows)


def solve_from(rough: Solution, centred: np.ndarray, sample: Sample, ties: str, ridge: np.ndarray) -> Solution | None:
    """The solution, with no score test; or None if anything is amiss, which a fit from zero diagnoses better."""
    if rough.status != Status.CONVERGED:
        return None
    X = sorted_rows(centred, np.asarray(sample.risk.order))
    solution = run(solve_large, X, sample._replace(XT=sample.XT[:0]), ties, ridge, rough, EVERY)
    return solution if solution.status == Status.CONVERGED else None
