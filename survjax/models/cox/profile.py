"""Intervals and tests from the profile of a Cox fit's likelihood, with any penalty."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survjax.core.inference.tails import critical_value
from survjax.core.numerics.newton import Start, Status
from survjax.models.cox.state import CoxState, fit_state
from survjax.models.inference.chi_square import ChiSquareTest, chi_square_test
from survjax.models.inference.estimates import Estimates

_DOUBLINGS = 8
PROFILE_COLUMNS = ["coef", "hazard_ratio", "lower", "upper", "chi2", "p_value"]


def _drop(state: CoxState, places: Any, start: np.ndarray) -> float:
    """Twice the fall from the maximum when these coefficients are held at their start. NaN if that fit fails."""
    found = state.solve(state.ridge, Start(start, ~np.isin(np.arange(len(start)), places) & ~state.solution.aliased))
    top, value = (fit.value - state.ridge @ fit.coef**2 / 2 for fit in (state.solution, found))
    return np.nan if found.status in (Status.ITERATION_LIMIT, Status.NON_FINITE) else max(2 * float(top - value), 0)


def ratio_test(state: CoxState, places: Any, df: float) -> ChiSquareTest:
    """The likelihood-ratio test that these coefficients are zero."""
    return chi_square_test(_drop(state, places, np.zeros(len(state.coef))), df)


def _limit(state: CoxState, infinite: np.ndarray, place: int, z: float) -> float:
    """Where the signed root of the likelihood ratio is z."""
    from scipy.optimize import brentq

    coef, covariance, is_infinite = state.coef, state.solution.covariance, infinite[place]

    def excess(distance: float) -> float:
        if not distance:
            return -abs(z)
        # The others start where the normal approximation puts them, unless there is none.
        start = 0 * coef if infinite.any() else coef + distance * covariance[place] / covariance[place, place]
        start[place] = coef[place] + distance
        return float(np.sqrt(_drop(state, place, start))) - abs(z)

    step = np.sign(z) * (abs(coef[place]) / 16 or 1) if is_infinite else 1.05 * z * np.sqrt(covariance[place, place])
    inside = 0.0
    for outside in step * 2.0 ** np.arange(_DOUBLINGS):
        if not (found := excess(outside)) < 0:
            break
        inside = outside
    if not found >= 0:
        return np.sign(z) * np.inf if is_infinite or found < 0 else np.nan
    return float(coef[place] + brentq(excess, inside, outside, xtol=1e-8 * abs(step)))


def _row(state: CoxState, infinite: np.ndarray, place: int, level: float) -> dict[str, float]:
    z, coef, test = critical_value(level), state.coef[place], ratio_test(state, place, 1)
    with np.errstate(over="ignore"):
        ratios = np.exp([coef, _limit(state, infinite, place, -z), _limit(state, infinite, place, z)])
    return dict(zip(PROFILE_COLUMNS, [coef, *ratios, test.chi2, test.p_value]))


def profile_table(state: CoxState, estimates: Estimates, level: float) -> pd.DataFrame:
    """Each coefficient's limits, as ratios, and its test."""
    critical_value(level)
    rows = [{} if aliased else _row(state, estimates.infinite, k, level) for k, aliased in enumerate(estimates.aliased)]
    return pd.DataFrame(rows, list(state.names), PROFILE_COLUMNS, float)


def profile_of(state: CoxState, combination: np.ndarray, level: float) -> dict[str, float]:
    """The same for one linear combination of the coefficients, which are all finite."""
    if not combination.any():
        return dict(zip(PROFILE_COLUMNS, [0, 1, 1, 1, np.nan, np.nan]))
    own, [place] = in_terms_of(state, combination[None])
    return _row(own, np.zeros(len(own.coef), bool), place, level)


def in_terms_of(state: CoxState, L: np.ndarray) -> tuple[CoxState, list[int]]:
    """The same fit on other columns, such that L coef takes the place of some coefficients; and those places.

    A row that follows from earlier ones gets no place.
    """
    basis, aliased = np.eye(len(state.coef)), state.solution.aliased  # coef = basis @ the new ones
    places: list[int] = []
    for row in L:
        own = row @ basis * ~aliased
        sizes = np.abs(own) * np.sqrt(np.abs(np.diag(state.solution.covariance)))
        free = np.where(np.isin(np.arange(len(own)), places), 0, sizes)
        if free.max() > 1e-9 * sizes.max():
            is_preferred = (state.ridge == 0) & (free > 1e-3 * free.max())  # a penalty on it would spread to others
            places.append(k := int(np.argmax(free + is_preferred * free.max())))
            step = np.eye(len(own))
            step[k] = -own / own[k]
            step[k, k] = 1 / own[k]
            basis = basis @ step
    penalty = basis.T @ np.diag(state.ridge) @ basis
    if np.count_nonzero(penalty - np.diag(np.diag(penalty))):
        raise ValueError(
            "Under a ridge penalty or a pspline(), a profile can be only of one coefficient. Use summary(), or fit "
            "with ns() and no ridge."
        )
    frame = state.frame.with_matrix(state.frame.X @ basis, state.names)
    plain = fit_state(frame, state.ties, np.diag(penalty), 0)
    moved = replace(
        state, frame=frame, sample=plain.sample, ridge=plain.ridge, solution=plain.solution, centre=plain.centre
    )
    return replace(moved, solution=moved.solve(moved.ridge, Start.at(np.linalg.solve(basis, state.coef)))), places
