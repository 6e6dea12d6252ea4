"""The competing-risks models' fits, and the coefficients and risks of their replicates."""

from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.competing.fine_gray import (
    FineGrayData,
    FineGrayFit,
    fine_gray_baseline,
    fine_gray_data,
    fine_gray_expected,
    fine_gray_fit,
)
from survjax.core.competing.incidence import crude_probability, cumulative_incidence
from survjax.core.competing.piecewise import PiecewiseFit, piecewise_fit
from survjax.core.curves.baseline import step_at
from survjax.core.numerics.arrays import take
from survjax.core.numerics.newton import MAX_ITER, Status, refit_status
from survjax.core.programs.cox import Sample, hazards_of_rows, replicate_baseline
from survjax.core.refits.bootstrap import Scheme, resampled, row_counts
from survjax.core.risk.sets import RiskSets, previous_in_stratum, stratum_codes, unsort_rows


def fit_fine_gray(sample: Sample, competing: Array, groups: Array | None, ridge: Array, max_iter: Any) -> FineGrayFit:
    """Of one cause."""
    options = {"offset": sample.offset, "max_iter": max_iter, "groups": groups, "robust": True}
    return fine_gray_fit(sample.XT.T, sample.risk, competing, sample.weights, ridge, **options)


def _fine_gray_data(sample: Sample, competing: Array, groups: Array | None) -> FineGrayData:
    return fine_gray_data(sample.XT.T, sample.risk, competing, sample.weights, offset=sample.offset, groups=groups)


def fine_gray_sums(coef: Array, sample: Sample, competing: Array, groups: Array | None) -> tuple[Array, ...]:
    """The baseline's sums, the centre of X, G(t-), and in the caller's order the weights that are carried on."""
    data = _fine_gray_data(sample, competing, groups)
    return fine_gray_baseline(coef, data), data.cox.centre, data.follow_up, unsort_rows(data.carried, sample.risk)


def fine_gray_expectations(coef: Array, sample: Sample, competing: Array, groups: Array | None) -> Array:
    """`fine_gray_expected` of a sample."""
    return fine_gray_expected(coef, _fine_gray_data(sample, competing, groups))


def refit_fine_gray(
    number: Array, ridge: Array, aliased: Array, scheme: Scheme, sample: Sample, competing: Array, groups: Array | None
) -> tuple[Array, Array]:
    """A replicate's coefficients and status."""
    fit = fit_fine_gray(resampled(sample, number, scheme), competing, groups, ridge, MAX_ITER)
    return fit.coef, refit_status(fit, aliased)


def fine_gray_risks(
    number: Array, coef: Array, times: Array, places: Array, scheme: Scheme, sample: Sample, *rest: Any
) -> Array:
    """A replicate's risks of one cause, whose coefficients have these `places`: times x rows."""
    risk, coef = sample.risk, take(coef, places)
    sums, centre, *_ = fine_gray_sums(coef, resampled(sample, number, scheme), *rest)
    eta = coef @ (sample.XT - centre[:, None]) + sample.offset_or_zero
    return -jnp.expm1(-hazards_of_rows(sums[:, 0], eta, risk, times))


def fit_one_rate(arrays: tuple, ridge: Array, max_iter: Any, counts: Any = 1) -> PiecewiseFit:
    """Of one cause, with the weights times `counts`."""
    XT, exposureT, status, weights, offset = arrays
    found = piecewise_fit(
        XT.T, exposureT.T, status, 1, weights * counts, ridge, offset=offset, max_iter=max_iter, robust=False
    )
    return jax.tree.map(lambda part: part[0], found)


def refit_rate(
    number: Array, scheme: Scheme, arrays: tuple, ridge: Array, aliased: Array, centre: Array
) -> tuple[Array, Array]:
    """A replicate's log rates at X = 0 and coefficients, and its status."""
    fit = fit_one_rate(arrays, ridge, MAX_ITER, row_counts(number, scheme))
    coef = jnp.append(fit.intercept - centre @ fit.coef, fit.coef)
    return coef, jnp.where(jnp.isinf(coef).any(), Status.INFINITE_COEFFICIENT.value, refit_status(fit, aliased))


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
    number: Array, coef: Array, times: Array, rows: tuple, loading: Array, columns: Array, edges: Array, cause: Any
) -> Array:
    """Under piecewise rates. Args: rows: X and the offset."""
    eta = rows[0] @ take(coef, columns).T + rows[1][:, None]
    rates = jnp.exp((loading @ coef)[None] + eta[:, None, :])
    found = jax.lax.map(lambda time: jax.vmap(lambda own: crude_probability(own, edges, 0.0, time))(rates), times)
    return _chosen(found, cause)
