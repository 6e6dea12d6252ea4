"""One subject's survival and incidences under any model of cause-specific hazards, with their errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from survjax.core.multistate.incidence import (
    failing_per_hazard,
    incidence_errors,
    incidence_in_steps,
    leaving_hazard,
)
from survjax.core.numerics.arrays import previous, safe_divide, take, with_ones
from survjax.core.numerics.scan import running_sum

_FEW_VALUES = 128  # up to here, a pass for each value is cheaper than one for each cluster


class Hazards(NamedTuple):
    """Cause-specific hazards in steps. At x, cause k's are `hazard[:, k]` exp((x - centre[k]) . coef[k]).

    Parameters are numbered jointly, from 0 to P - 1. If each cause has a model of its own, `noise` lacks its axis of
    sources, and `slopes` are in that cause's p coefficients alone.
    """

    time: np.ndarray  # (steps,) at which each ends
    hazard: Any  # (steps, causes); for a model of rates, the rates
    noise: np.ndarray  # (steps, sources, causes) of `hazard`, were the parameters known
    slopes: np.ndarray  # (steps, causes, P) of log hazard at x = 0
    centre: np.ndarray  # (causes, p)
    coef: np.ndarray  # (causes, p)
    placement: np.ndarray  # (causes, p, P) marks each coefficient's parameter
    root: Any  # (P, directions) of their covariance
    shifts: np.ndarray | None = (
        None  # (steps, causes, directions) of log hazard. With them, each direction is a cluster's influence
    )
    parts: Any = None  # (steps,) in which each is taken: 1 for the product form. None for the exponential

    def map_steps(self, fn: Callable) -> "Hazards":
        """The same, with `fn` applied to each field that has a row a step."""
        fields = {name: getattr(self, name) for name in ("time", "hazard", "noise", "slopes", "shifts", "parts")}
        return self._replace(**{name: fn(values) for name, values in fields.items() if values is not None})

    def alone(self, cause: int) -> "Hazards":
        """The same with all other causes removed."""
        kept = np.arange(self.hazard.shape[1]) == cause
        return self._replace(hazard=self.hazard * kept, noise=self.noise * kept)

    def in_full(self) -> "Hazards":
        """The same with every axis."""
        if self.noise.ndim == 3:
            return self
        slopes = np.einsum("mkp,kpq->mkq", self.slopes, self.placement)
        return self._replace(noise=self.noise[:, :, None] * np.eye(len(self.coef)), slopes=slopes)


class Course(NamedTuple):
    """The steps that one subject takes."""

    X: Any  # (rows, p) of the subject's path
    offset: np.ndarray  # (rows,)
    step: Any  # (m,) rows of the table
    share: Any  # (m,) of each: 1, a length of time for a rate, or 0 for a step that is not taken
    row: Any  # (m,) of the path, that holds at each
    places: Any  # (times,) how many are taken by each time


class Increments(NamedTuple):
    """One subject's hazards at the steps of its course."""

    value: Array
    relative: Array
    steps: Hazards
    X: Array

    def noise(self, source: Array) -> Array:
        """What one source of the baseline's errors adds to them."""
        noise = self.steps.noise
        return self.relative * (noise[:, source] if noise.ndim == 3 else noise * (jnp.arange(noise.shape[1]) == source))

    def along(self, parameters: Array, shift: ArrayLike) -> Array:
        """What a change in the parameters adds to them."""
        steps, coef = self.steps, self.steps.placement @ parameters
        own = steps.slopes @ parameters if steps.noise.ndim == 3 else jnp.sum(steps.slopes * coef[None], axis=2)
        return self.value * (own + self.X @ coef.T + shift)


def increments_of(course: Course, table: Hazards) -> Increments:
    """The table's, times the subject's relative risks."""
    steps = table.map_steps(lambda values: take(values, course.step))
    eta = jnp.sum((course.X[:, None, :] - table.centre[None]) * table.coef[None], axis=2) + course.offset[:, None]
    # Past this every curve has dropped to zero, and squares still fit in a float.
    relative = course.share[:, None] * take(jnp.exp(jnp.minimum(eta, 150)), course.row)
    return Increments(steps.hazard * relative, relative, steps, take(course.X, course.row))


def step_parts(course: Course, table: Hazards) -> Array | None:
    """Those of the steps that a course takes. Padding has one."""
    return None if table.parts is None else jnp.maximum(take(table.parts, course.step), 1)


def _states(increments: Array, parts: Array | None) -> Array:
    """Survival and the incidences, from the start on: (1 + m, 1 + causes)."""
    found = jnp.column_stack(incidence_in_steps(increments, parts))
    return jnp.vstack([jnp.eye(1, found.shape[1], dtype=found.dtype), found])


def course_states(course: Course, table: Hazards, errors: bool) -> Array:
    """Survival and the incidences at each time; with `errors` their standard errors, and where a curve has yet to move,
    one event's part in its first step: (1 or 3, times, 1 + causes)."""
    own, root = increments_of(course, table), jnp.asarray(table.root)
    parts = step_parts(course, table)
    estimate, shifts = _states(own.value, parts), own.steps.shifts
    if not errors:
        return take(estimate, course.places)[None]

    def along(direction: Array) -> Array:
        return own.along(root[:, direction], 0 if shifts is None else shifts[:, :, direction])

    if shifts is not None and estimate.shape[1] * len(course.places) <= _FEW_VALUES:
        gradients = jax.jacrev(lambda increments: take(_states(increments, parts), course.places).ravel())(own.value)
        se = jnp.sqrt(_variances(gradients, own, course, table)).reshape(len(course.places), -1)
    else:
        found = incidence_errors(
            own.value, parts, (own.noise, table.noise.shape[1], False), (along, root.shape[1], True)
        )
        se = take(jnp.pad(jnp.column_stack(found), ((1, 0), (0, 0))), course.places)
    moved = estimate.at[:, 0].set(1 - estimate[:, 0])
    first = jnp.where(moved > 0, 0, jnp.min(jnp.where(moved > 0, moved, 1), axis=0, keepdims=True))
    first = first * jnp.take_along_axis(_share_of_one_event(own), jnp.argmax(moved > 0, axis=0)[None], 0)
    return jnp.stack([take(estimate, course.places), se, take(first, course.places)])


def _share_of_one_event(own: Increments) -> Array:
    """One over the number of events in each step, of any cause and of each: (1 + m, 1 + causes)."""
    hazard, noise, shifts = own.steps.hazard, own.steps.noise, own.steps.shifts
    variance = noise**2 if noise.ndim == 2 else jnp.sum(noise**2, axis=1)
    variance = own.relative**2 * (variance if shifts is None else hazard**2 * jnp.sum(shifts**2, axis=2))
    variance, size = (jnp.column_stack([jnp.sum(part, axis=1), part]) for part in (variance, own.value))
    share = safe_divide(variance, size**2)
    return jnp.pad(jnp.where(share > 0, jnp.minimum(share, 1), 1), ((1, 0), (0, 0)), constant_values=1)


def _variances(gradients: Array, own: Increments, course: Course, table: Hazards) -> Array:
    """Of some values, from their gradients in the increments, (values, m, causes). Clusters take one matrix product."""
    by_parameter = jax.grad(lambda change, gradient: jnp.sum(gradient * own.along(change, 0)))
    slopes = jax.vmap(by_parameter, (None, 0))(jnp.zeros(len(table.root)), gradients) @ table.root
    if table.shifts is not None:
        changes = jax.ops.segment_sum((gradients * own.value[None]).swapaxes(0, 1), course.step, len(table.shifts))
        changes = changes if table.shifts.shape[1] > 1 else jnp.sum(changes, axis=2, keepdims=True)
        slopes += changes.swapaxes(0, 1).reshape(len(gradients), -1) @ table.shifts.reshape(-1, slopes.shape[1])
    gradients, noise = gradients * own.relative[None], own.steps.noise[None]
    by_step = gradients * noise if noise.ndim == 3 else jnp.sum(gradients[:, :, None, :] * noise, axis=3)
    return jnp.sum(by_step**2, axis=(1, 2)) + jnp.sum(slopes**2, axis=1)


def course_variance(member: tuple[Course, Array], table: Hazards, state: int) -> Array:
    """The variance of a weighted sum over the times of log survival, or of log(1 - incidence) of a `state`."""
    course, weights = member
    own = increments_of(course, table)

    def total(increments: Array) -> Array:
        values = take(_states(increments, step_parts(course, table))[:, state], course.places)
        return weights @ jnp.log(jnp.where(weights != 0, 1 - values if state else values, 1))

    return _variances(jax.grad(total)(own.value)[None], own, course, table)[0]


def hazards_of_subjects(course: Course, table: Hazards) -> tuple[Array, Array]:
    """For a course with a row for each subject: its hazards, (steps, causes), and their factors, (causes, subjects)."""
    eta = jnp.sum((course.X.T[None] - table.centre[:, :, None]) * table.coef[:, :, None], axis=1) + course.offset[None]
    return take(table.hazard, course.step) * course.share[:, None], jnp.exp(jnp.minimum(eta, 150))


def averaged_course(
    course: Course, shares: Array, widths: Array | None, table: Hazards, state: int
) -> tuple[Array, Array, Array]:
    """The risks of several subjects who take the same steps, and the gradient of their sum with these shares.

    Args: course: with one row for each subject. widths: sum the risks over the times, with these weights.
        state: a cause from 1, or 0 for any.
    Returns: the risks, (subjects, m). The gradient in each cause's coefficients, (causes, p, m), were the hazards at
        X = 0 known; and in the logarithm of each hazard, (steps taken, causes, m).
    """
    steps, count = jnp.arange(len(course.step)), len(table.coef)
    hazard, relative = hazards_of_subjects(course, table)
    # Arrays are steps x subjects, which XLA vectorises. A step's increment of cause k moves a later risk F(t) by
    # `level` - `growth` F(t), and by `own` more if k is the state's cause.
    total = hazard @ relative
    parts = None if (parts := step_parts(course, table)) is None else parts[:, None]
    leaving, growth = jax.jvp(lambda own: leaving_hazard(own, parts), (total,), (jnp.ones_like(total),))
    survival = jnp.exp(-running_sum(leaving))
    risks, level = 1 - survival, growth
    own = jnp.zeros_like(total)
    if state:
        share, slope = jax.jvp(lambda own: failing_per_hazard(own, parts), (total,), (jnp.ones_like(total),))
        entering = previous(survival, 1)
        increment = hazard[:, state - 1, None] * relative[state - 1, None]
        risks = running_sum(entering * share * increment)
        level, own = growth * risks + entering * slope * increment, entering * share
    risks = jnp.where(course.places[:, None] > 0, take(risks, jnp.maximum(course.places - 1, 0)), 0)
    if widths is None:
        is_taken, values = 1.0 * (steps[:, None] < course.places[None]), risks
    else:  # each step counts with the widths of the times after it
        by_place = jax.ops.segment_sum(widths[:, None] * with_ones(risks), course.places, len(steps) + 1)
        later = running_sum(by_place, reverse=True)[1:]
        level = level * later[:, :1] - growth * later[:, 1:]
        own = own * later[:, :1]
        values = (widths @ risks)[None]
        is_taken, risks = jnp.ones((len(steps), 1)), jnp.zeros_like(values)
    by_coef, by_jump = [], []
    for k in range(count):
        weights = shares * relative[k]
        gain = level + own * (k == state - 1)
        taken = hazard[:, k, None] * is_taken
        by_jump.append(taken * ((gain @ weights)[:, None] - growth @ (risks * weights[None]).T))
        by_coef.append(((taken.T @ gain - (taken.T @ growth) * risks) * weights[None] @ course.X).T)
    return values.T, jnp.stack(by_coef), jnp.stack(by_jump, axis=1)
