"""Each row's influence on a Kaplan-Meier or Aalen-Johansen curve, and the pseudo-values that follow."""

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.contract.public import public
from survjax.core.curves.baseline import accumulate, kaplan_meier, survival_before
from survjax.core.numerics.arrays import EitherArray, safe_divide
from survjax.core.risk.sets import (
    RiskSets,
    sort_rows,
    sorted_weights,
    stratum_totals,
    sum_survivors,
    unsort_rows,
)
from survjax.core.risk.terms import sum_while_at_risk


def risk_influence(
    risk: RiskSets, times: Array, weights: EitherArray | None, counted: EitherArray | None, is_area: bool
) -> tuple[Array, Array]:
    """The risk in each row's stratum, and its derivative in that row's weight: both (n, times).

    Args: counted: marks the events of the cause; None for all. is_area: the area under the risk, up to each time.
    """
    km = kaplan_meier(risk, weights)
    weights = sorted_weights(weights, risk, km.survival.dtype)
    fails = risk.event if counted is None else risk.event & (sort_rows(jnp.asarray(counted), risk) != 0)
    gains = jnp.where(fails, safe_divide(survival_before(km.survival, risk), km.n_at_risk), 0)
    exits = jnp.where(risk.event, safe_divide(jnp.ones_like(gains), sum_survivors(weights, risk)), 0)

    def at(time: Array) -> tuple[Array, Array]:
        """A failure adds its own gain, and takes its share from all later ones."""
        by_then = jnp.where(risk.time < time, time - jnp.maximum(risk.time, 0), 0) if is_area else risk.time <= time
        own = gains * by_then
        total = jnp.broadcast_to(stratum_totals(weights * own, risk), own.shape)
        jumps = own - exits * (total - accumulate(weights * own, risk))
        expected = sum_while_at_risk(safe_divide(weights * jumps, km.n_at_risk), risk)
        return unsort_rows(total, risk), unsort_rows(jumps - expected, risk)

    return jax.vmap(at, out_axes=1)(jnp.asarray(times))


@public("area", shapes={"times": "t", "counted": "n"})
def pseudo_values(
    risk: RiskSets, times: Array, weights: Array | None = None, counted: Array | None = None, area: bool = False
) -> Array:
    """Pseudo-values of the risk by each time, (n, times): F(t) + n dF(t) / dw, within each row's stratum.

    F is 1 - Kaplan-Meier, or one cause's Aalen-Johansen incidence. With no censoring they are 0 and 1. A row of weight
    zero gets 0.

    Args:
        risk: of failure from any cause, with a row for each subject.
        counted: (n,) marks the failures from the cause of interest; by default, all.
        area: the time that is lost by each time. That time less this is the restricted mean's pseudo-value.

    Source: Parner, Andersen and Overgaard (2023); R's survival::pseudo.

    >>> from survjax import core
    >>> abs(core.pseudo_values(core.risk_sets([1.0, 2, 3], [1, 1, 1]), [1.5])[:, 0]).round(2).tolist()
    [1.0, 0.0, 0.0]
    """
    estimate, slopes = risk_influence(risk, times, weights, counted, area)
    weights = sorted_weights(weights, risk, estimate.dtype)
    size = unsort_rows(jnp.broadcast_to(stratum_totals(weights, risk), weights.shape), risk)
    return jnp.where(unsort_rows(weights != 0, risk)[:, None], estimate + size[:, None] * slopes, 0)
