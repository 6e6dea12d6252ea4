"""The `Estimator` of a parametric model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from survjax.core.inference.linear import null_space_of, spans
from survjax.core.inference.resampling import Program, Scheme
from survjax.core.inference.sandwich import covariance_root
from survjax.core.numerics.newton import MAX_ITER
from survjax.core.parametric.fit import Maximum, solve
from survjax.core.parametric.programs import centred_scores, parametric_risks
from survjax.frames.arguments import ridge_for
from survjax.frames.formula.terms import Term
from survjax.frames.frame import ModelFrame
from survjax.frames.strata import as_pairs
from survjax.messages import Unavailable, silenced
from survjax.models.contracts.estimator import Estimator, Ranking, Refits
from survjax.models.contracts.predictor import Progress
from survjax.models.inference.estimates import Estimates, checked_estimates, with_dependent
from survjax.models.inference.smoothing import bias_errors, lost_df, smooths_of, with_smoothing
from survjax.models.parametric.predictor import ParametricTimes
from survjax.models.parametric.solving import Task, parameter_names, varying_terms
from survjax.models.prediction.quantities import expected_since_entry
from survjax.models.refits import in_one_batch
from survjax.models.sample import refit_size
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run


@dataclass(frozen=True, eq=False)
class ParametricEstimator(Estimator):
    """Its parameters are those of `Form`."""

    frame: ModelFrame
    task: Task
    found: Maximum

    HAS_RIDGE: ClassVar[bool] = False
    has_likelihood = True

    @property
    def parameters(self) -> np.ndarray:
        return np.asarray(self.found.coef)

    @property
    def further_names(self) -> tuple[str, ...]:
        return parameter_names(self.frame.coding, self.task.form)[self.task.form.n_coef :]

    @property
    def status(self) -> int:
        return int(self.found.status)

    @property
    def loglik(self) -> float:
        return float(self.found.loglik)

    @cached_property
    def df(self) -> float:
        count = int((~self.found.aliased).sum()) - (self.task.scale is not None)
        if self.task.ridge is None:
            return count
        return count - lost_df(self.frame.coding, self._covariance, self.penalties, self.task.form.first)

    @cached_property
    def times(self) -> ParametricTimes:
        """With the errors from the information."""
        return ParametricTimes(self.task.form, self.parameters, self._to_origin @ covariance_root(self._covariance))

    @property
    def is_at_edge(self) -> bool:
        """Whether a spline's intercept was held by `Task.at_edge`, so that only conditional survival is known."""
        return self.task.form.spline is not None and not np.diag(self._covariance)[self.task.form.n_coef]

    @property
    def has_no_maximum(self) -> bool:
        """Whether a parameter such as a shape runs to an edge of the family. The coefficients need not diverge."""
        return any(self.found.infinite[block.intercepts].any() for block in self.task.form.blocks[1:])

    def estimates(self, robust: bool) -> tuple[Estimates, ParametricTimes]:
        """Of all the parameters, with warnings of the fit's faults; and the predictor that has their errors."""
        form, coding, times = self.task.form, self.frame.coding, self.times
        if form.spline is not None and self.found.aliased[form.n_coef :].any():
            raise ValueError("The times do not identify so flexible a baseline. Lower df, or take out terms of time.")
        cure = "" if self.task.background is None else "Check that background= is in the unit of the times."
        found = self.found._replace(covariance=times.root @ times.root.T)  # where an intercept shows if it diverges
        infinite = with_dependent(np.asarray(found.infinite), np.asarray(found.covariance))
        found = found._replace(infinite=found.infinite & (not self.has_no_maximum))  # that has a warning of its own
        estimates = checked_estimates(parameter_names(coding, form), found, self._covariance, "", False, cure)
        estimates = estimates._replace(infinite=infinite)
        if robust:
            estimates, root = self.with_robust_errors(estimates)
            times = replace(times, root=root)
        estimates = with_smoothing(estimates, smooths_of(coding, form.first), self._covariance, self.penalties)
        null_space = self._to_origin @ null_space_of(self.found)
        return estimates._replace(covariance=times.root @ times.root.T, null_space=null_space), times

    def influence(self) -> np.ndarray:
        """On all the parameters."""
        scores = run(centred_scores, self.task.rows(padded_size(len(self.frame))), self.task.form, self.parameters)
        return scores[: len(self.frame)] @ self._covariance @ self._to_origin.T

    def bias_errors(self) -> np.ndarray | None:
        smooths = smooths_of(self.frame.coding, self.task.form.first)
        return bias_errors(smooths, self._covariance, self.penalties) @ self._to_origin.T if smooths else None

    @property
    def penalties(self) -> np.ndarray:
        return self.task.penalties

    @property
    def complete_df(self) -> float | None:
        return max(len(self.frame) - self.df, 1) if self.task.form.spline is None else None

    @property
    def choices(self) -> dict[str, object]:
        return {
            "dist" if self.task.form.spline is None else "scale": self.task.form.law.dist,
            "cure": self.task.form.law.cure,
        }

    @property
    def likelihood(self) -> dict[str, object]:
        return {} if self.task.background is None else {"background": self.task.background.tobytes()}

    def extends(self, smaller: Estimator) -> bool:
        """A model with no cure lies at the edge of one with it, where the likelihood-ratio test does not hold."""
        if not isinstance(smaller, ParametricEstimator):
            return False
        own, other = self.task.form, smaller.task.form
        is_special = other.law.dist in own.law.family._traits.contains and other.law.cure == own.law.cure
        is_alike = own.law.family._traits.ratio == other.law.family._traits.ratio
        if own.law != other.law and not (is_special and (is_alike or smaller.frame.offset is None)):
            return False
        if own.spline is not None and (spline := other.spline) is not None:
            terms, others = (varying_terms(fit.frame.coding, fit.task.form.spline) for fit in (self, smaller))
            has_varying = not others or np.isin(spline.varying_knots, own.spline.varying_knots).all()
            if not (np.isin(spline.knots, own.spline.knots).all() and has_varying and others.keys() <= terms.keys()):
                return False
        blocks, others = self._by_parameter(), smaller._by_parameter()
        has_columns = all(spans(blocks.get(name, X[:, :0]), X) for name, X in others.items())
        codes, X = self.frame.stratum_codes, blocks[""]
        is_finer = len(np.unique(as_pairs(codes, smaller.frame.stratum_codes))) == codes.max() + 1
        if not is_finer and any(own.widths[1:2]) and (second := list(blocks)[1]) == list(others)[1]:
            is_finer = spans(blocks[second], np.eye(other.strata)[smaller.frame.stratum_codes])
        has_constant = own.intercept >= other.intercept or np.allclose(X @ np.linalg.lstsq(X, np.ones(len(X)))[0], 1)
        return has_columns and is_finer and has_constant and self.task.scale in (None, smaller.task.scale)

    def with_terms(self, terms: Sequence[Term]) -> "ParametricEstimator":
        task = self.task.with_terms(terms)
        if self.task.ridge is not None:
            task = replace(task, ridge=ridge_for(task.frame.names, self.task.ridge, self.frame.names))
        found = ParametricEstimator(task.frame, task, task.best(None, MAX_ITER))
        with silenced():
            found.estimates(False)  # which refuses a fit that failed
        return found

    def expected(self) -> np.ndarray:
        """Since any entry."""
        return expected_since_entry(self.times, self.observed("martingale residuals"))

    def rankings(self) -> list[Ranking]:
        """By the linear predictor; or if several have covariates, by the risk at the median time of the events."""
        frame, form = self.observed("concordance"), self.task.form
        rows, weights = frame.as_new_rows(), frame.case_weights[frame.status]
        middle = np.quantile(frame.time[frame.status], [[0.5]], weights=weights, method="inverted_cdf")
        if form.spline is not None and len(form.spline.varying):
            raise Unavailable("With varying= the order of risks changes with time. Use validate, at chosen times.")
        risk = self.times.values("cumulative", rows, middle, False)[:, 0, 0]
        if any(form.widths[1:]):
            return [Ranking(frame, risk)]
        index, ends = self.times.predictors(rows)[0], np.flatnonzero(frame.stratum_codes == frame.stratum_codes[0])
        is_time = (
            form.law.family._traits.is_shifted or risk[ends[index[ends].argmax()]] < risk[ends[index[ends].argmin()]]
        )
        return [Ranking(frame, -index if is_time else index)]

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """From the fit's own parameters, with its knots."""
        return in_one_batch(
            Program(solve, (*self._shared, MAX_ITER)), np.asarray(self.found.aliased), scheme, count, advance
        )

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        self.observed("validation")
        return Program(parametric_risks, (scheme, *self._shared))

    def observed(self, job: str) -> ModelFrame:
        """The frame, for a job that sets the curves against its right-censored times."""
        if self.task.background is not None:
            raise Unavailable(f"With background= the model is of only some of the deaths, so it has no {job}.")
        if self.frame.limits is not None:
            raise Unavailable(f"Times that are censored on the left or in intervals have no order, and so no {job}.")
        return self.frame

    def _by_parameter(self) -> dict[str, np.ndarray]:
        names = ["", *list(self.task.form.law.links)[1:]]
        return {name: self.frame.X[:, block.columns] for name, block in zip(names, self.task.form.blocks)}

    @property
    def _covariance(self) -> np.ndarray:
        return np.asarray(self.found.covariance)

    @property
    def _to_origin(self) -> np.ndarray:
        return np.asarray(self.found.to_origin)

    @property
    def _shared(self) -> tuple:
        init = self.task.at_edge(self.parameters) if self.is_at_edge else self.parameters
        return self.task.rows(refit_size(self.frame)), self.task.form, init
