"""The multinomial logistic model, of which the logistic one has two outcomes."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.numerics import loops
from survjax.core.numerics.arrays import EitherArray
from survjax.core.numerics.exponential import quick_exp
from survjax.core.numerics.newton import MAX_ITER, Evaluation, Solution, has_failed, maximize
from survjax.core.numerics.secant import quasi_newton

TOLERANCE = 1e-7  # in standard errors


class Choices(NamedTuple):
    """Rows lie along the last axis."""

    XT: EitherArray  # (columns, n), with the intercept's
    chosen: EitherArray  # (outcomes - 1, n) indicators of all but the first
    weights: EitherArray


def log_probabilities(coef: Array, XT: EitherArray) -> Array:
    """(outcomes, n), from the coefficients of each outcome but the first in turn."""
    logits = jnp.matmul(coef.reshape(-1, len(XT)), XT, precision="highest")
    if len(logits) == 1:
        total = jax.nn.softplus(logits)
    else:
        total = jnp.logaddexp(jax.nn.logsumexp(logits, axis=0, keepdims=True), 0)
    return jnp.concatenate([-total, logits - total])


def of_chosen(values: Array, chosen: EitherArray) -> Array:
    """Each row's value of its own outcome. Args: values: (outcomes, n)."""
    return values[0] + jnp.sum(chosen * (values[1:] - values[:1]), axis=0)


def logistic_loglik(coef: Array, rows: Choices) -> Array:
    """Weighted."""
    return jnp.sum(rows.weights * of_chosen(log_probabilities(coef, rows.XT), rows.chosen))


def _objective(coef: Array, rows: Choices) -> Evaluation:
    def gradient(coef: Array) -> tuple[Array, tuple[Array, Array]]:
        value, score = jax.value_and_grad(logistic_loglik)(coef, rows)
        return score, (value, score)

    hessian, (value, score) = jax.jacfwd(gradient, has_aux=True)(coef)
    return Evaluation(value, score, -hessian, -jnp.diagonal(hessian))


def solve_logistic(rows: Choices, near: EitherArray | None = None) -> Solution:
    """The maximum, from zero or from coefficients that are near it."""
    start = jnp.zeros(len(rows.XT) * len(rows.chosen), rows.XT.dtype) if near is None else jnp.asarray(near)
    return maximize(_objective, start, rows, MAX_ITER)


def logistic_score(coef: Array, rows: Choices) -> Array:
    """The gradient of `logistic_loglik`. JAX's takes a logarithm in each row, which would be most of a replicate."""
    odds = quick_exp(jnp.matmul(coef.reshape(-1, len(rows.XT)), rows.XT, precision="highest"))
    residuals = rows.weights * (rows.chosen - odds / (1 + jnp.sum(odds, axis=0)))
    return jnp.matmul(residuals, rows.XT.T, precision="highest").ravel()


def _by_newton(rows: Choices, known: Solution) -> Array:
    found = solve_logistic(rows, known.coef)
    return jnp.where(has_failed(found), jnp.nan, found.coef)


@jax.custom_jvp
def refit_logistic(rows: Choices, known: Solution) -> Array:
    """The coefficients under other weights than a known fit's: by scores alone, or failing that by Newton's method."""
    coef, error, _ = quasi_newton(
        lambda coef: logistic_score(coef[0], rows)[None],
        known.coef[None],
        known.covariance[None],
        known.information,
        TOLERANCE,
    )
    # Unlike a branch, a loop is passed over by a batch in which no member needs it.
    return loops.while_loop(
        lambda state: ~state[1], lambda _: (_by_newton(rows, known), jnp.bool_(True)), (coef[0], error[0] <= TOLERANCE)
    )[0]


refit_logistic.defjvp(partial(jax.jvp, _by_newton))
