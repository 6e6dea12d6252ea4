"""A frame's path and those of its folds, as one batch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from survjax.core.cox.rows import rows_of
from survjax.core.penalised.path import TOLERANCE, capacities, default_penalties, scaled_factors, segments
from survjax.core.penalised.reduction import reduced
from survjax.core.penalised.segment import PathData, PathState, solve_segment
from survjax.core.risk.sets import RiskSets
from survjax.core.risk.terms import needed_rule
from survjax.frames.frame import ModelFrame
from survjax.models.contracts.predictor import Progress
from survjax.models.cox.folds import wide_contributions
from survjax.models.sample import pad, pad_rows, padded_risk_sets
from survjax.runtime.jobs import local_batch
from survjax.runtime.padding import padded_size, round_up
from survjax.runtime.programs import run
from survjax.runtime.route import device_scope
from survjax.runtime.settings import platform

_COLUMN_BLOCK = 256
_MANY_CELLS = 10**7


class SolvedPaths(NamedTuple):
    """The path of all rows, and each fold's part of cvl."""

    coef: np.ndarray  # (penalties, p) for standardised columns
    loglik: np.ndarray
    status: np.ndarray
    contributions: np.ndarray  # (penalties, folds); NaN where a fit failed


class PathProblem:
    """A frame's columns, standardised and in position order."""

    def __init__(self, frame: ModelFrame, ties: str, l1_ratio: float, factors: np.ndarray):
        n, p = frame.X.shape
        size = padded_size(len(frame), snug=True)
        risk = padded_risk_sets(size, frame.time, frame.status, frame.start, frame.strata)
        self.n, self.p, self.order = n, p, risk.order[:n]
        self.ties = needed_rule(risk, ties)
        weights = frame.case_weights[self.order]
        shares = weights / weights.sum()
        XT = pad(np.zeros((padded_size(p, snug=True) if p > 256 else round_up(p, 8), 0)), size)
        self.centre, self.scale = np.zeros((2, p))
        for part in (slice(low, min(low + _COLUMN_BLOCK, p)) for low in range(0, p, _COLUMN_BLOCK)):
            block = frame.X.T[part].take(self.order, axis=1)
            is_constant, self.centre[part] = np.ptp(block, axis=1) == 0, block @ shares
            block -= self.centre[part, None]
            self.scale[part] = np.where(is_constant, np.inf, np.sqrt(block**2 @ shares))
            np.divide(block, self.scale[part, None], out=XT[part, :n])
        offset = pad(np.zeros(n) if frame.offset is None else frame.offset[self.order], size)
        factors = pad(scaled_factors(factors, np.isinf(self.scale), np), len(XT), np.inf)
        self.data = PathData(XT, offset, pad(weights, size), risk, factors, np.float64(l1_ratio), np.float64(TOLERANCE))
        self.reduction = reduced(XT, factors) if l1_ratio == 0 and p > 2 * n else None
        self._solved = self.data
        if self.reduction is not None:
            width = padded_size(len(self.reduction.XT), snug=True)
            own = pad(self.reduction.is_penalised * 1.0, width, np.inf)
            self._solved = self.data._replace(XT=pad_rows(self.reduction.XT, width), factors=own)

    def labels(self, codes: np.ndarray) -> np.ndarray:
        """The rows' folds, in position order."""
        return pad(codes[self.order].astype(np.int32), len(self.data.weights), -1)

    def default_penalties(self, count: int) -> np.ndarray:
        """glmnet's, from the score with only the unpenalised columns fitted."""
        data, factors = self.data, self.data.factors[: self.p]
        everyone, eta = np.ones((1, len(data.weights)), bool), data.offset
        if (factors == 0).any():
            parts = self._segments(everyone, np.full(count, 1e12), count - 1)
            eta = eta + self._expanded(parts[-1][0].coef)[0] @ data.XT
        residuals = run(_residuals, eta, data.risk, data.weights, self.ties)
        if not np.isfinite(residuals).all():
            raise ValueError("The likelihood overflows with no penalised column. Check the offsets and the weights.")
        score = data.XT[: self.p] @ residuals / data.weights.sum()
        return default_penalties(score, factors, data.l1_ratio, self.n, count, np)

    def paths(self, penalties: np.ndarray, labels: np.ndarray | None, advance: Progress) -> SolvedPaths:
        """The path of all rows, and of those outside each fold. `advance` counts solved penalties."""
        folds = np.arange(-1, 0 if labels is None else labels.max() + 1)[:, None]
        marks = (folds < 0) | (folds != (np.zeros(len(self.data.weights)) if labels is None else labels))
        parts = [solved for _, _, solved in self._segments(marks, penalties, 0, advance)]
        coef = np.zeros((len(penalties), len(self._solved.XT)))
        for part in parts:
            np.add.at(coef, (np.arange(len(coef))[:, None], part.columns[0]), part.coef[0])
        own, whole, status = (
            np.sum([getattr(part, name) for part in parts], axis=0) for name in ("loglik", "loglik_all", "status")
        )
        contributions = (whole[1:] - np.where(status[1:] == 0, own[1:], np.nan)).T
        return SolvedPaths(self._expanded(coef)[:, : self.p], own[0], status[0], contributions)

    def one_step(self, penalty: float, coef: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Each subject's part of cvl, after one Newton step on the columns that are not zero."""
        data, active = self.data, np.flatnonzero(coef)
        strength = data.weights.sum() * penalty * (1 - data.l1_ratio)
        eta = data.offset + coef @ data.XT[: self.p]
        if self.reduction is None:
            XT, ridge = data.XT[active], strength * data.factors[active]
        else:
            XT, ridge = self.reduction.XT, strength * self.reduction.is_penalised
        return wide_contributions(XT, ridge, eta, data, labels, self.ties, exact=False)

    def _expanded(self, coef: np.ndarray) -> np.ndarray:
        if self.reduction is None:
            return coef
        return self.reduction.expanded(coef[:, : len(self.reduction.XT)], self.data.XT, self.data.factors)

    def _segments(
        self, marks: np.ndarray, penalties: np.ndarray, first: int, advance: Callable[[float], object] | None = None
    ) -> list:
        data, count = self._solved, len(penalties)

        def go_on(place: PathState, capacity: int) -> tuple:
            shared = data, penalties, self.ties, capacity, self.reduction is None
            # A path is tens of thousands of small steps in turn, each of which a GPU would have to launch.
            with device_scope(suits_cpu=True):
                found = local_batch(
                    solve_segment, (marks, place), *shared, chunk_size=1 if platform() == "cpu" else None
                )
            if advance is not None:
                advance(int(np.sum(found[0].number - place.number)))
            return found

        start = PathState(np.full(len(marks), first, np.int32), np.zeros((len(marks), len(data.XT))))
        p, n = data.XT.shape
        sizes = capacities(p, p if data.l1_ratio == 0 else 0)
        if n * p >= _MANY_CELLS:  # the scores of all columns then cost more than small working sets can save
            sizes = [size for size in sizes if size in (128, p) or size >= 512]
        return list(segments(go_on, start, count, sizes))


def _residuals(eta: Array, risk: RiskSets, weights: Array, ties: str) -> Array:
    return rows_of(risk, weights, ties).loglik_and_residuals(eta)[1]
