"""The arguments of a parametric fit, checked."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from survjax.core.parametric.families import SCALES
from survjax.core.parametric.form import Law
from survjax.frames.arguments import read_count
from survjax.frames.formula.terms import NO_INTERCEPT
from survjax.frames.formula.values import repeated
from survjax.frames.frame import ModelFrame, build_frame, require_events
from survjax.frames.inputs import Numbers, PerRow, Subjects, Table, Weights
from survjax.frames.life_tables import MAX_AGE, LifeTable
from survjax.frames.rows.exposure import time_limits, with_entry
from survjax.frames.rows.rounding import warn_of_coarse_times
from survjax.frames.rows.sampling import read_variance
from survjax.frames.rows.subjects import with_subjects
from survjax.frames.table import as_numbers, as_table, read_argument
from survjax.messages import show_rows
from survjax.models.parametric.solving import Task

MAX_SCALES, MAX_DF = 1000, 20


class Given(NamedTuple):
    """The options that say what the rows are."""

    weights: Weights | None = None
    cluster: PerRow | None = None
    background: LifeTable | PerRow | None = None
    entry: PerRow | None = None
    id: Subjects | None = None
    robust: bool | None = None
    correction: str | None = None


class Reading(NamedTuple):
    """The rows of a fit."""

    frame: ModelFrame
    background: np.ndarray | None
    robust: bool
    has_entry: bool


def read_rows(formula: str, data: Table, law: Law, formulas: Mapping[str, str | None], given: Given) -> Reading:
    """Args: formulas: of the further parameters, by name."""
    is_spline, signed = law.dist in SCALES, law.family._traits.is_signed
    specials = ("offset", "cluster", "interval", "pspline", *(() if is_spline else ("strata", NO_INTERCEPT)))
    parts = [(k, name, text) for k, name in enumerate(law.links) if (text := formulas.get(name)) is not None]
    frame = build_frame(
        formula, data, *given[:2], merge_times=False, specials=specials, signed=signed, robust=given.robust, parts=parts
    )
    if given.entry is not None:
        frame = with_entry(frame, data, given.entry)
    if frame.strata is not None and frame.strata.max() >= MAX_SCALES:
        raise ValueError(f"strata() gives each stratum a scale, and the limit is {MAX_SCALES:,}. Merge some.")
    if not signed and (zero := time_limits(frame)[1] <= 0).any():
        raise ValueError(
            f"The time is zero in {show_rows(frame.index, zero)}, and this model is for times after 0. Give those "
            "rows a small positive time, or an interval from 0 with type='interval2'."
        )
    if is_spline:
        require_events(frame)
    elif not signed and frame.limits is None:
        warn_of_coarse_times(frame, "give each event's limits, as in Surv(left, right, type='interval2')")
    if given.background is not None and signed:
        raise ValueError(f"A background hazard needs times that are positive. Use another dist than {law.dist!r}.")
    background = None if given.background is None else _background(frame, data, given.background)
    frame, robust = read_variance(with_subjects(frame, data, given.id), given.robust, given.correction)
    return Reading(frame, background, robust, given.entry is not None)


def _background(frame: ModelFrame, data: Table, given: LifeTable | PerRow) -> np.ndarray:
    """The population's hazard at each exact time, and its mean over each interval."""
    if not isinstance(given, LifeTable):
        name, column = read_argument(as_table(data), "background", given)
        if (negative := (hazard := as_numbers(column[frame.kept], name, frame.index).copy()) < 0).any():
            raise ValueError(f"The hazard {name!r} is negative in {show_rows(frame.index, negative)}. Fix those rows.")
        return hazard
    people, (low, high) = given._people(as_table(data)[frame.kept]), time_limits(frame)
    low, high = np.maximum(low, 0), np.where(np.isinf(high), np.maximum(low, 0), high)
    if (lacking := np.isnan(people).any(axis=1)).any():
        raise ValueError(f"The life table's columns are missing in {show_rows(frame.index, lacking)}. Drop those rows.")
    is_age = frame.start is not None and frame.start.any() and np.allclose(frame.start, people[:, 1])
    if is_age or (people[:, 1] + high).max() > MAX_AGE:
        raise ValueError(
            f"A life table needs time in years since the age in {given._age!r}, but the two add up to "
            f"{(people[:, 1] + high).max():.0f}. Divide days by 365.25. If time is age itself, give the age as 0 and "
            "the year of birth."
        )
    hazard, wide = given._hazard(people, high[:, None])[:, 0], high > low
    hazard[wide] = (
        np.diff(given._cumulative(people[wide], np.column_stack([low, high])[wide]))[:, 0] / (high - low)[wide]
    )
    return hazard


def read_knots(frame: ModelFrame, df: int, name: str, inner: Numbers | None = None) -> np.ndarray:
    """In log time. The boundaries are the first and last events, and an event in an interval counts at its middle."""
    low, high = time_limits(frame)
    fails = np.isfinite(high)
    events = np.log((np.maximum(low, 0) + high)[fails] / 2)
    if (counts := frame.counts) is not None and not (counts % 1).any():
        events = repeated(events, counts[fails])
    knots = np.quantile(events, np.linspace(0, 1, read_count(df, name, MAX_DF, 1) + 1))
    if inner is not None:
        given, ends = np.atleast_1d(inner), np.exp(knots[[0, -1]])
        is_list = given.dtype.kind in "iuf" and given.ndim == 1 and len(given) < MAX_DF
        if not (is_list and ((given > ends[0]) & (given < ends[1])).all()):
            raise ValueError(f"knots must be under {MAX_DF} times between the first and last events, {listed(ends)}.")
        knots = np.array([knots[0], *np.sort(np.log(given)), knots[-1]])
    if (np.diff(knots) <= 0).any():
        raise ValueError(
            f"Some knots coincide, at {listed(np.exp(knots))}, as times are tied. Lower {name}, or give knots=."
        )
    return knots


def listed(times: np.ndarray) -> str:
    """For a message."""
    return ", ".join(f"{time:.4g}" for time in times)


def require_a_scale(task: Task) -> None:
    """If one time lies within every row's limits, no spread is needed; or with one inspection, any will do."""
    form, (lower, upper) = task.form, time_limits(task.frame)
    if (offset := task.frame.offset) is not None and form.law.family._traits.is_shifted:
        lower, upper = (
            t - offset if form.law.family._traits.is_signed else t * np.exp(-offset) for t in (lower, upper)
        )
    if task.scale is None and form.size > form.n_coef and form.intercept and lower.max() <= upper.min() < np.inf:
        raise ValueError(
            "The scale is not identified: one time lies within every row's limits, as when all are inspected once at "
            "the same time, or all intervals overlap. Use dist='exponential', or fix it with scale=."
        )
