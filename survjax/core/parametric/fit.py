"""The likelihood of censored and truncated times, and its maximum. JAX gives each row's derivatives."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from survjax.core.contract.faults import count_codes, is_code
from survjax.core.contract.public import public
from survjax.core.numerics.arrays import (
    as_float,
    invert_information,
    safe_divide,
    take,
    weighted_gram,
    weighted_sum,
    with_ones,
)
from survjax.core.numerics.likelihood import uphill
from survjax.core.numerics.newton import (
    MAX_ITER,
    Evaluation,
    Start,
    Status,
    maximize_from,
    only_free,
    standard_errors,
    with_ridge,
)
from survjax.core.parametric.distributions import Family, Standard, family_of, log_complement


class ParametricFit(NamedTuple):
    """A maximum, over the intercept, the coefficients and then any log scales. Five fields are differentiable."""

    coef: Array  # (1 + p + scales,)
    loglik: Array
    information: Array
    covariance: Array
    scores: Array  # (n, 2) each row's weighted derivatives in its linear predictor and its log scale
    status: Array
    n_iter: Array
    aliased: Array
    infinite: Array

    @property
    def se(self) -> Array:
        """The standard errors of `coef`."""
        return standard_errors(self.covariance, self.aliased, self.infinite)


_LIMITS: dict[str, str | None] = dict.fromkeys(("event", "upper", "entry", "offset", "log_scale"), "|n")


class _Times(NamedTuple):
    """On the model's scale. A limit that is not known is marked, and holds a harmless value."""

    lower: Array
    is_exact: Array
    upper: Any = None  # these three only if some rows are censored on the left or in an interval
    has_lower: Any = None
    has_upper: Any = None
    entry: Any = None
    has_entry: Any = None


def _weights(weights: Any, time: Any, event: Any, upper: Any, dtype: Any, family: Family) -> Array:
    """Everyone outlives time 0, so a row that is censored then is as good as absent."""
    weights = jnp.ones(jnp.shape(time), dtype) if weights is None else jnp.asarray(weights, dtype)
    if upper is not None or not family.is_log:
        return weights
    return jnp.where((jnp.asarray(time) == 0) & (jnp.asarray(event) == 0), 0, weights)


def _times(time: Any, event: Any, upper: Any, entry: Any, present: Array, family: Family) -> _Times:
    def scaled(values: Any) -> tuple[Array, Array]:
        values = as_float(values)
        is_known = present & ~jnp.isinf(values) & ~((values <= 0) & family.is_log)
        values = jnp.where(is_known, values, 1)
        return jnp.log(values) if family.is_log else values, is_known

    (lower, has_lower), is_exact = scaled(time), jnp.asarray(event) != 0
    found = _Times(jnp.where(present & ~has_lower & (is_exact | (upper is None)), jnp.nan, lower), is_exact)
    if upper is not None:
        top, has_upper = scaled(upper)
        found = found._replace(upper=top, has_lower=has_lower, has_upper=has_upper & ~is_exact)
    if entry is not None:
        found = found._replace(**dict(zip(("entry", "has_entry"), scaled(entry))))
    return found


def _log_between(low: Array, high: Array, times: _Times, standard: Standard) -> Array:
    """From the nearer tail, in which the two probabilities are small and their difference loses nothing."""
    has_both = times.has_lower & times.has_upper
    is_left = jnp.where(has_both, low + high < 0, times.has_upper)
    # Both limits go through one call, since the tails' second derivatives are most of what is compiled.
    limits = jnp.stack([jnp.where(is_left, high, low), jnp.where(has_both, jnp.where(is_left, low, high), 0)])
    larger, smaller = standard.log_tail(limits, is_left[None, :])
    inside = jnp.where(has_both, log_complement(jnp.where(has_both, smaller - larger, -1)), 0)
    return jnp.where(times.has_lower | times.has_upper, larger + inside, 0)


def _row_logliks(eta: Array, log_scale: Array, times: _Times, family: Family) -> Array:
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


def _scale_suits(log_scale: Any, dist: str, **_: Any) -> Any:
    return family_of(dist).has_scale or jnp.asarray(log_scale) == 0


@public("dist", "pointwise", shapes=_LIMITS, valid=_scale_suits)
def parametric_loglik(
    eta: Any,
    log_scale: Any,
    time: Any,
    event: Any,
    weights: Any = None,
    dist: str = "weibull",
    *,
    upper: Any = None,
    entry: Any = None,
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
    weights = _weights(weights, time, event, upper, eta.dtype, family)
    times = _times(time, event, upper, entry, weights != 0, family)
    log_scale = jnp.where(weights != 0, jnp.asarray(log_scale), 0)
    terms = _row_logliks(jnp.where(weights != 0, eta, times.lower), log_scale, times, family)
    return weighted_sum(terms, weights, pointwise)


@public("dist", shapes={"log_scale": "|n", "times": "|t"}, row_by_row=True)
def parametric_survival(eta: Any, log_scale: Any, times: Any, dist: str = "weibull") -> Array:
    """The survival of each row at each time, (n, times), in the model of `parametric_loglik`.

    >>> from survjax import core
    >>> core.parametric_survival(jnp.zeros(1), 0.0, jnp.array([0.0, 1]), "loglogistic").tolist()
    [[1.0, 0.5]]
    """
    eta, family = as_float(eta), family_of(dist)
    times, precision = jnp.asarray(times, eta.dtype), jnp.exp(-jnp.asarray(log_scale, eta.dtype))
    precision = jnp.where(_scale_suits(log_scale, dist), precision, jnp.nan)

    def at(time: Array) -> Array:
        is_early, is_late = time <= (0 if family.is_log else -jnp.inf), time == jnp.inf
        inside = jnp.where(is_early | is_late, 1, time)
        z = ((jnp.log(inside) if family.is_log else inside) - eta) * precision
        return jnp.where((is_early | is_late) & ~jnp.isnan(z), is_early, jnp.exp(family.standard.log_survival(z)))

    return jax.vmap(at, out_axes=1)(times) if times.ndim else at(times)


class _Data(NamedTuple):
    X: Array  # with an intercept: centred, behind a column of ones
    offset: Array
    weights: Array
    times: _Times
    strata: Any
    ridge: Any = None  # of every parameter
    log_scale: Any = None  # a fixed one
    stays: Any = None  # whether no step is to be taken, so that the information need not point uphill


def _row_derivatives(theta: Array, data: _Data, family: Family) -> tuple[Array, list[Array], list[Array]]:
    """Each row's weighted likelihood, its derivatives in eta and the log scale, and its three second derivatives."""
    coef, log_scales = jnp.split(theta, [data.X.shape[1]])
    eta = jnp.where(data.weights != 0, jnp.matmul(data.X, coef, precision="highest") + data.offset, data.times.lower)
    log_scale = jnp.sum(log_scales) if data.strata is None else take(log_scales, data.strata)
    ones = jnp.ones_like(eta), jnp.ones_like(log_scale)

    def along(k: int, function: Any) -> Any:
        """The function's value and its derivative in argument k."""

        def both(*point: Array) -> tuple:
            return jax.jvp(lambda moved: function(*point[:k], moved, *point[k + 1 :]), (point[k],), (ones[k],))

        return both

    def rows(eta: Array, log_scale: Array) -> Array:
        return data.weights * _row_logliks(eta, log_scale, data.times, family)

    (values, by_eta), (_, eta_eta) = along(0, along(0, rows))(eta, log_scale)
    (_, by_scale), (_, scale_scale) = along(1, along(1, rows))(eta, log_scale)
    eta_scale = along(0, along(1, rows))(eta, log_scale)[1][1]
    return values, [by_eta, by_scale], [eta_eta, eta_scale, scale_scale]


def _objective(family: Family, theta: Array, data: _Data) -> Evaluation:
    free = jnp.arange(len(theta)) < data.X.shape[1]
    theta = theta if data.log_scale is None else jnp.where(free, theta, data.log_scale)
    values, (by_eta, by_scale), (eta_eta, eta_scale, scale_scale) = _row_derivatives(theta, data, family)
    count = len(theta) - data.X.shape[1]

    def by_stratum(values: Array) -> Array:
        if data.strata is None:
            return jnp.sum(values, axis=0, keepdims=True)[:count]
        return jax.ops.segment_sum(values, data.strata, count)

    score = jnp.concatenate([jnp.matmul(by_eta, data.X, precision="highest"), by_stratum(by_scale)])
    mixed = (eta_scale @ data.X)[None][:count] if data.strata is None else by_stratum(eta_scale[:, None] * data.X)
    hessian = jnp.block([[weighted_gram(data.X, eta_eta), mixed.T], [mixed, jnp.diag(by_stratum(scale_scale))]])
    found = Evaluation(jnp.sum(values), score, -hessian, score)
    found = found if data.ridge is None else with_ridge(found, theta, data.ridge)
    found = found if data.log_scale is None else only_free(found, free)
    climbing = uphill(*found[:3])
    if data.stays is None:
        return climbing
    return climbing._replace(information=jnp.where(data.stays, found.information, climbing.information))


def _start(data: _Data, scales: int, intercept: bool) -> Array:
    """The mean and spread of the known limits, with no effects; or with no intercept, their least-squares fit."""
    times, shares = data.times, data.weights / jnp.sum(data.weights)
    y = times.lower if times.upper is None else jnp.where(times.has_upper, times.upper, times.lower)
    y = jnp.where(data.weights != 0, y - data.offset, 0)
    coef = jnp.zeros(data.X.shape[1], y.dtype)
    if intercept:
        residuals = y - shares @ y
    else:
        gram = weighted_gram(data.X, shares)
        coef = invert_information(gram, jnp.finfo(y.dtype).eps ** 0.5 * jnp.diagonal(gram))[0] @ ((shares * y) @ data.X)
        residuals = y - data.X @ coef
    spread = jnp.sqrt(shares @ residuals**2)
    # An extreme value's likelihood is steep far above its location.
    spread = jnp.maximum(jnp.where(spread > 0, spread, 1), jnp.max(jnp.where(shares != 0, residuals, -jnp.inf)) / 8)
    coef = coef.at[0].set(shares @ y + spread / 2) if intercept else coef
    return jnp.append(coef, jnp.full(scales, jnp.log(spread)))


@public(
    "dist",
    "n_strata",
    "intercept",
    shapes=_LIMITS | {"strata": "n", "init": "q", "scale": ""},
    implied=lambda strata=None, n_strata=1, **_: {
        "n_strata": count_codes(strata, n_strata) if n_strata == 1 else n_strata
    },
    valid=lambda strata, n_strata, **_: strata is None or is_code(strata, n_strata),
)
def parametric_fit(
    X: Any,
    time: Any,
    event: Any,
    weights: Any = None,
    dist: str = "weibull",
    *,
    upper: Any = None,
    entry: Any = None,
    offset: Any = None,
    strata: Any = None,
    n_strata: int = 1,
    init: Any = None,
    max_iter: int = MAX_ITER,
    intercept: bool = True,
    ridge: Any = None,
    scale: Any = None,
) -> ParametricFit:
    """Maximise `parametric_loglik` of an intercept + X coef + offset. Check its `status`.

    Args:
        strata: (n,) numbers from 0, each with its own scale. Traced ones cannot be counted, and need `n_strata`.
        init: in the form of the result's `coef`.
        intercept: False leaves it out of the model and of `coef`.
        ridge: as in `cox_fit`, on the columns of X. scale: holds every scale at this value, with no variance.

    >>> from survjax import core
    >>> fit = core.parametric_fit(jnp.zeros((3, 0)), jnp.array([1.0, 2, 3]), jnp.array([1, 1, 0]), dist="exponential")
    >>> round(float(jnp.exp(fit.coef[0])), 3)
    3.0
    """
    X, family = as_float(X), family_of(dist)
    weights = _weights(weights, time, event, upper, X.dtype, family)
    present, scales = weights != 0, n_strata * family.has_scale
    X = jnp.where(present[:, None], X, 0)
    times = _times(time, event, upper, entry, present, family)
    centre = lax.stop_gradient(safe_divide(weights @ X, jnp.sum(weights)))
    offset = jnp.zeros((), X.dtype) if offset is None else jnp.where(present, jnp.asarray(offset, X.dtype), 0)
    strata = None if strata is None or scales < 2 else jnp.where(present, jnp.asarray(strata, jnp.int32), 0)
    data = _Data(with_ones(X - centre[None, :]) if intercept else X, offset, weights, times, strata)
    to_centred = from_centred = unit = jnp.eye(intercept + len(centre) + scales, dtype=X.dtype)
    if intercept:
        to_centred, from_centred = (unit.at[0, 1 : 1 + len(centre)].set(sign * centre) for sign in (1, -1))
    if init is not None and jnp.shape(init) != (len(unit),):
        raise ValueError(f"init has shape {jnp.shape(init)}; give all {len(unit)} parameters, the log scales last.")
    start: Any = _start(data, scales, intercept) if init is None else to_centred @ jnp.asarray(init, X.dtype)
    start, free = lax.stop_gradient(start), jnp.arange(len(unit)) < intercept + len(centre)
    data = data if init is None else data._replace(stays=jnp.asarray(max_iter) == 0)
    if ridge is not None:
        data = data._replace(
            ridge=jnp.pad(jnp.broadcast_to(jnp.asarray(ridge, X.dtype), centre.shape), (int(intercept), scales))
        )
    if scale is not None:
        if not family.has_scale:
            raise ValueError("The exponential's scale is 1. For another fixed one, use dist='weibull'.")
        data, start = data._replace(log_scale=jnp.log(jnp.asarray(scale, X.dtype))), Start(start, free)
    found = maximize_from(partial(_objective, family), start, data, max_iter)
    if scale is not None:
        found = found._replace(coef=jnp.where(free, found.coef, data.log_scale))
    seen = times.is_exact if upper is None else times.is_exact | times.has_upper
    status = jnp.where(jnp.any(seen & present), found.status, Status.NO_EVENTS.value)
    covariance = from_centred @ found.covariance @ from_centred.T
    infinite = found.infinite
    if intercept:  # the mean's location diverges with any coefficient, and the intercept only if it has a part in that
        infinite = infinite.at[0].set(infinite[0] & (covariance[0, 0] >= 1e-3 * found.covariance[0, 0]))
    return ParametricFit(
        from_centred @ found.coef,
        found.value if ridge is None else found.value + data.ridge @ found.coef**2 / 2,
        to_centred.T @ found.information @ to_centred,
        covariance,
        jnp.stack(_row_derivatives(found.coef, data, family)[1], axis=1),
        jnp.where(jnp.any(weights < 0), Status.NON_FINITE.value, status),
        found.n_iter,
        found.aliased,
        infinite,
    )


class RowDerivatives(NamedTuple):
    """Each row's unweighted terms, on the scale of (log) time. They are named as in R's residuals.survreg."""

    g: Array  # the log-likelihood
    dg: Array  # in the linear predictor
    ddg: Array
    ds: Array  # in the log scale
    dds: Array
    dsg: Array


def row_derivatives(
    eta: Array, log_scale: Array, time: Array, event: Array, dist: str, upper: Any, entry: Any
) -> RowDerivatives:
    """Arguments are as in `parametric_loglik`, with a log scale for each row."""
    family, n = family_of(dist), len(eta)
    weights = _weights(None, time, event, upper, eta.dtype, family)
    times = _times(time, event, upper, entry, weights != 0, family)
    data = _Data(jnp.zeros((n, 0), eta.dtype), eta, weights, times, jnp.arange(n, dtype=jnp.int32))
    values, (dg, ds), (ddg, dsg, dds) = _row_derivatives(log_scale, data, family)
    return RowDerivatives(values + jnp.where(times.is_exact & family.is_log, times.lower, 0), dg, ddg, ds, dds, dsg)
