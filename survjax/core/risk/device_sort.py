"""A fast sort for use inside batches and loops, where the host's is out of reach."""

import jax.numpy as jnp
from jax import Array, lax

from survjax.core.numerics.arrays import take
from survjax.core.risk.sets import RiskSets, risk_sets, sorted_risk_sets


def coarse_risk_sets(time: Array, event: Array) -> RiskSets:
    """`risk_sets`, except that times which agree in all but their last log2(2n) bits count as tied.

    XLA sorts one integer array several times faster than it sorts values with an index, so the index rides in the
    low bits. In float64 the blur is about n x 4e-16, relatively; other types have no bits to spare, and sort exactly.
    """
    if time.dtype != jnp.float64:
        return risk_sets(time, event)
    width = (len(time) - 1).bit_length()
    bits = lax.bitcast_convert_type(lax.stop_gradient(time), jnp.int64)
    rising = jnp.where(bits < 0, jnp.iinfo(jnp.int64).min - bits, bits) & -(2 << width)
    keys = lax.sort(rising | jnp.where(event, 0, 1 << width) | jnp.arange(len(time), dtype=jnp.int64), is_stable=False)
    order = (keys & ((1 << width) - 1)).astype(jnp.int32)
    return sorted_risk_sets(keys >> (width + 1), keys & (1 << width) == 0)._replace(order=order, time=take(time, order))
