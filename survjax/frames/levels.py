"""What a factor's level is. A value names the same level whatever type carries it: 1, 1.0, True and "1" are one."""

import datetime
import numbers
import re
from collections.abc import Callable, Hashable, Iterable

import numpy as np
import pandas as pd

from survjax.frames.table import Column
from survjax.messages import show

_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf)"
_INTERVAL = re.compile(rf"([(\[])\s*({_NUMBER})\s*,\s*({_NUMBER})\s*([)\]])", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?")
_DIGITS, _SINGLE_DIGITS = 15, 6  # R's levels keep 15; float32 keeps 6


def meaning(value: object, digits: int = _DIGITS) -> Hashable:
    """A value without its type: a number, a moment, an interval, or else the text itself."""
    if isinstance(value, str):
        return _meaning_of_text(value, digits)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return meaning(pd.Timedelta(value) / pd.Timedelta(days=1), digits)
    if isinstance(value, datetime.date | np.datetime64):
        moment = pd.Timestamp(value)
        return moment if moment.tz is None else moment.tz_convert(None)
    if isinstance(value, numbers.Integral | np.bool_):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value) if float(value).is_integer() else float(f"{float(value):.{digits}g}")
    if isinstance(value, pd.Interval):
        return value.closed_left, meaning(value.left, digits), meaning(value.right, digits), value.closed_right
    return _meaning_of_text(str(value), digits)


def _meaning_of_text(text: str, digits: int) -> Hashable:
    if text in ("True", "TRUE", "true", "False", "FALSE", "false"):
        return int(text[0] in "Tt")
    if re.fullmatch(_NUMBER, text, re.IGNORECASE):
        return int(text) if re.fullmatch(r"[-+]?\d{1,30}", text) else meaning(float(text), digits)
    if match := _INTERVAL.fullmatch(text):
        return match[1] == "[", meaning(match[2], digits), meaning(match[3], digits), match[4] == "]"
    if _ISO_DATE.fullmatch(text) and not pd.isna(moment := pd.to_datetime(text, errors="coerce")):
        return moment
    return text


def as_factor(column: Column) -> pd.Categorical:
    """A column with its distinct values, in order, as levels. As in R, numbers that agree to 15 digits are one."""
    if isinstance(column, pd.Categorical):
        return column
    codes, values = pd.factorize(column, sort=True)
    if values.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            near = np.flatnonzero(np.diff(values) <= 1e-13 * np.abs(values[1:]))
        if repeats := [k + 1 for k in near if meaning(values[k]) == meaning(values[k + 1])]:
            is_new = ~np.isin(np.arange(len(values)), repeats)
            codes, values = np.append(np.cumsum(is_new) - 1, -1)[codes], values[is_new]
    return pd.Categorical.from_codes(codes, pd.Index(values), validate=False)


def used_levels(factor: pd.Categorical) -> pd.Categorical:
    """The factor without levels that no row has."""
    return factor if has_rows(factor).all() else factor.remove_unused_categories()


def has_rows(factor: pd.Categorical) -> np.ndarray:
    """Marks the levels that some row has."""
    return np.bincount(factor.codes[factor.codes >= 0], minlength=len(factor.categories)) > 0


def find_levels(values: Iterable, levels: Iterable) -> np.ndarray:
    """The place among `levels` of the one that each value names, or -1. Give each distinct value once."""
    values, levels = list(values), list(levels)
    places = np.full(len(values), -1)
    # Text such as "1" and "01" can be two levels, so a looser reading counts only where it is the only one that fits.
    readings: tuple[Callable, ...] = (_as_given, meaning, _in_single_precision)
    for reading in readings:
        if not levels or not (left := np.flatnonzero(places < 0)).size:
            break
        known: dict = {}
        for place, key in enumerate(map(reading, levels)):
            known[key] = -1 if key in known else place
        for k in left:
            place = known.get(reading(values[k]), -1)
            if reading is meaning and isinstance(values[k], str) and _differ_in_zeros(values[k], levels[place]):
                continue
            if reading is not _in_single_precision or _is_single(values[k]) or _is_single(levels[place]):
                places[k] = place
    return places


def _as_given(value: object) -> Hashable:
    return value


def _in_single_precision(value: object) -> Hashable:
    return meaning(value, _SINGLE_DIGITS)


def _is_single(value: object) -> bool:
    """Whether a number looks as if it had passed through float32, as 0.10000000149 does."""
    return isinstance(value, float) and abs(value) < 1e30 and float(np.float32(value)) == value != meaning(value, 7)


def _differ_in_zeros(text: str, level: object) -> bool:
    """Codes such as "01" and "1" are different text, unless one of them has been read as a number."""
    return isinstance(level, str) and text.isdigit() and level.isdigit()


def level_codes(column: Column, levels: pd.Index | list) -> tuple[np.ndarray, list]:
    """Each value's place among the levels, with -1 if it is missing or not among them; and those that are not."""
    factor = used_levels(as_factor(column))
    places = find_levels(factor.categories, levels)
    return np.append(places, -1)[factor.codes], list(factor.categories[places < 0])


def known_codes(name: str, column: Column, levels: pd.Index | list) -> np.ndarray:
    """`level_codes`, or an error that names the levels which the fit never saw."""
    codes, unseen = level_codes(column, levels)
    if unseen:
        raise ValueError(f"{name!r} has the level {show(unseen)}, which the fit never saw. Use one of {show(levels)}.")
    return codes
