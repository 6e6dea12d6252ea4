"""The Newton solver behind the smooth fits, with implicit derivatives and a status for each fit."""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.numerics import loops
from survjax.core.numerics.arrays import EitherArray, in_full_precision, invert_information
from survjax.runtime.internals import is_traced
from survjax.runtime.meshes import own_point
from survjax.trees import PyTree

MAX_ITER = 100


class Status(IntEnum):
    """How a fit ended. The core returns one for each fit and never raises on values."""

    CONVERGED = 0  #: it found the maximum
    ITERATION_LIMIT = 1  #: it ran out of iterations
    INFINITE_COEFFICIENT = 2  #: the likelihood keeps rising as a coefficient grows
    SINGULAR = 3  #: a column is constant, or a combination of others
    NO_EVENTS = 4  #: no row that is present has an event
    NON_FINITE = 5  #: the data hold NaN or infinity, a negative weight, or a time with no logarithm
    NOT_A_MAXIMUM = 6  #: the search stopped at a saddle point or a minimum

    @property
    def advice(self) -> str:
        """What the status means and what to do about it."""
        return (
            "The fit converged.",
            "The fit ran out of iterations. Raise max_iter, or look for extreme covariate values. In float32, "
            "precision may be the limit: use float64.",
            "The likelihood keeps rising as a coefficient grows. Merge sparse levels or use a ridge penalty.",
            "A column is constant or a combination of others. Remove it or use a ridge penalty.",
            "There are no events. Check the event indicator and the weights.",
            "The data hold NaN or infinity, a negative weight, or in a model of log time an event at 0. Fix those rows "
            "or give them weight zero.",
            "The search stopped at a saddle point or a minimum. Start from other values.",
        )[self]


def has_maximum(status: PyTree) -> Any:
    """Whether a fit converged, if need be without its aliased columns."""
    return (status == Status.CONVERGED.value) | (status == Status.SINGULAR.value)


def has_failed(found: "Solution") -> Array:
    """Whether a fit predicts nothing. With an infinite coefficient, its predictions still have limits."""
    return (found.status == Status.ITERATION_LIMIT.value) | (found.status == Status.NON_FINITE.value)


def refit_status(refit: PyTree, aliased: EitherArray) -> Any:
    """A refit's status, in which the columns that were `aliased` in the full fit are no fault. NumPy arrays will do."""
    xp = refit.aliased.__array_namespace__()
    as_before = (refit.status == Status.SINGULAR.value) & xp.all(refit.aliased == aliased)
    return xp.where(as_before, Status.CONVERGED.value, refit.status)


class Evaluation(NamedTuple):
    """An objective and its derivatives at one point."""

    value: Array
    score: Array  # (p,) the gradient
    information: Array  # (p, p) minus the Hessian
    magnitude: Array  # (p,) size of the terms summed in the information's diagonal, which sets its rounding error


class Solution(NamedTuple):
    """A maximum. The first four fields are differentiable in the data."""

    coef: Array
    value: Array
    information: Array
    covariance: Array  # the inverse information; zero for aliased columns
    status: Array
    n_iter: Array
    aliased: Array  # (p,) left at the starting value
    infinite: Array  # (p,)
    start_value: Array  # the objective at the starting point; a constant to differentiation
    start_score_test: Array  # U' I^-1 U there; likewise


Objective = Callable[[Array, Any], Evaluation]


def invert(evaluation: Evaluation) -> tuple[Array, Array]:
    """The inverse information, and the columns whose information is lost in rounding error."""
    eps = float(jnp.finfo(evaluation.information.dtype).eps)
    return invert_information(evaluation.information, eps**0.7 * evaluation.magnitude)


def ridge_penalty(coef: Array, ridge: Array) -> Array:
    """sum_j ridge_j coef_j^2 / 2."""
    return jnp.sum(ridge * coef**2) / 2


def with_ridge(evaluation: Evaluation, coef: Array, ridge: Array) -> Evaluation:
    """Subtract the ridge penalty."""
    ridge = jnp.broadcast_to(ridge, coef.shape)
    value, score, information, magnitude = evaluation
    return Evaluation(
        value - ridge_penalty(coef, ridge), score - ridge * coef, information + jnp.diag(ridge), magnitude
    )


def standard_errors(covariance: Array, aliased: Array, infinite: Array) -> Array:
    """Of one fit or a batch: NaN for an aliased column, and infinite for a coefficient that is."""
    unknown = aliased | infinite
    se = jnp.sqrt(jnp.where(unknown, 1, jnp.diagonal(covariance, axis1=-2, axis2=-1)))
    return jnp.where(unknown, jnp.where(aliased, jnp.nan, jnp.inf), se)


class _First(NamedTuple):
    """What the first evaluation found."""

    value: Array
    score_test: Array
    information: Array
    aliased: Array


class _State(NamedTuple):
    coef: Array
    step: Array
    value: Array
    information: Array
    covariance: Array
    lost: Array
    distance: Array  # the full step's squared length, in the metric of the first information
    collapsed: Array  # the curvature along that step is a small share of what it was at the start
    status: Array
    n_iter: Array
    start: _First


_RUNNING = -1


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def maximize(objective: Objective, init: Array, data: PyTree, max_iter: ArrayLike) -> Solution:
    """Maximise a concave `objective(coef, data)` by Newton's method with step halving.

    Steps are measured in the metric of the starting information, so no result depends on the columns' scales.
    Derivatives in `data` follow from the implicit function theorem. `objective` must not close over traced values.
    """
    eps = float(jnp.finfo(init.dtype).eps)
    init = own_point(lambda coef: objective(coef, data), init)

    def iterate(state: _State) -> _State:
        coef, is_first = state.coef + state.step, state.n_iter < 0
        trial = objective(coef, data)
        covariance, lost = invert(trial)
        step = jnp.sum(covariance * trial.score[None, :], axis=1)
        gain = jnp.sum(step * trial.score)
        start = _choose(is_first, _First(trial.value, gain, trial.information, lost), state.start)
        size = jnp.abs(start.value) + eps
        distance = jnp.sum(start.information * step[:, None] * step[None, :])
        collapsed = distance > 100 * gain
        finite = jnp.isfinite(trial.value + gain + jnp.sum(trial.information))
        # A monotone likelihood flattens out while its Newton steps stay as long as ever.
        diverges = collapsed & (gain < eps**0.6 * size) & (distance > state.distance / 4)
        status = jnp.where(diverges, Status.INFINITE_COEFFICIENT.value, _RUNNING)
        status = jnp.where(distance <= eps**1.1 * size, Status.CONVERGED.value, status)
        status = jnp.where(finite, status, Status.NON_FINITE.value).astype(jnp.int32)
        n_iter = state.n_iter + 1
        moved = _State(coef, step, trial.value, trial.information, covariance, lost, distance, collapsed, status,
                       n_iter, start)  # fmt: skip
        better = finite & (trial.value >= state.value - eps**0.8 * size)
        return _choose(is_first | better, moved, state._replace(step=state.step / 2, n_iter=n_iter))

    zero = jnp.zeros((), init.dtype)
    square = jnp.zeros(init.shape * 2, init.dtype)
    flags = jnp.zeros(init.shape, bool)
    state = _State(init, jnp.zeros_like(init), zero, square, square, flags, zero, jnp.bool_(False), jnp.int32(_RUNNING),
                   jnp.int32(-1), _First(zero, zero, square, flags))  # fmt: skip
    return _conclude(loops.while_loop(lambda s: (s.status == _RUNNING) & (s.n_iter < max_iter), iterate, state))


class Start(NamedTuple):
    """Where a search begins. Coefficients that are not `free` stay there.

    With a `basis`, both are of other coordinates, so that any linear combinations can be held.
    """

    coef: EitherArray
    free: EitherArray
    basis: EitherArray | None = None  # (p, p) from those coordinates to the coefficients

    @classmethod
    def at(cls, coef: np.ndarray) -> "Start":
        """With all of them free."""
        return cls(coef, np.ones(len(coef), bool))

    def point(self, coordinates: Array) -> Array:
        """The coefficients that have these coordinates."""
        return coordinates if self.basis is None else jnp.matmul(self.basis, coordinates)

    def restricted(self, evaluation: Evaluation) -> Evaluation:
        """In those coordinates, with no score and no information for the ones that are held."""
        value, score, information, magnitude = evaluation
        if (basis := self.basis) is not None:
            score, information, magnitude = score @ basis, basis.T @ information @ basis, abs(magnitude) @ basis**2
        return only_free(Evaluation(value, score, information, magnitude), self.free)


def only_free(evaluation: Evaluation, free: EitherArray) -> Evaluation:
    """With no score and no information for the coefficients that are held."""
    value, score, information, magnitude = evaluation
    information = jnp.where(free[:, None] & free[None, :], information, 0)
    return Evaluation(value, jnp.where(free, score, 0), information, jnp.abs(magnitude))


def _of_the_free(objective: Objective, coef: Array, problem: tuple[PyTree, Start]) -> Evaluation:
    data, start = problem
    return start.restricted(objective(start.point(coef), data))


def maximize_from(objective: Objective, start: Start | Array, data: PyTree, max_iter: ArrayLike) -> Solution:
    """`maximize`, from a point or from a `Start`. A coefficient that is held has no variance."""
    if not isinstance(start, Start):
        return maximize(objective, start, data, max_iter)
    found = maximize(partial(_of_the_free, objective), jnp.asarray(start.coef), (data, start), max_iter)
    aliased = found.aliased & start.free
    status = jnp.where((found.status == Status.SINGULAR) & ~aliased.any(), Status.CONVERGED.value, found.status)
    return found._replace(coef=start.point(found.coef), aliased=aliased, status=status)


def _choose(condition: Array, when_true: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: a if a is b else lax.select(condition, a, b), when_true, otherwise)


def _conclude(state: _State) -> Solution:
    start_value, start_score_test, start_information, aliased = state.start
    converged = state.status == Status.CONVERGED.value
    ran_out = state.status == _RUNNING
    diverged = (state.status == Status.INFINITE_COEFFICIENT.value) | (ran_out & state.collapsed)
    length = state.step**2 * jnp.diagonal(start_information)
    infinite = (state.lost & ~aliased) | (diverged & (length > 1e-6 * jnp.sum(length)))
    status = jnp.where(ran_out, Status.ITERATION_LIMIT.value, state.status)
    status = jnp.where(converged & aliased.any(), Status.SINGULAR.value, status)
    status = jnp.where(infinite.any(), Status.INFINITE_COEFFICIENT.value, status).astype(jnp.int32)
    coef = jnp.where(converged, state.coef + state.step, state.coef)
    coef = jnp.where(status == Status.NON_FINITE.value, jnp.nan, coef)
    return Solution(coef, state.value, state.information, state.covariance, status, state.n_iter, aliased, infinite,
                    start_value, start_score_test)  # fmt: skip


@in_full_precision
def implicit_jvp(solver: Callable, objective: Objective, primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    """The derivative of a solver that has the arguments of `maximize`, by the implicit function theorem."""
    init, data, max_iter = primals
    _, data_dot, _ = tangents
    solution = solver(objective, init, data, max_iter)
    coef, covariance = solution.coef, solution.covariance
    coef_dot = covariance @ jax.jvp(lambda data: objective(coef, data).score, (data,), (data_dot,))[1]
    moved = jax.jvp(objective, (coef, data), (coef_dot, data_dot))[1]
    constants = jax.tree.map(jax.custom_derivatives.zero_from_primal, solution)
    covariance_dot = -covariance @ moved.information @ covariance
    return solution, constants._replace(
        coef=coef_dot, value=moved.value, information=moved.information, covariance=covariance_dot
    )


maximize.defjvp(partial(implicit_jvp, maximize))


@jax.custom_jvp
def _with_slope(value: Array, factor: Array) -> Array:
    return value


_with_slope.defjvps(lambda tangent, _, value, factor: tangent * factor.astype(tangent.dtype), None)


def only_at_a_maximum(fit: PyTree) -> PyTree:
    """The same fit, with NaN for its derivatives if it found no maximum: the implicit function theorem needs one."""
    if not any(map(is_traced, jax.tree.leaves(fit))):
        return fit
    factor = jnp.where(jnp.all(has_maximum(fit.status)), 1.0, jnp.nan)
    return jax.tree.map(
        lambda leaf: _with_slope(leaf, factor) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, fit
    )
