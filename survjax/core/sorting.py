"""A fast sort for use inside batches, where the host's is out of reach."""

import jax.numpy as jnp
from jax import Array, lax


def coarse_order(values: Array) -> Array:
    """`argsort`, except that values which agree in all but their last log2(n) bits keep the order of their rows.

    XLA sorts one integer array several times faster than it sorts values with an index, so the index rides in the
    low bits. In float64 the blur is about n x 2e-16, relatively; other types have no bits to spare, and sort exactly.
    """
    if values.dtype != jnp.float64:
        return jnp.argsort(values).astype(jnp.int32)
    n = values.shape[0]
    mask = (1 << (n - 1).bit_length()) - 1
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), jnp.int64)
    rising = jnp.where(bits < 0, jnp.iinfo(jnp.int64).min - bits, bits)
    return (lax.sort((rising & ~mask) | jnp.arange(n, dtype=jnp.int64), is_stable=False) & mask).astype(jnp.int32)
