"""What a Cox fit predicts, with errors: the curves, quantiles and restricted means of new rows, and their averages."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.faults import has_numbered_clusters, is_code
from survjax.core.contract.public import public
from survjax.core.contract.weights import is_robust
from survjax.core.cox.fit import cox_data, moments, score_residuals, solve_cox
from survjax.core.cox.new_rows import hazards_of_new_rows
from survjax.core.cox.prediction import hazard_parts
from survjax.core.curves.baseline import sorted_baseline
from survjax.core.curves.proportional import HazardParts, predicted_hazard
from survjax.core.inference.averages import (
    AVERAGES,
    Averages,
    Estimated,
    Influenced,
    Settings,
    Weighting,
    averages,
    matrices_of,
)
from survjax.core.inference.bands import Bands, survival_bands, wald_bands
from survjax.core.inference.quantiles import check_shares, quantile_bands
from survjax.core.inference.sandwich import variance_of_sum
from survjax.core.inference.tails import critical_value
from survjax.core.numerics.arrays import (
    as_float,
    check_option,
    expand,
    following,
    safe_divide,
)
from survjax.core.numerics.newton import Solution, has_maximum
from survjax.core.risk.sets import RiskSets, sort_rows, stratum_codes, unsort_rows

QUANTITIES = ("survival", "quantile", "restricted_mean")
NEW: dict[str, str | None] = {"new_X": "mp", "at": "|t", "stratum": "|m", "new_offset": "m"}
_CELLS_AT_ONCE = 2**18


def model_covariance(found: Solution, weights: ArrayLike | None) -> Array:
    """The inverse information, which is NaN if the weights are no counts."""
    return jnp.where(is_robust(weights, None, None), jnp.nan, found.covariance)


def follow_up_ends(risk: RiskSets, weights: Array, stratum: Array, extend: bool) -> Array:
    """The last time of a present row in each of these strata. Args: weights: in position order."""
    times = jnp.where(weights != 0, risk.time, -jnp.inf)
    ends = jnp.max(times) if risk.stratum is None else jax.ops.segment_max(times, risk.stratum, len(times))[stratum]
    return jnp.broadcast_to(jnp.inf if extend else ends, stratum.shape)


def strata_of_new_rows(risk: RiskSets, stratum: ArrayLike | None, count: int) -> tuple[Array, Array]:
    """A code for each of so many rows, and marks of those that exist."""
    if risk.stratum is not None and stratum is None:
        raise ValueError("These risk sets have strata, so give the stratum of each new row.")
    codes = jnp.broadcast_to(0 if stratum is None else stratum, (count,))
    return codes.astype(jnp.int32), is_code(codes, stratum_codes(risk)[-1] + 1)


def _widths(risk: RiskSets, is_own: Array, tau: Array) -> tuple[Array, Array]:
    """How long, from 0 to tau, a stratum's curve stays at 1, and then at each of its positions."""
    time = jnp.where(is_own, jnp.clip(jnp.nan_to_num(risk.time, nan=jnp.inf), 0, tau), tau)
    return jnp.min(time), jnp.where(is_own, following(time).at[-1].set(tau) - time, 0)


@public(
    *("ties", "quantity", "firth", "level", "interval", "extend"),
    implied=check_shares,
    shapes=NEW,
    row_by_row=tuple(NEW),
    derivatives_at="present rows",
)
def cox_predict(
    new_X: ArrayLike,
    X: ArrayLike,
    risk: RiskSets,
    at: ArrayLike,
    weights: ArrayLike | None = None,
    ties: str = "efron",
    quantity: str = "survival",
    *,
    ridge: ArrayLike = 0.0,
    firth: bool = False,
    offset: ArrayLike | None = None,
    new_offset: ArrayLike | None = None,
    stratum: ArrayLike | None = None,
    level: float = 0.95,
    interval: str = "log-log",
    extend: bool = False,
) -> Bands:
    """Fit a Cox model, and give new rows' survival, quantiles or restricted means with standard errors and limits.

    Each field of the result is (m,), or (m, len(at)). The errors are the model's, which takes the rows as independent
    and weights as counts; with fractional weights they are NaN. For sampling weights or clusters, give a function of
    the `estimate` to `infinitesimal_jackknife` or `bootstrap`. Time grows as m n.

    Args:
        new_X, new_offset: (m, p) and (m,).
        X, risk, weights, ties, ridge, firth, offset: as in `cox_fit`. If it finds no maximum, the result is NaN.
        at: the times; or for a quantile, the shares who have had the event, such as 0.5.
        quantity: "survival", "quantile" or "restricted_mean". A quantile has limits, but no `se`.
        stratum: as in `cox_survival`.
        interval: the scale of a curve's limits: "log-log", "log" or "plain".
        extend: hold each curve at its last value, in place of NaN past the end of follow-up.

    Source: Tsiatis (1981); Collett, section 3.8.

    >>> from survjax import core
    >>> X, risk = jnp.array([[1.0], [0], [1], [0]]), core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> found = core.cox_predict(X[:1], X, risk, 1.5)
    >>> round(float(found.estimate[0]), 2), round(float(found.se[0]), 2)
    (0.7, 0.27)
    """
    check_option("quantity", quantity, QUANTITIES)
    if (offset is None) != (new_offset is None):
        raise ValueError("offset= and new_offset= go together. Give both, with zeros if need be.")
    data, z = cox_data(X, risk, weights, ties, ridge, offset), critical_value(level)
    covariance = model_covariance(fit := solve_cox(data, firth=firth), weights)
    parts = hazard_parts(moments(fit.coef, data), data)
    centred, at = as_float(new_X).astype(data.X.dtype) - data.centre[None, :], jnp.asarray(at, data.X.dtype)
    relative = jnp.exp(centred @ fit.coef + (0 if new_offset is None else new_offset))
    strata, exists = strata_of_new_rows(risk, stratum, len(centred))

    def of_row(row: tuple[Array, Array, Array, Array]) -> Bands:
        x, ratio, code, end = row
        is_own = stratum_codes(risk) == code

        def hazards(places: Array | slice) -> tuple[Array, Array]:
            own = HazardParts(*(part[places][None] for part in parts))
            # A square root has no derivative at zero, where the curve has yet to move.
            own = own._replace(variance=jnp.where(own.variance > 0, own.variance, 1))
            hazard, se = predicted_hazard(own, x[None], ratio[None], covariance)
            return hazard[0], se[0] * (hazard[0] > 0)

        if quantity == "quantile":
            return quantile_bands(
                risk.time, survival_bands(*hazards(slice(None)), z, interval), is_own & (data.weights != 0), at
            )
        if quantity == "survival":
            found = _survival(hazards, risk, is_own & (parts.hazard > 0), at.ravel(), z, interval)
        else:
            found = jax.vmap(partial(_mean, parts, covariance, x, ratio, risk, is_own, z))(at.ravel())
        return Bands(*(jnp.where(at <= end, own.reshape(at.shape), jnp.nan) for own in found))

    rows = centred, relative, strata, follow_up_ends(risk, data.weights, strata, extend)
    found = lax.map(
        of_row, rows, batch_size=max(min(_CELLS_AT_ONCE // (len(data.X) * max(at.size, 1)), len(centred)), 1)
    )
    is_known = expand(exists & has_maximum(fit.status) & ~jnp.isnan(relative), found.estimate)
    return jax.tree.map(lambda own: jnp.where(is_known, own, jnp.nan), found)


def _survival(hazards: Callable, risk: RiskSets, has_moved: Array, times: Array, z: float, interval: str) -> Bands:
    """Args: has_moved: marks the stratum's positions from its first event on."""
    first, passed = jnp.argmax(has_moved), jnp.sum(has_moved[None, :] & (risk.time[None, :] <= times[:, None]), axis=1)
    hazard, se = hazards(first + jnp.maximum(passed - 1, 0))
    bands = survival_bands(hazard * (passed > 0), se * (passed > 0), z, interval)
    # Ahead of the first event, the lower limit is the score limit for a count of zero, of events of that one's size.
    one_event = jnp.where(has_moved.any(), jnp.minimum(hazard, safe_divide(se**2, hazard)), jnp.inf)
    return bands._replace(lower=bands.lower * jnp.exp(-(z**2) * jnp.where((passed == 0) & (times > 0), one_event, 0)))


def _mean(
    parts: HazardParts, covariance: Array, x: Array, ratio: Array, risk: RiskSets, is_own: Array, z: float, tau: Array
) -> Bands:
    ahead, widths = _widths(risk, is_own, tau)
    areas = widths * jnp.exp(-ratio * parts.hazard)
    slopes = ratio * areas @ (parts.sum_hazard[:, None] * x[None, :] - parts.mean)
    noise = variance_of_sum((ratio**2 * parts.variance * is_own)[None], jnp.zeros((1, 0), x.dtype), areas[None])[0]
    return wald_bands(ahead + jnp.sum(areas), jnp.sqrt(noise + slopes @ covariance @ slopes), z)


@public(
    *("ties", "quantity", "robust", "extend"),
    shapes={"times": "|t"},
    valid=has_numbered_clusters,
    row_by_row=("times",),
    derivatives_at="present rows",
)
def cox_standardize(
    X: ArrayLike,
    risk: RiskSets,
    settings: Settings,
    times: ArrayLike,
    weights: ArrayLike | None = None,
    ties: str = "efron",
    quantity: str = "risk",
    *,
    offset: ArrayLike | None = None,
    estimated: Estimated | None = None,
    robust: bool | None = None,
    cluster: ArrayLike | None = None,
    extend: bool = False,
) -> Averages:
    """Fit a Cox model, and average its risks over the rows as if all had each setting (the g-formula).

    This is a model's `standardize`. The errors come from each row's influence, so they include the sampling of the
    covariates. Each row is a subject, which may have delayed entry. Check the result's `status`.

    Args:
        settings: a dict from the number of a column to its values, such as {0: [0, 1]} for a treatment in the first.
            If it also enters other columns, as in an interaction, give X under each setting: (settings, n, p).
        times: one time, or (times,).
        quantity: "risk", "survival", or "restricted_mean" up to each time, for which the work grows as n squared.
        estimated: the result of `treatment_weights`. Its weights multiply `weights`, which it must have been given too,
            and the errors allow for their estimation.
        robust, cluster: as in `cox_fit`. They decide only whether weights count rows, and which rows are independent.
        extend: hold the curves at their last values, in place of NaN past the end of follow-up in any stratum.

    Source: Ozenne, Scheike, Staerk and Gerds (2020).

    >>> from survjax import core
    >>> X, risk = jnp.array([[1.0], [0], [1], [0]]), core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.cox_standardize(X, risk, {0: [0, 1]}, 2.5).difference[0]), 2)
    0.3
    """
    check_option("quantity", quantity, AVERAGES)
    X, weighting = as_float(X), Weighting(weights, estimated, robust, cluster)
    data = cox_data(X, risk, whole := weighting.whole(X), ties, offset=offset)
    found, strata = solve_cox(data), unsort_rows(stratum_codes(risk), risk)
    scores = data.weights[:, None] * score_residuals(moments(found.coef, data), data)[0]
    fit = Influenced(found.coef, unsort_rows(scores @ found.covariance, risk), found.aliased, found.status)
    added = 0 if offset is None else unsort_rows(data.offset, risk)
    end = jnp.min(jnp.where(whole != 0, follow_up_ends(risk, data.weights, strata, extend), jnp.inf))

    def values(coef: Array, weights: Array, new_X: Array, time: Array) -> Array:
        eta = (new_X - data.centre[None, :]) @ coef + added
        baseline = sorted_baseline(data.X @ coef + data.offset, risk, sort_rows(weights, risk), ties).cumulative_hazard
        if quantity != "restricted_mean":
            hazard = hazards_of_new_rows(eta, baseline, risk, time, None if risk.stratum is None else strata)
            return jnp.exp(-hazard) if quantity == "survival" else -jnp.expm1(-hazard)

        @jax.checkpoint
        def area(row: tuple[Array, Array]) -> Array:
            ahead, widths = _widths(risk, stratum_codes(risk) == row[1], time)
            return ahead + widths @ jnp.exp(-jnp.exp(row[0]) * baseline)

        return lax.map(area, (eta, strata), batch_size=min(max(_CELLS_AT_ONCE // len(X), 1), len(X)))

    times, cells = jnp.asarray(times, X.dtype), 1 if quantity != "restricted_mean" else min(len(X), 512)
    estimate, covariance, status = averages(values, fit, matrices_of(settings, X, whole), times, weighting, cells)
    is_known = jnp.broadcast_to(times <= end, estimate.shape)
    return Averages(jnp.where(is_known, estimate, jnp.nan), jnp.where(is_known[None], covariance, jnp.nan), status)
