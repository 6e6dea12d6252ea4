"""Random keys that do not depend on the user's settings."""

import jax
import jax.numpy as jnp
from jax import Array


def key_from(seed: Array) -> Array:
    """What `jax.random.key` gives for a 64-bit seed under JAX's default settings, whatever the user's are."""
    return jax.random.wrap_key_data(jnp.stack([seed >> 32, seed]).astype(jnp.uint32), impl="threefry2x32")
