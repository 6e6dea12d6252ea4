"""The best of several searches, for a likelihood that may have several maxima."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.numerics import loops
from survjax.core.numerics.arrays import EitherArray
from survjax.core.numerics.likelihood import uphill
from survjax.core.numerics.newton import Evaluation, Objective, Solution, Status, implicit_jvp, maximize, only_free
from survjax.runtime.platforms import by_platform
from survjax.trees import PyTree


class Searches(NamedTuple):
    """A search has stages. Each but the last fits a nested model, by holding some coefficients."""

    coef: EitherArray  # (searches, p) where each begins
    free: EitherArray  # (searches, stages, p)
    ties: EitherArray | None = None  # likewise: the place of the logarithm of a coefficient that is held to one, or -1


def _point(coef: Array, ties: Array | None) -> Array:
    return coef if ties is None else jnp.where(ties < 0, coef, jnp.exp(coef[ties]))


def _nested(objective: Objective, coef: Array, given: tuple[PyTree, Array, Array | None]) -> Evaluation:
    data, free, ties = given
    value, score, information, magnitude = objective(point := _point(coef, ties), data)
    if ties is not None:
        slopes = jnp.where(ties[:, None] == jnp.arange(len(coef))[None, :], point[:, None], 0)
        chain = slopes + jnp.eye(len(coef), dtype=coef.dtype)
        score, information = score @ chain, chain.T @ information @ chain - jnp.diag(score @ slopes)
    return uphill(*only_free(Evaluation(value, score, information, magnitude), free)[:3])


def _search(objective: Objective, data: PyTree, max_iter: ArrayLike, own: Searches) -> Solution:
    def stage(before: tuple[Array, Array, Array], held: tuple) -> tuple[tuple[Array, Array, Array], Solution]:
        (coef, infinite, was_known), (free, ties) = before, held
        found = maximize(partial(_nested, objective), coef, (data, free, ties), max_iter)
        # A coefficient that has run far out already looks aliased to a search that begins there.
        is_lost = found.aliased & was_known & infinite.any()
        aliased = found.aliased & free & ~is_lost
        status = jnp.where((found.status == Status.SINGULAR) & ~aliased.any(), Status.CONVERGED.value, found.status)
        found = found._replace(
            aliased=aliased,
            infinite=found.infinite | (is_lost.any() & (is_lost | infinite)),
            status=jnp.where(is_lost.any(), Status.INFINITE_COEFFICIENT.value, status),
        )
        return (_point(found.coef, ties), found.infinite, ~aliased & free), found

    unmarked = jnp.zeros(len(own.coef), bool)
    return jax.tree.map(lambda part: part[-1], loops.scan(stage, (own.coef, unmarked, unmarked), own[1:])[1])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def best_maximum(objective: Objective, searches: Searches, data: PyTree, max_iter: ArrayLike) -> Solution:
    """`maximize`, for an objective that need not be concave. Of searches that end equally high, the first is taken.

    The result's `start_value` is that of the next best maximum, or minus infinity if they found no other.
    """
    search = partial(_search, objective, data, max_iter)

    def in_turn(searches: Searches) -> Solution:
        return loops.scan(lambda _, own: (None, search(own)), None, searches)[1]

    # A batch takes as many steps as its slowest member, which on a CPU is about three times the work.
    every = by_platform(searches, cpu=in_turn, numpy=in_turn, default=jax.vmap(search))
    values = jnp.where(every.status != Status.NON_FINITE.value, every.value, -jnp.inf)
    tolerance = float(jnp.finfo(values.dtype).eps) ** 0.6 * jnp.abs(jnp.max(values))
    values = jnp.where(every.status == Status.ITERATION_LIMIT.value, values - 2 * tolerance, values)
    is_best = values >= jnp.max(values) - tolerance
    best = jax.tree.map(lambda part: part[jnp.argmax(is_best)], every)
    return best._replace(start_value=jnp.max(jnp.where(is_best, -jnp.inf, values)))


best_maximum.defjvp(partial(implicit_jvp, best_maximum))
