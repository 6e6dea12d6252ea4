"""Ridge Cox fits with more columns than Newton's method can bear: L-BFGS never forms a p x p matrix."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from survjax.core.contract.public import public
from survjax.core.cox.fit import checked_status, cox_data, linear_predictor, sorted_loglik
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import safe_divide
from survjax.core.numerics.newton import Status
from survjax.core.risk.sets import RiskSets
from survjax.runtime.meshes import varying_like


class WideFit(NamedTuple):
    """A ridge fit without its information. `coef` and `loglik` are differentiable."""

    coef: Array
    loglik: Array  # without the penalty
    status: Array
    n_iter: Array


class _Search(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    memory: Any  # optax's state
    n_iter: Array


@public("ties")
def cox_fit_lbfgs(
    X: Any,
    risk: RiskSets,
    weights: Any = None,
    ties: str = "efron",
    ridge: Any = 1.0,
    *,
    offset: Any = None,
    max_iter: int = 1000,
) -> WideFit:
    """`cox_fit` by optax's L-BFGS, at O(n p) a step. The penalty must be positive wherever columns are collinear.

    Arguments are as in `cox_fit`. Source: Liu and Nocedal (1989).

    >>> from survjax import core
    >>> X, risk = jnp.array([[1.0], [0], [1], [0]]), core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.cox_fit_lbfgs(X, risk, ridge=1.0).coef[0]), 2)
    0.39
    """
    import optax
    from jax.scipy.sparse.linalg import cg

    data = cox_data(X, risk, weights, ties, ridge, offset)
    deaths = jnp.sum(data.terms.weight)
    # In these units every coefficient has a standard error near 1.
    curvature = lax.stop_gradient(safe_divide(deaths, jnp.sum(data.weights)) * (data.weights @ data.X**2) + data.ridge)
    unit = safe_divide(jnp.ones_like(curvature), jnp.sqrt(curvature))
    eps, solver = float(jnp.finfo(unit.dtype).eps), optax.scale_by_lbfgs()

    def loglik(point: Array) -> Array:
        return sorted_loglik(linear_predictor(unit * point, data), risk, data.weights, data.terms)

    def loss(point: Array) -> Array:
        return jnp.sum(data.ridge * (unit * point) ** 2) / 2 - loglik(point)

    def solve(_: Any, init: Array) -> tuple[Array, Array]:
        def step(last: _Search) -> _Search:
            direction, memory = solver.update(last.gradient, last.memory, last.point)
            fall, slack = last.gradient @ direction, 8 * eps * jnp.abs(last.value)

            def halved(trial: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                return trial[0] / 2, *jax.value_and_grad(loss)(last.point - trial[0] / 2 * direction)

            def is_too_long(trial: tuple[Array, Array, Array]) -> Array:
                return ~(trial[1] <= last.value - 1e-4 * trial[0] * fall + slack) & (trial[0] > eps)

            # The loss is convex, so any step that lowers it keeps the memory positive definite.
            untried = jnp.full_like(fall, 2), jnp.full_like(fall, jnp.inf), last.gradient
            length, value, gradient = loops.while_loop(is_too_long, halved, untried)
            return _Search(last.point - length * direction, value, gradient, memory, last.n_iter + 1)

        def excess(search: _Search) -> Array:
            """Of the squared gradient over its tolerance."""
            return search.gradient @ search.gradient - eps * (1 + jnp.abs(search.value))

        value, gradient = jax.value_and_grad(loss)(init)
        start = _Search(init, value, gradient, solver.init(init), jnp.zeros((), init.dtype))
        end = loops.while_loop(lambda s: (excess(s) > 0) & (s.n_iter < max_iter), step, varying_like(start, data))
        return end.point, jnp.stack([excess(end), end.n_iter])

    def tangent_solve(hessian: Any, right: Array) -> Array:
        return lax.custom_linear_solve(hessian, right, lambda matrix, b: cg(matrix, b, tol=eps**0.6)[0], symmetric=True)

    point, (excess, count) = lax.custom_root(jax.grad(loss), jnp.zeros_like(unit), solve, tangent_solve, has_aux=True)
    status = jnp.where(excess > 0, Status.ITERATION_LIMIT.value, Status.CONVERGED.value)
    status = checked_status(jnp.where(jnp.isfinite(excess), status, Status.NON_FINITE.value), data)
    return WideFit(unit * point, loglik(point), status.astype(jnp.int32), count.astype(jnp.int32))
