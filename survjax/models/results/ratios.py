"""Ratios between covariate profiles: of hazards, or under an AFT model of times."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax import plots
from survjax.frames.profiles import Columns, Profile, difference, level_differences, variable_name
from survjax.models.inference.estimates import Estimates
from survjax.models.results.fitted import Fitted
from survjax.models.results.regression import wald_table
from survjax.printing import as_html, as_text


class HazardRatio(NamedTuple):
    """A hazard ratio with its interval and test. `se` is that of its logarithm."""

    estimate: float
    lower: float
    upper: float
    p_value: float
    se: float

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [pd.DataFrame([self._asdict()], ["hazard ratio"]).rename(columns={"se": "se of its log"})]


class TimeRatio(HazardRatio):
    """A time ratio with its interval and Wald test. `se` is that of its logarithm."""

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [pd.DataFrame([self._asdict()], ["time ratio"]).rename(columns={"se": "se of its log"})]


class Ratios(Fitted):
    """What both kinds share."""

    def plot_term(
        self, variable: str, ax: Any = None, *, versus: Any = None, level: float = 0.95, cause: Any = None, **style: Any
    ) -> plots.Axes:
        """The ratio along a numeric variable, such as a spline's, against its median or `versus`. Returns the axes.

        Args:
            versus: a value; or a dict that also holds any variables that it interacts with.
        """
        name = variable_name(self._fitted, variable)
        if isinstance(values := self._fitted.variables[name], pd.Categorical) or values.dtype.kind not in "iuf":
            raise ValueError(f"{name!r} is not a number. For a factor, use {self._RATIO}_table or plot.")
        reference = {name: float(np.nanmedian(values))}
        if versus is not None:
            reference |= dict(versus) if isinstance(versus, Mapping) else {name: versus}
        low, high = np.nanquantile(values, [0.005, 0.995])
        table = self._ratio_table({name: np.linspace(low, high, 80)}, reference, level, cause, None)
        label = f"{self._named(self._RATIO.replace('_', ' ')).capitalize()} against {name} = {reference[name]:.4g}"
        return plots.ratio_curve(table, label, values, ax, style)

    def _effects(self, cause: Any, time: Any, named: Iterable[str]) -> tuple[Columns, Estimates]:
        """The columns and coefficients from which ratios between values of the named variables follow."""
        if time is not None:
            raise ValueError("This model's ratios do not change with time, so leave time= out. To let them, use tt().")
        return lambda rows: rows.X, self._estimates.part(self._columns[self._number(cause)], self._fitted.names)

    def _ratio(self, profile: Any, versus: Any, per: float, level: float, cause: Any, time: Any) -> list[float]:
        columns, estimates = self._effects(
            cause, time, [profile] if isinstance(profile, str) else [*profile, *(versus or {})]
        )
        differences = difference(self._fitted, columns, profile, versus, per)
        return self._ratios(estimates, differences, level, None).iloc[0].tolist()

    def _ratio_table(self, factors: Any, versus: Any, level: float, cause: Any, time: Any) -> pd.DataFrame:
        columns, estimates = self._effects(
            cause, time, [factors] if isinstance(factors, str) else [*factors, *(versus or {})]
        )
        differences, index, reference = level_differences(self._fitted, columns, factors, versus)
        return self._ratios(estimates, differences, level, index).rename_axis(columns=f"versus {reference}")

    def _ratios(
        self, estimates: Estimates, differences: np.ndarray, level: float, index: pd.Index | None
    ) -> pd.DataFrame:
        """From the differences in the columns, and then in the offset."""
        estimate, covariance = estimates.combine(differences[:, :-1])
        table = wald_table(
            estimate + differences[:, -1], np.sqrt(np.diag(covariance)), level, "estimate", index, estimates.t_df
        )
        return table[list(HazardRatio._fields)]


class HazardRatios(Ratios):
    """For a model of hazards."""

    def hazard_ratio(
        self,
        profile: Profile | str,
        versus: Profile | None = None,
        *,
        per: float = 1,
        level: float = 0.95,
        cause: Any = None,
        time: Any = None,
    ) -> HazardRatio:
        """The hazard ratio of one covariate profile to another, or of `per` more units of a named variable.

        A variable given on one side only is held there for both. One that is left out must not matter to the ratio.

        Args:
            cause: under competing risks.
            time: at which to take a ratio that tt() changes.
        """
        return HazardRatio(*self._ratio(profile, versus, per, level, cause, time))

    def hazard_ratio_table(
        self, factors: Any, versus: Profile | None = None, *, level: float = 0.95, cause: Any = None, time: Any = None
    ) -> pd.DataFrame:
        """Hazard ratios of all combinations of some variables, against `versus` or their first levels.

        Args:
            factors: a list of variables, or a dict from each variable to its values.
        """
        return self._ratio_table(factors, versus, level, cause, time)


class TimeRatios(Ratios):
    """For a model of log time."""

    def time_ratio(
        self, profile: Profile | str, versus: Profile | None = None, *, per: float = 1, level: float = 0.95
    ) -> TimeRatio:
        """How many times longer one covariate profile lives than another. Arguments are as in `hazard_ratio`."""
        return TimeRatio(*self._ratio(profile, versus, per, level, None, None))

    def time_ratio_table(self, factors: Any, versus: Profile | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Time ratios of all combinations of some variables. Arguments are as in `hazard_ratio_table`."""
        return self._ratio_table(factors, versus, level, None, None)
