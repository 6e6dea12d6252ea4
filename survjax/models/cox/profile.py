"""Intervals and tests from the profile of a Cox fit's likelihood, with any penalty."""

from typing import Any

import numpy as np
import pandas as pd

from survjax.core.inference.tails import critical_value
from survjax.core.numerics.newton import Start, Status
from survjax.models.cox.state import CoxState
from survjax.models.inference.chi_square import ChiSquareTest, chi_square_test
from survjax.models.inference.estimates import Estimates

_DOUBLINGS = 8


def _drop(state: CoxState, places: Any, start: np.ndarray) -> float:
    """Twice the fall from the maximum when these coefficients are held at their start. NaN if that fit fails."""
    found = state.solve(state.ridge, Start(start, ~np.isin(np.arange(len(start)), places) & ~state.solution.aliased))
    top, value = (fit.value - state.ridge @ fit.coef**2 / 2 for fit in (state.solution, found))
    return np.nan if found.status in (Status.ITERATION_LIMIT, Status.NON_FINITE) else max(2 * float(top - value), 0)


def ratio_test(state: CoxState, places: Any, df: float) -> ChiSquareTest:
    """The likelihood-ratio test that these coefficients are zero."""
    return chi_square_test(_drop(state, places, np.zeros(len(state.coef))), df)


def _limit(state: CoxState, estimates: Estimates, place: int, z: float) -> float:
    """Where the signed root of the likelihood ratio is z."""
    from scipy.optimize import brentq

    coef, covariance, is_infinite = state.coef, state.solution.covariance, estimates.infinite[place]

    def excess(distance: float) -> float:
        if not distance:
            return -abs(z)
        # The others start where the normal approximation puts them, unless there is none.
        start = 0 * coef if estimates.infinite.any() else coef + distance * covariance[place] / covariance[place, place]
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


def profile_table(state: CoxState, estimates: Estimates, level: float) -> pd.DataFrame:
    """Each coefficient's limits, as ratios, and its test."""
    z, rows = critical_value(level), np.full((len(state.coef), 6), np.nan)
    for place in np.flatnonzero(~estimates.aliased).tolist():
        coef, test = state.coef[place], ratio_test(state, place, 1)
        with np.errstate(over="ignore"):
            ratios = np.exp([coef, _limit(state, estimates, place, -z), _limit(state, estimates, place, z)])
        rows[place] = coef, *ratios, test.chi2, test.p_value
    return pd.DataFrame(rows, list(state.names), ["coef", "hazard_ratio", "lower", "upper", "chi2", "p_value"])
