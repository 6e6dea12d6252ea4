"""The likelihood of Royston and Parmar (2002), in which a transform of survival is a spline of log time."""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from survjax.core.inference.resampling import Draw, Scheme, drawn
from survjax.core.numerics.arrays import EitherArray, weighted_gram
from survjax.core.numerics.likelihood import uphill
from survjax.core.numerics.newton import MAX_ITER, Evaluation, Solution, Start, maximize_from
from survjax.core.parametric.distributions import FAMILIES

SCALES = {"hazard": "weibull", "odds": "loglogistic"}  # the model that each is with a straight line


def _spline(xp: ModuleType, log_time: EitherArray, knots: EitherArray, slope: bool) -> np.ndarray:
    """The natural cubic basis of the paper, with log time first, or its derivative: (..., knots - 1)."""
    beyond = xp.maximum(log_time[..., None] - knots, 0)
    powers = 3 * beyond**2 if slope else beyond**3
    share = (knots[-1] - knots[1:-1]) / (knots[-1] - knots[0])
    curved = powers[..., 1:-1] - share * powers[..., :1] - (1 - share) * powers[..., -1:]
    return xp.concatenate([(xp.ones_like(log_time) if slope else log_time)[..., None], curved], axis=-1)


class SplineLayout(NamedTuple):
    """The parameters are those of X, then of the columns that vary with time, and then the baseline's."""

    knots: EitherArray  # in log time, with the boundaries
    varying: EitherArray  # the places of those columns
    varying_knots: EitherArray

    def design(self, X: Any, log_time: EitherArray, slope: bool = False, xp: ModuleType = jnp) -> Any:
        """What multiplies the parameters in z, or in its derivative in log time: (rows, times, parameters)."""
        shape = (len(X), log_time.shape[1])
        baseline = _spline(xp, log_time, self.knots, slope)
        varying = X[:, self.varying][:, None, :, None] * _spline(xp, log_time, self.varying_knots, slope)[:, :, None, :]
        varying = varying.reshape(*shape, varying.shape[2] * varying.shape[3])
        intercept = xp.full((1, 1, 1), 0 if slope else 1, baseline.dtype)  # it and X do not change with time
        parts = intercept * X[:, None], varying, intercept, baseline
        return xp.concatenate([xp.broadcast_to(part, (*shape, part.shape[2])) for part in parts], axis=2)


class FlexibleRows(NamedTuple):
    """Padded rows. An absent one has weight 0, and time 1."""

    X: EitherArray
    time: Any
    event: np.ndarray
    weights: Any
    offset: Any
    entry: Any  # 0 for none; None if no row has one
    background: EitherArray | None  # the hazard of other causes at each row's time, or None


class _Data(NamedTuple):
    designs: tuple  # of z at the time, of its slope there, and of its rise since any entry
    rows: FlexibleRows


def _at_exit(scale: str, rows: FlexibleRows, z: Array, slope: Array) -> Array:
    """The hazard of the events; and survival, unless `_since_entry` has that."""
    standard, fails = FAMILIES[SCALES[scale]].standard, rows.event & (rows.weights != 0)
    log_survival = standard.log_survival(z)
    log_hazard = (z if scale == "hazard" else standard.log_density(z) - log_survival) - jnp.log(rows.time)
    if rows.background is None:
        log_hazard += jnp.log(jnp.where(fails, slope, 1))
    else:
        log_hazard = jnp.log(jnp.where(fails, rows.background + slope * jnp.exp(log_hazard), 1))
    return rows.weights * (jnp.where(fails, log_hazard, 0) + (log_survival if rows.entry is None else 0))


def _since_entry(scale: str, rows: FlexibleRows, z: Array, rise: Array) -> Array:
    """Log survival, from z and its rise since entry. Two large cumulative hazards would cancel."""
    if scale == "hazard":
        return rows.weights * jnp.exp(z) * jnp.where(rows.entry > 0, jnp.expm1(-rise), -1)
    log_survival = FAMILIES[SCALES[scale]].standard.log_survival
    return rows.weights * (log_survival(z) - jnp.where(rows.entry > 0, log_survival(z - rise), 0))


def _derivative(function: Callable, k: int) -> Callable:
    """Row by row, in the argument k."""

    def derived(*point: Array) -> Array:
        moved = tuple(jnp.full_like(part, place == k) for place, part in enumerate(point))
        return jax.jvp(function, point, moved)[1]

    return derived


def _terms(scale: str, theta: Array, data: _Data) -> list[tuple]:
    """The likelihood's parts: each a function of two linear predictors, with their values and their designs."""
    rows = data.rows
    z, *others = (jnp.matmul(design, theta, precision="highest") for design in data.designs)
    z = jnp.where(rows.weights != 0, z + rows.offset, 0)  # absent rows are evaluated where nothing overflows
    return [
        (partial(function, scale, rows), (z, other), (data.designs[0], design))
        for function, other, design in zip((_at_exit, _since_entry), others, data.designs[1:])
    ]


def _objective(scale: str, theta: Array, data: _Data) -> Evaluation:
    value = jnp.zeros((), theta.dtype)
    score = jnp.zeros_like(theta)
    hessian = jnp.zeros(theta.shape * 2, theta.dtype)
    for part, (function, point, designs) in enumerate(_terms(scale, theta, data)):
        value += jnp.sum(function(*point))
        for j, design in enumerate(designs):
            first = _derivative(function, j)
            score += jnp.matmul(first(*point), design, precision="highest")
            hessian += weighted_gram(design, _derivative(first, j)(*point))
            if j and (part or data.rows.background is not None):
                mixed = jnp.matmul(design.T * _derivative(first, 0)(*point)[None, :], designs[0], precision="highest")
                hessian += mixed + mixed.T
    return uphill(value, score, -hessian)


def _arranged(rows: FlexibleRows, layout: SplineLayout, centre: Array) -> _Data:
    def design(time: Array, slope: bool = False) -> Array:
        columns = layout.design(rows.X, jnp.log(time)[:, None], slope)[:, 0]
        return columns if slope else columns - centre[None, :]

    at_exit = design(rows.time)
    rises = [] if rows.entry is None else [at_exit - design(jnp.where(rows.entry > 0, rows.entry, rows.time))]
    return _Data((at_exit, design(rows.time, True), *rises), rows)


def solve_flexible(
    rows: FlexibleRows,
    layout: SplineLayout,
    centre: Array,
    scale: str,
    init: Start | Array,
    max_iter: ArrayLike,
    draw: Draw | None = None,
) -> Solution:
    """The maximum, for the design less `centre`."""
    rows = rows._replace(weights=drawn(rows.weights, draw))
    return maximize_from(partial(_objective, scale), init, _arranged(rows, layout, centre), max_iter)


def flexible_scores(rows: FlexibleRows, layout: SplineLayout, centre: Array, scale: str, theta: Array) -> Array:
    """Each row's weighted score: (rows, parameters)."""
    terms = _terms(scale, theta, _arranged(rows, layout, centre))
    parts = [_derivative(f, j)(*at)[:, None] * design for f, at, designs in terms for j, design in enumerate(designs)]
    return sum(parts[1:], parts[0])


def flexible_risks(
    number: Array,
    coef: Array,
    times: Array,
    scheme: Scheme,
    rows: FlexibleRows,
    layout: SplineLayout,
    centre: Array,
    scale: str,
    init: Start | Array,
) -> Array:
    """A replicate's risks: times x rows. The baseline is not among `coef`, so it fits again."""
    theta = solve_flexible(rows, layout, centre, scale, init, MAX_ITER, Draw(number, scheme)).coef

    def at(time: Array) -> Array:
        z = (layout.design(rows.X, jnp.log(jnp.where(time > 0, time, 1)).reshape(1, 1))[:, 0] - centre[None, :]) @ theta
        return jnp.where(time > 0, -jnp.expm1(FAMILIES[SCALES[scale]].standard.log_survival(z + rows.offset)), 0)

    return jax.lax.map(at, times)
