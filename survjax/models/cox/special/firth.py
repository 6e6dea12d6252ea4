"""A Cox fit with Firth's correction."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from survjax.core.inference.tails import chi2_p
from survjax.core.numerics.newton import MAX_ITER, Start
from survjax.core.programs.cox import refit_firth, solve_firth_sample
from survjax.core.programs.resampling import Program
from survjax.core.refits.bootstrap import Scheme
from survjax.frames.coding import Coding
from survjax.frames.formula.terms import Term
from survjax.frames.frame import ModelFrame
from survjax.models.contracts import Progress, Refits, Unavailable
from survjax.models.cox.model import CoxModel
from survjax.models.cox.predictions import SavedCox
from survjax.models.cox.profile import PROFILE_COLUMNS, in_terms_of, profile_of, ratio_test
from survjax.models.cox.state import CoxState, fit_state
from survjax.models.inference.chi_square import ChiSquareTest, chi_square_test
from survjax.models.inference.estimates import Estimates
from survjax.models.prediction.pooling import Kept
from survjax.models.resampling.draws import in_one_batch
from survjax.models.results.regression import Contrast
from survjax.models.sample import padded_sample, sized
from survjax.runtime.programs import run
from survjax.storage.document import numbers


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


def with_profile(table: pd.DataFrame, profile: pd.DataFrame) -> pd.DataFrame:
    """A table of Wald's, with the limits and tests of a profile in their place."""
    found = {name: profile[name].to_numpy() for name in ("lower", "upper", "p_value")}
    return table.assign(**found, z=np.sign(table["coef"]) * np.sqrt(profile["chi2"].to_numpy()))


class FirthCox(CoxModel):
    """A Cox fit with Firth's correction. Its tests, and the limits of all its ratios, use the penalised likelihood."""

    _PENALTY: ClassVar[str] = ", Firth's penalty with profile limits"

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient, with the limits and p-value of `profile_intervals`. `z` is the signed root."""
        return with_profile(super().summary(level), self.profile_intervals(level))

    def contrast(self, L: Any, level: float = 0.95) -> Contrast:
        """Profile limits and likelihood-ratio tests of L coef, row by row and jointly. `L` is as for any fit."""
        wald, matrix = super().contrast(L, level), self._contrast_matrix(L)[0]
        known = matrix[np.isfinite(wald.table["coef"])]
        chi2 = ratio_test(*in_terms_of(self._state, known), wald.df).chi2 if wald.df else wald.chi2
        table = with_profile(wald.table, self._profile_of(matrix, level))
        return Contrast(table, *chi_square_test(chi2, wald.df))

    def _ratios(
        self, estimates: Estimates, differences: np.ndarray, level: float, index: pd.Index | None
    ) -> pd.DataFrame:
        table = super()._ratios(estimates, differences, level, index)
        found, shift = self._profile_of(differences[:, :-1], level), np.exp(differences[:, -1])
        # A known offset moves the null away from zero, where the profile's test is.
        p_value = np.where(shift == 1, found["p_value"], np.nan)
        return table.assign(
            lower=found["lower"].to_numpy() * shift, upper=found["upper"].to_numpy() * shift, p_value=p_value
        )

    def _profile_of(self, L: np.ndarray, level: float) -> pd.DataFrame:
        is_known = np.isfinite(self._estimates.combine(L)[0])
        return pd.DataFrame(
            [profile_of(self._state, row, level) if known else {} for row, known in zip(L, is_known)],
            columns=PROFILE_COLUMNS,
        )

    def _saved(self, kept: Kept) -> "SavedFirth":
        profile = self.profile_intervals()[["lower", "upper", "chi2"]].to_numpy()
        return SavedFirth(**vars(super()._saved(kept)), _profile=profile)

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


@dataclass(frozen=True, repr=False, eq=False)
class SavedFirth(SavedCox):
    """A saved Firth fit. It has no rows to profile, so it keeps each coefficient's 95% limits and its test."""

    _profile: np.ndarray  # (p, 3) the limits of the ratio, and chi-squared
    _KIND: ClassVar[str] = "Firth Cox"
    _NO_ROWS: ClassVar[str] = (
        "A saved Firth model keeps only each coefficient's 95% profile limits and test. Use the fit."
    )

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient, as the fit's."""
        if level != 0.95:
            raise ValueError(self._NO_ROWS)
        profile = pd.DataFrame(self._profile, columns=["lower", "upper", "chi2"])
        return with_profile(super().summary(), profile.assign(p_value=[chi2_p(chi2, 1) for chi2 in profile["chi2"]]))

    def contrast(self, L: Any, level: float = 0.95) -> Contrast:
        """The profile limits and test of a multiple of one coefficient. Other combinations need the fit."""
        wald, matrix = super().contrast(L, level), self._contrast_matrix(L)[0]
        if np.count_nonzero(matrix) != 1 or len(matrix) > 1:
            raise ValueError(self._NO_ROWS)
        own = self.summary(level).iloc[np.flatnonzero(matrix)[0]]
        lower, upper = np.sort(own[["lower", "upper"]].to_numpy(float) ** matrix.sum())
        profile = pd.DataFrame([{"lower": lower, "upper": upper, "chi2": own["z"] ** 2, "p_value": own["p_value"]}])
        return Contrast(with_profile(wald.table, profile), *chi_square_test(own["z"] ** 2, 1))

    def _joint_p(self, places: np.ndarray) -> float:
        return np.nan

    def _content(self) -> dict[str, Any]:
        return super()._content() | {"profile": self._profile}

    @classmethod
    def _from_content(cls, content: dict, estimates: Estimates, coding: Coding, n: int, times: Any) -> Self:
        own = SavedCox._from_content(content, estimates, coding, n, times)
        return cls(**vars(own), _profile=numbers(content["profile"], len(estimates.coef), 3, may_lack=True))
