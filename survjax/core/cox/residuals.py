"""Residuals of a Cox model, and the score test of proportional hazards."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.cox.fit import CoxData, Moments, cox_data, moments, schoenfeld_residuals, score_residuals
from survjax.core.numerics.arrays import ArrayT, EitherArray, weighted_gram, with_ones
from survjax.core.risk.sets import RiskSets, sort_rows, unsort_rows
from survjax.core.risk.terms import row_sums


class Residuals(NamedTuple):
    """Unweighted residuals, as R gives them, in the caller's row order. They are zero for absent rows."""

    martingale: Array  #: (n,)
    deviance: Array  #: (n,)
    score: Array  #: (n, p)
    schoenfeld: Array  #: (n, p), zero for censored rows


@public("ties")
def cox_residuals(
    coef: ArrayLike,
    X: ArrayLike,
    risk: RiskSets,
    weights: ArrayLike | None = None,
    ties: str = "efron",
    *,
    offset: ArrayLike | None = None,
) -> Residuals:
    """Martingale, deviance, score and Schoenfeld residuals at `coef`. dfbeta is weights * score @ covariance.

    Arguments are as in `cox_fit`. Source: Therneau and Grambsch (2000).

    >>> from survjax import core
    >>> X, risk = jnp.array([[1.0], [0], [1], [0]]), core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.cox_residuals(jnp.zeros(1), X, risk).martingale[0]), 2)
    0.75
    """
    data = cox_data(X, risk, weights, ties, offset=offset)
    return Residuals(
        *(unsort_rows(values, risk) for values in sorted_residuals(moments(jnp.asarray(coef), data), data))
    )


def sorted_residuals(at: Moments, data: CoxData) -> Residuals:
    """`cox_residuals` in position order."""
    risk, dies = data.risk, data.risk.event & (data.weights != 0)
    expected = at.relative * row_sums(at.hazard, risk, data.terms)
    return Residuals(dies - expected, deviance_residuals(expected, dies), *score_residuals(at, data))


def time_interaction_score(at: Moments, data: CoxData, transformed_time: Array) -> tuple[Array, Array]:
    """The score (p,) for adding the covariates X g(t), and the information (2p, 2p) of that larger model.

    This is the test of Grambsch and Therneau (1994), with the exact variance. Args: g at each row's time, (n,).
    """
    g = jnp.where(data.risk.event, sort_rows(transformed_time, data.risk), 0)
    powers = jnp.stack([jnp.ones_like(g), g, g**2], axis=1)
    expected = (data.weights * at.relative)[:, None] * row_sums(at.hazard[:, None] * powers, data.risk, data.terms)

    def information(weights: tuple[Array, Array]) -> Array:
        return weighted_gram(data.X, weights[0]) - weighted_gram(at.means, weights[1])

    plain, mixed, squared = lax.map(information, (expected.T, (data.terms.weight[:, None] * powers).T))
    penalty = jnp.diag(jnp.broadcast_to(data.ridge, data.centre.shape))
    return (g * data.weights) @ schoenfeld_residuals(at, data), jnp.block(
        [[plain + penalty, mixed], [mixed, squared + penalty]]
    )


def time_interaction_shares(at: Moments, data: CoxData, transformed_time: Array) -> Array:
    """Each row's weighted share of the score of `time_interaction_score`, in the caller's order: (n, p)."""
    g = jnp.where(data.risk.event, sort_rows(transformed_time, data.risk), 0)
    sums = at.relative[:, None] * row_sums((at.hazard * g)[:, None] * with_ones(at.means), data.risk, data.terms)
    shares = g[:, None] * schoenfeld_residuals(at, data) - sums[:, :1] * data.X + sums[:, 1:]
    return unsort_rows(data.weights[:, None] * shares, data.risk)


def deviance_residuals(expected: ArrayT, dies: EitherArray) -> ArrayT:
    """Martingale residuals made more nearly normal (Therneau, Grambsch and Fleming 1990). NumPy arrays will do."""
    xp, martingale = expected.__array_namespace__(), dies - expected
    squared = -2 * (martingale + xp.log(xp.where(dies, expected, 1)))
    return xp.sign(martingale) * xp.where(squared > 0, xp.sqrt(xp.where(squared > 0, squared, 1)), 0)
