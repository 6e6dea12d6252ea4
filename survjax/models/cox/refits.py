"""A Cox fit in the form from which its folds and resamples are refitted."""

from functools import cached_property

from jax.typing import ArrayLike

from survjax.core.cox.fit import CoxData
from survjax.models.common.sample import padded_sample
from survjax.models.cox.state import CoxState, prepare_near
from survjax.runtime.programs import run


class Refits:
    """Closely padded rows, since refits pass over them many times."""

    def __init__(self, state: CoxState, ties: str):
        self.sample, self.ties = padded_sample(state.frame, snug=True), ties
        self.ridge, self.full = state.ridge, state.solution

    @cached_property
    def data(self) -> CoxData:
        """The core's arrays, near the fit."""
        return self.near(self.full.coef)

    def near(self, coef: ArrayLike) -> CoxData:
        """The same near other coefficients."""
        return run(prepare_near, self.sample, self.ties, self.ridge, coef)
