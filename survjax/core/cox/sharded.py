"""A Cox likelihood and fit whose rows are shared among devices, in time order.

Each device sums its own rows, and learns only the totals of the others. Ties and strata may cross between shards, so
everything is a running sum that restarts: none reads a position of another shard.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.faults import is_code
from survjax.core.contract.public import public
from survjax.core.contract.weights import chosen, is_robust
from survjax.core.cox.fit import CoxFit, as_cox_fit
from survjax.core.numerics.arrays import (
    EitherArray,
    as_float,
    check_option,
    expand,
    safe_divide,
    weighted_gram,
    weights_or_ones,
    with_ones,
)
from survjax.core.numerics.newton import MAX_ITER, Evaluation, Status, maximize, ridge_penalty, with_ridge
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.terms import TIES
from survjax.runtime.meshes import varying, varying_like
from survjax.trees import PyTree


class _Shards(NamedTuple):
    """The exchanges between the devices along an axis. With no name there is one shard."""

    name: str | None

    def total(self, values: PyTree) -> PyTree:
        return values if self.name is None else lax.psum(self._own(values), self.name)

    def largest(self, values: Array) -> Array:
        return values if self.name is None else lax.pmax(self._own(lax.stop_gradient(values)), self.name)

    def beside(self, values: Array, reverse: bool) -> Array:
        """The value in the row before each, or with `reverse` in the row after; past the ends, zero."""
        edge = (
            jnp.zeros_like(values[:1])
            if self.name is None
            else self._neighbour(values[:1] if reverse else values[-1:], reverse)
        )
        return jnp.concatenate([values[1:], edge] if reverse else [edge, values[:-1]])

    def running_sum(self, values: Array, carry: Array, reverse: bool = False) -> Array:
        """`running_sum` through all shards."""
        own = running_sum(values, carry, reverse)
        if self.name is None:
            return own
        is_reached = running_sum((~carry).astype(jnp.int32), None, reverse) == 0
        end = 0 if reverse else -1
        totals, passes = lax.all_gather(self._own((own[end], is_reached[end])), self.name)
        arriving = self._neighbour(running_sum(totals, passes, reverse)[lax.axis_index(self.name)][None], reverse)
        return own + jnp.where(expand(is_reached, own), arriving, 0)

    def _own(self, values: PyTree) -> PyTree:
        return varying(values, frozenset([self.name]))

    def _neighbour(self, values: Array, reverse: bool) -> Array:
        pairs = [(k + 1, k) if reverse else (k, k + 1) for k in range(lax.axis_size(self.name) - 1)]
        return lax.ppermute(self._own(values), self.name, pairs)


class _Rows(NamedTuple):
    """One shard's rows, and how they join their neighbours."""

    weights: Array
    deaths: Array  # the weights of those who die
    stratum_goes_on: Array  # to the next row
    tied_before: Array  # a death with the row before
    tied_after: Array
    term_weight: Array
    fraction: Array | None  # of the tied deaths that has left the risk set, under Efron's rule


def _rows(
    time: ArrayLike,
    event: ArrayLike,
    strata: EitherArray | None,
    weights: ArrayLike | None,
    like: Array,
    ties: str,
    shards: _Shards,
) -> tuple[_Rows, Array]:
    """The rows, and whether those of all shards are in order."""
    check_option("ties", ties, TIES)
    weights = weights_or_ones(weights, like)
    present = weights != 0

    def filled(values: ArrayLike) -> tuple[Array, Array]:
        """Each row's value and the one before it. An absent row takes that of the last present one."""
        values = shards.running_sum(jnp.where(present, jnp.asarray(values), 0), ~present)
        return values, shards.beside(values, False)

    stratum, last_stratum = filled(jnp.zeros_like(like, jnp.int32) if strata is None else strata)
    time, last_time = filled(time)
    dies, last_dies = filled((jnp.asarray(event) != 0).astype(jnp.int32))
    has_begun = filled(present.astype(jnp.int32))[1] > 0
    same_stratum = stratum == last_stratum
    follows = (time > last_time) | ((time == last_time) & (dies <= last_dies))
    is_ordered = ~has_begun | jnp.where(same_stratum, follows, stratum > last_stratum)
    tied = same_stratum & (time == last_time) & (dies > 0) & (last_dies > 0)
    deaths, tied_after = weights * dies, shards.beside(tied, True)
    counts = jnp.stack([deaths, (deaths != 0).astype(deaths.dtype)], axis=1)
    later = shards.running_sum(counts, tied_after, reverse=True)
    terms: tuple[Array, Array | None]
    if ties == "breslow":  # one term, at the first of the tied deaths
        terms = jnp.where(tied, 0, later[:, 0]), None
    else:
        earlier = shards.running_sum(counts, tied) - counts
        share = safe_divide(counts[:, 1], earlier[:, 1] + later[:, 1])
        terms = (earlier[:, 0] + later[:, 0]) * share, earlier[:, 1] * share
    rows = _Rows(weights, deaths, shards.beside(same_stratum, True), tied, tied_after, *terms)
    return rows, shards.total(jnp.sum(~is_ordered | (weights < 0))) == 0


def _term_sums(values: Array, rows: _Rows, shards: _Shards) -> Array:
    """Each term's sum of `values`."""
    sums = shards.running_sum(values, rows.stratum_goes_on, reverse=True)
    if rows.fraction is None:
        return sums
    earlier = shards.running_sum(values, rows.tied_before) - values
    later = shards.running_sum(values, rows.tied_after, reverse=True)
    fraction = expand(rows.fraction, values)
    return sums + (1 - fraction) * earlier - fraction * later


def _risks(eta: Array, rows: _Rows, shards: _Shards) -> tuple[Array, Array, Array]:
    """eta less the largest of all shards, the rows' weighted risks on that scale, and the terms' denominators."""
    present = rows.weights != 0
    eta = jnp.where(present, eta - shards.largest(jnp.max(jnp.where(present, eta, -jnp.inf))), 0)
    mass = rows.weights * jnp.exp(eta)
    return eta, mass, jnp.where(rows.term_weight != 0, _term_sums(mass, rows, shards), 1)


def _own_loglik(eta: Array, rows: _Rows, shards: _Shards) -> tuple[Array, tuple[Array, Array]]:
    """This shard's part of the likelihood; and its rows' weighted risks and its terms' denominators."""
    eta, mass, denominators = _risks(eta, rows, shards)
    return jnp.sum(rows.deaths * eta - rows.term_weight * jnp.log(denominators)), (mass, denominators)


def _logliks_by_row(eta: Array, rows: _Rows, shards: _Shards) -> Array:
    """Tied deaths share their denominators by weight, as in `cox_loglik`."""
    eta, _, denominators = _risks(eta, rows, shards)
    own = jnp.stack([rows.term_weight * jnp.log(denominators), rows.deaths], axis=1)
    of_ties = shards.running_sum(own, rows.tied_before) + shards.running_sum(own, rows.tied_after, reverse=True) - own
    return rows.deaths * (eta - safe_divide(of_ties[:, 0], of_ties[:, 1]))


@public("ties", "axis_name", "pointwise", shapes={"strata": "n"}, derivatives_at="present rows")
def sharded_cox_loglik(
    eta: Array,
    time: EitherArray,
    event: EitherArray,
    weights: EitherArray | None = None,
    ties: str = "efron",
    *,
    strata: EitherArray | None = None,
    axis_name: str | None = None,
    pointwise: bool = False,
) -> Array:
    """`cox_loglik` of right-censored rows that are shared among devices. Call it inside `jax.shard_map`.

    The rows must be in the order of `risk_sets`: by stratum, then by time, with deaths ahead of those censored with
    them. Otherwise the result is NaN. Rows of weight zero may stand anywhere, to make the shards equal.

    Args:
        eta, time, event, weights, strata: this device's rows.
        axis_name: of the mesh, along which they are sharded.
        pointwise: give the terms of this device's rows, as in `cox_loglik`.

    >>> from survjax import core
    >>> round(float(jnp.exp(-core.sharded_cox_loglik(jnp.zeros(3), jnp.arange(3.0), jnp.array([1, 1, 0])))), 3)
    6.0
    """
    eta, shards = as_float(eta), _Shards(axis_name)
    rows, is_ordered = _rows(time, event, strata, weights, eta, ties, shards)
    found = _logliks_by_row(eta, rows, shards) if pointwise else shards.total(_own_loglik(eta, rows, shards)[0])
    return found * jnp.where(is_ordered, 1, jnp.nan).astype(eta.dtype)


def _objective(shards: _Shards, coef: Array, data: tuple[Array, Array, _Rows, Array]) -> Evaluation:
    X, offset, rows, ridge = data
    eta = jnp.matmul(X, varying_like(coef, X), precision="highest") + offset
    # The transposed sums carry the other shards' terms back, so this is the gradient of the whole likelihood.
    (loglik, (mass, denominators)), residuals = jax.value_and_grad(_own_loglik, has_aux=True)(eta, rows, shards)
    means = _term_sums(X * mass[:, None], rows, shards) / denominators[:, None]
    second_moment = weighted_gram(X, rows.deaths - residuals)
    information = second_moment - weighted_gram(means, rows.term_weight)
    own = Evaluation(loglik, jnp.matmul(residuals, X, precision="highest"), information, jnp.diagonal(second_moment))
    return with_ridge(shards.total(own), coef, ridge)


def _row_scores(coef: Array, data: tuple[Array, Array, _Rows, Array], shards: _Shards) -> Array:
    """This shard's weighted score residuals."""
    X, offset, rows, _ = data
    _, mass, denominators = _risks(X @ varying_like(coef, X) + offset, rows, shards)
    sums, transposed = jax.vjp(lambda values: _term_sums(values, rows, shards), with_ones(X) * mass[:, None])
    means = sums[:, 1:] / denominators[:, None]
    [exposure] = transposed((rows.term_weight / denominators)[:, None] * with_ones(means))
    own = rows.term_weight[:, None] * with_ones(means)
    tied = shards.running_sum(own, rows.tied_before) + shards.running_sum(own, rows.tied_after, reverse=True) - own
    observed = rows.deaths[:, None] * (X - safe_divide(tied[:, 1:], tied[:, :1]))
    return observed - mass[:, None] * (X * exposure[:, :1] - exposure[:, 1:])


@public("ties", "axis_name", "robust", shapes={"strata": "n"}, derivatives_at="present rows")
def sharded_cox_fit(
    X: Array,
    time: EitherArray,
    event: EitherArray,
    weights: EitherArray | None = None,
    ties: str = "efron",
    ridge: ArrayLike = 0.0,
    *,
    strata: EitherArray | None = None,
    offset: Array | None = None,
    max_iter: int = MAX_ITER,
    axis_name: str | None = None,
    robust: bool | None = None,
    cluster: ArrayLike | None = None,
) -> CoxFit:
    """`cox_fit` of rows that are shared among devices, each of which gets the same result.

    A step exchanges a p x p matrix and a few vectors of p. Arguments are as in `sharded_cox_loglik` and `cox_fit`.
    A cluster may span devices, so its code is below the number of all their rows.

    >>> from survjax import core
    >>> X = jnp.array([[1.0], [0], [1], [0]])
    >>> round(float(core.sharded_cox_fit(X, jnp.arange(4.0), jnp.array([1, 1, 1, 0])).coef[0]), 2)
    0.94
    """
    X, shards = as_float(X), _Shards(axis_name)
    rows, is_ordered = _rows(time, event, strata, weights, jnp.zeros_like(X, shape=len(X)), ties, shards)
    present, ridge = rows.weights != 0, jnp.asarray(ridge, X.dtype)
    X = jnp.where(present[:, None], X, 0)
    offset = jnp.where(present, 0 if offset is None else jnp.asarray(offset), 0).astype(X.dtype)
    sums = lax.stop_gradient(shards.total(rows.deaths @ with_ones(X)))
    data = X - safe_divide(sums[1:], sums[0])[None, :], offset, rows, ridge
    found = maximize(partial(_objective, shards), jnp.zeros(X.shape[1], X.dtype), data, max_iter)
    status = jnp.where(
        is_ordered, jnp.where(sums[0] > 0, found.status, Status.NO_EVENTS.value), Status.NON_FINITE.value
    )
    coef, loglik = (part * jnp.where(is_ordered, 1, jnp.nan).astype(X.dtype) for part in found[:2])

    def sandwich() -> Array:
        errors = _row_scores(found.coef, data, shards) @ varying_like(found.covariance, X)
        if cluster is None:
            return shards.total(errors.T @ errors)
        count = len(X) * (1 if axis_name is None else lax.axis_size(axis_name))
        errors = shards.total(jax.ops.segment_sum(errors, jnp.asarray(cluster).astype(jnp.int32), count))
        is_known = shards.total(jnp.sum(present & ~is_code(cluster, count))) == 0
        return jnp.where(is_known, errors.T @ errors, jnp.nan)

    use = is_robust(weights, robust, cluster)
    use = use if isinstance(use, bool) else shards.total(use.astype(jnp.int32)) > 0
    found = found._replace(covariance=chosen(use, sandwich, found.covariance))
    return as_cox_fit(found._replace(coef=coef, value=loglik + ridge_penalty(coef, ridge), status=status))
