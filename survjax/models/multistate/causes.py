"""The four fits behind `competing_risks`. Those with free cause-specific baselines are multi-state models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.core.inference.resampling import Program, Scheme
from survjax.core.inference.sandwich import covariance_root
from survjax.core.multistate.programs import rate_risks, shared_risks
from survjax.frames.arguments import read_ridge
from survjax.frames.causes import of_cause
from survjax.frames.formula.terms import Term
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.copies import stacked
from survjax.frames.rows.rounding import warn_of_coarse_times
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import with_origin
from survjax.messages import silenced
from survjax.models.contracts.estimator import Estimator
from survjax.models.cox.state import fit_state
from survjax.models.inference.estimates import Estimates
from survjax.models.multistate.estimator import TransitionsEstimator, fit_transitions
from survjax.models.multistate.fine_gray import FineGrayCauses, Subdistribution, fit_causes
from survjax.models.multistate.joint import JointEstimator, Options, block_diagonal, parts_of
from survjax.models.multistate.piecewise import RatesEstimator, fit_rates, period_hazards
from survjax.models.multistate.plan import separate
from survjax.models.multistate.transitions import Transitions
from survjax.models.results.fit import Fit
from survjax.models.results.labels import Labels
from survjax.models.results.model import Model
from survjax.models.results.regression import Regression
from survjax.models.sample import pad, padded_sample, sized

_MIDPOINTS = "move them to the middle of their unit"


@dataclass(frozen=True, repr=False, eq=False)
class CauseCoefficients(Regression):
    """One cause's part of a model with shared coefficients. `Intercept` is its log rate over the first cause's."""

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [self.summary(), *self._notes()]


class CauseFits(NamedTuple):
    """All causes together."""

    estimator: JointEstimator
    estimates: Estimates
    results: Sequence[Regression]  # of each cause
    hazards: TransitionsEstimator | Transitions | list[Subdistribution]  # what the curves come from


class SharedBaseline(TransitionsEstimator):
    """One part, which has a copy of the rows for each cause."""

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        copied = self.parts[0].estimator.frame
        copies = pad(np.arange(len(copied)).reshape(-1, len(self.frame)), len(scheme.units)).T
        sample = padded_sample(copied, snug=True)
        return Program(shared_risks, (copies, sized(scheme, copied), sample, self.rule, cause, self.options.step))

    def with_terms(self, terms: Sequence[Term]) -> Estimator:
        return _refitted(shared_baseline, self, terms)


@dataclass(frozen=True, eq=False)
class CauseRates(JointEstimator[RatesEstimator]):
    """Piecewise rates: a part for each cause, or one part for a baseline that they share."""

    loading: np.ndarray  # (periods, causes, P) marks the parameters in each log rate at X = 0

    has_likelihood = True

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        frame, size = self.frame, len(scheme.units)
        edges = np.concatenate([[-np.inf], self.parts[0].estimator.cuts, [np.inf]])
        rows = np.resize(frame.X, (size, len(frame.names))), pad(frame.offsets, size)
        return Program(rate_risks, (rows, self.loading, self.columns, edges, cause))

    def with_terms(self, terms: Sequence[Term]) -> Estimator:
        return _refitted(piecewise if len(self.parts) == len(self.columns) else shared_baseline, self, terms)

    def hazards(self, estimates: Estimates) -> Transitions:
        """With a root of the covariance that stays accurate far from X = 0."""
        parts = [part.estimator for part in self.parts]
        if self.options.robust:
            root = Sampling(self.frame).root(self.corrected_influence())
        else:
            root = block_diagonal([part.to_origin @ covariance_root(part.fit.covariance) for part in parts])
        return period_hazards(self.frame, parts[0].cuts, estimates.coef, self.columns, self.loading, root)


def _refitted(fit: Callable[..., CauseFits], whole: JointEstimator, terms: Sequence[Term]) -> Estimator:
    frame, options = whole.smaller(terms)
    with silenced():
        return fit(frame, tuple(range(len(whole.columns))), options).estimator


def _places(results: Sequence[Fit], frame: ModelFrame) -> np.ndarray:
    """Of the formula's columns, which come last in each of some separate fits."""
    places = np.arange(sum(len(own.coef) for own in results)).reshape(len(results), len(results[0].coef))
    return places[:, places.shape[1] - len(frame.names) :]


def _joined(estimator: JointEstimator, results: Sequence[Fit], causes: tuple, robust: bool) -> Estimates:
    parts = [own._model.estimates for own in results]
    return estimator.joined(
        parts, [f"{cause}: {name}" for cause, own in zip(causes, parts) for name in own.names], robust
    )


def cause_specific_cox(frame: ModelFrame, causes: tuple, options: Options) -> CauseFits:
    """Hempenius and Mulder's equation 3.6, for each cause."""
    options = options._replace(plan=options.plan or separate(frame, tuple(map(str, causes))))
    found = fit_transitions(frame, options, [f"Cause {cause!r}" for cause in causes])
    return CauseFits(*found, found.estimator)


def fine_gray(frame: ModelFrame, causes: tuple, options: Options) -> CauseFits:
    """Fine and Gray's model of each cause."""
    results = fit_causes(frame, causes, options)
    parts = parts_of([own._model.fitted for own in results], len(frame))
    estimator = FineGrayCauses(frame, parts, _places(results, frame), options)
    return CauseFits(estimator, _joined(estimator, results, causes, True), results, [own._baseline for own in results])


def piecewise(frame: ModelFrame, causes: tuple, options: Options) -> CauseFits:
    """Equation 3.11, with an intercept for each cause and period."""
    cuts = np.zeros(0) if options.cuts is None else options.cuts
    results = [fit_rates(of_cause(frame, k + 1), cuts, options, f"Cause {cause!r}") for k, cause in enumerate(causes)]
    warn_of_coarse_times(frame, _MIDPOINTS)
    unit = np.eye(sum(len(own.coef) for own in results))
    loading = unit.reshape(len(causes), -1, len(unit))[:, : len(cuts) + 1].swapaxes(0, 1)
    parts = parts_of([own._model.fitted for own in results], len(frame))
    estimator = CauseRates(frame, parts, _places(results, frame), options, loading)
    estimates = _joined(estimator, results, causes, options.robust)
    return CauseFits(estimator, estimates, results, estimator.hazards(estimates))


def shared_baseline(frame: ModelFrame, causes: tuple, options: Options) -> CauseFits:
    """Equation 2.28. The one baseline is left free, or is constant between the cuts."""
    count, copies, p = len(causes), stacked(frame, causes), len(frame.names)
    ridge = np.append(np.zeros(count - 1), np.tile(read_ridge(options.ridge, frame.names), count))
    periods = 0 if options.cuts is None else len(options.cuts) + 1
    intercepts = np.append(-1, periods + np.arange(count - 1))
    columns = periods + count - 1 + np.arange(count * p).reshape(count, p)

    def results(estimates: Estimates) -> list[Regression]:
        places = [columns[0], *map(np.append, intercepts[1:], columns[1:])]
        parts = (estimates.part(own, ("Intercept", *frame.names)[1 + p - len(own) :]) for own in places)
        return [CauseCoefficients(Model(part, Labels(None))) for part in parts]

    if options.cuts is None:
        state = fit_state(copies, options.ties, ridge, options.max_iter)
        free = SharedBaseline(frame, parts_of([state], len(frame)), columns, options, np.zeros(count, int), intercepts)
        return CauseFits(free, estimates := state.estimates(options.robust), results(estimates), free)
    model = fit_rates(copies, options.cuts, options._replace(ridge=ridge), "Cause 'any'")._model
    warn_of_coarse_times(frame, _MIDPOINTS)
    unit = np.eye(len(model.estimates.names))
    loading = unit[:periods, None] + with_origin(unit)[intercepts]
    rates = CauseRates(frame, parts_of([model.fitted], len(frame)), columns, options, loading)
    return CauseFits(rates, model.estimates, results(model.estimates), rates.hazards(model.estimates))
