"""What a parametric fit and a saved one both offer. Intervals are by the delta method."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from survjax.core.parametric.distributions import family_of
from survjax.frames.coding import Coding, NewRows
from survjax.frames.response import read_requested_times
from survjax.messages import warn
from survjax.models.common.curves import Curves, check_size, for_drawing, without_bands
from survjax.models.common.distributions import critical_value
from survjax.models.common.estimates import Estimates
from survjax.models.common.inference import Contrast, Regression
from survjax.models.common.sample import pad
from survjax.models.cox.index import centred_index
from survjax.models.saving.document import numbers
from survjax.models.saving.model import SavedModel
from survjax.models.validation.predictive import Predictive
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run


def _standard(name: str, dist: str, values: Array) -> Array:
    return getattr(family_of(dist).standard, name)(values)


def _log_mean(dist: str, log_scales: Array) -> tuple[Array, Array]:
    function = family_of(dist).standard.log_mean_exp
    return jax.jvp(lambda values: function(jnp.exp(values)), (log_scales,), (jnp.ones_like(log_scales),))


class ParametricPredictions(Regression, Predictive):
    """Subclasses give the fields."""

    dist: str
    _log_scales: np.ndarray  # one a stratum, or none
    _covariance: np.ndarray  # of the coefficients and then those
    _has_entry: bool
    _RATIO: ClassVar[str] = "time_ratio"

    @property
    def scale(self) -> Any:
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

    def predict_linear(self, new: Any = None, *, se: bool = False) -> Any:
        """The location of (log) time, for new rows or the fitted ones; with `se`, a table that has its error too."""
        rows = self._rows_to_predict(new)
        if not se:
            return pd.Series(self._location(rows), rows.index)
        return pd.DataFrame(
            {"estimate": self._location(rows), "se": self._errors(rows, np.zeros((1, 1)))[:, 0]}, rows.index
        )

    def predict_survival(self, new: Any, times: Any, *, level: float = 0.95) -> Curves:
        """Survival curves of new rows. The limits are those of the standardised time, and so stay within 0 and 1."""
        hazard = self.predict_cumulative_hazard(new, times, level=level)
        survival, lower, upper = np.exp([-hazard.estimate, -hazard.upper, -hazard.lower])
        return replace(
            hazard, estimate=survival, se=survival * hazard.se, lower=lower, upper=upper, quantity="Survival"
        )

    def predict_cumulative_hazard(self, new: Any, times: Any, *, level: float = 0.95) -> Curves:
        """Minus the logarithm of `predict_survival`."""
        rows, times, z = self._standardised(new, times)
        with np.errstate(invalid="ignore"):
            se = np.where(np.isinf(z), 0, self._errors(rows, z * self._scales(rows)) / self._scales(rows))
            hazard, lower, upper = 0 - self._of("log_survival", z + critical_value(level) * np.array([0 * se, -se, se]))
            se = np.where(np.isinf(z), 0, se * np.exp(self._of("log_density", z) + hazard))
        curves = Curves(times, hazard, se, lower, upper, rows.index, "Cumulative hazard")
        return for_drawing(curves, False, None, rows.legends)

    def predict_hazard(self, new: Any, times: Any) -> Curves:
        """The hazard, with no intervals. At time 0 it is the limit."""
        rows, times, z = self._standardised(new, times)
        with np.errstate(divide="ignore", invalid="ignore"):
            hazard = np.exp(self._of("log_density", z) - self._of("log_survival", z)) / (scales := self._scales(rows))
        if self._is_log:
            power = np.inf if self.dist == "lognormal" else 1 / scales - 1  # of time, in the hazard near 0
            with np.errstate(divide="ignore", invalid="ignore"):
                at_start = 0.0 ** np.asarray(power) * np.exp(-self._location(rows))[:, None]
                hazard = np.where(times > 0, hazard / times, np.where(times == 0, at_start, 0))
        return for_drawing(without_bands(times, hazard, rows.index, "Hazard"), False, None, rows.legends)

    def predict_median(self, new: Any, *, q: float = 0.5, level: float = 0.95) -> pd.DataFrame:
        """Each row's median time, or the time by which a share `q` has had the event, with its interval."""
        if not 0 < q < 1:
            raise ValueError(f"The quantile must lie between 0 and 1, such as 0.5, not {q!r}.")
        rows = self._coding.new_rows(new)
        shift = self._scales(rows) * self._of("quantile", np.array(float(q)))
        return self._times(rows, shift, shift, level)

    def predict_mean(self, new: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Each row's mean time, which rests on the tail beyond the data. A log-logistic's is infinite from scale 1."""
        rows = self._coding.new_rows(new)
        found = run(_log_mean, self.dist, np.append(self._log_scales, 0.0))
        shift, slope = (values[rows.stratum_codes, None] if self._is_log else np.zeros((1, 1)) for values in found)
        return self._times(rows, shift, slope, level)

    @property
    def _forest(self) -> tuple[str, list]:
        return self._RATIO if self._is_log else "coef", [
            (None, np.arange(self._first, len(self.coef)), self._estimates.names[self._first :])
        ]

    @property
    def _first(self) -> int:
        """The place of the first coefficient that is not the intercept."""
        return int(self._coding.formula.has_intercept)

    @property
    def _is_log(self) -> bool:
        return family_of(self.dist).is_log

    def _on_own_scale(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        if self._is_log:
            return table
        margin = critical_value(level) * table["se"]
        return table.drop(columns=self._RATIO).assign(lower=table["coef"] - margin, upper=table["coef"] + margin)

    def _of(self, name: str, values: np.ndarray) -> np.ndarray:
        flat = run(_standard, name, self.dist, pad(values.ravel(), padded_size(values.size)))
        return flat[: values.size].reshape(values.shape)

    def _location(self, rows: NewRows) -> np.ndarray:
        intercept, coef = np.split(self._estimates.coef, [self._first])
        return np.where(rows.complete, intercept.sum() + centred_index(rows.X, rows.offset, 0 * coef, coef), np.nan)

    def _scales(self, rows: NewRows) -> np.ndarray:
        return np.exp(np.append(self._log_scales, 0)[rows.stratum_codes, None])

    def _errors(self, rows: NewRows, slopes: np.ndarray) -> np.ndarray:
        """Of the location plus something with these derivatives in the log scale: rows x k."""
        count, covariance = len(self._estimates.coef), np.pad(self._covariance, (0, 1))
        X = np.where(rows.complete[:, None], np.column_stack([np.ones((len(rows.X), self._first)), rows.X]), np.nan)
        own = count + rows.stratum_codes
        plain, mixed = (
            np.sum(X * other, axis=1)[:, None] for other in (X @ covariance[:count, :count], covariance[own, :count])
        )
        return np.sqrt(np.abs(plain + slopes * (2 * mixed + slopes * covariance[own, own][:, None])))

    def _z(self, rows: NewRows, times: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            y = np.log(np.maximum(times, 0)) if self._is_log else times
        return (y - self._location(rows)[:, None]) / self._scales(rows)

    def _standardised(self, new: Any, times: Any) -> tuple[NewRows, np.ndarray, np.ndarray]:
        rows, times = self._coding.new_rows(new), read_requested_times(times)
        check_size(len(rows.index), len(times))
        return rows, times, self._z(rows, times)

    def _times(self, rows: NewRows, shift: np.ndarray, slope: np.ndarray, level: float) -> pd.DataFrame:
        centre, se = self._location(rows) + shift[:, 0], self._errors(rows, slope)[:, 0]
        values = centre + critical_value(level) * np.array([0 * se, -se, se])
        estimate, lower, upper = np.exp(values) if self._is_log else values
        se = se * estimate if self._is_log else se
        return pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper}, rows.index)

    def _risk(self, rows: NewRows, times: np.ndarray, cause: Any) -> np.ndarray:
        return -np.expm1(self._of("log_survival", self._z(rows, times)))

    def _outcomes(self, new: Any, cause: Any, weights: Any, cluster: Any) -> Any:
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
    return (
        ["Log(scale)"][:count] if coding.strata is None else [f"Log(scale): {name}" for name in coding.strata.labels()]
    )


@dataclass(frozen=True, repr=False, eq=False)
class SavedParametric(SavedModel, ParametricPredictions):
    """A parametric model from a file. It has no baseline of steps, and predicts at any time."""

    dist: str
    _log_scales: np.ndarray
    _covariance: np.ndarray
    _has_entry: bool
    _KIND: ClassVar[str] = "parametric"

    def _content(self) -> dict[str, Any]:
        return {
            "dist": self.dist,
            "log_scales": self._log_scales,
            "full_covariance": self._covariance,
            "delayed_entry": self._has_entry,
        }

    @classmethod
    def _from_content(cls, content: dict, estimates: Estimates, coding: Coding, n: int, times: Any) -> Self:
        count = family_of(content["dist"]).has_scale * (1 if coding.strata is None else len(coding.strata))
        size = len(numbers(estimates.coef, coding.formula.has_intercept + len(coding.design.names))) + count
        own = numbers(content["log_scales"], count), numbers(content["full_covariance"], size, size, may_lack=True)
        return cls(estimates, coding, n, None, content["dist"], *own, bool(content["delayed_entry"]))
