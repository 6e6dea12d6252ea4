"""Baseline distributions, each as its cumulative hazard and that one's inverse.

Their parameters may be traced, and impossible ones give times of NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.numerics import loops
from survjax.core.numerics.arrays import EitherArray
from survjax.runtime.meshes import own_point


class Exponential(NamedTuple):
    """H(t) = rate t."""

    rate: Array | float = 1.0

    def cumulative_hazard(self, time: ArrayLike) -> Array:
        """H(t)."""
        return self.rate * jnp.asarray(time)

    def time_at(self, hazard: EitherArray) -> Array:
        """The time at which H reaches this value."""
        return jnp.where(self.rate >= 0, jnp.asarray(hazard) / self.rate, jnp.nan)


class Weibull(NamedTuple):
    """H(t) = (t / scale)^shape, as in R's dweibull."""

    shape: Array | float
    scale: Array | float = 1.0

    def cumulative_hazard(self, time: Array) -> Array:
        """H(t)."""
        return (jnp.asarray(time) / self.scale) ** self.shape

    def time_at(self, hazard: Array) -> Array:
        """The time at which H reaches this value."""
        time = self.scale * jnp.asarray(hazard) ** (1 / self.shape)
        return jnp.where((self.shape > 0) & (self.scale > 0), time, jnp.nan)


class Gompertz(NamedTuple):
    """The hazard is rate exp(shape t). With a negative shape some never fail, and their time is infinite."""

    shape: Array | float
    rate: Array | float = 1.0

    def cumulative_hazard(self, time: Array) -> Array:
        """H(t)."""
        time, shape = jnp.asarray(time), jnp.where(self.shape == 0, 1, self.shape)
        return self.rate * jnp.where(self.shape == 0, time, jnp.expm1(shape * time) / shape)

    def time_at(self, hazard: Array) -> Array:
        """The time at which H reaches this value."""
        scaled = jnp.asarray(hazard) / self.rate
        shape = jnp.where(self.shape == 0, 1, self.shape)
        is_reached = shape * scaled > -1
        time = jnp.where(is_reached, jnp.log1p(jnp.where(is_reached, shape * scaled, 0)) / shape, jnp.inf)
        return jnp.where(self.rate >= 0, jnp.where(self.shape == 0, scaled, time), jnp.nan)


class LogNormal(NamedTuple):
    """log T is normal, with this mean and standard deviation."""

    mean: EitherArray | float = 0.0
    sd: EitherArray | float = 1.0

    def cumulative_hazard(self, time: Array) -> Array:
        """H(t)."""
        return -jax.scipy.special.log_ndtr((self.mean - jnp.log(jnp.asarray(time))) / self.sd)

    def time_at(self, hazard: Array) -> Array:
        """The time at which H reaches this value."""
        hazard = jnp.asarray(hazard)
        is_early = hazard < 0.5  # the smaller tail keeps its precision
        tail = jax.scipy.special.ndtri(jnp.where(is_early, -jnp.expm1(-hazard), jnp.exp(-hazard)))
        return jnp.where(self.sd >= 0, jnp.exp(self.mean + self.sd * jnp.where(is_early, tail, -tail)), jnp.nan)


class PiecewiseExponential(NamedTuple):
    """A hazard that is constant between cuts. There is one more rate than there are cuts, which rise."""

    rates: ArrayLike
    cuts: ArrayLike

    def _periods(self) -> tuple[Array, Array, Array]:
        """Each period's rate and start, and H there."""
        rates = jnp.asarray(self.rates, float)
        starts = jnp.pad(jnp.asarray(self.cuts, float), (1, 0))
        if rates.shape != starts.shape:
            raise ValueError(f"{len(starts) - 1} cuts need {len(starts)} rates, not {rates.size}.")
        return rates, starts, jnp.pad(jnp.cumsum(rates[:-1] * jnp.diff(starts)), (1, 0))

    def cumulative_hazard(self, time: Array) -> Array:
        """H(t)."""
        rates, starts, so_far = self._periods()
        time = jnp.asarray(time)
        period = jnp.maximum(jnp.searchsorted(starts, time, method="compare_all") - 1, 0)
        return so_far[period] + rates[period] * jnp.where(rates[period] > 0, time - starts[period], 0)

    def time_at(self, hazard: Array) -> Array:
        """The time at which H reaches this value."""
        rates, starts, so_far = self._periods()
        hazard = jnp.asarray(hazard)
        period = jnp.maximum(jnp.searchsorted(so_far, hazard, method="compare_all") - 1, 0)
        rate = rates[period]
        time = jnp.where(rate > 0, starts[period] + (hazard - so_far[period]) / jnp.where(rate > 0, rate, 1), jnp.inf)
        return jnp.where(jnp.all(rates >= 0) & jnp.all(jnp.diff(starts) >= 0), time, jnp.nan)


class GivenHazard(NamedTuple):
    """A user's cumulative hazard, which is inverted numerically."""

    cumulative_hazard: Callable[[Array], Array]

    def time_at(self, hazard: Array) -> Array:
        """The time at which H reaches this value; infinite if it never does. NaN if H falls, as survival would."""
        hazard = jnp.asarray(hazard)
        early, late = (self.cumulative_hazard(jnp.full_like(hazard, time)) for time in (1e-6, 1e6))
        return jnp.where(early > late, jnp.nan, rising_root(lambda time: self.cumulative_hazard(time) - hazard, hazard))


def rising_root(function: Callable[[Array], Array], like: Array) -> Array:
    """Where a function that rises over the positive numbers, element by element, crosses zero; or else infinity."""

    def of_log(log: Array) -> Array:
        return function(jnp.exp(log))

    start = own_point(of_log, jnp.zeros_like(like))
    excess, parameters = jax.closure_convert(of_log, start)
    root = _log_root(excess, start, parameters)
    return jnp.where(root > _span(like) - 1e-3, jnp.inf, jnp.exp(root))


def _span(like: Array) -> float:
    """How far from 1 a root is sought, on the log scale."""
    return 40.0 if jnp.finfo(like.dtype).bits <= 32 else 100.0


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_root(excess: Callable, start: Array, parameters: list) -> Array:
    """By bisection. `lax.custom_root` would do, but cannot be batched over a mesh if the function has a closure."""

    def halve(done: Array, low: Array) -> Array:
        middle = low + (_span(start) * 0.5**done).astype(low.dtype)
        return jnp.where(excess(middle, *parameters) < 0, middle, low)

    return loops.fori_loop(0, jnp.finfo(start.dtype).nmant + 8, halve, start - _span(start))


@_log_root.defjvp
def _log_root_derivative(excess: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    root, parameters = _log_root(excess, *primals), primals[1]
    slope = jax.jvp(lambda log: excess(log, *parameters), (root,), (jnp.ones_like(root),))[1]
    moved = jax.jvp(lambda parameters: excess(root, *parameters), (parameters,), (tangents[1],))[1]
    return root, (-moved / jnp.where(slope > 0, slope, jnp.inf)).astype(root.dtype)
