"""The `Estimator` of a Cox model: the fit as arrays, which the result's methods are computed from."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from survjax.core.cox.residuals import Residuals
from survjax.core.numerics.newton import MAX_ITER, Start
from survjax.core.programs.cox import Sample, sample_influence, sample_residuals, solve_sample
from survjax.core.programs.resampling import Program
from survjax.core.refits.bootstrap import Scheme
from survjax.core.risk.terms import needed_rule
from survjax.frames.arguments import read_ridge, ridge_for
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.steps import Steps
from survjax.models.contracts import Estimator, Influence, Progress, Ranking, Refits, Unavailable
from survjax.models.cox import large
from survjax.models.cox.refits import RefitData, cox_risks
from survjax.models.inference.jumps import on_jumps, rows_at_steps
from survjax.models.inference.smoothing import bias_errors, lost_df, smooths_of
from survjax.models.prediction.proportional import centred_index
from survjax.models.sample import padded_sample, sized
from survjax.runtime.programs import run

_FEW_ROWS = 50_000  # up to here, tied and untied rows share one program


def _program_rule(frame: ModelFrame, sample: Sample, ties: str) -> str:
    return needed_rule(sample.risk, ties) if len(frame) > _FEW_ROWS else ties


@dataclass(frozen=True, eq=False)
class CoxState(Estimator):
    """The data, the options and the solution. Special terms, and exact ties, have subclasses."""

    frame: ModelFrame
    sample: Sample
    ties: str
    ridge: np.ndarray  # (p,)
    solution: Any  # a `Solution` of NumPy arrays
    centre: np.ndarray

    SPECIAL: ClassVar[str] = ""  # what sets a subclass apart, in words
    IS_PROPORTIONAL: ClassVar[bool] = True  # a curve is a baseline to the power of exp(X coef)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the coefficients."""
        return self.frame.names

    @property
    def rule(self) -> str:
        """The fit's rule for ties. `ties` is that of its baseline and residuals."""
        return self.ties

    @property
    def logliks(self) -> tuple[float, float]:
        """At the estimate, without any penalty; and with no effects."""
        return float(self.solution.value), float(self.solution.start_value)

    @property
    def coef(self) -> np.ndarray:
        """The coefficients; zero for aliased columns."""
        return self.solution.coef

    @property
    def df(self) -> float:
        """The number of coefficients, or under a penalty their effective number."""
        count = int((~self.solution.aliased).sum())
        return count - lost_df(self.frame.coding, self.solution.covariance, self.ridge) if self.ridge.any() else count

    @cached_property
    def row_ties(self) -> str:
        """The `needed_rule` of the fitted rows."""
        return needed_rule(self.sample.risk, self.ties)

    @property
    def parameters(self) -> np.ndarray:
        """The coefficients."""
        return self.coef

    @property
    def status(self) -> int:
        """How the fit ended."""
        return int(self.solution.status)

    def linear_predictor(self, X: np.ndarray, offset: np.ndarray | None, scale: float = 1.0) -> np.ndarray:
        """`centred_index`, with the coefficients times `scale`."""
        return centred_index(X, offset, self.centre, scale * self.coef)

    @cached_property
    def eta(self) -> np.ndarray:
        """The centred linear predictor of the fitted rows."""
        return self.linear_predictor(self.frame.X, self.frame.offset)

    @cached_property
    def score_test(self) -> float:
        """U' I^-1 U at zero, which not every fit passes through."""
        if not np.isnan(self.solution.start_score_test):
            return float(self.solution.start_score_test)
        return float(self.solve(self.ridge, Start.at(0 * self.coef), 0).start_score_test)

    def plain(self, job: str) -> Self:
        """This state, for a job that rests on the ordinary partial likelihood."""
        if self.SPECIAL:
            raise Unavailable(f"This fit has {self.SPECIAL}, which {job} cannot allow for. Fit without that to use it.")
        return self

    def with_terms(self, terms: Any) -> "CoxState":
        """The same model with some of its terms."""
        part = self.frame.with_terms(terms)
        timed = self.names[len(self.frame.names) :]
        return self._fit(part, ridge_for((*part.names, *timed), self.ridge, self.names))

    def residuals(self, coef: np.ndarray | None = None) -> Any:
        """The unweighted `Residuals` of the fitted rows, in NumPy arrays."""
        padded = run(sample_residuals, self.coef if coef is None else coef, self.sample, self.ties)
        return Residuals(*(part[: len(self.frame)] for part in padded))

    def influence(self) -> np.ndarray:
        """The weighted score residuals times the inverse information."""
        rule = _program_rule(self.frame, self.sample, self.ties)
        return run(sample_influence, self.coef, self.solution.covariance, self.sample, rule)[: len(self.frame)].copy()

    def influence_on_curves(self, steps: Steps | None, cause: int | None = None, baseline: str = "") -> Influence:
        """Under the fit's rule for ties, unless the `baseline` has another."""
        assert steps is not None
        on_coefficients = self.corrected_influence()
        order = np.asarray(self.sample.risk.order)[: len(self.frame)]
        on_baseline = on_jumps(self.frame, rows_at_steps(self.frame, self.eta, steps, baseline or self.ties, order))
        return lambda gradient: (gradient.parameters.T @ on_coefficients.T).T + on_baseline(gradient.jumps.sum(axis=1))

    def bias_errors(self) -> np.ndarray:
        """Of any penalised splines."""
        return bias_errors(smooths_of(self.frame.coding), self.solution.covariance, self.ridge)

    def expected(self) -> np.ndarray:
        """One column."""
        return (self.frame.status - self.residuals().martingale)[:, None]

    def rankings(self) -> list[Ranking]:
        """By the linear predictor."""
        return [Ranking(self.frame, self.eta)]

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """Under Efron's rule, a row's copies are tied deaths."""
        near = RefitData(self.frame, "breslow", self.ridge, self.solution)
        return near.replicates(sized(scheme, self.frame), count, self.ties, self.row_ties, advance)

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """From the replicate's own baseline."""
        return cox_risks(self.frame, scheme, self.ties)

    def solve(self, ridge: np.ndarray, start: Start, max_iter: int = MAX_ITER) -> Any:
        """Another solution for the same rows."""
        rule = _program_rule(self.frame, self.sample, self.ties)
        return run(solve_sample, self.sample, rule, ridge, np.int32(max_iter), start)[0]

    def moved(self, ridge: np.ndarray, solution: Any) -> "CoxState":
        """At one of those, with the null model's likelihood kept. Its score test is left to be worked out."""
        solution = solution._replace(start_value=self.solution.start_value, start_score_test=np.float64(np.nan))
        return replace(self, ridge=ridge, solution=solution)

    def _fit(self, frame: ModelFrame, ridge: Any) -> "CoxState":
        return fit_state(frame, self.ties, ridge)


def fit_state(frame: ModelFrame, ties: str, ridge: Any = 0.0, max_iter: int = MAX_ITER) -> CoxState:
    """Fit a checked frame."""
    penalty = read_ridge(ridge, frame.names)
    if max_iter >= MAX_ITER and large.is_large(frame) and (part := large.subsample(frame)).status.any():
        with ThreadPoolExecutor(1) as pool:
            sorting = pool.submit(padded_sample, frame)
            rough = fit_state(part, ties, penalty / large.EVERY)
            centred = np.subtract(frame.X, rough.centre, order="C")
        sample = sorting.result()
        solution = large.solve_from(rough.solution, centred, sample, needed_rule(sample.risk, ties), penalty)
        if solution is not None:
            return CoxState(frame, sample, ties, penalty, solution, rough.centre)
    else:
        sample = padded_sample(frame)
    rule = _program_rule(frame, sample, ties)
    return CoxState(frame, sample, ties, penalty, *run(solve_sample, sample, rule, penalty, np.int32(max_iter)))


def known_index(frame: ModelFrame, eta: np.ndarray, ties: str) -> CoxState:
    """The state of a linear predictor that came from elsewhere, and has no coefficients left."""
    return fit_state(replace(frame.with_matrix(frame.X[:, :0], ()), offset=eta), ties)
