"""Newton's method for a user's own log-likelihood, which need not be concave."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from survjax.core.numerics.arrays import as_float, in_full_precision
from survjax.core.numerics.newton import (
    MAX_ITER,
    Evaluation,
    Status,
    has_maximum,
    maximize,
    only_at_a_maximum,
    standard_errors,
)
from survjax.runtime.batch import batch_map
from survjax.runtime.boundary import as_array
from survjax.runtime.meshes import own_point


class LikelihoodFit(NamedTuple):
    """A maximum. The first five fields are differentiable in the data."""

    coef: Any  #: in the shape of `init`
    se: Any  #: likewise
    loglik: Array
    information: Array  #: (p, p) minus the Hessian, over the flattened parameters
    covariance: Array  #: its inverse; zero for parameters that the likelihood says nothing about
    status: Array
    n_iter: Array


def _negative_curvature(information: Array) -> tuple[Array, Array]:
    """The eigenvalues below zero, and the eigenvectors, on the scale on which the diagonal is 1 or -1."""
    size = jnp.abs(jnp.diagonal(information))
    scale = jnp.sqrt(jnp.where(size > 0, size, 1))
    values, vectors = jnp.linalg.eigh(information / jnp.outer(scale, scale))
    return jnp.where(values < -(jnp.finfo(values.dtype).eps ** 0.5), values, 0), vectors * scale[:, None]


def uphill(value: Array, score: Array, information: Array) -> Evaluation:
    """The derivatives, with an information that always points uphill, and is the true one at a maximum."""
    information, held = (information + information.T) / 2, lax.stop_gradient
    values, directions = _negative_curvature(held(information))
    mirrored = -2 * (directions * values[None, :]) @ directions.T
    # Where the likelihood is nearly straight, this keeps the gain that a step promises within reason.
    information += mirrored + held(jnp.outer(score, score / (10 + 10 * jnp.abs(value))))
    return Evaluation(value.astype(score.dtype), score, information, jnp.diagonal(information))


def _objective(loglik: Callable, theta: Array, data: Any) -> Evaluation:
    def gradient(theta: Array) -> tuple[Array, tuple[Array, Array]]:
        value, score = jax.value_and_grad(loglik)(theta, *data)
        return score, (value, score)

    hessian, (value, score) = jax.jacfwd(gradient, has_aux=True)(theta)
    return uphill(value, score, -hessian)


@in_full_precision
def _solve(start: Any, loglik: Callable, data: tuple, max_iter: Any) -> LikelihoodFit:
    theta, unravel = ravel_pytree(start)
    theta = own_point(lambda theta: loglik(unravel(theta), *data), theta)
    flat, traced = jax.closure_convert(lambda theta: loglik(unravel(theta), *data), theta)
    if (shape := jax.eval_shape(flat, theta, *traced).shape) != ():
        raise ValueError(f"loglik must return one number, not an array of shape {shape}. Sum it over the rows.")
    objective, fixed = partial(_objective, flat), lax.stop_gradient(traced)

    def curves_up(theta: Array) -> tuple[Array, Array]:
        """Whether the likelihood curves upwards in some direction, and a step along it."""
        values, directions = _negative_curvature(-jax.hessian(flat)(lax.stop_gradient(theta), *fixed))
        return values[0] < 0, jnp.linalg.inv(directions)[0]

    # The solver measures steps by the curvature at its start. So it starts again where it ends, and off any saddle.
    rough = maximize(objective, lax.stop_gradient(theta), fixed, max_iter)
    is_saddle, step = curves_up(rough.coef)
    nudge = jnp.where(is_saddle & (rough.status != Status.ITERATION_LIMIT), step / 4, 0)
    found = maximize(objective, rough.coef + nudge, traced, max_iter - rough.n_iter)
    status = jnp.where(has_maximum(found.status) & curves_up(found.coef)[0], Status.NOT_A_MAXIMUM.value, found.status)
    status = jnp.where(
        (rough.status == Status.INFINITE_COEFFICIENT) & (status != Status.CONVERGED), rough.status, status
    )
    se = standard_errors(
        found.covariance, found.aliased & ~rough.infinite, found.infinite | (rough.infinite & (status != 0))
    )
    counts = status.astype(jnp.int32), rough.n_iter + found.n_iter
    return LikelihoodFit(unravel(found.coef), unravel(se), found.value, found.information, found.covariance, *counts)


def maximize_likelihood(loglik: Callable, init: Any, *data: Any, max_iter: int = 2 * MAX_ITER) -> LikelihoodFit:
    """Maximise `loglik(theta, *data)` by Newton's method, with JAX's derivatives of it.

    Where the likelihood is not concave, its curvature is mirrored; steps are halved until they gain. The maximum is a
    local one. Check `status`: bad values never raise. Derivatives in `data` follow from the implicit function theorem.

    Args:
        init: an array, or a dict or other pytree of arrays. Parameters must be free, so give a rate as its logarithm.

    >>> from survjax import core
    >>> def exponential(log_rate, times):
    ...     return jnp.sum(log_rate - times * jnp.exp(log_rate))
    >>> fit = core.maximize_likelihood(exponential, 0.0, jnp.full(4, 0.5))
    >>> round(float(jnp.exp(fit.coef)), 3), round(float(fit.se), 3)
    (2.0, 0.5)
    """
    init, data = as_array(init), tuple(map(as_array, data))
    limit = jnp.asarray(max_iter, jnp.int32)  # as an array, so that a new one compiles nothing
    start = jax.tree.map(as_float, init, is_leaf=lambda part: isinstance(part, list) and not any(map(jnp.ndim, part)))
    # As a batch of one it is compiled once for each likelihood, and again if that comes to compute something else.
    one = jax.tree.map(lambda leaf: leaf[None], start)
    found = batch_map(_solve, one, loglik, data, limit, chunk_size=1, distributed=False)
    return only_at_a_maximum(jax.tree.map(lambda leaf: leaf[0], found))
