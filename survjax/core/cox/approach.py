"""A cheap way to get close to the maximum of a large likelihood, so that Newton's method needs one full pass."""

import jax.numpy as jnp
from jax import Array

from survjax.core.cox.fit import CoxData, linear_predictor
from survjax.core.cox.rows import CoxRows
from survjax.core.numerics.secant import quasi_newton

_CLOSE = 1e-5  # in standard errors: within Newton's own tolerance at this size


def score(coef: Array, data: CoxData) -> Array:
    """The penalised score alone, for a fraction of the cost of the information."""
    residuals = CoxRows(data.risk, data.weights, data.terms).loglik_and_residuals(linear_predictor(coef, data))[1]
    return jnp.matmul(residuals, data.X, precision="highest") - data.ridge * coef


def approach(data: CoxData, start: Array, information: Array, inverse: Array) -> Array:
    """Quasi-Newton steps from a rough estimate and a rough information, such as a subsample's."""
    found, *_ = quasi_newton(lambda coef: score(coef[0], data)[None], start[None], inverse[None], information, _CLOSE)
    return found[0]
