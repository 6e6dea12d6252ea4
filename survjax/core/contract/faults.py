"""NaN or a bad code in a present row spoils the whole result, where a comparison would have hidden it."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.shapes import Given
from survjax.core.numerics.arrays import EitherArray
from survjax.core.numerics.newton import Status
from survjax.core.risk.sets import RiskSets
from survjax.runtime.internals import is_traced
from survjax.trees import PyTree


def is_float(value: ArrayLike) -> bool:
    """Whether an array or a number is of a floating type."""
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def is_code(values: ArrayLike, count: ArrayLike) -> Array:
    """Marks the whole numbers from 0 to below `count`."""
    values = jnp.asarray(values)
    inside = (values >= 0) & (values < count)
    return inside & (values == jnp.floor(values)) if is_float(values) else inside


def has_numbered_clusters(cluster: EitherArray | None, **_: object) -> Array | bool:
    """Marks the rows whose cluster is a number below that of the rows."""
    return cluster is None or is_code(cluster, len(cluster))


def count_codes(codes: EitherArray | None, least: int) -> int:
    """How many values some codes from 0 can take, if that is known before the program runs; or else `least`."""
    if codes is None or is_traced(codes):
        return least
    values = np.asarray(codes)
    return max(int(values[values < values.size].max(initial=0)) + 1, least)


def any_in_row(marks: Array) -> Array:
    """Marks the rows that hold a mark."""
    return jnp.any(marks, axis=tuple(range(1, marks.ndim)))


def _marks_some_events(competing: Array, risk: RiskSets, present: ArrayLike) -> Array:
    """As when the risk sets are those of any cause. A status column, which marks all events, does no harm."""
    events = risk.event & jnp.broadcast_to(present, risk.event.shape)[risk.order]
    marked = jnp.asarray(competing)[risk.order] != 0
    return jnp.any(events & marked) & jnp.any(events & ~marked)


@partial(jax.jit, static_argnames=("by_row", "each_row"))
def has_fault(arrays: Given, by_row: tuple[str, ...], is_valid: Array, each_row: bool = False) -> Array:
    """Whether an option, or a row whose weight is not zero, holds NaN or is not valid; or that for `each_row`."""
    weights = arrays["data"].weights if "data" in arrays else arrays.get("weights")
    present = True if weights is None else weights != 0
    faults = [~jnp.asarray(is_valid) & present]
    if weights is not None and "risk" in arrays:  # a plain sum over rows may take signed multipliers
        faults.append(weights < 0)
    if "competing" in arrays:
        faults.append(_marks_some_events(arrays["competing"], arrays["risk"], present))
    for name, value in arrays.items():
        if hasattr(value, "order"):
            faults.append(jnp.isnan(value.time) & (weights is None or weights[value.order] != 0))
            continue
        for part in filter(is_float, jax.tree.leaves(value)):
            faults.append(any_in_row(jnp.isnan(part)) & present if name in by_row else jnp.any(jnp.isnan(part)))
    return reduce(jnp.logical_or, faults if each_row else map(jnp.any, faults))


@jax.jit
def nan_if_faulty(found: PyTree, fault: Array) -> PyTree:
    """If there is a fault, the result with NaN for its numbers and their derivatives, and NON_FINITE for its status."""
    factor = jnp.where(fault, jnp.nan, 1.0)
    found = jax.tree.map(lambda leaf: leaf * factor.astype(leaf.dtype) if is_float(leaf) else leaf, found)
    if hasattr(found, "status"):
        return found._replace(status=jnp.where(fault, Status.NON_FINITE.value, found.status))
    return found
