"""How replicates are drawn, and the two ways to refit them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from survjax.core.inference.resampling import Program, Scheme, refit, row_draws
from survjax.core.numerics.arrays import EitherArray
from survjax.core.numerics.newton import Status
from survjax.frames.arguments import read_seed
from survjax.frames.frame import ModelFrame
from survjax.messages import silenced
from survjax.models.contracts.estimator import Estimator, Refits
from survjax.models.contracts.predictor import Progress
from survjax.models.sample import pad, plain_scheme, sized
from survjax.runtime.jobs import local_batch
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

_FEW_SUBJECTS = 2**17
_REASONS = {
    Status.ITERATION_LIMIT: "did not converge",
    Status.INFINITE_COEFFICIENT: "infinite coefficient",
    Status.SINGULAR: "lost a level or column",
    Status.NO_EVENTS: "no events left",
    Status.NON_FINITE: "overflow",
    Status.NOT_A_MAXIMUM: "no maximum",
}


def failure_reasons(status: EitherArray, labels: pd.Index | np.ndarray) -> pd.Series:
    """Why each refit failed that did, under its label."""
    failed = np.flatnonzero(status)
    return pd.Series([_REASONS[Status(int(code))] for code in status[failed]], labels[failed], object, "reason")


def scheme_of(estimator: Estimator, seed: int, method: str) -> Scheme:
    """Draws of the estimator's units. Where weights are counts, the subjects that they stand for are drawn."""
    scheme, copies = plain_scheme(estimator.frame, estimator.units(), read_seed(seed), method)
    if copies is not None and not (copies % 1).any():
        scheme = scheme._replace(copies=pad(copies, padded_size(len(copies) + 1), 1))  # type: ignore[arg-type]
        if (total := int(copies.sum())) <= max(8 * len(copies), _FEW_SUBJECTS):
            owners = pad(
                np.arange(len(copies), dtype=np.int32).repeat(copies.astype(int)), padded_size(total), len(copies)
            )
            scheme = scheme._replace(owners=owners, n_units=np.int32(total))  # type: ignore[arg-type]
    return sized(scheme, estimator.frame)


def in_one_batch(fit: Program, aliased: np.ndarray, scheme: Scheme, count: int, advance: Progress) -> Refits:
    """For a fit that is a function of row weights, and takes a `draw`."""
    return Refits(*local_batch(refit, np.arange(count, dtype=np.uint32), scheme, fit, aliased, progress=advance))


def by_copy(codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The drawn rows' codes of groups, with other codes for each copy of a group. Args: rows: their numbers, rising."""
    copy = np.arange(len(rows)) - np.searchsorted(rows, rows)
    return codes * (copy.max() + 1) + copy


def in_turn(
    fit: Callable[[ModelFrame, np.ndarray], tuple], frame: ModelFrame, scheme: Scheme, count: int, advance: Progress
) -> Refits:
    """For a fit that is no function of row weights. `fit` gets each replicate's frame, and its rows' numbers."""
    found = []
    for number in np.arange(count, dtype=np.uint32):
        counts, factors = (own[: len(frame), 0] for own in run(row_draws, number[None], sized(scheme, frame)))
        if np.isnan(factors).any():  # the weights' own model has failed
            counts = 0 * counts
        rows = np.arange(len(frame)).repeat(counts.astype(int) if scheme.repeats_rows else counts > 0)
        factors = factors / np.maximum(counts, 1) if scheme.repeats_rows else factors
        is_same = scheme.repeats_rows and scheme.reweighing is None
        drawn = (frame if is_same else replace(frame, weights=frame.case_weights * factors)).take(rows)
        with silenced():
            found.append(fit(drawn, rows) if drawn.status.any() else (np.zeros(len(frame.names)), Status.NO_EVENTS))
        advance(1)
    return Refits(*map(np.array, zip(*found)))
