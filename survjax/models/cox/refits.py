"""A Cox fit in the form from which its folds and resamples are refitted."""

from functools import cached_property

import jax
import numpy as np
from jax.typing import ArrayLike

from survjax.core.cox.fit import CoxData
from survjax.core.numerics.newton import Solution
from survjax.models.common.sample import general_sample, pad, padded_sample
from survjax.models.cox.state import CoxState, prepare_near
from survjax.runtime.programs import run

_MAX_SHARED_WORK = 2**19  # rows x refits; past this, the added columns cost more than programs of the model's own


class Refits:
    """Closely padded rows. For a few refits, small models of a size all take one form, and so share their programs.

    `sample`, `ridge` and `full` then have added columns of zeros, whose coefficients stay at zero.
    """

    def __init__(self, state: CoxState, count: int, ties: str):
        self.plain, self.ties = padded_sample(state.frame, snug=True), ties
        self.sample = general_sample(self.plain) if len(state.frame) * count <= _MAX_SHARED_WORK else self.plain
        self.ridge = pad(state.ridge, len(self.sample.XT), 1)
        self.full = _widened(state.solution, len(self.sample.XT))

    @cached_property
    def data(self) -> CoxData:
        """The core's arrays, near the fit."""
        return self.near(self.full.coef)

    def near(self, coef: ArrayLike) -> CoxData:
        """The same near other coefficients."""
        return run(prepare_near, self.sample, self.ties, self.ridge, coef)


def _widened(solution: Solution, width: int) -> Solution:
    if width == (p := len(solution.coef)):
        return solution
    padded = jax.tree.map(lambda values: np.pad(values, (0, width - p)) if values.ndim else values, solution)
    unit = np.diag(np.arange(width) >= p)
    return padded._replace(information=padded.information + unit, covariance=padded.covariance + unit)
