"""A shared gamma frailty, by the penalised form of its marginal likelihood (Therneau, Grambsch and Pankratz 2003).

The groups' effects are profiled out, by conjugate gradients, so no matrix has a row for each group.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from survjax.core.contract.faults import is_code
from survjax.core.contract.public import public
from survjax.core.cox.fit import CoxData, cox_data, linear_predictor, solve_cox
from survjax.core.cox.rows import CoxRows
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import EitherArray, invert_information, take
from survjax.core.numerics.conjugate import conjugate_gradients
from survjax.core.numerics.likelihood import uphill
from survjax.core.numerics.newton import (
    MAX_ITER,
    Evaluation,
    Start,
    Status,
    has_maximum,
    maximize_from,
    only_free,
    ridge_penalty,
    standard_errors,
)
from survjax.core.risk.sets import RiskSets, sort_rows


class FrailtyFit(NamedTuple):
    """A fitted model. The first six fields are differentiable."""

    coef: Array
    variance: Array  #: of the gamma frailties, whose mean is 1; or of the Gaussian effects
    loglik: Array  #: marginal, on the scale of the partial likelihood
    loglik_without: Array  #: of the Cox model without frailties
    information: Array  #: of `coef`, were the variance known
    covariance: Array
    effects: Array  #: (groups,) log frailties
    status: Array
    n_iter: Array
    aliased: Array
    infinite: Array

    @property
    def se(self) -> Array:
        """The coefficients' standard errors."""
        return standard_errors(self.covariance, self.aliased, self.infinite)


class _Data(NamedTuple):
    cox: CoxData
    group: Array
    deaths: Array  # (groups,)
    copies: EitherArray  # (groups,) how often each counts; its rows' weights hold that factor already

    def partial(self, eta: Array, effects: Array) -> tuple[Array, Array, Array]:
        """The partial likelihood, and its derivatives in each row's eta and each group's effect."""
        rows = CoxRows(self.cox.risk, self.cox.weights, self.cox.terms)
        loglik, residuals = rows.loglik_and_residuals(eta + take(effects, self.group))
        return loglik, residuals, jax.ops.segment_sum(residuals, self.group, len(self.deaths))


class _Search(NamedTuple):
    effects: Array
    moved: Array
    n_iter: Array


def _effects(eta: Array, precision: Array, data: _Data) -> Array:
    """The log frailties that maximise the penalised likelihood."""
    eps = float(jnp.finfo(eta.dtype).eps)
    size = lax.stop_gradient(data.copies * (data.deaths + precision))

    def score(effects: Array) -> Array:
        return data.partial(eta, effects)[2] - data.copies * precision * jnp.expm1(effects)

    def solve(score: Callable, start: Array) -> Array:
        def newton(last: _Search) -> _Search:
            value, slope = jax.linearize(score, last.effects)
            step = conjugate_gradients(lambda v: -slope(v), value, size - value, 1e-3)
            # Each equation is nearly a - b exp(effect), on which this step is exact.
            step = jnp.log1p(jnp.maximum(step, -0.9))
            return _Search(last.effects + step, jnp.max(jnp.abs(step)), last.n_iter + 1)

        first = _Search(start, jnp.ones((), start.dtype), jnp.int32(0))
        return loops.while_loop(lambda s: (s.moved > eps**0.45) & (s.n_iter < MAX_ITER), newton, first).effects

    def tangent_solve(slope: Callable[[Array], Array], right: Array) -> Array:
        def solve(slope: Callable[[Array], Array], right: Array) -> Array:
            return conjugate_gradients(lambda v: -slope(v), -right, size, eps**0.5)

        return lax.custom_linear_solve(slope, right, solve, symmetric=True)

    return lax.custom_root(score, jnp.zeros_like(data.deaths), solve, tangent_solve)


def _frailty_part(log_variance: Array, effects: Array, deaths: Array, copies: Array) -> Array:
    """The penalty, and what turns the penalised likelihood into the marginal one."""
    precision = jnp.exp(-log_variance)
    ways = gammaln(precision + deaths) - gammaln(precision) + deaths * log_variance
    penalty = precision * (effects - jnp.expm1(effects))
    return jnp.sum(copies * (penalty + ways + deaths - (precision + deaths) * jnp.log1p(deaths / precision)))


def _profile(theta: Array, data: _Data) -> tuple[Array, Array, Array]:
    def gradient(theta: Array) -> tuple[Array, tuple[Array, Array]]:
        eta = linear_predictor(theta[:-1], data.cox)
        effects = _effects(eta, jnp.exp(-theta[-1]), data)
        loglik, residuals, _ = data.partial(eta, effects)
        own, slope = jax.value_and_grad(_frailty_part)(theta[-1], effects, data.deaths, data.copies)
        penalty_slope = data.cox.ridge * theta[:-1]
        score = jnp.append(residuals @ data.cox.X - penalty_slope, slope)
        return score, (loglik + own - penalty_slope @ theta[:-1] / 2, score)

    hessian, (value, score) = jax.jacfwd(gradient, has_aux=True)(theta)
    return value, score, -hessian


def _objective(theta: Array, problem: tuple[_Data, Array]) -> Evaluation:
    """Columns that are left out of the fit get no information, and so keep their coefficients."""
    data, is_free = problem
    value, score, information = _profile(theta, data)
    return uphill(*only_free(Evaluation(value, score, information, score), is_free)[:3])


@public("n_groups", "ties", shapes={"groups": "n"}, valid=lambda groups, n_groups, **_: is_code(groups, n_groups))
def frailty_fit(
    X: Array,
    risk: RiskSets,
    groups: Array,
    n_groups: int,
    weights: Array | None = None,
    ties: str = "efron",
    *,
    offset: Array | None = None,
    max_iter: int = MAX_ITER,
) -> FrailtyFit:
    """A Cox model in which each group's hazard has its own gamma factor, as R's frailty() with sparse=FALSE.

    The variance is 0 if the likelihood falls from there, and the fit is then the plain Cox model's.

    Args:
        groups: (n,) numbers below `n_groups`.
        weights: (n,) counts of identical rows.

    >>> from survjax import core
    >>> risk, groups = core.risk_sets(jnp.arange(8.0), jnp.ones(8)), jnp.arange(8) % 2
    >>> float(core.frailty_fit(jnp.zeros((8, 0)), risk, groups, 2).variance)
    0.0
    """
    return solve_frailty(cox_data(X, risk, weights, ties, offset=offset), groups, jnp.ones(n_groups), max_iter)


def _arranged(cox: CoxData, groups: Array, copies: Array) -> _Data:
    group = jnp.where(cox.weights != 0, sort_rows(jnp.asarray(groups, jnp.int32), cox.risk), 0)
    copies = jnp.where(copies > 0, copies, 1).astype(cox.weights.dtype)
    deaths = jax.ops.segment_sum(jnp.where(cox.risk.event, cox.weights, 0), group, len(copies))
    return _Data(cox, group, deaths / copies, copies)


def effect_slopes(coef: Array, variance: Array, cox: CoxData, groups: Array, n_groups: int) -> Array:
    """The derivatives of the groups' effects in the coefficients, at a positive variance: (groups, p)."""
    data = _arranged(cox, groups, jnp.ones(n_groups))
    return jax.jacfwd(lambda coef: _effects(linear_predictor(coef, cox), 1 / variance, data))(coef)


def solve_frailty(
    cox: CoxData, groups: Array, copies: Array, max_iter: ArrayLike, variance: Array | None = None
) -> FrailtyFit:
    """`frailty_fit` of prepared data, in which each group stands for so many `copies` with their own frailties.

    Its likelihoods hold any ridge penalty. Args: variance: a fixed one.
    """
    data = _arranged(cox, groups, copies)
    plain, none = solve_cox(cox, None, max_iter), jnp.zeros_like(data.deaths)
    # The score for the variance at zero says whether the likelihood rises from there, and gives a first guess.
    excess = lax.stop_gradient(data.partial(linear_predictor(plain.coef, cox), none)[2]) / data.copies
    score_at_zero = data.copies @ (excess**2 - data.deaths)
    rises = score_at_zero > float(jnp.finfo(none.dtype).eps) ** 0.3 * jnp.sum(data.deaths)
    rises = rises if variance is None else variance > 0
    rises &= has_maximum(plain.status)
    guess = (
        jnp.minimum(2 * score_at_zero / (data.copies @ (data.deaths - excess) ** 2), 1)
        if variance is None
        else variance
    )
    plain = plain._replace(value=plain.value - ridge_penalty(plain.coef, cox.ridge))
    start = lax.stop_gradient(jnp.append(plain.coef, jnp.log(jnp.where(rises, guess, 1))))
    free = jnp.append(~plain.aliased, variance is None)
    found = maximize_from(_objective, Start(start, free), (data, free), jnp.where(rises, max_iter, 0))
    found = found._replace(status=jnp.where(found.status == Status.CONVERGED, plain.status, found.status))
    coef, information = found.coef[:-1], found.information[:-1, :-1]
    effects = _effects(linear_predictor(coef, cox), jnp.exp(-found.coef[-1]), data)
    covariance = invert_information(information, jnp.where(plain.aliased, jnp.inf, 0))[0]

    def either(with_frailty: Array, without: ArrayLike) -> Array:
        return jnp.where(rises, with_frailty, without)

    return FrailtyFit(
        coef=either(coef, plain.coef),
        variance=either(jnp.exp(found.coef[-1]), 0),
        loglik=either(found.value, plain.value),
        loglik_without=plain.value,
        information=either(information, plain.information),
        covariance=either(covariance, plain.covariance),
        effects=either(effects, none),
        status=either(found.status, plain.status),
        n_iter=found.n_iter,
        aliased=plain.aliased,
        infinite=plain.infinite | (rises & found.infinite[:-1]),
    )
