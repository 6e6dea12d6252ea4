"""Baseline distributions, each as its cumulative hazard and that one's inverse. Their parameters may be traced."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Exponential(NamedTuple):
    """H(t) = rate t."""

    rate: Any = 1.0

    def cumulative_hazard(self, time: Any) -> Array:
        """H(t)."""
        return self.rate * jnp.asarray(time)

    def time_at(self, hazard: Any) -> Array:
        """The time at which H reaches this value."""
        return jnp.asarray(hazard) / self.rate


class Weibull(NamedTuple):
    """H(t) = (t / scale)^shape, as in R's dweibull."""

    shape: Any
    scale: Any = 1.0

    def cumulative_hazard(self, time: Any) -> Array:
        """H(t)."""
        return (jnp.asarray(time) / self.scale) ** self.shape

    def time_at(self, hazard: Any) -> Array:
        """The time at which H reaches this value."""
        return self.scale * jnp.asarray(hazard) ** (1 / self.shape)


class Gompertz(NamedTuple):
    """The hazard is rate exp(shape t). With a negative shape some never fail, and their time is infinite."""

    shape: Any
    rate: Any = 1.0

    def cumulative_hazard(self, time: Any) -> Array:
        """H(t)."""
        time, shape = jnp.asarray(time), jnp.where(self.shape == 0, 1, self.shape)
        return self.rate * jnp.where(self.shape == 0, time, jnp.expm1(shape * time) / shape)

    def time_at(self, hazard: Any) -> Array:
        """The time at which H reaches this value."""
        scaled = jnp.asarray(hazard) / self.rate
        shape = jnp.where(self.shape == 0, 1, self.shape)
        is_reached = shape * scaled > -1
        time = jnp.where(is_reached, jnp.log1p(jnp.where(is_reached, shape * scaled, 0)) / shape, jnp.inf)
        return jnp.where(self.shape == 0, scaled, time)


class LogNormal(NamedTuple):
    """log T is normal, with this mean and standard deviation."""

    mean: Any = 0.0
    sd: Any = 1.0

    def cumulative_hazard(self, time: Any) -> Array:
        """H(t)."""
        return -jax.scipy.special.log_ndtr((self.mean - jnp.log(jnp.asarray(time))) / self.sd)

    def time_at(self, hazard: Any) -> Array:
        """The time at which H reaches this value."""
        hazard = jnp.asarray(hazard)
        is_early = hazard < 0.5  # the smaller tail keeps its precision
        tail = jax.scipy.special.ndtri(jnp.where(is_early, -jnp.expm1(-hazard), jnp.exp(-hazard)))
        return jnp.exp(self.mean + self.sd * jnp.where(is_early, tail, -tail))


class PiecewiseExponential(NamedTuple):
    """A hazard that is constant between cuts. There is one more rate than there are cuts, which rise."""

    rates: Any
    cuts: Any

    def _periods(self) -> tuple[Array, Array, Array]:
        """Each period's rate and start, and H there."""
        rates = jnp.asarray(self.rates, float)
        starts = jnp.pad(jnp.asarray(self.cuts, float), (1, 0))
        if rates.shape != starts.shape:
            raise ValueError(f"{len(starts) - 1} cuts need {len(starts)} rates, not {rates.size}.")
        return rates, starts, jnp.pad(jnp.cumsum(rates[:-1] * jnp.diff(starts)), (1, 0))

    def cumulative_hazard(self, time: Any) -> Array:
        """H(t)."""
        (rates, starts, so_far), time = self._periods(), jnp.asarray(time)
        period = jnp.maximum(jnp.searchsorted(starts, time, method="compare_all") - 1, 0)
        return so_far[period] + rates[period] * jnp.where(rates[period] > 0, time - starts[period], 0)

    def time_at(self, hazard: Any) -> Array:
        """The time at which H reaches this value."""
        (rates, starts, so_far), hazard = self._periods(), jnp.asarray(hazard)
        period = jnp.maximum(jnp.searchsorted(so_far, hazard, method="compare_all") - 1, 0)
        rate = rates[period]
        return jnp.where(rate > 0, starts[period] + (hazard - so_far[period]) / jnp.where(rate > 0, rate, 1), jnp.inf)


class GivenHazard(NamedTuple):
    """A user's cumulative hazard, which is inverted numerically."""

    cumulative_hazard: Callable[[Array], Array]

    def time_at(self, hazard: Any) -> Array:
        """The time at which H reaches this value; infinite if it never does."""
        return rising_root(lambda time: self.cumulative_hazard(time) - hazard, jnp.asarray(hazard))


def rising_root(function: Callable[[Array], Array], like: Array) -> Array:
    """Where a function that rises over the positive numbers, element by element, crosses zero; or else infinity."""
    precision = jnp.finfo(like.dtype)
    span = 40.0 if precision.bits <= 32 else 100.0  # on the log scale

    def bisect(excess: Callable, start: Array) -> Array:
        def halve(done: Array, low: Array) -> Array:
            middle = low + (span * 0.5**done).astype(low.dtype)
            return jnp.where(excess(middle) < 0, middle, low)

        return lax.fori_loop(0, precision.nmant + 8, halve, start - span)

    def solve_tangent(linear: Callable, right: Array) -> Array:
        slope = linear(jnp.ones_like(right))
        return right / jnp.where(slope > 0, slope, jnp.inf)

    root = lax.custom_root(lambda log: function(jnp.exp(log)), jnp.zeros_like(like), bisect, solve_tangent)
    return jnp.where(root > span - 1e-3, jnp.inf, jnp.exp(root))
