"""A saved Cox model."""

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


def without_rows(curves: CoxCurves, times: np.ndarray | None) -> CoxCurves:
    """The curves without the fit behind them; and if there are `times`, with steps at those alone."""
    curves = replace(curves, state=LinearIndex(curves.state.coding, curves.state.coef, curves.state.centre))
    if times is None:
        return curves
    steps = grid_steps(times, len(curves.steps.last_seen))
    jumps = curves.steps.locate(steps.time, steps.stratum)
    return replace(curves, steps=steps, parts=HazardParts(*(with_origin(part[jumps]) for part in curves.parts)))


def curves_to_json(curves: CoxCurves) -> dict[str, Any]:
    """A baseline for a subject at `centre`, with the sums that its intervals need."""
    sums = {name: getattr(curves.parts, name)[:-1] for name in ("hazard", "variance", "mean")}
    return {"centre": curves.state.centre, "frailty_variance": curves.frailty} | asdict(curves.steps) | sums


def curves_from_json(stored: dict[str, Any], coding: Coding, coef: np.ndarray, covariance: np.ndarray) -> CoxCurves:
    """The inverse of `curves_to_json`."""
    steps, p = read_steps(stored, coding), len(coding.design.names)
    covariance = covariance if np.size(stored["mean"]) or not steps.time.size else np.zeros((0, 0))
    hazard, variance = (with_origin(numbers(stored[name], len(steps.time))) for name in ("hazard", "variance"))
    parts = HazardParts(
        hazard, hazard, variance, with_origin(numbers(stored["mean"], len(steps.time), len(covariance)))
    )
    index = LinearIndex(coding, numbers(coef, p), numbers(stored["centre"], p))
    return CoxCurves(index, steps, parts, covariance, 1.0, float(stored["frailty_variance"]))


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
