"""The `Forecaster` of a rank AFT model. Its baseline has its own time scale, so even a coarse one serves any time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from survjax.core.aft.baseline import AftBaseline
from survjax.frames.coding import Coding
from survjax.frames.formula.terms import Formula
from survjax.messages import Unavailable, show
from survjax.models.aft.estimator import AftEstimator
from survjax.models.aft.predictor import AcceleratedTimes
from survjax.models.contracts.forecaster import Forecaster, Kept, Wanted, warn_of_pointwise
from survjax.models.contracts.predictor import Predictor
from survjax.models.inference.estimates import Estimates
from survjax.storage.document import numbers, rising
from survjax.trees import Json


@dataclass(frozen=True, eq=False)
class AftForecaster(Forecaster):
    """It works the baseline out from the fit when that is first needed, unless a file has given one."""

    formula: Formula
    unit: float | None  # that the times were recorded in
    source: AftEstimator | AftBaseline
    robust: bool = False

    @cached_property
    def baseline(self) -> AftBaseline:
        """With its errors at any one time."""
        return self.source.baseline(self.robust) if isinstance(self.source, AftEstimator) else self.source

    def predictor(self, wanted: Wanted) -> Predictor:
        wanted.refuse_cox_options()
        # A path acts on time, so it needs the errors at one time alone.
        is_joint = wanted.joint or (wanted.paths is not None and wanted.paths.after is not None)
        clusters = None
        if is_joint and self.baseline.clustered and not wanted.estimates_only:
            if isinstance(self.source, AftEstimator):
                clusters = self.source.clusters()
            else:
                warn_of_pointwise()
        return AcceleratedTimes(self.baseline, clusters, self.unit or 0.0)

    def effects(self, estimates: Estimates, time: float | None, named: set[str]) -> None:
        if jumps := named & set(self.formula.jump_variables):
            raise ValueError(f"{show(jumps)} is the time of a jump(). Its time ratio, from then on, is in summary().")

    def hazard_effects(self, estimates: Estimates, time: float | None, named: set[str]) -> None:
        raise Unavailable("This model's covariates act on time, and not on the hazard. Use time_ratio.")

    def check_outcomes(self, is_new: bool) -> None:
        if self.formula.special("jump"):
            raise ValueError(
                "A jump() is not known at time zero, so these curves are no forecast, and cannot be validated as one. "
                "Fit without it."
            )

    def for_file(self, kept: Kept) -> "AftForecaster":
        if isinstance(self.source, AftBaseline):
            return self
        return replace(self, source=self.baseline.at_deaths() if kept.exact else self.baseline.on_grid())

    def to_json(self) -> Json:
        return {"model": "rank AFT", "recording_unit": self.unit, "baseline": self.baseline._asdict()}

    @classmethod
    def from_json(cls, content: Json, coding: Coding, p: int) -> Self:
        """The inverse of `to_json`, for p coefficients."""
        stored = content["baseline"]
        steps, clustered = len(stored["variance"]), stored["clustered"]
        baseline = AftBaseline(
            numbers(stored["coefs"], 1 + 2 * p, p),
            numbers(stored["centre"], len(coding.design.names)),
            float(numbers(stored["unit"])),
            rising(numbers(stored["time"], 1 + 2 * p, steps)),
            rising(numbers(stored["hazard"], 1 + 2 * p, steps)),
            numbers(stored["variance"], steps),
            float(stored["subjects"]),
            clustered and (numbers(clustered[0], steps), numbers(clustered[1], steps, p)),
        )
        return cls(coding.formula, content["recording_unit"], baseline)
