"""The Fine-Gray model of one cause."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from survjax.core.cox.prediction import HazardParts
from survjax.core.curves.pooling import Counts
from survjax.core.inference.baseline import AtSteps, Spell
from survjax.core.programs.competing import (
    fine_gray_expectations,
    fine_gray_risks,
    fine_gray_sums,
    fit_fine_gray,
    refit_fine_gray,
)
from survjax.core.programs.cox import Sample
from survjax.core.programs.resampling import Program
from survjax.core.refits.bootstrap import Scheme
from survjax.frames.arguments import read_ridge
from survjax.frames.causes import of_cause
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import Steps, steps_of, with_origin
from survjax.messages import warn
from survjax.models.competing.joint import Joint, Options, joined, own_estimator
from survjax.models.contracts import Estimator, Influence, Progress, Ranking, Refits
from survjax.models.cox.censoring import drives_censoring
from survjax.models.inference.estimates import checked_estimates, with_robust_errors
from survjax.models.inference.jumps import on_jumps, rows_at_steps, unit_shifts
from survjax.models.prediction.proportional import LinearIndex, ProportionalHazards, centred_index
from survjax.models.resampling.draws import in_one_batch
from survjax.models.results.fitted import Tested
from survjax.models.results.ratios import HazardRatios
from survjax.models.sample import pad, padded_sample
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run


def _arrays(frame: ModelFrame, competing: np.ndarray, groups: np.ndarray | None, snug: bool) -> tuple:
    size = padded_size(len(frame), snug)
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
    groups: np.ndarray | None  # the codes of the censoring groups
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

    def influence_on_curves(self, steps: Steps | None, cause: int | None = None) -> Influence:
        """On the baseline, it takes the censoring weights as known."""
        assert steps is not None
        arrays = _arrays(self.frame, self.competing, self.groups, False)
        on_coefficients, on_baseline = (
            self.corrected_influence(),
            on_jumps(self.frame, _at_steps(self.frame, self.fit.coef, arrays, steps)),
        )
        return lambda gradient: on_coefficients @ gradient.parameters + on_baseline(gradient.jumps[:, 0])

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
        shared = self.ridge, self.fit.aliased, scheme, *_arrays(self.frame, self.competing, self.groups, True)
        return in_one_batch(Program(refit_fine_gray, shared), count, advance)

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """From the coefficients of all causes, of which this one has that number."""
        places = (cause or 0) * len(self.ridge) + np.arange(len(self.ridge))
        return Program(fine_gray_risks, (places, scheme, *_arrays(self.frame, self.competing, self.groups, True)))


@dataclass(frozen=True, repr=False, eq=False)
class FineGrayModel(Tested, HazardRatios):
    """Subdistribution hazard ratios, with the sandwich variance of R's cmprsk. `loglik` is a pseudo-likelihood."""

    loglik: float
    n_events: int = field()
    _sample: Sample
    _competing: np.ndarray
    _groups: np.ndarray | None = None  # (padded rows, censoring groups)
    _clustered: tuple[ModelFrame, np.ndarray] | None = None  # the rows and their influences, for robust bands
    _frame: ModelFrame | None = None  # the first release did not keep it
    _own: FineGrayEstimator | None = None  # nor the second this

    robust = True
    _ratio_in_words = "subdistribution hazard ratio"

    @property
    def _estimator(self) -> Estimator:
        return own_estimator(self._own)

    @property
    def _fitted(self) -> ModelFrame:
        return self._estimator.frame if self._frame is None else self._frame

    def _curves(self, errors: bool) -> ProportionalHazards:
        """The baseline takes the censoring weights as known."""
        steps, positions = steps_of(self._sample.risk, int(np.count_nonzero(self._sample.weights)))
        coef = self._estimates.coef
        sums, centre, *_ = run(fine_gray_sums, coef, self._sample, self._competing, self._groups)
        sums = with_origin(sums[positions])
        parts = HazardParts(sums[:, 0], sums[:, 0], sums[:, 1], sums[:, 2:])
        curves = ProportionalHazards(LinearIndex(None, coef, centre), steps, parts, self._estimates.covariance)
        if self._clustered is None or not errors:
            return curves
        frame, influence = self._clustered
        sampling, rows = Sampling(frame), _at_steps(frame, coef, (self._sample, self._competing, self._groups), steps)
        codes = sampling.merged_units(len(positions))
        return curves.by_units(sampling.errors(influence, codes), unit_shifts(sampling, rows, codes))

    def _counts(self) -> Counts:
        """Those who failed from other causes are at risk in part, so the counts come from a null baseline."""
        sample = self._sample
        plain = sample._replace(weights=1.0 * (sample.weights != 0), offset=None)
        steps, positions = steps_of(sample.risk, int(np.count_nonzero(sample.weights)))
        hazard = with_origin(
            run(fine_gray_sums, np.zeros(len(plain.XT)), plain, self._competing, self._groups)[0][positions, 0]
        )
        places = np.arange(len(positions))
        jumps = hazard[places] - hazard[steps.before(places)]
        failures = positions - sample.risk.first[positions] + 1
        return Counts(failures, (failures / jumps).round(6), jumps, failures)

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [self.summary(), f"Log pseudo-likelihood {self.loglik:.2f}", *self._notes()]


def _within(frame: ModelFrame, groups: np.ndarray | None) -> np.ndarray | None:
    """The codes of the rows that share a censoring curve."""
    return frame.strata if groups is None else groups + (groups.max() + 1) * frame.stratum_codes


def fine_gray(frame: ModelFrame, causes: tuple, options: Options) -> Joint:
    """A model for each cause, against all the others."""
    if column := drives_censoring(frame, _within(frame, options.censoring_groups)):
        warn(
            f"Censoring depends strongly on the covariates, most on {column}, which biases the Fine-Gray model. Give "
            "groups of it as censoring_groups=, or use model='cox'."
        )
    fits, influences = {}, []
    ridge = read_ridge(options.ridge, frame.names)
    groups = options.censoring_groups
    for number, cause in enumerate(causes, start=1):
        own = of_cause(frame, number)
        competing = (frame.status > 0) & (frame.status != number)
        arrays = _arrays(own, competing, groups, False)
        estimator = FineGrayEstimator(
            own, competing, groups, ridge, run(fit_fine_gray, *arrays, ridge, np.int32(options.max_iter))
        )
        estimates = checked_estimates(frame.names, estimator.fit, estimator.fit.covariance, f"Cause {cause!r}")
        estimates = with_robust_errors(estimates, estimator)[0]
        influences.append(estimator.corrected_influence())
        rows: Any = *arrays, (own, influences[-1]) if options.robust else None, own, estimator
        fits[cause] = FineGrayModel(estimates, float(estimator.fit.loglik), int(own.status.sum()), *rows)
    columns = np.arange(len(causes) * len(ridge)).reshape(len(causes), len(ridge))
    return Joint(
        fits, joined(fits, frame, influences), columns, np.nan, None, tuple(fit._estimator for fit in fits.values())
    )
