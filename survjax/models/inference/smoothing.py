"""The penalties of pspline() terms, for any family: their choice, their degrees of freedom and their tests."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.bases import bends
from survjax.core.inference.tails import chi2_p, two_sided_p
from survjax.core.numerics.newton import Status
from survjax.frames.coding import Coding
from survjax.frames.formula.inspection import penalised_splines
from survjax.frames.formula.splines import SplinePenalty
from survjax.messages import warn
from survjax.models.inference.estimates import Estimates
from survjax.trees import PyTree

_ROUNDS, _DF_TOLERANCE = 30, 1e-5
_SEARCH_WIDTH = 20.0  # of a log penalty, either way from the information that it competes with


class Smooth(NamedTuple):
    """A pspline() term. Its first coefficient is a slope, and the others are penalised alike."""

    label: str
    places: np.ndarray
    penalty: SplinePenalty
    step: float  # between knots


def smooths_of(coding: Coding, first: int = 0) -> list[Smooth]:
    """Args: first: the place of the design's first column among the parameters."""
    found = []
    for code in penalised_splines(coding.formula):
        label, learnt = coding.formula.label(code), coding.memory[code]
        penalty = SplinePenalty(*learnt["penalty"])
        places = first + np.array(coding.design.term_columns[label])
        found.append(Smooth(label, places, penalty, float(np.ptp(learnt["knots"])) / penalty.intervals))
    return found


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a symmetric matrix whose columns may have any scales, and may be zero."""
    size = np.sqrt(np.abs(np.diag(matrix)))
    size = np.where(size > 0, size, 1)
    scale = np.outer(size, size)
    return np.linalg.pinv(matrix / scale, 1e-14, hermitian=True) / scale


def term_df(covariance: np.ndarray, ridge: np.ndarray, places: np.ndarray) -> float:
    """The effective number of some coefficients (Gray 1992), from the inverse of the penalised information."""
    own = covariance[places]
    return float(
        np.count_nonzero(np.diag(covariance)[places]) - np.sum(_inverse(own[:, places]) * (own * ridge @ own.T))
    )


def lost_df(coding: Coding, covariance: np.ndarray, ridge: np.ndarray, first: int = 0) -> float:
    """What a penalty takes from the number of coefficients. With a pspline() it is summed over terms, as in R."""
    if not penalised_splines(coding.formula):
        return float(np.diag(covariance) @ ridge)
    terms = [first + np.array(columns) for columns in coding.design.term_columns.values()]
    return sum(np.count_nonzero(np.diag(covariance)[own]) - term_df(covariance, ridge, own) for own in terms)


def with_smoothing(estimates: Estimates, smooths: list[Smooth], covariance: np.ndarray, ridge: np.ndarray) -> Estimates:
    """The estimates with each coefficient's share of the degrees of freedom, which their Wald tests then use."""
    if not smooths:
        return estimates
    shares = np.ones(len(estimates.coef))
    for smooth in smooths:
        of_slope = 0 if estimates.aliased[smooth.places[0]] else 1
        penalised = smooth.places[1:]
        shares[penalised] = (term_df(covariance, ridge, smooth.places) - of_slope) / len(penalised)
    return estimates._replace(df=shares)


def bias_errors(smooths: list[Smooth], covariance: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """Independent errors that allow for the splines' bias (Wood 2017, 6.10), which a sandwich lacks: (errors, p)."""
    places = [place for smooth in smooths for place in smooth.places[1:]]
    return np.sqrt(ridge[places])[:, None] * covariance[places]


def _for_df(smooth: Smooth, information: np.ndarray, ridge: np.ndarray, aliased: np.ndarray) -> tuple[float, bool]:
    """The penalty that gives a term its df, were the information to stay as it is; and whether one does."""
    from scipy.optimize import brentq

    known = np.outer(~aliased, ~aliased)
    penalised = np.isin(np.arange(len(ridge)), smooth.places[1:])

    def excess(log_penalty: float) -> float:
        trial = np.where(penalised, np.exp(log_penalty), ridge)
        return term_df(_inverse((information + np.diag(trial)) * known), trial, smooth.places) - smooth.penalty.target

    low, high = np.log(max(np.diag(information)[penalised].max(), 1e-8)) + np.array([-_SEARCH_WIDTH, _SEARCH_WIDTH])
    if excess(low) < 0:
        return float(np.exp(low)), False
    return float(np.exp(high if excess(high) > 0 else brentq(excess, low, high, xtol=1e-8))), True


# From a ridge, any start and max_iter, to any family's fit, with the fields of a `Solution`.
Solve = Callable[[np.ndarray, np.ndarray | None, int], PyTree]


def tuned_ridge(
    smooths: list[Smooth], ridge: np.ndarray, solve: Solve, max_iter: int, criteria: dict[str, Callable]
) -> tuple[np.ndarray, np.ndarray | None]:
    """The ridge with each spline's penalty in its places, and coefficients near its maximum if some are known.

    Args: criteria: for each method of choice that the family has, a function to maximise, of a ridge and its solution.
    """
    from scipy.optimize import minimize_scalar

    ridge, near = ridge.copy(), None
    by_df = [smooth for smooth in smooths if smooth.penalty.method == "df"]
    chosen = [smooth for smooth in smooths if smooth.penalty.method in ("aic", "cvl")]
    for smooth in smooths:
        method, theta = smooth.penalty[:2]
        if method in ("aic", "cvl") and method not in criteria:
            raise ValueError(f"{smooth.label}: cvl needs an ordinary Cox model. Use method='aic', or give df.")
        ridge[smooth.places[0]] = 0
        ridge[smooth.places[1:]] = theta / (1 - theta) if method == "theta" else 1

    def fitted(iterations: int = max_iter) -> PyTree:
        nonlocal near
        found = solve(ridge, near, iterations)
        near = found.coef if found.status == Status.CONVERGED else None
        return found

    def choose(smooth: Smooth, information: np.ndarray) -> None:
        def loss(log_penalty: float) -> float:
            ridge[smooth.places[1:]] = np.exp(log_penalty)
            return -float(np.nan_to_num(criteria[smooth.penalty.method](ridge, fitted()), nan=-1e300))

        grid = np.log(max(np.diag(information)[smooth.places[1:]].max(), 1e-8)) + np.arange(8, -13, -2.0)
        if min(losses := list(map(loss, grid))) == 1e300:
            raise ValueError(
                f"No penalty for {smooth.label} gives a fit in every fold. Merge sparse levels, or give df."
            )
        best = grid[np.argmin(losses)]
        ridge[smooth.places[1:]] = np.exp(minimize_scalar(loss, bounds=(best - 2, best + 2), options={"xatol": 0.01}).x)

    if not by_df and not chosen:
        return ridge, None
    found, short = fitted(0), set[str]()
    searches = min(len(chosen), 3)  # each choice depends a little on the others
    for turn in range(_ROUNDS if found.status not in (Status.NON_FINITE, Status.NO_EVENTS) else 0):
        information = found.information - np.diag(ridge)
        for smooth in by_df:
            ridge[smooth.places[1:]], is_reached = _for_df(smooth, information, ridge, found.aliased)
            short = short - {smooth.label} if is_reached else short | {smooth.label}
        for smooth in chosen if turn < searches else ():
            choose(smooth, information)
        if (found := fitted()).status == Status.NON_FINITE:
            break
        gaps = [term_df(found.covariance, ridge, s.places) - s.penalty.target for s in by_df if s.label not in short]
        if turn + 1 >= searches and np.abs(gaps).max(initial=0) < _DF_TOLERANCE:
            break
    for label in sorted(short):
        warn(f"The data cannot give {label} so many degrees of freedom, as with few different values. Lower df.")
    return ridge, near


def smooth_table(smooths: list[Smooth], estimates: Estimates, ridge: np.ndarray) -> pd.DataFrame:
    """R's tests: of the line that fits the B-splines' coefficients best, and of what that leaves."""
    if not smooths or estimates.df is None:
        raise ValueError("The formula has no pspline() term. For other splines, use test_nonlinearity.")
    rows = []
    for smooth in smooths:
        own = smooth.places
        centres = smooth.step * np.arange(len(smooth.places) + 1)
        to_splines = np.column_stack([centres, bends(len(centres))])
        line = np.linalg.solve((to_splines - to_splines[0])[1:], np.column_stack([np.ones(len(own)), centres[1:]]))
        coef = estimates.coef[own]
        precision = _inverse(estimates.covariance[np.ix_(own, own)])
        covariance = _inverse(line.T @ precision @ line)
        slope = (covariance @ line.T @ precision @ coef)[1]
        se = np.sqrt(covariance[1, 1])
        slope, se = (np.nan, np.nan) if (estimates.aliased | estimates.infinite)[own[0]] else (slope, se)
        rest = coef @ precision @ coef - (0 if estimates.aliased[own[0]] else (slope / se) ** 2)
        df, penalty = estimates.df[own].sum(), ridge[own[1]]
        linear, bent = float(two_sided_p(slope / se, estimates.t_df)), chi2_p(rest, max(df - 1, 0.5), estimates.t_df)
        rows.append([penalty / (1 + penalty), df, slope, se, linear, rest, bent])
    columns = ["theta", "df", "slope", "se", "linear_p", "nonlinear_chi2", "nonlinear_p"]
    return pd.DataFrame(rows, [smooth.label for smooth in smooths], columns)
