"""One segment of a path: the penalties whose non-zero coefficients fit in a working set of a given size.

The working set holds the non-zero columns and those nearest to joining them. On it, damped proximal quasi-Newton steps
go from one penalty to the next. It is chosen again, with a fresh information, when a column outside it breaks the
optimality conditions or the steps grow slow. There are loops but no branches, so a batch does only the work it needs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from survjax.core.cox.fit import CoxData, information_times_columns, moments, sorted_loglik
from survjax.core.cox.rows import CoxRows, rows_of
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import EitherArray, in_float32, take
from survjax.core.numerics.newton import Status
from survjax.core.penalised.quadratic import dense, implicit, lasso_minimum
from survjax.core.risk.sets import RiskSets

MAX_STEPS = 200  # for one penalty
_STEPS_ON_ONE_INFORMATION = 8
_DENSE_COLUMNS = 2048
_FLOAT32_FROM = 128


class PathData(NamedTuple):
    """A path's arrays, in position order."""

    XT: Any  # (p, n) standardised columns
    offset: EitherArray
    weights: Any
    risk: RiskSets
    factors: EitherArray  # (p,) on the penalty; infinite for a column that stays out
    l1_ratio: Any
    tolerance: Any


class PathState(NamedTuple):
    """How far a fit has come."""

    number: Any  # of the next penalty
    coef: Any  # (p,)


class Solved(NamedTuple):
    """A row for each penalty, which is zero outside the segment."""

    columns: Array  # (penalties, capacity)
    coef: Array  # likewise
    loglik: Array  # of the fitted rows
    loglik_all: Array  # of all rows
    status: Array
    n_iter: Array


class _Point(NamedTuple):
    coef: Array  # on the working set
    eta: Array
    loglik: Array
    residuals: Array
    score: Array  # per unit of weight, without any penalty


class _Descent(NamedTuple):
    point: _Point
    information: Any
    damping: Array
    n_steps: Array  # for this penalty


class _Walk(NamedTuple):
    number: Array
    descent: _Descent
    score: Array  # (p,)
    is_stale: Array
    solved: Solved


class _Segment(NamedTuple):
    place: PathState
    score: Array  # (p,)
    damping: Array
    n_steps: Array
    solved: Solved


def _violation(coef: Array, score: Array, lasso: Array, ridge: Array) -> Array:
    """By how much each column breaks the optimality conditions."""
    return jnp.where(coef != 0, jnp.abs(score - ridge * coef - lasso * jnp.sign(coef)), jnp.abs(score) - lasso)


def _secant_update(information: Array, step: Array, change: Array) -> Array:
    """BFGS, unless rounding error is all that the step shows."""
    expected = (information @ step.astype(information.dtype)).astype(step.dtype)
    seen, foreseen = step @ change, step @ expected
    is_sound = (seen > 1e-3 * foreseen) & (seen < 1e3 * foreseen) & (foreseen > jnp.finfo(step.dtype).eps ** 1.5)
    up, down = (jnp.where(is_sound, v * lax.rsqrt(size), 0) for v, size in ((change, seen), (expected, foreseen)))
    up, down = up.astype(information.dtype), down.astype(information.dtype)
    return information + up[:, None] * up[None, :] - down[:, None] * down[None, :]


def _descend(start: _Descent, XT: Array, data: PathData, rows: CoxRows, lasso: Array, ridge: Array) -> _Descent:
    """Steps for one penalty, until it is solved on the working set or a fresh information is due."""
    total, eps = jnp.sum(rows.weights), float(jnp.finfo(XT.dtype).eps)

    def loss(point: _Point) -> Array:
        return jnp.sum(lasso * jnp.abs(point.coef) + ridge * point.coef**2 / 2) - point.loglik / total

    def step(last: _Descent) -> _Descent:
        here, diagonal = last.point, ridge + last.damping
        if last.information is None:
            hessian_times = jax.linearize(lambda eta: rows.loglik_and_residuals(eta)[1], here.eta)[1]
            curvature = implicit(
                lambda v: -(XT @ hessian_times(v @ XT)) / total, jnp.sum(rows.terms.weight) / total, diagonal
            )
        else:
            curvature = dense(last.information, diagonal)
        coef = lasso_minimum(curvature, here.coef, here.score - ridge * here.coef, lasso, data.tolerance / 4)
        there = _evaluate(coef, XT, data, rows)
        gains = (loss(there) <= loss(here) + eps**0.8 * jnp.abs(loss(here))) & jnp.isfinite(jnp.sum(there.score))
        point = jax.tree.map(lambda new, old: jnp.where(gains, new, old), there, here)
        information = last.information
        if information is not None:
            information = _secant_update(information, point.coef - here.coef, here.score - point.score)
        damping = jnp.where(gains, jnp.maximum(last.damping / 8, eps**0.6), jnp.maximum(8 * last.damping, 1e-3))
        return _Descent(point, information, damping, last.n_steps + 1)

    def goes_on(state: _Descent) -> Array:
        is_far = jnp.max(_violation(state.point.coef, state.point.score, lasso, ridge)) > data.tolerance
        return is_far & (state.n_steps < start.n_steps + _STEPS_ON_ONE_INFORMATION)

    return loops.while_loop(goes_on, step, start)


def _evaluate(coef: Array, XT: Array, data: PathData, rows: CoxRows) -> _Point:
    eta = jnp.matmul(coef, XT, precision="highest") + data.offset
    loglik, residuals = rows.loglik_and_residuals(eta)
    return _Point(coef, eta, loglik, residuals, jnp.matmul(XT, residuals, precision="highest") / jnp.sum(rows.weights))


def _penalty_weights(data: PathData, weights: Array, rescale: bool) -> tuple[Array, Array]:
    """Each column's factors on |b| and b^2 / 2. With `rescale`, they standardise it again under these weights."""
    variance, shares = jnp.ones_like(data.factors), weights / jnp.sum(weights)
    if rescale:
        variance = lax.map(lambda column: column**2 @ shares - (column @ shares) ** 2, data.XT, batch_size=8)
    is_out = jnp.isinf(data.factors) | (variance < jnp.finfo(variance.dtype).eps ** 0.7)
    factors = jnp.where(is_out, 0, data.factors)
    variance = jnp.maximum(variance, 0)
    lasso = jnp.where(is_out, jnp.inf, data.l1_ratio * factors * jnp.sqrt(variance))
    return lasso, (1 - data.l1_ratio) * factors * variance


def solve_segment(
    member: tuple[Array, PathState], data: PathData, penalties: Array, ties: str, capacity: int, rescale: bool
) -> tuple[PathState, Array, Solved]:
    """Go on from a place, with the rows that `member` marks. Returns the new place, its score, and the segment."""
    is_fitted, place = member
    p, n = data.XT.shape
    count = len(penalties)
    everyone, rows = (rows_of(data.risk, w, ties) for w in (data.weights, jnp.where(is_fitted, data.weights, 0)))
    total = jnp.sum(rows.weights)
    lassos, ridges = _penalty_weights(data, rows.weights, rescale)
    huge = jnp.finfo(total.dtype).max ** 0.5

    def lasso_at(number: Array) -> Array:
        return jnp.where(jnp.isinf(lassos), huge, penalties[jnp.minimum(number, count - 1)] * lassos)

    def with_working_set(last: _Segment) -> _Segment:
        coef, columns, XT = last.place.coef, jnp.arange(p, dtype=jnp.int32), data.XT
        if capacity < p:
            priority = jnp.where(
                coef != 0, jnp.inf, jnp.abs(last.score) / (lasso_at(last.place.number) + data.tolerance)
            )
            columns = lax.top_k(priority.astype(jnp.float32), capacity)[1]
            XT = take(XT, columns)
        is_outside = jnp.ones(p, bool).at[columns].set(False)

        def solve_one(walk: _Walk) -> _Walk:
            lasso = take(lasso_at(walk.number), columns)
            ridge = penalties[walk.number] * take(ridges, columns)
            descent = _descend(walk.descent, XT, data, rows, lasso, ridge)
            point = descent.point
            must_enter = jnp.zeros(2, bool)
            score = descent.point.score
            violation = jnp.max(_violation(point.coef, point.score, lasso, ridge))
            if capacity < p:
                score = data.XT @ point.residuals / total
                sizes = jnp.where(is_outside, jnp.abs(score) - data.tolerance, 0)
                # Whether a column outside the set is due at this penalty, and at the next.
                must_enter = jnp.stack([jnp.any(sizes > lasso_at(walk.number + ahead)) for ahead in (0, 1)])
            is_solved = (violation <= data.tolerance) & ~must_enter[0]
            is_broken = ~jnp.isfinite(violation + point.loglik)
            ends = is_solved | is_broken | (descent.n_steps >= MAX_STEPS)
            status = jnp.select([is_broken, is_solved], [Status.NON_FINITE.value, 0], Status.ITERATION_LIMIT.value)
            found = Solved(
                columns, point.coef, point.loglik, sorted_loglik(point.eta, *everyone), status, descent.n_steps
            )
            solved = jax.tree.map(
                lambda whole, one: whole.at[walk.number].set(jnp.where(ends, one, 0).astype(whole.dtype)),
                walk.solved,
                found,
            )
            descent = descent._replace(n_steps=jnp.where(ends, 0, descent.n_steps + 1))
            return _Walk(walk.number + ends, descent, score, ~ends | must_enter[1], solved)

        point, information = _evaluate(take(coef, columns), XT, data, rows), None
        if capacity <= min(_DENSE_COLUMNS, max(2 * n, 256)):
            zeros = jnp.zeros_like(point.coef)
            near = CoxData(XT.T, point.eta, rows.weights, rows.risk, rows.terms, zeros, zeros)
            # It only steers, so a large one is made and factored in float32. Scores decide when a fit is done.
            zeros, near, size = in_float32((zeros, near, total)) if capacity >= _FLOAT32_FROM else (zeros, near, total)
            information = jnp.matmul(
                near.X.T, information_times_columns(moments(zeros, near), near) / size, precision="highest"
            )
        start = _Walk(
            last.place.number,
            _Descent(point, information, last.damping, last.n_steps),
            last.score,
            jnp.bool_(False),
            last.solved,
        )
        number, descent, score, _, solved = loops.while_loop(
            lambda walk: ~walk.is_stale & (walk.number < count), solve_one, start
        )
        reached = PathState(number, jnp.zeros_like(coef).at[columns].set(descent.point.coef))
        return _Segment(reached, score, descent.damping, descent.n_steps, solved)

    def has_room(state: _Segment) -> Array:
        is_active = state.place.coef != 0
        waiting = jnp.sum(~is_active & (jnp.abs(state.score) > lasso_at(state.place.number) + data.tolerance))
        needed = jnp.sum(is_active) + jnp.minimum(waiting, capacity // 10)
        return (state.place.number < count) & ((needed <= capacity) | (capacity >= p))

    def blank(dtype: DTypeLike, *shape: int) -> Array:
        return jnp.zeros((count, *shape), dtype)

    real, whole = total.dtype, jnp.int32
    solved = Solved(blank(whole, capacity), blank(real, capacity), blank(real), blank(real), blank(whole), blank(whole))
    score = _evaluate(place.coef, data.XT, data, rows).score
    damping = jnp.asarray(jnp.finfo(real).eps ** 0.6, real)
    end = loops.while_loop(has_room, with_working_set, _Segment(place, score, damping, jnp.int32(0), solved))
    return end.place, end.score, end.solved
