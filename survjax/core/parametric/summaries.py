"""What a parametric fit predicts, with errors: new rows' curves, quantiles and restricted means, and averages."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.faults import has_numbered_clusters, is_code
from survjax.core.contract.public import public
from survjax.core.cox.summaries import QUANTITIES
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
from survjax.core.inference.bands import Bands, log_bands, survival_bands, wald_bands
from survjax.core.inference.quantiles import check_shares
from survjax.core.inference.tails import critical_value
from survjax.core.numerics.arrays import EitherArray, as_float, check_option
from survjax.core.numerics.newton import MAX_ITER, has_maximum
from survjax.core.numerics.quadrature import gauss_legendre
from survjax.core.parametric.distribution import Distribution
from survjax.core.parametric.fit import ParametricFit, form_of, implied_options, scores_at, solve
from survjax.core.parametric.form import Form
from survjax.core.parametric.likelihood import LIMITS, Lifetimes
from survjax.core.parametric.objective import ParametricRows
from survjax.core.simulation.baselines import rising_root

_EDGES = np.append(0, 2.0 ** np.arange(-30, 1))[None]  # of an area's panels, as shares of its end
_NODES = 12  # in each


def _predictors(form: Form, theta: Array, X: Array, strata: ArrayLike | None, offset: ArrayLike | None) -> list[Array]:
    first, *others = (
        X[:, columns] @ theta[places] + (theta[own][strata] if len(own) > 1 else jnp.sum(theta[own]))
        for own, columns, places in form.blocks
    )
    return [first if offset is None else first + offset, *others]


def hazards_of_rows(
    form: Form, theta: Array, X: Array, strata: ArrayLike | None, offset: ArrayLike | None
) -> Callable[[Array], Array]:
    """The function that gives the rows' cumulative hazards, at one time or at a time for each."""
    first, *others = _predictors(form, theta, X, strata, offset)

    def at(time: Array) -> Array:
        is_early = (time <= 0) & (not form.law.family._traits.is_signed)
        time = jnp.where(is_early, 1, time)
        added = 0 if form.spline is None else form.spline.design(X, time.reshape(-1, 1))[:, 0] @ theta[form.timed]
        return jnp.where(is_early, 0, form.law.cumulative(time, [first + added, *others]))

    return at


def _areas(form: Form, hazards: Callable[[Array], Array], tau: Array) -> Array:
    if form.law.family._traits.is_signed:
        raise ValueError("This family's times may be negative. For a restricted mean, use a dist for log time.")
    nodes, widths = (jnp.asarray(own[0], tau.dtype) for own in gauss_legendre(_EDGES, _NODES))
    return tau * widths @ jnp.exp(-jax.vmap(hazards)(tau * nodes))


@public(
    *("dist", "quantity", "intercept", "mixture", "varying", "level", "interval"),
    shapes={"new_X": "np", "at": "|t", "new_offset": "n", "stratum": "|n", "cure": "nc", "knots": "j"},
    implied=lambda **given: (
        {name: own for name, own in implied_options(**given).items() if name != "n_strata"} | check_shares(**given)
    ),
    row_by_row=True,
)
def parametric_predict(
    new_X: ArrayLike,
    fit: ParametricFit,
    at: ArrayLike,
    dist: str | Distribution,
    quantity: str = "survival",
    *,
    new_offset: ArrayLike | None = None,
    stratum: ArrayLike | None = None,
    intercept: bool = True,
    covariates: Mapping[str, EitherArray] | None = None,
    cure: EitherArray | None = None,
    mixture: bool = True,
    knots: EitherArray | None = None,
    varying: tuple[int, ...] = (),
    level: float = 0.95,
    interval: str = "log-log",
) -> Bands:
    """The survival, quantiles or restricted means of new rows, with the delta method's standard errors and limits.

    Each field of the result is (m,), or (m, len(at)). After a fit with `background`, they are of relative survival.

    Args:
        fit: of `parametric_fit`. Give the dist, intercept, mixture, knots and varying that it had.
        new_X, new_offset, stratum, covariates, cure: its X, offset, strata and so on, but of the m new rows.
        at: the times; or for a quantile, the shares who have had the event, such as 0.5.
        quantity: "survival", "quantile" or "restricted_mean". A quantile that a curve never reaches is NaN.
        interval: the scale of a curve's limits: "log-log", "log" or "plain". A quantile's are those of its logarithm.

    >>> from survjax import core
    >>> X = jnp.zeros((3, 0))
    >>> fit = core.parametric_fit(X, jnp.array([1.0, 2, 3]), jnp.array([1, 1, 0]), dist="exponential")
    >>> round(float(core.parametric_predict(X[:1], fit, 0.5, "exponential", "quantile").estimate[0]), 2)
    2.08
    """
    check_option("quantity", quantity, QUANTITIES)
    new_X, z = as_float(new_X).astype(fit.coef.dtype), critical_value(level)
    form, X = form_of(
        new_X, dist, 1, covariates, cure, knots=knots, varying=varying, intercept=intercept, mixture=mixture
    )
    form = form if stratum is None else form._replace(strata=max(1 + fit.coef.size - form.size, 1))
    if fit.coef.shape != (form.size,):
        raise ValueError(
            f"The fit has {fit.coef.size} parameters, and these arguments describe {form.size}. Give the columns, dist "
            "and options that it had; and if it had strata, stratum=."
        )
    exists, is_signed = stratum is None or is_code(stratum, form.strata), form.law.family._traits.is_signed
    strata = None if stratum is None else jnp.asarray(stratum).astype(jnp.int32)

    def values(theta: Array, point: Array) -> Array:
        hazards = hazards_of_rows(form, theta, X, strata, new_offset)
        if quantity != "quantile":
            return hazards(point) if quantity == "survival" else _areas(form, hazards, point)
        target = -jnp.log1p(-jnp.where((point > 0) & (point < 1), point, jnp.nan))
        if form.spline is None and form.law.has("inverse"):
            found = form.law.closed("inverse", _predictors(form, theta, X, strata, new_offset), target)
        else:
            found = rising_root(lambda time: hazards(time) - target, X.sum(axis=1)) + 0 * hazards(target)
        return jnp.where(jnp.isinf(found), jnp.nan, found)

    def bands(point: Array) -> Bands:
        slopes, value = jax.jacfwd(lambda theta: (values(theta, point),) * 2, has_aux=True)(fit.coef)
        value = jnp.where(has_maximum(fit.status) & exists, value, jnp.nan)
        se = jnp.sqrt(jnp.abs(jnp.sum(slopes @ fit.covariance * slopes, axis=1))) + 0 * value
        if quantity == "survival":
            return survival_bands(value, se, z, interval)
        return (log_bands if quantity == "quantile" and not is_signed else wald_bands)(value, se, z)

    at = jnp.asarray(at, X.dtype)
    return Bands(*(own.T for own in lax.map(bands, at))) if at.ndim else bands(at)


@public(
    *("dist", "quantity", "varying", "robust"),
    shapes=LIMITS | {"times": "|t", "knots": "j"},
    implied=lambda varying=(), **_: {"varying": tuple(map(int, varying))},
    valid=has_numbered_clusters,
    row_by_row=("times",),
    derivatives_at="present rows",
)
def parametric_standardize(
    X: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    settings: Settings,
    times: ArrayLike,
    weights: ArrayLike | None = None,
    dist: str | Distribution = "weibull",
    quantity: str = "risk",
    *,
    upper: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    knots: EitherArray | None = None,
    varying: tuple[int, ...] = (),
    estimated: Estimated | None = None,
    robust: bool | None = None,
    cluster: ArrayLike | None = None,
) -> Averages:
    """Fit a parametric or Royston-Parmar model, and average its risks over the rows as if all had each setting.

    The model's arguments are those of `parametric_fit`, and the others those of `cox_standardize`. For a cure model or
    covariates on other parameters, average `parametric_predict` inside `infinitesimal_jackknife`.

    >>> from survjax import core
    >>> X, time = jnp.array([[1.0], [0], [1], [0]]), jnp.array([1.0, 2, 3, 6])
    >>> found = core.parametric_standardize(X, time, jnp.ones(4), {0: [0, 1]}, 2.0, dist="exponential")
    >>> round(float(found.difference[0]), 2)
    0.24
    """
    check_option("quantity", quantity, AVERAGES)
    X, weighting = as_float(X), Weighting(weights, estimated, robust, cluster)
    form, whole = form_of(X, dist, knots=knots, varying=varying)[0], weighting.whole(X)
    rows = ParametricRows(X.T, Lifetimes(time, event, whole, upper, entry), offset)
    found = solve(rows, form, None, MAX_ITER)
    influence = scores_at(rows, form, found.coef)[1] @ found.covariance @ found.to_origin.T
    fit = Influenced(found.coef, influence, found.aliased[form.blocks[0].places], found.status)
    added = None if offset is None else jnp.where(whole != 0, offset, 0)

    def values(theta: Array, weights: Array, new_X: Array, time: Array) -> Array:
        hazards = hazards_of_rows(form, theta, new_X, None, added)
        if quantity == "restricted_mean":
            return _areas(form, hazards, time)
        return jnp.exp(-hazards(time)) if quantity == "survival" else -jnp.expm1(-hazards(time))

    cells = _EDGES.size * _NODES if quantity == "restricted_mean" else 1
    return averages(values, fit, matrices_of(settings, X, whole), jnp.asarray(times, X.dtype), weighting, cells)
