"""A Cox fit with a shared gamma frailty."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from survjax.core.inference.sandwich import covariance_root
from survjax.core.numerics.newton import MAX_ITER
from survjax.core.programs.frailty import frailty_risks, frailty_slopes, refit_frailty, solve_frailty_sample
from survjax.core.programs.resampling import Program
from survjax.core.refits.bootstrap import Scheme
from survjax.frames.arguments import read_ridge
from survjax.frames.frame import ModelFrame
from survjax.messages import counted, warn
from survjax.models.contracts import Predictor, Progress, Ranking, Refits, Wanted
from survjax.models.cox.curves import cox_curves, without_bands
from survjax.models.cox.model import CoxModel
from survjax.models.cox.state import CoxState, fit_state, row_ties
from survjax.models.inference.chi_square import ChiSquareTest, chi_square_test
from survjax.models.prediction.proportional import ProportionalHazards
from survjax.models.resampling.draws import in_one_batch, refit_size
from survjax.models.sample import pad, padded_sample
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

_MAX_CELLS = 2 * 10**7  # rows x groups, for bands


@dataclass(frozen=True, eq=False)
class FrailtyState(CoxState):
    """The `sample` has the groups' effects in its offset, so that residuals and the baseline take them as given."""

    null: float  # the log-likelihood with no effects

    SPECIAL: ClassVar[str] = "a frailty() term"
    IS_PROPORTIONAL: ClassVar[bool] = False
    HAS_INFLUENCE_ON_CURVES: ClassVar[bool] = False

    @property
    def logliks(self) -> tuple[float, float]:
        """The first is marginal."""
        return float(self.solution.loglik), self.null

    @property
    def df(self) -> float:
        """The variance counts."""
        return super().df + 1

    def units(self) -> np.ndarray:
        """The groups."""
        return _groups(self.frame)

    def influence(self) -> np.ndarray:
        """With the variance taken as known. The effects move with the coefficients, and so join their columns."""
        if not self.solution.variance:
            return super().influence()
        sample, groups = padded_sample(self.frame), pad(self.units(), len(self.sample.weights))
        shared = sample, groups, len(self.solution.effects), self.row_ties
        slopes = run(frailty_slopes, self.coef, self.solution.variance, *shared)[groups]
        moved = self.sample._replace(XT=sample.XT + slopes.T, offset=self.sample.offset - slopes @ self.coef)
        return replace(self, sample=moved).residuals().score @ self.solution.covariance

    def rankings(self) -> list[Ranking]:
        """As in R, with the groups' effects."""
        return [Ranking(self.frame, self.eta + self.solution.effects[self.units()])]

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """Each copy of a group has its own frailty."""
        return in_one_batch(Program(refit_frailty, (self.solution.aliased, *self._shared(scheme))), count, advance)

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """Averaged over new groups."""
        return Program(frailty_risks, self._shared(scheme))

    def _shared(self, scheme: Scheme) -> tuple:
        size = refit_size(self.frame)
        count = min(len(self.solution.effects), size)
        return scheme, padded_sample(self.frame, snug=True), pad(self.units(), size), count, self.ties

    def _fit(self, frame: ModelFrame, ridge: Any) -> CoxState:
        return fit_frailty(frame, self.ties, 0.0, MAX_ITER)


class FrailtyCox(CoxModel):
    """Coefficients compare rows within a group. Curves are averaged over new groups."""

    _HAS_RIDGE: ClassVar[bool] = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_solution" in state:  # as earlier releases pickled it
            own = frailty_state(state["_frame"], state["_options"].ties, state["_solution"], state["_loglik"][1])
            state = {"_estimates": state["_estimates"], "_state": own, "robust": False}
        vars(self).update(state)

    @property
    def frailty_variance(self) -> float:
        """The variance of the groups' factors on the hazard, whose mean is 1."""
        return float(self._state.solution.variance)

    @property
    def frailties(self) -> pd.Series:
        """Each group's effect on the log hazard."""
        assert self._fitted.frailty is not None
        labels = self._fitted.frailty.categories
        return pd.Series(self._state.solution.effects[: len(labels)], labels, name="log_frailty", copy=True)

    def test_frailty(self) -> ChiSquareTest:
        """The likelihood-ratio test of no variance. That lies on a boundary, so its p-value is halved."""
        test = chi_square_test(max(2 * (self.loglik - float(self._state.solution.loglik_without)), 0), 1)
        return test._replace(p_value=test.p_value / 2 if test.chi2 else 1.0)

    def tests(self) -> pd.DataFrame:
        """The Wald test that all coefficients are zero, and `test_frailty`."""
        return pd.DataFrame([self._estimates.wald_test(), self.test_frailty()], ["wald", "frailty"])

    def _predictor(self, wanted: Wanted) -> Predictor:
        curves: Any = super()._predictor(wanted)
        if not (variance := self.frailty_variance):
            return curves
        groups, too_many = len(self.frailties), len(self.frailties) * max(self.n, 10 * len(self.frailties)) > _MAX_CELLS
        if too_many and not wanted.estimates_only:
            warn(f"{groups:,} groups of {self.n:,} rows are past the limit of {_MAX_CELLS:,} for bands, which are NaN.")
        if too_many or wanted.estimates_only:
            return replace(without_bands(curves, curves.index), frailty=variance)
        if (key := (wanted.baseline, "averaged")) not in self._predictors:
            self._predictors[key] = replace(_with_effects(curves, self._state, wanted.baseline), frailty=variance)
        return self._predictors[key]

    def _blocks(self) -> list[str | pd.DataFrame]:
        groups = counted(len(self.frailties), "group")
        return [
            *super()._blocks(),
            f"Frailty variance {self.frailty_variance:.4g} over {groups}: {self.test_frailty()}",
        ]


def _with_effects(curves: ProportionalHazards, state: CoxState, baseline: str | None) -> ProportionalHazards:
    """With the errors of a Cox model that has a penalised column for each group. The variance is taken as known."""
    frame, groups, p = state.frame, _groups(state.frame), len(state.coef)
    effects = state.solution.effects[: groups.max() + 1]
    X = np.hstack([frame.X, groups[:, None] == np.arange(len(effects))])
    wide = replace(frame.with_matrix(X, map(str, range(X.shape[1]))), offset=state.eta + effects[groups])
    at = fit_state(wide, state.ties, np.append(np.zeros(p), np.exp(effects) / state.solution.variance), max_iter=0)
    parts, root = cox_curves(at, np.zeros((0, 0)), baseline).parts, covariance_root(at.solution.covariance)
    on_hazard = -(parts.mean[:, p:] + parts.sum_hazard[:, None] * at.centre[p:]) @ root[p:]
    return curves.with_errors(root[:p], on_hazard, curves.parts.variance)


def _groups(frame: ModelFrame) -> np.ndarray:
    assert frame.frailty is not None
    return frame.frailty.codes.astype(np.int32)


def frailty_state(frame: ModelFrame, ties: str, solution: Any, null: float) -> FrailtyState:
    """At this solution."""
    sample = padded_sample(replace(frame, offset=frame.offsets + solution.effects[_groups(frame)]))
    return FrailtyState(
        frame, sample, ties, np.zeros(len(frame.names)), solution, frame.X[frame.status].mean(axis=0), null
    )


def fit_frailty(frame: ModelFrame, ties: str, ridge: Any, max_iter: int) -> FrailtyState:
    """Fit a checked frame."""
    if read_ridge(ridge, frame.names).any():
        raise ValueError("frailty() takes no ridge penalty. Leave one of them out.")
    if (count := int(_groups(frame).max()) + 1) < 2:
        raise ValueError("frailty() has only one group in these rows. Check its column.")
    sample = padded_sample(frame)
    groups = pad(_groups(frame), len(sample.weights))
    found, null = run(
        solve_frailty_sample, sample, groups, padded_size(count), row_ties(sample, ties), np.int32(max_iter)
    )
    return frailty_state(frame, ties, found, float(null))
