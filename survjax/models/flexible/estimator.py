"""The `Estimator` of a Royston-Parmar model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from survjax.core.inference.resampling import Program, Scheme
from survjax.core.inference.sandwich import covariance_root
from survjax.core.numerics.newton import MAX_ITER, Solution, Start, has_maximum
from survjax.core.parametric.flexible import FlexibleRows, SplineLayout, flexible_risks, flexible_scores, solve_flexible
from survjax.frames.formula.terms import Term
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Names
from survjax.messages import Unavailable, show, silenced
from survjax.models.contracts.estimator import Estimator, Ranking, Refits
from survjax.models.contracts.predictor import Progress
from survjax.models.flexible.forecaster import varying_terms
from survjax.models.flexible.predictor import FlexibleTimes
from survjax.models.inference.estimates import Estimates, checked_estimates
from survjax.models.prediction.proportional import centred_index
from survjax.models.prediction.quantities import expected_since_entry
from survjax.models.refits import in_one_batch
from survjax.models.sample import pad, pad_rows, refit_size
from survjax.runtime.padding import padded_size, thinning
from survjax.runtime.programs import run

_SHAPES = 3.0, 8.0  # of further starts. On the scale of age, hazards rise steeply
_GAIN = 1e-7  # in the log-likelihood, for a maximum to count as another one
_FAR, _EDGE_GAP = 12.0, 1e-2  # further out, predictions lose digits; and how far short of the limit this may be


@dataclass(frozen=True, eq=False)
class FlexibleEstimator(Estimator):
    """The core fits a centred design, and `to_origin` undoes that."""

    frame: ModelFrame
    background: np.ndarray | None
    scale: str
    layout: SplineLayout
    max_iter: int

    HAS_RIDGE: ClassVar[bool] = False
    has_likelihood = True

    @cached_property
    def solution(self) -> Any:
        """The best of several searches, if delayed entry or a background hazard can give several maxima."""
        frame, shared = self.frame, self._model(padded_size(len(self.frame)))

        def search(start: Start | np.ndarray) -> Solution:
            return run(solve_flexible, *shared, start, np.int32(self.max_iter))

        found = search(first := self._weibull(1))
        if self.max_iter and (self.background is not None or shared[0].entry is not None):
            line = np.arange(len(first)) < len(frame.names)
            line[self._intercept : self._intercept + 2] = True
            starts = [np.asarray(search(Start(first, line)).coef), *map(self._weibull, _SHAPES)]
            for other in (search(Start.at(start)) for start in starts):
                found = other if other.value > found.value + _GAIN or np.isnan(found.value) else found
        if self.max_iter and self.scale == "hazard" and frame.start is not None and (frame.start > 0).all():
            edge, is_lost = search(self._at_edge), found.infinite[self._intercept]
            found = edge if has_maximum(edge.status) and edge.value > found.value - is_lost * _EDGE_GAP else found
        if found.aliased[self._intercept :].any():
            raise ValueError("The times do not identify so flexible a baseline. Lower df, or take out terms of time.")
        return found

    def _weibull(self, shape: float) -> np.ndarray:
        """The parameters of a hazard with this shape and no effects, which expects as many events as there are."""
        frame, k = self.frame, self._intercept
        unit, init = np.exp(self._centre[k + 1]), np.zeros(len(self._centre))
        spans = (frame.time / unit) ** shape - (0 if frame.start is None else frame.start.clip(0) / unit) ** shape
        init[k : k + 2] = np.log(self._events_per(spans)), shape
        return init

    def _events_per(self, spans: np.ndarray) -> float:
        frame = self.frame
        return frame.case_weights @ frame.status / (frame.case_weights * np.exp(frame.offsets) @ spans)

    @property
    def _at_edge(self) -> Start:
        """If nobody is seen from time 0, the likelihood may rise for ever with the hazard before the first entry.

        The hazard after it has a limit all the same, and so do the ratios. Holding the intercept far out gives those.
        """
        frame, k = self.frame, self._intercept
        init, rate = np.zeros(len(self._centre)), self._events_per(np.log(frame.time / frame.start))
        init[k : k + 2] = _FAR + np.log(rate), np.exp(-_FAR)
        return Start(init, np.arange(len(init)) != k)

    @property
    def is_at_edge(self) -> bool:
        """Whether the intercept was held as in `_at_edge`, so that only survival after some time is known."""
        return not self.solution.covariance[self._intercept, self._intercept]

    @property
    def to_origin(self) -> np.ndarray:
        """From the core's parameters to those at X = 0."""
        matrix = np.eye(len(self._centre))
        matrix[self._intercept] -= self._centre
        return matrix

    @cached_property
    def model(self) -> FlexibleTimes:
        """With the errors from the information."""
        root = self.to_origin @ covariance_root(self.solution.covariance)
        return FlexibleTimes(self.scale, self.layout, self.parameters, root)

    @property
    def parameters(self) -> np.ndarray:
        """At X = 0."""
        return self.to_origin @ self.solution.coef

    @property
    def status(self) -> int:
        """How the fit ended."""
        return int(self.solution.status)

    def influence(self) -> np.ndarray:
        """On all the parameters."""
        scores = run(flexible_scores, *self._model(padded_size(len(self.frame))), self.solution.coef)
        return scores[: len(self.frame)] @ self.solution.covariance @ self.to_origin.T

    def expected(self) -> np.ndarray:
        """Since any entry."""
        self._require_all_causes("martingale residuals")
        return expected_since_entry(self.model, self.frame)

    def rankings(self) -> list[Ranking]:
        """By the linear predictor."""
        self._require_all_causes("concordance")
        if len(self.layout.varying):
            raise Unavailable("With varying= the order of risks changes with time. Use validate, at chosen times.")
        coef = self.solution.coef[: len(self.frame.names)]
        return [Ranking(self.frame, centred_index(self.frame.X, self.frame.offset, self._centre, coef))]

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """From the fit's own parameters, with its knots."""
        fit = Program(solve_flexible, (*self._shared, MAX_ITER))
        found = in_one_batch(fit, self.solution.aliased, scheme, count, advance)
        return found._replace(coef=found.coef @ self.to_origin.T)

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """In closed form."""
        self._require_all_causes("validation")
        return Program(flexible_risks, (scheme, *self._shared))

    @property
    def loglik(self) -> float:
        return float(self.solution.value)

    @property
    def df(self) -> int:
        return int((~self.solution.aliased).sum())

    def estimates(self) -> Estimates:
        """Of all the parameters, with warnings of the fit's faults."""
        frame, layout = self.frame, self.layout
        timed = [f"{frame.names[j]}:time[{k}]" for j in layout.varying for k in range(1, len(layout.varying_knots))]
        names = (*frame.names, *timed, *(f"gamma{k}" for k in range(len(layout.knots))))
        cure = "" if self.background is None else "Check that background= is in the unit of the times."
        return checked_estimates(names, self.solution, self.solution.covariance, has_ridge=False, cure=cure)

    def with_terms(self, terms: Sequence[Term]) -> "FlexibleEstimator":
        part = self.frame.with_terms(terms)
        kept = [
            term for term in varying_terms(self.frame.coding, self.layout) if term in part.coding.design.term_columns
        ]
        found = replace(self, frame=part, layout=self.layout._replace(varying=varying_columns(part, kept)))
        with silenced():
            found.estimates()  # which refuses a fit that failed
        return found

    @property
    def choices(self) -> dict[str, object]:
        return {"scale": self.scale}

    @property
    def likelihood(self) -> dict[str, object]:
        return {} if self.background is None else {"background": self.background.tobytes()}

    def extends(self, smaller: Estimator) -> bool:
        if not isinstance(smaller, FlexibleEstimator):
            special_cases = ("weibull", "exponential") if self.scale == "hazard" else ("loglogistic",)
            return smaller.choices["dist"] in special_cases and smaller.frame.strata is None
        own, other = self.layout, smaller.layout
        if self.scale != smaller.scale or not np.isin(other.knots, own.knots).all():
            return False
        if len(other.varying) and not np.isin(other.varying_knots, own.varying_knots).all():
            return False
        return varying_terms(smaller.frame.coding, other).keys() <= varying_terms(self.frame.coding, own).keys()

    def _require_all_causes(self, job: str) -> None:
        if self.background is not None:
            raise Unavailable(f"With background= the model is of only some of the deaths, so it has no {job}.")

    @property
    def _intercept(self) -> int:
        return len(self._centre) - len(self.layout.knots)

    @cached_property
    def _centre(self) -> np.ndarray:
        some = np.flatnonzero(self.frame.status)
        some = some[thinning(len(some), 256)]
        centre = self.layout.design(self.frame.X[some], np.log(self.frame.time[some, None]), xp=np).mean(axis=(0, 1))
        centre[-len(self.layout.knots)] = 0
        return centre

    def _model(self, size: int) -> tuple:
        frame = self.frame
        is_seen = frame.time > 0  # everyone outlives time 0
        entry = None if frame.start is None or not (frame.start > 0).any() else pad(frame.start, size)
        rows = FlexibleRows(
            pad_rows(frame.X, size),
            pad(np.where(is_seen, frame.time, 1), size, 1),
            pad(frame.status, size),
            pad(frame.case_weights * is_seen, size),
            pad(frame.offsets, size),
            entry,
            None if self.background is None else pad(self.background, size),
        )
        return rows, self.layout, self._centre, self.scale

    @property
    def _shared(self) -> tuple:
        coef = self.solution.coef
        return *self._model(refit_size(self.frame)), self._at_edge._replace(coef=coef) if self.is_at_edge else coef


def varying_columns(frame: ModelFrame, varying: Names | None) -> np.ndarray:
    """The columns of the terms whose effects change with time."""
    terms = frame.coding.design.term_columns
    wanted = [varying] if isinstance(varying, str) else list(varying or ())
    if unknown := [term for term in wanted if term not in terms]:
        raise ValueError(f"varying names {show(unknown)}, but the formula's terms are {show(list(terms), 20)}.")
    return np.unique([column for term in wanted for column in terms[term]]).astype(np.int32)
