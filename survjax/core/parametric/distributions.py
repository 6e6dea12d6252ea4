"""The standard distributions, with logarithms that stay accurate in the far tails."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from survjax.core.numerics.arrays import check_option


class Standard(NamedTuple):
    """A distribution of z = (y - eta) / scale."""

    log_density: Callable[[Array], Array]
    log_survival: Callable[[Array], Array]
    log_cdf: Callable[[Array], Array]
    quantile: Callable[[Array], Array]
    log_mean_exp: Callable[[Array], Array]  # log E exp(scale z)
    is_symmetric: bool = True

    def log_tail(self, z: Array, is_left: Array) -> Array:
        """The log probability to the left of z, or else to its right."""
        if self.is_symmetric:
            return self.log_cdf(jnp.where(is_left, z, -z))
        left, right = jnp.where(is_left, z, 0), jnp.where(is_left, 0, z)
        return jnp.where(is_left, self.log_cdf(left), self.log_survival(right))


def log_complement(log_p: Array) -> Array:
    """log(1 - p), from log p. For a tiny p, the second derivative of jax 0.10's `log1mexp` is NaN."""
    is_large = log_p > -math.log(2)
    near, far = jnp.where(is_large, log_p, -1), jnp.where(is_large, -1, log_p)
    return jnp.where(is_large, jnp.log(-jnp.expm1(near)), jnp.log1p(-jnp.exp(far)))


def _extreme_log_cdf(z: Array) -> Array:
    small = jnp.exp(jnp.minimum(z, -10))
    return jnp.where(z < -10, z - small / 2 + small**2 / 24, log_complement(-jnp.exp(jnp.clip(z, -11, 10))))


def _logistic_log_mean_exp(scale: Array) -> Array:
    return jnp.where(scale < 1, -jnp.log(jnp.sinc(jnp.minimum(scale, 1))), jnp.inf)


_EXTREME = Standard(
    lambda z: z - jnp.exp(z),
    lambda z: -jnp.exp(z),
    _extreme_log_cdf,
    lambda q: jnp.log(-jnp.log1p(-q)),
    lambda scale: special.gammaln(1 + scale),
    is_symmetric=False,
)
_NORMAL = Standard(
    lambda z: -(z**2 + math.log(2 * math.pi)) / 2,
    lambda z: special.log_ndtr(-z),
    special.log_ndtr,
    special.ndtri,
    lambda scale: scale**2 / 2,
)
_LOGISTIC = Standard(
    lambda z: jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z),
    lambda z: jax.nn.log_sigmoid(-z),
    jax.nn.log_sigmoid,
    special.logit,
    _logistic_log_mean_exp,
)


class Family(NamedTuple):
    """A model's distribution."""

    standard: Standard
    is_log: bool  # y is log time
    has_scale: bool = True


FAMILIES = {
    "weibull": Family(_EXTREME, True),
    "exponential": Family(_EXTREME, True, False),
    "lognormal": Family(_NORMAL, True),
    "loglogistic": Family(_LOGISTIC, True),
    "gaussian": Family(_NORMAL, False),
    "logistic": Family(_LOGISTIC, False),
}


def family_of(dist: str) -> Family:
    """The family of this name."""
    check_option("dist", dist, tuple(FAMILIES))
    return FAMILIES[dist]
