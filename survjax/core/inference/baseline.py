"""The infinitesimal jackknife of a baseline hazard, for bands that allow for clusters and sampling weights.

A cluster's influence on the logarithm of a jump is its share of that time's events, less its share of the risk.
These derivatives are written out, since JAX would take a pass over all rows for each cluster. A test holds them equal
to the estimate's own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from survjax.core.curves.baseline import accumulate
from survjax.core.curves.jackknife import jackknife_variance
from survjax.core.curves.proportional import HazardParts
from survjax.core.inference.sandwich import sum_by
from survjax.core.numerics.arrays import EitherArray, safe_divide, take, with_ones
from survjax.core.risk.sets import RiskSets, previous_in_stratum, sort_rows, sum_at_risk
from survjax.core.risk.terms import in_position_order, relative_risks


def robust_sums(
    eta: Array,
    hazard: Array,
    shares: Array,
    errors: Array,
    risk: RiskSets,
    weights: Array,
    cluster: Array,
    start: Array | None,
    factors: Array,
) -> tuple[Array, Array]:
    """At each position, the variance of a baseline were the coefficients known, and its covariance with them.

    Args: hazard: the cumulative one, at the positions. shares: as in `AtSteps`. errors: (n, p) those of each row's
        cluster in the coefficients. factors: on the rows' influences.
    """
    eta, case = in_position_order(eta, risk, weights)
    relative = relative_risks(eta, risk, case)[0]
    errors = sort_rows(errors * factors[:, None], risk)
    jumps = take(hazard - previous_in_stratum(hazard, risk), risk.first)
    per_weight = safe_divide(jumps * sort_rows(shares, risk), case)[:, None]
    sums = sum_at_risk((case * relative)[:, None] * with_ones(errors), risk)
    deviations = errors - safe_divide(sums[:, 1:], sums[:, :1])
    variance = jackknife_variance(
        risk, weights, cluster, start, per_weight, jnp.ones_like(per_weight), relative, factors
    )
    return variance, accumulate(case[:, None] * per_weight * deviations, risk)


def with_robust_variance(
    parts: HazardParts, variance: EitherArray, cross: EitherArray, covariance: EitherArray
) -> HazardParts:
    """The parts with which `predicted_hazard` gives the robust variance at any one time, from `robust_sums`.

    What moves with the coefficients joins their term, and the rest is uncorrelated with them.
    """
    xp = covariance.__array_namespace__()
    scale = xp.sqrt(xp.where(xp.diagonal(covariance) > 0, xp.diagonal(covariance), 1))
    slopes = cross / scale @ xp.linalg.pinv(covariance / xp.outer(scale, scale), 1e-12, hermitian=True) / scale
    return parts._replace(variance=xp.maximum(variance - xp.sum(slopes * cross, axis=1), 0), mean=parts.mean - slopes)


def sums_by_step(places: EitherArray, cluster: ArrayLike, values: EitherArray, steps: int, clusters: int) -> np.ndarray:
    """The values summed by place and cluster: (steps, clusters). The place -1 is left out."""
    sums = sum_by((places + 1) * clusters + cluster, values[:, None], (steps + 1) * clusters)
    return sums[clusters:].reshape(steps, clusters)


class Spell(NamedTuple):
    """The steps in (entry, last] at which each row is at risk."""

    entry: np.ndarray
    last: np.ndarray
    mass: np.ndarray  # its weight times its relative risk
    fading: np.ndarray | float = 1.0  # (steps,) a factor on every row's mass


class AtSteps(NamedTuple):
    """The rows of a baseline with `size` jumps. They fail, if at all, at the end of the first of their spells."""

    size: int
    spells: tuple[Spell, ...]
    shares: np.ndarray  # each row's part, as an event, in the logarithm of its jump; 0 if it is censored

    @classmethod
    def of(cls, count: int, spell: Spell, events: np.ndarray, ties: str = "breslow") -> "AtSteps":
        """Under either rule for ties. Args: events: each row's weight if it fails, and otherwise 0."""
        deaths = np.flatnonzero(events)
        deaths = deaths[np.argsort(spell.last[deaths], kind="stable")]
        step, shares = spell.last[deaths], np.zeros(len(events))
        shares[deaths] = events[deaths] / np.bincount(step, events[deaths])[step]
        rows = cls(count, (spell,), shares)
        if ties == "efron" and not np.diff(step).all():  # a tied death also leaves the risk set in part
            fraction = (np.arange(len(step)) - np.searchsorted(step, step)) / np.bincount(step)[step]
            inverse = 1 / (rows.at_risk()[step, 0] - fraction * np.bincount(step, spell.mass[deaths])[step])
            spared = np.bincount(step, fraction * inverse**2)[step] / np.bincount(step, inverse)[step]
            shares[deaths] += spell.mass[deaths] * spared
        return rows

    def at_risk(self, cluster: np.ndarray | int = 0, width: int = 1, factors: np.ndarray | float = 1.0) -> np.ndarray:
        """The mass of each cluster: (steps, clusters)."""
        total = np.zeros((self.size, width))
        for entry, last, mass, fading in self.spells:
            leaves, enters = (sums_by_step(at, cluster, mass * factors, self.size, width) for at in (last, entry))
            total += np.cumsum((leaves - enters)[::-1], axis=0)[::-1] * np.reshape(fading, (-1, 1))
        return total

    def _totals(self) -> tuple[np.ndarray, np.ndarray]:
        """Each step's sum of shares, and one over its mass; or 0 if it has no event."""
        shares = np.bincount(self.spells[0].last + 1, self.shares, self.size + 1)[1:]
        return shares, 1 / np.where(shares > 0, self.at_risk()[:, 0], np.inf)

    def shifts(self, cluster: np.ndarray, width: int, factors: np.ndarray, is_left_out: bool = False) -> np.ndarray:
        """Each cluster's influence on the logarithm of each jump: (steps, clusters).

        Args: factors: on the rows' influences. is_left_out: give the share of each jump that is lost without the
            cluster, which under Breslow's rule is exact. That is 0 if no other cluster is at risk.
        """
        shares, per_mass = (part[:, None] for part in self._totals())
        at_risk = self.at_risk(cluster, width, factors) * per_mass
        found = sums_by_step(self.spells[0].last, cluster, self.shares * factors, self.size, width) - shares * at_risk
        return found / np.where(at_risk < 1 - 1e-9, 1 - at_risk, 1) if is_left_out else found

    def along(self, moves: np.ndarray) -> np.ndarray:
        """The derivatives of the jumps' logarithms as the rows' log weights move: from (rows, k) to (steps, k)."""
        together = np.zeros(len(moves), int)
        return np.hstack([np.zeros((self.size, 0)), *(self.shifts(together, 1, move) for move in moves.T)])

    def influence(self) -> Callable[[np.ndarray], np.ndarray]:
        """`shifts` of the rows, transposed, as a function of a gradient: from (steps, m) to (rows, m)."""
        per_mass = np.multiply(*self._totals())

        def apply(gradient: np.ndarray) -> np.ndarray:
            """One column at a time, which stays in the cache. Place -1 reads the zero at the end."""
            found, table = np.empty((gradient.shape[1], len(self.shares))), np.zeros(self.size + 1)
            for column, result in zip(gradient.T, found):
                table[:-1] = column
                np.multiply(self.shares, table[self.spells[0].last], out=result)
                for entry, last, mass, fading in self.spells:
                    np.cumsum(fading * per_mass * column, out=table[:-1])
                    result -= mass * (table[last] - table[entry])
            return found.T

        return apply
