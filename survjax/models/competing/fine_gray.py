"""The Fine-Gray model of one cause."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from survjax import core
from survjax.core.competing.fine_gray import FineGrayData, fine_gray_baseline, fine_gray_data, fine_gray_expected
from survjax.core.cox.prediction import HazardParts
from survjax.core.inference.baseline import sums_by_step
from survjax.core.inference.sandwich import sum_by
from survjax.core.numerics.arrays import take
from survjax.core.numerics.newton import MAX_ITER
from survjax.core.refits.bootstrap import Scheme, row_counts
from survjax.core.risk.sets import unsort_rows
from survjax.frames.frame import ModelFrame
from survjax.frames.table import as_table, read_argument
from survjax.messages import show_rows, warn
from survjax.models.common.options import read_ridge
from survjax.models.common.sample import Sample, pad, padded_sample
from survjax.models.common.steps import steps_of, with_origin
from survjax.models.competing.joint import Joint, Options, joined, of_cause, own_estimator
from survjax.models.contracts import Estimator, Program, Progress, Ranking, Refits
from survjax.models.cox.censoring import drives_censoring
from survjax.models.inference.clusters import inflation, merged_units, robust_covariance, unit_shifts
from survjax.models.inference.estimates import checked_estimates
from survjax.models.prediction.pooling import Counts
from survjax.models.prediction.proportional import LinearIndex, ProportionalHazards, centred_index
from survjax.models.resampling.draws import in_one_batch, status_beside
from survjax.models.results.fitted import Tested
from survjax.models.results.ratios import HazardRatios
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

MAX_GROUP_CELLS = 10**8


def _fit(sample: Sample, competing: Array, groups: Array | None, ridge: Array, max_iter: Any) -> core.FineGrayFit:
    options = {"offset": sample.offset, "max_iter": max_iter, "groups": groups}
    return core.fine_gray_fit(sample.XT.T, sample.risk, competing, sample.weights, ridge, **options)


def _data(sample: Sample, competing: Array, groups: Array | None) -> FineGrayData:
    return fine_gray_data(sample.XT.T, sample.risk, competing, sample.weights, offset=sample.offset, groups=groups)


def _baseline(coef: Array, sample: Sample, competing: Array, groups: Array | None) -> tuple[Array, ...]:
    data = _data(sample, competing, groups)
    return fine_gray_baseline(coef, data), data.cox.centre, data.follow_up, unsort_rows(data.carried, sample.risk)


def _expected(coef: Array, sample: Sample, competing: Array, groups: Array | None) -> Array:
    return fine_gray_expected(coef, _data(sample, competing, groups))


def _refit(
    number: Array, ridge: Array, aliased: Array, scheme: Scheme, sample: Sample, *rest: Any
) -> tuple[Array, Array]:
    fit = _fit(sample._replace(weights=sample.weights * row_counts(number, scheme)), *rest, ridge, MAX_ITER)  # type: ignore[call-arg]
    return fit.coef, status_beside(fit, aliased)


def _risks(
    number: Array, coef: Array, times: Array, places: Array, scheme: Scheme, sample: Sample, *rest: Any
) -> Array:
    risk, coef = sample.risk, take(coef, places)
    sums, centre, *_ = _baseline(coef, sample._replace(weights=sample.weights * row_counts(number, scheme)), *rest)
    strata = None if risk.stratum is None else unsort_rows(risk.stratum, risk)[None, :]
    eta = coef @ (sample.XT - centre[:, None]) + (0 if sample.offset is None else sample.offset)
    return -jnp.expm1(-core.step_at(sums[:, 0], risk, times[:, None], strata) * jnp.exp(eta)[None, :])


def _arrays(frame: ModelFrame, competing: np.ndarray, groups: np.ndarray | None, snug: bool) -> tuple:
    size = padded_size(len(frame), snug)
    indicators = None if groups is None else pad(groups == np.arange(groups.max() + 1)[:, None], size).T
    return padded_sample(frame, snug), pad(competing, size), indicators


@dataclass(frozen=True, eq=False)
class FineGrayEstimator:
    """Of one cause, whose failures are the frame's events."""

    frame: ModelFrame
    competing: np.ndarray
    groups: np.ndarray | None  # the codes of the censoring groups
    ridge: np.ndarray
    fit: Any  # a `FineGrayFit` of NumPy arrays

    def units(self) -> np.ndarray:
        """As in `Estimator`, like the methods that follow."""
        return self.frame.units

    def influence(self) -> np.ndarray:
        """With each row's part in the curve of censoring."""
        return self.fit.influence[: len(self.frame)]

    def expected(self) -> np.ndarray:
        """Those who fail from another cause stay at risk, with their weights."""
        arrays = _arrays(self.frame, self.competing, self.groups, False)
        return run(_expected, self.fit.coef, *arrays)[: len(self.frame), None]

    def rankings(self) -> list[Ranking]:
        """Those who fail from another cause never fail from this one (Wolbers and others 2009)."""
        frame = replace(self.frame, time=np.where(self.competing, self.frame.time.max(), self.frame.time))
        return [Ranking(frame, centred_index(frame.X, frame.offset, frame.X.mean(axis=0), self.fit.coef))]

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """Each has its own curve of censoring."""
        shared = self.ridge, self.fit.aliased, scheme, *_arrays(self.frame, self.competing, self.groups, True)
        return in_one_batch(Program(_refit, shared), count, advance)

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """From the coefficients of all causes, of which this one has that number."""
        places = (cause or 0) * len(self.ridge) + np.arange(len(self.ridge))
        return Program(_risks, (places, scheme, *_arrays(self.frame, self.competing, self.groups, True)))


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
        sums, centre, follow_up, carried = run(_baseline, coef, self._sample, self._competing, self._groups)
        sums = with_origin(sums[positions])
        parts = HazardParts(sums[:, 0], sums[:, 0], sums[:, 1], sums[:, 2:])
        curves = ProportionalHazards(LinearIndex(None, coef, centre), steps, parts, self._estimates.covariance)
        if self._clustered is None or not errors:
            return curves
        (frame, influence), count = self._clustered, len(positions)
        codes, (low, end) = merged_units(frame, count), steps.bounds(frame.stratum_codes)
        first = np.maximum(steps.locate_observed(frame.time, frame.stratum_codes) + 1, low)  # where it is carried
        eta, kept = curves.index(frame.X, frame.offset), 0.0
        for mass, curve in zip(carried[: len(frame)].T * frame.case_weights * np.exp(eta), follow_up[positions].T):
            joins, leaves = (sums_by_step(at, codes, mass, count + 1, codes.max() + 1) for at in (first, end))
            kept += curve[:, None] * np.cumsum(joins - leaves, axis=0)[:-1]
        return curves.by_units(inflation(frame) * sum_by(codes, influence), unit_shifts(frame, eta, codes, steps, kept))

    def _counts(self) -> Counts:
        """Those who failed from other causes are at risk in part, so the counts come from a null baseline."""
        sample = self._sample
        plain = sample._replace(weights=1.0 * (sample.weights != 0), offset=None)
        steps, positions = steps_of(sample.risk, int(np.count_nonzero(sample.weights)))
        hazard = with_origin(
            run(_baseline, np.zeros(len(plain.XT)), plain, self._competing, self._groups)[0][positions, 0]
        )
        places = np.arange(len(positions))
        jumps = hazard[places] - hazard[steps.before(places)]
        failures = positions - sample.risk.first[positions] + 1
        return Counts(failures, (failures / jumps).round(6), jumps, failures)

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [self.summary(), f"Log pseudo-likelihood {self.loglik:.2f}", *self._notes()]


def read_censoring_groups(frame: ModelFrame, data: Any, given: Any) -> np.ndarray:
    """The fitted rows' groups, as codes."""
    name, values = read_argument(as_table(data), "censoring_groups", given)
    codes, labels = pd.factorize(values[frame.kept])
    if (missing := codes < 0).any():
        raise ValueError(f"{name!r} is missing in {show_rows(frame.index, missing)}. Give each a censoring group.")
    most = min(max(len(frame) // 10, 2), MAX_GROUP_CELLS // (len(frame) * (len(frame.names) + 1)))
    if len(labels) > max(most, 1):
        raise ValueError(
            f"{name!r} has {len(labels):,} values, and each needs a censoring curve. The limit here is {most:,}: merge "
            "groups, or cut a number into a few."
        )
    return codes


def _within(frame: ModelFrame, groups: np.ndarray | None) -> np.ndarray | None:
    """The codes of the rows that share a censoring curve."""
    return frame.strata if groups is None else groups + (groups.max() + 1) * frame.stratum_codes


def require_one_row_each(frame: ModelFrame, data: Any, id: Any) -> None:
    """After a competing failure a covariate has no path, so start times can only be those of delayed entry."""
    assert frame.start is not None
    if id is None:
        follows_on = (frame.status[:-1] == 0) & (frame.time[:-1] == frame.start[1:])
        has_histories = np.isin(frame.start, frame.time[frame.status == 0]).mean() > 0.2 and follows_on.mean() > 0.2
    else:
        has_histories = pd.Series(read_argument(as_table(data), "id", id)[1][frame.kept]).duplicated().any()
    if has_histories:
        raise ValueError(
            "The Fine-Gray model takes one (start, stop] row a subject, for delayed entry, and these seem to have "
            "several. Use model='cox' or 'piecewise'; or if they have not, name the subjects with id=."
        )


def fine_gray(frame: ModelFrame, causes: tuple, options: Options) -> Joint:
    """A model for each cause, against all the others."""
    if column := drives_censoring(frame, _within(frame, options.censoring_groups)):
        warn(
            f"Censoring depends strongly on the covariates, most on {column}, which biases the Fine-Gray model. Give "
            "groups of it as censoring_groups=, or use model='cox'."
        )
    fits, influences = {}, []
    ridge, groups = read_ridge(options.ridge, frame.names), options.censoring_groups
    for number, cause in enumerate(causes, start=1):
        own, competing = of_cause(frame, number), (frame.status > 0) & (frame.status != number)
        arrays = _arrays(own, competing, groups, False)
        estimator = FineGrayEstimator(
            own, competing, groups, ridge, run(_fit, *arrays, ridge, np.int32(options.max_iter))
        )
        # Unless the fit is robust, the weights count identical subjects.
        influences.append(estimator.influence() / (1 if options.robust else np.sqrt(frame.case_weights)[:, None]))
        estimates = checked_estimates(
            frame.names, estimator.fit, robust_covariance(frame, influences[-1]), f"Cause {cause!r}"
        )
        rows: Any = *arrays, (own, influences[-1]) if options.robust else None, own, estimator
        fits[cause] = FineGrayModel(estimates, float(estimator.fit.loglik), int(own.status.sum()), *rows)
    columns = np.arange(len(causes) * len(ridge)).reshape(len(causes), len(ridge))
    return Joint(
        fits, joined(fits, frame, influences), columns, np.nan, None, tuple(fit._estimator for fit in fits.values())
    )
