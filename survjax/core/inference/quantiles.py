"""Quantiles of step curves, with the limits of Brookmeyer and Crowley (1982)."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.contract.weights import is_robust
from survjax.core.curves.baseline import kaplan_meier
from survjax.core.inference.bands import Bands, survival_bands
from survjax.core.inference.tails import critical_value
from survjax.core.risk.sets import RiskSets, sorted_weights, stratum_codes
from survjax.runtime.internals import is_traced

FLAT = 1.5e-8  # a curve this near to a value is at it, as in R


def check_shares(q: object = None, at: object = None, quantity: str = "survival", **_: object) -> dict[str, object]:
    """Refuse a quantile's shares outside 0 to 1, if they are known before the program runs. It implies no option."""
    shares = at if quantity == "quantile" else q
    if shares is not None and not is_traced(shares) and (np.abs(np.asarray(shares) - 0.5) >= 0.5).any():
        raise ValueError(f"A quantile's share must lie between 0 and 1, such as 0.5 for the median, not {shares}.")
    return {}


def crossings(time: Array, curve: Array, is_own: Array, shares: Array) -> Array:
    """When a curve first reaches 1 - share, or NaN. As in R, one that is flat at that value gives the midpoint.

    Args: time, curve, is_own: at each position; the last marks those of the curve's stratum that are present.
    """
    flat = max(FLAT, 4 * float(jnp.finfo(curve.dtype).eps))
    end = jnp.max(jnp.where(is_own, time, -jnp.inf))

    def crossing(share: Array) -> Array:
        reached, passed = (
            jnp.min(jnp.where(is_own & (curve < 1 - share + own), time, jnp.inf)) for own in (flat, -flat)
        )
        is_known = jnp.isfinite(reached) & (share > 0) & (share < 1)
        return jnp.where(is_known, (reached + jnp.minimum(passed, end)) / 2, jnp.nan)

    return jnp.vectorize(crossing)(shares).astype(curve.dtype)


def quantile_bands(time: Array, survival: Bands, is_own: Array, shares: Array) -> Bands:
    """Those of a curve and of its limits. A quantile of steps has no standard error, so that is None."""
    estimate, lower, upper = (crossings(time, own, is_own, shares) for own in (survival[0], *survival[2:]))
    return Bands(estimate, None, lower, upper)


@public("level", "interval", shapes={"q": "|t", "stratum": ""}, row_by_row=("q",), implied=check_shares)
def kaplan_meier_quantile(
    risk: RiskSets,
    q: ArrayLike = 0.5,
    weights: ArrayLike | None = None,
    *,
    stratum: ArrayLike | None = None,
    level: float = 0.95,
    interval: str = "log-log",
) -> Bands:
    """The times by which the shares `q` have had the event, with confidence limits; by default the median.

    A value that the curve or its limit never reaches is NaN. There is no `se`. The limits rest on Greenwood's variance,
    so they take weights as counts, and are NaN for fractional ones; `bootstrap` serves those.

    Args:
        stratum: if `risk` has strata, the code of one. They count the sorted labels from 0.
        interval: the scale of the curve's limits: "log-log", "log" or "plain".

    Source: Brookmeyer and Crowley (1982).

    >>> from survjax import core
    >>> float(core.kaplan_meier_quantile(core.risk_sets([1.0, 2, 3], [1, 1, 1])).estimate)
    2.0
    """
    if risk.stratum is not None and stratum is None:
        raise ValueError("These risk sets have strata, so give the stratum whose quantiles you want.")
    curve = kaplan_meier(risk, weights)
    se = jnp.where(is_robust(weights, None, None), jnp.nan, curve.cumulative_hazard_se)
    is_own = (sorted_weights(weights, risk, se.dtype) != 0) & (
        stratum_codes(risk) == (0 if stratum is None else stratum)
    )
    survival = survival_bands(curve.cumulative_hazard, se, critical_value(level), interval)
    return quantile_bands(risk.time, survival, is_own, jnp.asarray(q))
