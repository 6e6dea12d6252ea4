"""A Gaussian frailty's fit to a frame, within the limits of a column for each group."""

import numpy as np

from survjax.core.cox.frailty import FrailtyFit
from survjax.core.cox.programs.frailty import solve_gaussian_sample
from survjax.frames.frame import ModelFrame
from survjax.models.sample import pad, padded_sample
from survjax.runtime.programs import run

MAX_GROUPS, MAX_CELLS = 1000, 2 * 10**7


def with_indicators(frame: ModelFrame, groups: np.ndarray) -> ModelFrame:
    """The frame with a further column for each group."""
    X = np.hstack([frame.X, groups[:, None] == np.arange(groups.max() + 1)])
    return frame.with_matrix(X, map(str, range(X.shape[1])))


def solve_gaussian(
    frame: ModelFrame, groups: np.ndarray, ties: str, ridge: np.ndarray, variance: float | None, max_iter: int
) -> tuple[FrailtyFit, float]:
    """The fit, and the log-likelihood with no effects. Args: variance: a fixed one, or None for REML, as in R."""
    count = int(groups.max()) + 1
    if count > MAX_GROUPS or count * len(frame) > MAX_CELLS:
        raise ValueError(
            f"{count:,} groups of {len(frame):,} rows are past a Gaussian frailty's limits, of {MAX_GROUPS:,} groups "
            f"and {MAX_CELLS:,} for groups x rows. Use the gamma one, which has none."
        )
    sample = padded_sample(frame)
    shared = sample, pad(groups, len(sample.weights)), count, ties, ridge, variance, np.int32(max_iter)
    found, null = run(solve_gaussian_sample, *shared)
    if np.isinf(found.variance):
        raise ValueError("The frailty's variance is infinite: the groups' times do not overlap. Use strata().")
    return found, float(null)
