"""A whole path, as segments with ever larger working sets."""

from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.cox.fit import checked_status, cox_data
from survjax.core.numerics.arrays import ArrayT, EitherArray, as_float, check_option, safe_divide
from survjax.core.penalised.segment import PathData, PathState, Solved, solve_segment
from survjax.core.risk.sets import RiskSets
from survjax.core.risk.terms import TIES
from survjax.runtime.internals import is_traced

TOLERANCE = 1e-7  # on the score of a standardised column, per unit of weight


class CoxPath(NamedTuple):
    """A row for each penalty."""

    penalties: Array
    coef: Array  #: (penalties, p) on the columns' own scales
    loglik: Array  #: without the penalty
    status: Array
    n_iter: Array


def capacities(p: int, least: int = 0) -> list[int]:
    """Sizes of working sets. They are few, since each takes seconds to compile."""
    sizes = (128, 320, 512, 1024, 2048, 8192)
    return [*(size for size in sizes if least <= size < p // 2), p]


def segments(
    advance: Callable, place: PathState, count: int, sizes: list[int]
) -> Iterator[tuple[PathState, Array, Solved]]:
    """What `advance(place, capacity)` gives for each size in turn, until all `count` penalties are solved."""
    for capacity in sizes:
        found = advance(place, capacity)
        yield found
        place = found[0]
        if not is_traced(place.number) and np.all(np.asarray(place.number) == count):
            return


def scaled_factors(factors: ArrayT, is_constant: EitherArray, xp: ModuleType) -> ArrayT:
    """As in glmnet, factors that sum to the number of columns. One that is infinite, or a constant's, stays out."""
    counted = xp.where(xp.isinf(factors), 1, factors)
    return xp.where(is_constant, xp.inf, factors * len(factors) / xp.where(counted.any(), counted.sum(), 1))


def default_penalties(
    score: ArrayT, factors: EitherArray, l1_ratio: ArrayLike, rows: EitherArray | float, count: int, xp: ModuleType
) -> ArrayT:
    """glmnet's: evenly on the log scale, from the least penalty that leaves all penalised coefficients at zero."""
    largest = xp.max(xp.where(factors > 0, xp.abs(score) / xp.where(factors > 0, factors, 1), 0))
    largest += 100 * TOLERANCE * xp.any(factors == 0)  # the score is then known only to about the tolerance
    ratio = xp.where(rows < len(factors), 1e-2, 1e-4)
    return (largest / xp.maximum(l1_ratio, 1e-3) * ratio ** xp.linspace(0, 1, count)).astype(score.dtype)


@partial(jax.jit, static_argnames="ties")
def standardised(
    X: Array,
    risk: RiskSets,
    weights: Array | None,
    offset: EitherArray | None,
    factors: Array,
    l1_ratio: Array,
    ties: str,
) -> tuple[PathData, Array, Array]:
    """A path's arrays, the columns' standard deviations, and the status of any fault in the data."""
    cox = lax.stop_gradient(cox_data(X, risk, weights, ties, offset=offset))
    shares = safe_divide(cox.weights, jnp.sum(cox.weights))
    eps = jnp.finfo(X.dtype).eps
    XT = cox.X.T - (shares @ cox.X)[:, None]
    scale = jnp.sqrt(XT**2 @ shares)
    is_constant = scale <= 8 * eps * jnp.abs(cox.centre)
    scale = jnp.where(is_constant, jnp.inf, scale)
    factors = scaled_factors(jnp.broadcast_to(jnp.asarray(factors, X.dtype), scale.shape), is_constant, jnp)
    options = jnp.asarray(l1_ratio, X.dtype), jnp.maximum(TOLERANCE, 20 * eps).astype(X.dtype)
    data = PathData(XT / scale[:, None], cox.offset, cox.weights, risk, factors, *options)
    return data, scale, checked_status(jnp.int32(0), cox)


_solve_segment = jax.jit(solve_segment, static_argnums=(3, 4, 5))


def _walk(
    data: PathData, is_fitted: Array, penalties: Array, place: PathState, ties: str, rescale: bool
) -> list[tuple[PathState, Array, Solved]]:
    def advance(place: PathState, capacity: int) -> tuple[PathState, Array, Solved]:
        return _solve_segment((is_fitted, place), data, penalties, ties, capacity, rescale)

    return list(segments(advance, place, len(penalties), capacities(len(data.XT))))


def penalties_and_start(data: PathData, penalties: ArrayLike | None, count: int, ties: str) -> tuple[Array, Array]:
    """The given penalties or the default ones, and the coefficients to start from."""
    p, n = data.XT.shape
    dtype = data.XT.dtype
    coef = jnp.zeros(p, dtype)
    if penalties is None:
        last = PathState(jnp.int32(count - 1), coef)
        end, score, _ = _walk(data, jnp.ones(n, bool), jnp.full(count, 1e12, dtype), last, ties, False)[-1]
        rows, coef = jnp.sum(data.weights != 0), end.coef
        penalties = default_penalties(score, data.factors, data.l1_ratio, rows, count, jnp)
    return lax.stop_gradient(jnp.atleast_1d(jnp.asarray(penalties, dtype))), coef


def solve_path(
    data: PathData, is_fitted: Array, penalties: Array, start: Array, ties: str, rescale: bool
) -> tuple[CoxPath, Array]:
    """The path of the marked rows, for standardised columns; and the likelihood of all rows along it."""
    parts = [
        solved for _, _, solved in _walk(data, is_fitted, penalties, PathState(jnp.int32(0), start), ties, rescale)
    ]
    coef = jnp.zeros((len(penalties), len(start)), start.dtype)
    numbers = jnp.arange(len(penalties))[:, None]
    for part in parts:
        coef = coef.at[numbers, part.columns].add(part.coef)
    loglik, status, n_iter, of_all = (
        jnp.sum(jnp.stack([getattr(part, name) for part in parts]), axis=0, promote_integers=False)
        for name in ("loglik", "status", "n_iter", "loglik_all")
    )
    return CoxPath(penalties, coef, loglik, status, n_iter), of_all


def on_own_scales(path: CoxPath, scale: Array, fault: Array) -> CoxPath:
    """A path for the caller, from the last two results of `standardised`."""
    return path._replace(coef=path.coef / scale[None, :], status=jnp.where(fault != 0, fault, path.status))


@public(
    "ties",
    "n_penalties",
    jit=False,
    shapes={"penalties": "|k", "penalty_factor": "|1|p"},
    valid=lambda l1_ratio, **_: (l1_ratio >= 0) & (l1_ratio <= 1),
    derivatives_at="none",
)
def cox_path(
    X: ArrayLike,
    risk: RiskSets,
    weights: ArrayLike | None = None,
    ties: str = "efron",
    l1_ratio: ArrayLike = 1.0,
    penalties: ArrayLike | None = None,
    *,
    penalty_factor: ArrayLike = 1.0,
    offset: ArrayLike | None = None,
    n_penalties: int = 100,
) -> CoxPath:
    """A path of lasso, elastic-net or ridge fits. For each penalty, it minimises

        -loglik / n + penalty sum_j f_j (l1_ratio |b_j| + (1 - l1_ratio) b_j^2 / 2)

    This is glmnet's objective (Simon, Friedman, Hastie and Tibshirani 2011): n is the total weight, and b is on the
    scale of standardised columns. The optimality conditions hold to 1e-7 for all columns. It is not differentiable.

    Args:
        penalties: falling. By default `n_penalties` of them, from the least that keeps every coefficient at zero.
        penalty_factor: (p,) f, which is scaled to a mean of 1. Zero leaves a column unpenalised.

    >>> from survjax import core
    >>> X, risk = jnp.array([[2.0, 0], [1, 1], [0, 0], [0, 1]]), core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0])
    >>> (core.cox_path(X, risk, penalties=[9.0, 0.3]).coef != 0).tolist()
    [[False, False], [True, False]]
    """
    check_option("ties", ties, TIES)
    data, scale, fault = standardised(as_float(X), risk, weights, offset, penalty_factor, l1_ratio, ties)
    penalties, start = penalties_and_start(data, penalties, n_penalties, ties)
    path, _ = solve_path(data, jnp.ones(len(data.weights), bool), penalties, start, ties, False)
    return on_own_scales(path, scale, fault)
