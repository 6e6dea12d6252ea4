"""The cross-validated likelihood of Verweij and van Houwelingen (1993), one fold at a time.

A fold's contribution is l_i = l - l_(-i), which covers ties, strata, weights and (start, stop] rows alike.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from survjax.core.cox.fit import CoxData, cox_objective, linear_predictor, moments, solve_cox, sorted_loglik
from survjax.core.numerics.arrays import weighted_gram, with_ones
from survjax.core.numerics.newton import Evaluation, Solution, Status, invert, refit_status
from survjax.core.risk.sets import sum_events
from survjax.core.risk.terms import likelihood_terms, per_denominator, term_sums

METHODS = ("exact", "one-step", "fixed-information", "indicator", "storer-crowley")


class LeftOut(NamedTuple):
    """One fold, or with a leading axis all of them. Their contributions sum to cvl."""

    coef: Array  #: (p,) estimated without the fold
    contribution: Array  #: l_i at that estimate
    status: Array  #: SINGULAR if the fit loses a column with the fold


def leave_out(fold: Array, labels: Array, data: CoxData, full: Solution, ties: str, method: str) -> LeftOut:
    """One fold's estimate and contribution. `labels` are the rows' folds, in position order."""
    weights = jnp.where(labels == fold, 0, data.weights)
    rest = data._replace(weights=weights, terms=likelihood_terms(data.risk, weights, ties))
    if method == "exact":
        solution = solve_cox(rest, full.coef)
        coef, status = solution.coef, refit_status(solution, full.aliased)
    else:
        reduced = cox_objective(full.coef, rest)
        covariance, lost = invert(reduced)
        if method in ("one-step", "fixed-information"):
            step = (covariance if method == "one-step" else full.covariance) @ reduced.score
        else:
            step = _indicator_step(data.weights - weights, data, full, method == "storer-crowley")
        coef = full.coef + step
        status = jnp.where(jnp.any(lost & ~full.aliased), Status.SINGULAR.value, 0)
    eta = linear_predictor(coef, data)
    whole, part = (sorted_loglik(eta, data.risk, rows.weights, rows.terms) for rows in (data, rest))
    status = jnp.where((status == 0) & ~jnp.isfinite(whole - part), Status.NON_FINITE.value, status)
    return LeftOut(coef, whole - part, status.astype(jnp.int32))


def _indicator_step(fold_weights: Array, data: CoxData, full: Solution, split: bool) -> Array:
    """One Newton step in the model with an indicator of the fold; with `split`, one until death and one at death."""
    at = moments(full.coef, data)
    risk = data.risk
    terms = data.terms
    p = data.X.shape[1]
    mass = with_ones(data.X) * (fold_weights * at.relative)[:, None]
    sums = term_sums(mass, risk, terms)[:, None]
    observed = jnp.sum(jnp.where(risk.event, fold_weights, 0), keepdims=True)
    if split:
        dying = sum_events(mass, risk)[:, None] * (1 if terms.fraction is None else 1 - terms.fraction[:, None, None])
        sums = jnp.concatenate([sums - dying, dying], axis=1)
        observed = jnp.pad(observed, (1, 0))
    sums = per_denominator(sums, at.denominators, terms)
    share = sums[:, :, 0]
    expected = terms.weight @ share
    mixed = jnp.einsum("j,jkp->kp", terms.weight, sums[:, :, 1:] - share[:, :, None] * at.means[:, None, :])
    information = jnp.block(
        [[full.information, mixed.T], [mixed, jnp.diag(expected) - weighted_gram(share, terms.weight)]]
    )
    magnitude = jnp.concatenate([jnp.where(full.aliased, jnp.inf, 0), expected + observed + 1])
    covariance, _ = invert(Evaluation(at.loglik, observed - expected, information, magnitude))
    return covariance[:p, p:] @ (observed - expected)
