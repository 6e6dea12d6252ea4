"""Spline bases, as rows x columns. NumPy and JAX arrays will do alike, so formulas and the core share them."""

from typing import Any

import numpy as np

Values = Any  # an array of NumPy's or of JAX's; the formula layer may not import JAX to name its type


def spline_at(x: Values, sequence: Values, coef: Values, degree: int, derivative: int = 0) -> Values:
    """Splines with these B-spline coefficients, (splines, columns), by de Boor's (1972) recurrence.

    Args: sequence: the knots, with `degree` more beyond each boundary. Past those the outer polynomials go on.
    """
    xp = x.__array_namespace__()

    def over(numerator: Values, gap: Values) -> Values:
        return xp.where(gap > 0, numerator / xp.where(gap > 0, gap, 1), 0 * numerator)

    for _ in range(derivative):
        coef = over(degree * (coef[1:] - coef[:-1]), (sequence[degree + 1 : -1] - sequence[1 : -degree - 1])[:, None])
        sequence, degree = sequence[1:-1], degree - 1
    span = xp.clip(xp.searchsorted(sequence, x, side="right") - 1, degree, len(sequence) - degree - 2)
    values = [1 + 0 * x]  # of the B-splines that are not zero there
    for order in range(degree):
        lower, values = values, [0 * x]
        for k, value in enumerate(lower):
            left, right = sequence[span + k - order], sequence[span + k + 1]
            share = over(value, right - left)
            values[-1:] = values[-1] + (right - x) * share, (x - left) * share
    return sum(value[:, None] * coef[span - degree + k] for k, value in enumerate(values))


def _straight_beyond(x: Values, sequence: Values, coef: Values, degree: int) -> Values:
    """`spline_at`, going on in a straight line past the boundaries."""
    xp = x.__array_namespace__()
    low, high = sequence[degree], sequence[-degree - 1]
    slopes, inside = spline_at(xp.stack([low, high]), sequence, coef, degree, 1), xp.clip(x, low, high)
    found = spline_at(inside, sequence, coef, degree)
    return found + (x - inside)[:, None] * xp.where((x < low)[:, None], slopes[:1], slopes[1:])


def _clamped(knots: Values, degree: int, intercept: bool) -> tuple[Values, Values]:
    """The sequence, and the coefficients that pick each B-spline but, with no intercept, the first."""
    xp = knots.__array_namespace__()
    unit = xp.eye(len(knots) + degree - 1, dtype=knots.dtype)
    return xp.pad(knots, degree, mode="edge"), unit[:, 0 if intercept else 1 :]


def b_spline_basis(x: Values, knots: Values, degree: int = 3, intercept: bool = False) -> Values:
    """The columns of R's bs(). Here and below, `knots` include the two boundaries."""
    return spline_at(x, *_clamped(knots, degree, intercept), degree)


def natural_basis(x: Values, knots: Values, intercept: bool = False) -> Values:
    """The columns of R's ns()."""
    xp, (sequence, coef) = x.__array_namespace__(), _clamped(knots, 3, intercept)
    bent = spline_at(xp.stack([knots[0], knots[-1]]), sequence, coef, 3, 2).T
    # R keeps the last columns of Q in Householder's QR decomposition, so these are its two reflections.
    for k in range(2):
        column = bent[k:, k]
        normal = xp.concatenate([column[:1] + xp.where(column[0] < 0, -1, 1) * xp.linalg.norm(column), column[1:]])
        normal = xp.pad(normal / xp.where(xp.any(column[1:] != 0), xp.linalg.norm(normal), xp.inf), (k, 0))
        bent, coef = bent - 2 * xp.outer(normal, normal @ bent), coef - 2 * xp.outer(coef @ normal, normal)
    return _straight_beyond(x, sequence, coef[:, 2:], 3)


def restricted_basis(x: Values, knots: Values) -> Values:
    """The columns of rms's rcs(), of which the first is x."""
    xp = x.__array_namespace__()
    cubes = xp.maximum(x[:, None] - knots[None, :], 0) ** 3 / (knots[-1] - knots[0]) ** 2
    share = ((knots[-1] - knots[:-2]) / (knots[-1] - knots[-2]))[None, :]
    return xp.column_stack([x, cubes[:, :-2] - share * cubes[:, -2:-1] + (share - 1) * cubes[:, -1:]])


def bends(count: int) -> np.ndarray:
    """Coefficients of so many B-splines, (count, count - 2), whose second differences are orthonormal."""
    differences = np.diff(np.eye(count), 2, axis=0)
    _, values, directions = np.linalg.svd(differences, full_matrices=False)
    return (directions.T * np.sign(directions[:, 0]) / values)[:, ::-1]  # signs that are the same on every machine


def penalised_basis(x: Values, low: Values, high: Values, intervals: int, degree: int = 3) -> Values:
    """The columns of pspline(): x and then `bends`, so that the penalty is a ridge on all but the first."""
    xp = x.__array_namespace__()
    sequence = xp.arange(-degree, intervals + degree + 1, dtype=x.dtype)
    coef = xp.asarray(bends(intervals + degree), dtype=x.dtype)
    return xp.column_stack([x, _straight_beyond((x - low) / (high - low) * intervals, sequence, coef, degree)])


def off_the_top(knots: Values) -> Values:
    """Inner knots that lie on the upper boundary move down by an eighth of the last gap, as in R since 4.3."""
    xp = knots.__array_namespace__()
    below = xp.max(xp.where(knots < knots[-1], knots, knots[0]))
    return xp.concatenate(
        [xp.where(knots[:-1] < knots[-1], knots[:-1], knots[-1] - (knots[-1] - below) / 8), knots[-1:]]
    )
