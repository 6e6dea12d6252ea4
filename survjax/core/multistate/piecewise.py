"""Competing risks with rates that are constant within subject-intervals (Hempenius and Mulder, sections 3.2 and 3.4).

Causes are numbered from 1, and 0 is censoring. An interval's `exposure` is its width, (n,), or its time in each of
several periods that have their own intercepts, (n, periods); it ends in the last period in which it spends any.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.faults import any_in_row, has_numbered_clusters, is_code
from survjax.core.contract.public import public
from survjax.core.contract.weights import fit_covariance
from survjax.core.numerics.arrays import (
    EitherArray,
    as_float,
    safe_divide,
    weighted_gram,
    weighted_sum,
    weights_or_ones,
)
from survjax.core.numerics.newton import (
    MAX_ITER,
    Evaluation,
    Status,
    maximize,
    ridge_penalty,
    standard_errors,
    with_ridge,
)
from survjax.core.simulation.times import unit_exponential
from survjax.runtime.platforms import by_platform
from survjax.trees import PyTree


class PiecewiseFit(NamedTuple):
    """A fit for each cause, along the first axis. The first five fields are differentiable."""

    intercept: Array  #: (causes, periods) log rates at X = 0; minus infinity in a period with no events
    coef: Array  #: (causes, p)
    loglik: Array  #: (causes,)
    information: Array  #: (causes, p, p) of the profile likelihood
    covariance: Array  #: (causes, periods + p, periods + p), intercepts first (A.5)
    status: Array
    n_iter: Array
    aliased: Array
    infinite: Array

    @property
    def se(self) -> Array:
        """The standard errors of `coef`."""
        periods = self.intercept.shape[-1]
        return standard_errors(self.covariance[..., periods:, periods:], self.aliased, self.infinite)


_MODEL: dict[str, str | None] = {"intercept": "k|km|k1", "coef": "kp", "exposure": "n|nm", "offset": "|n"}


class _Intervals(NamedTuple):
    X: Array
    exposure: Array  # (n, periods)
    ends_in: Array  # (n, periods) an indicator
    weights: Array
    offset: Array


def _intervals(X: ArrayLike, exposure: ArrayLike, weights: ArrayLike | None, offset: ArrayLike | None) -> _Intervals:
    X = as_float(X)
    exposure = jnp.asarray(exposure, X.dtype).reshape(len(X), -1)
    weights = weights_or_ones(weights, X)
    present, periods = weights != 0, jnp.arange(exposure.shape[1])[None, :]
    ends_in = periods == jnp.max(jnp.where(exposure > 0, periods, 0), axis=1, keepdims=True)
    offset = jnp.where(present, 0 if offset is None else jnp.asarray(offset, X.dtype), 0).astype(X.dtype)
    return _Intervals(
        jnp.where(present[:, None], X, 0), jnp.where(present[:, None], exposure, 0), ends_in, weights, offset
    )


@public("pointwise", shapes=_MODEL, valid=lambda cause, coef, **_: is_code(cause, len(coef) + 1))
def piecewise_loglik(
    intercept: ArrayLike,
    coef: ArrayLike,
    X: ArrayLike,
    exposure: ArrayLike,
    cause: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    offset: ArrayLike | None = None,
    pointwise: bool = False,
) -> Array:
    """The log rates of the intervals that end in a failure, less exposure times rate (Hempenius and Mulder, 3.11).

    For rates that are not linear in X, use `piecewise_hazard_loglik`.

    Args:
        intercept: (causes,) or (causes, periods).
        coef: (causes, p).
        X: (n, p).
        cause, weights, offset: (n,).
        pointwise: give each row's weighted term, (n,), in place of their sum.

    >>> from survjax import core
    >>> float(core.piecewise_loglik(jnp.zeros(1), jnp.zeros((1, 1)), jnp.ones((2, 1)), jnp.ones(2), jnp.ones(2)))
    -2.0
    """
    rows, coef = _intervals(X, exposure, weights, offset), jnp.asarray(coef)
    intercept = jnp.asarray(intercept).reshape(len(coef), -1)
    if intercept.shape[1] != rows.exposure.shape[1]:
        raise ValueError(f"intercept has shape {intercept.shape}, but exposure has {rows.exposure.shape[1]} periods.")
    eta = rows.X @ coef.T + rows.offset[:, None]
    fails = jnp.asarray(cause)[:, None] == jnp.arange(1, len(coef) + 1)[None, :]
    log_rate = eta + intercept.T[jnp.argmax(rows.ends_in, axis=1)]
    expected = (rows.exposure @ jnp.exp(intercept).T) * jnp.exp(eta)
    terms = jnp.sum(jnp.where(fails & (rows.weights != 0)[:, None], log_rate, 0) - expected, axis=1)
    return weighted_sum(terms, rows.weights, pointwise)


def _profile(coef: Array, rows: _Intervals, events: Array) -> tuple[Evaluation, Array, Array]:
    """The likelihood with the intercepts at their maximum (A.3a); those intercepts; and each period's mean of X."""
    eta = jnp.matmul(rows.X, coef, precision="highest") + rows.offset
    shift = lax.stop_gradient(jnp.max(jnp.where(rows.weights != 0, eta, -jnp.inf)))
    mass = rows.exposure * (rows.weights * jnp.exp(jnp.where(rows.weights != 0, eta - shift, 0)))[:, None]
    counts, totals = events @ rows.ends_in, jnp.sum(mass, axis=0)
    rates = safe_divide(counts, totals)
    means = safe_divide(jnp.matmul(mass.T, rows.X, precision="highest"), totals[:, None])
    log_rates = jnp.log(jnp.where(counts != 0, rates, 1)) - shift
    second_moment = weighted_gram(rows.X, mass @ rates)
    score = jnp.matmul(events, rows.X, precision="highest") - counts @ means
    information = second_moment - weighted_gram(means, counts)
    evaluation = Evaluation(events @ eta + counts @ (log_rates - 1), score, information, jnp.diagonal(second_moment))
    return evaluation, jnp.where(counts != 0, log_rates, -jnp.inf), means


def _objective(coef: Array, problem: tuple[_Intervals, Array, Array]) -> Evaluation:
    rows, events, ridge = problem
    return with_ridge(_profile(coef, rows, events)[0], coef, ridge)


def _has_known_codes(cause: Array, n_causes: int, cluster: Array | None, **_: object) -> Array:
    return is_code(cause, n_causes + 1) & has_numbered_clusters(cluster)


@public("n_causes", "robust", shapes=_MODEL, valid=_has_known_codes)
def piecewise_fit(
    X: ArrayLike,
    exposure: ArrayLike,
    cause: ArrayLike,
    n_causes: int,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    *,
    offset: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
    robust: bool | None = None,
    cluster: ArrayLike | None = None,
) -> PiecewiseFit:
    """Maximise `piecewise_loglik`, less sum ridge coef^2 / 2, for all causes as a batch.

    Arguments are as there and in `cox_fit`. Source: Hempenius and Mulder, 3.11 and A.5.

    >>> from survjax import core
    >>> fit = core.piecewise_fit(jnp.zeros((2, 0)), jnp.array([1.0, 3]), jnp.array([1, 0]), 1)
    >>> round(float(jnp.exp(fit.intercept[0, 0])), 2)
    0.25
    """
    rows = _intervals(X, exposure, weights, offset)
    centre = lax.stop_gradient(safe_divide(rows.weights @ rows.X, jnp.sum(rows.weights)))
    rows = rows._replace(X=rows.X - centre[None, :])
    ridge = jnp.asarray(ridge, centre.dtype)
    invalid = jnp.any(rows.weights < 0) | jnp.any(rows.exposure < 0)

    def fit(number: Array) -> PiecewiseFit:
        events = jnp.where(jnp.asarray(cause) == number, rows.weights, 0)
        found = maximize(_objective, jnp.zeros_like(centre), (rows, events, ridge), max_iter)
        _, intercept, means = _profile(found.coef, rows, events)
        counts = events @ rows.ends_in
        loading = jnp.concatenate(
            [-(means + centre[None, :]) * (counts != 0)[:, None], jnp.eye(len(centre), dtype=centre.dtype)]
        )
        own = jnp.pad(safe_divide(jnp.ones_like(counts), counts), (0, len(centre)))
        status = jnp.where(
            invalid, Status.NON_FINITE.value, jnp.where(jnp.any(events != 0), found.status, Status.NO_EVENTS.value)
        )

        def scores() -> Array:
            relative = rows.weights * jnp.exp(jnp.where(rows.weights != 0, rows.X @ found.coef + rows.offset, 0))
            residuals = events[:, None] * rows.ends_in - relative[:, None] * rows.exposure * jnp.exp(intercept)[None, :]
            return jnp.column_stack([residuals, jnp.sum(residuals, axis=1, keepdims=True) * (rows.X + centre[None, :])])

        inverse = loading @ found.covariance @ loading.T + jnp.diag(own)
        return PiecewiseFit(
            intercept - centre @ found.coef,
            found.coef,
            found.value + ridge_penalty(found.coef, ridge),
            found.information,
            fit_covariance(inverse, scores, weights, robust, cluster),
            status,
            found.n_iter,
            found.aliased,
            found.infinite,
        )

    numbers = jnp.arange(1, n_causes + 1)
    return by_platform(numbers, cpu=partial(lax.map, fit), default=jax.vmap(fit))


def _has_known_covariates(X: EitherArray, time: Array, **_: object) -> Array:
    return ~jnp.any(jnp.stack([jnp.isnan(time), *(any_in_row(jnp.isnan(part)) for part in jax.tree.leaves(X))]), axis=0)


@public(
    "log_hazard",
    "nodes",
    "pointwise",
    jit=False,
    shapes={"X": None},
    valid=_has_known_covariates,
    derivatives_at="present rows",
)
def hazard_loglik(
    log_hazard: Callable[[Array, PyTree], Array],
    X: ArrayLike,
    time: ArrayLike,
    cause: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    start: ArrayLike | None = None,
    nodes: int = 61,
    pointwise: bool = False,
) -> Array:
    """The log-likelihood of cause-specific rates that change continuously (Hempenius and Mulder, equation 3.4).

        sum over rows of w [log rate of its cause at its time - the integral of all causes' rates from start to time]

    It is differentiable in whatever `log_hazard` closes over.

    The integrals use the tanh-sinh rule, which copes with a rate that is infinite at time 0. Split intervals at any
    point where the rate jumps.

    Args:
        log_hazard: from one time and one row of X to the log rate of each cause, (causes,). A row whose cause it does
            not cover makes the result NaN; give such rows cause 0 to count them as censored.
        pointwise: give each row's weighted term, (n,), in place of their sum.

    >>> from survjax import core
    >>> round(float(core.hazard_loglik(lambda t, x: x, jnp.zeros((2, 1)), jnp.array([1.0, 2]), jnp.array([1, 0]))), 2)
    -3.0
    """
    time = as_float(time)
    if wrong := [jnp.shape(part) for part in jax.tree.leaves(X) if jnp.shape(part)[:1] != time.shape]:
        raise ValueError(f"X has shape {wrong[0]}; give a row for each of the {len(time)} times.")
    start = jnp.zeros_like(time) if start is None else jnp.asarray(start, time.dtype)
    weights = weights_or_ones(weights, time)
    # An absent row borrows the values of one that is present, so that the hazard never sees its own.
    source = jnp.where(weights != 0, jnp.arange(len(time)), jnp.argmax(weights != 0))
    grid, spacing = np.linspace(-3.6, 3.6, nodes, retstep=True)
    place = 1 / (1 + np.exp(-np.pi * np.sinh(grid)))
    place, share = (jnp.asarray(v, time.dtype) for v in (place, spacing * np.pi * np.cosh(grid) * place * place[::-1]))

    def term(x: Array, start: Array, time: Array, cause: Array) -> Array:
        rates = jnp.exp(jax.vmap(log_hazard, (0, None))(start + (time - start) * place, x))
        log_rates = jnp.atleast_1d(log_hazard(time, x))
        is_cause = cause == jnp.arange(1, len(log_rates) + 1)
        own = jnp.where(is_cause.any() | (cause == 0), jnp.sum(jnp.where(is_cause, log_rates, 0)), jnp.nan)
        return own - (time - start) * jnp.sum(share @ rates)

    rows = jax.tree.map(lambda values: jnp.asarray(values)[source], (X, start, time, jnp.asarray(cause)))
    return weighted_sum(jax.vmap(term)(*rows), weights, pointwise)


@public(shapes={"intercept": "k", "coef": "kp"}, row_by_row=True)
def cause_probabilities(intercept: ArrayLike, coef: ArrayLike, X: ArrayLike) -> Array:
    """The probability of ever failing from each cause, (n, causes), under one baseline (Hempenius and Mulder, 2.29).

    Args:
        intercept: (causes,).
        coef: (causes, p).
        X: (n, p).

    >>> from survjax import core
    >>> core.cause_probabilities(jnp.zeros(2), jnp.ones((2, 1)), jnp.ones((1, 1))).tolist()
    [[0.5, 0.5]]
    """
    return jax.nn.softmax(as_float(X) @ jnp.asarray(coef).T + jnp.asarray(intercept)[None, :], axis=1)


@public(shapes=_MODEL | {"X": "np|nmp", "edges": "e"}, row_by_row=True)
def simulate_piecewise(
    key: Array, intercept: ArrayLike, coef: ArrayLike, X: ArrayLike, edges: ArrayLike
) -> tuple[Array, Array]:
    """Each subject's time and cause. Whoever reaches the last edge is censored there.

    Args:
        intercept: (causes,) or (causes, periods).
        coef: (causes, p).
        edges: (periods + 1,), rising.
        X: (n, p), or (n, periods, p) for covariates that are measured at the start of each period.

    The model is that of Hempenius and Mulder, 3.9.

    >>> from survjax import core
    >>> X, edges = jnp.zeros((2, 1)), jnp.array([0.0, 5])
    >>> core.simulate_piecewise(jax.random.key(0), jnp.array([-20.0, 3]), jnp.zeros((2, 1)), X, edges)[1].tolist()
    [2, 2]
    """
    X = as_float(X)
    coef = jnp.asarray(coef)
    time_key, cause_key = jax.random.split(key)
    edges = jnp.asarray(edges, X.dtype)
    log_rates = (X[:, None, :] if X.ndim == 2 else X) @ coef.T + jnp.asarray(intercept).reshape(len(coef), -1).T[None]
    log_rates = jnp.broadcast_to(log_rates, (len(X), len(edges) - 1, len(coef)))
    # A constant rate has no memory, so each period can draw its own waiting time.
    waits = unit_exponential(time_key, log_rates.shape[:2], X.dtype) / jnp.sum(jnp.exp(log_rates), axis=2)
    fails, subject = waits < jnp.diff(edges)[None, :], jnp.arange(len(X))
    period = jnp.argmax(fails, axis=1)
    cause = 1 + jax.random.categorical(cause_key, log_rates[subject, period])
    ever = jnp.any(fails, axis=1)
    time = jnp.where(ever, edges[period] + waits[subject, period], edges[-1])
    is_unknown = any_in_row(jnp.isnan(log_rates)) | jnp.any(jnp.isnan(edges))
    return jnp.where(is_unknown, jnp.nan, time), jnp.where(ever, cause, 0)
