"""What a Royston-Parmar fit and a saved one both offer."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from survjax.core.numerics.arrays import check_option
from survjax.core.parametric.flexible import SCALES, SplineLayout
from survjax.frames.coding import Coding
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.paths import Paths
from survjax.messages import show_rows, warn
from survjax.models.contracts import Predictor, Unavailable, Wanted
from survjax.models.inference.estimates import Estimates
from survjax.models.prediction.flexible import FlexibleTimes
from survjax.models.results.predictive import Predictive, refuse_cox_options
from survjax.models.results.regression import Regression
from survjax.models.results.saved import SavedModel
from survjax.storage.document import numbers, rising

_WITH_BACKGROUND = {
    "survival": "relative survival",
    "risk": "net risk",
    "restricted mean": "restricted mean of relative survival",
    "hazard": "excess hazard",
    "cumulative hazard": "cumulative excess hazard",
    "hazard ratio": "excess hazard ratio",
    "odds ratio": "excess odds ratio",
}


class FlexiblePredictions(Regression, Predictive):
    """Subclasses give the fields."""

    _times: FlexibleTimes
    _is_relative: bool  # it had a background hazard, so its curves are of net survival
    _HAS_RIDGE: ClassVar[bool] = False

    @property
    def scale(self) -> str:
        """The model's scale: "hazard" or "odds"."""
        return self._times.scale

    @property
    def knots(self) -> np.ndarray:
        """The baseline's knots, as times, with the two boundaries."""
        return np.exp(self._times.layout.knots)

    @property
    def spline(self) -> pd.DataFrame:
        """The baseline's coefficients at X = 0 and their standard errors, which flexsurv calls gamma."""
        own = slice(len(self._estimates.names), None)
        found = {"coef": self._times.parameters[own], "se": np.linalg.norm(self._times.root[own], axis=1)}
        return pd.DataFrame(found, [f"gamma{k}" for k in range(len(self.knots))])

    @property
    def _RATIO(self) -> str:  # type: ignore[override]
        return f"{self.scale}_ratio"

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient. Those of a column whose effect changes with time have no ratio."""
        table = super().summary(level)
        table.loc[table.index[self._curved], [self._RATIO, "lower", "upper"]] = np.nan
        return table

    @property
    def _curved(self) -> list[int]:
        return [*self._times.layout.varying, *range(len(self._coding.design.names), len(self._estimates.names))]

    @property
    def _timed_parts(self) -> dict[int, np.ndarray]:
        layout, p = self._times.layout, len(self._coding.design.names)
        places = np.arange(p, len(self._estimates.names)).reshape(-1, len(layout.varying_knots) - 1)
        return dict(zip(layout.varying.tolist(), places))

    @property
    def _ratio_in_words(self) -> str:
        return self._named(f"{self.scale} ratio")

    def _named(self, quantity: str) -> str:
        return _WITH_BACKGROUND.get(quantity, quantity) if self._is_relative else quantity

    def _predictor(self, wanted: Wanted) -> Predictor:
        self._number(wanted.cause)
        refuse_cox_options(wanted)
        return self._times

    def _prepare(self, wanted: Wanted, new: Any, path: Any, after: Any) -> tuple[Predictor, Paths]:
        predictor, paths = super()._prepare(wanted, new, path, after)
        if (falls := self._times.falls(paths.rows) & paths.rows.complete).any():
            warn(
                f"The hazard of {show_rows(paths.rows.index, falls)} is negative at times, so survival rises. Lower df."
            )
        return predictor, paths

    def _require_all_causes(self) -> None:
        if self._is_relative:
            raise Unavailable(
                "With background= the curves leave out other causes of death, so they cannot be set against the "
                "observed deaths. Compare such fits by their aic."
            )

    def _outcomes(self, new: Any, cause: Any, weights: Any, cluster: Any) -> ModelFrame:
        self._require_all_causes()
        return super()._outcomes(new, cause, weights, cluster)


@dataclass(frozen=True, repr=False, eq=False)
class SavedFlexible(SavedModel, FlexiblePredictions):
    """A Royston-Parmar model from a file. It predicts at any time."""

    _times: FlexibleTimes
    _is_relative: bool
    _KIND: ClassVar[str] = "Royston-Parmar"

    def _content(self) -> dict[str, Any]:
        return self._times.to_json() | {"relative": self._is_relative}

    @classmethod
    def _from_content(cls, content: dict, estimates: Estimates, coding: Coding, n: int, times: Any) -> Self:
        check_option("scale", content["scale"], tuple(SCALES))
        knots, varying_knots = (rising(numbers(content[name], -1)) for name in ("knots", "varying_knots"))
        p = len(coding.design.names)
        layout = SplineLayout(knots, np.arange(p)[np.array(content["varying"], int)], varying_knots)
        size = len(numbers(estimates.coef, p + len(layout.varying) * (len(varying_knots) - 1))) + len(knots)
        own = numbers(content["parameters"], size), numbers(content["root"], size, -1, may_lack=True)
        return cls(estimates, coding, n, None, FlexibleTimes(content["scale"], layout, *own), bool(content["relative"]))
