"""Checks on the response: times, and the event indicator."""

import numpy as np
import pandas as pd

from survjax.frames.inputs import Label, Numbers
from survjax.frames.table import Column, as_numbers, is_missing, number_advice
from survjax.messages import counted, show, show_rows, warn

_EPS = float(np.finfo(float).eps)
_FLAGS_OF_CENSORING = {"cnsr", "censored", "is_censored"}  # not "cens" or "censor", which often mark the events
_BLANK_CURE = "If they had no event, put a code in those cells, such as 0 or in text 'none', and give it as censored=."


def read_time(column: Column, name: str, index: pd.Index, signed: bool = False) -> np.ndarray:
    """Follow-up times: finite, and not negative unless `signed`. Durations are in days."""
    time = as_numbers(column, name, index)
    if not signed and (time < 0).any():
        raise ValueError(f"{name!r} is negative in {show_rows(index, time < 0)}. Fix or drop those rows.")
    return time


def read_event(column: Column, name: str) -> np.ndarray:
    """An event indicator. Other codings than 0/1 are refused, since guessing could swap deaths and survivors."""
    values = np.asarray(column)
    if values.dtype.kind in "biuf" and ((values == 0) | (values == 1)).all():
        return values != 0
    found = sorted(pd.unique(values))
    if isinstance(column, pd.Categorical) and {"0", "1"} & set(found):
        raise ValueError(f"{name!r} must hold 0 and 1, but it holds text. {number_advice(name, column)}")
    raise ValueError(
        f"{name!r} must be 0 or False for censored and 1 or True for an event, but holds {show(found)}. "
        f"Say which value is the event, as in Surv(time, {name} == {show(found[-1:])})."
    )


def is_censoring_flag(name: object) -> bool:
    """Whether a column's name says that 1 is censored and 0 an event, as in CDISC's ADTTE."""
    return str(name).strip().lower() in _FLAGS_OF_CENSORING


def check_censoring_flag(name: str | None, censored: Label | None) -> None:
    """Refuse such a column as a mark of the events."""
    if censored == 0 and is_censoring_flag(name):
        raise ValueError(
            f"{name!r} marks the rows that are censored, but Surv() takes a mark of the events. Write "
            f"Surv(time, {name} == 0). If its values above 0 really are events, write {name} * 1."
        )


def check_censoring_code(
    column: pd.Categorical | pd.Series | np.ndarray, name: str, censored: Label, is_fitted: bool = True
) -> None:
    """Catch a mistyped code for censoring, which would make every row an event. Numbers may just lack censored rows.

    Args: is_fitted: False for new rows, whose coding a fit has settled.
    """
    series = pd.Series(column)
    values = series.dropna().unique().tolist()
    if values and censored not in values and censored not in getattr(series.dtype, "categories", ()):
        message = f"{name!r} holds {show(values)}, but never {censored!r}, the value that stands for censored."
        if pd.isna(censored):
            raise ValueError(f"Rows that lack {name!r} are dropped. Give the censored ones a code with .fillna(0).")
        if censored == "":
            raise ValueError(f"Rows in which {name!r} is empty are dropped as missing. {_BLANK_CURE}")
        if isinstance(values[0], str) and str(censored) in values:
            raise ValueError(f"{message} It was read as text. {number_advice(name, pd.Categorical(values))}")
        if isinstance(values[0], str) or isinstance(censored, str):
            raise ValueError(f"{message} Give the right one (in the formula, or as censored=).")
        if is_fitted and censored == 0 and set(values) == {1, 2}:
            raise ValueError(
                f"{message} If 1 means censored, as in R's lung, say so (in the formula, or as censored=1). If nobody "
                "is censored, give censored=None; or with one kind of event, write Surv(time)."
            )
        warn(f"{message} Every row counts as an event; check the coding.")


def refuse_blank_outcomes(column: Column, name: str) -> None:
    """With censored=None, empty cells were probably meant as the censored rows."""
    if count := int(is_missing(column).sum()):
        raise ValueError(
            f"{name!r} is missing in {counted(count, 'row')}, and censored=None does not make those censored. "
            f"{_BLANK_CURE} If their outcome is unknown, drop them first."
        )


def merge_close_times(times: np.ndarray) -> np.ndarray:
    """Give times that differ only by rounding error one value, the smallest.

    Neighbours merge when their gap is under 1.5e-8 (R's tolerance) of both their own size and the times' spread.
    So the unit of time plays no part, and neither very short times nor large timestamps run together. Among thousands
    of distinct times such gaps occur by chance, so there the tolerance shrinks until that is unlikely.
    """
    ordered = np.sort(times)
    gaps = np.diff(ordered)
    spread = ordered.mean() - ordered[0]
    tolerance = min(_EPS**0.5, 0.1 / (1 + np.count_nonzero(gaps)) ** 2)
    near = np.flatnonzero((gaps > 0) & (gaps <= tolerance * spread + 8 * _EPS * np.abs(ordered[[0, -1]]).max()))
    size = np.abs(ordered[near + 1])
    near = near[gaps[near] <= np.maximum(tolerance * np.minimum(size, spread), 8 * _EPS * size)]
    merged = times.copy()
    if len(near):
        lower, upper = ordered[near], ordered[near + 1]
        starts_chain = np.concatenate([[True], lower[1:] != upper[:-1]])
        place = pd.Index(upper).get_indexer(times)
        merged[place >= 0] = lower[starts_chain][np.cumsum(starts_chain) - 1][place[place >= 0]]
    return merged


def read_requested_times(times: Numbers, name: str = "times") -> np.ndarray:
    """The times at which a user asks for a curve, in the order given."""
    values = np.atleast_1d(np.asarray(times))
    if values.dtype.kind == "m" or (values.dtype.kind == "O" and pd.api.types.infer_dtype(values) == "timedelta"):
        values = pd.to_timedelta(values).to_numpy() / np.timedelta64(1, "D")
    if values.ndim != 1 or values.dtype.kind not in "iuf" or np.isnan(values).any() or not len(values):
        raise ValueError(f"{name} must be a number or a flat list of numbers or durations, with none missing.")
    return values.astype(float)


def read_time_point(time: Numbers, name: str) -> float:
    """One such time."""
    if len(values := read_requested_times(time, name)) != 1:
        raise ValueError(f"{name} must be one time, not {show(values)}.")
    return float(values[0])
