"""Ratios between covariate profiles: of hazards, or under an AFT model of times."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.inputs import Label, Settings
from survjax.frames.profiles import Profile, difference, level_differences
from survjax.frames.response import read_time_point
from survjax.frames.table import tidy_name
from survjax.models.contracts.forecaster import Effects
from survjax.models.inference.estimates import Estimates
from survjax.models.results.model import Axis, Model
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


def effects_of(
    model: Model, cause: Label | None, time: float | None, named: Iterable[str], of_hazards: bool = False
) -> Effects:
    """The columns and coefficients from which ratios between values of the named variables follow."""
    number, at = model.labels.number(cause), None if time is None else read_time_point(time, "time")
    effects = model.forecaster and (model.forecaster.hazard_effects if of_hazards else model.forecaster.effects)
    if effects and (own := effects(model.estimates, at, set(map(tidy_name, named)))):
        return own
    if time is not None:
        raise ValueError("This model's ratios do not change with time, so leave time= out. To let them, use tt().")
    return Effects(lambda rows: rows.X, model.estimates.part(model.labels.columns[number], model.rows.names))


def ratio_of(
    model: Model,
    profile: Profile | str,
    versus: Profile | None = None,
    *,
    per: float = 1,
    level: float = 0.95,
    cause: Label | None = None,
    time: float | None = None,
    of_hazards: bool = False,
) -> list[float]:
    """The fields of a `HazardRatio`, of one profile to another."""
    frame, both = model.rows, set(map(tidy_name, versus or {}))  # a variable that one side names is held for both
    named = [profile] if isinstance(profile, str) else [name for name in profile if not both or tidy_name(name) in both]
    columns, estimates = effects_of(model, cause, time, named, of_hazards)
    return _ratios(model, estimates, difference(frame, columns, profile, versus, per), level, None).iloc[0].tolist()


def ratio_table(
    model: Model,
    factors: Settings,
    versus: Profile | None,
    level: float,
    cause: Label | None = None,
    time: float | None = None,
    of_hazards: bool = False,
) -> pd.DataFrame:
    """The ratios of all combinations of some variables."""
    frame, named = model.rows, [factors] if isinstance(factors, str) else list(factors)
    columns, estimates = effects_of(model, cause, time, named, of_hazards)
    differences, index, reference = level_differences(frame, columns, factors, versus)
    return _ratios(model, estimates, differences, level, index).rename_axis(columns=f"versus {reference}")


def _ratios(model: Model, estimates: Estimates, differences: np.ndarray, level: float, index: Axis) -> pd.DataFrame:
    """From the differences in the columns, and then in the offset."""
    table = model.inference.table(estimates, differences[:, :-1], level, "estimate", index, differences[:, -1])
    return table[list(HazardRatio._fields)]
