"""Population values of the explained-variation measures under a Cox model (Schemper and Henderson, section 2)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.numerics.arrays import as_float, safe_divide


class PopulationVariation(NamedTuple):
    """The measures over (0, tau), and the share still alive at tau."""

    D: Array
    Dx: Array
    V: Array
    Vw: Array
    survival: Array


@public(shapes={"eta": "k", "probability": "k", "cumulative_hazard": ""})
def population_variation(
    eta: ArrayLike, probability: ArrayLike, cumulative_hazard: ArrayLike = jnp.inf
) -> PopulationVariation:
    """D, Dx, V and Vw when the linear predictor takes the values `eta` with the given probabilities.

    D and Dx are in closed form. Vw is a Gauss-Legendre integral over the logarithm of the baseline hazard.

    Args:
        eta, probability: shape (k,), such as the nodes and weights of a quadrature rule.
        cumulative_hazard: the baseline's value at tau, through which alone time enters.

    Source: Schemper and Henderson (2000).

    >>> from survjax import core
    >>> round(float(core.population_variation(jnp.array([0.0, 2]), jnp.full(2, 0.5), 9.0).V), 2)
    0.28
    """
    rate, probability = jnp.exp(as_float(eta)), as_float(probability)
    probability = probability / jnp.sum(probability)
    # Past this hazard nobody is left, to rounding error.
    end = jnp.minimum(cumulative_hazard, 40 / jnp.min(jnp.where(probability > 0, rate, jnp.inf)))
    dead = jnp.sum(probability * -jnp.expm1(-rate * end))
    D = dead * (3 - 2 * dead) / 3

    def mean_over_pairs(total_rate: Array) -> Array:
        return probability @ (rate[None, :] * -jnp.expm1(-total_rate * end) / total_rate) @ probability

    a, b = rate[:, None], rate[None, :]
    Dx = 2 * (mean_over_pairs(a + b) - mean_over_pairs(2 * a + b)) / dead

    points, point_weights = (jnp.asarray(v, rate.dtype) for v in np.polynomial.legendre.leggauss(192))
    low = jnp.log(jnp.minimum(end, 1 / jnp.max(rate))) - 25
    exposure = jnp.exp(low + (points + 1) / 2 * (jnp.log(end) - low))[:, None] * b
    alive, gone = jnp.exp(-exposure), -jnp.expm1(-exposure)
    density = point_weights * ((exposure * alive) @ probability)
    ratio = safe_divide((alive * gone) @ probability, (alive @ probability) * (gone @ probability))
    return PopulationVariation(D, Dx, 1 - Dx / D, 1 - jnp.sum(density * ratio) / jnp.sum(density), 1 - dead)
