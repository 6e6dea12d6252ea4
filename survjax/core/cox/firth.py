"""Firth's penalty, which keeps every coefficient finite (Heinze and Schemper 2001). It goes on any likelihood."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.numerics.arrays import safe_divide
from survjax.core.numerics.newton import Evaluation, Objective, Solution, Start, invert, maximize_from
from survjax.core.numerics.roots import as_root
from survjax.trees import PyTree


def _penalty(objective: Objective, data: PyTree, aliased: Array, coef: Array) -> Array:
    """Half the log determinant of the information, which holds any ridge penalty."""
    unit = jnp.eye(len(coef), dtype=coef.dtype)
    known = jnp.where(aliased[:, None] | aliased[None, :], unit, objective(coef, data).information)
    return jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(known))))


def _penalised(objective: Objective, coef: Array, problem: tuple[PyTree, Array, Start]) -> Evaluation:
    """The penalty's Hessian would take n x p x p numbers. So the information is scaled to be right along the step."""
    data, aliased, start = problem
    plain = objective(coef, data)
    (penalty, slope), hessian_times = jax.linearize(
        jax.value_and_grad(partial(_penalty, objective, data, aliased)), coef
    )
    found = plain._replace(value=plain.value + penalty, score=plain.score + slope)
    along = start.restricted(found)
    step = start.point(invert(along)[0] @ along.score)
    ratio = 1 - safe_divide(step @ hessian_times(step)[1], step @ plain.information @ step)
    return found._replace(information=jnp.maximum(ratio, 0.5) * plain.information)


def _score(objective: Objective, coef: Array, problem: tuple[PyTree, Array]) -> Array:
    data, aliased = problem
    score = objective(coef, data).score + jax.grad(partial(_penalty, objective, data, aliased))(coef)
    return jnp.where(aliased, 0, score)


def maximize_penalised(
    objective: Objective, start: Start | Array, data: PyTree, max_iter: ArrayLike, firth: bool
) -> Solution:
    """`maximize_from`, with Firth's penalty if it is wanted. The `value` holds it, and the information does not."""
    if not (firth and len(start.coef if isinstance(start, Start) else start)):
        return maximize_from(objective, start, data, max_iter)
    is_held = isinstance(start, Start)
    start = start if isinstance(start, Start) else Start(start, jnp.ones(len(start), bool))
    aliased = invert(objective(jnp.zeros_like(start.coef), data))[1]
    problem = data, aliased, start
    found = maximize_from(partial(_penalised, objective), *lax.stop_gradient((start, problem)), max_iter)
    if not is_held:  # the search's information is only near the true one, so it cannot give derivatives
        found = found._replace(coef=as_root(partial(_score, objective), found.coef, (data, aliased)))
    at = objective(found.coef, data)
    return found._replace(information=at.information, covariance=invert(at)[0])
