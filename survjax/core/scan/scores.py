"""Score tests of a block of markers, which share every pass over the rows. Arrays are rows x markers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from survjax.core.cox.fit import CoxData, expected_events, information_times_columns, moments
from survjax.core.cox.refits.blocks import WIDE_BLOCK, block_width, near
from survjax.core.cox.refits.by_array import cross
from survjax.core.cox.refits.by_row import MAX_COLUMNS
from survjax.core.numerics.arrays import ArrayT, EitherArray, invert_information, safe_divide, take
from survjax.core.numerics.newton import Solution, Status
from survjax.core.risk.terms import per_denominator, term_sums


class NullFit(NamedTuple):
    """The fit without any marker, and what every marker's test needs of it, in position order."""

    data: CoxData
    fit: Solution
    mass: Array  # w exp(eta)
    expected: Array
    residuals: Array  # weighted martingale residuals
    spread: Array  # each term's weight over its squared denominator
    information_X: Array  # (n, p) the information in eta, times X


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
    information_X = information_times_columns(at, data)
    # The solver's information is from before its last step, and that error would pass for a collinear marker's own.
    information = jnp.matmul(data.X.T, information_X, precision="highest")
    covariance = invert_information(information, jnp.where(fit.aliased, jnp.inf, 0))[0]
    fit = fit._replace(information=information, covariance=covariance)
    residuals = jnp.where(data.risk.event, data.weights, 0) - expected
    return NullFit(
        data, fit, mass, expected, residuals, per_denominator(at.hazard, at.denominators, data.terms), information_X
    )


def suits_a_loop(width: int, data: CoxData) -> bool:
    """Whether a CPU should take a block in one loop over the rows. A narrow one would abort jax 0.10's compiler."""
    return width >= WIDE_BLOCK and data.risk.entries is None and data.X.shape[1] <= MAX_COLUMNS


def scan_width(count: int, test: str, data: CoxData) -> int:
    """Markers a block. The score tests' loop makes no array of a block's size, so any number of rows leaves it wide."""
    return block_width(0 if test == "score" and suits_a_loop(WIDE_BLOCK, data) else len(data.X), count)


def weighted_totals(row_weights: Array, values: Array) -> Array:
    """Of each column."""
    return cross(row_weights[:, None], values)[:, 0]


def totals(values: Array) -> Array:
    """Down the rows, as a product, which is faster on a CPU than XLA's sum."""
    return weighted_totals(jnp.ones(len(values), values.dtype), values)


class MarkerLayout(NamedTuple):
    """How the markers are matched to the null fit."""

    rows: Array  # of the markers, at each position
    code: EitherArray | None  # of a missing value besides NaN, or None
    drop: bool  # a marker's missing rows, which otherwise have its mean


def is_missing_in(markers: ArrayT, code: EitherArray | None) -> ArrayT:
    """Marks NaN, and any other code for a missing value. NumPy arrays will do."""
    return markers != markers if code is None else (markers != markers) | (markers == code)  # type: ignore[return-value]


def centred(markers: Array, is_known: Array, mean: Array) -> Array:
    """Less their means, or zero where they are not known. A constant's rounding error must not pass for a marker."""
    gaps = markers.astype(mean.dtype) - mean
    return jnp.where(is_known & ~(jnp.abs(gaps) < 1024 * jnp.finfo(gaps.dtype).eps * jnp.abs(mean)), gaps, 0)


def centred_markers(markers: Array, layout: MarkerLayout, weights: Array) -> tuple[Array, Array]:
    """Some markers in position order and `centred`; and where they are missing."""
    markers, present = take(markers, layout.rows), (weights != 0)[:, None]
    is_known = present & ~is_missing_in(markers, layout.code)
    total = weighted_totals(weights, jnp.where(is_known, markers.astype(weights.dtype), 0))
    mean = safe_divide(total, weighted_totals(weights, is_known.astype(weights.dtype)))
    return centred(markers, is_known, mean[None, :]), present & ~is_known


class ScoreSums(NamedTuple):
    """What the markers' score tests are made of."""

    products: Array  # (k, 1 + p) the score, and the information shared with X
    second_moment: Array
    of_means: Array  # the deaths' sum of the squared risk-set means


def score_sums(markers: Array, null: NullFit) -> ScoreSums:
    """Of centred markers."""
    sums = term_sums(null.mass[:, None] * markers, null.data.risk, null.data.terms)
    products = cross(jnp.column_stack([null.residuals, null.information_X]), markers)
    return ScoreSums(products, weighted_totals(null.expected, markers**2), weighted_totals(null.spread, sums**2))


def count_missing(is_missing: Array, like: Array) -> Array:
    """For each marker, in the type of `like`."""
    return totals(is_missing.astype(like.dtype))


def adjusted_scores(sums: ScoreSums, null: NullFit) -> tuple[Array, Array, Array]:
    """The scores; their variances given X, or zero if nothing is left; and the markers' regressions on X, (k, p)."""
    shared = sums.products[:, 1:]
    slopes = shared @ null.fit.covariance
    variance = sums.second_moment - sums.of_means - jnp.sum(slopes * shared, axis=1)
    is_lost = variance <= float(jnp.finfo(variance.dtype).eps) ** 0.7 * sums.second_moment
    return sums.products[:, 0], jnp.where(is_lost & jnp.isfinite(sums.second_moment), 0, variance), slopes


def outcome(coef: Array, variance: Array, n_missing: Array) -> MarkerFits:
    """With its status, from the variance of the score."""
    status = jnp.where(jnp.isfinite(coef + variance), 0, Status.NON_FINITE.value)
    status = jnp.where(variance == 0, Status.SINGULAR.value, status).astype(jnp.int32)
    coef, se = (jnp.where(status == 0, values, jnp.nan) for values in (coef, variance**-0.5))
    return MarkerFits(coef, se, status, n_missing.astype(jnp.int32))


def score_tests(sums: ScoreSums, n_missing: Array, null: NullFit) -> MarkerFits:
    """`coef` is one Newton step from zero, so that coef / se is the test's z."""
    score, variance, _ = adjusted_scores(sums, null)
    return outcome(score / variance, variance, n_missing)
