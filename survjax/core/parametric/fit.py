"""The maximum of a parametric likelihood. JAX gives each row's derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.faults import count_codes, has_numbered_clusters, is_code
from survjax.core.contract.public import public
from survjax.core.contract.weights import fit_covariance
from survjax.core.numerics.arrays import (
    EitherArray,
    as_float,
    invert_information,
    safe_divide,
    take,
    weighted_gram,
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
    ridge_penalty,
    standard_errors,
    with_ridge,
)
from survjax.core.parametric.distributions import Family, family_of
from survjax.core.parametric.likelihood import LIMITS, Times, row_logliks, row_weights, scaled_times


class ParametricFit(NamedTuple):
    """A maximum over the intercept, the coefficients and any log scales. The first five fields are differentiable."""

    coef: Array  #: (1 + p + scales,)
    loglik: Array
    information: Array
    covariance: Array
    scores: Array  #: (n, 2) each row's weighted derivatives in its linear predictor and its log scale
    status: Array
    n_iter: Array
    aliased: Array
    infinite: Array

    @property
    def se(self) -> Array:
        """The standard errors of `coef`."""
        return standard_errors(self.covariance, self.aliased, self.infinite)


class _Data(NamedTuple):
    X: Array  # with an intercept: centred, behind a column of ones
    offset: Array
    weights: Array
    times: Times
    strata: Array | None
    ridge: Any = None  # of every parameter
    log_scale: Any = None  # a fixed one
    stays: EitherArray | None = None  # whether no step is to be taken, so that the information need not point uphill


def _row_derivatives(theta: Array, data: _Data, family: Family) -> tuple[Array, list[Array], list[Array]]:
    """Each row's weighted likelihood, its derivatives in eta and the log scale, and its three second derivatives."""
    coef, log_scales = jnp.split(theta, [data.X.shape[1]])
    eta = jnp.where(data.weights != 0, jnp.matmul(data.X, coef, precision="highest") + data.offset, data.times.lower)
    log_scale = jnp.sum(log_scales) if data.strata is None else take(log_scales, data.strata)
    ones = jnp.ones_like(eta), jnp.ones_like(log_scale)

    def along(k: int, function: Callable) -> Callable:
        """The function's value and its derivative in argument k."""

        def both(*point: Array) -> tuple:
            return jax.jvp(lambda moved: function(*point[:k], moved, *point[k + 1 :]), (point[k],), (ones[k],))

        return both

    def rows(eta: Array, log_scale: Array) -> Array:
        return data.weights * row_logliks(eta, log_scale, data.times, family)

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
    "robust",
    shapes=LIMITS | {"strata": "n", "init": "q", "scale": ""},
    implied=lambda strata=None, n_strata=1, **_: {
        "n_strata": count_codes(strata, n_strata) if n_strata == 1 else n_strata
    },
    valid=lambda strata, n_strata, cluster, **_: (
        (strata is None or is_code(strata, n_strata)) & has_numbered_clusters(cluster)
    ),
)
def parametric_fit(
    X: EitherArray,
    time: ArrayLike,
    event: ArrayLike,
    weights: ArrayLike | None = None,
    dist: str = "weibull",
    *,
    upper: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    n_strata: int = 1,
    init: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
    intercept: bool = True,
    ridge: ArrayLike | None = None,
    scale: EitherArray | None = None,
    robust: bool | None = None,
    cluster: ArrayLike | None = None,
) -> ParametricFit:
    """Maximise `parametric_loglik` of an intercept + X coef + offset. Check its `status`.

    Arguments that are not listed are as there.

    Args:
        strata: (n,) numbers from 0, each with its own scale. Traced ones cannot be counted, and need `n_strata`.
        init: in the form of the result's `coef`.
        intercept: False leaves it out of the model and of `coef`.
        ridge: as in `cox_fit`, on the columns of X.
        scale: holds every scale at this value, with no variance.
        robust, cluster: as in `cox_fit`.

    >>> from survjax import core
    >>> fit = core.parametric_fit(jnp.zeros((3, 0)), jnp.array([1.0, 2, 3]), jnp.array([1, 1, 0]), dist="exponential")
    >>> round(float(jnp.exp(fit.coef[0])), 3)
    3.0
    """
    X, family = as_float(X), family_of(dist)
    weights = row_weights(weights, time, event, upper, X.dtype, family)
    present = weights != 0
    scales = n_strata if family.has_scale else 0
    X = jnp.where(present[:, None], X, 0)
    times = scaled_times(time, event, upper, entry, present, family)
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
    start = lax.stop_gradient(start)
    free = jnp.arange(len(unit)) < intercept + len(centre)
    data = data if init is None else data._replace(stays=jnp.asarray(max_iter) == 0)
    if ridge is not None:
        data = data._replace(
            ridge=jnp.pad(jnp.broadcast_to(jnp.asarray(ridge, X.dtype), centre.shape), (int(intercept), scales))
        )
    if scale is not None:
        if not family.has_scale:
            raise ValueError("The exponential's scale is 1. For another fixed one, use dist='weibull'.")
        data = data._replace(log_scale=jnp.log(jnp.asarray(scale, X.dtype)))
        start = Start(start, free)
    found = maximize_from(partial(_objective, family), start, data, max_iter)
    if scale is not None:
        found = found._replace(coef=jnp.where(free, found.coef, data.log_scale))
    seen = times.is_exact if upper is None else times.is_exact | times.has_upper
    status = jnp.where(jnp.any(seen & present), found.status, Status.NO_EVENTS.value)
    covariance = from_centred @ found.covariance @ from_centred.T
    infinite = found.infinite
    if intercept:  # the mean's location diverges with any coefficient, and the intercept only if it has a part in that
        infinite = infinite.at[0].set(infinite[0] & (covariance[0, 0] >= 1e-3 * found.covariance[0, 0]))
    by_row = jnp.stack(_row_derivatives(found.coef, data, family)[1], axis=1)

    def scores() -> Array:
        own = jnp.ones((len(X), scales), X.dtype) if strata is None else jax.nn.one_hot(strata, scales, dtype=X.dtype)
        return jnp.column_stack([by_row[:, :1] * data.X, by_row[:, 1:] * own])

    covariance = from_centred @ fit_covariance(found.covariance, scores, weights, robust, cluster) @ from_centred.T
    return ParametricFit(
        from_centred @ found.coef,
        found.value if ridge is None else found.value + ridge_penalty(found.coef, data.ridge),
        to_centred.T @ found.information @ to_centred,
        covariance,
        by_row,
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
    eta: Array, log_scale: Array, time: Array, event: Array, dist: str, upper: Array | None, entry: ArrayLike | None
) -> RowDerivatives:
    """Arguments are as in `parametric_loglik`, with a log scale for each row."""
    family, n = family_of(dist), len(eta)
    weights = row_weights(None, time, event, upper, eta.dtype, family)
    times = scaled_times(time, event, upper, entry, weights != 0, family)
    data = _Data(jnp.zeros((n, 0), eta.dtype), eta, weights, times, jnp.arange(n, dtype=jnp.int32))
    values, (dg, ds), (ddg, dsg, dds) = _row_derivatives(log_scale, data, family)
    return RowDerivatives(values + jnp.where(times.is_exact & family.is_log, times.lower, 0), dg, ddg, ds, dds, dsg)
