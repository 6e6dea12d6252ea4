"""Hazard ratios between covariate profiles (Collett, section 3.7). They do not depend on how factors are coded."""

import itertools
import numbers
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survjax.frames.formula.inspection import in_steps
from survjax.frames.formula.operators import arithmetic
from survjax.frames.frame import ModelFrame
from survjax.frames.levels import as_factor, meaning, used_levels
from survjax.frames.table import tidy_name
from survjax.messages import show, warn
from survjax.models.common.estimates import Estimates
from survjax.models.common.inference import wald_table
from survjax.printing import as_html, as_text

_MAX_COMBINATIONS = 1000
Profile = Mapping[str, Any]


class HazardRatio(NamedTuple):
    """A hazard ratio with its interval and Wald test. `se` is that of its logarithm."""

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


def hazard_ratio(
    frame: ModelFrame, estimates: Estimates, profile: Profile | str, versus: Profile | None, per: float, level: float
) -> HazardRatio:
    """The ratio between two profiles, or for `per` more units of one variable."""
    probes = _probes(frame)
    if not isinstance(per, numbers.Real):
        raise TypeError(f"per must be a number of units, not {per!r}.")
    if isinstance(profile, str):
        second = _set(probes, versus or {})
        name = _variable(probes, profile)
        if isinstance(frame.variables[name], pd.Categorical):
            raise ValueError(
                f"{name!r} is a factor. Name two levels: hazard_ratio({{{name!r}: a}}, versus={{{name!r}: b}})."
            )
        formula, given = frame.coding.formula, list(versus or {})
        stepped = formula.variables(*(alias for code in formula.predictor_terms for alias in in_steps(code)))
        if name in stepped and name not in map(tidy_name, given):
            raise _depends_on([name])
        first = second.assign(**{name: _moved(second[name], per)})
    else:
        if versus is None or per != 1:
            raise ValueError("A profile is compared with another one: give versus={...}, and leave `per` out.")
        first, second = _set(probes, {**versus, **profile}), _set(probes, {**profile, **versus})
        given = [*profile, *versus]
    row = _ratios(frame, estimates, [first], second, given, level, None).iloc[0]
    return HazardRatio(*(float(row[key]) for key in ("estimate", "lower", "upper", "p_value", "se")))


def hazard_ratio_table(
    frame: ModelFrame, estimates: Estimates, factors: Any, versus: Profile | None, level: float
) -> pd.DataFrame:
    """The ratio of every combination of the factors' levels to one reference combination."""
    probes = _probes(frame)
    if not isinstance(factors, Mapping):
        names = [_variable(probes, name) for name in ([factors] if isinstance(factors, str) else factors)]
        factors = {name: used_levels(as_factor(frame.variables[name])).categories for name in names}
    factors = {name: levels if pd.api.types.is_list_like(levels) else [levels] for name, levels in factors.items()}
    if not 0 < np.prod([float(len(levels)) for levels in factors.values()]) <= _MAX_COMBINATIONS:
        raise ValueError(
            f"{show(factors)} must have from 1 to {_MAX_COMBINATIONS:,} combinations. Give the values to use, as in "
            "{'age': [50, 60]}."
        )
    reference = {name: next(iter(levels)) for name, levels in factors.items()} | dict(versus or {})
    unnamed = {
        name: reference[name] for name, levels in factors.items() if name not in (versus or {}) and len(levels) > 1
    }
    if unnamed and set(factors) & set(versus or {}):
        warn(
            f"versus leaves out {show(unnamed)}, so every row is compared with {_described(reference)}. Name it in "
            "versus; or for a ratio within each of its values, use hazard_ratio."
        )
    combinations = list(itertools.product(*factors.values()))
    profiles = [_set(probes, reference | dict(zip(factors, values))) for values in combinations]
    index = pd.MultiIndex.from_tuples(combinations, names=list(factors))
    index = index if len(factors) > 1 else index.get_level_values(0)
    table = _ratios(frame, estimates, profiles, _set(probes, reference), list(reference), level, index)
    return table.rename_axis(columns=f"versus {_described(reference)}")


def _described(profile: Profile) -> str:
    return ", ".join(f"{name}={value}" for name, value in profile.items())


def _probes(frame: ModelFrame) -> pd.DataFrame:
    """Fitted rows that stand for the variables which a profile leaves out: a spread, and each one's range of values."""
    rows = [np.linspace(0, len(frame) - 1, 24).astype(int)]
    for column in frame.variables.values():
        codes = column.codes if isinstance(column, pd.Categorical) else column
        distinct = np.flatnonzero(~pd.Series(codes[:100_000]).duplicated())[:50]
        rows += [distinct, np.array([codes.argmin(), codes.argmax()])]
    rows += [frame.X.argmin(axis=0), frame.X.argmax(axis=0)]  # a rare combination shows only in its own column
    chosen = np.unique(np.concatenate(rows))
    return pd.DataFrame({name: column[chosen] for name, column in frame.variables.items()}, range(len(chosen)))


def _variable(probes: pd.DataFrame, name: str) -> str:
    if tidy_name(name) not in probes:
        raise ValueError(f"{name!r} is not a variable of the model. Its variables are {show(probes.columns, 20)}.")
    return tidy_name(name)


def _set(probes: pd.DataFrame, profile: Profile) -> pd.DataFrame:
    if unusable := [name for name, value in profile.items() if np.ndim(value)]:
        raise ValueError(f"A profile needs one value for {show(unusable)}. For several, use hazard_ratio_table.")
    return probes.assign(**{_variable(probes, name): value for name, value in profile.items()})


def _meanings(column: pd.Series) -> list:
    return [None if pd.isna(value) else meaning(value) for value in column]


def _moved(column: pd.Series, units: float) -> pd.Series:
    return arithmetic(operator.add, column if column.dtype.kind in "biufmM" else pd.to_numeric(column), units)


def _ratios(
    frame: ModelFrame,
    estimates: Estimates,
    profiles: list[pd.DataFrame],
    reference: pd.DataFrame,
    given: list[str],
    level: float,
    index: Any,
) -> pd.DataFrame:
    coding = frame.coding
    for name in coding.formula.variables(*coding.formula.special("strata")):
        if any(_meanings(profile[name]) != _meanings(reference[name]) for profile in profiles):
            raise ValueError(f"{name!r} defines strata, which have their own baselines, so it has no hazard ratio.")
    rows = coding.unstratified().new_rows(pd.concat(profiles))
    base = coding.unstratified().new_rows(reference)
    known = rows.complete.reshape(len(profiles), -1) & base.complete
    if not known.any(axis=1).all():
        raise ValueError(f"The model has no value at this {show(dict.fromkeys(given))}. Choose one that it covers.")
    first = np.column_stack([rows.X, rows.offset]).reshape(len(profiles), len(reference), -1)
    differences = first - np.column_stack([base.X, base.offset])
    differences[~known] = np.nan
    varies = ~(
        np.ptp(differences, axis=1) <= 1e-9 * np.abs(differences).max(axis=1) + 1e-13 * np.abs(first).max(axis=1)
    )
    if varies.any():
        terms = [
            term for term, columns in zip(coding.formula.terms, _columns_by_term(frame)) if varies[:, columns].any()
        ]
        involved = coding.formula.variables(*itertools.chain(*terms)) or coding.variables
        raise _depends_on([name for name in involved if name not in given] or involved)
    estimate, covariance = estimates.combine(differences[:, 0, :-1])
    table = wald_table(estimate + differences[:, 0, -1], np.sqrt(np.diag(covariance)), level, "estimate", index)
    return table[["estimate", "lower", "upper", "p_value", "se"]]


def _depends_on(names: list[str]) -> ValueError:
    return ValueError(
        f"This hazard ratio depends on the value of {show(names)}, through an interaction or a transform. Give that "
        "value in versus={...}."
    )


def _columns_by_term(frame: ModelFrame) -> list[list[int]]:
    formula, columns = frame.coding.formula, frame.coding.design.term_columns
    return [list(columns.get(formula.label(":".join(term)), ())) for term in formula.terms]


class HazardRatios:
    """For a fit with a frame, whose first coefficients are those of its columns."""

    _estimates: Estimates

    @property
    def _fitted(self) -> ModelFrame:
        raise NotImplementedError

    def _of_columns(self, named: Any) -> Estimates:
        """The estimates from which ratios between values of the named variables follow."""
        return self._estimates

    def hazard_ratio(
        self,
        profile: Mapping[str, Any] | str,
        versus: Mapping[str, Any] | None = None,
        *,
        per: float = 1,
        level: float = 0.95,
    ) -> HazardRatio:
        """The hazard ratio of one covariate profile to another, or of `per` more units of a named variable.

        A variable given on one side only is held there for both. One that is left out must not matter to the ratio.
        """
        estimates = self._of_columns([profile] if isinstance(profile, str) else [*profile, *(versus or {})])
        return hazard_ratio(self._fitted, estimates, profile, versus, per, level)

    def hazard_ratio_table(
        self, factors: Any, versus: Mapping[str, Any] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Hazard ratios of all combinations of some variables, against `versus` or their first levels.

        Args: factors: a list of variables, or a dict from each variable to its values.
        """
        estimates = self._of_columns([factors] if isinstance(factors, str) else [*factors, *(versus or {})])
        return hazard_ratio_table(self._fitted, estimates, factors, versus, level)


def ratio_curve(fit: HazardRatios, variable: str, versus: Any, level: float) -> tuple[pd.DataFrame, float, np.ndarray]:
    """The ratios over the middle 99% of a variable; its reference value; and its fitted values."""
    name = _variable(_probes(fit._fitted), variable)
    if isinstance(values := fit._fitted.variables[name], pd.Categorical) or values.dtype.kind not in "iuf":
        raise ValueError(f"{name!r} is not a number. For a factor, use hazard_ratio_table or plot.")
    low, high = np.nanquantile(values, [0.005, 0.995])
    given = versus if isinstance(versus, Mapping) else {} if versus is None else {name: versus}
    reference = {name: float(np.nanmedian(values))} | dict(given)
    grid = np.linspace(low, high, 80)
    return pd.DataFrame(fit.hazard_ratio_table({name: grid}, reference, level=level)), reference[name], values
