"""Special functions whose derivatives of every order stay accurate, which JAX's do not."""

import math
from collections.abc import Callable
from functools import cache, partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from survjax.core.numerics import loops

LOG_ROOT_2PI = math.log(2 * math.pi) / 2
_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680


def log_complement(log_p: Array) -> Array:
    """log(1 - p), from log p. For a tiny p, the second derivative of jax 0.10's `log1mexp` is NaN."""
    is_large = log_p > -math.log(2)
    near, far = jnp.where(is_large, log_p, -1), jnp.where(is_large, -1, log_p)
    return jnp.where(is_large, jnp.log(-jnp.expm1(near)), jnp.log1p(-jnp.exp(far)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _polynomial(coef: tuple[float, ...], x: Array) -> Array:
    """Its derivative is another polynomial, which traces far sooner than the derivative of Horner's rule."""
    return reduce(lambda total, term: total * x + term, coef[::-1], jnp.zeros_like(x))


_polynomial.defjvp(
    lambda coef, x, dx: (
        _polynomial(coef, *x),
        _polynomial(tuple(k * term for k, term in enumerate(coef))[1:], *x) * dx[0],
    )
)


@partial(jax.jit, static_argnums=1)
def exprel(x: Array, order: int = 1) -> Array:
    """(exp(x) - 1) / x, or for order 2, (exp(x) - 1 - x) / x^2. Both are smooth through 0."""
    is_small = jnp.abs(x) < 0.1
    near, far = jnp.where(is_small, x, 0), jnp.where(is_small, 1, x)
    series = _polynomial(tuple(1 / math.factorial(k + order) for k in range(10)), near)
    return jnp.where(is_small, series, jnp.expm1(far) / far if order == 1 else (jnp.expm1(far) - far) / far**2)


def _short_of_overflow(q: Array, w: Array) -> Array:
    return w / jnp.maximum(q * w * (3.5 / math.log(jnp.finfo(w.dtype).max)), 1)


@jax.jit  # this and `_jets` are then traced once for all their callers
def log_gamma_density(q: Array, w: Array) -> Array:
    """The log density of w = log(q^2 G) / q, where G is gamma with shape 1 / q^2. At q = 0 it is normal."""
    w, is_small = _short_of_overflow(q, w), jnp.abs(q) < 0.2
    shape = 1 / jnp.where(is_small, 1, q) ** 2
    remainder = special.gammaln(shape) - (shape - 0.5) * jnp.log(shape) + shape - LOG_ROOT_2PI
    remainder = jnp.where(is_small, q**2 * _polynomial(_STIRLING, q**4), remainder)
    return -(w**2) * exprel(q * w, 2) - LOG_ROOT_2PI - remainder


def log_gamma_survival(q: Array, w: Array) -> Array:
    """The log probability that this variable exceeds w."""
    return _jets(0, q, _short_of_overflow(q, w))[0]


def _by_sums(q: Array, w: Array, count: Array) -> Array:
    """The incomplete gamma function's series below its mean, and its continued fraction above, in one loop.

    The count of terms is fixed: at a whole shape the fraction ends, but its derivative in the shape does not.
    """
    shape = 1 / q**2
    x = shape * jnp.exp(q * w)
    is_series = x < shape + 4
    base, stride = jnp.where(is_series, shape, x + 1 - shape), jnp.where(is_series, 1, 2).astype(x.dtype)

    def add(turn: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (inverse, term, total), k = state, jnp.asarray(turn, x.dtype)
        carried = jnp.where(is_series, 0, k * (k - shape) * inverse)
        inverse = 1 / (base + k * stride - carried)
        term *= jnp.where(is_series, x, carried) * inverse
        return inverse, term, total + term

    tail = log_gamma_density(q, w) + jnp.log(loops.fori_loop(jnp.int32(1), count, add, (1 / base,) * 3)[2] / jnp.abs(q))
    return jnp.where(is_series == (q < 0), tail, log_complement(tail))


@cache
def _temme_table() -> np.ndarray:
    """The coefficients of his uniform expansion, by falling powers of q^2 and of eta."""
    inverted = [0.0, 1.0]  # the series of exp(u) - 1 in eta
    for m in range(2, 24):
        inner = sum(k * inverted[k] * inverted[m + 1 - k] for k in range(2, m))
        inverted.append((inverted[m - 1] - inner) / (m + 1))
    rows = [first := np.array([-1 / 3, *(k * inverted[k] for k in range(3, 24))])]
    for _ in range(4):
        rows.append((rows[-1] * np.arange(len(rows[-1])))[2:] - rows[-1][1] * first[: len(rows[-1]) - 2])
    return np.array([row[:14] for row in rows])[::-1, ::-1]


def _near_normal(q: Array, w: Array) -> Array:
    """Temme's uniform expansion, which is smooth as q passes through 0, where the sums would need no end of terms."""
    q, w = jnp.broadcast_arrays(q, w) if q.ndim else (q, w)
    z, table = w * jnp.sqrt(2 * exprel(q * w, 2)), jnp.asarray(_temme_table(), w.dtype)
    coef = jnp.polyval(table.reshape(table.shape + (1,) * q.ndim), q[None] ** 2, unroll=1)
    normal = special.log_ndtr(-z)
    return normal + jnp.log1p(q * jnp.polyval(coef, q * z, unroll=1) * jnp.exp(-(z**2) / 2 - LOG_ROOT_2PI - normal))


def _derivatives(function: Callable[[Array], Array], x: Array, order: int) -> list[Array]:
    """An elementwise function's value, and its derivatives up to this order."""
    if not order:
        return [function(x)]
    lower, higher = jax.jvp(lambda x: _derivatives(function, x, order - 1), (x,), (jnp.ones_like(x),))
    return [*lower, higher[-1]]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def _jets(order: int, q: Array, w: Array) -> list[Array]:
    """Log survival with its derivatives in q. So one loop serves all directions, in reverse mode too."""
    is_near = (jnp.abs(q) < 0.1) & (jnp.abs(q * w) < 0.3)
    count = jnp.max(jnp.where(is_near, 0, jnp.fmin(31 + 9 / jnp.abs(q), 125))).astype(jnp.int32)
    found = _derivatives(lambda q: _by_sums(q, w, count), q, order)
    near = loops.cond(is_near.any(), lambda: _derivatives(lambda q: _near_normal(q, w), q, order), lambda: found)
    return [jnp.where(is_near, *pair) for pair in zip(near, found)]


@_jets.defjvp
def _jets_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    (q, w), (dq, dw) = primals, tangents
    found = _jets(order + 1, q, w)

    def hazard(step: Array) -> Array:
        nearby = sum((found[k] * step**k / math.factorial(k) for k in range(1, order + 1)), found[0])
        return jnp.exp(log_gamma_density(q + step, w) - nearby)

    hazards = _derivatives(hazard, jnp.zeros_like(q), order)
    return found[:-1], [by_q * dq - own * dw for by_q, own in zip(found[1:], hazards)]
