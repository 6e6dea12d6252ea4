"""How covariate profiles differ in a model's columns (Collett, section 3.7), however its factors are coded."""

import itertools
import numbers
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from survjax.frames.coding import NewRows
from survjax.frames.formula.inspection import in_steps
from survjax.frames.formula.operators import arithmetic
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Settings
from survjax.frames.levels import as_factor, meaning, used_levels
from survjax.frames.table import tidy_name
from survjax.messages import show, warn

_MAX_COMBINATIONS = 1000

Profile = Mapping[str, Any]
Columns = Callable[[NewRows], np.ndarray]  # those that the coefficients multiply


def difference(
    frame: ModelFrame, columns: Columns, profile: Profile | str, versus: Profile | None, per: float
) -> np.ndarray:
    """Between two profiles, or for `per` more units of one variable: (1, columns and then the offset)."""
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
        stepped = formula.variables(
            *(alias for code in [*formula.predictor_terms, *formula.special("tt")] for alias in in_steps(code))
        )
        if name in stepped and name not in map(tidy_name, given):
            raise _depends_on([name])
        first = second.assign(**{name: _moved(second[name], per)})
        if not _is_transformed(frame, name):
            given.append(name)  # so its own value is not what the ratio could depend on
    else:
        if versus is None or per != 1:
            raise ValueError("A profile is compared with another one: give versus={...}, and leave `per` out.")
        first, second = _set(probes, {**versus, **profile}), _set(probes, {**profile, **versus})
        given = [*profile, *versus]
    return _differences(frame, columns, [first], second, given)


def level_differences(
    frame: ModelFrame, columns: Columns, factors: Settings, versus: Profile | None
) -> tuple[np.ndarray, pd.Index, str]:
    """Of every combination of the factors' levels from one reference; their labels; and that reference in words."""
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
    return (
        _differences(frame, columns, profiles, _set(probes, reference), list(reference)),
        index,
        _described(reference),
    )


def variable_name(frame: ModelFrame, name: str) -> str:
    """One of the model's variables, as the frame has it."""
    return _variable(frame.variables, name)


def _differences(
    frame: ModelFrame, columns: Columns, profiles: list[pd.DataFrame], reference: pd.DataFrame, given: list[str]
) -> np.ndarray:
    coding = frame.coding
    for name in coding.formula.variables(*coding.formula.special("strata")):
        if any(_meanings(profile[name]) != _meanings(reference[name]) for profile in profiles):
            raise ValueError(f"{name!r} defines strata, which have their own baselines or scales, so it has no ratio.")
    rows = coding.unstratified().new_rows(pd.concat(profiles))
    base = coding.unstratified().new_rows(reference)
    known = rows.complete.reshape(len(profiles), -1) & base.complete
    if not known.any(axis=1).all():
        raise ValueError(f"The model has no value at this {show(dict.fromkeys(given))}. Choose one that it covers.")
    first = np.column_stack([columns(rows), rows.offset]).reshape(len(profiles), len(reference), -1)
    differences = first - np.column_stack([columns(base), base.offset])
    differences[~known] = np.nan
    rounding = 1e-9 * np.abs(differences).max(axis=1) + 1e-13 * np.abs(first).max(axis=1)
    varies = ~(np.ptp(differences, axis=1) <= rounding)
    if varies.any():
        terms = [term for term, own in zip(coding.formula.terms, _columns_by_term(frame)) if varies[:, own].any()]
        involved = coding.formula.variables(*itertools.chain(*terms)) or coding.tt_variables or coding.variables
        raise _depends_on([name for name in involved if name not in given] or involved)
    return differences[:, 0]


def _is_transformed(frame: ModelFrame, name: str) -> bool:
    formula = frame.coding.formula
    return name in formula.variables(*(code for code in formula.factors if formula.bare_column(code) is None))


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
    return frame.variable_table(chosen).reset_index(drop=True)


def _variable(probes: pd.DataFrame | dict, name: str) -> str:
    if tidy_name(name) not in probes:
        raise ValueError(f"{name!r} is not a variable of the model. Its variables are {show(probes, 20)}.")
    return tidy_name(name)


def _set(probes: pd.DataFrame, profile: Profile) -> pd.DataFrame:
    if unusable := [name for name, value in profile.items() if np.ndim(value)]:
        raise ValueError(f"A profile needs one value for {show(unusable)}. For several, use hazard_ratio_table.")
    return probes.assign(**{_variable(probes, name): value for name, value in profile.items()})


def _meanings(column: pd.Series) -> list:
    return [None if pd.isna(value) else meaning(value) for value in column]


def _moved(column: pd.Series, units: float) -> pd.Series:
    return arithmetic(operator.add, column if column.dtype.kind in "biufmM" else pd.to_numeric(column), units)


def _depends_on(names: list[str]) -> ValueError:
    return ValueError(
        f"This ratio depends on the value of {show(names)}, through an interaction or a transform. Give that "
        "value in versus={...}."
    )


def _columns_by_term(frame: ModelFrame) -> list[list[int]]:
    formula, columns = frame.coding.formula, frame.coding.design.term_columns
    return [list(columns.get(formula.label(":".join(term)), ())) for term in formula.terms]
