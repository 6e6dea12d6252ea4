"""The form of a parametric model: its family, any cured share and spline, and the places of its parameters."""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax.core.numerics.arrays import ArrayT, EitherArray
from survjax.core.parametric.distribution import Distribution
from survjax.core.parametric.families import SCALES, family_of


class Law(NamedTuple):
    """A family with any cured share, as functions of a time and of the linear predictors, with the cure's last."""

    dist: str | Distribution
    cure: str = ""  # "mixture" or "non-mixture"

    @property
    def family(self) -> Distribution:
        """Of those who are not cured."""
        return family_of(self.dist, self.dist in SCALES)

    @property
    def links(self) -> dict[str, str]:
        """Of each linear predictor."""
        return self.family.links | ({"cure": "logit"} if self.cure else {})

    def closed(self, name: str, eta: Sequence[Array], *time: Array) -> Array:
        """One of the family's own functions."""
        return self.family._forms[name](*time, *self.family._parameters(eta))

    def has(self, name: str) -> bool:
        """Whether that function is known, and is also the whole model's."""
        return name in self.family._forms and not self.cure

    def cumulative(self, time: Array, eta: Sequence[Array]) -> Array:
        """The cumulative hazard."""
        return self.with_cure(self.closed("cumulative", eta, time), eta[-1])

    def hazard(self, time: Array, eta: Sequence[Array]) -> tuple[Array, Array, Array | None]:
        """The cumulative hazard; and the hazard, as the logarithm of one factor, and any other that may be negative."""
        forms, factor = self.family._forms, None
        if "log_hazard" in forms:
            own, log_rate = self.closed("cumulative", eta, time), self.closed("log_hazard", eta, time)
        elif "log_density" in forms:
            log_rate = self.closed("log_density", eta, time) + (own := self.closed("cumulative", eta, time))
        else:
            own, factor = jax.jvp(lambda t: self.closed("cumulative", eta, t), (time,), (jnp.ones_like(time),))
            log_rate = jnp.zeros_like(own)
        whole = self.with_cure(own, eta[-1])
        if self.cure == "mixture":
            log_rate += whole - own - jax.nn.softplus(eta[-1])
        elif self.cure:
            log_rate += jnp.log(jax.nn.softplus(-eta[-1])) - own
        return whole, log_rate, factor

    def with_cure(self, own: Array, logit: Array) -> Array:
        """The cumulative hazard, from that of the family alone."""
        if not self.cure:
            return own
        own = jnp.where(own > 1e4, 1e4, own)  # so that no derivative overflows
        if self.cure != "mixture":
            return jnp.expm1(-own) * jax.nn.log_sigmoid(logit)
        early = -jnp.log1p(jax.nn.sigmoid(-logit) * jnp.expm1(-jnp.where(own < 1, own, 1)))
        return jnp.where(own < 1, early, jax.nn.softplus(logit) - jnp.logaddexp(logit, -own))


def _basis(xp: ModuleType, log_time: EitherArray, knots: EitherArray, slope: bool) -> np.ndarray:
    """The natural cubic basis of Royston and Parmar, with log time first, or its derivative: (..., knots - 1)."""
    knots = knots.reshape((1,) * log_time.ndim + (-1,))
    beyond = xp.maximum(log_time[..., None] - knots, 0)
    powers = 3 * beyond**2 if slope else beyond**3
    share = (knots[..., -1:] - knots[..., 1:-1]) / (knots[..., -1:] - knots[..., :1])
    curved = powers[..., 1:-1] - share * powers[..., :1] - (1 - share) * powers[..., -1:]
    return xp.concatenate([(xp.ones_like(log_time) if slope else log_time)[..., None], curved], axis=-1)


class Spline(NamedTuple):
    """What is added to the first linear predictor as time passes."""

    knots: EitherArray  # in log time, with the boundaries
    varying: EitherArray  # the columns of X that each have a spline of their own
    varying_knots: EitherArray

    @property
    def n_varying(self) -> int:
        """The number of those splines' coefficients."""
        return len(self.varying) * (len(self.varying_knots) - 1)

    def design(self, X: ArrayT, time: EitherArray, slope: bool = False, xp: ModuleType = jnp) -> ArrayT:
        """Its columns, or their derivatives in log time, at (rows or 1, k) times. The baseline's come last."""
        baseline = xp.asarray(_basis(xp, log_time := xp.log(time), self.knots, slope))
        if not len(self.varying):
            return baseline
        own = X[:, self.varying][:, None, :, None] * _basis(xp, log_time, self.varying_knots, slope)[:, :, None, :]
        parts = own.reshape(*own.shape[:2], self.n_varying), baseline
        return xp.concatenate([xp.broadcast_to(part, (*own.shape[:2], part.shape[2])) for part in parts], axis=2)


class Block(NamedTuple):
    """Where one linear predictor has its parameters."""

    intercepts: np.ndarray  # none, one, or one for each stratum
    columns: slice  # of X
    places: np.ndarray  # of those columns' coefficients


class Form(NamedTuple):
    """The parameters are an intercept, the coefficients of X and of their changes with time, and then the rest.

    Those are the other linear predictors' intercepts. A spline's intercept is among them, with the spline behind it.
    """

    law: Law
    widths: tuple[int, ...]  # how many columns of X each linear predictor has, in turn
    intercept: bool = True
    strata: int = 1  # the intercepts of the second linear predictor
    spline: Spline | None = None

    @property
    def first(self) -> int:
        """The place of the first column's coefficient."""
        return int(self.intercept and self.spline is None)

    @property
    def n_coef(self) -> int:
        """The number of parameters ahead of the rest."""
        return self.first + sum(self.widths) + (0 if self.spline is None else self.spline.n_varying)

    @property
    def _counts(self) -> list[int]:
        second = 0 if self.law.dist == "exponential" else self.strata
        return [0 if self.spline is None else len(self.spline.knots), second, *[1] * len(self.widths)][
            : len(self.widths)
        ]

    @property
    def size(self) -> int:
        """The number of all parameters."""
        return self.n_coef + sum(self._counts)

    @property
    def blocks(self) -> list[Block]:
        """One for each linear predictor."""
        intercepts = np.split(np.arange(self.n_coef, self.size), np.cumsum(self._counts))
        intercepts[0] = np.arange(self.first) if self.spline is None else intercepts[0][:1]
        ends = np.cumsum(self.widths).tolist()
        return [
            Block(own, slice(end - width, end), self.first + np.arange(end - width, end))
            for own, width, end in zip(intercepts, self.widths, ends)
        ]

    @property
    def timed(self) -> np.ndarray:
        """The places of the coefficients of `Spline.design`."""
        return np.r_[self.first + sum(self.widths) : self.n_coef, self.n_coef + 1 : self.n_coef + self._counts[0]]
