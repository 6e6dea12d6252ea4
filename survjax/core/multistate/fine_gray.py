"""Fine and Gray's (1999) model of the subdistribution hazard, in O(n) time a step.

Whoever fails from another cause at T stays in the risk set at t with weight G(t-) / G(T-), where G is the
Kaplan-Meier curve of censoring in their group. That weight is a product, so one more running sum a group covers all
such rows. With delayed entry, G is the number at risk over survival, which also allows for truncation (Geskus 2011).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.faults import has_numbered_clusters
from survjax.core.contract.public import public
from survjax.core.contract.weights import by_cluster, is_robust
from survjax.core.cox.fit import (
    CoxData,
    as_cox_fit,
    checked_solution,
    cox_data,
    linear_predictor,
    loglik_of_sums,
    logliks_by_row,
)
from survjax.core.cox.programs.sample import Sample
from survjax.core.curves.baseline import accumulate_curve, log_follow_up, sum_of_earlier
from survjax.core.numerics.arrays import as_float, previous, safe_divide, take, weighted_gram, with_ones
from survjax.core.numerics.newton import MAX_ITER, Evaluation, maximize, standard_errors, with_ridge
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.scaled import added, scaled_at_risk, scaled_running_sum
from survjax.core.risk.sets import (
    RiskSets,
    end_of_time,
    head_sums,
    joins_next,
    joins_previous,
    sort_rows,
    sum_at_risk,
    tail_sums,
    unsort_rows,
)
from survjax.core.risk.terms import per_denominator, relative_risks
from survjax.core.weights.baselines import Censoring


class FineGrayFit(NamedTuple):
    """A fitted model. `covariance` is the inverse information; the valid one is influence' influence."""

    coef: Array
    loglik: Array  #: the log pseudo-likelihood
    information: Array
    covariance: Array
    status: Array
    n_iter: Array
    aliased: Array
    infinite: Array
    influence: Array  #: (n, p) of each row on `coef`, with its part in estimating G, in the caller's row order

    @property
    def se(self) -> Array:
        """The coefficients' sandwich standard errors, as in R's cmprsk."""
        return standard_errors(
            jnp.matmul(self.influence.mT, self.influence, precision="highest"), self.aliased, self.infinite
        )


class FineGrayData(NamedTuple):
    """A Cox model's sorted arrays, and the censoring distribution."""

    cox: CoxData
    members: Array  # (n, groups) each row's weight, in the column of its censoring group
    follow_up: Array  # (n, groups) G(t-) at each position; 0 once a group has nobody left
    carried: Array  # (n, groups) 1 / G(T-) for a group's rows that fail from another cause, and otherwise 0
    censored: Array  # (n, groups) `members` of the censored rows


def _enters_late(weights: Array, risk: RiskSets) -> Array:
    """Whether any row misses the first time of its stratum. Starts that are earlier than that change nothing."""
    present = (weights != 0).astype(weights.dtype)
    return jnp.any((weights != 0) & (sum_at_risk(present, risk) != sum_at_risk(present, risk._replace(entries=None))))


def _follow_up(censored: Array, weights: Array, risk: RiskSets, is_late: Array | None) -> Array:
    plain = jnp.exp(log_follow_up(censored, weights, risk._replace(entries=None)))
    if is_late is None:
        return plain
    return jnp.where(
        is_late, sum_at_risk(weights, risk) * jnp.exp(-log_follow_up(weights - censored, weights, risk)), plain
    )


def fine_gray_data(
    X: ArrayLike,
    risk: RiskSets,
    competing: ArrayLike,
    weights: ArrayLike | None,
    ridge: ArrayLike = 0.0,
    offset: ArrayLike | None = None,
    groups: ArrayLike | None = None,
) -> FineGrayData:
    """Sort a model's arrays, and estimate G."""
    cox = cox_data(X, risk, weights, "breslow", ridge, offset)
    other = sort_rows(jnp.asarray(competing) != 0, risk)
    belongs = jnp.ones((len(other), 1), bool) if groups is None else sort_rows(jnp.asarray(groups) != 0, risk)
    members = jnp.where(belongs, cox.weights[:, None], 0)
    censored = jnp.where((risk.event | other)[:, None], 0, members)
    is_late = None if risk.entries is None else _enters_late(cox.weights, risk)
    follow_up = jax.vmap(lambda lost, among: _follow_up(lost, among, risk, is_late), 1, 1)(censored, members)
    carried = jnp.where(belongs & (other & ~risk.event)[:, None], safe_divide(jnp.ones_like(follow_up), follow_up), 0)
    return FineGrayData(cox, members, jnp.where(sum_at_risk(members, risk) > 0, follow_up, 0), carried, censored)


class _Sums(NamedTuple):
    loglik: Array
    mass: Array  # w exp(eta - shift)
    shift: Array
    kept: Array  # (n, groups, 1 + p) mass (1, X) / G(T-), summed over earlier failures from other causes
    hazard: Array
    means: Array


def _sums(eta: Array, data: FineGrayData) -> _Sums:
    X, weights, risk, terms = data.cox.X, data.cox.weights, data.cox.risk, data.cox.terms
    relative, shift = relative_risks(eta, risk, weights)
    values = with_ones(X) * (weights * relative)[:, None]
    kept = sum_of_earlier(values[:, None, :] * data.carried[:, :, None], risk)
    sums = tail_sums(values, risk) + jnp.sum(data.follow_up[:, :, None] * kept, axis=1)
    inverse = per_denominator(jnp.ones_like(eta), sums[:, 0], terms)
    loglik = loglik_of_sums(eta - shift, sums[:, 0], risk, weights, terms)
    return _Sums(loglik, weights * relative, shift, kept, terms.weight * inverse, sums[:, 1:] * inverse[:, None])


def _while_at_risk(jumps: Array, data: FineGrayData) -> Array:
    """Each row's weighted sum of `jumps` (n, k) over its risk sets."""
    followed = data.follow_up[:, :, None] * jumps[:, None, :]
    later = running_sum(followed, joins_next(data.cox.risk), reverse=True) - followed
    return head_sums(jumps, data.cox.risk) + jnp.sum(data.carried[:, :, None] * later, axis=1)


def in_one_group(groups: ArrayLike | None, **_: object) -> Array | bool:
    """Marks the rows that belong to exactly one censoring group."""
    return groups is None or jnp.sum(groups != 0, axis=1) == 1


@public("pointwise", shapes={"groups": "ng"}, valid=in_one_group)
def fine_gray_loglik(
    eta: ArrayLike,
    risk: RiskSets,
    competing: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    groups: ArrayLike | None = None,
    pointwise: bool = False,
) -> Array:
    """The log pseudo-likelihood, with Breslow's rule for ties.

    Args:
        risk: with the cause of interest as the event. Each stratum has its own censoring distribution.
        competing: (n,) marks failures from other causes.
        groups: (n, groups) indicators of groups that each have their own censoring distribution.
        pointwise: give each row's term, as in `cox_loglik`.

    Source: Fine and Gray (1999).

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2, 3], [0, 1, 0])
    >>> round(float(jnp.exp(-core.fine_gray_loglik(jnp.zeros(3), risk, jnp.array([1, 0, 0])))), 2)
    3.0
    """
    eta = as_float(eta)
    data = fine_gray_data(jnp.zeros((len(eta), 0), eta.dtype), risk, competing, weights, offset=eta, groups=groups)
    eta, weights = data.cox.offset, data.cox.weights
    total = scaled_at_risk(eta, risk, weights)
    joins = joins_previous(risk)
    lowest = float(jnp.finfo(eta.dtype).min)
    for carried, follow_up in zip(data.carried.T, data.follow_up.T):
        shift, kept = scaled_running_sum(eta, weights * carried, joins, reverse=False)
        follow_up = follow_up if joins is None else jnp.where(joins, follow_up, 0)
        shift = jnp.where(follow_up > 0, previous(shift, lowest), lowest)
        total = added(total, (shift, follow_up * previous(kept)))
    shift, at_risk = total
    eta = jnp.where(weights != 0, eta - take(shift, risk.first), 0)
    return (logliks_by_row if pointwise else loglik_of_sums)(eta, at_risk, risk, weights, data.cox.terms)


def _objective(coef: Array, data: FineGrayData) -> Evaluation:
    cox, at = data.cox, _sums(linear_predictor(coef, data.cox), data)
    expected = at.mass * _while_at_risk(at.hazard[:, None], data)[:, 0]
    second_moment = weighted_gram(cox.X, expected)
    score = jnp.matmul(jnp.where(cox.risk.event, cox.weights, 0) - expected, cox.X, precision="highest")
    information = second_moment - weighted_gram(at.means, cox.terms.weight)
    return with_ridge(Evaluation(at.loglik, score, information, jnp.diagonal(second_moment)), coef, cox.ridge)


def with_censoring(data: FineGrayData, model: Censoring, weights: Array) -> FineGrayData:
    """With each row's own G, from a Cox model of censoring (He, Eriksson, Scheike and Zhang 2016)."""
    shares, curves = (sort_rows(part, data.cox.risk) for part in model.fading(weights))
    return data._replace(follow_up=curves, carried=jnp.where(data.carried != 0, shares, 0))


def fit_with_censoring(sample: Sample, competing: Array, model: Censoring, ridge: Array, max_iter: int) -> FineGrayFit:
    """The influence is the estimate's own derivative, and so holds each row's part in the model of censoring."""

    def data_under(moves: Array) -> FineGrayData:
        weights = sample.weights * jnp.exp(moves)
        return with_censoring(
            fine_gray_data(sample.XT.T, sample.risk, competing, weights, ridge, sample.offset), model, weights
        )

    data = data_under(zeros := jnp.zeros_like(sample.weights))
    found = maximize(_objective, jnp.zeros_like(data.cox.centre), data, max_iter)
    pull_back = jax.vjp(lambda moves: _objective(found.coef, data_under(moves)).score, zeros)[1]
    influence = lax.map(lambda row: pull_back(row)[0], found.covariance).T
    return FineGrayFit(**as_cox_fit(checked_solution(found, data.cox))._asdict(), influence=influence)


def _score_shares(coef: Array, data: FineGrayData) -> Array:
    """Fine and Gray's eta_i + psi_i, as R's cmprsk computes them. With delayed entry G is taken as known."""
    X, weights, risk = data.cox.X, data.cox.weights, data.cox.risk
    at = _sums(linear_predictor(coef, data.cox), data)
    totals = _while_at_risk(at.hazard[:, None] * with_ones(at.means), data)
    own = jnp.where(risk.event, weights, 0)[:, None] * (X - take(at.means, risk.first))
    own -= at.mass[:, None] * (X * totals[:, :1] - totals[:, 1:])
    # As in cmprsk, the error of a group's G acts through the failures of that group alone.
    failures = jnp.where(risk.event[:, None], data.members, 0) * data.follow_up
    each = take(safe_divide(at.hazard, data.cox.terms.weight)[:, None] * with_ones(at.means), risk.first)
    later = running_sum(failures[:, :, None] * each[:, None, :], joins_next(risk), reverse=True)
    q = take(at.kept[..., 1:] * later[..., :1] - at.kept[..., :1] * later[..., 1:], risk.first)
    at_risk = sum_at_risk(data.members, risk)[:, :, None]
    jumps = data.censored[:, :, None] * safe_divide(q, at_risk)
    expected = data.members[:, :, None] * take(
        running_sum(safe_divide(jumps, at_risk), joins_previous(risk)), end_of_time(risk)
    )
    through_censoring = jnp.sum(jumps - expected, axis=1)
    return own + (
        through_censoring if risk.entries is None else jnp.where(_enters_late(weights, risk), 0, through_censoring)
    )


@public(
    "robust",
    shapes={"groups": "ng"},
    valid=lambda groups, cluster, **_: in_one_group(groups) & has_numbered_clusters(cluster),
)
def fine_gray_fit(
    X: ArrayLike,
    risk: RiskSets,
    competing: ArrayLike,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    *,
    offset: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
    groups: ArrayLike | None = None,
    robust: bool | None = None,
    cluster: ArrayLike | None = None,
) -> FineGrayFit:
    """Maximise `fine_gray_loglik` of X coef + offset, less sum ridge coef^2 / 2.

    Arguments are as there and in `cox_fit`. The variance is always a sandwich, so `robust` only says what the weights
    are. For counts, `influence` is over their square root; with `cluster`, its row k is the sum for cluster k.

    Source: Fine and Gray (1999).

    >>> from survjax import core
    >>> X, risk = jnp.array([[1.0], [0], [1], [0]]), core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.fine_gray_fit(X, risk, jnp.array([0, 0, 0, 1])).coef[0]), 2)
    0.94
    """
    data = fine_gray_data(X, risk, competing, weights, ridge, offset, groups)
    found = maximize(_objective, jnp.zeros_like(data.cox.centre), data, max_iter)
    counts = jnp.where(is_robust(weights, robust, cluster) | (data.cox.weights == 0), 1, data.cox.weights)
    scores = unsort_rows(_score_shares(found.coef, data) * lax.rsqrt(counts)[:, None], risk)
    influence = by_cluster(scores, cluster) @ found.covariance
    return FineGrayFit(**as_cox_fit(checked_solution(found, data.cox))._asdict(), influence=influence)


def fine_gray_baseline(coef: Array, data: FineGrayData) -> Array:
    """At each position, for centred X: the cumulative hazard, its variance, and its sum against the means."""
    at = _sums(linear_predictor(coef, data.cox), data)
    jumps = at.hazard * jnp.exp(-lax.stop_gradient(at.shift))
    variance = safe_divide(jumps**2, data.cox.terms.weight)
    return accumulate_curve(jnp.column_stack([jumps, variance, jumps[:, None] * at.means]), data.cox.risk)


def fine_gray_expected(coef: Array, data: FineGrayData) -> Array:
    """Each row's cumulative subdistribution hazard over its weighted time at risk, in the caller's order."""
    at = _sums(linear_predictor(coef, data.cox), data)
    expected = safe_divide(at.mass, data.cox.weights) * _while_at_risk(at.hazard[:, None], data)[:, 0]
    return unsort_rows(expected, data.cox.risk)
