"""The one program that serves the folds and resamples of all small models of a size."""

from typing import Any

import numpy as np
from jax import Array

from survjax.core.numerics.newton import Solution
from survjax.core.refits.blocks import WIDE_BLOCK
from survjax.core.refits.bootstrap import Scheme, any_block
from survjax.core.refits.leave_out import LeftOut
from survjax.models.common.batches import in_blocks
from survjax.models.common.sample import Sample, pad
from survjax.models.cox.state import CoxState, prepare

_MAX_WORK = 2**19  # rows x refits; past this, a program of the model's own saves more than a hundredth of a second


def is_small_job(state: CoxState, refits: int) -> bool:
    """Whether `small_refits` should do these."""
    return state.is_small and len(state.frame) * refits <= _MAX_WORK


def _block(
    numbers: Array, is_fold: Array, scheme: Scheme, sample: Sample, ridge: Array, full: Solution, ties: str
) -> LeftOut:
    return any_block(numbers, is_fold, scheme, prepare(sample, "breslow", ridge), full, ties)


def small_refits(state: CoxState, units: np.ndarray, count: int, seed: Any, progress: Any) -> LeftOut:
    """So many resamples of the units; or with no seed, a fit without each. ITERATION_LIMIT is no verdict."""
    sample, ridge, full = state.general()
    padded = pad(units.astype(np.int32), len(sample.weights))
    scheme = Scheme(np.int64(seed or 0), padded, np.int32(units.max() + 1), "resample", 0)  # type: ignore[arg-type]
    shared = np.bool_(seed is None), scheme, sample, ridge, full, state.ties
    found = in_blocks(_block, WIDE_BLOCK, np.arange(count, dtype=np.uint32), *shared, progress=progress)
    return found._replace(coef=found.coef[:, : len(state.coef)])
