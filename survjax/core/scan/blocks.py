"""Score tests and whole fits of a block of markers, which share every pass over the rows. Arrays are rows x markers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from survjax.core.cox.fit import CoxData, expected_events, information_times_columns, moments, solve_cox
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import expand, safe_divide, take
from survjax.core.numerics.newton import Solution, Status, standard_errors
from survjax.core.numerics.secant import quasi_newton
from survjax.core.refits.blocks import TOLERANCE, near
from survjax.core.refits.by_array import cross
from survjax.core.risk.terms import Terms, likelihood_terms, per_denominator, row_sums, term_sums

_MAX_CORRECTIONS = 8


class NullFit(NamedTuple):
    """The fit without any marker, and what every marker's test needs of it, in position order."""

    data: CoxData
    fit: Solution
    mass: Array  # w exp(eta)
    expected: Array
    residuals: Array  # weighted martingale residuals
    spread: Array  # each term's weight over its squared denominator
    bent: Array  # (n, p) the information in eta, times X


class MarkerFits(NamedTuple):
    """A value for each marker."""

    coef: Array
    se: Array
    status: Array
    n_missing: Array


def null_fit(data: CoxData, fit: Solution) -> NullFit:
    """From the data and their solution."""
    data = near(fit.coef, data)
    at = moments(fit.coef, data)
    mass, expected = data.weights * at.relative, expected_events(at, data)
    bent = information_times_columns(at, data)
    residuals = jnp.where(data.risk.event, data.weights, 0) - expected
    return NullFit(data, fit, mass, expected, residuals, per_denominator(at.hazard, at.denominators, data.terms), bent)


def _dot(row_weights: Array, values: Array) -> Array:
    return cross(row_weights[:, None], values)[:, 0]


def _sum(values: Array) -> Array:
    """Down the rows, as a product, which is faster on a CPU than XLA's sum."""
    return _dot(jnp.ones(len(values), values.dtype), values)


class Reading(NamedTuple):
    """How the markers are matched to the null fit."""

    rows: Any  # of the markers, at each position
    code: Any  # of a missing value besides NaN, or None
    drop: bool  # a marker's missing rows, which otherwise have its mean


def is_missing_in(markers: Array, code: Any) -> Array:
    """Marks NaN, and any other code for a missing value."""
    return markers != markers if code is None else (markers != markers) | (markers == code)


def centred(markers: Array, is_known: Array, mean: Array) -> Array:
    """Less their means, or zero where they are not known. A constant's rounding error must not pass for a marker."""
    gaps = markers.astype(mean.dtype) - mean
    return jnp.where(is_known & ~(jnp.abs(gaps) < 1024 * jnp.finfo(gaps.dtype).eps * jnp.abs(mean)), gaps, 0)


def centred_markers(markers: Array, reading: Reading, weights: Array) -> tuple[Array, Array]:
    """Some markers in position order and `centred`; and where they are missing."""
    markers, present = take(markers, reading.rows), (weights != 0)[:, None]
    is_known = present & ~is_missing_in(markers, reading.code)
    total = _dot(weights, jnp.where(is_known, markers.astype(weights.dtype), 0))
    mean = safe_divide(total, _dot(weights, is_known.astype(weights.dtype)))
    return centred(markers, is_known, mean[None, :]), present & ~is_known


class ScoreSums(NamedTuple):
    """What the markers' score tests are made of."""

    products: Array  # (k, 1 + p) the score, and the information shared with X
    second_moment: Array
    of_means: Array  # the deaths' sum of the squared risk-set means


def score_sums(markers: Array, null: NullFit) -> ScoreSums:
    """Of centred markers."""
    sums = term_sums(null.mass[:, None] * markers, null.data.risk, null.data.terms)
    products = cross(jnp.column_stack([null.residuals, null.bent]), markers)
    return ScoreSums(products, _dot(null.expected, markers**2), _dot(null.spread, sums**2))


def count_missing(is_missing: Array, like: Array) -> Array:
    """For each marker, in the type of `like`."""
    return _sum(is_missing.astype(like.dtype))


def _scores(sums: ScoreSums, null: NullFit) -> tuple[Array, Array, Array]:
    """The scores; their variances given X, or zero if nothing is left; and the markers' regressions on X, (k, p)."""
    shared = sums.products[:, 1:]
    slopes = shared @ null.fit.covariance
    variance = sums.second_moment - sums.of_means - jnp.sum(slopes * shared, axis=1)
    is_lost = variance <= float(jnp.finfo(variance.dtype).eps) ** 0.7 * sums.second_moment
    return sums.products[:, 0], jnp.where(is_lost & jnp.isfinite(sums.second_moment), 0, variance), slopes


def _outcome(coef: Array, variance: Array, n_missing: Array) -> MarkerFits:
    """Args: variance: of the score."""
    status = jnp.where(jnp.isfinite(coef + variance), 0, Status.NON_FINITE.value)
    status = jnp.where(variance == 0, Status.SINGULAR.value, status).astype(jnp.int32)
    coef, se = (jnp.where(status == 0, values, jnp.nan) for values in (coef, variance**-0.5))
    return MarkerFits(coef, se, status, n_missing.astype(jnp.int32))


def score_tests(sums: ScoreSums, n_missing: Array, null: NullFit) -> MarkerFits:
    """`coef` is one Newton step from zero, so that coef / se is the test's z."""
    score, variance, _ = _scores(sums, null)
    return _outcome(score / variance, variance, n_missing)


class _Lanes(NamedTuple):
    """Each marker's model. Its weights and terms are common to all, unless rows are dropped."""

    markers: Array
    weights: Array  # (n, 1 or k)
    terms: Terms
    data: CoxData

    def sums(self, coef: Array) -> tuple[Array, Array, Array]:
        """At (k, p + 1) coefficients, the marker's last: the weighted risks, the denominators and the hazards."""
        eta = jnp.matmul(self.data.X, coef[:, :-1].T, precision="highest") + self.markers * coef[None, :, -1]
        mass = self.weights * jnp.exp(eta + jnp.reshape(self.data.offset, (-1, 1)))
        weight = expand(self.terms.weight, mass)
        denominators = jnp.where(weight != 0, term_sums(mass, self.data.risk, self.terms), 1)
        return mass, denominators, weight / denominators

    def over_terms(self, values: Array) -> Array:
        return row_sums(values, self.data.risk, self.terms)

    def score(self, coef: Array) -> Array:
        mass, _, hazard = self.sums(coef)
        residuals = jnp.where(self.data.risk.event[:, None], self.weights, 0) - mass * self.over_terms(hazard)
        return jnp.column_stack([cross(self.data.X, residuals), _sum(residuals * self.markers)])

    def information(self, coef: Array) -> Callable[[Array], Array]:
        """The information in eta, as a product with a column for each marker."""
        mass, denominators, hazard = self.sums(coef)
        exposure, spread = self.over_terms(hazard), hazard / denominators

        def times(values: Array) -> Array:
            sums = term_sums(mass * values, self.data.risk, self.terms)
            return mass * (exposure * values - self.over_terms(spread * sums))

        return times


class _Correction(NamedTuple):
    slopes: Array  # (k, p)
    information: Array
    gain: Array  # that the last step promised
    n_iter: Array


def _own_information(lanes: _Lanes, coef: Array, covariance: Array, tolerance: float) -> tuple[Array, Array]:
    """One over each marker's variance, and whether that is settled. No fit forms its whole information.

    It is the least information of the marker less any combination of X. The null fit's covariance steers the search.
    """
    times, X = lanes.information(coef), lanes.data.X

    def correct(last: _Correction) -> _Correction:
        rest = lanes.markers - jnp.matmul(X, last.slopes.T, precision="highest")
        bent = times(rest)
        pull = cross(X, bent)
        step = pull @ covariance
        gain = jnp.sum(step * pull, axis=1)
        return _Correction(last.slopes + step, _sum(rest * bent) - gain, gain, last.n_iter + 1)

    def goes_on(search: _Correction) -> Array:
        return jnp.any(search.gain > tolerance * search.information) & (search.n_iter < _MAX_CORRECTIONS)

    ones = jnp.ones_like(coef[:, 0])
    end = loops.while_loop(goes_on, correct, _Correction(jnp.zeros_like(coef[:, :-1]), ones, ones, jnp.int32(0)))
    return end.information, end.gain <= tolerance * end.information


def whole_fits(markers: Array, is_missing: Array, null: NullFit, ties: str, drop: bool) -> MarkerFits:
    """Of centred markers, by quasi-Newton steps from the score test's. ITERATION_LIMIT marks those left for `one_fit`.

    Args: drop: leave out each marker's missing rows, which otherwise have its mean.
    """
    (score, variance, slopes), data, fit = _scores(score_sums(markers, null), null), null.data, null.fit
    # Less its part along X, and at an information of 1, every marker has the same curvature at the null fit.
    unit = jnp.where(variance > 0, variance**-0.5, 0)
    rest = jnp.where(variance[None, :] > 0, (markers - data.X @ slopes.T) * unit[None, :], 0)
    weights = jnp.where(is_missing, 0, data.weights[:, None]) if drop else data.weights[:, None]
    lanes = _Lanes(rest, weights, likelihood_terms(data.risk, weights, ties) if drop else data.terms, data)
    start = jnp.column_stack([jnp.tile(fit.coef, (len(score), 1)), jnp.where(variance > 0, score * unit, 0)])
    metric, inverse = (jnp.pad(part, (0, 1)).at[-1, -1].set(1) for part in (fit.information, fit.covariance))
    tolerance = TOLERANCE[jnp.finfo(start.dtype).bits]
    coef, error, _ = quasi_newton(lanes.score, start, jnp.tile(inverse, (len(score), 1, 1)), metric, tolerance)
    information, is_settled = _own_information(lanes, coef, fit.covariance, tolerance)
    found = _outcome(
        coef[:, -1] * unit, jnp.where(variance == 0, 0, information * variance), count_missing(is_missing, markers)
    )
    # A likelihood that has gone flat may be rising without end.
    is_done = (variance == 0) | ((error <= tolerance) & is_settled & (information > 1e-3) & (found.status == 0))
    return found._replace(status=jnp.where(is_done, found.status, Status.ITERATION_LIMIT.value))


def one_fit(marker: Array, is_missing: Array, null: NullFit, ties: str, drop: bool) -> MarkerFits:
    """One marker's fit by Newton's method."""
    data = null.data._replace(X=jnp.column_stack([null.data.X, marker]))
    if drop:
        weights = jnp.where(is_missing, 0, data.weights)
        data = data._replace(weights=weights, terms=likelihood_terms(data.risk, weights, ties))
    fit = solve_cox(data, jnp.append(null.fit.coef, 0))
    # Only the marker's own column counts, as the others' faults leave its estimate defined.
    is_others = (fit.status == Status.SINGULAR) | (fit.status == Status.INFINITE_COEFFICIENT)
    status = jnp.where(is_others & ~fit.aliased[-1] & ~fit.infinite[-1], 0, fit.status)
    is_infinite = status == Status.INFINITE_COEFFICIENT
    coef = jnp.where(status == 0, fit.coef[-1], jnp.where(is_infinite, jnp.sign(fit.coef[-1]) * jnp.inf, jnp.nan))
    se = jnp.where((status == 0) | is_infinite, standard_errors(fit.covariance, fit.aliased, fit.infinite)[-1], jnp.nan)
    return MarkerFits(coef, se, status.astype(jnp.int32), jnp.sum(is_missing, dtype=jnp.int32))
