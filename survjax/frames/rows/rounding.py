"""Times that were recorded in whole units: recognising them, and spreading them out."""

from dataclasses import replace

import numpy as np
import pandas as pd

from survjax.frames.frame import ModelFrame
from survjax.messages import show_rows, warn

MAX_SHIFT = 0.4  # a bias of this many standard errors takes 95% coverage down to 93%
ROUNDINGS = {"up": 1.0, "nearest": 0.5, "down": 0.0}  # units from the start of a time's interval to the time
_MAX_TIED_PAIRS = 0.2  # over deaths^1.5; in simulations the test holds its level up to about here
_MAX_BLUR = 2.0  # on the bias that spreading leaves, of second order in the unit; found by simulation


def apparent_unit(times: np.ndarray) -> float:
    """The usual gap between the earlier times, if many are tied; otherwise 0."""
    times = np.sort(times)
    if not len(times) or times[0] == times[-1]:
        return 0.0
    second, middle = np.searchsorted(times, times[0], "right"), (len(times) - 1) // 2
    gaps = np.diff(times[: np.searchsorted(times, times[max(second, middle)], "right")])
    return 0.0 if len(gaps) + 1 < 1.5 * (np.count_nonzero(gaps) + 1) else float(np.median(gaps[gaps > 0]))


def rounding_shift(frame: ModelFrame) -> float:
    """By how many standard errors the overall rate moves if each event's exposure moves by half a unit."""
    weights, fails = frame.case_weights, frame.status > 0
    exposure = weights @ (frame.time - (0 if frame.start is None else frame.start))
    unit = apparent_unit(frame.time[fails])
    return float(unit and unit / 2 * (weights @ fails) * np.sqrt(fails.sum()) / exposure)


def biasing_unit(frame: ModelFrame) -> float:
    """The unit, if it is coarse enough to bias a rate and the events are not in the middle of theirs; otherwise 0."""
    if not rounding_shift(frame) > MAX_SHIFT:
        return 0.0
    times = frame.time[frame.status > 0]
    unit = apparent_unit(times)
    return 0.0 if 0.25 < times.min() / unit % 1 < 0.75 else unit


def time_label(frame: ModelFrame) -> str:
    """The response's time, as the formula writes it."""
    return frame.coding.formula.label(frame.coding.formula.response[-2])


def spread_times(frame: ModelFrame, unit: float | int | str, rounded: str, seed: np.int64) -> ModelFrame:
    """The frame with the rows that share a time spaced evenly over its interval, in a random order.

    That order does not depend on the order of the rows. Of (start, stop] rows, only a subject's last is moved.
    Rows that are censored where follow-up ends by design stay there.
    """
    if isinstance(unit, bool) or not isinstance(unit, int | float | np.integer | np.floating) or not 0 <= unit < np.inf:
        raise ValueError(f"unit must be one positive number on the scale of the times, such as 1, or 0, not {unit!r}.")
    if not unit:
        return frame
    low = frame.time - ROUNDINGS[rounded] * unit
    high, moves = low + unit, np.ones(len(frame), bool)
    if (impossible := high < 1e-9 * unit).any():
        raise ValueError(
            f"{time_label(frame)!r} is zero in {show_rows(frame.index, impossible)}, so it was not rounded up. Use "
            "rounded='nearest', or rounded='down' for completed units."
        )
    if frame.start is not None and frame.cluster is not None:
        moves = frame.time == pd.Series(frame.time).groupby(frame.cluster).transform("max").to_numpy()
    is_closing = np.isin(frame.time, _closing_times(frame, moves, rounded))
    moves &= frame.status | ~is_closing
    high = np.where(is_closing, frame.time, high)
    low = np.maximum(low, 0 if frame.start is None else frame.start)
    keys = frame.cluster, *frame.jumps.values(), *frame.X.T, frame.status, frame.time
    order = np.lexsort([key for key in keys if key is not None])
    order = np.random.default_rng(seed).permutation(order[moves[order]])
    alike = pd.Series(order).groupby(frame.time[order])
    share = ((alike.cumcount() + 0.5) / alike.transform("size")).to_numpy()
    time = frame.time.copy()
    time[order] = low[order] + share * (high - low)[order]
    return replace(frame, time=time)


def _closing_times(frame: ModelFrame, is_last: np.ndarray, rounded: str) -> np.ndarray:
    """The times at which follow-up ends by design: the last, and any with far more censorings than its neighbours."""
    times, place = np.unique(frame.time[is_last], return_inverse=True)
    censored, failed = (np.bincount(place, marks[is_last]) for marks in (~frame.status, frame.status))
    nearby = np.maximum(np.append(censored[1:], 0), np.append(0, censored[:-1]))
    closes = (censored - nearby > 4 * np.sqrt(censored + nearby)) | ((times == times[-1]) & (censored > 1))
    return times[closes & ((failed == 0) | (rounded != "down"))]  # an event in a completed unit came after its start


def check_coarse_ranks(frame: ModelFrame, coef: np.ndarray, unit: float | None) -> None:
    """Refuse ties that bias a fit by ranks, unless the user has given the unit. Warn if that one is very coarse."""
    deaths = frame.time[frame.status]
    residuals = np.log(deaths) - frame.X[frame.status] @ coef[: len(frame.names)]
    middle, root = np.median(deaths), np.sqrt(len(deaths))
    width = (apparent_unit(deaths) if unit is None else unit) / middle / max(residuals.std(), 1e-12)
    if unit and root * width**2 > _MAX_BLUR:
        warn(
            f"{time_label(frame)!r} is so coarse that half of the events fall within {middle / unit:.2g} units, so the "
            "fit leans on the assumption that they lie evenly within each. A Cox model does not need that."
        )
    elif unit is None and (root * width / 2 > MAX_SHIFT or _has_large_ties(frame)):
        raise ValueError(
            f"{time_label(frame)!r} is so coarse that its ties would bias the fit, its intervals and its test. Say how "
            f"the times were recorded, as in unit={apparent_unit(deaths) or 1:.6g}, rounded='up'; or if they are "
            "exact, give unit=0."
        )


def _has_large_ties(frame: ModelFrame) -> bool:
    """Deaths that are alike in time and covariates change rank as a group, so the score moves in large jumps."""
    deaths = np.flatnonzero(frame.status)
    if len(np.unique(frame.time[deaths])) == len(deaths):
        return False
    columns = frame.time[deaths], frame.X[deaths], *(times[deaths] for times in frame.jumps.values())
    sizes = pd.DataFrame(np.column_stack(columns)).value_counts(sort=False).to_numpy()
    return bool(sizes @ (sizes - 1) > _MAX_TIED_PAIRS * len(deaths) ** 1.5)


def warn_of_coarse_times(frame: ModelFrame, cure: str) -> None:
    """For a likelihood of exact times. A table does not show whether its times were rounded, or which way."""
    if unit := biasing_unit(frame):
        warn(
            f"{time_label(frame)!r} is so coarse, in units of {unit:.6g}, that it matters whether the times are exact, "
            f"as the model assumes. If they were rounded up or down, {cure}."
        )
