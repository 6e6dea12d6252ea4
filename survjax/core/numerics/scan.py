"""Running sums down the rows: a loop on a CPU, a parallel scan on other devices, and one call in NumPy."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from survjax.core.numerics import loops
from survjax.core.numerics.arrays import expand
from survjax.runtime.evaluation.running import running
from survjax.runtime.platforms import by_platform, in_one_kernel

Pair = tuple[Array, Array]


@partial(jax.jit, static_argnames="reverse")
def running_sum(
    values: Array, carry: Array | None = None, reverse: bool = False, initial: Array | None = None
) -> Array:
    """y_i = values_i + carry_i y_(i-1), along the first axis; with `reverse`, y_(i+1) is carried.

    A boolean `carry` restarts the sum where it is False, so that no segment's rounding error reaches another.
    A float one is a decay factor. None carries everything. `initial` is carried into the first row.
    """
    in_turn = partial(_sum_in_turn, reverse=reverse)
    in_parallel = partial(_sum_at_once, reverse=reverse, scan=_parallel_scan)
    in_numpy = partial(_sum_at_once, reverse=reverse, scan=running)
    return by_platform(values, carry, initial, cpu=in_turn, default=in_parallel, numpy=in_numpy)


@jax.jit
def rising_sum(values: Array, carry: Array | None = None) -> Array:
    """`running_sum` for a curve: a column with no negative term never falls, and stays level where its term is zero.

    A loop has that by itself. A parallel scan adds each row's terms in another order, so its last bit comes and goes.
    """

    def in_parallel(values: Array, carry: Array | None) -> Array:
        return _never_falling(_sum_at_once(values, carry, None, False, _parallel_scan), values, carry)

    in_turn = partial(_sum_in_turn, initial=None, reverse=False)
    in_numpy = partial(_sum_at_once, initial=None, reverse=False, scan=running)
    return by_platform(values, carry, cpu=in_turn, default=in_parallel, numpy=in_numpy)


@jax.custom_jvp
def _never_falling(sums: Array, values: Array, carry: Array | None) -> Array:
    at_steps = jnp.where(values > 0, sums, 0)
    highest = lax.cummax(at_steps) if carry is None else _parallel_max(at_steps, expand(carry, sums), False)
    return jnp.where(jnp.all(values >= 0, axis=0, keepdims=True), highest, sums)


# Only rounding is mended, so the derivative is the sums' own: a term of zero still moves those after it.
_never_falling.defjvp(lambda given, changes: (_never_falling(*given), changes[0]))


def running_sums(terms: Callable, columns: tuple[Array, ...], carry: Array | None) -> list[Array]:
    """The `running_sum` of each array in `terms(*columns)`, an elementwise function. A CPU does all in one pass."""

    def step(totals: list[Array], row: tuple) -> tuple[list[Array], list[Array]]:
        totals = [_carried(total, row[1]) + term for total, term in zip(totals, terms(*row[0]))]
        return totals, totals

    def in_turn(columns: tuple, carry: Array | None) -> list[Array]:
        zeros = [jnp.zeros_like(term) for term in terms(*(column[0] for column in columns))]
        return loops.scan(step, zeros, (columns, carry))[1]

    def at_once(scan: Callable, columns: tuple, carry: Array | None) -> list[Array]:
        return [_sum_at_once(values, carry, None, False, scan) for values in terms(*columns)]

    in_parallel, in_numpy = partial(at_once, _parallel_scan), partial(at_once, running)
    return by_platform(columns, carry, cpu=in_turn, default=in_parallel, numpy=in_numpy)


@partial(jax.jit, static_argnames="reverse")
def compensated_sum(values: Array, carry: Array | None, reverse: bool, initial: Array | None = None) -> Pair:
    """A running sum and its rounding error, for terms that are added and later taken away.

    Args: initial: such a pair, stacked.
    """
    first_high, first_low = jnp.zeros((2, *values.shape[1:]), values.dtype) if initial is None else initial
    high = running_sum(values, carry, reverse, first_high)
    before = _carried(
        jnp.concatenate([high[1:], first_high[None]] if reverse else [first_high[None], high[:-1]]), carry
    )
    # Knuth's two-sum gives exactly what the rounding of one addition loses.
    total = before + values
    kept = total - before
    return high, running_sum((before - (total - kept)) + (values - kept) + (total - high), carry, reverse, first_low)


def running_max(values: Array, carry: Array | None, reverse: bool) -> Array:
    """The largest of the values so far, which starts again where `carry` is False."""
    carry = jnp.ones(values.shape, bool) if carry is None else carry

    def in_turn(values: Array, carry: Array) -> Array:
        def step(largest: Array, row: Pair) -> Pair:
            largest = _larger((largest, row[1]), row)[0]
            return largest, largest

        return loops.scan(step, values[-1 if reverse else 0], (values, carry), reverse=reverse)[1]

    in_numpy = partial(running, reverse=reverse, fold="maximum")
    return by_platform(values, carry, cpu=in_turn, default=partial(_parallel_max, reverse=reverse), numpy=in_numpy)


def _larger(earlier: Pair, later: Pair) -> Pair:
    return jnp.where(later[1], jnp.maximum(earlier[0], later[0]), later[0]), earlier[1] & later[1]


def _parallel_max(values: Array, carry: Array, reverse: bool) -> Array:
    return lax.associative_scan(_larger, (values, carry), reverse=reverse)[0]


def _carried(total: Array, carry: Array | None) -> Array:
    if carry is None:
        return total
    carry = expand(carry, total)
    if carry.dtype == bool:
        return lax.select(jnp.broadcast_to(carry, total.shape), total, lax.full_like(total, 0))
    return total * carry


def _sum_in_turn(values: Array, carry: Array | None, initial: Array | None, reverse: bool) -> Array:
    def step(total: Array, row: tuple[Array, Array | None]) -> Pair:
        total = _carried(total, row[1]) + row[0]
        return total, total

    def loop(values: Array, carry: Array | None, initial: Array) -> Array:
        return loops.scan(step, initial, (values, carry), reverse=reverse)[1]

    initial = jnp.zeros(values.shape[1:], values.dtype) if initial is None else initial
    return loop(values, carry, initial) if initial.size <= 16 else in_one_kernel(loop, values, carry, initial)


def _sum_at_once(values: Array, carry: Array | None, initial: Array | None, reverse: bool, scan: Callable) -> Array:
    if initial is not None:
        first = -1 if reverse else 0
        values = values.at[first].add(_carried(initial, None if carry is None else carry[first]))
    return lax.cumsum(values, reverse=reverse) if carry is None else scan(values, carry, reverse)


def _parallel_scan(values: Array, carry: Array, reverse: bool) -> Array:
    def combine(earlier: Pair, later: Pair) -> Pair:
        return _carried(earlier[0], later[1]) + later[0], earlier[1] * later[1]

    return lax.associative_scan(combine, (values, carry), reverse=reverse)[0]
