"""Ridge Cox fits with more columns than Newton's method can bear: L-BFGS never forms a p x p matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.cox.fit import CoxData, checked_status, cox_data, linear_predictor, sorted_loglik
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import in_full_precision, safe_divide
from survjax.core.numerics.conjugate import conjugate_gradients
from survjax.core.numerics.newton import Status, ridge_penalty
from survjax.core.risk.sets import RiskSets
from survjax.runtime.meshes import varying_like
from survjax.trees import PyTree


class WideFit(NamedTuple):
    """A ridge fit without its information. `coef` and `loglik` are differentiable."""

    coef: Array
    loglik: Array  #: without the penalty
    status: Array
    n_iter: Array


class _Search(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    memory: PyTree  # optax's state
    n_iter: Array


def _loglik(coef: Array, data: CoxData) -> Array:
    return sorted_loglik(linear_predictor(coef, data), data.risk, data.weights, data.terms)


def _loss(point: Array, data: CoxData, unit: Array) -> Array:
    return ridge_penalty(unit * point, data.ridge) - _loglik(unit * point, data)


@jax.custom_jvp
def _minimum(data: CoxData, unit: Array, max_iter: Array) -> tuple[Array, Array, Array]:
    """The point, by how much its squared gradient exceeds the tolerance, and the steps taken."""
    import optax  # its import takes longer than most fits

    eps, solver = float(jnp.finfo(unit.dtype).eps), optax.scale_by_lbfgs()
    evaluate = jax.value_and_grad(lambda point: _loss(point, data, unit))

    def step(last: _Search) -> _Search:
        direction, memory = solver.update(last.gradient, last.memory, last.point)
        fall, slack = last.gradient @ direction, 8 * eps * jnp.abs(last.value)

        def halved(trial: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return trial[0] / 2, *evaluate(last.point - trial[0] / 2 * direction)

        def is_too_long(trial: tuple[Array, Array, Array]) -> Array:
            return ~(trial[1] <= last.value - 1e-4 * trial[0] * fall + slack) & (trial[0] > eps)

        # The loss is convex, so any step that lowers it keeps the memory positive definite.
        untried = jnp.full_like(fall, 2), jnp.full_like(fall, jnp.inf), last.gradient
        length, value, gradient = loops.while_loop(is_too_long, halved, untried)
        return _Search(last.point - length * direction, value, gradient, memory, last.n_iter + 1)

    def excess(search: _Search) -> Array:
        return search.gradient @ search.gradient - eps * (1 + jnp.abs(search.value))

    value, gradient = evaluate(zeros := jnp.zeros_like(unit))
    start = varying_like(_Search(zeros, value, gradient, solver.init(zeros), jnp.int32(0)), data)
    end = loops.while_loop(lambda search: (excess(search) > 0) & (search.n_iter < max_iter), step, start)
    return end.point, excess(end), end.n_iter


@_minimum.defjvp
@in_full_precision
def _minimum_derivative(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """By the implicit function theorem, with the Hessian known only by its products."""
    data, unit, _ = primals
    point, *others = _minimum(*primals)
    slope, tolerance = jax.grad(_loss), float(jnp.finfo(unit.dtype).eps) ** 0.6
    hessian = jax.linearize(lambda point: slope(point, data, unit), point)[1]
    shift = jax.jvp(lambda data: slope(point, data, unit), (data,), (tangents[0],))[1]
    moved = lax.custom_linear_solve(
        hessian,
        -shift,
        lambda times, right: conjugate_gradients(times, right, jnp.ones_like(right), tolerance),
        symmetric=True,
    )
    return (point, *others), (moved, *map(jax.custom_derivatives.zero_from_primal, others))


@public("ties")
def cox_fit_lbfgs(
    X: ArrayLike,
    risk: RiskSets,
    weights: ArrayLike | None = None,
    ties: str = "efron",
    ridge: ArrayLike = 1.0,
    *,
    offset: ArrayLike | None = None,
    max_iter: int = 1000,
) -> WideFit:
    """`cox_fit` by optax's L-BFGS, at O(n p) a step. The penalty must be positive wherever columns are collinear.

    Arguments are as in `cox_fit`. Source: Liu and Nocedal (1989).

    >>> from survjax import core
    >>> X, risk = jnp.array([[1.0], [0], [1], [0]]), core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.cox_fit_lbfgs(X, risk, ridge=1.0).coef[0]), 2)
    0.39
    """
    data = cox_data(X, risk, weights, ties, ridge, offset)
    deaths = jnp.sum(data.terms.weight)
    # In these units every coefficient has a standard error near 1.
    curvature = lax.stop_gradient(safe_divide(deaths, jnp.sum(data.weights)) * (data.weights @ data.X**2) + data.ridge)
    unit = safe_divide(jnp.ones_like(curvature), jnp.sqrt(curvature))
    point, excess, count = _minimum(data, unit, max_iter)
    status = jnp.where(excess > 0, Status.ITERATION_LIMIT.value, Status.CONVERGED.value)
    status = checked_status(jnp.where(jnp.isfinite(excess), status, Status.NON_FINITE.value), data)
    return WideFit(unit * point, _loglik(unit * point, data), status.astype(jnp.int32), count)
