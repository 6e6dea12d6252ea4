"""The partial likelihood as a function of the linear predictor alone, for fits that never form an information."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from survjax.core.cox.fit import loglik_of_sums
from survjax.core.risk.sets import RiskSets
from survjax.core.risk.terms import Terms, likelihood_terms, per_denominator, relative_risks, row_sums, term_sums


class CoxRows(NamedTuple):
    """The rows of one fit."""

    risk: RiskSets
    weights: Array
    terms: Terms

    def loglik_and_residuals(self, eta: Array) -> tuple[Array, Array]:
        """The likelihood, and its derivative in eta."""
        risk, weights, terms = self
        relative, shift = relative_risks(eta, risk, weights)
        sums = term_sums(weights * relative, risk, terms)
        expected = weights * relative * row_sums(per_denominator(terms.weight, sums, terms), risk, terms)
        return loglik_of_sums(eta - shift, sums, risk, weights, terms), jnp.where(risk.event, weights, 0) - expected


def rows_of(risk: RiskSets, weights: Array, ties: str) -> CoxRows:
    """The rows under these weights."""
    return CoxRows(risk, weights, likelihood_terms(risk, weights, ties))
