"""The best of several searches, for a likelihood that may have several maxima."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.numerics import loops
from survjax.core.numerics.arrays import EitherArray
from survjax.core.numerics.newton import Objective, Solution, Start, Status, implicit_jvp, maximize_from
from survjax.trees import PyTree


class Searches(NamedTuple):
    """Stages, one a row. A search fits a nested model by holding some coefficients, and then lets those go."""

    coef: Array  # (stages, p) where each search begins
    free: EitherArray  # (stages, p)
    resumes: EitherArray  # (stages,) it begins where the stage before it ended


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def best_maximum(objective: Objective, searches: Searches, data: PyTree, max_iter: ArrayLike) -> Solution:
    """`maximize` in each stage, as one loop. Of the searches that end equally high, the first is taken."""

    def stage(before: tuple[Array, Array, Array], own: Searches) -> tuple[tuple[Array, Array, Array], Solution]:
        coef, infinite, was_known = before
        found = maximize_from(objective, Start(jnp.where(own.resumes, coef, own.coef), own.free), data, max_iter)
        # A coefficient that has run far out already looks aliased to a search that begins there.
        is_lost = found.aliased & was_known & infinite.any() & own.resumes
        found = found._replace(
            aliased=found.aliased & ~is_lost,
            infinite=found.infinite | (is_lost.any() & (is_lost | infinite)),
            status=jnp.where(is_lost.any(), Status.INFINITE_COEFFICIENT.value, found.status),
        )
        return (found.coef, found.infinite, ~found.aliased & own.free), found

    unmarked = jnp.zeros(searches.coef.shape[1], bool)
    every = loops.scan(stage, (searches.coef[0], unmarked, unmarked), searches)[1]
    is_last = jnp.append(~searches.resumes[1:], True) & (every.status != Status.NON_FINITE.value)
    values = jnp.where(is_last, every.value, -jnp.inf)
    tolerance = float(jnp.finfo(values.dtype).eps) ** 0.6 * jnp.abs(jnp.max(values))
    values = jnp.where(every.status == Status.ITERATION_LIMIT.value, values - 2 * tolerance, values)
    best = jnp.argmax(values >= jnp.max(values) - tolerance)
    return jax.tree.map(lambda part: part[best], every)


best_maximum.defjvp(partial(implicit_jvp, best_maximum))
