"""Predictive accuracy and explained variation (Schemper and Henderson 2000), with no subjects x times matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.curves.baseline import kaplan_meier, log_follow_up, sorted_baseline
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import check_option, following, previous, safe_divide, take
from survjax.core.numerics.interpolation import chebyshev_nodes, error_bound
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.sets import (
    RiskSets,
    end_of_time,
    ends_time,
    joins_next,
    joins_previous,
    previous_in_stratum,
    risk_sets,
    sort_rows,
    sorted_weights,
    stratum_totals,
    ties_previous,
    unsort_rows,
)
from survjax.core.risk.terms import in_position_order

GRIDS = ("deaths", "all")


class AccuracyCurve(NamedTuple):
    """Mean absolute distance between survival status and its prediction. Read it where `weight` is positive."""

    time: Array  #: (n,) in time order
    weight: Array  #: w_j, at one position for each distinct death time; sums to 1
    marginal: Array  #: M(t)
    conditional: Array  #: M(t | x)


class ExplainedVariation(NamedTuple):
    """Schemper and Henderson's measures, as proportions."""

    D: Array
    Dx: Array
    V: Array
    Vw: Array
    V1: Array
    V2: Array
    error_bound: Array  #: on Dx and on M(t | x), from interpolation
    curve: AccuracyCurve


class Marginal(NamedTuple):
    """All that the measures take from the data without covariates, in the position order of the pooled rows."""

    survival: Array
    time_weight: Array
    grid: Array  # each row's weight as a grid time of V1 and V2
    known: Array  # the grid's weight at which each row's status is known
    distance: Array  # a_i under Kaplan-Meier


def marginal_accuracy(pooled: RiskSets, weights: Array, grid: str) -> Marginal:
    """Kaplan-Meier, the weights d_j / G(t_j-) and the grid, for weights in position order."""
    check_option("grid", grid, GRIDS)
    if pooled.entries is not None:
        raise ValueError("Explained variation follows each subject from time zero, so it takes no start times.")
    in_place = pooled._replace(order=jnp.arange(weights.shape[0]))
    km = kaplan_meier(in_place, weights)
    time_weight = km.n_events * jnp.exp(-log_follow_up(jnp.where(pooled.event, 0, weights), weights, pooled))
    on_grid = jnp.where(pooled.event, weights, 0) if grid == "deaths" else weights
    sums = running_sum(jnp.stack([on_grid, on_grid * km.survival], axis=1))
    earlier, earlier_survival = take(previous(sums), pooled.first).T
    known = jnp.where(pooled.event, sums[-1, 0], earlier)
    distance = earlier - earlier_survival + jnp.where(pooled.event, sums[-1, 1] - earlier_survival, 0)
    time_weight = safe_divide(time_weight, jnp.sum(time_weight))
    return Marginal(km.survival, time_weight, on_grid, known, safe_divide(distance, known))


def combine(
    marginal: Marginal, time: Array, weights: Array, conditional: Array, distance: Array, bound: Array
) -> ExplainedVariation:
    """The measures, from M(t | x) and each row's a_i(x)."""
    # Kaplan-Meier is self-consistent, which reduces M(t) to this.
    unadjusted = 2 * marginal.survival * (1 - marginal.survival)
    w = marginal.time_weight
    D, Dx = jnp.sum(w * unadjusted), jnp.sum(w * conditional)
    Vw = jnp.sum(w * safe_divide(unadjusted - conditional, unadjusted))
    V1, V2 = (1 - jnp.sum(weights * distance**k) / jnp.sum(weights * marginal.distance**k) for k in (1, 2))
    return ExplainedVariation(D, Dx, 1 - Dx / D, Vw, V1, V2, bound, AccuracyCurve(time, w, unadjusted, conditional))


def finite_hazard(hazard: Array) -> Array:
    """A stand-in for an infinite cumulative hazard, so that differences and derivatives stay finite."""
    return jnp.minimum(hazard, float(jnp.finfo(hazard.dtype).max) ** 0.5)


def _conditional_sums(
    eta: Array, hazard: Array, risk: RiskSets, weights: Array, on_grid: Array, count: int
) -> tuple[Array, Array, Array]:
    """Each stratum's summed distance at each position's time, each row's summed distance over the grid, the bound.

    `on_grid` is the grid's weight from each position's time up to the next position's.
    """
    nodes = chebyshev_nodes(eta, weights != 0, count)
    carry = joins_previous(risk)
    hazard = finite_hazard(hazard)
    jumps = hazard - previous(hazard)
    jumps = jumps if carry is None else jnp.where(carry, jumps, jnp.inf)

    def add_block(totals: tuple[Array, Array], block: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        time_total, row_total = totals
        basis, rate = nodes.basis(*block), jnp.exp(block[0])[None, :]
        survival, mass = jnp.exp(-rate * hazard[:, None]), basis * weights[:, None]
        decay = jnp.exp(-rate * finite_hazard(jumps)[:, None])
        # Those still followed are alive; the censored are alive with probability S(t) / S(t_i).
        presumed_alive = running_sum(jnp.where(risk.event[:, None], 0, mass), decay)
        everyone = stratum_totals(mass, risk)
        alive = everyone - running_sum(mass, carry) + presumed_alive
        by_time = jnp.sum(everyone * survival + alive * (1 - 2 * survival), axis=1)
        area = on_grid[:, None] * survival
        earlier = running_sum(area, carry) - area
        by_row = jnp.where(risk.event[:, None], stratum_totals(area, risk) - earlier, 0) - earlier
        return (time_total + by_time, row_total + jnp.sum(basis * by_row, axis=1)), None

    start = jnp.zeros_like(eta), running_sum(on_grid, carry) - on_grid
    by_time, by_row = loops.scan(add_block, start, (nodes.eta, nodes.barycentric))[0]
    return by_time, by_row, jnp.asarray(error_bound(nodes.span, nodes.eta.size))


@public("baseline", "grid", "nodes", shapes={"cumulative_hazard": "n"})
def explained_variation(
    eta: ArrayLike,
    risk: RiskSets,
    weights: ArrayLike | None = None,
    *,
    baseline: str = "kalbfleisch-prentice",
    grid: str = "deaths",
    nodes: int = 128,
    cumulative_hazard: ArrayLike | None = None,
    pooled: RiskSets | None = None,
) -> ExplainedVariation:
    """D, Dx, V, Vw, V1 and V2 of the curves S(t | x_i) = exp(-exp(eta_i) H(t)), in O(n nodes) time and O(n) memory.

    To limit follow-up to tau, censor the times there before building `risk`.

    Args:
        eta, weights: shape (n,), in the caller's row order.
        baseline: how H is estimated from these rows; see `cox_baseline`.
        grid: the times over which V1 and V2 average: "deaths", or "all" observed times.
        nodes: Chebyshev nodes in eta. 128 bound the error by 1e-9 while eta spans less than 16; see `.error_bound`.
        cumulative_hazard: H at each row's own time, from other data. With strata, H must not jump between the times of
            a stratum's rows: add rows of weight zero where it does.
        pooled: the same rows' risk sets without strata, when they are already at hand.

    Source: Schemper and Henderson (2000).

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.explained_variation(jnp.array([1.0, 0, 1, 0]), risk).V), 2)
    0.1
    """
    eta, sorted_w = in_position_order(eta, risk, weights)
    if cumulative_hazard is None:
        eta = eta - lax.stop_gradient(safe_divide(jnp.sum(sorted_w * eta), jnp.sum(sorted_w)))
        hazard = sorted_baseline(eta, risk, sorted_w, baseline).cumulative_hazard
    else:
        hazard = jnp.nan_to_num(sort_rows(jnp.asarray(cumulative_hazard, eta.dtype), risk), posinf=jnp.inf)
    if risk.stratum is None:
        marginal = marginal_accuracy(risk, sorted_w, grid)
        by_time, by_row, bound = _conditional_sums(eta, hazard, risk, sorted_w, grid_mass(marginal, risk), nodes)
        pooled, pooled_w = risk, sorted_w
    else:
        if pooled is None:
            pooled = risk_sets(unsort_rows(risk.time, risk), unsort_rows(risk.event, risk))
        pooled_w = sorted_weights(weights, pooled, eta.dtype)
        marginal = marginal_accuracy(pooled._replace(entries=risk.entries), pooled_w, grid)
        by_time, by_row, bound = _pool_strata(eta, hazard, risk, sorted_w, pooled, marginal, nodes)
    conditional = take(by_time, end_of_time(pooled)) / jnp.sum(pooled_w)
    return combine(marginal, pooled.time, pooled_w, conditional, safe_divide(by_row, marginal.known), bound)


def grid_mass(marginal: Marginal, risk: RiskSets) -> Array:
    """The grid's weight at each distinct time, at the last position of that time."""
    at_time = running_sum(marginal.grid, ties_previous(risk))
    return jnp.where(ends_time(risk), at_time, 0)


def _pool_strata(
    eta: Array, hazard: Array, risk: RiskSets, weights: Array, pooled: RiskSets, marginal: Marginal, nodes: int
) -> tuple[Array, Array, Array]:
    """`_conditional_sums` in pooled order. A stratum's sum moves only at its own times, so the moves are merged."""
    grid_so_far = running_sum(marginal.grid)
    earlier = sort_rows(unsort_rows(take(previous(grid_so_far), pooled.first), pooled), risk)
    on_grid = jnp.where(joins_next(risk), following(earlier), grid_so_far[-1]) - earlier  # type: ignore[arg-type]
    by_time, by_row, bound = _conditional_sums(eta, hazard, risk, weights, on_grid, nodes)
    moves = by_time - previous_in_stratum(by_time, risk)
    moves, by_row = (sort_rows(unsort_rows(values, risk), pooled) for values in (moves, by_row))
    return running_sum(moves), by_row, bound
