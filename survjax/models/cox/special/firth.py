"""A Cox fit with Firth's correction."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from survjax.core.numerics.newton import MAX_ITER, Start
from survjax.core.programs.cox import refit_firth, solve_firth_sample
from survjax.core.programs.resampling import Program
from survjax.core.refits.bootstrap import Scheme
from survjax.frames.formula.terms import Term
from survjax.frames.frame import ModelFrame
from survjax.messages import warn
from survjax.models.contracts import Progress, Refits, Unavailable
from survjax.models.cox.model import CoxModel
from survjax.models.cox.profile import ratio_test
from survjax.models.cox.state import CoxState, fit_state
from survjax.models.inference.chi_square import ChiSquareTest
from survjax.models.resampling.draws import in_one_batch, sized
from survjax.models.sample import padded_sample
from survjax.runtime.programs import run


@dataclass(frozen=True, eq=False)
class FirthState(CoxState):
    """The solution's values hold the penalty."""

    SPECIAL: ClassVar[str] = "Firth's penalty"
    HAS_INFLUENCE_ON_CURVES: ClassVar[bool] = False  # `influence` leaves the penalty's part out

    @cached_property
    def logliks(self) -> tuple[float, float]:
        """Without it."""
        at, null = (CoxState.solve(self, self.ridge, Start.at(coef), 0) for coef in (self.coef, 0 * self.coef))
        return float(at.value), float(null.value)

    @property
    def score_test(self) -> float:
        """That of the ordinary likelihood."""
        return float(CoxState.solve(self, self.ridge, Start.at(0 * self.coef), 0).start_score_test)

    def solve(self, ridge: np.ndarray, start: Start, max_iter: int = MAX_ITER) -> Any:
        """Of the penalised likelihood."""
        if not len(ridge):
            return super().solve(ridge, start, max_iter)
        return run(solve_firth_sample, self.sample, self.ties, ridge, np.int32(max_iter), start)

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """Each with the penalty."""
        shared = self.solution, self.ridge, sized(scheme, self.frame), padded_sample(self.frame, snug=True), self.ties
        return in_one_batch(Program(refit_firth, shared), count, advance)

    def _fit(self, frame: ModelFrame, ridge: Any) -> CoxState:
        return fit_firth(frame, self.ties, ridge, MAX_ITER)


def fit_firth(frame: ModelFrame, ties: str, ridge: Any, max_iter: int) -> FirthState:
    """Fit a checked frame."""
    plain = fit_state(frame, ties, ridge, 0)
    state = FirthState(frame, plain.sample, ties, plain.ridge, plain.solution, plain.centre)
    start = Start.at(np.zeros(len(frame.names)))
    return replace(state, solution=state.solve(state.ridge, start, max_iter))


class FirthCox(CoxModel):
    """A Cox fit with Firth's correction. Likelihood ratios, and the summary's limits, use the penalised likelihood."""

    _PENALTY: ClassVar[str] = ", Firth's penalty with profile limits"

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient, with the limits and p-value of `profile_intervals`. `z` is the signed root."""
        table, profile = super().summary(level), self.profile_intervals(level)
        found = {name: profile[name] for name in ("lower", "upper", "p_value")}
        return table.assign(**found, z=np.sign(table["coef"]) * np.sqrt(profile["chi2"]))

    def _saved(self, times: np.ndarray | None) -> Any:
        warn("A saved model has no rows to profile, so its summary has Wald's limits. Keep this fit's summary too.")
        return super()._saved(times)

    def _likelihood_ratio(self) -> ChiSquareTest:
        return self._held_at_zero(np.arange(len(self._state.coef)))

    def _against(self, terms: list[Term]) -> ChiSquareTest:
        """A smaller model has another penalty, so this holds coefficients at zero in the whole one."""
        formula, columns = self._coding.formula, self._coding.design.term_columns
        if not set(terms) <= set(formula.terms):
            raise Unavailable("Firth's penalty differs between these models. Use test='wald'.")
        dropped = [columns[formula.label(":".join(term))] for term in formula.terms if term not in terms]
        return self._held_at_zero(np.concatenate(dropped))

    def _joint_p(self, places: np.ndarray) -> float:
        return self._held_at_zero(places).p_value

    def _held_at_zero(self, places: np.ndarray) -> ChiSquareTest:
        return ratio_test(self._state, places, self._estimates.wald_test(places).df)

    def _require_plain_likelihood(self) -> None:
        raise ValueError("Firth's penalty differs between models, so their ratio is no test. Use test_terms.")
