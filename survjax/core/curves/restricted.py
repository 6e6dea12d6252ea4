"""The restricted mean: the area under a Kaplan-Meier curve up to a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.faults import count_codes
from survjax.core.contract.public import public
from survjax.core.curves.baseline import kaplan_meier
from survjax.core.numerics.arrays import following, previous, safe_divide, take
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.sets import (
    RiskSets,
    joins_next,
    sorted_weights,
    stratum_codes,
    sum_survivors,
    unsort_rows,
)
from survjax.core.risk.terms import sum_while_at_risk


class RestrictedMean(NamedTuple):
    """A value for each stratum."""

    estimate: Array
    variance: Array  #: of Greenwood's form
    influence: Array  #: (n,) of each row on its stratum's estimate, in the caller's order

    @property
    def se(self) -> Array:
        """The standard error of `estimate`."""
        return jnp.sqrt(self.variance)


def _all_strata(risk: RiskSets, n_strata: int = 1, **_: object) -> dict[str, int]:
    return {"n_strata": count_codes(risk.stratum, n_strata)}


def _is_covered(risk: RiskSets, n_strata: int, **_: object) -> ArrayLike:
    return risk.stratum is None or unsort_rows(risk.stratum < n_strata, risk)


@public("n_strata", implied=_all_strata, valid=_is_covered)
def restricted_mean(
    risk: RiskSets, tau: ArrayLike, weights: ArrayLike | None = None, n_strata: int = 1
) -> RestrictedMean:
    """The mean of min(T, tau) in each stratum (Irwin 1949), as R's rmean. Past its data a curve holds its value.

    Args:
        n_strata: needed only for traced risk sets, whose strata cannot be counted. Too few give NaN.

    >>> from survjax import core
    >>> core.restricted_mean(core.risk_sets([1.0, 3.0], [1, 0]), 2.0).estimate.tolist()
    [1.5]
    """
    km, joins = kaplan_meier(risk, weights), joins_next(risk)
    weights = sorted_weights(weights, risk, km.survival.dtype)
    time = jnp.where(risk.time < tau, jnp.maximum(risk.time, 0), tau)
    joins = jnp.arange(len(time)) < len(time) - 1 if joins is None else joins
    stratum = stratum_codes(risk)
    areas = km.survival * (jnp.where(joins, following(time), tau) - time)
    later = running_sum(areas, joins, reverse=True)
    survivors = sum_survivors(weights, risk)
    # What the estimate loses for each unit of weight that dies, among those who stay.
    loss = jnp.where(risk.event, safe_divide(take(later, risk.last), survivors), 0)
    expected = sum_while_at_risk(safe_divide(weights * loss, km.n_at_risk), risk)
    parts = (
        areas + jnp.where(previous(joins, False), 0, time),
        safe_divide(loss**2 * survivors * km.n_events, km.n_at_risk),
    )
    estimate, variance = (jax.ops.segment_sum(part, stratum, n_strata) for part in parts)
    return RestrictedMean(estimate, variance, unsort_rows(weights * (expected - loss), risk))
