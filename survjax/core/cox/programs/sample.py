"""A Cox model's fit, residuals and baseline, and those of a replicate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from survjax.core.accuracy.dispersion import dispersion
from survjax.core.accuracy.explained import explained_variation
from survjax.core.cox.approach import approach
from survjax.core.cox.exact import solve_exact
from survjax.core.cox.fit import CoxData, cox_data, moments, solve_cox, sorted_loglik
from survjax.core.cox.prediction import hazard_parts, product_limit_parts
from survjax.core.cox.proportionality import Interaction, time_interaction
from survjax.core.cox.refits.blocks import near
from survjax.core.cox.refits.bootstrap import with_draw
from survjax.core.cox.residuals import Residuals, sorted_residuals
from survjax.core.curves.baseline import sorted_baseline, step_at
from survjax.core.curves.proportional import HazardParts
from survjax.core.inference.resampling import Draw, Scheme
from survjax.core.inference.sandwich import sandwich
from survjax.core.numerics.arrays import EitherArray
from survjax.core.numerics.newton import Solution, Start
from survjax.core.risk.sets import RiskSets, risk_sets, sort_rows, unsort_rows


class Sample(NamedTuple):
    """Padded arrays in the caller's row order. The added rows have weight zero, and come last in every order."""

    XT: np.ndarray  # (p, size): tables are stored by column, and the device transposes faster than NumPy
    risk: RiskSets
    weights: np.ndarray
    offset: np.ndarray | None

    @property
    def offset_or_zero(self) -> np.ndarray | float:
        """What is added to the linear predictor."""
        return 0 if self.offset is None else self.offset


def prepare(sample: Sample, ties: str, ridge: ArrayLike = 0.0, draw: Draw | None = None) -> CoxData:
    """The core's sorted form of a sample, or of one of its replicates. Runs on the device."""
    data = cox_data(sample.XT.T, sample.risk, sample.weights, ties if draw is None else "breslow", ridge, sample.offset)
    return data if draw is None else with_draw(data, ties, draw)


def prepare_near(sample: Sample, ties: str, ridge: Array, coef: Array) -> CoxData:
    """The same, with an offset that keeps exp(eta) in range near `coef`."""
    return near(coef, prepare(sample, ties, ridge))


def solve_sample(sample: Sample, ties: str, ridge: Array, max_iter: Array) -> tuple[Solution, Array]:
    """The solution from zero, and the centre of X."""
    data = prepare(sample, ties, ridge)
    return solve_cox(data, None, max_iter), data.centre


def solve_from_start(
    sample: Sample, ties: str, ridge: Array, max_iter: Array, start: Start, firth: bool, draw: Draw | None = None
) -> Solution:
    """The solution from any start, with or without Firth's penalty."""
    return solve_cox(prepare(sample, ties, ridge, draw), start, max_iter, firth)


def sample_residuals(coef: Array, sample: Sample, ties: str) -> Residuals:
    """In the caller's order."""
    data = prepare(sample, ties)
    return Residuals(*(unsort_rows(values, data.risk) for values in sorted_residuals(moments(coef, data), data)))


def sample_influence(coef: Array, covariance: Array, sample: Sample, ties: str) -> Array:
    """The weighted score residuals times the covariance, in the caller's order."""
    data = prepare(sample, ties)
    scores = sorted_residuals(moments(coef, data), data).score * data.weights[:, None]
    return unsort_rows(scores @ covariance, data.risk)


class Group(NamedTuple):
    """The padded rows of one group, of many that are fitted as a batch."""

    X: EitherArray
    time: EitherArray
    event: EitherArray
    weights: EitherArray
    start: EitherArray | None
    strata: EitherArray | None
    offset: EitherArray | None
    units: Array | None  # for a robust variance
    factors: Array | None  # on the influences, if weights count subjects


def solve_group(rows: Group, ties: str, ridge: Array, max_iter: Array) -> tuple[Solution, Array, Array]:
    """The solution, the centre of X, and the covariance to report."""
    risk = risk_sets(rows.time, rows.event, rows.start, rows.strata)
    data = cox_data(rows.X, risk, rows.weights, ties, ridge, rows.offset)
    found = solve_cox(data, None, max_iter)
    if rows.units is None:
        return found, data.centre, found.covariance
    influence = data.weights[:, None] * sorted_residuals(moments(found.coef, data), data).score @ found.covariance
    influence *= 1 if rows.factors is None else sort_rows(rows.factors, risk)[:, None]
    return found, data.centre, sandwich(influence, sort_rows(rows.units, risk), len(influence))


def solve_large(X: Array, sample: Sample, ties: str, ridge: Array, rough: Solution, every: int) -> Solution:
    """From a subsample's solution. X is centred and in position order, and the subsample had one row in `every`."""
    data = cox_data(X[:, :0], sample.risk, sample.weights, ties, ridge, sample.offset)._replace(X=X)
    null = sorted_loglik(jnp.broadcast_to(data.offset, data.weights.shape), data.risk, data.weights, data.terms)
    start = approach(data, rough.coef, rough.information * every, rough.covariance / every)
    return solve_cox(data, start)._replace(start_value=null, start_score_test=null * jnp.nan)


def solve_exact_sample(
    sample: Sample, max_ties: int, ridge: Array, max_iter: Array, start: Start | None, firth: bool
) -> Solution:
    """Under the exact rule for ties."""
    return solve_exact(sample.XT.T, sample.risk, max_ties, sample.weights, ridge, sample.offset, max_iter, start, firth)


def baseline_parts(coef: Array, sample: Sample, ties: str) -> HazardParts:
    """At every position, under Breslow's or Efron's rule."""
    data = prepare(sample, ties)
    return hazard_parts(moments(coef, data), data)


def product_limit_baseline(coef: Array, sample: Sample, reference_eta: Array) -> HazardParts:
    """The same for the Kalbfleisch-Prentice curve."""
    return product_limit_parts(coef, prepare(sample, "breslow"), reference_eta)


def interaction_with_time(
    coef: Array, aliased: Array, sample: Sample, ties: str, ridge: Array, g: Array, robust: bool
) -> Interaction:
    """`time_interaction` of a sample."""
    data = prepare(sample, ties, ridge)
    return time_interaction(moments(coef, data), data, aliased, g, robust)


def dispersions(survival: Array, time: Array, event: Array, *shared: Array) -> Array:
    """Of each row's curve."""
    return jax.vmap(lambda *row: dispersion(*row, *shared))(survival, time, event)


def replicate_baseline(
    number: Array, coef: Array, scheme: Scheme, sample: Sample, risk: RiskSets, baseline: str
) -> tuple[Array, Array, Array]:
    """A replicate's centred index of every row; and in position order, its weights and its baseline."""
    eta = coef @ sample.XT + sample.offset_or_zero
    eta = eta - sample.weights @ eta / jnp.sum(sample.weights)
    weights, terms = Draw(number, scheme).terms(risk, sort_rows(jnp.asarray(sample.weights), risk), "efron")
    curve = sorted_baseline(sort_rows(eta, risk), risk, weights, baseline, terms if baseline == "efron" else None)
    return eta, weights, curve.cumulative_hazard


def hazards_of_rows(baseline: Array, eta: Array, risk: RiskSets, times: Array) -> Array:
    """Each fitted row's cumulative hazard, from its stratum's baseline at the positions: times x rows."""
    strata = None if risk.stratum is None else unsort_rows(risk.stratum, risk)[None, :]
    return step_at(baseline, risk, times[:, None], strata) * jnp.exp(eta)[None, :]


def replicate_hazards(number: Array, coef: Array, times: Array, scheme: Scheme, sample: Sample, ties: str) -> Array:
    """A replicate's cumulative hazards of all rows: times x rows."""
    risk = sample.risk
    eta, _, hazard = replicate_baseline(number, coef, scheme, sample, risk, ties)
    return hazards_of_rows(hazard, eta, risk, times)


def replicate_risks(number: Array, coef: Array, times: Array, scheme: Scheme, sample: Sample, ties: str) -> Array:
    """A replicate's risks of all rows: times x rows."""
    return -jnp.expm1(-replicate_hazards(number, coef, times, scheme, sample, ties))


class FollowUp(NamedTuple):
    """The risk sets that the measures need."""

    risk: RiskSets
    pooled: RiskSets | None


def cox_replicate_variation(
    member: tuple[Array, Array], scheme: Scheme, sample: Sample, followed: FollowUp, baseline: str, nodes: int
) -> Array:
    """D, Dx and V of a replicate's curves: on the replicate, then on the original rows."""
    number, coef = member
    risk, pooled = followed
    eta, weights, hazard = replicate_baseline(number, coef, scheme, sample, risk, baseline)
    by_row = unsort_rows(hazard, risk)
    found = [
        explained_variation(eta, risk, rows, nodes=nodes, cumulative_hazard=by_row, pooled=pooled)
        for rows in (unsort_rows(weights, risk), sample.weights)
    ]
    return jnp.array([(measures.D, measures.Dx, measures.V) for measures in found])
