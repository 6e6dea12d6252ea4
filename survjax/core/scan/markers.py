"""`cox_scan` on arrays, and its steps as the table layer runs them on the markers that it streams."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.cox.fit import cox_data, solve_cox
from survjax.core.cox.programs.sample import Sample, prepare
from survjax.core.cox.refits.batched import redo_pending
from survjax.core.numerics.arrays import as_float, check_option
from survjax.core.numerics.maximum import normal_tail
from survjax.core.numerics.newton import Solution, Status, has_maximum
from survjax.core.risk.sets import RiskSets
from survjax.core.scan import scores_by_row
from survjax.core.scan.fits import one_fit, whole_fits
from survjax.core.scan.saddlepoint import CUTOFF, NORMAL_ERROR, Cumulants, cumulants, normal_error, saddlepoint_p
from survjax.core.scan.scores import (
    MarkerFits,
    MarkerLayout,
    NullFit,
    ScoreSums,
    centred_markers,
    count_missing,
    null_fit,
    scan_width,
    score_sums,
    score_tests,
    suits_a_loop,
)
from survjax.runtime.batch import batch_map
from survjax.runtime.platforms import by_platform

TESTS = ("wald", "score")
FURTHEST_Z = 4  # a Wald test is judged at no more than this, so that a strong common marker keeps its own


def scan_block(markers: Array, layout: MarkerLayout, null: NullFit, ties: str, test: str) -> MarkerFits:
    """Of (rows, k) markers as they were given."""
    if test == "wald":
        return whole_fits(*centred_markers(markers, layout, null.data.weights), null, ties, layout.drop)

    def by_array() -> tuple[ScoreSums, Array]:
        values, is_missing = centred_markers(markers, layout, null.data.weights)
        return score_sums(values, null), count_missing(is_missing, values)

    if not suits_a_loop(markers.shape[1], null.data):
        sums, n_missing = by_array()
    else:
        sums, n_missing = by_platform(cpu=partial(scores_by_row.score_sums, markers, layout, null), default=by_array)
    return score_tests(sums, n_missing, null)


def _centred(marker: Array, layout: MarkerLayout, weights: Array) -> tuple[Array, Array]:
    values, is_missing = centred_markers(marker[:, None], layout, weights)
    return values[:, 0], is_missing[:, 0]


def fit_marker(marker: Array, layout: MarkerLayout, null: NullFit, ties: str) -> MarkerFits:
    """Of one marker that its block left unsettled."""
    return one_fit(*_centred(marker, layout, null.data.weights), null, ties, layout.drop)


def marker_normal_error(member: tuple[Array, Array], layout: MarkerLayout, shared: Cumulants) -> Array:
    """Of one marker and its z."""
    return normal_error(_centred(member[0], layout, shared.weights)[0], member[1], shared)


def marker_p_value(marker: Array, layout: MarkerLayout, shared: Cumulants) -> Array:
    """One marker's saddlepoint p-value."""
    return saddlepoint_p(_centred(marker, layout, shared.weights)[0], shared)


class CoxScan(NamedTuple):
    """A value for each marker."""

    coef: Array  #: under the score test, one Newton step from zero
    se: Array
    p_value: Array
    status: Array  #: of the marker's own coefficient: SINGULAR if it is constant, or a combination of X


@public("ties", "test", "saddlepoint", shapes={"markers": "nm"}, row_by_row=("markers",), derivatives_at="none")
def cox_scan(
    X: ArrayLike,
    markers: ArrayLike,
    risk: RiskSets,
    weights: ArrayLike | None = None,
    ties: str = "efron",
    test: str = "wald",
    *,
    offset: ArrayLike | None = None,
    saddlepoint: bool = True,
) -> CoxScan:
    """For each marker, the Cox model of X and that marker. A marker that holds NaN gets NaN, and spoils no other.

    Args:
        X, markers: (n, p) and (n, m). Markers may be integers.
        weights: (n,) frequencies, as in `cox_fit`. They are not sampling weights.
        test: "wald" fits each model. "score" tests each marker at the fit of X alone, which is much faster.
        saddlepoint: where the normal approximation fails, give the score test's saddlepoint p-value (Bi and others
            2020). False keeps the normal ones.

    Returns `.coef`, `.se`, `.p_value` and `.status`, with a value for each marker.

    >>> from survjax import core
    >>> marker, risk = jnp.array([[1], [0], [1], [0]]), core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.cox_scan(jnp.zeros((4, 0)), marker, risk).coef[0]), 2)
    0.94
    """
    check_option("test", test, TESTS)
    check_option("saddlepoint", saddlepoint, (True, False))
    data = cox_data(as_float(X), risk, weights, ties, offset=offset)
    markers = jnp.asarray(markers)
    null = null_fit(data, solve_cox(data))
    layout = MarkerLayout(risk.order, None, False)
    count = markers.shape[1]
    width = scan_width(count, test, data)
    blocks = jnp.pad(markers, ((0, 0), (0, -count % width))).reshape(len(markers), -1, width).swapaxes(0, 1)
    found = batch_map(scan_block, blocks, layout, null, ties, test)
    found = jax.tree.map(lambda values: values.ravel()[:count], found)
    if test == "wald":
        is_left = found.status == Status.ITERATION_LIMIT
        found = redo_pending(found, is_left, lambda k: fit_marker(markers[:, k], layout, null, ties))
    z = found.coef / found.se
    p_value, shared = 2 * normal_tail(jnp.abs(z)), cumulants(null)

    def error_of(k: Array) -> Array:
        at = z[k] if test == "score" else jnp.clip(z[k], -FURTHEST_Z, FURTHEST_Z)
        return marker_normal_error((markers[:, k], at), layout, shared)

    if saddlepoint:
        is_far = jnp.abs(z) > CUTOFF
        error = by_platform(
            cpu=lambda: redo_pending(jnp.zeros_like(z), is_far, error_of),
            default=lambda: batch_map(error_of, jnp.arange(count)),
        )
        p_value = redo_pending(
            p_value, is_far & (error > NORMAL_ERROR), lambda k: marker_p_value(markers[:, k], layout, shared)
        )
    is_sound = has_maximum(null.fit.status)
    status = jnp.where(is_sound, jnp.where(found.n_missing > 0, Status.NON_FINITE.value, found.status), null.fit.status)
    is_known = is_sound & (found.n_missing == 0)
    coef, se, p_value = (jnp.where(is_known, values, jnp.nan) for values in (found.coef, found.se, p_value))
    return CoxScan(coef, se, p_value, status)


def scan_null(sample: Sample, ties: str, solution: Solution) -> NullFit:
    """What a scan of markers needs of the fit without them."""
    return null_fit(prepare(sample, ties), solution)
