"""Derivatives that JAX would get wrong in silence: in a weight of zero, and through a search that has none.

The core blanks rows of weight zero, so its own derivatives in those weights mean nothing. The one-sided ones are found
in a second pass, in which those rows have a tiny weight. It runs only when the weights are differentiated.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from survjax.core.contract.faults import any_in_row, is_float
from survjax.core.contract.shapes import Given
from survjax.core.numerics.arrays import expand, linear_map
from survjax.core.risk.sets import sort_rows, sum_at_risk, sum_events, unsort_rows
from survjax.runtime.internals import is_traced
from survjax.trees import PyTree

_EXPONENTS = ("X", "Z", "eta", "offset", "log_rates")  # what exp() is taken of
_PADDING_FACTOR = 20  # an absent row whose exponent is so many times the largest present one is padding


def left_out_rows(given: Given, by_row: tuple[str, ...]) -> Array:
    """Marks the rows of weight zero that could be data. Others are padding, whose values would overflow or are NaN."""
    present = given["weights"] != 0
    found = ~present
    for name in by_row:
        value = lax.stop_gradient(given[name])
        if hasattr(value, "order"):
            found &= unsort_rows(~jnp.isnan(value.time), value)
        elif name in _EXPONENTS and is_float(value):
            largest = jnp.max(jnp.where(expand(present, value), jnp.abs(value), 0), axis=0, keepdims=True)
            found &= ~any_in_row(~(jnp.abs(value) <= _PADDING_FACTOR * (1 + largest)))
        else:
            found &= ~any_in_row(jnp.isnan(value))
    return found


def _kinks(given: Given, left_out: Array, is_efron: bool) -> Array:
    """Marks the deaths at whose weight of zero a partial likelihood has no derivative."""
    if "risk" not in given or not {"X", "eta"} & set(given):
        return jnp.zeros_like(left_out)
    risk = given["risk"]
    present = sort_rows(given["weights"] != 0, risk).astype(float)
    # Efron's rule counts a tied death however small its weight. A death alone at risk adds w log w.
    marks = (risk.event & (sum_at_risk(present, risk) == 0)) | (is_efron & (sum_events(present, risk) > 0))
    return left_out & unsort_rows(marks, risk)


@jax.custom_jvp
def undefined_at(weights: Array, rows: Array) -> Array:
    """The weights, with NaN for the derivative in those of the marked rows."""
    return weights


@undefined_at.defjvp
def _undefined_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    weights, rows = primals

    def forward(tangent: Array) -> Array:
        return jnp.where(rows & (tangent != 0), jnp.nan, tangent)

    def backward(cotangent: Array) -> Array:
        return jnp.where(rows, jnp.nan, cotangent)

    return undefined_at(weights, rows), linear_map(forward, backward, tangents[0])


def _from_zero(call: Callable, weights: Array, tangent: Array, revived: Array, kinks: Array, found: list) -> list:
    """What the tangents of the weights of zero add to those of the results, `found`."""
    eps = float(jnp.finfo(weights.dtype).eps)
    tiny = lax.stop_gradient(eps**0.8 * jnp.max(weights))
    own = jnp.where(revived, tangent, 0)
    nearby, slopes = jax.jvp(call, (weights + jnp.where(revived, tiny, 0),), (own,))
    slopes = [slope + 0 * jnp.sum(own).astype(slope.dtype) for slope in slopes]  # `linear_map` takes no constants
    # A result that moves by much more than those weights did has a jump there.
    sizes = [jnp.max(jnp.where(jnp.isfinite(part), jnp.abs(part), 0), initial=eps**0.25) for part in found]
    jumps = [~((a == b) | (jnp.abs(a - b) <= eps**0.3 * size)) for a, b, size in zip(nearby, found, sizes)]

    def forward(both: tuple) -> tuple:
        slopes, moves = both[0], both[1] != 0
        is_moved, at_kink = jnp.any(moves & (revived | kinks)), jnp.any(moves & kinks)

        def checked(slope: Array, jump: Array) -> Array:
            # In a derivative of this derivative the slope moves, though the weights' tangent does not.
            counts = is_moved | (jnp.isfinite(slope) & (slope != 0))
            return jnp.where(counts, jnp.where(jump | at_kink, jnp.nan, slope), 0)

        return list(map(checked, slopes, jumps)), jnp.zeros_like(weights)

    def backward(both: tuple) -> tuple:
        is_hit = jnp.any(jnp.stack([jnp.any(jump & (slope != 0)) for slope, jump in zip(both[0], jumps)]))
        return both[0], jnp.where(kinks | (revived & is_hit), jnp.nan, jnp.zeros_like(weights))

    return linear_map(forward, backward, (slopes, tangent))[0]


def with_one_sided_derivatives(call: Callable, given: Given, by_row: tuple[str, ...], is_efron: bool) -> PyTree:
    """`call(given)`, whose first derivative in a weight of zero is the one-sided one, or NaN if there is none."""
    others, tree = jax.tree.flatten({name: value for name, value in given.items() if name != "weights"})

    def of_leaves(weights: Array, *others: PyTree) -> PyTree:
        return call(jax.tree.unflatten(tree, others) | {"weights": weights})

    def derivative(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        moved = [k for k, value in enumerate(primals) if is_float(value) and type(tangents[k]) is not SymbolicZero]
        arrays = jax.tree.unflatten(tree, primals[1:]) | {"weights": primals[0]}
        left_out = left_out_rows(arrays, by_row)
        weights = undefined_at(primals[0], left_out)  # for derivatives of this derivative

        def of_moved(values: dict[int, Array]) -> PyTree:
            return of_leaves(*(values.get(k, value) for k, value in enumerate((weights, *primals[1:]))))

        point = {k: primals[k] if k else weights for k in moved}
        direction = {k: tangents[k] if k else jnp.where(weights != 0, tangents[0], 0) for k in moved}
        found, slopes = jax.jvp(of_moved, (point,), (direction,))
        if 0 not in moved:
            return found, slopes

        def numbers(result: PyTree) -> list[Array]:
            return list(filter(is_float, jax.tree.leaves(result)))

        kinks = _kinks(arrays, left_out, is_efron)
        rows = tangents[0], left_out & ~kinks, kinks
        added = iter(_from_zero(lambda w: numbers(of_moved({0: w})), weights, *rows, numbers(found)))
        return found, jax.tree.map(lambda leaf, slope: slope + next(added) if is_float(leaf) else slope, found, slopes)

    whole = jax.custom_jvp(of_leaves)
    whole.defjvp(derivative, symbolic_zeros=True)
    return whole(given["weights"], *others)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _constant(function: str, value: Array) -> Array:
    return value


@_constant.defjvp
def _refuse(function: str, primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(f"{function} has no derivatives. To use it as a constant, pass its inputs through stop_gradient.")


def without_derivatives(function: str, given: Given) -> Given:
    """The same arguments, which raise if they are differentiated."""
    return jax.tree.map(lambda leaf: _constant(function, leaf) if is_traced(leaf) and is_float(leaf) else leaf, given)
