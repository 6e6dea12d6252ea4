"""exp in float64 as a plain polynomial, for the inner loops of refits. On a CPU, XLA's own is slower."""

import math

import jax.numpy as jnp
from jax import Array, lax

_LN2_HIGH = 0.6931471803691238  # its low bits are zero, so that whole multiples are exact
_LN2_LOW = 1.9082149292705877e-10
_EXPONENT_BIAS = 2.0**52 + 1023  # adding 2^52 moves a whole number into the low bits


def quick_exp(x: Array) -> Array:
    """exp(x) to a few units in the last place, for x from -708 to 709. It has no derivative."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    x = jnp.clip(x, -708, 709)
    doublings = jnp.floor(x * (1 / math.log(2)) + 0.5)
    power = lax.bitcast_convert_type(lax.bitcast_convert_type(doublings + _EXPONENT_BIAS, jnp.int64) << 52, jnp.float64)
    rest = x - doublings * _LN2_HIGH - doublings * _LN2_LOW
    return _polynomial([1 / math.factorial(k) for k in range(13)], rest) * power


def _polynomial(coefficients: list, x: Array) -> Array:
    """Estrin's scheme, whose chains of dependent operations are shorter than Horner's."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2])
        odd_one = coefficients[len(coefficients) // 2 * 2 :]
        coefficients, x = [low + high * x for low, high in pairs] + odd_one, x * x
    return coefficients[0]
