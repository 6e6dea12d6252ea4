"""Risk sets: who is at risk when, with ties, strata and (start, stop] intervals.

Rows are sorted once by stratum and time, with deaths ahead of rows censored at the same time. A *position* is a
place in that order. Sums over risk sets are then running sums from the last position back.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from survjax.core.numerics.arrays import EitherArray, expand, following, linear_map, previous, take
from survjax.core.numerics.scan import compensated_sum, running_sum
from survjax.core.risk.host_sort import host_order
from survjax.messages import show
from survjax.runtime.boundary import as_array, inputs_are_checked
from survjax.runtime.internals import is_traced
from survjax.runtime.meshes import on_any_mesh


class Entries(NamedTuple):
    """The 2n start and stop times of (start, stop] rows, merged into one sorted stream."""

    position: Array  # (2n,) the row that starts or stops here
    is_stop: Array  # (2n,)
    continues: Array | None  # (2n,) the next element is in the same stratum
    stop_index: Array  # (n,) where each row stops in the stream
    start_index: Array  # (n,) where it starts


class RiskSets(NamedTuple):
    """The risk sets of one data set. Every field has one element a position."""

    order: Array  #: the caller's row
    time: Array
    event: Array
    first: Array  #: the first position with this stratum and time
    last: Array  #: the last position with this stratum, time and event indicator
    stratum: Array | None  #: strata numbered from 0 in sorted order
    entries: Entries | None


def risk_sets(
    time: ArrayLike, event: ArrayLike, start: ArrayLike | None = None, strata: ArrayLike | None = None
) -> RiskSets:
    """Sort the rows and find ties. A row is at risk on (start, time], within its stratum.

    Concrete input is sorted on the host in its own precision, so float32 arithmetic later merges no times.
    Under `jit` and `vmap` the same structure is built on the device.

    Args:
        time, event, start, strata: shape (n,); `event` is non-zero for an event, `strata` holds labels.

    Events that are coded 1 and 2 with no 0 are refused, since R reads that 1 as censored. So is an event in a row of no
    length; under `jit` and `vmap` such a row makes the results NaN, unless its weight is zero.

    >>> from survjax import core
    >>> core.risk_sets([3.0, 1, 1], [1, 0, 1]).order.tolist()
    [2, 1, 0]
    """
    time, event, start = map(as_array, (time, event, start))
    leaves = jax.tree.leaves((time, event, start, strata), is_leaf=lambda leaf: isinstance(leaf, list))
    if is_users := not inputs_are_checked():
        check_event_codes(event)
    if any(map(is_traced, leaves)):
        if is_users and start is not None and jnp.shape(start) == jnp.shape(time) == jnp.shape(event):
            time = jnp.where(
                (jnp.asarray(event) != 0) & (jnp.asarray(start) >= jnp.asarray(time)), jnp.nan, jnp.asarray(time)
            )
        return on_any_mesh(partial(_build, jnp), time, event, start, strata)
    if is_users and start is not None and np.shape(start) == np.shape(time) == np.shape(event):
        _refuse_lost_events(*map(np.asarray, (time, event, start)))
    return jax.device_put(host_risk_sets(time, event, start, strata))


def check_event_codes(event: ArrayLike) -> None:
    """Refuse R's codes of 1 for censored and 2 for an event, if the values are known before the program runs."""
    if any(map(is_traced, jax.tree.leaves(event))) or (codes := np.asarray(event)).dtype.kind not in "iuf":
        return
    if codes.size and codes.min() == 1 and codes.max() == 2:
        raise ValueError(
            "event holds 1 and 2 but no 0, so every row would count as an event. If 1 means censored, pass event == 2. "
            "If nobody is censored, say so by passing event > 0."
        )


def _refuse_lost_events(time: np.ndarray, event: np.ndarray, start: np.ndarray) -> None:
    if (lost := np.flatnonzero((event > 0) & (start >= time))).size:
        raise ValueError(
            f"The row {show(lost)} ends in an event, but its start is not before its time, so the event would be lost. "
            "Make such a row start a little earlier; or if it is padding, set its event to 0."
        )


def host_risk_sets(
    time: ArrayLike, event: ArrayLike, start: ArrayLike | None = None, strata: ArrayLike | None = None
) -> RiskSets:
    """`risk_sets` of concrete input, left in NumPy arrays."""
    return _build(np, time, event, start, strata)


def sorted_risk_sets(time: Array, event: Array) -> RiskSets:
    """`risk_sets` of right-censored rows that are already in time order, deaths first."""
    return _from_sorted(jnp, jnp.arange(time.shape[0], dtype=jnp.int32), time, event, None)


def _build(
    xp: ModuleType, time: ArrayLike, event: ArrayLike, start: ArrayLike | None, strata: ArrayLike | None
) -> RiskSets:
    time, event = xp.asarray(time), xp.asarray(event)
    start, strata = (None if values is None else xp.asarray(values) for values in (start, strata))
    for name, values in (("time", time), ("event", event), ("start", start), ("strata", strata)):
        if values is not None and (values.ndim != 1 or values.shape != time.shape or not values.size):
            raise ValueError(f"{name} has shape {values.shape}; give one value a row, and use vmap for a batch.")
    for values in (event, start, strata):
        # A time of NaN stands for any unknown part of a row.
        if values is not None and jnp.issubdtype(values.dtype, jnp.floating) and (xp is jnp or np.isnan(values).any()):
            time = xp.where(xp.isnan(values), xp.nan, time)
    event = event != 0
    if start is not None:
        # An empty interval is never at risk, so it cannot end in an event.
        event, start = event & (start < time), xp.minimum(start, time)
    order = _sort_order(xp, time, ~event, strata)
    risk = _from_sorted(xp, order, time[order], event[order], None if strata is None else strata[order])
    return risk if start is None else risk._replace(entries=_entries(xp, risk, start[order]))


def _sort_order(xp: ModuleType, time: Any, goes_last: Any, strata: Any) -> EitherArray:
    if xp is jnp:
        return jnp.lexsort((goes_last, time) if strata is None else (goes_last, time, strata)).astype(jnp.int32)
    return host_order(time, goes_last, strata)


def _from_sorted(xp: ModuleType, order: Any, time: Any, event: Any, strata: EitherArray | None) -> RiskSets:
    def changes(values: Any) -> EitherArray:
        return xp.concatenate([xp.ones(1, bool), values[1:] != values[:-1]])

    def spread(is_head: EitherArray, reverse: bool) -> Any:
        """Each position's nearest head, looking back (or ahead, with `reverse`)."""
        heads = xp.where(is_head, xp.arange(len(is_head), dtype=xp.int32), len(is_head) if reverse else 0)
        if xp is jnp:
            return running_sum(jnp.where(is_head, heads, 0), ~is_head, reverse)
        return np.minimum.accumulate(heads[::-1])[::-1].copy() if reverse else np.maximum.accumulate(heads)

    new_time, stratum = changes(time), None
    if strata is not None:
        new_stratum = changes(strata)
        new_time = new_time | new_stratum
        stratum = xp.cumsum(new_stratum, dtype=xp.int32) - 1
    ends_run = xp.concatenate([(new_time | changes(event))[1:], new_time[:1]])
    return RiskSets(order, time, event, spread(new_time, False), spread(ends_run, True), stratum, None)


def _entries(xp: ModuleType, risk: RiskSets, start: EitherArray) -> Entries:
    n = len(start)
    strata = None if risk.stratum is None else xp.tile(risk.stratum, 2)
    # Ties keep their order, so a start at t follows the stops at t, which stay in position order.
    stream = _sort_order(xp, xp.concatenate([risk.time, start]), xp.zeros(2 * n, bool), strata)
    index = xp.arange(2 * n, dtype=xp.int32)
    if xp is jnp:
        index = index.at[stream].set(index)
    else:
        index[stream] = index.copy()
    continues = None
    if risk.stratum is not None:
        doubled = xp.repeat(risk.stratum, 2)
        continues = xp.append(doubled[1:] == doubled[:-1], False)
    return Entries(xp.where(stream < n, stream, stream - n), xp.less(stream, n), continues, index[:n], index[n:])


def sort_rows(values: Array, risk: RiskSets) -> Array:
    """From the caller's row order to position order."""
    if values.shape[:1] != risk.order.shape:
        raise ValueError(f"An array of shape {values.shape} does not match risk sets of {risk.order.shape[0]} rows.")
    return take(values, risk.order)


def unsort_rows(values: Array, risk: RiskSets) -> Array:
    """From position order back to the caller's row order."""
    return jnp.zeros_like(values).at[risk.order].set(values, unique_indices=True)


def sorted_weights(weights: ArrayLike | None, risk: RiskSets, dtype: DTypeLike) -> Array:
    """Case weights in position order; ones when none are given."""
    return jnp.ones(risk.order.shape, dtype) if weights is None else sort_rows(jnp.asarray(weights, dtype), risk)


def joins_next(risk: RiskSets) -> Array | None:
    """Whether the next position is in the same stratum: the `carry` of a reverse running sum."""
    return None if risk.stratum is None else risk.stratum == following(risk.stratum, -1)


def joins_previous(risk: RiskSets) -> Array | None:
    """Whether the previous position is in the same stratum: the `carry` of a forward running sum."""
    return None if risk.stratum is None else risk.stratum == previous(risk.stratum, -1)


def stratum_codes(risk: RiskSets) -> Array:
    """Each position's stratum, which is 0 if there are none."""
    return jnp.zeros_like(risk.first) if risk.stratum is None else risk.stratum


def previous_in_stratum(values: Array, risk: RiskSets, fill: float = 0) -> Array:
    """The value at the previous position, or `fill` at the first of a stratum."""
    earlier, joins = previous(values, fill), joins_previous(risk)
    return earlier if joins is None else jnp.where(expand(joins, earlier), earlier, fill)


def stratum_totals(values: Array, risk: RiskSets) -> Array:
    """Each position's sum of `values` over its whole stratum, in a shape that broadcasts against them."""
    if risk.stratum is None:
        return jnp.sum(values, axis=0, keepdims=True)
    return take(jax.ops.segment_sum(values, risk.stratum, values.shape[0], indices_are_sorted=True), risk.stratum)


def ties_previous(risk: RiskSets) -> Array:
    """Whether the previous position has the same stratum and time."""
    return risk.first == previous(risk.first, -1)


def ends_time(risk: RiskSets) -> Array:
    """Marks one position, the last, for each distinct time of each stratum."""
    return risk.first != following(risk.first, -1)


def end_of_time(risk: RiskSets) -> Array:
    """The last position that shares each position's time: past a run of deaths lie the rows censored with them."""
    is_end = take(ends_time(risk), risk.last)
    return jnp.where(is_end, risk.last, take(following(risk.last), risk.last))


def stratum_ends(risk: RiskSets) -> Array:
    """One past the last position of each position's stratum."""
    n, carry = risk.order.shape[0], joins_next(risk)
    if carry is None:
        return jnp.full(n, n, jnp.int32)
    return running_sum(jnp.where(carry, 0, jnp.arange(1, n + 1, dtype=jnp.int32)), carry, reverse=True)


def stratum_bounds(risk: RiskSets, stratum: Array | None) -> tuple[Array, Array]:
    """The positions [low, high) that each given stratum takes."""
    if risk.stratum is None or stratum is None:
        return jnp.int32(0), jnp.int32(risk.order.shape[0])
    return jnp.searchsorted(risk.stratum, stratum), jnp.searchsorted(risk.stratum, stratum, side="right")


def tail_sums(values: Array, risk: RiskSets) -> Array:
    """At each position, the sum of `values` over this and later positions that are at risk at its time.

    At `risk.first` that is the whole risk set.
    """
    if risk.entries is None:
        return running_sum(values, joins_next(risk), reverse=True)
    return _linear(_add_and_remove, _sum_over_intervals, values, risk.entries)


def head_sums(values: Array, risk: RiskSets) -> Array:
    """The transpose of `tail_sums`: the sum over this and earlier positions at whose time the row is at risk."""
    if risk.entries is None:
        return running_sum(values, joins_previous(risk))
    return _linear(_sum_over_intervals, _add_and_remove, values, risk.entries)


def sum_at_risk(values: Array, risk: RiskSets) -> Array:
    """The sum of `values` over the risk set at each position's time."""
    return take(tail_sums(values, risk), risk.first)


def sum_events(values: Array, risk: RiskSets) -> Array:
    """At a death, the sum of `values` over the deaths tied with it; zero at a censored row."""
    is_death = expand(risk.event, values)
    so_far = running_sum(jnp.where(is_death, values, 0), ties_previous(risk))
    return jnp.where(is_death, take(so_far, risk.last), 0)


def sum_survivors(values: Array, risk: RiskSets) -> Array:
    """At a death, the sum of `values` over the rows at risk that do not die at its time."""
    if risk.entries is None:
        later = following(tail_sums(values, risk))
        if (joins := joins_next(risk)) is not None:
            later = jnp.where(expand(joins, later), later, 0)
        return take(later, risk.last)
    entries = risk.entries

    def after_the_deaths(terms: Array) -> Array:
        return take(following(_stream_sums(terms, entries)), take(entries.stop_index, risk.last))

    # Counting the rows is exact, where a sum of terms that were all removed again might not be.
    return jnp.where(after_the_deaths((values != 0).astype(values.dtype)) > 0, after_the_deaths(values), 0)


def _stream_sums(values: Array, entries: Entries) -> Array:
    stream = take(values, entries.position)
    stream = jnp.where(expand(entries.is_stop, stream), stream, -stream)
    return jnp.add(*compensated_sum(stream, entries.continues, reverse=True))


def _add_and_remove(values: Array, entries: Entries) -> Array:
    return take(_stream_sums(values, entries), entries.stop_index)


def _sum_over_intervals(values: Array, entries: Entries) -> Array:
    stream = jnp.where(expand(entries.is_stop, values), take(values, entries.position), 0)
    carry = None if entries.continues is None else previous(entries.continues)
    parts = compensated_sum(stream, carry, reverse=False)
    high, low = (take(part, entries.stop_index) - take(part, entries.start_index) for part in parts)
    return high + low


def _linear(forward: Callable, transpose: Callable, values: Array, entries: Entries) -> Array:
    """JAX's own transpose of a compensated sum would be a plain one, which cancels."""
    return linear_map(lambda x: forward(x, entries), lambda x: transpose(x, entries), values)
