"""The efficient weight of the rank score: the slope of the log hazard of log time, from a kernel estimate."""

import jax.numpy as jnp
from jax import Array, lax

from survjax.core.numerics.arrays import following, safe_divide
from survjax.core.numerics.maximum import normal_tail

_GRID = 16
_BANDWIDTH = 2.0  # times sd n^(-1/7). A narrower kernel adds more noise than it removes bias


def log_hazard_slope(time: Array, deaths: Array, at_risk: Array) -> Array:
    """At each position, in units of the times' standard deviation. The hazard is smoothed deaths over smoothed risk."""
    exits, total = at_risk - following(at_risk), jnp.max(at_risk)
    time = jnp.where((exits != 0) | (deaths != 0), time, 0)
    centred = time - exits @ time / total
    scaled = centred * lax.rsqrt(exits @ centred**2 / total)
    width = _BANDWIDTH * total ** (-1 / 7)
    grid = jnp.linspace(-3, 3, _GRID, dtype=time.dtype)

    def slope(point: Array) -> Array:
        z = (scaled - point) / width
        kernel = jnp.exp(-(z**2) / 2) / (2 * jnp.pi) ** 0.5
        surviving = exits @ normal_tail(-z)
        return (safe_divide(deaths @ (kernel * z), deaths @ kernel) + safe_divide(exits @ kernel, surviving)) / width

    return jnp.interp(scaled, grid, lax.map(slope, grid))
