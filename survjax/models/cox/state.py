"""The `Estimator` of a Cox model: the fit as arrays, which the result's methods are computed from."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from survjax.core.cox.programs.sample import Sample, sample_influence, sample_residuals, solve_from_start, solve_sample
from survjax.core.cox.residuals import Residuals
from survjax.core.inference.resampling import Program, Scheme
from survjax.core.numerics.newton import MAX_ITER, Solution, Start, Status
from survjax.core.risk.terms import needed_rule
from survjax.core.weights.baselines import CoxRefit
from survjax.frames.arguments import read_ridge, ridge_for
from survjax.frames.formula.terms import Term
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import PerColumn
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import Steps
from survjax.messages import Unavailable, silenced
from survjax.models.contracts.estimator import CoxPart, Estimator, Ranking, Refits
from survjax.models.contracts.predictor import Progress
from survjax.models.cox import large
from survjax.models.cox.refits import RefitData, cox_risks
from survjax.models.inference.chi_square import ChiSquareTest, chi_square_test
from survjax.models.inference.estimates import Estimates, checked_estimates
from survjax.models.inference.jumps import on_jumps, rows_at_steps
from survjax.models.inference.smoothing import bias_errors, lost_df, smooths_of, with_smoothing
from survjax.models.prediction.proportional import centred_index
from survjax.models.refits import in_one_batch
from survjax.models.sample import padded_sample, sized
from survjax.runtime.programs import run

_FEW_ROWS = 50_000  # up to here, tied and untied rows share one program


def _program_rule(frame: ModelFrame, sample: Sample, ties: str) -> str:
    return needed_rule(sample.risk, ties) if len(frame) > _FEW_ROWS else ties


@dataclass(frozen=True, eq=False)
class CoxState(Estimator):
    """The data, the options and the solution. Penalties are its terms, and any likelihood takes them.

    A ridge has a strength for each column, and a penalised spline is coded so that its penalty is one. Exact ties, tt()
    and a frailty are other likelihoods, and so subclasses.
    """

    frame: ModelFrame
    sample: Sample
    ties: str
    ridge: np.ndarray  # (p,)
    solution: Any  # a `Solution` of NumPy arrays
    centre: np.ndarray
    firth: bool = field(default=False, kw_only=True)  # the solution's values then hold that penalty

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

    @cached_property
    def logliks(self) -> tuple[float, float]:
        """At the estimate, without any penalty; and with no effects."""
        if not self.firth:
            return float(self.solution.value), float(self.solution.start_value)
        at, null = (self._solve(self.ridge, Start.at(coef), 0, False) for coef in (self.coef, 0 * self.coef))
        return float(at.value), float(null.value)

    @property
    def loglik(self) -> float:
        return self.logliks[0]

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
        if not (self.firth or np.isnan(self.solution.start_score_test)):
            return float(self.solution.start_score_test)
        return float(self._solve(self.ridge, Start.at(0 * self.coef), 0, False).start_score_test)

    def plain(self, job: str) -> Self:
        """This state, for a job that rests on the ordinary partial likelihood."""
        if special := self.SPECIAL or ("Firth's penalty" if self.firth else ""):
            raise Unavailable(f"This fit has {special}, which {job} cannot allow for. Fit without that to use it.")
        return self

    def estimates(self, robust: bool = False, subject: str = "", has_ridge: bool = True, cure: str = "") -> Estimates:
        """With warnings of the fit's faults, which `subject` leads."""
        covariance = self.solution.covariance
        found = checked_estimates(self.names, self.solution, covariance, subject, has_ridge, cure)
        found = self.with_robust_errors(found)[0] if robust else found
        if self.frame.is_lin_ying:  # the information takes the place of the whole cohort's sandwich
            cohort = Sampling(self.frame).known_errors(self.influence() / np.sqrt(self.frame.case_weights)[:, None])
            bias = self.bias_errors()
            found = found._replace(covariance=found.covariance - cohort.T @ cohort - bias.T @ bias + covariance)
        return with_smoothing(found, smooths_of(self.frame.coding), covariance, self.ridge)

    has_likelihood = True

    def with_terms(self, terms: Sequence[Term]) -> "CoxState":
        part = self.frame.with_terms(terms)
        ridge = ridge_for((*part.names, *self.names[len(self.frame.names) :]), self.ridge, self.names)
        found = self._fit(part, ridge, 0).with_firth() if self.firth else self._fit(part, ridge, MAX_ITER)
        with silenced():
            found.estimates()  # which refuses a fit that failed
        return found

    def with_firth(self, max_iter: int = MAX_ITER) -> "CoxState":
        """The same model, fitted with Firth's penalty."""
        return replace(self, firth=True, solution=self._solve(self.ridge, Start.at(0 * self.coef), max_iter, True))

    def likelihood_ratio(self, terms: Sequence[Term]) -> ChiSquareTest:
        """A smaller model would have another Firth penalty, so under that the whole one has coefficients held at 0."""
        if not self.firth:
            return super().likelihood_ratio(terms)
        formula, columns = self.frame.coding.formula, self.frame.coding.design.term_columns
        if not set(terms) <= set(formula.terms):
            raise Unavailable("Firth's penalty differs between these models. Use test='wald'.")
        dropped = [columns[formula.label(":".join(term))] for term in formula.terms if term not in terms]
        return self.held_at_zero(np.concatenate(dropped))

    def held_at_zero(self, places: np.ndarray) -> ChiSquareTest:
        """The penalised likelihood-ratio test that these coefficients are zero."""
        if (key := frozenset(places.tolist())) not in self._held:
            with silenced():
                df = self.estimates().wald_test(places).df
            free = ~np.isin(np.arange(len(self.coef)), places)
            self._held[key] = chi_square_test(self.drop(Start(0 * self.coef, free)), df)
        return self._held[key]

    @cached_property
    def _held(self) -> dict[frozenset[int], ChiSquareTest]:
        return {}

    def drop(self, start: Start) -> float:
        """Twice the fall from the penalised maximum when some coefficients are held. NaN if that fit fails."""
        found = self.solve(self.ridge, start._replace(free=start.free & ~self.solution.aliased))
        top, value = (fit.value - self.ridge @ fit.coef**2 / 2 for fit in (self.solution, found))
        return np.nan if found.status in (Status.ITERATION_LIMIT, Status.NON_FINITE) else max(2 * float(top - value), 0)

    @cached_property
    def profiles(self) -> dict[float, pd.DataFrame]:
        """The tables of profile limits that have been worked out, by their level."""
        return {}

    @property
    def choices(self) -> dict[str, object]:
        return {"ties": self.rule}

    @property
    def likelihood(self) -> dict[str, object]:
        return {"strata": self.frame.stratum_codes.tobytes(), "ties": self.rule}

    def extends(self, smaller: Estimator) -> bool:
        if self.firth or (isinstance(smaller, CoxState) and smaller.firth):
            raise ValueError("Firth's penalty differs between models, so their ratio is no test. Use test_terms.")
        own, other = self.frame.coding.formula, smaller.frame.coding.formula
        for name in "tt", "frailty":
            if not set(map(other.label, other.special(name))) <= set(map(own.label, own.special(name))):
                return False
        if not other.special("frailty"):
            return True
        distribution, variance = own.frailty
        return other.frailty[0] == distribution and variance in (None, other.frailty[1])

    def residuals(self, coef: np.ndarray | None = None) -> Any:
        """The unweighted `Residuals` of the fitted rows, in NumPy arrays."""
        padded = run(sample_residuals, self.coef if coef is None else coef, self.sample, self.ties)
        return Residuals(*(part[: len(self.frame)] for part in padded))

    def influence(self) -> np.ndarray:
        """The weighted score residuals times the inverse information."""
        rule = _program_rule(self.frame, self.sample, self.ties)
        return run(sample_influence, self.coef, self.solution.covariance, self.sample, rule)[: len(self.frame)].copy()

    @property
    def has_influence_on_curves(self) -> bool:
        """`influence` leaves out the part of Firth's penalty."""
        return not self.firth

    def influence_on_jumps(self, steps: Steps, baseline: str) -> Callable[[np.ndarray], np.ndarray]:
        """Under the fit's rule for ties, unless the `baseline` has another."""
        order = np.asarray(self.sample.risk.order)[: len(self.frame)]
        return on_jumps(self.frame, rows_at_steps(self.frame, self.eta, steps, baseline or self.ties, order))

    def cox_parts(self) -> tuple[list[CoxPart], str]:
        rows = CoxRefit(self.plain("a doubly robust estimate").sample, self.ties, self.ties, self.ridge, self.coef)
        return [CoxPart(self.frame, rows)], "exponential"

    @property
    def penalties(self) -> np.ndarray:
        return self.ridge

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
        if self.firth:
            shared = (
                padded_sample(self.frame, snug=True),
                self.ties,
                self.ridge,
                MAX_ITER,
                Start.at(0 * self.coef),
                True,
            )
            return in_one_batch(
                Program(solve_from_start, shared), self.solution.aliased, sized(scheme, self.frame), count, advance
            )
        near = RefitData(self.frame, "breslow", self.ridge, self.solution)
        return near.replicates(sized(scheme, self.frame), count, self.ties, self.row_ties, advance)

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """From the replicate's own baseline."""
        return cox_risks(self.frame, scheme, self.ties)

    def solve(self, ridge: np.ndarray, start: Start, max_iter: int = MAX_ITER) -> Solution:
        """Another solution for the same rows."""
        return self._solve(ridge, start, max_iter, self.firth)

    def _solve(self, ridge: np.ndarray, start: Start, max_iter: int, firth: bool) -> Solution:
        rule = _program_rule(self.frame, self.sample, self.ties)
        return run(solve_from_start, self.sample, rule, ridge, np.int32(max_iter), start, firth)

    def moved(self, ridge: np.ndarray, solution: Any) -> "CoxState":
        """At one of those, with the null model's likelihood kept. Its score test is left to be worked out."""
        solution = solution._replace(start_value=self.solution.start_value, start_score_test=np.float64(np.nan))
        return replace(self, ridge=ridge, solution=solution)

    def _fit(self, frame: ModelFrame, ridge: np.ndarray, max_iter: int) -> "CoxState":
        return fit_state(frame, self.ties, ridge, max_iter)


def fit_state(frame: ModelFrame, ties: str, ridge: PerColumn = 0.0, max_iter: int = MAX_ITER) -> CoxState:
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
