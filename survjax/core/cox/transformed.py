"""Covariates that are a function of time. They are worked out for a block of death times at once, and never stored."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.faults import has_numbered_clusters
from survjax.core.contract.public import public
from survjax.core.contract.weights import fit_covariance
from survjax.core.cox.firth import maximize_penalised
from survjax.core.cox.fit import CoxData, CoxFit, as_cox_fit, checked_solution, cox_data
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import as_float, in_full_precision, take, weighted_gram, with_ones
from survjax.core.numerics.newton import (
    MAX_ITER,
    Evaluation,
    Solution,
    Start,
    only_at_a_maximum,
    with_ridge,
)
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.sets import RiskSets, sum_events, unsort_rows
from survjax.core.risk.terms import per_denominator
from survjax.runtime.batch import batch_map
from survjax.runtime.padding import round_up
from survjax.trees import PyTree

_BLOCK_CELLS = 2**17


class _Data(NamedTuple):
    cox: CoxData
    Z: Array  # (n, k) what the transform reads
    heads: Array  # (blocks, width) the first position of each death time; then -1
    number: Array  # (n,) of each death's time among those


class Details(NamedTuple):
    """What residuals and predictions need. The first three have a row for each of the caller's."""

    shares: Array  # of the score, weighted
    expected: Array  # events, weighted
    schoenfeld: Array
    # At each position of a death, of that time's jump, for the centre of X and tt() terms of zero:
    log_jump: Array
    variance: Array  # over its square
    mean: Array  # (n, p + q) over the risk set


class _Block(NamedTuple):
    values: Array  # (q, width, n), less those of the time's first row
    mass: Array  # (width, n) w exp(eta - shift) of the rows at risk
    shift: Array


def _values(tt: Callable, Z: Array, time: Array) -> Array:
    """(q, n), for one time a row."""
    values = jnp.asarray(tt(Z, time), Z.dtype)
    if values.shape[:1] != time.shape or values.ndim > 2:
        raise ValueError(f"tt must give a value, or a row of them, for each row; it gave the shape {values.shape}.")
    return values.reshape(len(Z), -1).T


def _block(tt: Callable, heads: Array, fixed: Array, gamma: Array, data: _Data) -> _Block:
    risk, weights, own = data.cox.risk, data.cox.weights, jnp.maximum(heads, 0)
    at_risk = (jnp.arange(len(weights))[None, :] >= own[:, None]) & (weights != 0)[None, :] & (heads >= 0)[:, None]
    if risk.stratum is not None:
        at_risk &= risk.stratum[None, :] == risk.stratum[own][:, None]
    if risk.entries is not None:
        at_risk &= risk.entries.start_index[None, :] < risk.entries.stop_index[own][:, None]
    times = risk.time[own].astype(fixed.dtype)
    values = jax.vmap(lambda time: _values(tt, data.Z, jnp.full_like(fixed, time)), out_axes=1)(times)
    values = jnp.where(at_risk[None], values - _values(tt, data.Z[own], times)[:, :, None], 0)
    eta = jnp.where(at_risk, fixed[None, :] + jnp.sum(gamma[:, None, None] * values, axis=0), -1e30)
    shift = lax.stop_gradient(jnp.max(eta, axis=1))
    return _Block(values, jnp.where(at_risk, weights[None, :] * jnp.exp(eta - shift[:, None]), 0), shift)


def _over_blocks(step: Callable, start: PyTree, heads: Array, *others: Array) -> tuple[PyTree, PyTree]:
    """`lax.scan`, which passes over the blocks that hold no time."""

    def skipped(carry: PyTree, block: tuple) -> tuple[PyTree, PyTree]:
        return carry, jax.tree.map(jnp.zeros_like, jax.eval_shape(step, carry, block)[1])

    return loops.scan(
        lambda carry, block: loops.cond(block[0][0] >= 0, step, skipped, carry, block), start, (heads, *others)
    )


def _derivatives(tt: Callable, coef: Array, data: _Data) -> tuple[Evaluation, Details]:
    X, weights, risk, terms = data.cox.X, data.cox.weights, data.cox.risk, data.cox.terms
    beta, gamma = jnp.split(coef, [X.shape[1]])
    fixed = X @ beta + data.cox.offset
    dies = risk.event & (weights != 0)
    ones_X = with_ones(X)

    def add_sums(_: None, block: tuple) -> tuple[None, Array]:
        values, mass, shift = _block(tt, block[0], fixed, gamma, data)
        return None, jnp.column_stack([shift, mass @ ones_X, jnp.sum(values * mass[None], axis=2).T])

    by_time = take(_over_blocks(add_sums, None, data.heads)[1].reshape(data.heads.size, -1), data.number)
    time = jnp.where(dies, risk.time, risk.time[jnp.argmax(dies)]).astype(X.dtype)
    reference = _values(tt, take(data.Z, risk.first), time).T
    moved = _values(tt, data.Z, time).T - reference
    own = jnp.where(dies[:, None], jnp.column_stack([X, moved]), 0)
    eta = jnp.where(dies, fixed + own[:, len(beta) :] @ gamma - by_time[:, 0], 0)
    dying = jnp.where(dies, weights * jnp.exp(eta), 0)
    fraction = 0 * eta if terms.fraction is None else terms.fraction
    sums = by_time[:, 1:] - fraction[:, None] * sum_events(dying[:, None] * with_ones(own), risk)
    inverse = per_denominator(jnp.ones_like(eta), sums[:, 0], terms)
    means, hazard = sums[:, 1:] * inverse[:, None], terms.weight * inverse
    jumps = hazard[:, None] * with_ones(means)
    totals = jax.ops.segment_sum(jumps, data.number, data.heads.size).reshape(*data.heads.shape, -1)

    def add_rows(so_far: tuple, block: tuple) -> tuple[tuple, None]:
        values, mass, _ = _block(tt, block[0], fixed, gamma, data)
        jumps = block[1]
        weighted = values * (mass * jumps[:, :1])[None]
        parts = mass.T @ jumps, jnp.sum(weighted, axis=1).T, jnp.einsum("qtn,rtn->qr", weighted, values)
        return jax.tree.map(jnp.add, so_far, parts), None

    start = jnp.zeros_like(jumps), jnp.zeros_like(moved), jnp.zeros(2 * gamma.shape, X.dtype)
    expected, expected_values, squares = _over_blocks(add_rows, start, data.heads, totals)[0]
    # Under Efron's rule a death is in its own time's terms only in part.
    spared = dying[:, None] * sum_events(fraction[:, None] * jumps, risk)
    mixed = X.T @ expected_values
    second = jnp.block([[weighted_gram(X, expected[:, 0]), mixed], [mixed.T, squares]]) - weighted_gram(
        own, spared[:, 0]
    )
    shares = (
        expected[:, 1:] - jnp.column_stack([expected[:, :1] * X, expected_values]) + spared[:, :1] * own - spared[:, 1:]
    )
    mean = sum_events(terms.weight[:, None] * means, risk) / jnp.where(dies, sum_events(terms.weight, risk), 1)[:, None]
    shares += jnp.where(dies[:, None], weights[:, None] * (own - mean), 0)
    loglik = weights @ eta - terms.weight @ jnp.log(jnp.where(terms.weight != 0, sums[:, 0], 1))
    information = second - weighted_gram(means, terms.weight)
    jump = sum_events(jumps, risk)
    total = jnp.where(dies, jump[:, 0], 1)
    details = Details(
        unsort_rows(shares, risk),
        unsort_rows(expected[:, 0] - spared[:, 0], risk),
        unsort_rows(jnp.where(dies[:, None], own - mean, 0), risk),
        jnp.log(total) - by_time[:, 0] - reference @ gamma,
        sum_events(hazard * inverse, risk) / total**2,
        jump[:, 1:] / total[:, None] + jnp.pad(reference, ((0, 0), (len(beta), 0))),
    )
    return Evaluation(loglik, weights @ own - terms.weight @ means, information, jnp.diagonal(second)), details


def _objective(tt: Callable, coef: Array, data: _Data) -> Evaluation:
    return with_ridge(_derivatives(tt, coef, data)[0], coef, data.cox.ridge)


def _arranged(Z: Array, cox: CoxData) -> _Data:
    risk, n = cox.risk, len(cox.weights)
    Z = take(Z, jnp.where(cox.weights != 0, risk.order, risk.order[jnp.argmax(cox.weights != 0)])).astype(cox.X.dtype)
    is_head = (risk.first == jnp.arange(n)) & (sum_events(cox.weights, risk) != 0)
    width = max(min(_BLOCK_CELLS // n, 64), 1)
    heads = jnp.nonzero(is_head, size=round_up(n, width), fill_value=-1)[0].reshape(-1, width)
    return _Data(cox, Z, heads, jnp.maximum(running_sum(is_head.astype(jnp.int32)) - 1, 0))


def solve_transformed(
    Z: Array, tt: Callable, cox: CoxData, init: Array | Start | None, max_iter: ArrayLike, firth: bool = False
) -> Solution:
    """Maximise the likelihood of prepared data."""
    data = _arranged(Z, cox)
    count = cox.X.shape[1] + len(jax.eval_shape(partial(_values, tt), data.Z, cox.weights))
    init = jnp.zeros(count, cox.X.dtype) if init is None else init
    return checked_solution(maximize_penalised(partial(_objective, tt), init, data, max_iter, firth), cox)


def transformed_details(coef: Array, Z: Array, tt: Callable, cox: CoxData) -> Details:
    """At these coefficients."""
    return _derivatives(tt, coef, _arranged(Z, cox))[1]


@in_full_precision
def _fit(
    Z: Array,
    tt: Callable,
    X: Array,
    risk: RiskSets,
    weights: Array | None,
    ties: str,
    ridge: Array,
    offset: ArrayLike | None,
    max_iter: Array,
    robust: bool | None,
    cluster: Array | None,
) -> Solution:
    data = cox_data(X, risk, weights, ties, ridge, offset)
    found = solve_transformed(Z, tt, data, None, max_iter)

    def scores() -> Array:
        return transformed_details(found.coef, Z, tt, data)[0]

    return found._replace(covariance=fit_covariance(found.covariance, scores, weights, robust, cluster))


@public("tt", "ties", "robust", jit=False, valid=has_numbered_clusters, shapes={"Z": "n|nk", "ridge": "|q"})
def cox_tt_fit(
    X: ArrayLike,
    Z: ArrayLike,
    tt: Callable,
    risk: RiskSets,
    weights: ArrayLike | None = None,
    ties: str = "efron",
    ridge: ArrayLike = 0.0,
    *,
    offset: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
    robust: bool | None = None,
    cluster: ArrayLike | None = None,
) -> CoxFit:
    """`cox_fit` with the further covariates tt(Z, t) at time t, as R's tt() (Therneau and Grambsch 2000, chapter 6).

    A step takes time in rows x death times, and memory in rows. The coefficients of X come first.

    Args:
        tt: a JAX function from rows of Z, and one time a row, to (n,) or (n, q). It must treat each row on its own.

    >>> from survjax import core
    >>> risk, x = core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 0]), jnp.array([1.0, 0, 1, 0])
    >>> round(float(core.cox_tt_fit(jnp.zeros((4, 0)), x, lambda x, t: x * t, risk).coef[0]), 2)
    0.42
    """
    # As a batch of one it is compiled once for each transform, and again if that comes to compute something else.
    shared = tt, as_float(X), risk, weights, ties, jnp.asarray(ridge, float), offset, max_iter, robust, cluster
    found = batch_map(_fit, as_float(Z)[None], *shared, chunk_size=1, distributed=False)
    return only_at_a_maximum(as_cox_fit(jax.tree.map(lambda leaf: leaf[0], found)))
