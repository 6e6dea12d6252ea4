"""The routes by which the fits without each fold are computed."""

import math
from collections.abc import Callable

import jax
import numpy as np

from survjax.core.cox.fit import CoxData
from survjax.core.cox.programs.sample import Sample
from survjax.core.cox.refits import blocks, one_step
from survjax.core.cox.refits.leave_out import LeftOut, leave_out
from survjax.core.inference.sandwich import sum_by
from survjax.core.numerics.arrays import EitherArray
from survjax.core.numerics.newton import Solution, Status
from survjax.core.penalised.leave_out import whitened, wide_block
from survjax.core.penalised.reduction import reduced
from survjax.core.penalised.segment import PathData
from survjax.frames.rows.folds import Folds
from survjax.models.cox.refits import RefitData
from survjax.models.cox.state import CoxState
from survjax.models.sample import pad, pad_rows
from survjax.runtime.jobs import in_blocks, local_batch, progress_bar
from survjax.runtime.padding import padded_size, round_up
from survjax.runtime.programs import run

MAX_WORK = 10**11  # folds x rows: about an hour on two cores
_MAX_SERIES_CELLS = 5 * 10**8
_SERIES_FROM_ROWS = 3000
_DIRECT_ROWS = 32
_SERIES_BLOCK, _WIDE_BLOCK = 64, 32


class FoldFits:
    """Leave-out fits of one model."""

    def __init__(self, state: CoxState, folds: Folds):
        self.state = state
        self.n = len(state.frame)
        self.count = len(folds.labels)
        self.ties = state.row_ties
        self.refits = RefitData(state.frame, self.ties, state.ridge, state.solution)
        order = self.refits.sample.risk.order
        self.labels = pad(folds.codes.astype(np.int32), len(order), -1)[order]
        self.by_series = self.count == self.n > _SERIES_FROM_ROWS and state.frame.start is None

    @property
    def _positions(self) -> np.ndarray:
        """Where each fold lies, when every row is one."""
        positions = np.empty(self.n, np.intp)
        positions[self.labels[: self.n]] = np.arange(self.n)
        return positions

    def estimates(self, method: str, progress: bool | None) -> tuple[LeftOut, float]:
        """Every fold's fit, and a bound on the error of their summed contributions."""
        full = self.refits.full
        if self.by_series and method in ("one-step", "fixed-information"):
            return self._by_series(self.refits.data, full, method)
        if self.count * self.n > MAX_WORK:
            raise ValueError(
                f"{self.count:,} folds of {self.n:,} rows are past the limit of {MAX_WORK:.0e} for their product. "
                "Use folds=10, or method='one-step' on right-censored rows without clusters."
            )
        pending = np.full(self.count, Status.ITERATION_LIMIT.value)
        found = LeftOut._make([np.zeros((self.count, len(full.coef))), np.zeros(self.count), pending])
        with progress_bar(self.count, self.count * self.n, progress, "folds") as advance:
            if method == "exact":
                self._in_blocks(found, self.refits.data, advance)
            self._one_by_one(found, np.flatnonzero(found.status), method, advance)
        return found, 0.0

    def null_contributions(self) -> np.ndarray:
        """Every fold's contribution when all coefficients are zero."""
        zero = np.zeros_like(self.refits.full.coef)
        data = self.refits.near(zero)
        if self.by_series:
            return run(one_step.contributions, zero, data, self.ties, self._splits(zero, data))[self._positions]
        folds = np.arange(self.count, dtype=np.int32)
        return in_blocks(
            blocks.null_block, blocks.block_width(len(self.labels), self.count), folds, self.labels, data, self.ties
        )

    def _in_blocks(self, found: LeftOut, data: CoxData, advance: Callable[[float], object]) -> None:
        full = self.refits.full
        effects = sum_by(self.labels[: self.n], np.column_stack(run(blocks.row_effects, data, full))[: self.n])
        # Folds of like influence need the same number of steps, so they share blocks.
        small = np.argsort(effects[:, -1])[: np.count_nonzero(effects[:, -1] < blocks.SAFE_SHARE)].astype(np.int32)
        if small.size:
            members = (small, full.coef - effects[small, :-1])
            shared = (self.labels, data, full, self.ties)
            width = blocks.block_width(len(self.labels), len(small))
            _store(found, small, in_blocks(blocks.leave_out_block, width, members, *shared, progress=advance))

    def _one_by_one(
        self, found: LeftOut, folds: np.ndarray, method: str, advance: Callable[[float], object] | None = None
    ) -> None:
        if folds.size:
            shared = self.labels, self.refits.data, self.refits.full, self.ties, method
            _store(found, folds, local_batch(leave_out, folds.astype(np.int32), *shared, progress=advance))

    def _splits(self, coef: EitherArray, data: CoxData) -> list[one_step.Split]:
        splits = []
        for cut, high in run(one_step.cuts, coef, data, self.ties):
            counts = (high - cut)[: self.n]
            rows = np.repeat(np.arange(self.n, dtype=np.int32), counts)
            terms = (np.arange(len(rows)) + (cut[: self.n] - np.cumsum(counts) + counts)[rows]).astype(np.int32)
            size = padded_size(max(len(rows), 4096))
            splits.append(one_step.Split(cut, pad(rows, size, len(cut)), pad(terms, size)))
        return splits

    def _by_series(self, data: CoxData, full: Solution, method: str) -> tuple[LeftOut, float]:
        p = len(full.coef)
        if self.n * p * (p + 1) // 2 > _MAX_SERIES_CELLS:
            raise ValueError(f"{self.n:,} rows and {p:,} columns are past the limit of 1e9 for n p^2. Use folds=10.")
        positions = self._positions
        shared = full.coef, data, self.ties, self._splits(full.coef, data)
        XT = pad(np.asarray(data.X).T, len(data.X))
        width = math.gcd(len(data.X), _SERIES_BLOCK)
        known = local_batch(one_step.derivatives, np.arange(p), XT, *shared, chunk_size=1)
        by_block = jax.tree.map(lambda part: np.moveaxis(part.reshape(*part.shape[:-1], -1, width), -2, 0), (XT, known))
        found = local_batch(one_step.one_step, by_block, full, method == "one-step")
        coef, change, status = (values.reshape(-1, *values.shape[2:]) for values in found)
        value = run(one_step.contributions, *shared) + change
        bound = run(one_step.error_bound, coef, data, full)[positions]
        status = np.where((status == 0) & ~np.isfinite(value), Status.NON_FINITE.value, status)
        found = LeftOut(coef[positions], value[positions], status[positions])
        # A few influential rows would spoil the bound, and are cheap to do without the expansion.
        worst = np.flatnonzero(~(bound < 1e-3))
        worst = worst[np.argsort(-np.nan_to_num(bound[worst], nan=np.inf))[:_DIRECT_ROWS]]
        self._one_by_one(found, worst, method)
        bound[worst] = 0
        return found, float(bound.sum())


def _store(found: LeftOut, folds: np.ndarray, part: LeftOut) -> None:
    for whole, values in zip(found, part):
        whole[folds] = values


def wide_contributions(
    XT: np.ndarray,
    ridge: np.ndarray,
    eta: np.ndarray,
    rows: PathData | Sample,
    labels: np.ndarray,
    ties: str,
    exact: bool,
) -> np.ndarray:
    """Each fold's part of cvl under a ridge on many columns, or NaN. Arrays are padded, and in position order.

    Args: rows: has the `weights` and the `risk` sets. labels: each position's fold, or -1.
    """
    if np.count_nonzero(ridge) > XT.shape[1]:
        smaller = reduced(XT, ridge)
        XT, ridge = smaller.XT, smaller.is_penalised * 1.0
    count = labels.max() + 1
    width = next((size for size in (32, 64) if len(XT) <= size), round_up(len(XT), 128))
    fit = run(whitened, pad_rows(XT, width), eta, pad(ridge, width), rows.weights, rows.risk, ties)
    found = in_blocks(
        wide_block, min(_WIDE_BLOCK, int(count)), np.arange(count, dtype=np.int32), labels, fit, ties, exact
    )
    return np.where(found.status == 0, found.contribution, np.nan)
