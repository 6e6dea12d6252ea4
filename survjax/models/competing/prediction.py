"""Survival and incidences, predicted from any model of cause-specific hazards."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax import core
from survjax.core.competing.incidence import incidence_errors
from survjax.core.numerics.arrays import take
from survjax.frames.coding import NewRows
from survjax.models.common.batches import each, local_batch
from survjax.models.common.curves import Steps
from survjax.models.common.sample import pad
from survjax.models.cox.curves import CoxCurves
from survjax.runtime.padding import padded_size

_MAX_WORK = 10**11  # each curve passes over every step
_FEW_CURVES = 32


class Hazards(NamedTuple):
    """Cause-specific hazards in steps. At x, cause k's are `hazard[:, k]` exp((x - centre[k]) . coef[k]).

    Parameters are numbered jointly, from 0 to P - 1.
    """

    time: Any  # (steps,) at which each ends
    hazard: Any  # (steps, causes)
    noise: Any  # (steps, sources, causes) of `hazard`, were the parameters known
    slopes: Any  # (steps, causes, P) of log hazard at x = 0
    centre: Any  # (causes, p)
    coef: Any  # (causes, p)
    placement: Any  # (causes, p, P) marks each coefficient's parameter
    root: Any  # (P, directions) of their covariance
    shifts: Any = None  # (steps, causes, directions) of log hazard. With them, each direction is a cluster's influence

    def map_steps(self, fn: Callable) -> "Hazards":
        """The same, with `fn` applied to each field that has a row a step."""
        fields = {name: getattr(self, name) for name in ("time", "hazard", "noise", "slopes", "shifts")}
        return self._replace(**{name: fn(values) for name, values in fields.items() if values is not None})

    def alone(self, cause: int) -> "Hazards":
        """The same with all other causes removed."""
        kept = np.arange(self.hazard.shape[1]) == cause
        return self._replace(hazard=self.hazard * kept, noise=self.noise * kept)


class States(NamedTuple):
    """Survival and the incidences, each curves x times x (1 + causes)."""

    estimate: np.ndarray
    se: np.ndarray
    first: np.ndarray  # the size of a curve's first step, at the times when it has yet to take one; otherwise 0


def _one_path(member: tuple, table: Hazards, starts: Array, after: Array, window: int, errors: bool) -> Array:
    X, offset, low, high, places = member
    steps = low + jnp.arange(window)
    own = table.map_steps(lambda values: take(values, jnp.minimum(steps, len(values) - 1)))
    time, hazard, noise, slopes = own.time, own.hazard, own.noise, own.slopes
    segment = jnp.maximum(jnp.searchsorted(starts, time, method="compare_all" if len(starts) < 8 else "scan") - 1, 0)
    eta = jnp.sum((X[:, None, :] - table.centre[None]) * table.coef[None], axis=2) + offset[:, None]
    # Past this every curve has dropped to zero, and squares still fit in a float.
    relative = jnp.where(((steps < high) & (time > after))[:, None], jnp.exp(jnp.minimum(eta, 150))[segment], 0)
    slopes = slopes + jnp.einsum("sp,kpq->skq", X, table.placement)[segment]
    if not errors:
        estimate = jnp.column_stack(core.cumulative_incidence(hazard * relative))[jnp.maximum(places - low, 0)]
        return jnp.where((places >= 0)[:, None], estimate, jnp.zeros_like(estimate).at[:, 0].set(1))[None]
    found = (
        core.cumulative_incidence(hazard * relative),
        incidence_errors(hazard * relative, noise * relative[:, None, :], slopes, table.root, own.shifts),
    )
    estimate, se = (jnp.column_stack(part) for part in found)
    moved = estimate.at[:, 0].set(1 - estimate[:, 0])
    first = jnp.min(jnp.where(moved > 0, moved, 1), axis=0, keepdims=True)
    values = jnp.stack([estimate, se, jnp.where(moved > 0, 0, first)])[:, jnp.maximum(places - low, 0)]
    at_start = jnp.zeros_like(values).at[0, :, 0].set(1).at[2].set(jnp.broadcast_to(first, values.shape[1:]))
    return jnp.where((places >= 0)[None, :, None], values, at_start)


def predict_states(
    table: Hazards,
    steps: Steps,
    rows: NewRows,
    starts: np.ndarray,
    times: np.ndarray,
    after: float,
    errors: bool = True,
) -> States:
    """The curves of new rows, or of the one path whose rows hold from `starts`."""
    count, width = len(rows.index) // len(starts), len(starts)
    starts, after = steps.snapped(starts), float(steps.snapped(after))
    strata = rows.stratum_codes[::width]
    if rows.complete.all() and (rows.stratum_codes != strata.repeat(width)).any():
        raise ValueError("A covariate path must stay within one stratum.")
    low, high = steps.bounds(strata)
    if count * int((high - low).max(initial=0)) > _MAX_WORK:
        raise ValueError(
            f"Rows x failure times is past the limit of {_MAX_WORK:.0e}. Round the times, or use fewer rows."
        )
    places = pad(steps.locate(times[None, :], strata[:, None]), 8 << ((len(times) - 1) // 8).bit_length(), -1)
    size = padded_size(len(table.time))
    window = padded_size(int((high - low).max(initial=1)))
    table = table.map_steps(lambda values: pad(values.T, size).T)
    members = rows.X.reshape(count, width, rows.X.shape[1]), rows.offset.reshape(count, width), low, high, places
    batch = each if 0 < count <= _FEW_CURVES else local_batch
    found = batch(_one_path, members, table, starts, np.float64(after), window, errors)[:, :, : len(times)]
    found[~rows.complete.reshape(count, width).all(axis=1)] = np.nan
    if not errors:
        return States(found[:, 0], np.empty(0), np.empty(0))
    # Only a baseline that is left free waits for an event before it moves.
    return States(
        found[:, 0],
        found[:, 1],
        found[:, 2] * (table.noise.any() or table.shifts is not None) * (times > max(after, 0))[:, None],
    )


def subdistribution_states(curves: CoxCurves, rows: NewRows, times: np.ndarray) -> States:
    """One cause's 1 - exp(-H) under a Fine-Gray model, whose baseline takes the censoring weights as known."""
    (hazard, se), strata = curves.hazards(rows, times), rows.stratum_codes
    earliest = np.append(curves.steps.time, np.inf)[curves.steps.bounds(strata)[0]]
    first = -np.expm1(-curves.parts.hazard[curves.steps.bounds(strata)[0]] * curves.relative(rows))
    return States(
        -np.expm1(-hazard),
        se * np.exp(-hazard),
        first[:, None] * ((curves.steps.snapped(times) < earliest[:, None]) & (times > 0)),
    )


def rates_at(table: Hazards, rows: NewRows, starts: np.ndarray, times: np.ndarray, cause: int) -> np.ndarray:
    """One cause's rate, curves x times, where it is constant over the steps and a step ends at each positive time."""
    step, segment = np.searchsorted(table.time, times), np.searchsorted(starts, times) - 1
    relative = np.exp((rows.X - table.centre[cause]) @ table.coef[cause] + rows.offset).reshape(-1, len(starts))
    return relative[:, segment] * table.hazard[step, cause] / np.diff(table.time, prepend=0)[step]
