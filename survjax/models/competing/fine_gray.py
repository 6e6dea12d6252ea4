"""The Fine-Gray model of one cause."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from survjax import core
from survjax.core.competing.fine_gray import fine_gray_baseline, fine_gray_data
from survjax.core.cox.prediction import HazardParts, predicted_hazard
from survjax.frames.coding import NewRows
from survjax.frames.frame import ModelFrame
from survjax.models.common.curves import Steps, steps_of, with_origin
from survjax.models.common.estimates import checked_estimates
from survjax.models.common.inference import Regression
from survjax.models.common.options import read_ridge
from survjax.models.common.sample import Sample, first_columns, general_sample, pad, padded_sample, sum_by
from survjax.models.competing.joint import Joint, Options, joined, of_cause
from survjax.runtime.programs import run


def _fit(sample: Sample, competing: Array, ridge: Array, max_iter: Any) -> core.FineGrayFit:
    return core.fine_gray_fit(
        sample.XT.T, sample.risk, competing, sample.weights, ridge, offset=sample.offset, max_iter=max_iter
    )


def _baseline(coef: Array, sample: Sample, competing: Array) -> tuple[Array, Array]:
    data = fine_gray_data(sample.XT.T, sample.risk, competing, sample.weights, offset=sample.offset)
    return fine_gray_baseline(coef, data), data.cox.centre


@dataclass(frozen=True, repr=False, eq=False)
class FineGrayModel(Regression):
    """Subdistribution hazard ratios, with the sandwich variance of R's cmprsk. `loglik` is a pseudo-likelihood."""

    loglik: float
    n_events: int
    _sample: Sample
    _competing: np.ndarray

    @cached_property
    def _parts(self) -> tuple[Steps, HazardParts, np.ndarray]:
        steps, positions = steps_of(self._sample.risk, int(np.count_nonzero(self._sample.weights)))
        sample, p = general_sample(self._sample, strata=False), len(self._estimates.coef)
        sums, centre = run(_baseline, pad(self._estimates.coef, len(sample.XT)), sample, self._competing)
        sums, centre = with_origin(sums[positions, : 2 + p]), centre[:p]
        return steps, HazardParts(sums[:, 0], sums[:, 0], sums[:, 1], sums[:, 2:]), centre

    def _incidence(self, rows: NewRows, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """1 - exp(-H) and its standard error, in which the baseline takes the censoring weights as known."""
        steps, parts, centre = self._parts
        jumps, X = steps.locate(times[None, :]), rows.X - centre
        relative = np.exp(np.where(rows.complete, X @ self._estimates.coef + rows.offset, np.nan))
        hazard, se = predicted_hazard(
            HazardParts(*(part[jumps] for part in parts)), X, relative, self._estimates.covariance
        )
        return -np.expm1(-hazard), se * np.exp(-hazard)

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [self.summary(), f"Log pseudo-likelihood {self.loglik:.2f}", *self._notes()]


def fine_gray(frame: ModelFrame, causes: tuple, options: Options) -> Joint:
    """A model for each cause, against all the others."""
    if frame.start is not None:
        raise ValueError("The Fine-Gray model takes no (start, stop] rows. Use model='cox' or 'piecewise'.")
    fits: dict[Any, FineGrayModel] = {}
    influences, ridge = [], read_ridge(options.ridge, frame.names)
    for number, cause in enumerate(causes, start=1):
        sample = padded_sample(of_cause(frame, number))
        competing = pad((frame.status > 0) & (frame.status != number), len(sample.weights))
        general = general_sample(sample, strata=False)
        found = run(_fit, general, competing, pad(ridge, len(general.XT), 1), np.int32(options.max_iter))
        influence, found = found.influence[: len(frame), : len(ridge)], first_columns(found, len(ridge))
        if not options.robust and frame.weights is not None:
            influence = influence / np.sqrt(frame.weights)[:, None]  # the weights count identical subjects
        influences.append(sum_by(frame.cluster, influence))
        estimates = checked_estimates(frame.names, found, influences[-1].T @ influences[-1], f"Cause {cause!r}")
        fits[cause] = FineGrayModel(estimates, float(found.loglik), int(sample.risk.event.sum()), sample, competing)
    columns = np.arange(len(causes) * len(ridge)).reshape(len(causes), len(ridge))
    return Joint(fits, joined(fits, influences), columns, np.nan, None)
