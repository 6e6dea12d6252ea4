"""Refits near a known fit, such as leave-one-out and bootstrap fits, a block at a time.

A quasi-Newton iteration needs only scores, and a block of refits shares every pass over X.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax.core.cox.fit import CoxData, expected_events, linear_predictor, moments
from survjax.core.cox.refits import by_array, by_row
from survjax.core.cox.refits.by_array import cross
from survjax.core.cox.refits.leave_out import LeftOut
from survjax.core.cox.refits.weightings import Weightings
from survjax.core.cox.residuals import sorted_residuals
from survjax.core.numerics.arrays import EitherArray, in_float32, invert_information, safe_divide
from survjax.core.numerics.newton import Solution, Status
from survjax.core.numerics.secant import quasi_newton
from survjax.core.risk.sets import sum_at_risk
from survjax.core.risk.terms import per_denominator, relative_risks, term_sums
from survjax.runtime.internals import is_traced
from survjax.runtime.platforms import by_platform
from survjax.trees import PyTree

TOLERANCE = {64: 1e-7, 32: 1e-3}  # on the error that is left, in standard errors, by the bits of a float
_FLOAT32_FROM_CELLS = 2**16  # below this a second loop takes longer to compile than it saves
_MANY_UNITS = 14
WIDE_BLOCK = 64
SAFE_SHARE = 0.99  # of the information, below which a fold cannot take a column with it


def block_width(rows: int, refits: int) -> int:
    """Refits a block. XLA's CPU code vectorises well only from 64 columns, but those take time and memory."""
    return WIDE_BLOCK if rows <= 2**16 and refits > 32 else 16


def near(coef: Array, data: CoxData) -> CoxData:
    """The data with an offset that keeps exp(eta) in range near `coef`, and with absent rows blank."""
    shift = relative_risks(linear_predictor(coef, data), data.risk, data.weights)[1]
    present = data.weights != 0
    return data._replace(X=data.X * present[:, None], offset=(data.offset - shift) * present)


def row_effects(data: CoxData, full: Solution) -> tuple[Array, Array]:
    """Each position's dfbeta, and a bound on the share of information that it holds in any direction.

    The iteration cannot see that a fold takes a column with it. That needs the fold's shares to sum to 1 or more.
    """
    at = moments(full.coef, data)
    length = jnp.sum(data.X @ full.covariance * data.X, axis=1)
    mass = data.weights * at.relative
    mean_length = per_denominator(term_sums(mass * length, data.risk, data.terms), at.denominators, data.terms)
    at_own_time = safe_divide(sum_at_risk(mass * length, data.risk), sum_at_risk(mass, data.risk))
    own = jnp.where(data.risk.event, 2 * data.weights * at_own_time, 0)
    shares = 2 * length * expected_events(at, data) + 4 * expected_events(at, data, mean_length) + own
    return data.weights[:, None] * sorted_residuals(at, data).score @ full.covariance, shares


def _fastest(
    work: Callable[[ModuleType], PyTree], refits: Weightings, data: CoxData, most_columns: int = by_row.MAX_COLUMNS
) -> PyTree:
    """`work` of the module whose passes suit these data on this device."""
    if data.risk.entries is None and data.X.shape[1] <= most_columns and refits.weights.shape[1] >= WIDE_BLOCK:
        return by_platform(cpu=partial(work, by_row), default=partial(work, by_array))
    return work(by_array)


def without_folds(folds: Array, labels: Array, data: CoxData, ties: str) -> Weightings:
    """A refit for each fold, which leaves its rows out."""
    return Weightings(jnp.where(labels[:, None] == folds[None, :], 0, data.weights[:, None]), None, ties)


def leave_out_block(block: tuple[Array, Array], labels: Array, data: CoxData, full: Solution, ties: str) -> LeftOut:
    """`leave_out` for folds of little influence, from starting values. ITERATION_LIMIT marks those left for Newton."""
    folds, start = block
    refits = without_folds(folds, labels, data, ties)
    coef, error, _ = _solve(refits, start, jnp.tile(full.covariance, (len(folds), 1, 1)), data, full)
    contribution = contributions(coef, refits, data)
    return LeftOut(coef, contribution, _status((error <= _tolerance(coef)) & jnp.isfinite(contribution)))


def null_block(folds: Array, labels: Array, data: CoxData, ties: str) -> Array:
    """The contributions of a block of folds when every coefficient is zero."""
    nothing = jnp.zeros((len(folds), 0), data.X.dtype)
    return contributions(nothing, without_folds(folds, labels, data, ties), data._replace(X=data.X[:, :0]))


def contributions(coef: Array, refits: Weightings, data: CoxData) -> Array:
    """l - l_(-i), for refits that leave rows out."""
    deaths = jnp.where(data.risk.event[:, None], data.weights[:, None] - refits.weights, 0)
    sums = cross(jnp.column_stack([data.offset, data.X]), deaths)
    own = sums[:, 0] + jnp.sum(sums[:, 1:] * coef, axis=1)
    return own - _fastest(lambda passes: passes.log_denominators_lost(coef, refits, data), refits, data)


def is_diffuse(shares: EitherArray) -> bool:
    """Whether no direction's information rests on few units, given their shares. A resample then keeps every column.

    It would have to miss so many given units, which has a chance of under one in a million.
    """
    return not is_traced(shares) and bool(np.sum(np.sort(shares)[-_MANY_UNITS:]) < 1)


def _curvature_step(refits: Weightings, start: Array, data: CoxData, full: Solution) -> tuple[Array, Array, Array]:
    """A Newton step, the inverse information, and whether each refit keeps every column."""
    # Breslow's information is near enough to steer by, and shows whether a column is lost.
    expected, information = _fastest(
        lambda passes: passes.curvature(start, refits, data), refits, data, by_row.MAX_INFORMATION_COLUMNS
    )
    floor = jnp.where(
        full.aliased, jnp.inf, 1e-3 * safe_divide(jnp.ones_like(full.coef), jnp.diagonal(full.covariance))
    )
    ridge = jnp.diag(jnp.broadcast_to(data.ridge, full.coef.shape))
    inverse, lost = (found.T for found in invert_information(information + ridge[:, :, None], floor))
    step = jnp.sum(inverse * (_observed(start, refits, data) - expected)[:, None, :], axis=2)
    return start + step, inverse, jnp.all(lost == full.aliased[None, :], axis=1)


def refit_block(refits: Weightings, start: Array, data: CoxData, full: Solution, diffuse: bool) -> tuple[Array, Array]:
    """The coefficients and status under any weights. ITERATION_LIMIT marks those that are left for Newton's method.

    Args: diffuse: as `is_diffuse` finds. The full fit's curvature is then near enough to every refit's.
    """
    if diffuse and data.X.shape[1] > by_row.MAX_INFORMATION_COLUMNS:
        inverse = jnp.tile(full.covariance, (len(start), 1, 1))
        is_whole = jnp.bool_(True)
    else:
        start, inverse, is_whole = _curvature_step(refits, start, data, full)
    if data.X.size >= _FLOAT32_FROM_CELLS and start.dtype == jnp.float64:
        # The early steps need few digits, and float32 takes them several times faster.
        rough, error, learnt = _solve(*in_float32((refits, start, inverse, data, full)))
        # A variance that has underflowed would stop the search in its direction, as if that were solved.
        is_sound = jnp.diagonal(learnt >= inverse / 100, axis1=1, axis2=2)
        is_near = jnp.all(is_sound & (error <= TOLERANCE[32])[:, None], axis=1, keepdims=True)
        start, inverse = jnp.where(is_near, rough, start), jnp.where(is_near[:, :, None], learnt, inverse)
    coef, error, _ = _solve(refits, start, inverse, data, full)
    return coef, _status((error <= _tolerance(coef)) & is_whole)


def _status(done: Array) -> Array:
    return jnp.where(done, 0, Status.ITERATION_LIMIT.value).astype(jnp.int32)


def _penalty(coef: Array, data: CoxData) -> Array:
    return jnp.reshape(data.ridge, (1, -1)) * coef


def _observed(coef: Array, refits: Weightings, data: CoxData) -> Array:
    """The score but for its expected part."""
    return cross(jnp.where(data.risk.event[:, None], data.X, 0), refits.weights) - _penalty(coef, data)


def _tolerance(coef: Array) -> float:
    return TOLERANCE[jnp.finfo(coef.dtype).bits]


def _solve(
    refits: Weightings, start: Array, inverse: Array, data: CoxData, full: Solution
) -> tuple[Array, Array, Array]:
    observed = _observed(jnp.zeros_like(start), refits, data)

    def work(passes: ModuleType) -> tuple[Array, Array, Array]:
        expected = passes.expectation(refits, data)
        return quasi_newton(
            lambda coef: observed - expected(coef) - _penalty(coef, data),
            start,
            inverse,
            full.information,
            _tolerance(start),
        )

    return _fastest(work, refits, data)
