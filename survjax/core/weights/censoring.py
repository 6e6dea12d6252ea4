"""Inverse probability of censoring weights."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.cox.fit import cox_data, moments, solve_cox
from survjax.core.cox.residuals import sorted_residuals
from survjax.core.numerics.arrays import EitherArray, as_float, previous, weights_or_ones
from survjax.core.numerics.newton import Solution
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.sets import RiskSets, unsort_rows


class Uncensored(NamedTuple):
    """A Cox model of censoring, and the weights that it gives."""

    weights: Array  #: (n,) without the rows' own weights, which they are to multiply
    coef: Array
    status: Array


def censoring_hazards(
    X: EitherArray, risk: RiskSets, weights: Array, ties: str, near: EitherArray | None = None
) -> tuple[Array, Solution]:
    """Each row's cumulative hazard of censoring over its own interval, and the fit."""
    data = cox_data(X, risk, weights, ties, 0.0, None)
    found = solve_cox(data, None if near is None else jnp.asarray(near))
    expected = (data.risk.event & (data.weights != 0)) - sorted_residuals(moments(found.coef, data), data).martingale
    return jnp.where(weights != 0, unsort_rows(expected, data.risk), 0), found


@public("ties", shapes={"subject": "n"}, derivatives_at="present rows")
def censoring_weights(
    X: ArrayLike, risk: RiskSets, subject: ArrayLike, weights: ArrayLike | None = None, ties: str = "efron"
) -> Uncensored:
    """One over the probability of being uncensored at each row's start, by a Cox model (Robins and Finkelstein 2000).

    Args:
        risk: of (start, stop] rows, whose events are the censorings. A row has one weight, so keep them short.
        subject: (n,) a number for each subject, whose rows must stand together, in order of time.

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 1, 2], [1, 0, 0], start=[0.0, 0, 1])
    >>> round(float(core.censoring_weights(jnp.zeros((3, 0)), risk, jnp.array([0, 1, 1])).weights[2]), 2)
    1.65
    """
    X = as_float(X)
    weights = weights_or_ones(weights, X.sum(axis=1))
    hazards, found = censoring_hazards(X, risk, weights, ties)
    # The sum passes over absent rows, so each row is compared with the last one that is present.
    subject = jnp.where(weights != 0, subject, 0)
    last_present = running_sum(subject, weights == 0)
    own = jnp.exp(running_sum(hazards, last_present == previous(last_present)) - hazards)
    return Uncensored(jnp.where(weights != 0, own, 0), found.coef, found.status)
