"""A Cox fit in the form from which its folds and resamples are refitted."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from survjax.core.cox.fit import CoxData
from survjax.core.cox.programs.sample import prepare_near, replicate_risks
from survjax.core.cox.refits.blocks import block_width, is_diffuse, row_effects
from survjax.core.cox.refits.bootstrap import refit_cox, resampled_block
from survjax.core.inference.resampling import Program, Scheme
from survjax.core.numerics.newton import Solution, Status
from survjax.frames.frame import ModelFrame
from survjax.models.contracts.estimator import Refits
from survjax.models.contracts.predictor import Progress
from survjax.models.sample import padded_sample
from survjax.runtime.jobs import in_blocks, local_batch
from survjax.runtime.programs import run


class RefitData:
    """Closely padded rows, since refits pass over them many times."""

    def __init__(self, frame: ModelFrame, ties: str, ridge: np.ndarray, full: Solution):
        self.sample = padded_sample(frame, snug=True)
        self.ties = ties
        self.ridge = ridge
        self.full = full

    @cached_property
    def data(self) -> CoxData:
        """The core's arrays, with an offset that keeps exp(eta) in range near the fit."""
        return self.near(self.full.coef)

    def near(self, coef: ArrayLike) -> CoxData:
        """The same near other coefficients."""
        return run(prepare_near, self.sample, self.ties, self.ridge, coef)

    def replicates(self, scheme: Scheme, count: int, ties: str, row_ties: str, advance: Progress) -> Refits:
        """By quasi-Newton steps in blocks, and by Newton's method for those that these leave in doubt."""
        full = self.full
        ties = ties if scheme.repeats_rows else row_ties
        found = Refits(np.zeros((count, len(full.coef))), np.full(count, Status.ITERATION_LIMIT.value))
        if full.coef.size:
            dfbeta, shares = run(row_effects, self.data, full)
            diffuse = is_diffuse(np.bincount(scheme.units[self.data.risk.order], shares))
            # Blocks need no slots, so their program serves any number of deaths.
            shared = scheme._replace(slots=0), dfbeta, self.data, full, ties, row_ties, diffuse
            width = block_width(len(scheme.units), count)
            numbers = np.arange(count, dtype=np.uint32)
            found = Refits(*in_blocks(resampled_block, width, numbers, *shared, progress=advance))
        if (left := np.flatnonzero(found.status).astype(np.uint32)).size:
            found.coef[left], found.status[left] = local_batch(
                refit_cox, left, scheme, self.data, full, ties, progress=advance
            )
        return found


def cox_risks(frame: ModelFrame, scheme: Scheme, ties: str) -> Program:
    """`Estimator.risks` of any model whose baseline is a Cox model's at its coefficients."""
    return Program(replicate_risks, (scheme, padded_sample(frame, snug=True), ties))
