"""The log-rank test between Kaplan-Meier curves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from survjax.core.contract.public import public
from survjax.core.curves.baseline import kaplan_meier, survival_before
from survjax.core.numerics.arrays import invert_information, safe_divide, weighted_gram
from survjax.core.risk.sets import RiskSets, sum_at_risk
from survjax.core.risk.terms import in_position_order


class LogRank(NamedTuple):
    """Observed and expected deaths by group, the covariance of their difference, and the test."""

    observed: Array
    expected: Array
    covariance: Array
    chi2: Array
    df: Array


def are_memberships(groups: Array, **_: Any) -> Array:
    """Marks the rows that belong to at most one group, wholly or in shares."""
    return jnp.all(groups >= 0, axis=1) & (jnp.sum(groups, axis=1) <= 1.0001)


@public(shapes={"groups": "nk"}, valid=are_memberships)
def logrank(groups: Any, risk: RiskSets, weights: Any = None, rho: Any = 0.0) -> LogRank:
    """The log-rank test within the strata of `risk`, with each time weighted by S(t-)^rho (Harrington and Fleming).

    Args: groups: (n, k) indicators. weights: (n,) counts of identical rows.

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.logrank(jnp.eye(2).repeat(2, axis=0), risk).chi2), 2)
    2.88
    """
    km = kaplan_meier(risk, weights)
    groups, weights = in_position_order(groups, risk, weights)
    at_risk = km.n_at_risk
    deaths = km.n_events
    emphasis = survival_before(km.survival, risk) ** rho
    share = safe_divide(sum_at_risk(groups * weights[:, None], risk), at_risk[:, None])
    observed = jnp.where(risk.event, emphasis * weights, 0) @ groups
    expected = (emphasis * deaths) @ share
    spread = emphasis**2 * safe_divide(deaths * (at_risk - deaths), at_risk - 1)
    covariance = jnp.diag(spread @ share) - weighted_gram(share, spread)
    inverse, dropped = invert_information(covariance, float(jnp.finfo(share.dtype).eps) ** 0.6 * (spread @ share))
    return LogRank(
        observed, expected, covariance, (observed - expected) @ inverse @ (observed - expected), jnp.sum(~dropped)
    )
