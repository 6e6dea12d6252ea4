"""Sums over risk sets and over events, from which an estimator can be written in a few lines.

They take values in the caller's row order. Those of `risk/sets.py` take them in position order.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.curves.baseline import is_last_death, sum_of_earlier
from survjax.core.numerics import arrays
from survjax.core.numerics.arrays import EitherArray, as_float, expand, take
from survjax.core.numerics.scan import rising_sum
from survjax.core.risk import sets
from survjax.core.risk.sets import RiskSets
from survjax.core.risk.terms import in_position_order

_VALUES: dict[str, str | None] = {"values": "n|nj|njk"}


def _weighted(values: ArrayLike, risk: RiskSets, weights: ArrayLike | None) -> Array:
    values, weights = in_position_order(values, risk, weights)
    return values * expand(weights, values)


@public(shapes=_VALUES)
def sum_at_risk(values: ArrayLike, risk: RiskSets, weights: ArrayLike | None = None) -> Array:
    """At each position, the sum of weight times value over the rows of its stratum that are at risk at its time.

    Positions are the rows in time order within strata, as in `risk.time`. A risk set changes between them, so do
    not read these sums with `step_at`: at a time t they are `(time >= t) @ values`.

    Args:
        values: (n,), (n, j) or (n, j, k), in the caller's row order.

    Returns the same shape.

    >>> from survjax import core
    >>> risk = core.risk_sets([3.0, 1, 1], [1, 1, 1])
    >>> core.sum_at_risk(jnp.array([1.0, 10, 100]), risk).tolist()
    [111.0, 111.0, 1.0]
    """
    return sets.sum_at_risk(_weighted(values, risk, weights), risk)


@public(shapes=_VALUES)
def sum_events(values: EitherArray, risk: RiskSets, weights: ArrayLike | None = None) -> Array:
    """At each position, the sum of weight times value over the events at its time. Each time is counted once.

    The last of some tied events holds their sum, and every other position zero. So a sum over positions is one over
    event times. Arguments are as in `sum_at_risk`.

    >>> from survjax import core
    >>> risk = core.risk_sets([3.0, 1, 1], [1, 1, 1])
    >>> core.sum_events(jnp.array([1.0, 10, 100]), risk).tolist()
    [0.0, 110.0, 1.0]
    """
    sums = sets.sum_events(_weighted(values, risk, weights), risk)
    return jnp.where(expand(is_last_death(risk), sums), sums, 0)


@public("before", shapes={"increments": "n|nj|njk"}, row_by_row=True)
def cumulative_sum(increments: ArrayLike, risk: RiskSets, *, before: bool = False) -> Array:
    """At each position, the sum of `increments` over its stratum's times up to and including its own.

    Args:
        increments: a value for each position, such as `sum_events` over `sum_at_risk`.
        before: leave its own time out, which gives the limit from the left.

    >>> from survjax import core
    >>> risk, ones = core.risk_sets([1.0, 1, 2, 3], [1, 1, 1, 0]), jnp.ones(4)
    >>> core.cumulative_sum(core.sum_events(ones, risk) / core.sum_at_risk(ones, risk), risk).tolist()
    [0.5, 0.5, 1.0, 1.0]
    """
    increments = as_float(increments)
    if before:
        sums = take(sum_of_earlier(increments, risk), risk.first)
    else:
        sums = take(rising_sum(increments, sets.joins_previous(risk)), sets.end_of_time(risk))
    return jnp.where(expand(jnp.isnan(risk.time), sums), jnp.nan, sums)


@public(row_by_row=True)
def safe_divide(numerator: EitherArray, denominator: ArrayLike) -> Array:
    """The quotient, but zero where the denominator is zero, as where nobody is at risk. Derivatives stay finite too.

    >>> from survjax import core
    >>> core.safe_divide(jnp.array([1.0, 0]), jnp.array([2.0, 0])).tolist()
    [0.5, 0.0]
    """
    return arrays.safe_divide(*jnp.broadcast_arrays(as_float(numerator), as_float(denominator)))
