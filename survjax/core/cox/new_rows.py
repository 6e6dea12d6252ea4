"""Survival curves of new rows, from any linear predictor."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.faults import is_code
from survjax.core.contract.public import public
from survjax.core.curves.baseline import sorted_baseline
from survjax.core.numerics.arrays import as_float, count_up_to, expand, safe_divide, take
from survjax.core.risk.sets import RiskSets, stratum_bounds
from survjax.core.risk.terms import in_position_order

NEW_ROWS: dict[str, str | None] = {"new_eta": "m", "times": "|t", "stratum": "|m"}


def centred(new_eta: ArrayLike, eta: Array, weights: Array) -> tuple[Array, Array]:
    """Both less the mean of `eta`, so that neither a baseline nor a relative risk overflows for its level alone."""
    present = expand(weights != 0, eta)
    mean = lax.stop_gradient(safe_divide(jnp.sum(jnp.where(present, eta, 0), 0, keepdims=True), jnp.sum(present)))
    return as_float(new_eta) - mean, jnp.where(present, eta - mean, 0)


def positions_reached(
    risk: RiskSets, times: ArrayLike, stratum: ArrayLike | None, rows: int
) -> tuple[Array, Array, Array]:
    """The first position of each new row's stratum; one past its last at each time; and where those are known."""
    if risk.stratum is not None and stratum is None:
        raise ValueError("These risk sets have strata, so give the stratum of each new row.")
    times = jnp.asarray(times)
    stratum = jnp.asarray(0 if stratum is None else stratum).reshape(-1)
    is_stratum = is_code(stratum, 1 if risk.stratum is None else risk.stratum[-1] + 1)
    low, high = (jnp.broadcast_to(bound, stratum.shape) for bound in stratum_bounds(risk, stratum.astype(jnp.int32)))
    at = jnp.broadcast_to(times, (len(stratum), *times.shape))
    reached = count_up_to(risk.time, at, expand(low, at), expand(high, at))
    shape = (rows, *times.shape)
    is_known = expand(is_stratum, at) & ~jnp.isnan(at)
    return jnp.broadcast_to(low, (rows,)), jnp.broadcast_to(reached, shape), jnp.broadcast_to(is_known, shape)


def hazards_of_new_rows(
    new_eta: Array, baseline: Array, risk: RiskSets, times: ArrayLike, stratum: ArrayLike | None
) -> Array:
    """exp(new_eta) times a cumulative hazard that is given at each position."""
    low, reached, is_known = positions_reached(risk, times, stratum, len(new_eta))
    hazard = jnp.where(reached > expand(low, reached), take(baseline, jnp.maximum(reached - 1, 0)), 0)
    # On the log scale, a baseline of zero or infinity stays so for any risk.
    is_inside = (hazard > 0) & (hazard < jnp.inf)
    scaled = jnp.exp(jnp.where(is_inside, expand(new_eta, hazard) + jnp.log(jnp.where(is_inside, hazard, 1)), 0))
    return jnp.where(is_known & ~jnp.isnan(expand(new_eta, hazard)), jnp.where(is_inside, scaled, hazard), jnp.nan)


@public("method", shapes=NEW_ROWS, row_by_row=tuple(NEW_ROWS))
def cox_survival(
    new_eta: ArrayLike,
    eta: ArrayLike,
    risk: RiskSets,
    times: ArrayLike,
    weights: ArrayLike | None = None,
    method: str = "efron",
    *,
    stratum: ArrayLike | None = None,
) -> Array:
    """The survival of new rows, (m, times): exp(-exp(new_eta) H(t)), with the baseline H of `cox_baseline`.

    Past the data a curve holds its last value. NaN in a new row or a time spoils no other.

    Args:
        new_eta, eta: (m,) of the new rows, and (n,) of those that give the baseline. They need no centring.
        times: (times,), or one time.
        method: of the baseline, as in `cox_baseline`.
        stratum: (m,) if `risk` has strata: the new rows' codes, which count the sorted labels from 0.

    Source: Collett, section 3.8.

    >>> from survjax import core
    >>> risk = core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> round(float(core.cox_survival(jnp.zeros(1), jnp.zeros(4), risk, jnp.array([1.5]))[0, 0]), 2)
    0.78
    """
    eta, weights = in_position_order(eta, risk, weights)
    new_eta, eta = centred(new_eta, eta, weights)
    baseline = sorted_baseline(eta, risk, weights, method).cumulative_hazard
    return jnp.exp(-hazards_of_new_rows(new_eta, baseline, risk, times, stratum))
