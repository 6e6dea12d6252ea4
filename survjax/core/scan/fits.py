"""Whole fits of a block of markers, which share every pass over the rows. Arrays are rows x markers."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from survjax.core.cox.fit import solve_cox
from survjax.core.cox.refits.blocks import TOLERANCE
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import in_full_precision
from survjax.core.numerics.newton import Status, standard_errors
from survjax.core.numerics.secant import quasi_newton
from survjax.core.risk.terms import likelihood_terms
from survjax.core.scan.passes import ByArray, ByRow
from survjax.core.scan.scores import (
    MarkerFits,
    NullFit,
    adjusted_scores,
    count_missing,
    outcome,
    score_sums,
    suits_a_loop,
)
from survjax.runtime.platforms import by_platform

_MAX_CORRECTIONS = 8
_WIDEST_EFFECT = 30  # past this log hazard ratio, the sums lose the other rows and the information means nothing


class _Correction(NamedTuple):
    slopes: Array  # (k, p)
    information: Array
    gain: Array  # that the last step promised
    n_iter: Array


def _own_information(passes: ByArray | ByRow, coef: Array, covariance: Array, tolerance: float) -> tuple[Array, Array]:
    """One over each marker's variance, and whether that is settled. No fit forms its whole information.

    It is the least information of the marker less any combination of X. The null fit's covariance steers the search.
    """
    of_columns, X = passes.information(coef), passes.data.X

    def correct(last: _Correction) -> _Correction:
        shared, own = of_columns(passes.markers - X @ last.slopes.T)
        step = shared @ covariance
        gain = jnp.sum(step * shared, axis=1)
        return _Correction(last.slopes + step, own - gain, gain, last.n_iter + 1)

    def goes_on(search: _Correction) -> Array:
        return jnp.any(search.gain > tolerance * search.information) & (search.n_iter < _MAX_CORRECTIONS)

    ones = jnp.ones_like(coef[:, 0])
    end = loops.while_loop(goes_on, correct, _Correction(jnp.zeros_like(coef[:, :-1]), ones, ones, jnp.int32(0)))
    return end.information, end.gain <= tolerance * end.information


@in_full_precision
def whole_fits(markers: Array, is_missing: Array, null: NullFit, ties: str, drop: bool) -> MarkerFits:
    """Of centred markers, by quasi-Newton steps from the score test's. ITERATION_LIMIT marks those left for `one_fit`.

    Args: drop: leave out each marker's missing rows, which otherwise have its mean.
    """
    score, variance, slopes = adjusted_scores(score_sums(markers, null), null)
    data = null.data
    fit = null.fit
    # Less its part along X, and at an information of 1, every marker has the same curvature at the null fit.
    unit = jnp.where(variance > 0, variance**-0.5, 0)
    rest = jnp.where(variance[None, :] > 0, (markers - data.X @ slopes.T) * unit[None, :], 0)
    weights = jnp.where(is_missing, 0, data.weights[:, None]) if drop else data.weights[:, None]
    arrays = ByArray(rest, weights, likelihood_terms(data.risk, weights, ties) if drop else data.terms, data)
    start = jnp.column_stack([jnp.tile(fit.coef, (len(score), 1)), jnp.where(variance > 0, score * unit, 0)])
    metric, inverse = (jnp.pad(part, (0, 1)).at[-1, -1].set(1) for part in (fit.information, fit.covariance))
    tolerance = TOLERANCE[jnp.finfo(start.dtype).bits]
    observed = arrays.sums_of_columns(jnp.where(data.risk.event[:, None], weights, 0))

    def solve(passes: ByArray | ByRow) -> tuple[Array, Array, Array]:
        inverses = jnp.tile(inverse, (len(score), 1, 1))
        coef, error, _ = quasi_newton(lambda coef: observed - passes.expected(coef), start, inverses, metric, tolerance)
        information, is_settled = _own_information(passes, coef, fit.covariance, tolerance)
        return coef, information, is_settled & (error <= tolerance)

    if drop or not suits_a_loop(len(score), data):
        coef, information, is_settled = solve(arrays)
    else:
        coef, information, is_settled = by_platform(
            cpu=partial(solve, ByRow(rest, data)), default=partial(solve, arrays)
        )
    found = outcome(
        coef[:, -1] * unit, jnp.where(variance == 0, 0, information * variance), count_missing(is_missing, markers)
    )
    # A likelihood that has gone flat may be rising without end.
    is_in_range = jnp.abs(found.coef) * jnp.ptp(markers, axis=0) < _WIDEST_EFFECT
    is_done = (variance == 0) | (is_settled & (information > 1e-3) & is_in_range & (found.status == 0))
    status = jnp.where(is_done, found.status, Status.ITERATION_LIMIT.value)
    return MarkerFits(
        jnp.where(is_done, found.coef, jnp.nan), jnp.where(is_done, found.se, jnp.nan), status, found.n_missing
    )


def one_fit(marker: Array, is_missing: Array, null: NullFit, ties: str, drop: bool) -> MarkerFits:
    """One marker's fit by Newton's method."""
    deaths = null.data.terms.weight  # their mean is the centre at which least cancels, however far an outlier lies
    data = null.data._replace(X=jnp.column_stack([null.data.X, marker - deaths @ marker / jnp.sum(deaths)]))
    if drop:
        weights = jnp.where(is_missing, 0, data.weights)
        data = data._replace(weights=weights, terms=likelihood_terms(data.risk, weights, ties))
    fit = solve_cox(data, jnp.append(null.fit.coef, 0))
    # Only the marker's own column counts, as the others' faults leave its estimate defined.
    is_others = (fit.status == Status.SINGULAR) | (fit.status == Status.INFINITE_COEFFICIENT)
    status = jnp.where(is_others & ~fit.aliased[-1] & ~fit.infinite[-1], 0, fit.status)
    status = jnp.where(fit.aliased[-1] & is_others, Status.SINGULAR.value, status)
    is_infinite = status == Status.INFINITE_COEFFICIENT
    coef = jnp.where(status == 0, fit.coef[-1], jnp.where(is_infinite, jnp.sign(fit.coef[-1]) * jnp.inf, jnp.nan))
    se = jnp.where((status == 0) | is_infinite, standard_errors(fit.covariance, fit.aliased, fit.infinite)[-1], jnp.nan)
    return MarkerFits(coef, se, status.astype(jnp.int32), jnp.sum(is_missing, dtype=jnp.int32))
