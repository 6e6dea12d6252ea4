"""Firth's penalty on the partial likelihood, which keeps every coefficient finite (Heinze and Schemper 2001)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.cox.fit import CoxData, checked_solution, cox_objective, expected_events, moments
from survjax.core.numerics.arrays import safe_divide, weighted_gram
from survjax.core.numerics.newton import Evaluation, Solution, Start, invert, maximize_from, only_free


def _penalty(coef: Array, data: CoxData, aliased: Array) -> Array:
    """Half the log determinant of the information."""
    at, unit = moments(coef, data), jnp.eye(len(coef), dtype=coef.dtype)
    information = weighted_gram(data.X, expected_events(at, data)) - weighted_gram(at.means, data.terms.weight)
    known = jnp.where(aliased[:, None] | aliased[None, :], unit, information + unit * data.ridge.reshape(1, -1))
    return jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(known))))


def _objective(coef: Array, problem: tuple[CoxData, Array, Array]) -> Evaluation:
    """The penalty's Hessian would take n x p x p numbers. So the information is scaled to be right along the step."""
    data, aliased, free = problem
    plain = cox_objective(coef, data)
    (penalty, slope), hessian_times = jax.linearize(
        jax.value_and_grad(lambda coef: _penalty(coef, data, aliased)), coef
    )
    found = plain._replace(value=plain.value + penalty, score=plain.score + slope)
    step = invert(only_free(found, free))[0] @ found.score
    ratio = 1 - safe_divide(step @ hessian_times(step)[1], step @ plain.information @ step)
    return found._replace(information=jnp.maximum(ratio, 0.5) * plain.information)


def solve_firth(data: CoxData, start: Start, max_iter: Any) -> Solution:
    """The maximum. Its `value` holds Firth's penalty; as in the paper, its information does not."""
    aliased = invert(cox_objective(jnp.zeros_like(data.centre), data))[1]
    found = maximize_from(_objective, start, (data, aliased, start.free), max_iter)
    at = cox_objective(found.coef, data)
    return checked_solution(found._replace(information=at.information, covariance=invert(at)[0]), data)
