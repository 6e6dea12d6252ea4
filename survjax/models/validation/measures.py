"""The measures of a validation as programs, and their intervals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from survjax import core
from survjax.core.numerics.arrays import check_option
from survjax.core.validation.judging import (
    MEASURE_FAMILIES,
    MEASURES,
    Rows,
    benefit_at,
    brier_integral,
    calibration_at,
    observed_risk,
    of_difference,
    of_model,
)
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Names
from survjax.frames.rows.sampling import Sampling
from survjax.models.sample import carried, pad, padded_risk_sets
from survjax.runtime.jobs import each
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run


def padded_rows(frame: ModelFrame, size: int | None = None) -> Rows:
    """The rows of a frame whose status is 1 for the event, 2 for a competing one, and 0 for censored."""
    size, competing = size or padded_size(len(frame)), frame.status == 2
    return Rows(
        padded_risk_sets(size, frame.time, frame.status == 1),
        pad(frame.case_weights, size),
        pad(competing, size) if competing.any() else None,
        None if frame.cluster is None else pad(frame.cluster.astype(np.int32), size),
        None if (copies := Sampling(frame).copies) is None else pad(copies**-0.5, size),
        carried(Sampling(replace(frame, correction=None)), size),
    )


def read_measures(measures: Names | None) -> tuple[str, ...]:
    """The chosen measures, in the table's order."""
    if measures is None:
        return MEASURES
    names = [measures] if isinstance(measures, str) else list(measures)
    for name in names or [""]:
        check_option("measures", name, MEASURES)
    return tuple(name for name in MEASURES if name in names)


class Judge(NamedTuple):
    """A sample's outcomes. Each method gives estimates and standard errors, from padded risks of times x rows."""

    frame: ModelFrame
    rows: Rows
    censoring: str = ""  # the terms of its model

    def measures(self, predicted: np.ndarray, times: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
        """(2, measures, times). With risks of times x 2 x rows, the first model's less the second's."""
        program = of_model if predicted.ndim == 2 else of_difference
        parts = []
        for family in MEASURE_FAMILIES.values():
            if chosen := tuple(name for name in family if name in names):
                found = each(program, (predicted, times), self.rows, chosen).transpose(1, 2, 0)
                parts.append(self._corrected(found, as_score="auc" in family))
        return np.concatenate(parts, axis=1)

    def net_benefit(self, predicted: np.ndarray, time: float, thresholds: np.ndarray) -> np.ndarray:
        """(2, thresholds), at one time."""
        return self._corrected(each(benefit_at, thresholds, predicted, np.float64(time), self.rows).T)

    def observed(self, groups: np.ndarray, time: float) -> np.ndarray:
        """(2, groups): the risk in each of the marked groups."""
        return self._corrected(each(observed_risk, groups, np.float64(time), self.rows).T)

    def curve(self, predicted: np.ndarray, time: float, at: np.ndarray) -> np.ndarray:
        """(2, at): the smooth calibration curve."""
        return self._corrected(each(calibration_at, (predicted[None], at[None]), np.float64(time), self.rows)[0])

    def brier_integral(self, predicted: np.ndarray, horizons: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(2,): the integrated Brier score."""
        return self._corrected(run(brier_integral, predicted, horizons, times, self.rows), as_score=True)

    def _corrected(self, found: np.ndarray, as_score: bool = False) -> np.ndarray:
        """riskRegression's Score divides by n - 1, where survival's concordance and coxph divide by n."""
        sampling = Sampling(self.frame)
        n = sampling.count(np.ones(len(self.frame), bool))
        factor = (n / max(n - 1, 1)) ** 0.5 if as_score else 1.0
        return np.stack([found[0], found[1] * max(sampling.inflation, factor)])


def concordance_of(frame: ModelFrame, index: np.ndarray) -> tuple[float, float]:
    """Harrell's C of an index that is higher for those who fail sooner, within strata, and its standard error."""
    size = padded_size(len(frame))
    risk = padded_risk_sets(size, frame.time, frame.status, frame.start, frame.strata)
    found = run(core.concordance, pad(index, size), risk, pad(frame.case_weights, size))
    variance = Sampling(replace(frame, rows_are_subjects=True)).covariance(found.influence[: len(frame), None])
    return float(found.estimate), float(np.sqrt(variance.item()))
