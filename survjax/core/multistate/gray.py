"""Gray's (1988) test that groups have the same cumulative incidence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.curves.baseline import is_last_death, survival_before
from survjax.core.curves.logrank import are_memberships, chi2_tail, root_of_diagonal
from survjax.core.numerics.arrays import invert_information, safe_divide, weighted_gram
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.sets import RiskSets, joins_next, joins_previous, sort_rows, sum_at_risk, sum_events, unsort_rows
from survjax.core.risk.terms import in_position_order


class GrayTest(NamedTuple):
    """Observed less expected failures by group, their covariance, and the test."""

    score: Array
    covariance: Array
    chi2: Array
    df: Array

    @property
    def se(self) -> Array:
        """The standard errors of `score`."""
        return root_of_diagonal(self.covariance)

    @property
    def p_value(self) -> Array:
        """Of `chi2`; NaN on no degrees of freedom."""
        return chi2_tail(self.chi2, self.df)


def _is_valid(groups: Array, risk: RiskSets, is_cause: Array, **_: object) -> Array:
    return are_memberships(groups) & ((is_cause == 0) | unsort_rows(risk.event, risk))


@public(shapes={"groups": "nk", "is_cause": "n"}, valid=_is_valid)
def gray_test(
    groups: ArrayLike, risk: RiskSets, is_cause: ArrayLike, weights: ArrayLike | None = None, rho: ArrayLike = 0.0
) -> GrayTest:
    """The test within the strata of `risk`, with each time weighted by (1 - F(t-))^rho, as in R's cmprsk.

    Args:
        groups: (n, k) indicators.
        risk: of failure from any cause, unlike that of `fine_gray_fit`.
        is_cause: (n,) marks the cause of interest.
        weights: (n,) counts of identical rows.

    >>> from survjax import core
    >>> risk, groups = core.risk_sets(jnp.arange(6.0), jnp.ones(6)), jnp.eye(2).repeat(3, axis=0)
    >>> int(core.gray_test(groups, risk, jnp.array([1, 1, 0, 1, 0, 0])).df)
    1
    """
    if risk.entries is not None:
        raise ValueError("Gray's test takes no start times.")
    groups, weights = in_position_order(groups, risk, weights)
    members = groups * weights[:, None]
    own = sort_rows(jnp.asarray(is_cause) != 0, risk)
    onward = joins_previous(risk)
    at_risk = sum_at_risk(members, risk)
    failed, others = (
        jnp.where(is_last_death(risk)[:, None], sum_events(members * marked[:, None], risk), 0)
        for marked in (own, ~own)
    )
    staying = at_risk - failed - others
    survival = jnp.exp(-running_sum(jnp.log1p(safe_divide(failed + others, staying)), onward))
    before = jax.vmap(lambda curve: survival_before(curve, risk), 1, 1)(survival)
    sizes, total = at_risk / before, jnp.sum(failed, axis=1, keepdims=True)  # a group's size, less the censored
    size = jnp.sum(sizes, axis=1, keepdims=True)
    steps = safe_divide(failed, sizes)
    free = sizes * (1 - running_sum(steps, onward) + steps)
    step = safe_divide(total, size)
    left = 1 - running_sum(step, onward)  # one less the pooled incidence
    time_weights = jnp.where(left + step > 0, left + step, 1) ** rho
    score = jnp.sum(time_weights * (failed - total * safe_divide(free, jnp.sum(free, axis=1, keepdims=True))), axis=0)
    ratios = jnp.where(staying > 0, left / survival, 0)
    own_variance = safe_divide(step, sizes) * (1 - safe_divide(jnp.maximum(total - 1, 0), size * before - 1))
    other_variance = safe_divide(others, sizes**2) * (1 - safe_divide(others - 1, at_risk - 1))

    def from_group(k: Array) -> Array:
        direct = (
            time_weights * sizes[:, k, None] * ((jnp.arange(groups.shape[1]) == k)[None, :] - safe_divide(sizes, size))
        )
        drift = direct * safe_divide(step, left + step)
        later = running_sum(drift, joins_next(risk), reverse=True) - drift
        ratio = ratios[:, k, None]
        through_own = weighted_gram(direct + (1 - ratio) * later, own_variance[:, k])
        return through_own + weighted_gram(ratio * later, other_variance[:, k])

    covariance = jnp.sum(jax.lax.map(from_group, jnp.arange(groups.shape[1])), axis=0)
    # The variance of a group that meets no other is rounding error, so it is judged against the expected failures.
    expected = jnp.sum(time_weights**2 * total * safe_divide(sizes, size), axis=0)
    inverse, dropped = invert_information(covariance, float(jnp.finfo(score.dtype).eps) ** 0.6 * expected)
    return GrayTest(score, covariance, score @ inverse @ score, jnp.sum(~dropped))
