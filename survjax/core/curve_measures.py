"""Explained variation of survival curves that are given as a table, whatever model they came from."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from survjax.core.explained import ExplainedVariation, combine, grid_mass, marginal_accuracy
from survjax.core.numerics import as_float, previous, safe_divide, take
from survjax.core.risk import RiskSets, end_of_time, sorted_weights
from survjax.core.scan import running_sum


@partial(jax.jit, static_argnames="grid")
def curve_variation(
    survival: Any, times: Any, risk: RiskSets, weights: Any = None, *, grid: str = "deaths"
) -> ExplainedVariation:
    """`explained_variation` of any step curves, in O(n m) time. A curve is 1 ahead of the first time.

    Args: survival: (n, m), in the caller's row order. times: (m,), rising. risk: without strata.
    """
    if risk.stratum is not None:
        raise ValueError("The curves already allow for strata, so build the risk sets without them.")
    survival = jnp.pad(as_float(survival), ((0, 0), (1, 0)), constant_values=1)
    weights = sorted_weights(weights, risk, survival.dtype)
    marginal, present = marginal_accuracy(risk, weights, grid), weights != 0
    column = jnp.searchsorted(jnp.asarray(times), risk.time, side="right")
    own, mass = jnp.where(present, survival[risk.order, column], 1), grid_mass(marginal, risk)

    def add_column(totals: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], None]:
        S, holds = jnp.where(present, take(survival[:, number], risk.order), 1), column == number
        alive = jnp.where(risk.event, 0, 1 - safe_divide(own - S, own))  # 1 if censored where the curve is already 0
        # As time passes a row, its distance changes from 1 - S to S + alive (1 - 2 S).
        change = jnp.where(column <= number, weights * (1 - alive) * (2 * S - 1), 0)
        passed, grid_so_far = running_sum(jnp.stack([change, jnp.where(holds, mass, 0)], axis=1)).T
        earlier = take(previous(grid_so_far), risk.first)
        by_row = earlier * (1 - S) + jnp.where(risk.event, (grid_so_far[-1] - earlier) * S, 0)
        return (jnp.where(holds, weights @ (1 - S) + passed, totals[0]), totals[1] + by_row), None

    by_time, by_row = lax.scan(add_column, (jnp.zeros_like(weights),) * 2, jnp.arange(survival.shape[1]))[0]
    conditional, exact = take(by_time, end_of_time(risk)) / jnp.sum(weights), jnp.zeros((), weights.dtype)
    return combine(marginal, risk.time, weights, conditional, safe_divide(by_row, marginal.known), exact)


def dispersion(
    survival: Array, time: Array, event: Array, grid: Array, marginal: Array, deaths: Array, tau: Array
) -> Array:
    """One subject's terms of the three measures in Verweij and van Houwelingen's section 5.

    Args: survival, marginal, deaths: its curve, Kaplan-Meier and the deaths, at the death times in `grid`.
    Returns: its term of equation 3; the variance of min(T, tau); and Schemper's (1990) distance.
    """

    def outcomes(curve: Array) -> Array:
        within = jnp.where(grid <= tau, previous(curve, 1) - curve, 0)
        return jnp.append(within, jnp.maximum(1 - jnp.sum(within), 0))

    own, pooled, ends = outcomes(survival), outcomes(marginal), jnp.append(jnp.minimum(grid, tau), tau)
    divergence = jnp.sum(
        jnp.where(pooled > 1e-14, jax.scipy.special.xlogy(own, own) - jax.scipy.special.xlogy(own, pooled), 0)
    )
    known = jnp.where(event | (grid < time), deaths, 0)
    distance = jnp.abs(jnp.where(grid == time, 0.5, grid < time) - survival)
    return jnp.stack([divergence, own @ (ends - own @ ends) ** 2, safe_divide(known @ distance, jnp.sum(known))])
