"""The competing-risks models' fits, and the coefficients and risks of their replicates."""

from itertools import accumulate

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.cox.programs.sample import Sample, hazards_of_rows, replicate_baseline
from survjax.core.curves.baseline import step_at
from survjax.core.inference.resampling import Draw, Scheme, drawn
from survjax.core.multistate.fine_gray import (
    FineGrayData,
    FineGrayFit,
    fine_gray_baseline,
    fine_gray_data,
    fine_gray_expected,
    fine_gray_fit,
    fit_with_censoring,
    with_censoring,
)
from survjax.core.multistate.incidence import (
    aalen_johansen,
    aalen_johansen_errors,
    crude_probability,
    cumulative_incidence,
)
from survjax.core.multistate.piecewise import PiecewiseFit, piecewise_fit
from survjax.core.numerics.arrays import take
from survjax.core.numerics.newton import Status
from survjax.core.risk.sets import RiskSets, previous_in_stratum, stratum_codes, unsort_rows
from survjax.core.weights.baselines import Censoring


def fit_fine_gray(
    sample: Sample,
    competing: Array,
    groups: Array | Censoring | None,
    ridge: Array,
    max_iter: int,
    draw: Draw | None = None,
) -> FineGrayFit:
    """Fine and Gray's model of one cause. A replicate has its own curve of censoring."""
    weights = drawn(sample.weights, draw)
    if isinstance(groups, Censoring):
        return fit_with_censoring(sample._replace(weights=weights), competing, groups, ridge, max_iter)
    return fine_gray_fit(
        sample.XT.T,
        sample.risk,
        competing,
        weights,
        ridge,
        offset=sample.offset,
        max_iter=max_iter,
        groups=groups,
        robust=True,
    )


def _fine_gray_data(sample: Sample, competing: Array, groups: Array | Censoring | None) -> FineGrayData:
    if isinstance(groups, Censoring):
        return with_censoring(_fine_gray_data(sample, competing, None), groups, jnp.asarray(sample.weights))
    return fine_gray_data(sample.XT.T, sample.risk, competing, sample.weights, offset=sample.offset, groups=groups)


def fine_gray_sums(
    coef: Array, sample: Sample, competing: Array, groups: Array | Censoring | None
) -> tuple[Array, ...]:
    """The baseline's sums, the centre of X, G(t-), and in the caller's order the weights that are carried on."""
    data = _fine_gray_data(sample, competing, groups)
    return fine_gray_baseline(coef, data), data.cox.centre, data.follow_up, unsort_rows(data.carried, sample.risk)


def fine_gray_expectations(coef: Array, sample: Sample, competing: Array, groups: Array | Censoring | None) -> Array:
    """`fine_gray_expected` of a sample."""
    return fine_gray_expected(coef, _fine_gray_data(sample, competing, groups))


def fine_gray_risks(
    number: Array,
    coef: Array,
    times: Array,
    places: Array,
    scheme: Scheme,
    sample: Sample,
    competing: Array,
    groups: Array | Censoring | None,
) -> Array:
    """A replicate's risks of one cause, whose coefficients have these `places`: times x rows."""
    risk, coef = sample.risk, take(coef, places)
    replicate = sample._replace(weights=drawn(sample.weights, Draw(number, scheme)))
    sums, centre, *_ = fine_gray_sums(coef, replicate, competing, groups)
    eta = coef @ (sample.XT - centre[:, None]) + sample.offset_or_zero
    return -jnp.expm1(-hazards_of_rows(sums[:, 0], eta, risk, times))


def fit_one_rate(arrays: tuple, ridge: Array, max_iter: int, draw: Draw | None = None) -> PiecewiseFit:
    """The rates of one cause. In a replicate `coef` has the periods' log rates first, and an empty period fails."""
    XT, exposureT, status, weights, offset = arrays
    found = piecewise_fit(
        XT.T, exposureT.T, status, 1, drawn(weights, draw), ridge, offset=offset, max_iter=max_iter, robust=False
    )
    found = jax.tree.map(lambda part: part[0], found)
    if draw is None:
        return found
    status = jnp.where(jnp.isinf(found.intercept).any(), Status.INFINITE_COEFFICIENT.value, found.status)
    return found._replace(coef=jnp.append(found.intercept, found.coef), status=status)


def _chosen(incidence: Array, cause: int | None) -> Array:
    return jnp.sum(incidence, axis=-1) if cause is None else incidence[..., cause]


def _incidences(
    eta: Array, hazard: Array, risk: RiskSets, strata: Array, times: Array, cause: int | None, step: str
) -> Array:
    """Times x rows. Args: eta, strata: of those rows. hazard: (positions, causes or 1) the cumulative baselines."""
    jumps, codes = hazard - previous_in_stratum(hazard, risk), stratum_codes(risk)

    def of_row(row: tuple[Array, Array]) -> Array:
        own_eta, stratum = row
        found = cumulative_incidence(jnp.where((codes == stratum)[:, None], jumps * jnp.exp(own_eta)[None, :], 0), step)
        return step_at(_chosen(found.incidence, cause), risk, times, stratum)

    return jax.lax.map(of_row, (eta, strata), batch_size=32).T


def cause_specific_risks(
    number: Array,
    coef: Array,
    times: Array,
    scheme: Scheme,
    samples: list[Sample],
    ties: str,
    cause: int | None,
    step: str,
) -> Array:
    """The causes' risk sets differ only in the order of tied rows, so their positions have the same times."""
    coefs = jnp.split(coef, list(accumulate(len(sample.XT) for sample in samples[:-1])))
    by_cause = [replicate_baseline(number, own, scheme, rows, rows.risk, ties) for own, rows in zip(coefs, samples)]
    eta, _, hazard = (jnp.stack(part, axis=1) for part in zip(*by_cause))
    risk = samples[0].risk
    return _incidences(eta, hazard, risk, unsort_rows(stratum_codes(risk), risk), times, cause, step)


def shared_risks(
    number: Array,
    coef: Array,
    times: Array,
    copies: Array,
    scheme: Scheme,
    sample: Sample,
    ties: str,
    cause: int | None,
    step: str,
) -> Array:
    """The causes have one baseline. Args: copies: (rows, causes) the places of each row's."""
    risk = sample.risk
    eta, _, hazard = replicate_baseline(number, coef, scheme, sample, risk, ties)
    strata = take(unsort_rows(stratum_codes(risk), risk), copies[:, 0])
    return _incidences(take(eta, copies), hazard[:, None], risk, strata, times, cause, step)


def rate_risks(
    number: Array,
    coef: Array,
    times: Array,
    rows: tuple,
    loading: Array,
    columns: Array,
    edges: Array,
    cause: int | None,
) -> Array:
    """Under piecewise rates. Args: rows: X and the offset."""
    eta = rows[0] @ take(coef, columns).T + rows[1][:, None]
    rates = jnp.exp((loading @ coef)[None] + eta[:, None, :])
    found = jax.lax.map(lambda time: jax.vmap(lambda own: crude_probability(own, edges, 0.0, time))(rates), times)
    return _chosen(found, cause)


def incidence_table(
    risk: RiskSets, cause: Array, n_causes: int, weights: Array, cluster: Array, start: Array | None, factors: Array
) -> list[Array]:
    """At each position: survival and the incidences, and their standard errors."""
    found = (
        aalen_johansen(risk, cause, n_causes, weights),
        aalen_johansen_errors(risk, cause, n_causes, weights, cluster, start, factors),
    )
    return [jnp.column_stack(part) for part in found]


def incidence_estimates(weights: Array, risk: RiskSets, cause: Array, n_causes: int) -> Array:
    """Those of `incidence_table`."""
    return jnp.column_stack(aalen_johansen(risk, cause, n_causes, weights))
