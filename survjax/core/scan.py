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
    in_turn, in_parallel = partial(sum_in_turn, reverse=reverse), partial(_sum_in_parallel, reverse=reverse)
    return lax.platform_dependent(values, carry, cpu=in_turn, default=in_parallel)


@partial(jax.jit, static_argnames=("reverse", "split"))
def compensated_sum(values: Array, carry: Array | None, reverse: bool, split: bool) -> tuple[Array, ...]:
    """A running sum in twice the working precision, for terms that are added and later taken away.

    Returns: (sum,), or with `split` the leading part and its rounding error.
    """
    in_turn = partial(compensated_in_turn, reverse=reverse, split=split)
    in_parallel = partial(_compensated_in_parallel, reverse=reverse, split=split)
    return lax.platform_dependent(values, carry, cpu=in_turn, default=in_parallel)


@jax.jit
def largest_size(values: Array, scale: Array) -> Array:
    """The largest |values_i| scale_i down the rows of a matrix."""

    def in_turn(values: Array, scale: Array) -> Array:
        start = jnp.zeros(values.shape[1:], values.dtype)
        return lax.scan(lambda most, row: (jnp.maximum(most, jnp.abs(row[0]) * row[1]), None), start, (values, scale))[
            0
        ]

    return lax.platform_dependent(
        values, scale, cpu=in_turn, default=lambda v, s: jnp.max(jnp.abs(v) * s[:, None], axis=0)
    )


def _carried(total: Array, carry: Array | None) -> Array:
    if carry is None:
        return total
    carry = expand(carry, total)
    if carry.dtype == bool:
        return lax.select(jnp.broadcast_to(carry, total.shape), total, lax.full_like(total, 0))
    return total * carry


def _joined(earlier: Array | None, later: Array | None) -> Array | None:
    return None if earlier is None else earlier * later


def sum_in_turn(values: Array, carry: Array | None, reverse: bool, initial: Array | None = None) -> Array:
    """The CPU's `running_sum`, which can go on from an `initial` total."""

    def step(total: Array, row: tuple[Array, Array | None]) -> Pair:
        total = _carried(total, row[1]) + row[0]
        return total, total

    initial = jnp.zeros(values.shape[1:], values.dtype) if initial is None else initial
    return lax.scan(step, initial, (values, carry), reverse=reverse)[1]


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


def compensated_in_turn(
    values: Array, carry: Array | None, reverse: bool, split: bool, initial: Array | None = None
) -> tuple[Array, ...]:
    """The CPU's `compensated_sum`, which can go on from an `initial` total and its rounding error."""

    def step(state: Array, row: tuple[Array, Array | None]) -> tuple[Array, tuple[Array, ...]]:
        high, low = _carried(state, row[1])
        high, lost = _two_sum(high, row[0])
        state = jnp.stack([high, low + lost])
        return state, (state[0], state[1]) if split else (state[0] + state[1],)

    initial = jnp.zeros((2, *values.shape[1:]), values.dtype) if initial is None else initial
    return lax.scan(step, initial, (values, carry), reverse=reverse)[1]


def _compensated_in_parallel(values: Array, carry: Array | None, reverse: bool, split: bool) -> tuple[Array, ...]:
    def combine(earlier: tuple, later: tuple) -> tuple:
        high, lost = _two_sum(_carried(earlier[0], later[2]), later[0])
        return high, _carried(earlier[1], later[2]) + later[1] + lost, _joined(earlier[2], later[2])

    high, low, _ = lax.associative_scan(combine, (values, jnp.zeros_like(values), carry), reverse=reverse)
    return (high, low) if split else (high + low,)
