"""The optimism of every measure of a validation, from bootstrap replicates in one batch."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax.core.numerics.arrays import take
from survjax.core.refits.bootstrap import Scheme, unit_weights
from survjax.core.risk.sets import sorted_risk_sets
from survjax.messages import counted, show, warn
from survjax.models.common.batches import local_batch, progress_bar
from survjax.models.resampling.units import room_for
from survjax.models.validation.measures import Rows, measures_at, padded_rows
from survjax.models.validation.result import Validation


def _drawn(rows: Rows, counts: Array, slots: int) -> tuple[Array, Rows]:
    """The rows in time order, each as often as it is counted; and their numbers. Copies then tie as rows do."""
    order = rows.risk.order
    copies = take(jnp.where(rows.weights != 0, counts, 0), order).astype(jnp.int32)
    positions = jnp.repeat(jnp.arange(len(order), dtype=jnp.int32), copies, total_repeat_length=slots)
    source = take(order, positions)
    risk = sorted_risk_sets(rows.risk.time[positions], rows.risk.event[positions])
    weights = jnp.where(jnp.arange(slots) < jnp.sum(copies), take(rows.weights, source), 0)
    return source, Rows(risk, weights, None if rows.competing is None else take(rows.competing, source), None)


def _optimism(
    member: tuple, risks: Callable, shared: tuple, scheme: Scheme, rows: Rows, times: Array, names: tuple, slots: int
) -> Array:
    predicted = risks(*member, times, *shared)
    counts = take(unit_weights(member[0][None], scheme)[:, 0], scheme.units)
    ones = jnp.ones_like(counts)
    # One loop over both samples and all times, so that the measures are compiled once.
    if scheme.method == "resample":
        sources, samples = jax.lax.map(lambda copies: _drawn(rows, copies, slots), jnp.stack([counts, ones]))
    else:
        sources, samples = jax.lax.map(
            lambda factors: _drawn(rows._replace(weights=factors * rows.weights), ones, slots),
            jnp.stack([counts, ones]),
        )

    def judged(sample: tuple[Array, Rows]) -> Array:
        source, own = sample
        return jax.lax.map(lambda at: measures_at(take(at[0], source), at[1], own, names).estimate, (predicted, times))

    own, original = jax.lax.map(judged, (sources, samples))
    return (own - original).T.ravel()


def given_risks(number: Array, predicted: Array, times: Array) -> Array:
    """For members that bring their risks with them."""
    return predicted


def corrected(
    apparent: Validation,
    scheme: Scheme,
    risks: Callable,
    shared: tuple,
    batches: Iterable[tuple],
    count: int,
    progress: bool | None,
) -> Validation:
    """The validation with optimism in its table.

    Args:
        risks: from a replicate's number, its part of a batch, the times and `shared`, to risks of times x padded rows.
        batches: of `count` replicates in all, as their numbers and whatever `risks` takes.
    """
    frame, table, times = apparent._judge.frame, apparent.table, apparent._horizons
    rows, names = padded_rows(frame, len(scheme.units)), tuple(table["measure"].unique())
    slots = room_for(np.bincount(scheme.units[: len(frame)]))
    with progress_bar(count, 100 * count * len(frame) * len(times), progress, "replicates") as advance:
        fixed: Any = risks, shared, scheme, rows, times, names, slots
        found = np.concatenate([local_batch(_optimism, batch, *fixed, progress=advance) for batch in batches])
    defined = np.isfinite(found)
    if (lacking := ~defined & table["estimate"].notna().to_numpy()).any():
        warn(
            f"In {counted(int(lacking.any(axis=1).sum()), 'replicate')}, "
            f"{show(table['measure'][lacking.any(axis=0)].unique())} "
            "is undefined and left out. Choose times further inside the follow-up."
        )
    with np.errstate(invalid="ignore"):
        optimism = np.where(defined, found, 0).sum(axis=0) / defined.sum(axis=0)
    return replace(apparent, table=table.assign(optimism=optimism, corrected=table["estimate"] - optimism))
