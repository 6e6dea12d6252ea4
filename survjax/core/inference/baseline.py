"""The infinitesimal jackknife of a baseline hazard, for bands that allow for clusters and sampling weights.

A cluster's influence on the logarithm of a jump is its share of that time's events, less its share of the risk.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax.core.cox.prediction import HazardParts
from survjax.core.curves.baseline import accumulate
from survjax.core.curves.jackknife import jackknife_variance
from survjax.core.inference.sandwich import sum_by
from survjax.core.numerics.arrays import safe_divide, take, with_ones
from survjax.core.risk.sets import RiskSets, previous_in_stratum, sort_rows, sum_at_risk, sum_events
from survjax.core.risk.terms import in_position_order, relative_risks


def robust_sums(
    eta: Array, hazard: Array, influence: Array, risk: RiskSets, weights: Array, cluster: Array, start: Array | None
) -> tuple[Array, Array]:
    """At each position, the variance of a baseline were the coefficients known, and its covariance with them.

    Args: hazard: the cumulative one, at the positions. influence: (n, p) of each row's cluster on the coefficients.
    """
    eta, case = in_position_order(eta, risk, weights)
    relative = relative_risks(eta, risk, case)[0]
    influence = sort_rows(influence, risk)
    jumps = take(hazard - previous_in_stratum(hazard, risk), risk.first)
    per_death = safe_divide(jumps, sum_events(case, risk))[:, None]
    sums = sum_at_risk((case * relative)[:, None] * with_ones(influence), risk)
    deviations = influence - safe_divide(sums[:, 1:], sums[:, :1])
    variance = jackknife_variance(risk, weights, cluster, start, per_death, jnp.ones_like(per_death), relative)
    return variance, accumulate(case[:, None] * per_death * deviations, risk)


def with_robust_variance(parts: HazardParts, variance: Any, cross: Any, covariance: Any) -> HazardParts:
    """The parts with which `predicted_hazard` gives the robust variance at any one time, from `robust_sums`.

    What moves with the coefficients joins their term, and the rest is uncorrelated with them.
    """
    xp = covariance.__array_namespace__()
    scale = xp.sqrt(xp.where(xp.diagonal(covariance) > 0, xp.diagonal(covariance), 1))
    slopes = cross / scale @ xp.linalg.pinv(covariance / xp.outer(scale, scale), 1e-12, hermitian=True) / scale
    return parts._replace(variance=xp.maximum(variance - xp.sum(slopes * cross, axis=1), 0), mean=parts.mean - slopes)


def sums_by_step(places: Any, cluster: Any, values: Any, steps: int, clusters: int) -> Any:
    """The values summed by place and cluster: (steps, clusters). The place -1 is left out."""
    sums = sum_by((places + 1) * clusters + cluster, values[:, None], (steps + 1) * clusters)
    return sums[clusters:].reshape(steps, clusters)


def jump_shifts(
    entry: Any, last: Any, mass: Any, events: Any, cluster: Any, shape: tuple[int, int], carried: Any = 0.0
) -> Any:
    """Each cluster's influence on the logarithm of each jump, in a table of this shape: (steps, clusters).

    Args: entry, last: each row is at risk at the steps in (entry, last]. mass: its weight times its relative risk.
        events: its weight if it fails, and otherwise 0. carried: the mass of rows that stay at risk past their time.
    """
    xp = mass.__array_namespace__()
    changes = sums_by_step(last, cluster, mass, *shape) - sums_by_step(entry, cluster, mass, *shape)
    at_risk = xp.cumsum(changes[::-1], axis=0)[::-1] + carried
    failed = sums_by_step(last, cluster, events, *shape)
    happens = failed.any(axis=1, keepdims=True)
    failed, at_risk = (part / xp.where(happens, part.sum(axis=1, keepdims=True), xp.inf) for part in (failed, at_risk))
    return failed - at_risk


def jump_influence(
    count: int, entry: np.ndarray, last: np.ndarray, mass: np.ndarray, events: np.ndarray, carried: Any = ()
) -> Callable[[np.ndarray], np.ndarray]:
    """`jump_shifts` of the rows, transposed, as a function of a gradient: from (count, m) to (rows, m).

    Args: carried: for rows that stay at risk past their time, a list of their mass, its factor at each step, and the
        last step of their stratum.
    """

    def at_risk(low: np.ndarray, high: np.ndarray, own: np.ndarray) -> np.ndarray:
        changes = np.bincount(high + 1, own, count + 1) - np.bincount(low + 1, own, count + 1)
        return np.cumsum(changes[::-1])[::-1][1:]

    spells = [(entry, last, mass, np.ones(count)), *((last, end, own, factor) for own, factor, end in carried)]
    failed = np.bincount(last + 1, events, count + 1)[1:]
    total = sum(factor * at_risk(low, high, own) for low, high, own, factor in spells)
    per_event, per_mass = (1 / np.where(failed > 0, part, np.inf) for part in (failed, total))

    def apply(gradient: np.ndarray) -> np.ndarray:
        """One column at a time, which stays in the cache. Place -1 reads the zero at the end."""
        found, table = np.empty((gradient.shape[1], len(last))), np.zeros(count + 1)
        for column, result in zip(gradient.T, found):
            np.multiply(column, per_event, out=table[:-1])
            np.multiply(events, table[last], out=result)
            for low, high, own, factor in spells:
                np.cumsum(factor * per_mass * column, out=table[:-1])
                result -= own * (table[high] - table[low])
        return found.T

    return apply
