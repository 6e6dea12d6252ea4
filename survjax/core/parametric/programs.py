"""A parametric model's fit, that of a replicate, and its standard distribution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax.core.inference.resampling import Draw, Scheme, drawn
from survjax.core.numerics.arrays import take
from survjax.core.numerics.newton import MAX_ITER
from survjax.core.parametric.distributions import family_of
from survjax.core.parametric.fit import ParametricFit, parametric_fit


class ParametricRows(NamedTuple):
    """Padded rows, as `parametric_fit` takes them."""

    intercept: bool
    XT: Any
    time: np.ndarray
    event: Array
    weights: Any
    upper: Any
    entry: Any
    offset: Any
    strata: Array | None
    ridge: Any = None
    scale: Any = None


def fit_parametric_rows(
    rows: ParametricRows,
    dist: str,
    scales: int,
    init: Array | None,
    max_iter: int,
    with_scores: bool,
    draw: Draw | None = None,
) -> ParametricFit:
    """The rows' scores are left out unless they are wanted."""
    options = {"upper": rows.upper, "entry": rows.entry, "offset": rows.offset, "strata": rows.strata, "init": init}
    fit = parametric_fit(
        rows.XT.T,
        rows.time,
        rows.event,
        drawn(rows.weights, draw),
        dist,
        n_strata=scales,
        max_iter=max_iter,
        intercept=rows.intercept,
        ridge=rows.ridge,
        scale=rows.scale,
        robust=False,
        **options,
    )
    return fit if with_scores else fit._replace(scores=fit.scores[:0])


def parametric_risks(
    number: Array, coef: Array, times: Array, scheme: Scheme, rows: ParametricRows, dist: str, scales: int, init: Array
) -> Array:
    """The scales are not among `coef`, so it fits again."""
    family = family_of(dist)
    fit = fit_parametric_rows(rows, dist, scales, init, MAX_ITER, False, Draw(number, scheme))
    intercept, coef, log_scales = jnp.split(fit.coef, [int(rows.intercept), rows.intercept + len(rows.XT)])
    eta = jnp.sum(intercept) + coef @ rows.XT + (0 if rows.offset is None else rows.offset)
    log_scale = jnp.sum(log_scales) if rows.strata is None else take(log_scales, rows.strata)[None, :]
    z = ((jnp.log(times) if family.is_log else times)[:, None] - eta[None, :]) * jnp.exp(-log_scale)
    return -jnp.expm1(family.standard.log_survival(z))


def standard_hazards(dist: str, z: Array) -> tuple[Array, ...]:
    """The cumulative hazard of the standard distribution, its log hazard, and that one's derivative."""
    standard = family_of(dist).standard
    log_hazard = jax.jvp(lambda z: standard.log_density(z) - standard.log_survival(z), (z,), (jnp.ones_like(z),))
    return 0 - standard.log_survival(z), *log_hazard


def standard_cumulative(dist: str, z: Array) -> Array:
    """Its cumulative hazard alone."""
    return 0 - family_of(dist).standard.log_survival(z)


def standard_quantile(dist: str, shares: Array) -> Array:
    """Its quantiles."""
    return family_of(dist).standard.quantile(shares)


def log_mean(dist: str, log_scales: Array) -> tuple[Array, Array]:
    """The logarithm of the mean of exp(scale z), and its derivative in the log scale."""
    function = family_of(dist).standard.log_mean_exp
    return jax.jvp(lambda values: function(jnp.exp(values)), (log_scales,), (jnp.ones_like(log_scales),))
