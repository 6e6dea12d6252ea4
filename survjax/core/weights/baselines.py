"""A Cox model as a function of the rows' weights, for the estimates that rest on one of censoring."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from survjax.core.cox.fit import solve_cox
from survjax.core.cox.programs.sample import Sample, baseline_parts, prepare
from survjax.core.numerics.arrays import EitherArray, take
from survjax.core.numerics.interpolation import chebyshev_nodes
from survjax.core.numerics.newton import has_failed
from survjax.core.risk.sets import previous_in_stratum, stratum_codes


class Refitted(NamedTuple):
    """Its coefficients and its baseline."""

    coef: Array
    centre: Array
    hazard: Array  # cumulative, at each position and then at time 0

    def eta(self, XT: EitherArray) -> Array:
        """The centred linear predictor of some rows."""
        return self.coef @ (XT - self.centre[:, None])


class CoxRefit(NamedTuple):
    """A fit's rows and options."""

    sample: Sample
    ties: str
    jumps: str  # the rule for ties in its baseline
    ridge: EitherArray
    near: EitherArray | None  # the coefficients

    def under(self, weights: Array) -> Refitted:
        """The fit under these weights, in place of its own. It is NaN if that fails."""
        data = prepare(sample := self.sample._replace(weights=weights), self.ties, self.ridge)  # type: ignore[arg-type]
        found = solve_cox(data, None if self.near is None else jnp.asarray(self.near))
        hazard = baseline_parts(found.coef, sample, self.jumps).hazard
        return Refitted(found.coef, data.centre, jnp.where(has_failed(found), jnp.nan, jnp.append(hazard, 0)))


class Censoring(NamedTuple):
    """A Cox model of censoring, with a row for each subject. Failures go ahead of censorings at the same time."""

    rows: CoxRefit
    strata: EitherArray  # (n,)
    before: EitherArray  # (strata, n) the place in each one's baseline that is just before each row's time
    nodes: int  # for `fading`

    def own_hazards(self, fit: Refitted) -> Array:
        """Each row's baseline, just before its own time."""
        return take(fit.hazard, jnp.take_along_axis(jnp.asarray(self.before), jnp.asarray(self.strata)[None], 0)[0])

    def hazards(self, weights: Array, horizon: Array) -> Array:
        """Minus the log probability that each row is uncensored at its own time, or else at the horizon."""
        fit, risk = self.rows.under(weights), self.rows.sample.risk
        jumps = fit.hazard[:-1] - previous_in_stratum(fit.hazard[:-1], risk)
        sums = jax.ops.segment_sum(jnp.where(risk.time <= horizon, jumps, 0), stratum_codes(risk), len(self.before))
        own, whole = self.own_hazards(fit), take(sums, self.strata)
        return jnp.exp(fit.eta(self.rows.sample.XT)) * jnp.where(lax.stop_gradient(own < whole), own, whole)

    def fading(self, weights: Array) -> tuple[Array, Array]:
        """G_i(t_j-) / G_i(t_i-) as shares[i] @ curves[j], by interpolation in the index: both are (n, columns)."""
        fit = self.rows.under(weights)
        nodes = chebyshev_nodes(eta := fit.eta(self.rows.sample.XT), weights != 0, self.nodes)
        basis = nodes.basis(nodes.eta.ravel(), nodes.barycentric.ravel())
        basis *= jnp.exp(jnp.where(weights != 0, jnp.exp(eta) * self.own_hazards(fit), 0))[:, None]
        is_in = jnp.asarray(self.strata)[:, None] == jnp.arange(len(self.before))[None, :]
        curves = jnp.exp(-take(fit.hazard, self.before).T[:, :, None] * jnp.exp(nodes.eta.ravel())[None, None, :])
        return (is_in[:, :, None] * basis[:, None, :]).reshape(len(eta), -1), curves.reshape(len(eta), -1)
