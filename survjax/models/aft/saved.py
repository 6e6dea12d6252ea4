"""A saved rank AFT model."""

from dataclasses import dataclass
from typing import Any, ClassVar

from survjax.frames.coding import Coding
from survjax.models.aft.curves import AftBaseline, AftPredictions
from survjax.models.common.estimates import Estimates
from survjax.models.common.inference import Regression
from survjax.models.saving.document import numbers, rising
from survjax.models.saving.model import SavedModel


@dataclass(frozen=True, repr=False, eq=False)
class SavedAft(SavedModel, Regression, AftPredictions):
    """A rank AFT model from a file. Its baseline has its own time scale, so even a coarse one serves any time."""

    _stored_baseline: AftBaseline
    unit: float | None
    _KIND: ClassVar[str] = "rank AFT"
    _RATIO: ClassVar[str] = "time_ratio"

    @property
    def _baseline(self) -> AftBaseline:
        return self._stored_baseline

    def _content(self) -> dict[str, Any]:
        return {"recording_unit": self.unit, "baseline": self._baseline._asdict()}

    @classmethod
    def _from_content(cls, content: dict, estimates: Estimates, coding: Coding, n: int, times: Any) -> "SavedAft":
        stored, p = content["baseline"], len(estimates.coef)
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
        return cls(estimates, coding, n, times, baseline, content["recording_unit"])
