"""Running sums down the rows: a loop on a CPU, where that is fastest, and a parallel scan on other devices."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from survjax.core.numerics import expand

Pair = tuple[Array, Array]


@partial(jax.jit, static_argnames="reverse")
def running_sum(values: Array, carry: Array | None = None, reverse: bool = False) -> Array:
    """y_i = values_i + carry_i y_(i-1), along the first axis; with `reverse`, y_(i+1) is carried.

    A boolean `carry` restarts the sum where it is False, so that no segment's rounding error reaches another.
    A float one is a decay factor. None carries everything.
    """
    return lax.platform_dependent(
        values, carry, cpu=partial(_sum_in_turn, reverse=reverse), default=partial(_sum_in_parallel, reverse=reverse)
    )


@partial(jax.jit, static_argnames=("reverse", "split"))
def compensated_sum(values: Array, carry: Array | None, reverse: bool, split: bool) -> tuple[Array, ...]:
    """A running sum in twice the working precision, for terms that are added and later taken away.

    Returns: (sum,), or with `split` the leading part and its rounding error.
    """
    in_turn = partial(_compensated_in_turn, reverse=reverse, split=split)
    in_parallel = partial(_compensated_in_parallel, reverse=reverse, split=split)
    return lax.platform_dependent(values, carry, cpu=in_turn, default=in_parallel)


def _carried(total: Array, carry: Array | None) -> Array:
    if carry is None:
        return total
    carry = expand(carry, total)
    if carry.dtype == bool:
        return lax.select(jnp.broadcast_to(carry, total.shape), total, lax.full_like(total, 0))
    return total * carry


def _joined(earlier: Array | None, later: Array | None) -> Array | None:
    return None if earlier is None else earlier * later


def _sum_in_turn(values: Array, carry: Array | None, reverse: bool) -> Array:
    def step(total: Array, row: tuple[Array, Array | None]) -> Pair:
        total = _carried(total, row[1]) + row[0]
        return total, total

    return lax.scan(step, jnp.zeros(values.shape[1:], values.dtype), (values, carry), reverse=reverse)[1]


def _sum_in_parallel(values: Array, carry: Array | None, reverse: bool) -> Array:
    if carry is None:
        return lax.cumsum(values, reverse=reverse)

    def combine(earlier: Pair, later: Pair) -> tuple[Array, Array | None]:
        return _carried(earlier[0], later[1]) + later[0], _joined(earlier[1], later[1])

    return lax.associative_scan(combine, (values, carry), reverse=reverse)[0]


def _two_sum(a: Array, b: Array) -> Pair:
    """a + b as rounded, and exactly what the rounding lost (Knuth)."""
    total = a + b
    b_kept = total - a
    return total, (a - (total - b_kept)) + (b - b_kept)


def _compensated_in_turn(values: Array, carry: Array | None, reverse: bool, split: bool) -> tuple[Array, ...]:
    def step(state: Array, row: tuple[Array, Array | None]) -> tuple[Array, tuple[Array, ...]]:
        high, low = _carried(state, row[1])
        high, lost = _two_sum(high, row[0])
        state = jnp.stack([high, low + lost])
        return state, (state[0], state[1]) if split else (state[0] + state[1],)

    return lax.scan(step, jnp.zeros((2, *values.shape[1:]), values.dtype), (values, carry), reverse=reverse)[1]


def _compensated_in_parallel(values: Array, carry: Array | None, reverse: bool, split: bool) -> tuple[Array, ...]:
    def combine(earlier: tuple, later: tuple) -> tuple:
        high, lost = _two_sum(_carried(earlier[0], later[2]), later[0])
        return high, _carried(earlier[1], later[2]) + later[1] + lost, _joined(earlier[2], later[2])

    high, low, _ = lax.associative_scan(combine, (values, jnp.zeros_like(values), carry), reverse=reverse)
    return (high, low) if split else (high + low,)
