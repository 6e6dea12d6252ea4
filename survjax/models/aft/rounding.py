"""Times that were recorded in whole units. Ranks of rounded times are biased, so a coarse unit gets a warning."""

import numpy as np
import pandas as pd

from survjax.frames.frame import ModelFrame
from survjax.frames.rows.rounding import MAX_SHIFT, apparent_unit, time_label
from survjax.messages import warn

_MAX_TIED_PAIRS = 0.2  # over deaths^1.5; in simulations the test holds its level up to about here
_MAX_BLUR = 2.0  # on the bias that spreading leaves, of second order in the unit; found by simulation


def warn_of_rounding(frame: ModelFrame, coef: np.ndarray, unit: float | None) -> None:
    """Warn if the unit is coarse enough to matter: the given one after spreading, or else the one that ties show."""
    deaths = frame.time[frame.status]
    residuals = np.log(deaths) - frame.X[frame.status] @ coef[: len(frame.names)]
    middle, root = np.median(deaths), np.sqrt(len(deaths))
    width = (apparent_unit(deaths) if unit is None else unit) / middle / max(residuals.std(), 1e-12)
    if unit is not None and root * width**2 > _MAX_BLUR:
        warn(
            f"{time_label(frame)!r} is so coarse that half of the events fall within {middle / unit:.2g} units. "
            "Spreading them leaves a bias, so intervals may not cover. Use finer times, or a Cox model."
        )
    elif unit is None and (root * width / 2 > MAX_SHIFT or _has_large_ties(frame)):
        warn(
            f"{time_label(frame)!r} is so coarse that rounding biases the fit, its intervals and its test. Say how the "
            f"times were recorded, as in unit={apparent_unit(deaths) or 1:.6g}, rounded='up'."
        )


def _has_large_ties(frame: ModelFrame) -> bool:
    """Deaths that are alike in time and covariates change rank as a group, so the score moves in large jumps."""
    deaths = np.flatnonzero(frame.status)
    if len(np.unique(frame.time[deaths])) == len(deaths):
        return False
    columns = frame.time[deaths], frame.X[deaths], *(times[deaths] for times in frame.jumps.values())
    sizes = pd.DataFrame(np.column_stack(columns)).value_counts(sort=False).to_numpy()
    return bool(sizes @ (sizes - 1) > _MAX_TIED_PAIRS * len(deaths) ** 1.5)
