"""A Cox fit under the exact rule for ties."""

from dataclasses import replace

import numpy as np

from survjax.core.cox.programs.sample import solve_exact_sample
from survjax.core.inference.resampling import Scheme
from survjax.core.numerics.newton import MAX_ITER, Solution, Start, refit_status
from survjax.frames.arguments import read_ridge
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import PerColumn
from survjax.frames.rows.copies import by_survivors, risk_set_copies
from survjax.messages import Unavailable
from survjax.models.contracts.estimator import Refits
from survjax.models.contracts.predictor import Progress
from survjax.models.cox.state import CoxState
from survjax.models.refits import by_copy, in_turn
from survjax.models.sample import padded_sample
from survjax.runtime.padding import round_up
from survjax.runtime.programs import run

MAX_EXACT_CELLS, MAX_EXACT_WORK = 2 * 10**7, 3 * 10**8  # rows x the most tied deaths; and that x columns


_MANY_SETS = 25


class ExactState(CoxState):
    """Coefficients are log odds ratios. As in R, curves and residuals use Breslow's rule at them."""

    SPECIAL = "ties='exact'"
    has_influence_on_curves = False
    rule = "exact"

    def units(self) -> np.ndarray:
        """Many strata are taken for matched sets, and drawn whole."""
        return self.frame.stratum_codes if self._is_matched else super().units()

    def influence(self) -> np.ndarray:
        """There is none."""
        raise Unavailable("The exact likelihood has no weights, so a row has no influence on it. Use ties='efron'.")

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """One after another, from the drawn rows."""
        if scheme.method != "resample":
            raise Unavailable("The exact likelihood has no weights, so it takes no multipliers. Use method='resample'.")

        def refit(drawn: ModelFrame, rows: np.ndarray) -> tuple:
            if self._is_matched:  # each copy of a set is a set of its own
                drawn = replace(drawn, strata=by_copy(drawn.stratum_codes, rows))
            found = _solve(drawn, self.ridge, MAX_ITER, None, self.firth)
            return found.coef, refit_status(found, self.solution.aliased)

        return in_turn(refit, self.frame, scheme, count, advance)

    def _solve(self, ridge: np.ndarray, start: Start, max_iter: int, firth: bool) -> Solution:
        return _solve(self.frame, ridge, max_iter, start, firth)

    @property
    def _is_matched(self) -> bool:
        return self.frame.cluster is None and self.frame.stratum_codes.max() + 1 >= _MANY_SETS

    def _fit(self, frame: ModelFrame, ridge: np.ndarray, max_iter: int) -> CoxState:
        return fit_exact(frame, ridge, max_iter)


def _check_exact_size(rows: int, ties: int, columns: int) -> None:
    if rows * ties > MAX_EXACT_CELLS or rows * ties * columns > MAX_EXACT_WORK:
        raise ValueError(
            f"ties='exact' with {rows:,} rows at risk, up to {ties:,} tied deaths and {columns:,} columns is past the "
            f"limits of {MAX_EXACT_CELLS:,} for rows x ties and {MAX_EXACT_WORK:,} for all three. "
            "If a small share fails at each time, use ties='efron'. If a large one does, that gives quite another "
            "ratio: use logistic regression, which in such large sets is close to exact."
        )


def _solve(
    frame: ModelFrame, ridge: np.ndarray, max_iter: int, start: Start | None = None, firth: bool = False
) -> Solution:
    if frame.start is not None:
        frame = risk_set_copies(frame, lambda rows: _check_exact_size(rows, 1, len(ridge)))[0]
    frame = by_survivors(frame)
    sample = padded_sample(frame)
    most = int((sample.risk.last - sample.risk.first)[sample.risk.event].max()) + 1
    _check_exact_size(len(frame), most, len(ridge))
    step = 2 ** max(most.bit_length() - 2, 2)  # so that few sizes are ever compiled
    rounded = round_up(most, step)
    return run(solve_exact_sample, sample, rounded, ridge, np.int32(max_iter), start, firth)


def exact_state(frame: ModelFrame, ridge: np.ndarray, solution: Solution) -> ExactState:
    """At this solution."""
    return ExactState(frame, padded_sample(frame), "breslow", ridge, solution, frame.X[frame.status].mean(axis=0))


def fit_exact(frame: ModelFrame, ridge: PerColumn, max_iter: int) -> ExactState:
    """Fit a checked frame."""
    penalty = read_ridge(ridge, frame.names)
    return exact_state(frame, penalty, _solve(frame, penalty, max_iter))
