"""A Cox fit with a shared frailty."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from survjax.core.cox.frailty import FrailtyFit
from survjax.core.cox.programs.frailty import (
    frailty_risks,
    frailty_slopes,
    solve_frailty_replicate,
    solve_frailty_sample,
)
from survjax.core.inference.resampling import Program, Scheme
from survjax.core.inference.sandwich import covariance_root
from survjax.core.numerics.newton import MAX_ITER, Solution, Start, refit_status
from survjax.core.risk.terms import needed_rule
from survjax.frames.arguments import read_ridge
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import PerColumn
from survjax.messages import Unavailable, warn
from survjax.models.contracts.estimator import Ranking, Refits
from survjax.models.contracts.forecaster import Wanted
from survjax.models.contracts.predictor import Progress
from survjax.models.cox.curves import cox_curves, without_bands
from survjax.models.cox.forecasters import CoxForecaster
from survjax.models.cox.special.gaussian import solve_gaussian, with_indicators
from survjax.models.cox.state import CoxState, fit_state
from survjax.models.inference.chi_square import ChiSquareTest, chi_square_test
from survjax.models.prediction.proportional import ProportionalHazards
from survjax.models.refits import by_copy, in_one_batch, in_turn
from survjax.models.sample import pad, padded_sample, refit_size
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

_MAX_CELLS = 2 * 10**7  # rows x groups, for bands


@dataclass(frozen=True, eq=False)
class FrailtyState(CoxState):
    """The `sample` has the groups' effects in its offset, so that residuals and the baseline take them as given."""

    null: float  # the log-likelihood with no effects

    SPECIAL: ClassVar[str] = "a frailty() term"
    IS_PROPORTIONAL: ClassVar[bool] = False
    has_influence_on_curves = False

    @cached_property
    def logliks(self) -> tuple[float, float]:
        """The first is marginal."""
        return float(self.solution.loglik + self.ridge @ self.coef**2 / 2), self.null

    @property
    def df(self) -> float:
        """The variance counts, unless it is fixed."""
        return super().df + (1 if _fixed(self.frame) is None else 0)

    @property
    def effects(self) -> pd.Series:
        """Each group's, on the log hazard."""
        assert self.frame.frailty is not None
        labels = self.frame.frailty.categories
        return pd.Series(self.solution.effects[: len(labels)], labels, name="log_frailty", copy=True)

    def test(self) -> ChiSquareTest | None:
        """The likelihood-ratio test of no variance, unless that is fixed."""
        if _fixed(self.frame) is not None:
            return None
        test = chi_square_test(max(2 * float(self.solution.loglik - self.solution.loglik_without), 0), 1)
        return test._replace(p_value=test.p_value / 2 if test.chi2 else 1.0)

    def units(self) -> np.ndarray:
        """The groups."""
        return _groups(self.frame)

    def influence(self) -> np.ndarray:
        """With the variance taken as known. The effects move with the coefficients, and so join their columns."""
        if not self.solution.variance:
            return super().influence()
        sample = padded_sample(self.frame)
        groups = pad(self.units(), len(self.sample.weights))
        shared = sample, groups, len(self.solution.effects), self.row_ties
        slopes = run(frailty_slopes, self.coef, self.solution.variance, *shared)[groups]
        moved = self.sample._replace(XT=sample.XT + slopes.T, offset=self.sample.offset - slopes @ self.coef)
        return replace(self, sample=moved).residuals().score @ self.solution.covariance

    def rankings(self) -> list[Ranking]:
        """As in R, with the groups' effects."""
        return [Ranking(self.frame, self.eta + self.solution.effects[self.units()])]

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """Each copy of a group has its own frailty."""
        return in_one_batch(
            Program(solve_frailty_replicate, self._shared), self.solution.aliased, scheme, count, advance
        )

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """Averaged over new groups."""
        return Program(frailty_risks, (scheme, *self._shared))

    @property
    def _shared(self) -> tuple:
        size = refit_size(self.frame)
        count = min(len(self.solution.effects), size)
        sample = padded_sample(self.frame, snug=True)
        return sample, pad(self.units(), size), count, self.ties, self.ridge, _fixed(self.frame)

    def _solve(self, ridge: np.ndarray, start: Start, max_iter: int, firth: bool) -> Solution:
        """From its own start."""
        return fit_frailty(self.frame, self.ties, ridge, max_iter).solution

    def moved(self, ridge: np.ndarray, solution: FrailtyFit) -> CoxState:
        """With its effects."""
        return frailty_state(self.frame, self.ties, solution, self.null, ridge)

    def _fit(self, frame: ModelFrame, ridge: np.ndarray, max_iter: int) -> CoxState:
        return fit_frailty(frame, self.ties, ridge, max_iter)


class GaussianState(FrailtyState):
    """The groups' effects are normal. Each is a penalised column of an ordinary fit."""

    def influence(self) -> np.ndarray:
        """With the variance taken as known."""
        if not self.solution.variance:
            return CoxState.influence(self)
        return _with_columns(self).influence()[:, : len(self.coef)]

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """One after another. Each copy of a group has its own frailty."""
        if scheme.method != "resample":
            raise Unavailable("A Gaussian frailty has no weights, so it takes no multipliers. Use method='resample'.")

        def refit(drawn: ModelFrame, rows: np.ndarray) -> tuple:
            groups = np.unique(by_copy(self.units()[rows], rows), return_inverse=True)[1]
            found = solve_gaussian(drawn, groups, self.ties, self.ridge, _fixed(drawn), MAX_ITER)[0]
            return found.coef, refit_status(found, self.solution.aliased)

        return in_turn(refit, self.frame, scheme, count, advance)

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """There is no program for them."""
        raise Unavailable("A Gaussian frailty's replicates have no curves. Use validate on new rows, or a gamma one.")


class FrailtyForecaster(CoxForecaster):
    """Its curves are averaged over new groups."""

    def proportional(self, wanted: Wanted) -> ProportionalHazards:
        curves, frame = super().proportional(wanted), self.state.frame
        if not (variance := float(self.state.solution.variance)):
            return curves
        groups = _groups(frame).max() + 1
        too_many = int(groups) * max(len(frame), 10 * int(groups)) > _MAX_CELLS
        if too_many and not wanted.estimates_only:
            warn(f"{groups:,} groups of {len(frame):,} rows are past the limit of {_MAX_CELLS:,}, so bands are NaN.")
        if too_many or wanted.estimates_only:
            curves = without_bands(curves, curves.index)
        else:
            if (key := (wanted.baseline, "averaged")) not in self._kept:
                self._kept[key] = _with_effects(curves, self.state, wanted.baseline)
            curves = self._kept[key]
        return replace(curves, frailty=variance, lognormal=isinstance(self.state, GaussianState))


def _with_columns(state: CoxState) -> CoxState:
    """The same fit as a Cox model that has a penalised column for each group. The variance is taken as known."""
    frame, groups = state.frame, _groups(state.frame)
    effects = state.solution.effects[: groups.max() + 1]
    curvature = (
        np.ones_like(effects) if isinstance(state, GaussianState) else np.exp(effects)
    ) / state.solution.variance
    wide = replace(with_indicators(frame, groups), offset=state.eta + effects[groups])
    return fit_state(wide, state.ties, np.append(state.ridge, curvature), max_iter=0)


def _with_effects(curves: ProportionalHazards, state: CoxState, baseline: str | None) -> ProportionalHazards:
    """With the errors of `_with_columns`."""
    at, p = _with_columns(state), len(state.coef)
    parts = cox_curves(at, np.zeros((0, 0)), baseline).parts
    root = covariance_root(at.solution.covariance)
    on_hazard = -(parts.mean[:, p:] + parts.sum_hazard[:, None] * at.centre[p:]) @ root[p:]
    return curves.with_errors(root[:p], on_hazard, curves.parts.variance)


def _groups(frame: ModelFrame) -> np.ndarray:
    assert frame.frailty is not None
    return frame.frailty.codes.astype(np.int32)


def _fixed(frame: ModelFrame) -> np.float64 | None:
    variance = frame.coding.formula.frailty[1]
    return None if variance is None else np.float64(variance)


def frailty_state(
    frame: ModelFrame, ties: str, solution: FrailtyFit, null: float, ridge: PerColumn = 0.0
) -> FrailtyState:
    """At this solution."""
    sample = padded_sample(replace(frame, offset=frame.offsets + solution.effects[_groups(frame)]))
    kind = GaussianState if frame.coding.formula.frailty[0] == "gaussian" else FrailtyState
    return kind(frame, sample, ties, read_ridge(ridge, frame.names), solution, frame.X[frame.status].mean(axis=0), null)


def fit_frailty(frame: ModelFrame, ties: str, ridge: PerColumn, max_iter: int) -> FrailtyState:
    """Fit a checked frame."""
    penalty, groups = read_ridge(ridge, frame.names), _groups(frame)
    if (count := int(groups.max()) + 1) < 2:
        raise ValueError("frailty() has only one group in these rows. Check its column.")
    if frame.coding.formula.frailty[0] == "gaussian":
        found, null = solve_gaussian(frame, groups, ties, penalty, _fixed(frame), max_iter)
    else:
        sample = padded_sample(frame)
        shared = sample, pad(groups, len(sample.weights)), padded_size(count), needed_rule(sample.risk, ties)
        found, null = run(solve_frailty_sample, *shared, penalty, _fixed(frame), np.int32(max_iter))
    return frailty_state(frame, ties, found, float(null), penalty)
