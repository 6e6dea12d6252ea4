"""A Cox fit in the form from which its folds and resamples are refitted."""

from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from survjax import core
from survjax.core.cox.fit import CoxData, cox_data
from survjax.core.curves.baseline import sorted_baseline
from survjax.core.numerics.newton import Status
from survjax.core.refits.blocks import block_width, near, row_effects
from survjax.core.refits.bootstrap import Scheme, refit, resampled_block, reweighted
from survjax.core.risk.sets import sort_rows, unsort_rows
from survjax.frames.frame import ModelFrame
from survjax.models.common.sample import Sample, padded_sample
from survjax.models.contracts import Program, Progress, Refits
from survjax.runtime.jobs import in_blocks, local_batch
from survjax.runtime.programs import run


def prepare(sample: Sample, ties: str, ridge: Any = 0.0) -> CoxData:
    """The core's sorted form of a sample. Runs on the device."""
    return cox_data(sample.XT.T, sample.risk, sample.weights, ties, ridge, sample.offset)


def _prepare_near(sample: Sample, ties: str, ridge: Array, coef: Array) -> CoxData:
    return near(coef, prepare(sample, ties, ridge))


class NearFit:
    """Closely padded rows, since refits pass over them many times."""

    def __init__(self, frame: ModelFrame, ties: str, ridge: np.ndarray, full: Any):
        self.sample, self.ties, self.ridge, self.full = padded_sample(frame, snug=True), ties, ridge, full

    @cached_property
    def data(self) -> CoxData:
        """The core's arrays, with an offset that keeps exp(eta) in range near the fit."""
        return self.near(self.full.coef)

    def near(self, coef: ArrayLike) -> CoxData:
        """The same near other coefficients."""
        return run(_prepare_near, self.sample, self.ties, self.ridge, coef)

    def replicates(self, scheme: Scheme, count: int, ties: str, row_ties: str, advance: Progress) -> Refits:
        """By quasi-Newton steps in blocks, and by Newton's method for those that these leave in doubt."""
        full, ties = self.full, ties if scheme.method == "resample" else row_ties
        found = Refits(np.zeros((count, len(full.coef))), np.full(count, Status.ITERATION_LIMIT.value))
        if full.coef.size:
            dfbeta = run(row_effects, self.data, full)[0]
            # Blocks need no slots, so their program serves any number of deaths.
            shared = scheme._replace(slots=0), dfbeta, self.data, full, ties, row_ties
            width, numbers = block_width(len(scheme.units), count), np.arange(count, dtype=np.uint32)
            found = Refits(*in_blocks(resampled_block, width, numbers, *shared, progress=advance))
        if (left := np.flatnonzero(found.status).astype(np.uint32)).size:
            found.coef[left], found.status[left] = local_batch(
                refit, left, scheme, self.data, full, ties, progress=advance
            )
        return found


def replicate_baseline(
    number: Array, coef: Array, scheme: Scheme, sample: Sample, risk: core.RiskSets, baseline: str
) -> tuple[Array, Array, Array]:
    """A replicate's centred index of every row; and in position order, its weights and its baseline."""
    eta = coef @ sample.XT + (0 if sample.offset is None else sample.offset)
    eta = eta - sample.weights @ eta / jnp.sum(sample.weights)
    weights, terms = reweighted(number, scheme, risk, sort_rows(jnp.asarray(sample.weights), risk), "efron")
    curve = sorted_baseline(sort_rows(eta, risk), risk, weights, baseline, terms if baseline == "efron" else None)
    return eta, weights, curve.cumulative_hazard


def replicate_hazards(number: Array, coef: Array, times: Array, scheme: Scheme, sample: Sample, ties: str) -> Array:
    """A replicate's cumulative hazards of all rows: times x rows."""
    risk = sample.risk
    eta, _, hazard = replicate_baseline(number, coef, scheme, sample, risk, ties)
    strata = None if risk.stratum is None else unsort_rows(risk.stratum, risk)[None, :]
    return core.step_at(hazard, risk, times[:, None], strata) * jnp.exp(eta)[None, :]


def _risks(number: Array, coef: Array, times: Array, scheme: Scheme, sample: Sample, ties: str) -> Array:
    return -jnp.expm1(-replicate_hazards(number, coef, times, scheme, sample, ties))


def cox_risks(frame: ModelFrame, scheme: Scheme, ties: str) -> Program:
    """`Estimator.risks` of any model whose baseline is a Cox model's at its coefficients."""
    return Program(_risks, (scheme, padded_sample(frame, snug=True), ties))
