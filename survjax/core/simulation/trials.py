"""A trial in calendar time: staggered entry, dropout, and what is known at an analysis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from survjax.core.contract.public import public
from survjax.core.numerics.arrays import as_float, weights_or_ones
from survjax.core.simulation.times import unit_exponential


class Trial(NamedTuple):
    """Each patient's date of entry, and outcome were the trial never to end."""

    entry: Array
    time: Array  #: from entry
    event: Array


class TrialData(NamedTuple):
    """A trial's data as they stand at an analysis."""

    time: Array
    event: Array
    weights: Array  #: zero for those who have yet to enter. Pass them on to every fit and test
    date: Array
    n_events: Array


def _is_a_plan(accrual: Array, rates: Array | None, dropout: Array, **_: object) -> Array:
    dates = jnp.ravel(accrual)
    is_valid = jnp.all(jnp.isfinite(dates) & (jnp.diff(dates, prepend=0) >= 0)) & (dropout >= 0)
    return is_valid & (rates is None or jnp.all(rates >= 0))


@public(shapes={"times": "n", "accrual": "|e", "rates": "k", "dropout": "|n"}, valid=_is_a_plan)
def simulate_trial(
    key: Array, times: ArrayLike, accrual: ArrayLike, dropout: ArrayLike = 0.0, *, rates: ArrayLike | None = None
) -> Trial:
    """Give lifetimes independent dates of entry and exponential dropout (Lachin and Foulkes 1986).

    Args:
        times: (n,) lifetimes, as from `simulate_times`.
        accrual: the length of a uniform accrual from date 0. With `rates`, the dates at which its periods end.
        dropout: its hazard: one for all, or (n,). To lose a share s in a unit of time, give -log(1 - s).
        rates: the relative pace of accrual in each period.

    >>> from survjax import core
    >>> trial = core.simulate_trial(jax.random.key(0), jnp.ones(10_000), 12.0, 0.1)
    >>> round(float(trial.entry.mean())), round(float(trial.event.mean()), 1)
    (6, 0.9)
    """
    times = as_float(times)
    dates = jnp.pad(jnp.ravel(jnp.asarray(accrual, times.dtype)), (1, 0))
    rates = jnp.ones(1, times.dtype) if rates is None else jnp.asarray(rates, times.dtype)
    if len(rates) != len(dates) - 1:
        raise ValueError(f"accrual has shape {jnp.shape(accrual)}; give one length, or an end for each of the rates=.")
    entry_key, dropout_key = jax.random.split(key)
    entered = jnp.pad(jnp.cumsum(rates * jnp.diff(dates)), (1, 0))
    entry = jnp.interp(jax.random.uniform(entry_key, times.shape, times.dtype), entered / entered[-1], dates)
    hazard = jnp.asarray(dropout, times.dtype)
    lost = unit_exponential(dropout_key, times.shape, times.dtype) / jnp.where(hazard > 0, hazard, 1)
    lost = jnp.where(hazard > 0, lost, jnp.inf)
    entry = jnp.where(dates[-1] == 0, 0, jnp.where(entered[-1] > 0, entry, jnp.nan))
    return Trial(entry, jnp.minimum(times, lost), (times <= lost) & (times < jnp.inf))


@public(
    shapes={"entry": "n", "date": "", "events": ""},
    valid=lambda time, events, **_: (time >= 0) & (events is None or events > 0),
    derivatives_at="none",
)
def cut_trial(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    date: ArrayLike | None = None,
    events: ArrayLike | None = None,
) -> TrialData:
    """The data at a date, or at the date of a number of events; given both, at whichever comes first.

    If there are never so many events, the analysis waits for `date`, or for the last entry, event or dropout. Check
    `n_events`. Events that tie with the last one wanted are all seen.

    Args:
        entry, time, event: (n,), as in `cut_trial(*simulate_trial(...), events=300)`. Codes of causes in `event` are
            kept, and all count as events.
        weights: (n,) counts of identical rows; or True and False, to leave padding out of the events that are counted.
            The result's `weights` carry these on.

    >>> from survjax import core
    >>> seen = core.cut_trial(jnp.array([0.0, 1, 5]), jnp.array([3.0, 9, 1]), jnp.array([1, 1, 1]), events=1)
    >>> seen.time.tolist(), seen.event.tolist(), seen.weights.tolist()
    ([3.0, 2.0, 0.0], [1, 0, 0], [1.0, 1.0, 0.0])
    """
    if date is None and events is None:
        raise ValueError("Say when the analysis is: give date=, events= or both.")
    ends = as_float(entry) + as_float(time)
    entry = jnp.asarray(entry, ends.dtype)
    time = jnp.asarray(time, ends.dtype)
    event = jnp.asarray(event)
    weights = weights_or_ones(weights, ends)
    present = weights != 0
    counts = jnp.where(present & (event != 0) & (ends < jnp.inf), weights, 0)
    if date is None:
        date = jnp.max(jnp.where(present, jnp.where(ends < jnp.inf, ends, entry), -jnp.inf))
    date = jnp.asarray(date, ends.dtype)
    if events is not None:
        order = jnp.argsort(ends := jnp.where(present, ends, jnp.inf))
        date = jnp.minimum(date, jnp.min(jnp.where(jnp.cumsum(counts[order]) >= events, ends[order], jnp.inf)))
    has_entered, has_ended = present & (entry <= date), present & (ends <= date)
    return TrialData(
        jnp.where(has_ended, time, jnp.where(has_entered, date - entry, 0)),
        jnp.where(has_ended, event, jnp.zeros_like(event)),
        jnp.where(has_entered, weights, 0),
        date,
        jnp.sum(jnp.where(has_ended, counts, 0)),
    )
