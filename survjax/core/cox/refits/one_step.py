"""Every row's l_i, with its derivatives, in near-linear time: the one-step cvl of large right-censored samples.

l_i sums log(1 - p_ij) over terms j, where p_ij = u_i s_j is a row's mass times a term's scale. Where p_ij is at most
SMALL, the logarithm is a power series whose sums over j are running sums. The other pairs, of which a term has at
most about 1 / SMALL, are listed and done directly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.cox.fit import CoxData, expected_events, linear_predictor, moments
from survjax.core.cox.refits.leave_out import LeftOut
from survjax.core.numerics.arrays import EitherArray, count_up_to, invert_information, safe_divide, take
from survjax.core.numerics.newton import Solution, Status
from survjax.core.numerics.scan import running_sum, running_sums
from survjax.core.risk.sets import joins_previous, stratum_bounds, sum_at_risk, sum_events
from survjax.core.risk.terms import UNTIED, per_denominator, relative_risks, term_sums

SMALL, POWERS = 1 / 32, 6


class Span(NamedTuple):
    """Row i meets the terms [low_i, high_i), whose scales rise. `carry` is False where such ranges begin."""

    weight: Array
    scale: Array
    low: Array
    high: Array
    carry: Array | None


class Split(NamedTuple):
    """Row i's series covers the terms before `cut[i]`; the remaining pairs are listed."""

    cut: EitherArray
    rows: EitherArray  # padded with n
    terms: EitherArray


def _spans(coef: Array, data: CoxData, ties: str) -> tuple[Array, Array, list[Span], list]:
    """The part of l_i that needs no series; the masses; and the spans, each with a factor for every row."""
    risk, weights, terms = data.risk, data.weights, data.terms
    eta = linear_predictor(coef, data)
    relative, shift = relative_risks(eta, risk, weights)
    mass = weights * relative
    position = jnp.arange(len(weights), dtype=jnp.int32)
    dies = risk.event & (weights != 0)
    denominators = term_sums(mass, risk, terms)
    logs = terms.weight * jnp.log(jnp.where(terms.weight != 0, denominators, 1))
    own = jnp.where(dies, weights * (eta - shift) - (logs if ties == UNTIED else sum_events(logs, risk)), 0)
    scale = per_denominator(jnp.ones_like(mass), denominators, terms)
    low = jnp.broadcast_to(stratum_bounds(risk, risk.stratum)[0], position.shape).astype(jnp.int32)
    spans = [Span(terms.weight, scale, low, jnp.where(risk.event, risk.first, position), joins_previous(risk))]
    if ties == UNTIED:
        return own, mass, spans, [1]
    # Without one of its d deaths a time has d - 1 terms. They are laid on its positions, by rising scale.
    others, rank = risk.last - risk.first, position - risk.first
    is_term = risk.event & (rank < others)
    fraction = 0 if terms.fraction is None else (others - 1 - rank) / jnp.maximum(others, 1).astype(mass.dtype)
    reduced = jnp.where(is_term, sum_at_risk(mass, risk) - fraction * sum_events(mass, risk), 1)
    factor = jnp.where(dies, safe_divide(sum_events(weights, risk) - weights, others.astype(mass.dtype)), 0)
    high = jnp.where(risk.event, risk.last, risk.first)
    spans.append(
        Span(is_term.astype(mass.dtype), jnp.where(is_term, (1 - fraction) / reduced, 0), risk.first, high, rank > 0)
    )
    return own + factor * sum_events(jnp.log(reduced), risk), mass, spans, [1, factor]


def cuts(coef: Array, data: CoxData, ties: str) -> list[tuple[Array, Array]]:
    """For each span, the terms [cut, high) that each row must meet directly."""
    _, mass, spans, _ = _spans(coef, data, ties)
    found = []
    for span in spans:
        # A position with no term takes the scale before it, so that the scales rise.
        inherits = (span.weight == 0) if span.carry is None else (span.weight == 0) & span.carry
        found.append((count_up_to(running_sum(span.scale, inherits), SMALL / mass, span.low, span.high), span.high))
    return found


def _over_pairs(mass: Array, span: Span, split: Split, factors: tuple, power: Callable, direct: Callable) -> Array:
    """Each row's weighted sum over its terms j of f(p_ij), where f also depends on some `factors` of the term.

    `power(k, *factors)` is the coefficient of p^k in f, and `direct(p, *factors)` is f itself.
    """

    def powers(weight: Array, scale: Array, *factors: Array) -> list[Array]:
        return [weight * scale**k * power(k, *factors) for k in range(POWERS, 0, -1)]

    series, before_cut = jnp.zeros_like(mass), jnp.maximum(split.cut - 1, 0)
    for sums in running_sums(powers, (span.weight, span.scale, *factors), span.carry):
        series = mass * (series + take(sums, before_cut))
    weight, scale, *listed = (take(values, split.terms) for values in (span.weight, span.scale, *factors))
    share = mass.at[split.rows].get(mode="fill", fill_value=0) * scale
    return jnp.where(split.cut > span.low, series, 0).at[split.rows].add(weight * direct(share, *listed), mode="drop")


def contributions(coef: Array, data: CoxData, ties: str, splits: list[Split]) -> Array:
    """l_i of every position. Rows of weight zero must come after all others in their run of tied times."""
    total, mass, spans, factors = _spans(coef, data, ties)
    for span, factor, split in zip(spans, factors, splits):
        total += factor * _over_pairs(mass, span, split, (), lambda k: -1 / k, lambda share: jnp.log1p(-share))
    return total


def _slopes(mass: Array, span: Span, split: Split, first: Array, second: Array) -> Array:
    """The same sum of the first and second derivatives of log(1 - p) in log p, each with a factor for every term."""

    def direct(share: Array, first: Array, second: Array) -> Array:
        return -share / (1 - share) * (first + second / (1 - share))

    return _over_pairs(mass, span, split, (first, second), lambda k, first, second: -(first + k * second), direct)


class Derivatives(NamedTuple):
    """A column's share of the derivatives of every l_i. The slope of log p_ij is x_i + v_j, so the Hessian splits."""

    gradient: Array
    q: Array  # the Hessian is C + x q' + q x'
    C: Array  # against this column and the next p // 2, which counted round the end cover C in equal shares


def derivatives(column: Array, XT: Array, coef: Array, data: CoxData, ties: str, splits: list[Split]) -> Derivatives:
    """Those of one column, with the positions along the last axis. XT is data.X transposed."""
    p = len(coef)
    eta = coef @ XT + data.offset
    x = XT[column]

    def spans_at(eta: Array) -> tuple:
        return _spans(coef[:0], data._replace(X=data.X[:, :0], offset=eta), ties)

    def smooth(eta: Array) -> tuple[Array, list[Array]]:
        own, _, spans, _ = spans_at(eta)
        return own, [jnp.log(jnp.where(span.scale > 0, span.scale, 1)) for span in spans]

    _, mass, spans, factors = spans_at(eta)

    def summed(first: list, second: list) -> ArrayLike:
        parts = zip(factors, spans, splits, first, second)
        return sum(factor * _slopes(mass, span, split, f, s) for factor, span, split, f, s in parts)

    (_, (own, v)), towards = jax.linearize(lambda eta: jax.jvp(smooth, (eta,), (x,)), eta)

    def against(other: Array) -> Array:
        (_, other_v), (curvature, v_curvature) = towards(XT[other])
        return curvature + summed(v_curvature, [a * b for a, b in zip(v, other_v)])

    zeros, ones = ([jnp.full_like(mass, value)] * len(spans) for value in (0, 1))
    gradient = own + x * summed(ones, zeros) + summed(v, zeros)
    q = x * summed(zeros, ones) / 2 + summed(zeros, v)
    return Derivatives(gradient, q, lax.map(against, (column + jnp.arange(p // 2 + 1)) % p))


def one_step(block: tuple[Array, Derivatives], full: Solution, own_information: bool) -> LeftOut:
    """Equation 4, or 5 without `own_information`, for a block of rows: their columns, and all their `derivatives`.

    The contribution is the change in l_i at the new estimate, from its quadratic expansion.
    """
    XT, (gradient, q, C) = block
    p = len(full.coef)
    first, second = np.indices((p, p))
    ahead = (second - first) % p
    is_held = ahead <= p // 2
    hessian = C[np.where(is_held, first, second), np.where(is_held, ahead, p - ahead)]
    hessian += XT[:, None] * q[None, :] + q[:, None] * XT[None, :]
    floor = jnp.where(full.aliased, jnp.inf, 1e-7 * jnp.diagonal(full.information))
    covariance, lost = invert_information(full.information[:, :, None] + hessian, floor)

    def times(matrix: Array, vectors: Array) -> Array:
        return sum((matrix[:, k] * vectors[None, k] for k in range(p)), jnp.zeros_like(vectors))

    step = -times(covariance if own_information else full.covariance[:, :, None], gradient)
    change = jnp.sum(step * (gradient + times(hessian, step) / 2), axis=0)
    status = jnp.where(jnp.any(lost & ~full.aliased[:, None], axis=0), Status.SINGULAR.value, 0)
    return LeftOut(full.coef[None, :] + step.T, change, status)


def error_bound(coef: Array, data: CoxData, full: Solution) -> Array:
    """A bound on the error of each position's expansion to its own estimate.

    If the step changes linear predictors by amounts that span R, the remainder is at most R^3 exp(R) / 3 times the
    row's expected and observed events.
    """
    step = coef - full.coef[None, :]
    X = jnp.where((data.weights != 0)[:, None], data.X, 0)
    longest = jnp.max(jnp.sum(X @ full.covariance * X, axis=1))
    span = jnp.minimum(
        2 * jnp.sqrt(longest * jnp.sum(step @ full.information * step, axis=1)), jnp.abs(step) @ jnp.ptp(X, axis=0)
    )
    events = expected_events(moments(full.coef, data), data) + jnp.where(data.risk.event, data.weights, 0)
    return events * (span**3 * jnp.exp(span) / 3 + SMALL**POWERS / POWERS * (1 + POWERS * span) ** 2)
