"""Newton's method for a user's own log-likelihood, which need not be concave."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from survjax.core.numerics.arrays import as_float, in_full_precision
from survjax.core.numerics.newton import (
    MAX_ITER,
    Evaluation,
    Solution,
    Status,
    has_maximum,
    maximize,
    only_at_a_maximum,
    standard_errors,
)
from survjax.runtime.batch import batch_map
from survjax.runtime.boundary import as_array
from survjax.runtime.internals import find, is_traced
from survjax.runtime.meshes import own_point
from survjax.trees import PyTree


class LikelihoodFit(NamedTuple):
    """A maximum. The first five fields are differentiable in the data."""

    coef: PyTree  #: in the shape of `init`
    se: PyTree  #: likewise
    loglik: Array
    information: Array  #: (p, p) minus the Hessian, over the parameters in the order of `names`
    covariance: Array  #: its inverse; zero for parameters that the likelihood says nothing about
    status: Array
    n_iter: Array

    @property
    def names(self) -> list[str]:
        """Of the rows and columns of `information` and `covariance`. JAX takes a dict's keys in sorted order."""
        batch = jnp.ndim(self.loglik)
        return [
            jax.tree_util.keystr(path, simple=True, separator=".") + (f"[{','.join(map(str, index))}]" if index else "")
            for path, leaf in jax.tree.leaves_with_path(self.coef)
            for index in np.ndindex(jnp.shape(leaf)[batch:])
        ]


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


def _objective(loglik: Callable, theta: Array, data: PyTree) -> Evaluation:
    def gradient(theta: Array) -> tuple[Array, tuple[Array, Array]]:
        value, score = jax.value_and_grad(loglik)(theta, *data)
        return score, (value, score)

    hessian, (value, score) = jax.jacfwd(gradient, has_aux=True)(theta)
    return uphill(value, score, -hessian)


def _with_data_as_arguments(function: Callable, theta: Array) -> tuple[Callable, list]:
    """As `jax.closure_convert`, which leaves traced integers in the closure, where a derivative cannot reach them."""
    if (evaluate := find("eval_jaxpr")) is None:
        return jax.closure_convert(function, theta)
    traced, shape = jax.make_jaxpr(function, return_shape=True)(theta)
    places = [k for k, value in enumerate(traced.consts) if is_traced(value)]
    known = [None if is_traced(value) else value for value in traced.consts]
    body = traced.jaxpr

    def flat(theta: Array, *data: Array) -> Array:
        given = dict(zip(places, data))
        values = evaluate(body, [given.get(k, value) for k, value in enumerate(known)], theta)
        return jax.tree.unflatten(jax.tree.structure(shape), values)

    return flat, [traced.consts[k] for k in places]


def _climb(flat: Callable, theta: Array, traced: list, max_iter: Array) -> Solution:
    """The maximum of `flat(theta, *traced)`."""
    objective, fixed = partial(_objective, flat), lax.stop_gradient(traced)

    def curves_up(theta: Array) -> tuple[Array, Array]:
        """Whether the likelihood curves upwards in some direction, and a step along it."""
        values, directions = _negative_curvature(-jax.hessian(flat)(lax.stop_gradient(theta), *fixed))
        return values[0] < 0, jnp.linalg.inv(directions)[0]

    # The solver measures steps by the curvature at its start. So it starts again where it ends, and off any saddle.
    rough = maximize(objective, theta, fixed, max_iter)
    is_saddle, step = curves_up(rough.coef)
    nudge = jnp.where(is_saddle & (rough.status != Status.ITERATION_LIMIT), step / 4, 0)
    found = maximize(objective, rough.coef + nudge, traced, max_iter - rough.n_iter)
    status = jnp.where(has_maximum(found.status) & curves_up(found.coef)[0], Status.NOT_A_MAXIMUM.value, found.status)
    status = jnp.where(
        (rough.status == Status.INFINITE_COEFFICIENT) & (status != Status.CONVERGED), rough.status, status
    )
    return found._replace(
        status=status.astype(jnp.int32),
        n_iter=rough.n_iter + found.n_iter,
        aliased=found.aliased & ~rough.infinite,
        infinite=found.infinite | (rough.infinite & (status != 0)),
    )


def _separating_basis(function: Callable, theta: Array) -> tuple[Array, Array]:
    """Whether float32 can barely tell some parameters apart, and a basis that parts them, with its inverse.

    An intercept and the coefficient of a calendar year are such a pair.
    """
    hessian = jax.hessian(function)(theta)
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
    values, vectors = jnp.linalg.eigh(hessian / jnp.outer(scale, scale))
    lengths = jnp.sqrt(jnp.maximum(jnp.abs(values), 1e-6))
    basis, inverse = vectors / jnp.outer(scale, lengths), (vectors * jnp.outer(scale, lengths)).T

    def curvature(way: Array) -> Array:
        return jax.jvp(lambda at: jax.jvp(function, (at,), (way,))[1], (theta,), (way,))[1]

    # Along one direction the large terms cancel row by row, which tells a small curvature from none.
    is_needed = (jnp.min(jnp.abs(values)) < 1e-3) & jnp.all(jnp.abs(jax.vmap(curvature)(basis.T)) > 1e-4)
    return is_needed, jnp.where(is_needed, jnp.stack([basis, inverse]), jnp.eye(len(theta), dtype=theta.dtype)[None])


def _climb_in_float32(flat: Callable, theta: Array, traced: list, max_iter: Array) -> Solution:
    """`_climb`, in parameters that are centred and scaled if they need to be."""
    fixed = lax.stop_gradient(traced)
    is_needed, (basis, inverse) = _separating_basis(lambda theta: flat(theta, *fixed), theta)
    origin = jnp.where(is_needed, theta, 0)

    def moved(point: Array, origin: Array, basis: Array, *data: Array) -> Array:
        return flat(origin + basis @ point, *data)

    found = _climb(moved, theta - origin, [origin, basis, *traced], max_iter)
    aliased, infinite = (jnp.any((basis != 0) & marks[None, :], axis=1) for marks in (found.aliased, found.infinite))
    return found._replace(
        coef=origin + basis @ found.coef,
        information=inverse.T @ found.information @ inverse,
        covariance=basis @ found.covariance @ basis.T,
        aliased=aliased,
        infinite=infinite,
    )


@in_full_precision
def _solve(start: PyTree, loglik: Callable, data: tuple, max_iter: Array) -> LikelihoodFit:
    theta, unravel = ravel_pytree(start)
    theta = own_point(lambda theta: loglik(unravel(theta), *data), theta)
    flat, traced = _with_data_as_arguments(lambda theta: loglik(unravel(theta), *data), theta)
    if (shape := jax.eval_shape(flat, theta, *traced).shape) != ():
        raise ValueError(f"loglik must return one number, not an array of shape {shape}. Sum it over the rows.")
    climb = _climb_in_float32 if theta.dtype == jnp.float32 and len(theta) > 1 else _climb
    found = climb(flat, lax.stop_gradient(theta), traced, max_iter)
    se = standard_errors(found.covariance, found.aliased, found.infinite)
    matrices = found.information, found.covariance
    return LikelihoodFit(unravel(found.coef), unravel(se), found.value, *matrices, found.status, found.n_iter)


def maximize_likelihood(loglik: Callable, init: PyTree, *data: PyTree, max_iter: int = 2 * MAX_ITER) -> LikelihoodFit:
    """Maximise `loglik(theta, *data)` by Newton's method, with JAX's derivatives of it.

    Where the likelihood is not concave, its curvature is mirrored; steps are halved until they gain. The maximum is a
    local one. Check `status`: bad values never raise. Derivatives in `data` follow from the implicit function theorem.

    Args:
        init: an array, or a dict or other pytree of arrays. Parameters must be free, so give a rate as its logarithm.
            The result's `names` label its covariance.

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
