"""Group-sequential bounds from a spending function (Lan and DeMets 1983)."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import as_float, check_option, previous
from survjax.core.simulation.baselines import rising_root
from survjax.runtime.internals import is_traced

_NODES, _LOWEST, _HIGHEST = 400, -8.0, 12.0  # of the rule that integrates over each look's z
_LEAST_GROWTH = 1.002  # of the information from one look to the next; the nodes could not resolve less
_SPENDING: dict[str, Callable[[Array, ArrayLike], Array]] = {
    "obrien-fleming": lambda t, alpha: 2 * ndtr(ndtri(alpha / 2) / jnp.sqrt(t)),
    "pocock": lambda t, alpha: jnp.log1p(math.expm1(1) * t) * alpha,
}


@public("spending", "sides", jit=False, shapes={"fractions": "k", "alpha": ""})
def spending_bounds(
    fractions: ArrayLike,
    alpha: ArrayLike = 0.025,
    spending: str | Callable[[Array], Array] = "obrien-fleming",
    *,
    sides: int = 1,
) -> Array:
    """The z statistic at which a trial stops for efficacy at each look, so that its type I error is `alpha`.

    Args:
        fractions: (looks,) of the planned information, such as events over planned events. Each must be at least 0.2%
            above the one before. Only the last may be 1 or more, and it then spends all that is left.
        spending: "obrien-fleming", "pocock", or a function from fractions to the error that is spent by then, such as
            `lambda t: t**2`. At 1 it must be either 1 or `alpha`.
        sides: with 2, the bounds are for the absolute value of z, and each side spends half of `alpha`.

    Returns (looks,) bounds. One is infinite if its look spends nothing. Traced values that break a rule give NaN.

    Source: Lan and DeMets (1983), with the recursion of Armitage, McPherson and Rowe (1969).

    >>> from survjax import core
    >>> [round(float(bound), 2) for bound in core.spending_bounds([0.5, 1.0])]
    [2.96, 1.97]
    """
    check_option("sides", sides, (1, 2))
    fractions = as_float(fractions)
    alpha, shares = jnp.asarray(alpha, fractions.dtype), jnp.minimum(fractions, 1)
    rules = {
        "fractions must be above 0, and each at least 0.2% above the one before": jnp.isfinite(fractions)
        & (fractions > _LEAST_GROWTH * previous(fractions)),
        "only the last of the fractions may be 1 or more; divide the events by the planned number": previous(fractions)
        < 1,
        f"alpha must lie between 0 and {sides / 2:g}": (alpha > 0) & (alpha < sides / 2),
    }
    if callable(spending):
        whole = jnp.asarray(spending(jnp.ones_like(shares)))
        spent = spending(shares) / whole * alpha / sides
        rules["spending must rise to either 1 or alpha at a fraction of 1"] = (
            (jnp.isclose(whole, 1, 1e-4, 0) | jnp.isclose(whole, alpha, 1e-4, 0))
            & (spent >= previous(spent))
            & (spent <= alpha / sides * (1 + 1e-6))
        )
    else:
        check_option("spending", spending, tuple(_SPENDING))
        spent = _SPENDING[spending](shares, alpha / sides)
    for rule, holds in rules.items():
        if not is_traced(holds := holds | jnp.isnan(fractions.sum() + alpha)) and not holds.all():
            raise ValueError(f"{rule}.")
    is_sound = jnp.all(jnp.stack([jnp.all(holds) for holds in rules.values()]))
    return jnp.where(is_sound, _bounds(fractions, spent - previous(spent), sides), jnp.nan)


@partial(jax.jit, static_argnames="sides")
def _bounds(fractions: Array, amounts: Array, sides: int) -> Array:
    nodes, widths = (jnp.asarray(own, fractions.dtype) for own in np.polynomial.legendre.leggauss(_NODES))

    def look(going_on: tuple[Array, Array], own: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], Array]:
        """From the chances of the scores with which a trial reaches this look, to those with which it goes on."""
        (scores, chances), (root, sd, amount) = going_on, own
        wanted = jnp.where(amount > 0, amount, 1e-10)
        bound = rising_root(lambda z: 1 - chances @ ndtr((scores - z * root) / sd) / wanted, amount)
        bound = jnp.where(amount > 0, bound, jnp.inf)
        high = jnp.minimum(bound, _HIGHEST)
        low = _LOWEST if sides == 1 else -high
        later = root * (low + (high - low) * (nodes + 1) / 2)
        density = jnp.exp(-(((later[:, None] - scores[None, :]) / sd) ** 2) / 2) @ chances / (sd * (2 * np.pi) ** 0.5)
        return (later, density * widths * root * (high - low) / 2), bound

    start = jnp.zeros_like(nodes), widths / 2
    return loops.scan(look, start, (jnp.sqrt(fractions), jnp.sqrt(fractions - previous(fractions)), amounts))[1]
