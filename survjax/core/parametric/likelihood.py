"""The likelihood of censored and truncated times, and their survival."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from survjax.core.contract.public import public
from survjax.core.numerics.arrays import (
    as_float,
    weighted_sum,
)
from survjax.core.parametric.distributions import Family, Standard, family_of, log_complement

LIMITS: dict[str, str | None] = dict.fromkeys(("event", "upper", "entry", "offset", "log_scale"), "|n")


class Times(NamedTuple):
    """On the model's scale. A limit that is not known is marked, and holds a harmless value."""

    lower: Array
    is_exact: Array
    upper: Any = None  # these three only if some rows are censored on the left or in an interval
    has_lower: Any = None
    has_upper: Any = None
    entry: Any = None
    has_entry: Any = None


def row_weights(
    weights: ArrayLike | None,
    time: ArrayLike,
    event: ArrayLike,
    upper: ArrayLike | None,
    dtype: DTypeLike,
    family: Family,
) -> Array:
    """Everyone outlives time 0, so a row that is censored then is as good as absent."""
    weights = jnp.ones(jnp.shape(time), dtype) if weights is None else jnp.asarray(weights, dtype)
    if upper is not None or not family.is_log:
        return weights
    return jnp.where((jnp.asarray(time) == 0) & (jnp.asarray(event) == 0), 0, weights)


def scaled_times(time: ArrayLike, event: ArrayLike, upper: Any, entry: Any, present: Array, family: Family) -> Times:
    """The limits of the rows that are present."""

    def scaled(values: ArrayLike) -> tuple[Array, Array]:
        values = as_float(values)
        is_known = present & ~jnp.isinf(values) & ~((values <= 0) & family.is_log)
        values = jnp.where(is_known, values, 1)
        return jnp.log(values) if family.is_log else values, is_known

    lower, has_lower = scaled(time)
    is_exact = jnp.asarray(event) != 0
    found = Times(jnp.where(present & ~has_lower & (is_exact | (upper is None)), jnp.nan, lower), is_exact)
    if upper is not None:
        top, has_upper = scaled(upper)
        found = found._replace(upper=top, has_lower=has_lower, has_upper=has_upper & ~is_exact)
    if entry is not None:
        entry, has_entry = scaled(entry)
        found = found._replace(entry=entry, has_entry=has_entry)
    return found


def _log_between(low: Array, high: Array, times: Times, standard: Standard) -> Array:
    """From the nearer tail, in which the two probabilities are small and their difference loses nothing."""
    has_both = times.has_lower & times.has_upper
    is_left = jnp.where(has_both, low + high < 0, times.has_upper)
    # Both limits go through one call, since the tails' second derivatives are most of what is compiled.
    limits = jnp.stack([jnp.where(is_left, high, low), jnp.where(has_both, jnp.where(is_left, low, high), 0)])
    larger, smaller = standard.log_tail(limits, is_left[None, :])
    inside = jnp.where(has_both, log_complement(jnp.where(has_both, smaller - larger, -1)), 0)
    return jnp.where(times.has_lower | times.has_upper, larger + inside, 0)


def row_logliks(eta: Array, log_scale: Array, times: Times, family: Family) -> Array:
    """Each row's term, unweighted."""
    standard, precision = family.standard, jnp.exp(-log_scale)

    def z(limit: Array, is_used: Any = True, otherwise: float = 0) -> Array:
        return jnp.where(is_used, (limit - eta) * precision, otherwise)

    low = z(times.lower, True if times.has_lower is None else times.has_lower | times.is_exact)
    exact = standard.log_density(low) - log_scale - (times.lower if family.is_log else 0)
    if times.upper is None:
        censored = standard.log_survival(low)
    else:
        censored = _log_between(low, z(times.upper, times.has_upper), times, standard)
    found = jnp.where(times.is_exact, exact, censored)
    if times.entry is not None:
        found -= jnp.where(times.has_entry, standard.log_survival(z(times.entry, times.has_entry)), 0)
    return found


def _scale_suits(log_scale: ArrayLike, dist: str, **_: object) -> ArrayLike:
    return family_of(dist).has_scale or jnp.asarray(log_scale) == 0


@public("dist", "pointwise", shapes=LIMITS, valid=_scale_suits)
def parametric_loglik(
    eta: ArrayLike,
    log_scale: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    weights: ArrayLike | None = None,
    dist: str = "weibull",
    *,
    upper: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    pointwise: bool = False,
) -> Array:
    """The log-likelihood of (log) time = eta + scale z, as in R's survreg (Kalbfleisch and Prentice 2002, chapter 3).

    Args:
        eta, time, event: (n,). A row without an event lies between `time` and `upper`, which is by default infinite.
            For left censoring `time` is minus infinity, or 0 for a log time.
        log_scale: a scalar or (n,). The exponential has none, and gives NaN unless it is 0.
        dist: "weibull", "exponential", "lognormal", "loglogistic", "gaussian" or "logistic".
        entry: (n,) the times since which rows have been followed.
        pointwise: give each row's weighted term, (n,), in place of their sum.

    >>> from survjax import core
    >>> float(core.parametric_loglik(jnp.zeros(2), 0.0, jnp.ones(2), jnp.array([1, 0])))
    -2.0
    """
    eta, family = as_float(eta), family_of(dist)
    weights = row_weights(weights, time, event, upper, eta.dtype, family)
    times = scaled_times(time, event, upper, entry, weights != 0, family)
    log_scale = jnp.where(weights != 0, jnp.asarray(log_scale), 0)
    terms = row_logliks(jnp.where(weights != 0, eta, times.lower), log_scale, times, family)
    return weighted_sum(terms, weights, pointwise)


@public("dist", shapes={"log_scale": "|n", "times": "|t"}, row_by_row=True)
def parametric_survival(eta: ArrayLike, log_scale: ArrayLike, times: ArrayLike, dist: str = "weibull") -> Array:
    """The survival of each row at each time, (n, times), in the model of `parametric_loglik`.

    >>> from survjax import core
    >>> core.parametric_survival(jnp.zeros(1), 0.0, jnp.array([0.0, 1]), "loglogistic").tolist()
    [[1.0, 0.5]]
    """
    eta, family = as_float(eta), family_of(dist)
    times, precision = jnp.asarray(times, eta.dtype), jnp.exp(-jnp.asarray(log_scale, eta.dtype))
    precision = jnp.where(_scale_suits(log_scale, dist), precision, jnp.nan)

    def at(time: Array) -> Array:
        is_early = time <= (0 if family.is_log else -jnp.inf)
        is_late = time == jnp.inf
        inside = jnp.where(is_early | is_late, 1, time)
        z = ((jnp.log(inside) if family.is_log else inside) - eta) * precision
        return jnp.where((is_early | is_late) & ~jnp.isnan(z), is_early, jnp.exp(family.standard.log_survival(z)))

    return jax.vmap(at, out_axes=1)(times) if times.ndim else at(times)
