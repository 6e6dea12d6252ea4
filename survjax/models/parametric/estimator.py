"""The `Estimator` of a parametric model, and its residuals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from survjax.core.inference.linear import uncentred
from survjax.core.inference.resampling import Program, Scheme
from survjax.core.inference.sandwich import covariance_root
from survjax.core.numerics.newton import MAX_ITER, Status
from survjax.core.parametric.distributions import family_of
from survjax.core.parametric.fit import row_derivatives
from survjax.core.parametric.programs import ParametricRows, fit_parametric_rows, parametric_risks
from survjax.frames.arguments import ridge_for
from survjax.frames.coding import Coding
from survjax.frames.formula.terms import Term
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.exposure import time_limits
from survjax.frames.strata import as_pairs
from survjax.messages import Unavailable, show, silenced
from survjax.models.contracts.estimator import Estimator, Ranking, Refits
from survjax.models.contracts.predictor import Progress
from survjax.models.inference.estimates import Estimates, checked_estimates, without_aliased
from survjax.models.inference.smoothing import bias_errors, lost_df, smooths_of, with_smoothing
from survjax.models.parametric.predictor import ParametricTimes
from survjax.models.prediction.quantities import expected_since_entry
from survjax.models.refits import in_one_batch
from survjax.models.sample import far_centre, pad, refit_size
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

_SUBSAMPLE_FROM, _EVERY = 2**18, 32

SURVREG_RESIDUALS = ("response", "deviance", "working", "dfbeta", "dfbetas", "ldcase", "ldresp", "ldshape", "matrix")


class Constraints(NamedTuple):
    """What limits a fit."""

    ridge: np.ndarray | None = None  # of the frame's columns, from its splines
    scale: np.float64 | None = None  # a fixed one


def _arrays(frame: ModelFrame, centre: np.ndarray, size: int, constraints: Constraints) -> ParametricRows:
    time, event, upper = frame.time, frame.status, None
    if frame.limits is not None:
        time, upper = frame.limits.T
        event = time == upper
    parts = (
        (frame.X - centre if centre.any() else frame.X).T,
        time,
        event,
        frame.case_weights,
        upper,
        frame.start,
        frame.offset,
        frame.strata,
    )
    padded: list = [None if part is None else pad(part, size) for part in parts]
    return ParametricRows(frame.coding.formula.has_intercept, *padded)._replace(
        ridge=constraints.ridge, scale=constraints.scale
    )


def count_scales(frame: ModelFrame) -> int:
    """One for each stratum."""
    return 1 if frame.coding.strata is None else len(frame.coding.strata)


def centre_of(frame: ModelFrame) -> np.ndarray:
    """What is taken from the columns before the fit."""
    return far_centre(frame.X) if frame.coding.formula.has_intercept else np.zeros(len(frame.names))


def to_origin(centre: np.ndarray, size: int) -> np.ndarray:
    """`uncentred`, for so many parameters."""
    return uncentred(size, [0], 1 + np.arange(len(centre)), centre) if centre.any() else np.eye(size)


def solve_parametric(
    frame: ModelFrame, centre: np.ndarray, dist: str, max_iter: int, constraints: Constraints, init: np.ndarray | None
) -> Any:
    """The core's fit of X - centre. That of a large table starts from a subsample's."""
    if init is None and max_iter and len(frame) >= _SUBSAMPLE_FROM:
        rough = solve_parametric(frame.take(slice(None, None, _EVERY)), centre, dist, MAX_ITER, constraints, None)
        init = rough.coef if rough.status == Status.CONVERGED else None
    rows = _arrays(frame, centre, padded_size(len(frame)), constraints)
    return run(fit_parametric_rows, rows, dist, count_scales(frame), init, np.int32(max_iter), False)


@dataclass(frozen=True, eq=False)
class ParametricEstimator(Estimator):
    """The parameters are the coefficients, and then the log scales."""

    frame: ModelFrame
    model: ParametricTimes
    constraints: Constraints
    status: int = Status.CONVERGED
    loglik: float = np.nan
    df: float = np.nan

    HAS_RIDGE: ClassVar[bool] = False
    has_likelihood = True

    @property
    def parameters(self) -> np.ndarray:
        """At X = 0."""
        return np.append(self.model.coef, self.model.log_scales)

    def influence(self) -> np.ndarray:
        """On all the parameters."""
        return self._columns(*self._fit.scores[: len(self.frame)].T) @ self._fit.covariance @ self._to_origin.T

    def bias_errors(self) -> np.ndarray | None:
        """Of any penalised splines."""
        if self.constraints.ridge is None:
            return None
        return (
            bias_errors(smooths_of(self.frame.coding, self.first), self._fit.covariance, self.penalties)
            @ self._to_origin.T
        )

    @property
    def first(self) -> int:
        """The place of the first coefficient that is not the intercept."""
        return int(self.frame.coding.formula.has_intercept)

    @property
    def penalties(self) -> np.ndarray:
        return np.pad(np.zeros(0) if self.constraints.ridge is None else self.constraints.ridge, (self.first, 0))

    @property
    def complete_df(self) -> float:
        return max(len(self.frame) - self.df, 1)

    @property
    def choices(self) -> dict[str, object]:
        return {"dist": self.model.dist}

    @property
    def likelihood(self) -> dict[str, object]:
        return {}

    def extends(self, smaller: Estimator) -> bool:
        if not isinstance(smaller, ParametricEstimator):
            return False
        own, other = self.frame.stratum_codes, smaller.frame.stratum_codes
        is_finer = len(np.unique(as_pairs(own, other))) == own.max() + 1
        X = self.frame.X
        has_constant = self.first >= smaller.first or np.allclose(X @ np.linalg.lstsq(X, np.ones(len(X)))[0], 1)
        return (
            is_finer
            and has_constant
            and self.constraints.scale in (None, smaller.constraints.scale)
            and (
                smaller.model.dist == self.model.dist
                or (smaller.model.dist, self.model.dist) == ("exponential", "weibull")
            )
        )

    def with_terms(self, terms: Sequence[Term]) -> "ParametricEstimator":
        part = self.frame.with_terms(terms)
        ridge, scale = self.constraints
        if ridge is not None:
            ridge = ridge_for(part.names, ridge, self.frame.names)
        with silenced():
            return fit_parametric(part, self.model.dist, False, Constraints(ridge, scale))[0]

    def expected(self) -> np.ndarray:
        """Since any entry."""
        return expected_since_entry(self.model, self._right_censored("martingale residuals"))

    def rankings(self) -> list[Ranking]:
        """By the location."""
        return [Ranking(self._right_censored("concordance"), -self.model.location(self.frame.as_new_rows())[:, 0])]

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """From the fit's own parameters."""
        fit = Program(fit_parametric_rows, (*self._shared, MAX_ITER, False))
        found = in_one_batch(fit, self._fit.aliased, scheme, count, advance)
        return found._replace(coef=found.coef @ self._to_origin.T)

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """In closed form."""
        return Program(parametric_risks, (scheme, *self._shared))

    def residuals(self, kind: str) -> np.ndarray:
        """Those of R's residuals.survreg, which are unweighted."""
        rows, covariance = self.frame.as_new_rows(), self._fit.covariance
        eta, scale = self.model.location(rows)[:, 0], self.model.scales(rows)[:, 0]
        g, dg, ddg, ds, dds, dsg = found = self._derivatives(eta, scale)
        if kind in ("matrix", "working"):
            return np.column_stack(found) if kind == "matrix" else -dg / np.where(ddg == 0, np.nan, ddg)
        if kind in ("response", "deviance"):
            best, is_bounded = self._best_location(scale)
            if kind == "response":
                return np.exp(best) - np.exp(eta) if self.model.is_log else best - eta
            if self.frame.start is not None:
                raise Unavailable("With delayed entry a row's likelihood need have no maximum. Use kind='martingale'.")
            saturated = np.where(is_bounded, self._derivatives(np.where(is_bounded, best, eta), scale)[0], 0)
            return np.sign(dg) * np.sqrt(2 * np.maximum(saturated - g, 0))
        scores = self._columns(*{"ldresp": (ddg * scale, dsg * scale), "ldshape": (dsg, dds)}.get(kind, (dg, ds)))
        if kind.startswith("ld"):
            return np.sum(scores @ covariance * scores, axis=1)
        dfbeta = scores @ covariance @ self._to_origin.T
        variances = np.diag(self._to_origin @ covariance @ self._to_origin.T)
        return dfbeta if kind == "dfbeta" else dfbeta / np.sqrt(np.where(variances != 0, variances, np.nan))

    def _right_censored(self, job: str) -> ModelFrame:
        if self.frame.limits is not None:
            raise Unavailable(f"Times that are censored on the left or in intervals have no order, and so no {job}.")
        return self.frame

    @cached_property
    def _centre(self) -> np.ndarray:
        return centre_of(self.frame)

    @property
    def _to_origin(self) -> np.ndarray:
        return to_origin(self._centre, len(self.model.root))

    @cached_property
    def _fit(self) -> Any:
        """The core's result at the estimate, for X - centre."""
        init = to_origin(-self._centre, len(self.model.root)) @ self.parameters
        rows = _arrays(self.frame, self._centre, padded_size(len(self.frame)), self.constraints)
        return run(fit_parametric_rows, rows, self.model.dist, count_scales(self.frame), init, np.int32(0), True)

    @property
    def _shared(self) -> tuple:
        rows = _arrays(self.frame, self._centre, refit_size(self.frame), self.constraints)
        return rows, self.model.dist, count_scales(self.frame), self._fit.coef

    def _columns(self, by_location: np.ndarray, by_scale: np.ndarray) -> np.ndarray:
        """Derivatives in each row's location and log scale, as derivatives in the parameters of X - centre."""
        frame, scales = self.frame, np.arange(len(self.model.log_scales))
        X = np.column_stack([np.ones((len(frame), int(frame.coding.formula.has_intercept))), frame.X - self._centre])
        return np.hstack([by_location[:, None] * X, by_scale[:, None] * (frame.stratum_codes[:, None] == scales)])

    def _derivatives(self, eta: np.ndarray, scale: np.ndarray) -> list[np.ndarray]:
        size = padded_size(len(eta))
        rows = _arrays(self.frame, self._centre, size, Constraints())
        found = run(
            row_derivatives,
            pad(eta, size),
            pad(np.log(scale), size),
            rows.time,
            rows.event,
            self.model.dist,
            rows.upper,
            rows.entry,
        )
        return [part[: len(eta)] for part in found]

    @np.errstate(all="ignore")
    def _best_location(self, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each row's likelihood is highest if it has two limits, which are marked; otherwise its one limit."""
        low, high = (np.log(np.maximum(limit, 0)) if self.model.is_log else limit for limit in time_limits(self.frame))
        is_bounded = np.isfinite(low) & np.isfinite(high)
        width = (high - low) / scale
        middle = (low + high) / 2
        if not family_of(self.model.dist).standard.is_symmetric:
            middle = np.where(width > 0, high - scale * np.log(-width / np.expm1(-width)), low)
        return np.where(is_bounded, middle, np.where(np.isfinite(high), high, low)), is_bounded


def scale_names(coding: Coding, count: int) -> list[str]:
    """The names of the log scales."""
    strata = coding.strata
    return ["Log(scale)"][:count] if strata is None else [f"Log(scale): {name}" for name in strata.labels()]


def parameter_names(frame: ModelFrame, dist: str) -> tuple[str, ...]:
    """Of all the parameters."""
    intercept = ["Intercept"] if frame.coding.formula.has_intercept else []
    scales = scale_names(frame.coding, count_scales(frame) if family_of(dist).has_scale else 0)
    return *intercept, *frame.names, *scales


def _has_no_scale(frame: ModelFrame, dist: str) -> bool:
    """Whether one time lies within every row's limits. No spread is then needed, or with one inspection any will do."""
    family = family_of(dist)
    lower, upper = time_limits(frame)
    if frame.offset is not None:
        lower, upper = (t * np.exp(-frame.offset) if family.is_log else t - frame.offset for t in (lower, upper))
    return family.has_scale and frame.coding.formula.has_intercept and bool(lower.max() <= upper.min() < np.inf)


def fit_parametric(
    frame: ModelFrame,
    dist: str,
    robust: bool,
    constraints: Constraints,
    max_iter: int = MAX_ITER,
    init: np.ndarray | None = None,
) -> tuple[ParametricEstimator, Estimates]:
    """The fit, whose predictor has the errors that are reported; and the estimates of all its parameters."""
    centre = centre_of(frame)
    found = solve_parametric(frame, centre, dist, max_iter, constraints, init)
    if init is not None and max_iter and found.status == Status.CONVERGED:  # steps are measured at their start
        found = solve_parametric(frame, centre, dist, max_iter, constraints, found.coef)
    if init is not None and (found.aliased & (found.coef != 0)).any():
        null = solve_parametric(frame, centre, dist, 0, constraints, None)
        found = solve_parametric(frame, centre, dist, max_iter, constraints, without_aliased(found.coef, null))
    if init is not None and (lost := found.aliased & (found.coef != 0)).any():
        raise ValueError(
            f"At init the data say nothing about {show(np.array(parameter_names(frame, dist))[lost])}. Change it."
        )
    first = int(frame.coding.formula.has_intercept)
    back = to_origin(centre, len(found.coef))
    count = first + len(frame.names)
    if constraints.scale is None and _has_no_scale(frame, dist):
        raise ValueError(
            "The scale is not identified: one time lies within every row's limits, as when all are inspected once at "
            "the same time, or all intervals overlap. Use dist='exponential', or fix it with scale=."
        )
    estimates = checked_estimates(parameter_names(frame, dist), found, found.covariance, has_ridge=False)
    coef, root = back @ found.coef, back @ covariance_root(found.covariance)
    ridge = np.zeros(len(coef))
    ridge[first:count] = 0 if constraints.ridge is None else constraints.ridge
    smoothing = smooths_of(frame.coding, first), found.covariance, ridge
    df = int((~found.aliased[:count]).sum()) + (len(coef) - count if constraints.scale is None else 0)
    lost = lost_df(frame.coding, found.covariance, ridge, first) if ridge.any() else 0
    times = ParametricTimes(dist, coef[:count], coef[count:], root)
    fit = ParametricEstimator(frame, times, constraints, int(found.status), float(found.loglik), df - lost)
    if robust:
        estimates, root = fit.with_robust_errors(estimates)
        fit = replace(fit, model=replace(times, root=root))
    estimates = with_smoothing(estimates, *smoothing)
    return fit, estimates._replace(coef=coef, covariance=root @ root.T, null_space=back @ estimates.null_space)
