"""The passes of a block of refits as one loop over right-censored rows, which a CPU runs from its first-level cache.

They give what their namesakes in `by_array` give, several times faster.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from survjax.core.cox.fit import CoxData
from survjax.core.cox.refits.weightings import DIRECT_TERMS, Deaths, Weightings, deaths_of, efron_fraction, efron_sum
from survjax.core.numerics import loops
from survjax.core.numerics.exponential import quick_exp
from survjax.core.risk.sets import RiskSets, joins_next
from survjax.core.risk.terms import UNTIED
from survjax.runtime.platforms import in_one_kernel
from survjax.trees import PyTree

MAX_COLUMNS = 32  # past this, matrix products win
MAX_INFORMATION_COLUMNS = 8


class Row(NamedTuple):
    """What a pass reads at one position."""

    x: Array
    offset: Array  # one for all refits, or one for each
    joins: Array | None  # 1 if the next row is in the same stratum
    tied: Array | None  # 1 if the next row dies with this one
    weights: Any
    deaths: Any
    rounds: Array | None  # of DIRECT_TERMS terms each, that this row's time can need


def row_links(risk: RiskSets, dtype: DTypeLike, is_efron: bool) -> tuple[Array | None, Array | None]:
    """A `Row`'s `joins` and `tied`, as factors on the sums that a loop carries. None stands for no such sum."""
    joins = joins_next(risk)
    tied = risk.event & (risk.last != jnp.arange(len(risk.last)))
    return None if joins is None else joins.astype(dtype), tied.astype(dtype) if is_efron else None


def at_place(values: Array, place: Array) -> Array:
    """One row, with no check of its place."""
    return lax.dynamic_index_in_dim(values, place, 0, False, allow_negative_indices=False)


def _rows(data: CoxData, weights: Any, deaths: Any, counts: Any, ties: str) -> Row:
    joins, tied = row_links(data.risk, data.X.dtype, ties == "efron")
    rounds = None if tied is None else jnp.ceil(jnp.max(counts, axis=1) / DIRECT_TERMS).astype(jnp.int32)
    return Row(data.X, jnp.broadcast_to(data.offset, (len(data.X),)), joins, tied, weights, deaths, rounds)


def walk(step: Callable, start: PyTree, coef: Array, rows: Row, data: CoxData) -> PyTree:
    """From the last row that is present to the first: state = step(state, row, exp(eta))."""

    def loop(start: PyTree, coef: Array, rows: Row, count: Array) -> PyTree:
        def row_at(place: Array) -> Row:
            return jax.tree.map(lambda values: at_place(values, place), rows)

        def risks(row: Row) -> Array:
            offset = jnp.broadcast_to(row.offset, coef.shape[1:])
            return quick_exp(sum((row.x[k] * coef[k] for k in range(len(coef))), offset))

        def advance(done: Array, carried: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            state, relative = carried
            place = count - 1 - done
            # A row's risks are worked out a step ahead, or XLA would work them out again for every column.
            return step(state, row_at(place), relative), risks(row_at(jnp.maximum(place - 1, 0)))

        return loops.fori_loop(jnp.int32(0), count, advance, (start, risks(row_at(count - 1))))[0]

    count = jnp.max(jnp.where(data.weights != 0, jnp.arange(1, len(data.X) + 1, dtype=jnp.int32), 1))
    return in_one_kernel(loop, start, coef.T, rows, count)


def carried_on(total: Array, keep: Array | None) -> Array:
    """What a sum passes on to the next row, under one of the `row_links`."""
    return total if keep is None else total * keep


def _over_terms(part: Callable, at_risk: Array, dying: Array, count: Array, rounds: Array | None) -> Array:
    """The sum of part(first denominator, step, count) over a time's Efron terms, some at a time."""
    step = dying / jnp.maximum(count, 1)
    if rounds is None:
        return jnp.where(count > DIRECT_TERMS, jnp.nan, part(at_risk, step, count))

    def add(number: Array, total: Array) -> Array:
        done = (number * DIRECT_TERMS).astype(count.dtype)
        return total + part(at_risk - done * step, step, count - done)

    return loops.fori_loop(jnp.int32(0), rounds, add, jnp.zeros_like(at_risk))


def _log_product(first: Array, step: Array, count: Array) -> Array:
    return jnp.log(efron_fraction(first, step, count)[1])


def _hazard(deaths: Deaths, at_risk: Array) -> Array:
    return deaths.weight / jnp.where(deaths.weight != 0, at_risk, 1)


class _Sums(NamedTuple):
    """Sums of w exp(eta), alone and times x."""

    plain: Array
    by_x: Array

    def plus(self, keep: Array | None, mass: Array, x: Array) -> "_Sums":
        return _Sums(carried_on(self.plain, keep) + mass, carried_on(self.by_x, keep) + x[:, None] * mass[None, :])


def expectation(refits: Weightings, data: CoxData) -> Callable[[Array], Array]:
    """A function from coefficients (refits, p) to the deaths' expected sum of x."""
    deaths = deaths_of(refits, data)
    rows = _rows(data, refits.weights, deaths, deaths.number, refits.ties)

    def step(state: tuple, row: Row, relative: Array) -> tuple:
        at_risk, dying, total = state
        mass = row.weights * relative
        weight, count = row.deaths
        at_risk = at_risk.plus(row.joins, mass, row.x)
        if count is None:
            return at_risk, dying, total + at_risk.by_x * _hazard(row.deaths, at_risk.plain)[None, :]
        dying = None if row.tied is None else dying.plus(row.tied, mass, row.x)
        own = mass if dying is None else dying.plain
        hazard = weight * _over_terms(efron_sum, at_risk.plain, own, count, row.rounds)
        spared = hazard * at_risk.plain - weight * count  # what the deaths are spared of their own terms
        if dying is None:
            return at_risk, None, total + at_risk.by_x * hazard[None, :] - row.x[:, None] * spared[None, :]
        spared = spared / jnp.where(count > 0, own, 1)
        return at_risk, dying, total + at_risk.by_x * hazard[None, :] - dying.by_x * spared[None, :]

    def expected(coef: Array) -> Array:
        zero = _Sums(jnp.zeros_like(coef[:, 0]), jnp.zeros_like(coef.T))
        return walk(step, (zero, None if rows.tied is None else zero, zero.by_x), coef, rows, data)[-1].T

    return expected


def curvature(coef: Array, refits: Weightings, data: CoxData) -> tuple[Array, Array]:
    """Under Breslow's rule: the deaths' expected sum of x, and the information (p, p, refits)."""

    def step(state: tuple, row: Row, relative: Array) -> tuple:
        at_risk, squares, total, information = state
        mass = row.weights * relative
        at_risk = at_risk.plus(row.joins, mass, row.x)
        squares = carried_on(squares, row.joins) + (row.x[:, None] * row.x[None, :])[:, :, None] * mass[None, None, :]
        inverse = 1 / jnp.where(row.deaths.weight != 0, at_risk.plain, 1)
        hazard = row.deaths.weight * inverse
        spread = squares - at_risk.by_x[:, None, :] * at_risk.by_x[None, :, :] * inverse[None, None, :]
        return at_risk, squares, total + at_risk.by_x * hazard[None, :], information + spread * hazard[None, None, :]

    rows = _rows(data, refits.weights, deaths_of(refits.under_breslow(), data), None, "breslow")
    zero = _Sums(jnp.zeros_like(coef[:, 0]), jnp.zeros_like(coef.T))
    square = jnp.zeros((coef.shape[1], *zero.by_x.shape), coef.dtype)
    *_, total, information = walk(step, (zero, square, zero.by_x, square), coef, rows, data)
    return total.T, information


def log_denominators_lost(coef: Array, refits: Weightings, data: CoxData) -> Array:
    """The weighted sum of the likelihood's log denominators with all rows, less that of refits which leave some out."""
    every = Weightings(data.weights[:, None], None, refits.ties)
    whole = deaths_of(every, data)
    part = deaths_of(refits._replace(copies=None), data)
    rows = _rows(data, (every.weights, refits.weights), (whole, part), whole.number, refits.ties)

    def logs(deaths: Deaths, at_risk: Array, dying: Array, rounds: Array | None) -> Array:
        if deaths.number is None:
            return deaths.weight * jnp.log(jnp.where(deaths.weight != 0, at_risk, 1))
        return deaths.weight * _over_terms(_log_product, at_risk, dying, deaths.number, rounds)

    def step(state: tuple, row: Row, relative: Array) -> tuple:
        at_risk, dying, total = state
        masses = [weights * relative for weights in row.weights]
        at_risk = [carried_on(sums, row.joins) + mass for sums, mass in zip(at_risk, masses)]
        if row.tied is not None:
            dying = [sums * row.tied + mass for sums, mass in zip(dying, masses)]
        if refits.ties == UNTIED:  # a term is kept whole or not at all, which saves a logarithm
            full, rest = (jnp.where(deaths.weight != 0, sums, 1) for deaths, sums in zip(row.deaths, at_risk))
            return at_risk, dying, total + row.deaths[0].weight * jnp.log(full / rest)
        full, rest = (logs(*sums, row.rounds) for sums in zip(row.deaths, at_risk, dying))
        return at_risk, dying, total + (full - rest)

    zero = jnp.zeros(len(coef), coef.dtype)
    return walk(step, ([zero, zero], [zero, zero], zero), coef, rows, data)[-1]
