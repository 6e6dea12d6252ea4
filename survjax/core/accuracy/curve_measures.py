"""Explained variation of survival curves that are given as a table, whatever model they came from."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.accuracy.explained import ExplainedVariation, combine, grid_mass, marginal_accuracy
from survjax.core.contract.public import public
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import as_float, previous, safe_divide, take, with_ones
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.sets import RiskSets, end_of_time, sorted_weights


@public("grid", shapes={"survival": "nm", "times": "m"})
def curve_variation(
    survival: ArrayLike, times: ArrayLike, risk: RiskSets, weights: ArrayLike | None = None, *, grid: str = "deaths"
) -> ExplainedVariation:
    """`explained_variation` of any step curves, in O(n m) time. A curve is 1 ahead of the first time.

    Args:
        survival: (n, m), in the caller's row order.
        times: (m,), rising.
        risk: without strata.

    Source: Schemper and Henderson (2000).

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.curve_variation(jnp.array([[0.1], [0.4], [0.6], [0.9]]), jnp.ones(1), risk).V), 2)
    0.32
    """
    if risk.stratum is not None:
        raise ValueError("The curves already allow for strata, so build the risk sets without them.")
    survival = with_ones(as_float(survival))
    weights = sorted_weights(weights, risk, survival.dtype)
    marginal, present = marginal_accuracy(risk, weights, grid), weights != 0
    column = jnp.searchsorted(jnp.asarray(times), risk.time, side="right")
    own = jnp.where(present, survival[risk.order, column], 1)
    mass = grid_mass(marginal, risk)

    def add_column(totals: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], None]:
        time_total, row_total = totals
        S = jnp.where(present, take(survival[:, number], risk.order), 1)
        holds = column == number
        alive = jnp.where(risk.event, 0, 1 - safe_divide(own - S, own))  # 1 if censored where the curve is already 0
        # As time passes a row, its distance changes from 1 - S to S + alive (1 - 2 S).
        change = jnp.where(column <= number, weights * (1 - alive) * (2 * S - 1), 0)
        passed, grid_so_far = running_sum(jnp.stack([change, jnp.where(holds, mass, 0)], axis=1)).T
        earlier = take(previous(grid_so_far), risk.first)
        by_row = earlier * (1 - S) + jnp.where(risk.event, (grid_so_far[-1] - earlier) * S, 0)
        return (jnp.where(holds, weights @ (1 - S) + passed, time_total), row_total + by_row), None

    by_time, by_row = loops.scan(add_column, (jnp.zeros_like(weights),) * 2, jnp.arange(survival.shape[1]))[0]
    conditional = take(by_time, end_of_time(risk)) / jnp.sum(weights)
    exact = jnp.zeros((), weights.dtype)
    return combine(marginal, risk.time, weights, conditional, safe_divide(by_row, marginal.known), exact)
