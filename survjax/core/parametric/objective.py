"""The score and the information. JAX differentiates each row in its few linear predictors."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.numerics.arrays import EitherArray, expand, safe_divide, take, weighted_gram, with_ones
from survjax.core.numerics.likelihood import uphill
from survjax.core.numerics.newton import Evaluation, only_free, with_ridge
from survjax.core.parametric.form import Form, Law
from survjax.core.parametric.likelihood import Lifetimes, Times, checked_times, row_logliks

Design = Array | None  # of a linear predictor: a matrix, the codes of strata, or None for an intercept alone


class ParametricRows(NamedTuple):
    """All that a fit is given."""

    XT: EitherArray
    outcomes: Lifetimes
    offset: ArrayLike | None = None
    strata: ArrayLike | None = None
    ridge: ArrayLike | None = None  # of every parameter
    log_scale: ArrayLike | None = None  # a fixed one


class Problem(NamedTuple):
    """The rows as the objective takes them. A design that has an intercept is centred."""

    designs: list[Design]
    offset: Array
    times: Times
    ridge: Array | None
    log_scale: Array | None
    stays: Array | None = None  # whether no step is to be taken, so that the information need not point uphill


class Layout(NamedTuple):
    """What is static in a `Problem`."""

    law: Law
    places: list[np.ndarray]  # of the parameters of each design
    is_free: np.ndarray


def arranged(rows: ParametricRows, form: Form) -> tuple[Problem, Layout, Array]:
    """Also gives the matrix from the parameters of the centred designs to those at X = 0."""
    X = jnp.asarray(rows.XT).T
    times = checked_times(rows.outcomes, jnp.zeros(len(X), X.dtype), form.law)
    X, shares = jnp.where(times.weights[:, None] != 0, X, 0), safe_divide(times.weights, jnp.sum(times.weights))
    timed = [] if form.spline is None else times.spline_designs(form.spline, X)
    designs, places, unit = list[Design](), [], np.eye(form.size)
    to_origin = jnp.asarray(unit, X.dtype)
    for k, (intercepts, columns, own) in enumerate(form.blocks):
        design = X[:, columns]
        if timed and not k:
            design, own = jnp.hstack([design, timed[0]]), np.append(own, form.timed)
        if len(own) and len(intercepts):
            centre = lax.stop_gradient(shares @ design)
            design = with_ones(jnp.where(times.weights[:, None] != 0, design - centre[None, :], 0))
            to_origin -= jnp.outer(unit[intercepts[0]].astype(X.dtype), centre @ unit[own].astype(X.dtype))
        codes = times.like_present(jnp.asarray(rows.strata, jnp.int32)) if len(intercepts) > 1 else None
        designs.append(design if len(own) else codes)
        places.append(np.append(intercepts, own))
    offset = jnp.zeros((), X.dtype) if rows.offset is None else times.like_present(jnp.asarray(rows.offset, X.dtype))
    ridge, log_scale = (None if part is None else jnp.asarray(part, X.dtype) for part in (rows.ridge, rows.log_scale))
    is_free = ~np.isin(np.arange(form.size), [] if log_scale is None else form.blocks[1].intercepts)
    layout = Layout(form.law, places + [form.timed] * len(timed[1:]), is_free)
    return Problem(designs + timed[1:], offset, times, ridge, log_scale), layout, to_origin


def _applied(design: Design, coef: Array) -> Array:
    if design is None:
        return jnp.sum(coef)
    return take(coef, design) if design.ndim == 1 else jnp.matmul(design, coef, precision="highest")


def _sums(design: Design, count: int, values: Array) -> Array:
    """The design, transposed, times the values."""
    if design is None:
        return jnp.sum(values, axis=0, keepdims=True)[:count]
    if design.ndim == 1:
        return jax.ops.segment_sum(values, design, count)
    return jnp.matmul(values.T, design, precision="highest").T


def _cross(left: Design, right: Design, counts: tuple[int, int], weights: Array) -> Array:
    """left' diag(weights) right."""
    if right is None:
        return _sums(left, counts[0], weights)[:, None][:, : counts[1]]
    if left is right:
        return weighted_gram(right, weights) if right.ndim == 2 else jnp.diag(_sums(left, counts[0], weights))
    if left is None or right.ndim == 1:
        return _cross(right, left, counts[::-1], weights).T
    return _sums(left, counts[0], weights[:, None] * right)


def predictors_of(layout: Layout, theta: Array, problem: Problem) -> list[Array]:
    """Those of `row_logliks`."""
    first, *others = (_applied(design, theta[places]) for design, places in zip(problem.designs, layout.places))
    return [first + problem.offset, *others]


@partial(jax.jit, static_argnums=0)  # so that models of one family share its trace
def row_derivatives(law: Law, times: Times, predictors: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Each row's weighted term, its derivatives in the predictors, and the second ones in the order of triu_indices."""
    left, right = np.triu_indices(len(predictors))

    def along(first: list[Array], second: list[Array]) -> tuple[Array, Array, Array]:
        def sloped(*point: Array) -> tuple[Array, Array]:
            return jax.jvp(
                lambda *point: row_logliks(law, times, point), point, tuple(map(jnp.full_like, point, first))
            )

        moves = tuple(map(jnp.full_like, predictors, second))
        (value, slope), (_, curvature) = jax.jvp(sloped, tuple(predictors), moves)
        return tuple(jnp.where(times.weights != 0, times.weights * part, 0) for part in (value, slope, curvature))  # type: ignore[return-value]

    unit = np.eye(len(predictors), dtype=times.lower.dtype)
    value, slopes, curvatures = jax.vmap(along, out_axes=(None, 0, 0))(list(unit[:, left]), list(unit[:, right]))
    return value, jnp.stack([slopes[k] for k in np.flatnonzero(left == right)]), curvatures


def evaluated(layout: Layout, theta: Array, problem: Problem) -> Evaluation:
    """The log-likelihood with any penalty, and its derivatives."""
    theta = theta if problem.log_scale is None else jnp.where(layout.is_free, theta, problem.log_scale)
    values, slopes, curvatures = row_derivatives(layout.law, problem.times, predictors_of(layout, theta, problem))
    designs, counts = problem.designs, list(map(len, layout.places))
    parts = {
        (j, k): _cross(designs[j], designs[k], (counts[j], counts[k]), curvatures[place])
        for place, (j, k) in enumerate(combinations_with_replacement(range(len(designs)), 2))
    }
    score = jnp.concatenate([_sums(designs[k], count, slopes[k]) for k, count in enumerate(counts)])
    each = range(len(designs))
    hessian = jnp.block([[parts[j, k] if j <= k else parts[k, j].T for k in each] for j in each])
    if not np.array_equal(places := np.concatenate(layout.places), np.arange(len(theta))):
        spread = np.eye(len(theta), dtype=theta.dtype)[places]
        score, hessian = score @ spread, spread.T @ hessian @ spread
    found = Evaluation(jnp.sum(values), score, -hessian, score)
    found = found if problem.ridge is None else with_ridge(found, theta, problem.ridge)
    return found if problem.log_scale is None else only_free(found, layout.is_free)


def objective(layout: Layout, theta: Array, problem: Problem) -> Evaluation:
    """The same, with an information that points uphill."""
    climbing = uphill(*(found := evaluated(layout, theta, problem))[:3])
    if problem.stays is None:
        return climbing
    return climbing._replace(information=jnp.where(problem.stays, found.information, climbing.information))


def row_scores(layout: Layout, theta: Array, problem: Problem, slopes: Array) -> Array:
    """Each row's score, (rows, parameters), from its derivatives in the linear predictors."""
    found = jnp.zeros((slopes.shape[1], len(theta)), theta.dtype)
    for k, (design, places) in enumerate(zip(problem.designs, layout.places)):
        if design is None or design.ndim == 1:
            design = jax.nn.one_hot(jnp.zeros(1, int) if design is None else design, len(places), dtype=theta.dtype)
        found = found.at[:, places].add(expand(slopes[k], design) * design)
    return found
