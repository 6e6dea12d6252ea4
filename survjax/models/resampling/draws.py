"""How replicates are drawn, and the two ways to refit them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survjax.core.numerics.newton import Status
from survjax.core.programs.resampling import Program
from survjax.core.refits.bootstrap import Scheme, row_counts
from survjax.frames.frame import ModelFrame
from survjax.messages import silenced
from survjax.models.contracts import Progress, Refits
from survjax.models.sample import pad
from survjax.runtime.jobs import local_batch
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

_REASONS = {
    Status.ITERATION_LIMIT: "did not converge",
    Status.INFINITE_COEFFICIENT: "infinite coefficient",
    Status.SINGULAR: "lost a level or column",
    Status.NO_EVENTS: "no events left",
    Status.NON_FINITE: "overflow",
    Status.NOT_A_MAXIMUM: "no maximum",
}


def failure_reasons(status: np.ndarray, labels: Any) -> pd.Series:
    """Why each refit failed that did, under its label."""
    failed = np.flatnonzero(status)
    return pd.Series([_REASONS[Status(code)] for code in status[failed]], labels[failed], object, "reason")


def room_for(counts: np.ndarray) -> int:
    """Slots for what a resample of units holds, when each holds so many of it.

    By Bernstein's inequality a resample needs more once in 1e15 draws; it would count as failed.
    """
    room = counts.sum() + np.sqrt(70 * len(counts) * counts.var()) + 24 * counts.max()
    return padded_size(int(min(room, len(counts) * counts.max())), snug=True)


def refit_size(frame: ModelFrame) -> int:
    """The rows are padded closely, since refits pass over them many times."""
    return padded_size(len(frame), snug=True)


def sized(scheme: Scheme, frame: ModelFrame) -> Scheme:
    """The same draws for a frame's padded rows, which may hold a copy of the fitted ones for each cause."""
    units = np.resize(scheme.units[: len(frame.index)], len(frame)).astype(np.int32)
    return scheme._replace(units=pad(units, refit_size(frame)), slots=room_for(np.bincount(units, frame.status > 0)))  # type: ignore[arg-type]


def in_one_batch(refit: Program, count: int, advance: Progress) -> Refits:
    """From a function of a replicate's number that gives its coefficients and status."""
    return Refits(*local_batch(refit.function, np.arange(count, dtype=np.uint32), *refit.shared, progress=advance))


def by_copy(codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The drawn rows' codes of groups, with other codes for each copy of a group. Args: rows: their numbers, rising."""
    copy = np.arange(len(rows)) - np.searchsorted(rows, rows)
    return codes * (copy.max() + 1) + copy


def in_turn(
    refit: Callable[[ModelFrame, np.ndarray], tuple], frame: ModelFrame, scheme: Scheme, count: int, advance: Progress
) -> Refits:
    """For a fit that is no function of row weights. `refit` gets each replicate's frame, and its rows' numbers."""
    found = []
    for number in np.arange(count, dtype=np.uint32):
        counts = run(row_counts, number, sized(scheme, frame))[: len(frame)]
        rows = np.arange(len(frame)).repeat(counts.astype(int) if scheme.method == "resample" else 1)
        drawn = frame.take(rows) if scheme.method == "resample" else replace(frame, weights=frame.case_weights * counts)
        with silenced():
            found.append(refit(drawn, rows) if drawn.status.any() else (np.zeros(len(frame.names)), Status.NO_EVENTS))
        advance(1)
    return Refits(*map(np.array, zip(*found)))
