"""survjax's own families. Their logarithms stay accurate in the far tails."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.special import LOG_ROOT_2PI, exprel, log_complement, log_gamma_density, log_gamma_survival
from survjax.core.parametric.distribution import TIED, Distribution, Traits


def _known(family: Distribution, traits: Traits) -> Distribution:
    family._traits = traits
    return family


def gompertz(t: Array, rate: Array, shape: Array) -> Array:
    """The hazard is rate x exp(shape t)."""
    return rate * t * exprel(shape * t)


_GOMPERTZ = Distribution(gompertz, rate="log", shape="identity").with_forms(
    log_hazard=lambda t, rate, shape: jnp.log(rate) + shape * t,
    start=lambda location, scale: (jnp.exp(-location), 0 * scale),
)


def gengamma(t: Array, location: Array, scale: Array, Q: Array) -> Array:
    """In Prentice's form, which is lognormal at Q = 0, Weibull at 1, and gamma at Q = scale."""
    return -log_gamma_survival(Q, (jnp.log(t) - location) / scale)


def _log_gengamma_density(t: Array, location: Array, scale: Array, Q: Array) -> Array:
    return log_gamma_density(Q, (jnp.log(t) - location) / scale) - jnp.log(scale) - jnp.log(t)


_GENGAMMA = Distribution(gengamma, location="identity", scale="log", Q="identity").with_forms(
    log_density=_log_gengamma_density, start=lambda location, scale: (location, scale, 0 * scale)
)


def _as_gengamma(rate: Array, shape: Array) -> tuple[Array, Array, Array]:
    return jnp.log(shape / rate), shape**-0.5, shape**-0.5


def gamma(t: Array, rate: Array, shape: Array) -> Array:
    """The mean is shape / rate."""
    return gengamma(t, *_as_gengamma(rate, shape))


_GAMMA = Distribution(gamma, rate="log", shape="log").with_forms(
    log_density=lambda t, rate, shape: _log_gengamma_density(t, *_as_gengamma(rate, shape)),
    mean=lambda rate, shape: shape / rate,
    start=lambda location, scale: (jnp.exp(-location) / scale**2, 1 / scale**2),
)


class _Standard(NamedTuple):
    """A distribution of z."""

    cumulative: Callable[[Array], Array]
    log_density: Callable[[Array], Array] | None  # None for the extreme value's, whose log hazard is z
    log_cdf: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    mean_exp: Callable[[Array], Array]  # of scale z

    def family(self, z: Callable[..., Array], log_slope: Callable[..., Array], /, **links: str) -> Distribution:
        """Args: z, log_slope: from a time and the parameters, to z and the logarithm of its derivative in time."""
        name, log_rate = ("log_density", self.log_density) if self.log_density else ("log_hazard", lambda z: z)
        return Distribution(lambda t, *own: self.cumulative(z(t, *own)), **links).with_forms(
            log_cdf=lambda *given: self.log_cdf(z(*given)),
            **{name: lambda *given: log_rate(z(*given)) + log_slope(*given)},
        )


_EXTREME = _Standard(
    jnp.exp,
    None,
    lambda z: jnp.where(z < -40, z, log_complement(-jnp.exp(jnp.clip(z, -41, 10)))),
    jnp.log,
    lambda scale: jnp.exp(special.gammaln(1 + scale)),
)
_NORMAL = _Standard(
    lambda z: -special.log_ndtr(-z),
    lambda z: -(z**2) / 2 - LOG_ROOT_2PI,
    special.log_ndtr,
    lambda H: jnp.where(H < 1, 1, -1) * special.ndtri(jnp.where(H < 1, -jnp.expm1(-H), jnp.exp(-H))),
    lambda scale: jnp.exp(scale**2 / 2),
)
_LOGISTIC = _Standard(
    jax.nn.softplus,
    lambda z: z - 2 * jax.nn.softplus(z),
    jax.nn.log_sigmoid,
    lambda H: H + log_complement(-H),
    lambda scale: jnp.where(scale < 1, 1 / jnp.sinc(scale), jnp.inf),
)


def _shifted(
    standard: _Standard, is_log: bool = True, contains: tuple[str, ...] = (), starts_spread: bool = True
) -> Distribution:
    """(log) time = location + scale z."""
    to_y, to_time = (jnp.log, jnp.exp) if is_log else (jnp.asarray, jnp.asarray)
    family = standard.family(
        lambda t, location, scale: (to_y(t) - location) * (1 / scale),
        lambda t, location, scale: -jnp.log(scale) - (jnp.log(t) if is_log else 0),
        location="identity",
        scale="log",
    ).with_forms(
        inverse=lambda H, location, scale: to_time(location + scale * standard.inverse(H)),
        mean=lambda location, scale: jnp.exp(location) * standard.mean_exp(scale) if is_log else location,
        start=lambda location, scale: (location, scale),
    )
    return _known(
        family,
        Traits("time_ratio" if is_log else "coef", not is_log, standard is _EXTREME, True, (), contains, starts_spread),
    )


def _on_spline(standard: _Standard, traits: Traits) -> Distribution:
    """Its one parameter is z itself, to which the model adds a spline of log time (Royston and Parmar 2002)."""
    family = standard.family(lambda t, z: z, lambda t, z: -jnp.log(t), z="identity")
    return _known(family.with_forms(start=lambda location, scale: (-location / scale,)), traits)


_SIMPLER = "exponential", "weibull", "lognormal", "gamma"
FAMILIES = {
    "weibull": _shifted(_EXTREME, contains=_SIMPLER[:1]),
    "exponential": _shifted(_EXTREME, starts_spread=False),  # whose scale stays at 1
    "lognormal": _shifted(_NORMAL),
    "loglogistic": _shifted(_LOGISTIC),
    "gompertz": _known(
        _GOMPERTZ,
        Traits("hazard_ratio", is_proportional=True, contains=_SIMPLER[:1], starts_spread=False, may_level=True),
    ),
    "gamma": _known(_GAMMA, Traits(contains=_SIMPLER[:1])),
    "gengamma": _known(_GENGAMMA, Traits("time_ratio", nested=(0.0, 1.0, -1.0, TIED), contains=_SIMPLER)),
    "gaussian": _shifted(_NORMAL, False),
    "logistic": _shifted(_LOGISTIC, False),
}
SCALES = {
    "hazard": _on_spline(_EXTREME, Traits("hazard_ratio", is_proportional=True, contains=_SIMPLER[:2])),
    "odds": _on_spline(_LOGISTIC, Traits("odds_ratio", contains=("loglogistic",))),
    "normal": _on_spline(_NORMAL, Traits("coef", contains=("lognormal",))),
}


def family_of(dist: str | Distribution, has_knots: bool = False) -> Distribution:
    """The family of this name, or a user's own."""
    if isinstance(dist, Distribution) and not has_knots:
        return dist
    if callable(dist) and not has_knots:
        raise TypeError("Give the function's links too, as in dist=sj.Distribution(f, rate='log', shape='log').")
    known = SCALES if has_knots else FAMILIES
    check_option("dist", dist, tuple(known))
    return known[str(dist)]
