"""What a rank AFT fit and a saved one both offer."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from survjax.core.aft.baseline import AftBaseline
from survjax.frames.coding import Coding
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.paths import Paths, read_paths
from survjax.frames.rows.steps import Steps
from survjax.messages import warn
from survjax.models.contracts import Predictor, Wanted
from survjax.models.inference.estimates import Estimates
from survjax.models.prediction.accelerated import AcceleratedTimes
from survjax.models.prediction.curves import Layout
from survjax.models.prediction.proportional import Directions
from survjax.models.prediction.quantities import within_follow_up
from survjax.models.results.predictive import Predictive, refuse_cox_options
from survjax.models.results.regression import Regression
from survjax.models.results.saved import SavedModel, warn_of_pointwise


class AftPredictions(Regression, Predictive):
    """Subclasses give the baseline."""

    unit: float | None
    _RATIO: ClassVar[str] = "time_ratio"
    _HAS_RIDGE: ClassVar[bool] = False

    @property
    @abstractmethod
    def _baseline(self) -> AftBaseline:
        """With its errors at any one time."""

    def _clusters(self) -> tuple[Steps, Directions] | None:
        """A robust fit's errors at several times together."""
        warn_of_pointwise()
        return None

    def _predictor(self, wanted: Wanted) -> Predictor:
        self._number(wanted.cause)
        refuse_cox_options(wanted)
        is_joint = wanted.joint and self._baseline.clustered and not wanted.estimates_only
        return AcceleratedTimes(self._baseline, self._clusters() if is_joint else None)

    def _prepare(self, wanted: Wanted, new: Any, path: Any, after: Any) -> tuple[Predictor, Paths]:
        """A path acts on time, so it needs the errors at one time alone."""
        paths = read_paths(self._coding, new, path, after)
        if not wanted.estimates_only:
            self._require_bands(None)
        predictor = self._predictor(wanted._replace(joint=wanted.joint or after is not None))
        return predictor, within_follow_up(predictor, paths)

    def _layout(self, steps: Steps | None, paths: Paths, given: Any) -> Layout:
        layout = super()._layout(steps, paths, given)
        if given is not None and self.unit and ((layout.times > 0) & (layout.times < self.unit)).any():
            warn(f"Times are recorded in units of {self.unit:g}, so within the first the curves and bands are a guess.")
        return layout

    def _outcomes(self, new: Any, cause: Any, weights: Any, cluster: Any) -> ModelFrame:
        if self._coding.formula.special("jump"):
            raise ValueError(
                "A jump() is not known at time zero, so these curves are no forecast, and cannot be validated as one. "
                "Fit without it."
            )
        return super()._outcomes(new, cause, weights, cluster)


@dataclass(frozen=True, repr=False, eq=False)
class SavedAft(SavedModel, AftPredictions):
    """A rank AFT model from a file. Its baseline has its own time scale, so even a coarse one serves any time."""

    _stored_baseline: AftBaseline
    unit: float | None
    _KIND: ClassVar[str] = "rank AFT"
    _saved_times = None

    @property
    def _baseline(self) -> AftBaseline:
        return self._stored_baseline

    def _content(self) -> dict[str, Any]:
        return {"recording_unit": self.unit, "baseline": AcceleratedTimes(self._baseline).to_json()}

    @classmethod
    def _from_content(cls, content: dict, estimates: Estimates, coding: Coding, n: int, times: Any) -> Self:
        baseline = AcceleratedTimes.from_json(content["baseline"], coding, len(estimates.coef)).baseline
        return cls(estimates, coding, n, times, baseline, content["recording_unit"])
