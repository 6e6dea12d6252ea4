"""Fine and Gray's (1999) model of the subdistribution hazard, in O(n) time a step.

Whoever fails from another cause at T stays in the risk set at t with weight G(t-) / G(T-), where G is the
Kaplan-Meier curve of censoring. That weight is a product, so one more running sum covers all such rows.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from survjax.core.cox.fit import CoxData, as_cox_fit, checked_status, cox_data, linear_predictor, loglik_of_sums
from survjax.core.curves.baseline import accumulate, log_follow_up
from survjax.core.numerics.arrays import as_float, expand, previous, safe_divide, take, weighted_gram, with_ones
from survjax.core.numerics.newton import MAX_ITER, Evaluation, maximize, standard_errors, with_ridge
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.scaled import added, scaled_running_sum
from survjax.core.risk.sets import RiskSets, end_of_time, sort_rows, sum_at_risk, unsort_rows
from survjax.core.risk.terms import per_denominator, relative_risks
from survjax.runtime.boundary import public


class FineGrayFit(NamedTuple):
    """A fitted model. `covariance` is the inverse information; the valid one is influence' influence."""

    coef: Array
    loglik: Array  # the log pseudo-likelihood
    information: Array
    covariance: Array
    status: Array
    n_iter: Array
    aliased: Array
    infinite: Array
    influence: Array  # (n, p) of each row on `coef`, with its part in estimating G, in the caller's row order

    @property
    def se(self) -> Array:
        """The coefficients' sandwich standard errors, as in R's cmprsk."""
        return standard_errors(self.influence.mT @ self.influence, self.aliased, self.infinite)


class FineGrayData(NamedTuple):
    """A Cox model's sorted arrays, and the censoring distribution."""

    cox: CoxData
    follow_up: Array  # G(t-) at each position
    carried: Array  # 1 / G(T-) for rows that fail from another cause, and otherwise 0
    censored: Array  # the weights of the censored rows


def fine_gray_data(
    X: Any, risk: RiskSets, competing: Any, weights: Any, ridge: Any = 0.0, offset: Any = None
) -> FineGrayData:
    """Sort a model's arrays, and estimate G."""
    if risk.stratum is not None or risk.entries is not None:
        raise ValueError("The Fine-Gray model takes neither strata nor start times.")
    cox, other = cox_data(X, risk, weights, "breslow", ridge, offset), sort_rows(jnp.asarray(competing) != 0, risk)
    censored = jnp.where(risk.event | other, 0, cox.weights)
    follow_up = jnp.exp(log_follow_up(censored, cox.weights, risk))
    return FineGrayData(cox, follow_up, jnp.where(other & ~risk.event, 1 / follow_up, 0), censored)


class _Sums(NamedTuple):
    loglik: Array
    mass: Array  # w exp(eta - shift)
    shift: Array
    kept: Array  # (n, 1 + p) mass (1, X) / G(T-), summed over earlier failures from other causes
    hazard: Array
    means: Array


def _sums(eta: Array, data: FineGrayData) -> _Sums:
    X, weights, risk, terms = data.cox.X, data.cox.weights, data.cox.risk, data.cox.terms
    relative, shift = relative_risks(eta, risk, weights)
    values = with_ones(X) * (weights * relative)[:, None]
    kept = previous(running_sum(values * data.carried[:, None]))
    sums = running_sum(values, reverse=True) + data.follow_up[:, None] * kept
    inverse = per_denominator(jnp.ones_like(eta), sums[:, 0], terms)
    loglik = loglik_of_sums(eta - shift, sums[:, 0], risk, weights, terms)
    return _Sums(loglik, weights * relative, shift, kept, terms.weight * inverse, sums[:, 1:] * inverse[:, None])


def _while_at_risk(jumps: Array, data: FineGrayData) -> tuple[Array, Array]:
    """Each row's weighted sum of `jumps` over its risk sets; and the sum of G(t-) jumps from each position on."""
    later = running_sum(expand(data.follow_up, jumps) * jumps, reverse=True)
    return running_sum(jumps) + expand(data.carried, jumps) * (later - expand(data.follow_up, jumps) * jumps), later


@public()
def fine_gray_loglik(eta: Any, risk: RiskSets, competing: Any, weights: Any = None) -> Array:
    """The log pseudo-likelihood, with Breslow's rule for ties.

    Args: risk: with the cause of interest as the event. competing: (n,) marks failures from other causes.
    """
    eta = as_float(eta)
    data = fine_gray_data(jnp.zeros((len(eta), 0), eta.dtype), risk, competing, weights, offset=eta)
    eta, weights = data.cox.offset, data.cox.weights
    shift, kept = scaled_running_sum(eta, weights * data.carried, None, reverse=False)
    earlier = previous(shift, float(jnp.finfo(eta.dtype).min)), data.follow_up * previous(kept)
    shift, at_risk = added(scaled_running_sum(eta, weights, None, reverse=True), earlier)
    eta = jnp.where(weights != 0, eta - take(shift, risk.first), 0)
    return loglik_of_sums(eta, at_risk, risk, weights, data.cox.terms)


def _objective(coef: Array, data: FineGrayData) -> Evaluation:
    cox, at = data.cox, _sums(linear_predictor(coef, data.cox), data)
    expected = at.mass * _while_at_risk(at.hazard, data)[0]
    second_moment = weighted_gram(cox.X, expected)
    score = jnp.matmul(jnp.where(cox.risk.event, cox.weights, 0) - expected, cox.X, precision="highest")
    information = second_moment - weighted_gram(at.means, cox.terms.weight)
    return with_ridge(Evaluation(at.loglik, score, information, jnp.diagonal(second_moment)), coef, cox.ridge)


def _score_shares(coef: Array, data: FineGrayData) -> Array:
    """Fine and Gray's eta_i + psi_i, as R's cmprsk computes them."""
    X, weights, risk = data.cox.X, data.cox.weights, data.cox.risk
    at = _sums(linear_predictor(coef, data.cox), data)
    totals, later = _while_at_risk(at.hazard[:, None] * with_ones(at.means), data)
    own = jnp.where(risk.event, weights, 0)[:, None] * (X - take(at.means, risk.first))
    q = take(at.kept[:, 1:] * later[:, :1] - at.kept[:, :1] * later[:, 1:], risk.first)
    at_risk = sum_at_risk(weights, risk)[:, None]
    jumps = data.censored[:, None] * safe_divide(q, at_risk)
    from_censoring = jumps - weights[:, None] * take(running_sum(safe_divide(jumps, at_risk)), end_of_time(risk))
    return own - at.mass[:, None] * (X * totals[:, :1] - totals[:, 1:]) + from_censoring


@public()
def fine_gray_fit(
    X: Any,
    risk: RiskSets,
    competing: Any,
    weights: Any = None,
    ridge: Any = 0.0,
    *,
    offset: Any = None,
    max_iter: int = MAX_ITER,
) -> FineGrayFit:
    """Maximise `fine_gray_loglik` of X coef + offset, less sum ridge coef^2 / 2."""
    data = fine_gray_data(X, risk, competing, weights, ridge, offset)
    found = maximize(_objective, jnp.zeros_like(data.cox.centre), data, max_iter)
    influence = unsort_rows(_score_shares(found.coef, data), risk) @ found.covariance
    loglik = found.value + jnp.sum(data.cox.ridge * found.coef**2) / 2
    found = found._replace(value=loglik, status=checked_status(found.status, data.cox))
    return FineGrayFit(**as_cox_fit(found)._asdict(), influence=influence)


def fine_gray_baseline(coef: Array, data: FineGrayData) -> Array:
    """At each position, for centred X: the cumulative hazard, its variance, and its sum against the means."""
    at = _sums(linear_predictor(coef, data.cox), data)
    jumps = at.hazard * jnp.exp(-lax.stop_gradient(at.shift))
    variance = safe_divide(jumps**2, data.cox.terms.weight)
    return accumulate(jnp.column_stack([jumps, variance, jumps[:, None] * at.means]), data.cox.risk)
