"""The measures of dispersion in Verweij and van Houwelingen's section 5."""

import jax
import jax.numpy as jnp
from jax import Array

from survjax.core.numerics.arrays import previous, safe_divide


def dispersion(
    survival: Array, time: Array, event: Array, grid: Array, marginal: Array, deaths: Array, tau: Array
) -> Array:
    """One subject's terms of the three measures in Verweij and van Houwelingen's section 5.

    Args: survival, marginal, deaths: its curve, Kaplan-Meier and the deaths, at the death times in `grid`.
    Returns: its term of equation 3; the variance of min(T, tau); and Schemper's (1990) distance.
    """

    def outcomes(curve: Array) -> Array:
        within = jnp.where(grid <= tau, previous(curve, 1) - curve, 0)
        return jnp.append(within, jnp.maximum(1 - jnp.sum(within), 0))

    own = outcomes(survival)
    pooled = outcomes(marginal)
    ends = jnp.append(jnp.minimum(grid, tau), tau)
    divergence = jnp.sum(
        jnp.where(pooled > 1e-14, jax.scipy.special.xlogy(own, own) - jax.scipy.special.xlogy(own, pooled), 0)
    )
    known = jnp.where(event | (grid < time), deaths, 0)
    distance = jnp.abs(jnp.where(grid == time, 0.5, grid < time) - survival)
    return jnp.stack([divergence, own @ (ends - own @ ends) ** 2, safe_divide(known @ distance, jnp.sum(known))])
