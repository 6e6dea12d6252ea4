"""The Fine-Gray model of one cause."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from survjax.core.cox.programs.sample import Sample
from survjax.core.curves.pooling import Counts
from survjax.core.curves.proportional import HazardParts
from survjax.core.inference.baseline import AtSteps, Spell
from survjax.core.inference.resampling import Program, Scheme
from survjax.core.multistate.programs import fine_gray_expectations, fine_gray_risks, fine_gray_sums, fit_fine_gray
from survjax.core.numerics.newton import MAX_ITER
from survjax.core.weights.baselines import Censoring
from survjax.frames.arguments import read_ridge
from survjax.frames.causes import of_cause
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import Steps, steps_of, with_origin
from survjax.messages import warn
from survjax.models.contracts.estimator import Estimator, Influence, Ranking, Refits
from survjax.models.contracts.predictor import Progress
from survjax.models.cox.censoring import drives_censoring
from survjax.models.inference.estimates import Estimates, checked_estimates
from survjax.models.inference.jumps import on_jumps, rows_at_steps, unit_shifts
from survjax.models.multistate.joint import JointEstimator, Options
from survjax.models.prediction.proportional import LinearIndex, ProportionalHazards, centred_index
from survjax.models.refits import in_one_batch
from survjax.models.results.fit import Fit
from survjax.models.results.labels import Labels
from survjax.models.results.model import fitted_model
from survjax.models.sample import pad, padded_sample
from survjax.models.weights.censored import CensoringFit
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

SUBDISTRIBUTION = {"hazard ratio": "subdistribution hazard ratio"}


def _arrays(frame: ModelFrame, competing: np.ndarray, groups: np.ndarray | CensoringFit | None, snug: bool) -> tuple:
    size = padded_size(len(frame), snug)
    if isinstance(groups, CensoringFit):
        return padded_sample(frame, snug), pad(competing, size), groups.for_fine_gray(len(frame.names), snug)
    indicators = None if groups is None else pad(groups == np.arange(groups.max() + 1)[:, None], size).T
    return padded_sample(frame, snug), pad(competing, size), indicators


def _at_steps(frame: ModelFrame, coef: np.ndarray, arrays: tuple, steps: Steps) -> AtSteps:
    """The rows, of which those that fail from another cause have a further spell at risk, with fading weights."""
    _, centre, follow_up, carried = run(fine_gray_sums, coef, *arrays)
    rows = rows_at_steps(frame, centred_index(frame.X, frame.offset, centre, coef), steps, "breslow")
    [own], end = rows.spells, steps.bounds(frame.stratum_codes)[1] - 1
    pairs = zip(carried[: len(frame)].T, follow_up[steps_of(arrays[0].risk, len(frame))[1]].T)
    return rows._replace(spells=(own, *(Spell(own.last, end, share * own.mass, curve) for share, curve in pairs)))


@dataclass(frozen=True, eq=False)
class FineGrayEstimator(Estimator):
    """Of one cause, whose failures are the frame's events."""

    frame: ModelFrame
    competing: np.ndarray
    groups: np.ndarray | CensoringFit | None  # the codes of the censoring groups, or a model of censoring
    ridge: np.ndarray
    fit: Any  # a `FineGrayFit` of NumPy arrays

    @property
    def parameters(self) -> np.ndarray:
        """The coefficients."""
        return self.fit.coef

    @property
    def status(self) -> int:
        """How the fit ended."""
        return int(self.fit.status)

    def influence(self) -> np.ndarray:
        """With each row's part in the curve of censoring."""
        return self.fit.influence[: len(self.frame)]

    def influence_on_jumps(self, steps: Steps, baseline: str) -> Callable[[np.ndarray], np.ndarray]:
        """It takes the censoring weights as known."""
        arrays = _arrays(self.frame, self.competing, self.groups, False)
        return on_jumps(self.frame, _at_steps(self.frame, self.fit.coef, arrays, steps))

    def expected(self) -> np.ndarray:
        """Those who fail from another cause stay at risk, with their weights."""
        arrays = _arrays(self.frame, self.competing, self.groups, False)
        return run(fine_gray_expectations, self.fit.coef, *arrays)[: len(self.frame), None]

    def rankings(self) -> list[Ranking]:
        """Those who fail from another cause never fail from this one (Wolbers and others 2009)."""
        frame = replace(self.frame, time=np.where(self.competing, self.frame.time.max(), self.frame.time))
        return [Ranking(frame, centred_index(frame.X, frame.offset, frame.X.mean(axis=0), self.fit.coef))]

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """Each has its own curve of censoring."""
        shared = *_arrays(self.frame, self.competing, self.groups, True), self.ridge, MAX_ITER
        return in_one_batch(Program(fit_fine_gray, shared), self.fit.aliased, scheme, count, advance)

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """From the coefficients of all causes, of which this one has that number."""
        places = (cause or 0) * len(self.ridge) + np.arange(len(self.ridge))
        return Program(fine_gray_risks, (places, scheme, *_arrays(self.frame, self.competing, self.groups, True)))


class FineGrayCauses(JointEstimator[FineGrayEstimator]):
    """The causes' models share no likelihood, and each one's curves rest on it alone."""

    def influence_on_curves(self, steps: Steps | None, cause: int | None = None, baseline: str = "") -> Influence:
        return self.parts[cause or 0].estimator.influence_on_curves(steps)

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        return self.parts[cause or 0].estimator.risks(scheme, cause)


@dataclass(frozen=True, eq=False)
class Subdistribution:
    """What one cause's baseline is worked out from."""

    estimates: Estimates
    sample: Sample
    competing: np.ndarray
    groups: np.ndarray | Censoring | None  # (padded rows, censoring groups)
    clustered: tuple[ModelFrame, np.ndarray] | None  # the rows and their influences, for robust bands

    def curves(self, errors: bool) -> ProportionalHazards:
        """The baseline takes the censoring weights as known."""
        steps, positions = steps_of(self.sample.risk, int(np.count_nonzero(self.sample.weights)))
        coef = self.estimates.coef
        sums, centre, *_ = run(fine_gray_sums, coef, self.sample, self.competing, self.groups)
        sums = with_origin(sums[positions])
        parts = HazardParts(sums[:, 0], sums[:, 0], sums[:, 1], sums[:, 2:])
        curves = ProportionalHazards(LinearIndex(None, coef, centre), steps, parts, self.estimates.covariance)
        if self.clustered is None or not errors:
            return curves
        frame, influence = self.clustered
        sampling, rows = Sampling(frame), _at_steps(frame, coef, (self.sample, self.competing, self.groups), steps)
        codes = sampling.merged_units(len(positions))
        return curves.by_units(sampling.errors(influence, codes), unit_shifts(sampling, rows, codes))

    def counts(self) -> Counts:
        """Those who failed from other causes are at risk in part, so the counts come from a null baseline."""
        sample = self.sample
        plain = sample._replace(weights=1.0 * (sample.weights != 0), offset=None)
        steps, positions = steps_of(sample.risk, int(np.count_nonzero(sample.weights)))
        hazard = with_origin(
            run(fine_gray_sums, np.zeros(len(plain.XT)), plain, self.competing, self.groups)[0][positions, 0]
        )
        places = np.arange(len(positions))
        jumps = hazard[places] - hazard[steps.before(places)]
        failures = positions - sample.risk.first[positions] + 1
        return Counts(failures, (failures / jumps).round(6), jumps, failures)


@dataclass(frozen=True, repr=False, eq=False)
class FineGrayModel(Fit):
    """Subdistribution hazard ratios, with the sandwich variance of R's cmprsk. `loglik` is a pseudo-likelihood."""

    loglik: float
    n_events: int = field()
    _baseline: Subdistribution

    def _printout(self) -> list[str | pd.DataFrame]:
        return [self.summary(), f"Log pseudo-likelihood {self.loglik:.2f}", *self._notes()]


def _within(frame: ModelFrame, groups: np.ndarray | None) -> np.ndarray | None:
    """The codes of the rows that share a censoring curve."""
    return frame.strata if groups is None else groups + (groups.max() + 1) * frame.stratum_codes


def fit_causes(frame: ModelFrame, causes: tuple, options: Options) -> list[FineGrayModel]:
    """A model for each cause, against all the others."""
    ridge, groups, fits = read_ridge(options.ridge, frame.names), options.censoring_groups, []
    if not isinstance(groups, CensoringFit) and (column := drives_censoring(frame, _within(frame, groups))):
        warn(
            f"Censoring depends strongly on the covariates, most on {column}, which biases the Fine-Gray model. Give "
            "its model, as in censoring='~ age', or groups of it as censoring_groups=."
        )
    for number, cause in enumerate(causes, start=1):
        own, competing = of_cause(frame, number), (frame.status > 0) & (frame.status != number)
        sample, marks, indicators = arrays = _arrays(own, competing, groups, False)
        fit = run(fit_fine_gray, *arrays, ridge, np.int32(options.max_iter))
        estimator = FineGrayEstimator(own, competing, groups, ridge, fit)
        estimates = checked_estimates(frame.names, fit, fit.covariance, f"Cause {cause!r}")
        estimates = estimator.with_robust_errors(estimates)[0]
        clustered = (own, estimator.corrected_influence()) if options.robust else None
        model = fitted_model(estimates, estimator, None, True, Labels(frame.coding, words=SUBDISTRIBUTION))
        baseline = Subdistribution(estimates, sample, marks, indicators, clustered)
        fits.append(FineGrayModel(model, float(fit.loglik), int(own.status.sum()), baseline))
    return fits
