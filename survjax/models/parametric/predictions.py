"""What a parametric fit and a saved one both offer."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from survjax.core.inference.bands import INTERVALS
from survjax.core.inference.sandwich import covariance_root
from survjax.core.numerics.arrays import check_option
from survjax.core.parametric.distributions import family_of
from survjax.frames.coding import Coding
from survjax.frames.frame import ModelFrame
from survjax.messages import warn
from survjax.models.contracts import Predictor, Wanted
from survjax.models.inference.estimates import Estimates
from survjax.models.prediction.curves import Curves
from survjax.models.prediction.parametric import ParametricTimes
from survjax.models.results.predictive import Predictive, refuse_cox_options
from survjax.models.results.regression import Contrast, Regression
from survjax.models.results.saved import SavedModel
from survjax.storage.document import numbers


class ParametricPredictions(Regression, Predictive):
    """Subclasses give the fields."""

    dist: str
    _log_scales: np.ndarray  # one a stratum, or none
    _covariance: np.ndarray  # of the coefficients and then those
    _has_entry: bool
    _root: np.ndarray | None  # of that, which is more accurate far from X = 0. Earlier releases did not keep it
    _RATIO: ClassVar[str] = "time_ratio"
    _HAS_RIDGE: ClassVar[bool] = False

    @property
    def scale(self) -> float | pd.Series:
        """The scale of the error, or with strata a Series of them. A Weibull's shape is its inverse."""
        strata, scales = self._coding.strata, np.exp(self._log_scales)
        return float(np.prod(scales)) if strata is None else pd.Series(scales, strata.labels(), name="scale")

    @property
    def full_vcov(self) -> pd.DataFrame:
        """The covariance of the coefficients and the log scales, as R's vcov."""
        names = [*self._estimates.names, *scale_names(self._coding, len(self._log_scales))]
        covariance, count = self._covariance.copy(), len(self._estimates.names)
        covariance[:count, :count] = self._masked_covariance()
        return pd.DataFrame(covariance, names, names)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient. `lower` and `upper` bound the time ratio; if time is not logged, `coef`."""
        return self._on_own_scale(super().summary(level), level)

    def contrast(self, L: Any, level: float = 0.95) -> Contrast:
        """Wald tests of L coef = 0, as for any regression."""
        found = super().contrast(L, level)
        return Contrast(self._on_own_scale(found.table, level), found.chi2, found.df, found.p_value)

    def predict_linear(self, new: Any = None, *, se: bool = False) -> pd.Series | pd.DataFrame:
        """The location of (log) time, for new rows or the fitted ones; with `se`, a table that has its error too."""
        rows = self._rows_to_predict(new)
        found = np.hstack([self._times.location(rows), self._times.errors(rows, 1, 0)])
        table = pd.DataFrame(np.where(rows.complete[:, None], found, np.nan), rows.index, ["estimate", "se"])
        return table if se else table["estimate"].rename(None)

    def predict_survival(
        self,
        new: Any,
        times: Any = None,
        baseline: str | None = None,
        *,
        path: Any = None,
        after: Any = None,
        level: float = 0.95,
        interval: str = "standard",
        robust: bool | None = None,
        extend: bool = False,
        progress: bool | None = None,
    ) -> Curves:
        """As for any model. The "standard" limits are those of z; with `path` or `after`, they are the log-log ones."""
        check_option("interval", interval, ("standard", *INTERVALS))
        return self._survival(
            Wanted(baseline, None, robust), new, times, path, after, level, interval, extend, progress
        )

    @property
    def _times(self) -> ParametricTimes:
        root = covariance_root(self._covariance) if self._root is None else self._root
        return ParametricTimes(self.dist, self._estimates.coef, self._log_scales, root)

    def _predictor(self, wanted: Wanted) -> Predictor:
        self._number(wanted.cause)
        refuse_cox_options(wanted)
        return self._times

    @property
    def _columns(self) -> np.ndarray:
        return self._first + super()._columns

    @property
    def _forest(self) -> tuple[str, list]:
        column = self._RATIO if self._times.is_log else "coef"
        return column, [(None, np.arange(self._first, len(self.coef)), self._estimates.names[self._first :])]

    @property
    def _first(self) -> int:
        """The place of the first coefficient that is not the intercept."""
        return int(self._coding.formula.has_intercept)

    def _on_own_scale(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        if self._times.is_log:
            return table
        margin = self._critical(level) * table["se"]
        return table.drop(columns=self._RATIO).assign(lower=table["coef"] - margin, upper=table["coef"] + margin)

    def _outcomes(self, new: Any, cause: Any, weights: Any, cluster: Any) -> ModelFrame:
        if self._coding.formula.special("interval"):
            raise ValueError(
                "The measures need right-censored times. If you have such rows, give predict_survival's curves for "
                "them to sj.validate."
            )
        if new is not None and self._has_entry:
            warn(
                "The fit had delayed entry, but these rows are taken as followed from time zero. Check that they were."
            )
        return super()._outcomes(new, cause, weights, cluster)


def scale_names(coding: Coding, count: int) -> list[str]:
    """The names of the log scales."""
    strata = coding.strata
    return ["Log(scale)"][:count] if strata is None else [f"Log(scale): {name}" for name in strata.labels()]


@dataclass(frozen=True, repr=False, eq=False)
class SavedParametric(SavedModel, ParametricPredictions):
    """A parametric model from a file. It has no baseline of steps, and predicts at any time."""

    dist: str
    _log_scales: np.ndarray
    _covariance: np.ndarray
    _has_entry: bool
    _root: np.ndarray | None = None
    _KIND: ClassVar[str] = "parametric"

    def _content(self) -> dict[str, Any]:
        return self._times.to_json() | {"full_covariance": self._covariance, "delayed_entry": self._has_entry}

    @classmethod
    def _from_content(cls, content: dict, estimates: Estimates, coding: Coding, n: int, times: Any) -> Self:
        strata = 1 if coding.strata is None else len(coding.strata)
        count = strata if family_of(content["dist"]).has_scale else 0
        size = len(numbers(estimates.coef, int(coding.formula.has_intercept) + len(coding.design.names))) + count
        own = numbers(content["log_scales"], count), numbers(content["full_covariance"], size, size, may_lack=True)
        root = numbers(content["root"], size, -1, may_lack=True) if content.get("root") else None
        return cls(estimates, coding, n, None, content["dist"], *own, bool(content["delayed_entry"]), root)
