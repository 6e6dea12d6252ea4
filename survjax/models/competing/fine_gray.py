"""The Fine-Gray model of one cause."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from survjax import core
from survjax.core.competing.fine_gray import fine_gray_baseline, fine_gray_data
from survjax.core.cox.prediction import HazardParts
from survjax.core.risk.sets import unsort_rows
from survjax.frames.frame import ModelFrame
from survjax.frames.table import as_table, read_argument
from survjax.messages import show_rows, warn
from survjax.models.common.clusters import groups_subjects, inflation
from survjax.models.common.curves import Steps, steps_of, with_origin
from survjax.models.common.estimates import checked_estimates
from survjax.models.common.inference import Regression
from survjax.models.common.influence import by_clusters, merged_clusters, relative_shifts, sums_by_step
from survjax.models.common.options import read_ridge
from survjax.models.common.sample import Sample, case_weights, pad, padded_sample, sum_by
from survjax.models.common.terms import TermTests
from survjax.models.competing.joint import Joint, Options, joined, of_cause
from survjax.models.cox.censoring import drives_censoring
from survjax.models.cox.curves import CoxCurves
from survjax.models.cox.index import LinearIndex
from survjax.models.cox.profiles import HazardRatios
from survjax.models.saving.pooling import Counts
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

MAX_GROUP_CELLS = 10**8


def _fit(sample: Sample, competing: Array, groups: Array | None, ridge: Array, max_iter: Any) -> core.FineGrayFit:
    options = {"offset": sample.offset, "max_iter": max_iter, "groups": groups}
    return core.fine_gray_fit(sample.XT.T, sample.risk, competing, sample.weights, ridge, **options)


def _baseline(coef: Array, sample: Sample, competing: Array, groups: Array | None) -> tuple[Array, ...]:
    data = fine_gray_data(sample.XT.T, sample.risk, competing, sample.weights, offset=sample.offset, groups=groups)
    return fine_gray_baseline(coef, data), data.cox.centre, data.follow_up, unsort_rows(data.carried, sample.risk)


@dataclass(frozen=True, repr=False, eq=False)
class FineGrayModel(Regression, HazardRatios, TermTests):
    """Subdistribution hazard ratios, with the sandwich variance of R's cmprsk. `loglik` is a pseudo-likelihood."""

    loglik: float
    n_events: int
    _sample: Sample
    _competing: np.ndarray
    _groups: np.ndarray | None = None  # (padded rows, censoring groups)
    _clustered: tuple[ModelFrame, np.ndarray] | None = None  # the rows and their influences, if clusters join subjects
    _frame: ModelFrame | None = None  # the first release did not keep it
    robust = True

    @property
    def _fitted(self) -> ModelFrame:
        if self._frame is None:
            raise ValueError("An earlier release pickled this fit without its rows. Fit it again.")
        return self._frame

    @property
    def _coding(self) -> Any:
        return None if self._frame is None else self._frame.coding

    def tests(self) -> pd.DataFrame:
        """The Wald test that all coefficients are zero. A pseudo-likelihood gives no other."""
        return pd.DataFrame([self._estimates.wald_test()], ["wald"])

    @cached_property
    def _baseline(self) -> tuple[Steps, HazardParts, np.ndarray, np.ndarray]:
        """The steps; the sums there; the centre of X; and the covariance that goes with them."""
        steps, positions = steps_of(self._sample.risk, int(np.count_nonzero(self._sample.weights)))
        coef = self._estimates.coef
        sums, centre, follow_up, carried = run(_baseline, coef, self._sample, self._competing, self._groups)
        sums = sums[positions]
        parts = HazardParts(sums[:, 0], sums[:, 0], sums[:, 1], sums[:, 2:])
        covariance = self._estimates.covariance
        if self._clustered is not None:
            frame, influence = self._clustered
            codes, (low, end) = merged_clusters(frame, len(sums)), steps.bounds(frame.stratum_codes)
            first = np.maximum(steps.locate_observed(frame.time, frame.stratum_codes) + 1, low)  # where it is carried
            eta = (frame.X - centre) @ coef + (0 if frame.offset is None else frame.offset)
            masses, kept = carried[: len(frame)].T * case_weights(frame) * np.exp(eta), 0.0
            for mass, curve in zip(masses, follow_up[positions].T):
                total = np.cumsum(
                    sums_by_step(first, codes, mass, len(sums) + 1) - sums_by_step(end, codes, mass, len(sums) + 1),
                    axis=0,
                )
                kept += curve[:, None] * total[:-1]
            shifts = inflation(frame) * relative_shifts(frame, eta, codes, steps, kept)
            parts, covariance = by_clusters(parts, steps, shifts, sum_by(codes, influence))
        return steps, HazardParts(*map(with_origin, parts)), centre, covariance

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

    @property
    def _curves(self) -> CoxCurves:
        steps, parts, centre, covariance = self._baseline
        return CoxCurves(LinearIndex(None, self._estimates.coef, centre), steps, parts, covariance, 1.0)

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


def _indicators(frame: ModelFrame, codes: np.ndarray | None) -> np.ndarray | None:
    return None if codes is None else pad(codes == np.arange(codes.max() + 1)[:, None], padded_size(len(frame))).T


def _within(frame: ModelFrame, groups: np.ndarray | None) -> np.ndarray | None:
    """The codes of the rows that share a censoring curve."""
    return frame.strata if groups is None else groups + (groups.max() + 1) * frame.stratum_codes


def require_one_row_each(frame: ModelFrame, subjects: np.ndarray | None) -> None:
    """After a competing failure a covariate has no path, so start times can only be those of delayed entry."""
    assert frame.start is not None
    if subjects is None:
        follows_on = (frame.status[:-1] == 0) & (frame.time[:-1] == frame.start[1:])
        has_histories = np.isin(frame.start, frame.time[frame.status == 0]).mean() > 0.2 and follows_on.mean() > 0.2
    else:
        has_histories = subjects.max() + 1 < len(frame)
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
    fits: dict[Any, FineGrayModel] = {}
    groups = _indicators(frame, options.censoring_groups)
    is_clustered = groups_subjects(frame)
    influences, ridge = [], read_ridge(options.ridge, frame.names)
    for number, cause in enumerate(causes, start=1):
        sample = padded_sample(own := of_cause(frame, number))
        competing = pad((frame.status > 0) & (frame.status != number), len(sample.weights))
        found = run(_fit, sample, competing, groups, ridge, np.int32(options.max_iter))
        influence = found.influence[: len(frame)]
        if not options.robust and frame.weights is not None:
            influence = influence / np.sqrt(frame.weights)[:, None]  # the weights count identical subjects
        influence = inflation(frame) * influence
        influences.append(sum_by(frame.cluster, influence))
        estimates = checked_estimates(frame.names, found, influences[-1].T @ influences[-1], f"Cause {cause!r}")
        rows = sample, competing, groups, (own, influence) if is_clustered else None, own
        fits[cause] = FineGrayModel(estimates, float(found.loglik), int(sample.risk.event.sum()), *rows)
    columns = np.arange(len(causes) * len(ridge)).reshape(len(causes), len(ridge))
    return Joint(fits, joined(fits, influences), columns, np.nan, None)
