"""Intervals and tests from the profile of a Cox fit's likelihood, with any penalties. A Firth fit has no others."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from survjax.core.inference.tails import chi2_p, critical_value
from survjax.core.numerics.newton import Start, Status
from survjax.models.cox.state import CoxState
from survjax.models.inference.chi_square import ChiSquareTest, chi_square_test
from survjax.models.inference.estimates import Estimates, advice
from survjax.models.results.model import Axis, Inference, Model
from survjax.trees import Json

_DOUBLINGS = 8
_COLUMNS = ["coef", "hazard_ratio", "lower", "upper", "chi2", "p_value"]
_NO_ROWS = "A saved Firth model keeps only each coefficient's 95% profile limits and test. Use the fit."


def _row(
    state: CoxState, infinite: np.ndarray, place: int, level: float, basis: np.ndarray | None = None
) -> list[float]:
    """The `_COLUMNS` of one coefficient, or of one coordinate of a basis."""
    from scipy.optimize import brentq

    inverse = np.eye(len(state.coef)) if basis is None else np.linalg.inv(basis)
    coef, along = inverse @ state.coef, inverse @ (state.solution.covariance @ inverse[place])
    free, is_infinite, z = np.arange(len(coef)) != place, infinite[place], critical_value(level)

    def excess(distance: float) -> float:
        """Of the root of the likelihood ratio over z."""
        if not distance:
            return -z
        # The others start where the normal approximation puts them, unless there is none.
        start = 0 * coef if infinite.any() else coef + distance * along / along[place]
        start[place] = coef[place] + distance
        return float(np.sqrt(state.drop(Start(start, free, basis)))) - z

    def limit(side: int) -> float:
        step, inside = side * ((abs(coef[place]) / 16 or 1) if is_infinite else 1.05 * z * np.sqrt(along[place])), 0.0
        for outside in step * 2.0 ** np.arange(_DOUBLINGS):
            if not (found := excess(outside)) < 0:
                break
            inside = outside
        if not found >= 0:
            return side * np.inf if is_infinite or found < 0 else np.nan
        return float(coef[place] + brentq(excess, inside, outside, xtol=1e-8 * abs(step)))

    test = chi_square_test(state.drop(Start(0 * coef, free, basis)), 1)
    with np.errstate(over="ignore"):
        return [coef[place], *np.exp([coef[place], limit(-1), limit(1)]), test.chi2, test.p_value]


def profile_table(state: CoxState, estimates: Estimates, level: float) -> pd.DataFrame:
    """Each coefficient's limits, as ratios, and its test."""
    if state.status == Status.ITERATION_LIMIT:
        raise ValueError(f"Cannot profile: the fit did not converge. {advice(Status.ITERATION_LIMIT)}")
    critical_value(level)
    if level not in state.profiles:
        rows = np.full((len(state.coef), len(_COLUMNS)), np.nan)
        for place in np.flatnonzero(~estimates.aliased).tolist():
            rows[place] = _row(state, estimates.infinite, place, level)
        state.profiles[level] = pd.DataFrame(rows, list(state.names), _COLUMNS)
    return state.profiles[level].copy()


def _basis_of(state: CoxState, L: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Coordinates in which L coef takes the place of some coefficients; and those places.

    A row that follows from earlier ones gets no place.
    """
    basis, places = np.eye(len(state.coef)), list[int]()
    for row in L:
        own = row @ basis * ~state.solution.aliased
        sizes = np.abs(own) * np.sqrt(np.abs(np.diag(state.solution.covariance)))
        free = np.where(np.isin(np.arange(len(own)), places), 0, sizes)
        if free.max() > 1e-9 * sizes.max():
            places.append(k := int(np.argmax(free)))
            step = np.eye(len(own))
            step[k] = -own / own[k]
            step[k, k] = 1 / own[k]
            basis = basis @ step
    return basis, places


def _with_profile(table: pd.DataFrame, profile: np.ndarray, offset: np.ndarray | float) -> pd.DataFrame:
    """A table of Wald's, with the limits and chi-squared of a profile in their place."""
    lower, upper, chi2 = profile.T
    chi2 = np.where(offset == 0, chi2, np.nan)  # a known offset moves the null away from zero, where the test is
    tests = {"z": np.sign(table["coef"]) * np.sqrt(chi2), "p_value": [chi2_p(own, 1) for own in chi2]}
    return table.assign(lower=lower * np.exp(offset), upper=upper * np.exp(offset), **tests)


@dataclass(frozen=True, eq=False)
class Profiles(Inference):
    """The limits and tests of a Firth fit, from its penalised likelihood."""

    state: CoxState

    why_not_wald = "firth=True"

    def table(
        self,
        estimates: Estimates,
        L: np.ndarray | None,
        level: float,
        ratio: str,
        index: Axis,
        offset: np.ndarray | float = 0.0,
    ) -> pd.DataFrame:
        wald = super().table(estimates, L, level, ratio, index, offset)
        if L is None:
            return _with_profile(wald, profile_table(self.state, estimates, level).to_numpy()[:, 2:5], offset)
        rows, size = np.full((len(L), 3), np.nan), len(self.state.coef)
        for k in np.flatnonzero(np.isfinite(wald["coef"])):
            basis, places = _basis_of(self.state, np.pad(L[[k]], ((0, 0), (0, size - L.shape[1]))))  # for any tt()
            rows[k] = _row(self.state, np.zeros(size, bool), places[0], level, basis)[2:5] if places else (1, 1, np.nan)
        return _with_profile(wald, rows, offset)

    def test(self, estimates: Estimates, L: np.ndarray) -> ChiSquareTest:
        if not (wald := estimates.test(L)).df:
            return wald
        basis, places = _basis_of(self.state, L[np.isfinite(estimates.combine(L)[0])])
        start = Start(0 * self.state.coef, ~np.isin(np.arange(len(basis)), places), basis)
        return chi_square_test(self.state.drop(start), wald.df)

    def p_value(self, model: Model, places: np.ndarray) -> float:
        return self.state.held_at_zero(places).p_value

    def to_json(self, estimates: Estimates) -> Json:
        return StoredProfiles(profile_table(self.state, estimates, 0.95).to_numpy()[:, 2:5]).to_json(estimates)


@dataclass(frozen=True, eq=False)
class StoredProfiles(Inference):
    """A saved Firth fit has no rows to profile, so it keeps each coefficient's 95% limits and its test."""

    profile: np.ndarray  # (p, 3) the limits of the ratio, and chi-squared

    def table(
        self,
        estimates: Estimates,
        L: np.ndarray | None,
        level: float,
        ratio: str,
        index: Axis,
        offset: np.ndarray | float = 0.0,
    ) -> pd.DataFrame:
        if level != 0.95 or (L is not None and (np.count_nonzero(L) != 1 or len(L) > 1)):
            raise ValueError(_NO_ROWS)
        rows = self.profile
        if L is not None:
            *limits, chi2 = rows[np.flatnonzero(L)[0]]
            rows = np.array([[*np.sort(np.power(limits, L.sum())), chi2]])
        return _with_profile(super().table(estimates, L, level, ratio, index), rows, 0.0)

    def test(self, estimates: Estimates, L: np.ndarray) -> ChiSquareTest:
        return chi_square_test(self.profile[np.flatnonzero(L)[0], 2], 1)

    def p_value(self, model: Model, places: np.ndarray) -> float:
        return np.nan

    def to_json(self, estimates: Estimates) -> Json:
        return {"model": "Firth Cox", "profile": self.profile}
