"""A saved Cox model."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from survjax.core.cox.prediction import HazardParts
from survjax.frames.coding import Coding
from survjax.models.common.curves import with_origin
from survjax.models.common.estimates import Estimates
from survjax.models.common.inference import Regression
from survjax.models.cox.curves import CoxCurves
from survjax.models.cox.index import LinearIndex
from survjax.models.cox.predictions import CoxPredictions
from survjax.models.saving.document import numbers
from survjax.models.saving.model import SavedModel, grid_steps, read_steps
from survjax.models.saving.pooling import Counts, Pooling, cells_of


def without_rows(curves: CoxCurves, times: np.ndarray | None, counts: Callable[[], Counts]) -> CoxCurves:
    """The curves without the fit behind them; and if there are `times`, with pooled steps at those alone."""
    curves = replace(curves, state=LinearIndex(curves.state.coding, curves.state.coef, curves.state.centre))
    if times is None:
        return curves
    steps, strata = curves.steps, len(curves.steps.last_seen)
    kept, cells = cells_of(steps, times)
    before = steps.before(kept)
    hazard, _, variance, mean = (part[kept] - part[before] for part in curves.parts)
    pooling = Pooling(counts().take(kept), cells, steps.stratum[kept], hazard)

    def at_times(jumps: np.ndarray) -> np.ndarray:
        sums = np.zeros((strata * len(times), *jumps.shape[1:]))
        np.add.at(sums, cells, jumps)
        return with_origin(sums.reshape(strata, len(times), *jumps.shape[1:]).cumsum(axis=1).reshape(sums.shape))

    hazard, variance = at_times(pooling.hazard), at_times(pooling.variance(variance))
    variance += curves.parts.variance[-1]  # NaN if there are no bands, and otherwise 0
    parts = HazardParts(hazard, hazard, variance, at_times(pooling.weighted(mean)))
    return replace(curves, steps=grid_steps(times, strata), parts=parts)


def recentred(curves: CoxCurves, centre: np.ndarray) -> CoxCurves:
    """The same curves from another centre. The events' mean, beside that of all rows, would give the censored rows'."""
    state, (hazard, total, variance, mean) = curves.state, curves.parts
    factor, shift = np.exp((centre - state.centre) @ state.coef), (centre - state.centre)[: mean.shape[1]]
    parts = HazardParts(factor * hazard, factor * total, factor**2 * variance, factor * (mean - total[:, None] * shift))
    return replace(curves, state=LinearIndex(state.coding, state.coef, centre), parts=parts)


def curves_to_json(curves: CoxCurves) -> dict[str, Any]:
    """A baseline for a subject at `centre`, with the sums that its intervals need."""
    sums = {name: getattr(curves.parts, name)[:-1] for name in ("hazard", "variance", "mean")}
    return {"centre": curves.state.centre, "frailty_variance": curves.frailty} | asdict(curves.steps) | sums


def curves_from_json(stored: dict[str, Any], coding: Coding, coef: np.ndarray, covariance: np.ndarray) -> CoxCurves:
    """The inverse of `curves_to_json`."""
    steps, p = read_steps(stored, coding), len(coding.design.names)
    covariance = covariance if np.size(stored["mean"]) or not steps.time.size else np.zeros((0, 0))
    hazard = with_origin(numbers(stored["hazard"], len(steps.time)))
    variance = with_origin(numbers(stored["variance"], len(steps.time), may_lack=True))
    if (hazard < 0).any() or (np.diff(hazard[:-1]) < -1e-9 * hazard[1:-1])[np.diff(steps.stratum) == 0].any():
        raise ValueError("its cumulative hazard falls")
    parts = HazardParts(
        hazard, hazard, variance, with_origin(numbers(stored["mean"], len(steps.time), len(covariance), may_lack=True))
    )
    index = LinearIndex(coding, numbers(coef, p), numbers(stored["centre"], p))
    return CoxCurves(index, steps, parts, covariance, 1.0, float(numbers(stored["frailty_variance"])))


@dataclass(frozen=True, repr=False, eq=False)
class SavedHazards(SavedModel, CoxPredictions):
    """Proportional hazards from a file, with the baseline that its fit used by default."""

    _stored_curves: CoxCurves
    _stored_reference: np.ndarray

    @property
    def _reference(self) -> np.ndarray:
        return self._stored_reference

    def baseline(self, baseline: str | None = None) -> pd.DataFrame:
        """The baseline at X = 0. At chosen times it has no step hazard."""
        return super().baseline(baseline).drop(columns=[] if self.times is None else ["hazard"])

    def _curves(self, baseline: str | None) -> CoxCurves:
        if baseline is not None:
            raise ValueError(
                "A saved model has only the baseline that goes with its rule for ties. Leave baseline out."
            )
        return self._stored_curves

    def _whole_curves(self, baseline: str | None) -> CoxCurves:
        if self.times is not None:
            raise ValueError("Medians and hazards need the whole baseline. Save the fit without times=.")
        return self._curves(baseline)

    def _content(self) -> dict[str, Any]:
        return {"reference": self._reference, "baseline": curves_to_json(self._stored_curves)}

    @classmethod
    def _from_content(cls, content: dict, estimates: Estimates, coding: Coding, n: int, times: Any) -> Self:
        curves = curves_from_json(content["baseline"], coding, estimates.coef, estimates.covariance)
        return cls(estimates, coding, n, times, curves, numbers(content["reference"], len(estimates.coef)))


class SavedCox(SavedHazards, Regression):
    """A saved Cox model."""

    _KIND: ClassVar[str] = "Cox"
