"""The `Forecaster`s of models that have a linear index and a free baseline."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from survjax import core
from survjax.core.inference.resampling import Program, Scheme
from survjax.frames.coding import Coding
from survjax.frames.frame import ModelFrame
from survjax.models.contracts.forecaster import Forecaster, Kept, Wanted
from survjax.models.contracts.predictor import Predictor
from survjax.models.cox.curves import cox_curves, reference_row, robust_curves, wants_robust_bands
from survjax.models.cox.state import CoxState
from survjax.models.cox.variation import cox_explained_variation, cox_variation_program
from survjax.models.inference.estimates import Estimates
from survjax.models.prediction.pooling import counts_at
from survjax.models.prediction.proportional import ProportionalHazards
from survjax.storage.document import numbers
from survjax.trees import Json


class IndexForecaster(Forecaster):
    """What those of a Cox fit, a lasso and their files share."""

    steps_in_time = True

    @property
    @abstractmethod
    def reference(self) -> np.ndarray:
        """The row that terms are measured from."""

    @abstractmethod
    def proportional(self, wanted: Wanted) -> ProportionalHazards:
        """The baseline."""

    def predictor(self, wanted: Wanted) -> Predictor:
        return self.proportional(wanted)


@dataclass(frozen=True, eq=False)
class StoredBaseline(IndexForecaster):
    """Proportional hazards from a file, with the baseline that its fit used by default."""

    kind: str
    curves: ProportionalHazards
    row: np.ndarray

    @property
    def reference(self) -> np.ndarray:
        return self.row

    def proportional(self, wanted: Wanted) -> ProportionalHazards:
        return self.curves.as_stored(wanted)

    def to_json(self) -> Json:
        return {"model": self.kind, "reference": self.row, "baseline": self.curves.to_json()}

    @classmethod
    def from_json(cls, content: Json, estimates: Estimates, coding: Coding) -> Self:
        """The inverse of `to_json`."""
        curves = ProportionalHazards.from_json(content["baseline"], coding, estimates.coef, estimates.covariance)
        return cls(content["model"], curves, numbers(content["reference"], len(estimates.coef)))


@dataclass(frozen=True, eq=False)
class CoxForecaster(IndexForecaster):
    """A Cox fit's. It keeps each kind of baseline once that has been asked for."""

    state: CoxState
    covariance: np.ndarray
    robust: bool

    @property
    def reference(self) -> np.ndarray:
        return reference_row(self.state.frame)

    def proportional(self, wanted: Wanted) -> ProportionalHazards:
        robust = wants_robust_bands(wanted, self.robust)
        if robust and wanted.spans_times:  # its table is too large to keep
            plain = self.proportional(Wanted(wanted.baseline, estimates_only=True))
            return robust_curves(plain, self.state, wanted.baseline, True)
        if (key := (wanted.baseline, robust)) not in self._kept:
            curves = cox_curves(self.state, self.covariance, wanted.baseline)
            self._kept[key] = robust_curves(curves, self.state, wanted.baseline, False) if robust else curves
        return self._kept[key]

    def replicate_variation(
        self, scheme: Scheme, coefs: np.ndarray, followed: ModelFrame, baseline: str
    ) -> tuple[core.ExplainedVariation, Program] | None:
        if not self.state.IS_PROPORTIONAL:
            return None
        apparent = cox_explained_variation(self.state, followed, baseline)
        return apparent, cox_variation_program(self.state, scheme, coefs, followed, baseline)

    def for_file(self, kept: Kept) -> StoredBaseline:
        return stored_baseline("Cox", self, self.state.frame, self.state.ties, kept)

    @cached_property
    def _kept(self) -> dict[tuple, ProportionalHazards]:
        return {}


def stored_baseline(kind: str, fitted: IndexForecaster, frame: ModelFrame, ties: str, kept: Kept) -> StoredBaseline:
    """What a file keeps of a fit's baseline."""
    whole = fitted.proportional(Wanted())
    curves = whole.for_saving(kept, frame, lambda: counts_at(whole.steps, frame, frame.status, ties))
    # The events' mean, beside that of all rows, would give the censored rows'.
    return StoredBaseline(kind, curves if kept.exact else curves.recentred(fitted.reference), fitted.reference)
