"""The Cox partial likelihood and its maximum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.faults import has_numbered_clusters
from survjax.core.contract.public import public
from survjax.core.contract.weights import fit_covariance, is_robust
from survjax.core.cox.firth import maximize_penalised
from survjax.core.cox.information import gram_of_means
from survjax.core.numerics.arrays import as_float, safe_divide, splits_into_blocks, take, weighted_gram, with_ones
from survjax.core.numerics.newton import (
    MAX_ITER,
    Evaluation,
    Solution,
    Start,
    Status,
    ridge_penalty,
    standard_errors,
    with_ridge,
)
from survjax.core.risk.scaled import scaled_at_risk
from survjax.core.risk.sets import RiskSets, sorted_weights, sum_events, unsort_rows
from survjax.core.risk.terms import (
    Terms,
    in_position_order,
    likelihood_terms,
    per_denominator,
    relative_risks,
    row_sums,
    term_sums,
)
from survjax.runtime.platforms import by_platform


class CoxFit(NamedTuple):
    """A fitted Cox model. The first four fields are differentiable in the data, the weights and the penalty."""

    coef: Array  #: (p,)
    loglik: Array  #: without the penalty
    information: Array  #: (p, p), with the penalty
    covariance: Array  #: its inverse, or the sandwich of a robust fit; zero for aliased columns
    status: Array  #: a `Status` code
    n_iter: Array
    aliased: Array  #: (p,) columns that depend on earlier ones; they keep their starting value
    infinite: Array  #: (p,) columns whose coefficient grows without bound

    @property
    def se(self) -> Array:
        """The coefficients' standard errors."""
        return standard_errors(self.covariance, self.aliased, self.infinite)


class CoxData(NamedTuple):
    """A model's arrays in position order, with X centred."""

    X: Array
    offset: Array
    weights: Array
    risk: RiskSets
    terms: Terms
    ridge: Array
    centre: Array


class Moments(NamedTuple):
    """What the likelihood's derivatives are made of, at one coefficient."""

    loglik: Array
    relative: Array  # (n,) exp(eta - shift)
    shift: Array
    denominators: Array  # (terms,)
    means: Array  # (terms, p) risk-set means of X
    hazard: Array  # (terms,) weight / denominator


@public("ties", "pointwise")
def cox_loglik(
    eta: ArrayLike, risk: RiskSets, weights: ArrayLike | None = None, ties: str = "efron", *, pointwise: bool = False
) -> Array:
    """The log partial likelihood (Cox 1972), with Efron's or Breslow's rule for ties.

        sum over deaths i of w_i eta_i - sum over death times of (W / d) sum_(k<d) log(T - (k / d) D)

    T and D are the sums of w exp(eta) over the risk set and over its d deaths, whose weights sum to W. Breslow's rule
    leaves D out. A row of weight zero is absent in every respect. No spread of eta is too wide.

    Args:
        eta, weights: shape (n,), in the caller's row order.
        pointwise: give each row's term, (n,), in place of their sum. It is zero for a censored row, and tied deaths
            share their denominators by weight.

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2.0, 3.0], [1, 1, 0])
    >>> round(float(jnp.exp(-core.cox_loglik(jnp.zeros(3), risk))), 3)
    6.0
    """
    eta, weights = in_position_order(eta, risk, weights)
    terms = likelihood_terms(risk, weights, ties)
    shift, at_risk = scaled_at_risk(eta, risk, weights)
    eta = jnp.where(risk.event & (weights != 0), eta - shift, 0)
    if terms.fraction is not None:
        at_risk = at_risk - terms.fraction * sum_events(weights * jnp.exp(eta), risk)
    return (logliks_by_row if pointwise else loglik_of_sums)(eta, at_risk, risk, weights, terms)


def sorted_loglik(eta: Array, risk: RiskSets, weights: Array, terms: Terms) -> Array:
    """`cox_loglik` of arrays in position order, faster, for an eta whose exponentials fit on one scale."""
    relative, shift = relative_risks(eta, risk, weights)
    return loglik_of_sums(eta - shift, term_sums(weights * relative, risk, terms), risk, weights, terms)


def loglik_of_sums(eta: Array, denominators: Array, risk: RiskSets, weights: Array, terms: Terms) -> Array:
    """The likelihood, given its terms' denominators."""
    numerators = jnp.where(risk.event, weights * eta, 0)
    logs = terms.weight * jnp.log(jnp.where(terms.weight != 0, denominators, 1))
    # Subtracting first keeps the sum small, which float32 needs.
    return jnp.sum(numerators - logs) if numerators.shape == logs.shape else jnp.sum(numerators) - jnp.sum(logs)


def logliks_by_row(eta: Array, denominators: Array, risk: RiskSets, weights: Array, terms: Terms) -> Array:
    """Each row's part of `loglik_of_sums`, in the caller's order."""
    logs = terms.weight * jnp.log(jnp.where(terms.weight != 0, denominators, 1))
    mean_log = safe_divide(*sum_events(jnp.stack([logs, weights], axis=1), risk).T)
    return unsort_rows(jnp.where(risk.event, weights * (eta - mean_log), 0), risk)


def cox_data(
    X: ArrayLike,
    risk: RiskSets,
    weights: ArrayLike | None = None,
    ties: str = "efron",
    ridge: ArrayLike = 0.0,
    offset: ArrayLike | None = None,
) -> CoxData:
    """Sort and centre a model's arrays."""
    X = as_float(X)
    sorted_w = sorted_weights(weights, risk, X.dtype)
    # An absent row borrows the values of one that is present, which is cheaper than blanking it.
    X = take(X, jnp.where(sorted_w != 0, risk.order, risk.order[jnp.argmax(sorted_w != 0)]))
    offset = jnp.zeros((), X.dtype) if offset is None else in_position_order(offset, risk, weights)[0].astype(X.dtype)
    # At the maximum the risk-set means average to the deaths' mean, so centring there cancels least.
    deaths = jnp.where(risk.event, sorted_w, 0)
    centre = lax.stop_gradient(safe_divide(deaths @ X, jnp.sum(deaths)))
    terms = likelihood_terms(risk, sorted_w, ties)
    return CoxData(X - centre[None, :], offset, sorted_w, risk, terms, jnp.asarray(ridge, X.dtype), centre)


def linear_predictor(coef: Array, data: CoxData) -> Array:
    """X coef + offset, in position order."""
    return jnp.matmul(data.X, coef, precision="highest") + data.offset


def moments(coef: Array, data: CoxData) -> Moments:
    """The likelihood's denominators and risk-set means, from one running sum."""
    X, weights, risk, terms = data.X, data.weights, data.risk, data.terms
    eta = linear_predictor(coef, data)
    relative, shift = relative_risks(eta, risk, weights)
    sums = term_sums(with_ones(X) * (weights * relative)[:, None], risk, terms)
    denominators = sums[:, 0]
    inverse = per_denominator(jnp.ones_like(denominators), denominators, terms)
    loglik = loglik_of_sums(eta - shift, denominators, risk, weights, terms)
    return Moments(loglik, relative, shift, denominators, sums[:, 1:] * inverse[:, None], terms.weight * inverse)


def expected_events(at: Moments, data: CoxData, multiplier: ArrayLike = 1) -> Array:
    """Each row's weight times its cumulative hazard while at risk, with each term scaled by `multiplier`."""
    return data.weights * at.relative * row_sums(at.hazard * multiplier, data.risk, data.terms)


def information_times_columns(at: Moments, data: CoxData) -> Array:
    """The information in the linear predictor, times X: (n, p). X' times this is the coefficients' information."""
    of_means = row_sums(at.hazard[:, None] * at.means, data.risk, data.terms)
    return expected_events(at, data)[:, None] * data.X - (data.weights * at.relative)[:, None] * of_means


def _parts(coef: Array, data: CoxData) -> tuple[Array, Array, Array]:
    at = moments(coef, data)
    return at.loglik, expected_events(at, data), weighted_gram(at.means, data.terms.weight)


def _parts_in_blocks(coef: Array, data: CoxData) -> tuple[Array, Array, Array]:
    at = moments(jnp.zeros(0, coef.dtype), data._replace(X=data.X[:, :0], offset=linear_predictor(coef, data)))
    mass = data.weights * at.relative
    return at.loglik, expected_events(at, data), gram_of_means(data.X, mass, at.denominators, data.risk, data.terms)


def cox_objective(coef: Array, data: CoxData) -> Evaluation:
    """The penalised likelihood with its score and information in closed form, using no n x p x p array."""
    if splits_into_blocks(data.X) and len(data.terms.weight) == len(data.X):
        loglik, expected, of_means = by_platform(coef, data, cpu=_parts_in_blocks, default=_parts)
    else:
        loglik, expected, of_means = _parts(coef, data)
    score = jnp.matmul(jnp.where(data.risk.event, data.weights, 0) - expected, data.X, precision="highest")
    second_moment = weighted_gram(data.X, expected)
    return with_ridge(
        Evaluation(loglik, score, second_moment - of_means, jnp.diagonal(second_moment)), coef, data.ridge
    )


def checked_status(status: Array, data: CoxData) -> Array:
    """A solver's status, overruled by faults in the data that the solver cannot see."""
    invalid = jnp.any((data.weights < 0) | ((data.weights != 0) & jnp.isnan(data.risk.time)))
    status = jnp.where(jnp.any(data.terms.weight != 0), status, Status.NO_EVENTS.value)
    return jnp.where(invalid, Status.NON_FINITE.value, status)


def checked_solution(found: Solution, data: CoxData) -> Solution:
    """A solver's result with its status checked, and with the penalty taken out of its `value`."""
    loglik = found.value + ridge_penalty(found.coef, data.ridge)
    return found._replace(value=loglik, status=checked_status(found.status, data))


def solve_cox(
    data: CoxData, init: Array | Start | None = None, max_iter: ArrayLike = MAX_ITER, firth: bool = False
) -> Solution:
    """Maximise the likelihood of prepared data. The solution's `value` leaves the ridge penalty out."""
    if not isinstance(init, Start):
        init = jnp.zeros(data.X.shape[1], data.X.dtype) if init is None else jnp.asarray(init, data.X.dtype)
    return checked_solution(maximize_penalised(cox_objective, init, data, max_iter, firth), data)


def schoenfeld_residuals(at: Moments, data: CoxData) -> Array:
    """Unweighted, in position order."""
    risk, weight = data.risk, data.terms.weight[:, None]
    mean = safe_divide(sum_events(weight * at.means, risk), sum_events(weight, risk))
    return jnp.where((risk.event & (data.weights != 0))[:, None], data.X - mean, 0)


def score_residuals(at: Moments, data: CoxData) -> tuple[Array, Array]:
    """The unweighted score residuals and Schoenfeld residuals, in position order."""
    risk, schoenfeld = data.risk, schoenfeld_residuals(at, data)
    expected = at.relative * row_sums(at.hazard, risk, data.terms)
    expected_mean = at.relative[:, None] * row_sums(at.hazard[:, None] * at.means, risk, data.terms)
    return schoenfeld - expected[:, None] * data.X + expected_mean, schoenfeld


def as_cox_fit(found: Solution) -> CoxFit:
    """The public part of a solution."""
    return CoxFit(
        found.coef,
        found.value,
        found.information,
        found.covariance,
        found.status,
        found.n_iter,
        found.aliased,
        found.infinite,
    )


@public("ties", "robust", "firth", valid=has_numbered_clusters)
def cox_fit(
    X: ArrayLike,
    risk: RiskSets,
    weights: ArrayLike | None = None,
    ties: str = "efron",
    ridge: ArrayLike = 0.0,
    *,
    offset: ArrayLike | None = None,
    init: Array | None = None,
    max_iter: int = MAX_ITER,
    robust: bool | None = None,
    cluster: ArrayLike | None = None,
    firth: bool = False,
) -> CoxFit:
    """Maximise cox_loglik(X coef + offset) - sum_j ridge_j coef_j^2 / 2 by Newton's method.

    Args:
        X: (n, p).
        weights, offset: (n,).
        ridge: a scalar or (p,).
        init: (p,), zero by default.
        robust: give the sandwich as `covariance`. As in `coxph`, that is the default with `cluster` or with fractional
            weights. Whole weights count identical rows, unless this is True.
        cluster: (n,) codes from 0 to n - 1. The sandwich has no correction for few clusters.
        firth: add Firth's penalty, which keeps all coefficients finite (Heinze and Schemper 2001). It has no sandwich,
            so with fractional weights the covariance is NaN unless `robust` is False.

    Returns a `CoxFit`. Check its `status`: bad values never raise, so one bad member of a batch spoils no other.

    Source: Cox (1972).

    >>> from survjax import core
    >>> X, risk = jnp.array([[1.0], [0], [1], [0]]), core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.cox_fit(X, risk).coef[0]), 2)
    0.94
    """
    data = cox_data(X, risk, weights, ties, ridge, offset)
    fit = as_cox_fit(solve_cox(data, init, max_iter, firth))
    if firth:
        if robust or cluster is not None:
            raise ValueError("Firth's penalty assumes independent rows, so it takes no robust variance or cluster.")
        covariance = jnp.where(is_robust(weights, robust, None), jnp.nan, fit.covariance)
        return fit._replace(loglik=moments(fit.coef, data).loglik, covariance=covariance)

    def scores() -> Array:
        return unsort_rows(data.weights[:, None] * score_residuals(moments(fit.coef, data), data)[0], risk)

    return fit._replace(covariance=fit_covariance(fit.covariance, scores, weights, robust, cluster))
