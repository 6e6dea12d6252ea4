"""The functions of a formula that learn a basis or a scale from the fitted rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.bases import natural_basis, off_the_top, penalised_basis, restricted_basis
from survjax.frames.formula.operators import Operand
from survjax.frames.formula.values import Basis, Call
from survjax.frames.inputs import Numbers
from survjax.frames.table import as_numbers, read_column
from survjax.messages import counted, show

_MAX_COLUMNS = 100


def _numbers(call: Call, x: pd.Series) -> np.ndarray:
    column = read_column(pd.Series(x))
    if isinstance(column, pd.Categorical) and column.categories.dtype.kind not in "iufb":
        raise TypeError("it needs numbers.")  # the evaluator names the column, and the cure
    return as_numbers(column, call.label, pd.RangeIndex(len(x)), allow_missing=True)


def _count(value: float, name: str, least: int) -> int:
    if np.ndim(value) or value % 1 or not least <= value <= _MAX_COLUMNS:
        raise ValueError(f"{name} must be a whole number from {least} to {_MAX_COLUMNS}, not {value!r}.")
    return int(value)


def _knots(x: np.ndarray, count: int, inner: Numbers | None, boundary: Operand, from_all: bool = False) -> list[float]:
    """The boundary knots, with the inner ones between them: as given, or at quantiles of the values inside."""
    if np.shape(boundary) != (2,):
        raise ValueError("Boundary.knots must be two numbers, as in c(40, 70).")
    low, high = sorted(own if given is None else given for given, own in zip(boundary, (np.nanmin(x), np.nanmax(x))))
    inside = x[~np.isnan(x) if from_all else (x >= low) & (x <= high)]
    if not low < high or (inner is None and not inside.size):
        raise ValueError("a spline needs several different values between its boundary knots. Check the column.")
    inner = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1]) if inner is None else np.sort(np.ravel(inner))
    if not ((inner >= low) & (inner <= high)).all():
        raise ValueError(f"the knots {show(inner)} must lie between the boundary knots, {low:g} and {high:g}.")
    return [float(knot) for knot in (low, *inner, high)]


def ns(
    call: Call,
    x: pd.Series,
    df: int | None = None,
    knots: int | list | np.generic | None = None,
    intercept: bool = False,
    Boundary_knots: list | tuple = (None, None),
) -> Basis:
    """R's ns(): a natural cubic spline."""
    x, least = _numbers(call, x), 1 + intercept
    count = 0 if df is None else _count(df, "df", least) - least

    def learn() -> list[float]:
        found = _knots(call.sample(x), count, knots, Boundary_knots)
        if knots is not None and found[-2] == found[-1]:
            raise ValueError(f"a knot lies on the upper boundary, {found[-1]:g}. Give only those below it.")
        return off_the_top(np.array(found)).tolist()

    return Basis(natural_basis(x, np.array(call.remember("knots", learn), float), intercept).T)


def bs(
    call: Call,
    x: pd.Series,
    df: int | None = None,
    knots: Numbers | None = None,
    degree: int = 3,
    intercept: bool = False,
    lower_bound: Operand = None,
    upper_bound: float | None = None,
    extrapolation: str | None = None,
    *,
    include_intercept: bool = False,
    Boundary_knots: Numbers | None = None,
) -> Basis:
    """R's bs(): a B-spline basis. It takes formulaic's names for the options too."""
    from formulaic.transforms import basis_spline

    x = _numbers(call, x)
    intercept = intercept or include_intercept
    degree = _count(degree, "degree", 0)
    count = 0 if df is None or knots is not None else _count(df, "df", degree + intercept) - degree - intercept
    boundary = (lower_bound, upper_bound) if Boundary_knots is None else Boundary_knots
    if Boundary_knots is None and np.ndim(lower_bound):
        boundary = lower_bound  # the place that R gives to Boundary.knots
    low, *inner, high = call.remember(
        "knots", lambda: _knots(call.sample(x), count, knots, boundary, extrapolation == "extend")
    )
    if extrapolation is None and (outside := int(((x < low) | (x > high)).sum())):
        call.warn(
            f"the value is beyond the boundary knots, {low:g} and {high:g}, in {counted(outside, 'row')}. The outer "
            "polynomials go on there, and may be far off; ns() and rcs() go on in a straight line."
        )
    columns = basis_spline(x, None, inner, degree, intercept, low, high, extrapolation or "extend", _state={})
    return Basis(np.array(list(columns.values())), 0 if intercept else 1, intercept)


def rcs(call: Call, x: object, parms: Numbers = 5) -> Basis:
    """rms's rcs(): Harrell's restricted cubic spline, with these knots or this many. The first column is x itself."""
    x = _numbers(call, x)

    def learn() -> list[float]:
        given = np.ravel(parms)
        knots = np.unique(
            given if len(given) > 1 else _harrell_knots(call.sample(x), _count(given[0], "the number of knots", 3))
        )
        if len(knots) < 3 and len(given) == 1:
            raise ValueError("it has too few distinct values to place three knots. Use it as it is, or as a factor.")
        if len(knots) < 3:
            raise ValueError(f"it needs three different knots, but has {show(knots)}. Give them, as in c(1, 2, 5).")
        return knots.tolist()

    return Basis(restricted_basis(x, np.array(call.remember("knots", learn), float)).T)


def _harrell_knots(x: np.ndarray, count: int) -> np.ndarray:
    """Evenly spaced quantiles (Regression Modeling Strategies, 2.4.6), with rms's allowance for ties and few rows."""
    x = np.sort(x[~np.isnan(x)])
    distinct, counts = np.unique(x, return_counts=True)
    if len(distinct) <= count + 2:
        return distinct[1:-1]
    tail = 0.1 if count == 3 else 0.05 if count <= 6 else 0.025
    common = counts / len(x) >= 0.05
    # Where only an end of the range is crowded, its knot is the next value in, and the others share the rest.
    crowded = common[[0, -1]] & ~common[1:-1].any()
    fixed = distinct[[1, -2]]
    rest = x[(~crowded[0] | (x > fixed[0])) & (~crowded[1] | (x < fixed[1]))]
    free = count - crowded.sum()
    knots = np.quantile(rest, np.linspace(tail if free > 2 else 0.5, 1 - tail, free))
    if free > 1 and 5 <= len(rest) < 100:
        knots[[0, -1]] = np.where(crowded, knots[[0, -1]], rest[[4, -5]])
    return np.append(knots, fixed[crowded])


class SplinePenalty(NamedTuple):
    """What a pspline() asks for, and the size of its basis."""

    method: str  # "df", "theta", "aic" or "cvl"
    target: float  # the value of either of the first two
    intervals: int
    degree: int


def _read_penalty(
    df: int | None, theta: float | None, nterm: int | None, degree: int, method: str | None
) -> SplinePenalty:
    if method not in (None, "aic", "cvl"):
        raise ValueError(f"method must be 'aic' or 'cvl', not {method!r}.")
    if df == 0 and method is None:  # R's short form
        df, method = None, "aic"
    if (df is not None) + (theta is not None) + (method is not None) > 1:
        raise ValueError("df, theta and method each set the penalty. Give one, and any size of the basis as nterm.")
    if theta is not None and (np.ndim(theta) or not 0 < theta < 1):
        raise ValueError(f"theta must lie between 0 and 1, not {theta!r}.")
    if df is not None and (np.ndim(df) or not 1 < df <= _MAX_COLUMNS / 2.5):
        raise ValueError(f"df must be above 1 and at most {_MAX_COLUMNS / 2.5:g}, not {df!r}.")
    usual_df = 6 if method else 4
    intervals = _count(round(2.5 * (df or usual_df) if nterm is None else nterm), "nterm", 3)
    if theta is None and method is None and (df or 4) > intervals:
        raise ValueError(f"df={df or 4} needs an nterm of at least as much.")
    method, target = (method or "df", df or 4) if theta is None else ("theta", theta)
    return SplinePenalty(method, float(target), intervals, _count(degree, "degree", 1))


def pspline(
    call: Call,
    x: pd.Series,
    df: int | None = None,
    theta: float | None = None,
    nterm: int | None = None,
    degree: int = 3,
    *,
    method: str | None = None,
    Boundary_knots: list | tuple = (None, None),
) -> Basis:
    """R's pspline(): B-splines on even knots, with a penalty on second differences (Eilers and Marx 1996)."""
    x = _numbers(call, x)
    penalty = SplinePenalty(*call.remember("penalty", lambda: list(_read_penalty(df, theta, nterm, degree, method))))
    low, high = call.remember("knots", lambda: _knots(x, 0, None, Boundary_knots))
    intervals, degree = _count(penalty.intervals, "nterm", 3), _count(penalty.degree, "degree", 1)
    return Basis(penalised_basis(x, low, high, intervals, degree).T)


def poly(call: Call, x: object, degree: int = 1, raw: bool = False) -> Basis:
    """R's poly(): polynomials that are orthonormal over the fitted rows, or with `raw` the plain powers."""
    x, degree = _numbers(call, x), _count(degree, "the degree", 1)
    if raw:
        return Basis(x ** np.arange(1, degree + 1)[:, None], first=0)
    if not call.memory and len(np.unique(x[~np.isnan(x)])) <= degree:
        raise ValueError("the degree must be less than the number of different values.")
    before, weights = np.zeros_like(x), call.weights(x)
    latest = 1 + 0 * x
    columns = []
    squares = [1.0, call.remember("squares 0", lambda: float(weights.sum()))]
    for k in range(1, degree + 1):  # the three-term recurrence
        centre = call.remember(f"centre {k}", lambda: float(np.nansum(weights * x * latest**2) / squares[-1]))  # noqa: B023
        before, latest = latest, (x - centre) * latest - squares[-1] / squares[-2] * before
        squares.append(call.remember(f"squares {k}", lambda: float(np.nansum(weights * latest**2))))  # noqa: B023
        columns.append(latest / squares[-1] ** 0.5)
    return Basis(np.array(columns))


def scale(call: Call, x: object, center: bool | int = True, scale: bool | int = True, ddof: float = 1) -> pd.Series:
    """R's scale(): less the mean, over the standard deviation. Either may be False, or a number."""
    x = _numbers(call, x)
    weights = call.weights(x)
    x = x - call.remember("centre", lambda: float(np.nansum(weights * x) / weights.sum() if center is True else center))
    spread = np.sqrt(np.nansum(weights * x**2) / (weights.sum() - ddof)) if scale is True else scale or 1
    return pd.Series(x / call.remember("scale", lambda: float(spread)))


def standardize(call: Call, x: object, center: bool = True, rescale: bool = True, ddof: float = 0) -> pd.Series:
    """patsy's name and defaults for `scale`."""
    return scale(call, x, center, rescale, ddof)


def borrowed(name: str, call: Call, x: object, *arguments: object, **options: object) -> Basis:
    """One of formulaic's other splines."""
    from formulaic.transforms import TRANSFORMS

    columns = TRANSFORMS[name](_numbers(call, x), *arguments, **options, _state=call.memory)
    return Basis(np.array(list(columns.values())))
