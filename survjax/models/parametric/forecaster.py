"""The `Forecaster` of a parametric model. It holds no row, so a file keeps all of it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survjax.core.inference.sandwich import covariance_root
from survjax.core.parametric.distributions import family_of
from survjax.frames.coding import Coding
from survjax.frames.formula.terms import Formula
from survjax.messages import Unavailable, warn
from survjax.models.contracts.forecaster import Forecaster, Wanted
from survjax.models.contracts.predictor import Predictor
from survjax.models.inference.estimates import Estimates
from survjax.models.parametric.predictor import ParametricTimes
from survjax.storage.document import numbers
from survjax.trees import Json


@dataclass(frozen=True, eq=False)
class ParametricForecaster(Forecaster):
    """It has no baseline of steps, and predicts at any time."""

    formula: Formula
    times: ParametricTimes
    covariance: np.ndarray  # of the coefficients, and then the log scales
    has_entry: bool  # given as entry=, which new rows cannot have

    def predictor(self, wanted: Wanted) -> Predictor:
        wanted.refuse_cox_options()
        return self.times

    def effects(self, estimates: Estimates, time: float | None, named: set[str]) -> None:
        if not self.times.is_log:
            raise Unavailable(
                f"Under dist={self.times.dist!r} a covariate adds to time, so it has no ratio. Use contrast()."
            )

    def check_outcomes(self, is_new: bool) -> None:
        if self.formula.special("interval"):
            raise ValueError(
                "The measures need right-censored times. If you have such rows, give predict_survival's curves for "
                "them to sj.validate."
            )
        if is_new and self.has_entry:
            warn(
                "The fit had delayed entry, but these rows are taken as followed from time zero. Check that they were."
            )

    def to_json(self) -> Json:
        own = {"dist": self.times.dist, "log_scales": self.times.log_scales, "root": self.times.root}
        return {"model": "parametric", **own, "full_covariance": self.covariance, "delayed_entry": self.has_entry}

    @classmethod
    def from_json(cls, content: Json, estimates: Estimates, coding: Coding) -> Self:
        """The inverse of `to_json`."""
        strata = 1 if coding.strata is None else len(coding.strata)
        count = strata if family_of(content["dist"]).has_scale else 0
        size = len(numbers(estimates.coef, int(coding.formula.has_intercept) + len(coding.design.names))) + count
        covariance = numbers(content["full_covariance"], size, size, may_lack=True)
        root = numbers(content["root"], size, -1, may_lack=True) if content.get("root") else covariance_root(covariance)
        times = ParametricTimes(content["dist"], estimates.coef, numbers(content["log_scales"], count), root)
        return cls(coding.formula, times, covariance, bool(content["delayed_entry"]))
