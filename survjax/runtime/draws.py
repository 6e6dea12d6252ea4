"""JAX's default random numbers, bit for bit, at several times the speed on a CPU.

There JAX runs Threefry's rounds as a loop over whole arrays. Written out, they are one pass.
"""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from survjax.runtime.internals import find

_DEFAULT = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def _threefry(key: Array, counter: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon and others 2011), of the blocks (0, counter)."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    left, right = lax.broadcast(keys[0], counter.shape), lax.add(counter, keys[1])
    for group in range(1, 6):
        for by in map(np.uint32, _ROTATIONS[(group - 1) % 2]):
            left = lax.add(left, right)
            rotated = lax.bitwise_or(lax.shift_left(right, by), lax.shift_right_logical(right, 32 - by))
            right = lax.bitwise_xor(left, rotated)
        left = lax.add(left, keys[group % 3])
        right = lax.add(right, lax.add(keys[(group + 1) % 3], np.uint32(group)))
    return left, right


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    if math.prod(shape) >= 2**32:
        return jax.random.bits(jax.random.wrap_key_data(key, impl=_DEFAULT), shape, f"uint{width}")
    left, right = _threefry(key, lax.iota(np.uint32, math.prod(shape)))
    if width == 64:
        return (left.astype(jnp.uint64) << 32 | right.astype(jnp.uint64)).reshape(shape)
    return (left ^ right).astype(f"uint{width}").reshape(shape)


@cache
def _unrolled() -> Any:
    define, default = find("define_prng_impl"), find("threefry_prng_impl")
    if define is None or default is None:
        return _DEFAULT
    kept = {name: getattr(default, name) for name in ("key_shape", "seed", "split", "fold_in")}
    return define(random_bits=_bits, name="survjax_threefry", **kept)


def key_from(seed: Array) -> Array:
    """What `jax.random.key` gives for a 64-bit seed under JAX's default settings, whatever the user's are."""
    return jax.random.wrap_key_data(jnp.stack([seed >> 32, seed]).astype(jnp.uint32), impl=_DEFAULT)


def quick_key(key: Array) -> Array:
    """A key that draws the same numbers faster. Other kinds than JAX's default are returned as they are."""
    if jax.random.key_impl(key) != _DEFAULT or not jax.threefry_partitionable.value:
        return key
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=_unrolled())
