"""Residuals of a Cox model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.cox.fit import CoxData, Moments, cox_data, moments, score_residuals
from survjax.core.numerics.arrays import ArrayT, EitherArray
from survjax.core.risk.sets import RiskSets, unsort_rows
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


def deviance_residuals(expected: ArrayT, dies: EitherArray) -> ArrayT:
    """Martingale residuals made more nearly normal (Therneau, Grambsch and Fleming 1990). NumPy arrays will do."""
    xp, martingale = expected.__array_namespace__(), dies - expected
    squared = -2 * (martingale + xp.log(xp.where(dies, expected, 1)))
    return xp.sign(martingale) * xp.where(squared > 0, xp.sqrt(xp.where(squared > 0, squared, 1)), 0)
