"""A saved competing-risks model."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from survjax.frames.causes import CauseValues
from survjax.frames.coding import Coding
from survjax.models.competing.curves import CompetingPredictions
from survjax.models.contracts import Wanted
from survjax.models.inference.estimates import Estimates
from survjax.models.prediction.proportional import ProportionalHazards
from survjax.models.prediction.transitions import Transitions
from survjax.models.results.saved import SavedModel, stored_curves
from survjax.storage.coding import value_from_json, value_to_json
from survjax.storage.document import numbers, rising


@dataclass(frozen=True, repr=False, eq=False)
class SavedCompetingRisks(SavedModel, CompetingPredictions):
    """A competing-risks model from a file."""

    model: str
    causes: tuple
    _cuts: np.ndarray | None
    _values: CauseValues
    _stored_columns: np.ndarray
    _baseline: Any  # Fine-Gray curves; or `Steps` and `Hazards`, which for a model of rates hold each period's
    _KIND: ClassVar[str] = "competing-risks"

    @property
    def _columns(self) -> np.ndarray:
        return self._stored_columns

    def _transitions(self, wanted: Wanted) -> Transitions:
        return Transitions(*self._baseline, self._has_rates)  # type: ignore[call-arg]

    def _subdistribution(self, number: int, wanted: Wanted) -> ProportionalHazards:
        return stored_curves(self._baseline[number], wanted)

    def _content(self) -> dict[str, Any]:
        content = {"kind": self.model, "causes": value_to_json(list(self.causes)), "cuts": self._cuts}
        content |= {"censored": value_to_json(self._values.censored), "columns": self._columns}
        content["status_values"] = value_to_json(list(map(list, self._values.labels.items())))
        if self.model == "fine-gray":
            return content | {"baseline": [own.to_json() | {"covariance": own.covariance} for own in self._baseline]}
        return content | {"baseline": self._transitions(Wanted()).to_json()}

    @classmethod
    def _from_content(
        cls, content: dict, estimates: Estimates, coding: Coding, n: int, times: Any
    ) -> "SavedCompetingRisks":
        causes = tuple(value_from_json(content["causes"]))
        stored = content["baseline"]
        p = len(coding.design.names)
        columns = numbers(content["columns"], len(causes), p).astype(int)
        baseline: Any
        if content["kind"] == "fine-gray":
            pairs = zip(stored, estimates.coef[columns], strict=True)
            baseline = [
                ProportionalHazards.from_json(own, coding, coef, numbers(own["covariance"], p, p, may_lack=True))
                for own, coef in pairs
            ]
        else:
            found = Transitions.from_json(stored, coding, estimates.coef, columns)
            baseline = found.steps, found.table
        values = CauseValues(value_from_json(content["censored"]), dict(value_from_json(content["status_values"])))
        cuts = None if content["cuts"] is None else rising(numbers(content["cuts"], -1))
        return cls(estimates, coding, n, times, content["kind"], causes, cuts, values, columns, baseline)
