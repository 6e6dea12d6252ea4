"""The times at which predictions are judged, and the rows as they stand then."""

from dataclasses import replace

import numpy as np

from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Numbers
from survjax.frames.response import read_requested_times
from survjax.messages import show

_MAX_CELLS = 2 * 10**8


def read_tau(tau: float | None) -> float:
    """The end of follow-up; None stands for no limit."""
    values = read_requested_times(np.inf if tau is None else tau, "tau")
    if len(values) > 1 or not values[0] > 0:
        raise ValueError(f"tau must be one positive time, not {tau!r}.")
    return float(values[0])


def followed_to(frame: ModelFrame, tau: float | None) -> ModelFrame:
    """The frame with later times censored at tau."""
    if frame.start is not None:
        raise ValueError("Explained variation follows each subject from time zero, so it takes no start times.")
    end = np.inf if tau is None else float(frame.snapped(read_tau(tau)))
    status = frame.status & (frame.time <= end)
    if not status.any():
        raise ValueError(f"There are no events up to tau = {end:g}. Choose a later tau, or check the event column.")
    return replace(frame, time=np.minimum(frame.time, end), status=status)


def read_horizons(times: Numbers, frame: ModelFrame) -> np.ndarray:
    """Times at which there are both events to predict and rows still followed."""
    if frame.start is not None:
        raise ValueError(
            "Risks are judged from time zero, so there can be no start times. Take one row a subject at a landmark, "
            "and give its risks to sj.validate."
        )
    times, events = read_requested_times(times), frame.time[frame.status == 1]
    if len(frame) * len(times) > _MAX_CELLS:
        raise ValueError(f"Rows x times is past the limit of {_MAX_CELLS:,}. Use fewer times.")
    if len(np.unique(times)) < len(times):
        raise ValueError(f"The times {show(times)} hold a repeat. Give each once.")
    horizons, end = frame.snapped(times), frame.time.max()
    if (late := (horizons > end) | ((horizons == end) & frame.status[frame.time == end].all())).any():
        raise ValueError(
            f"Nobody is followed past the time {show(times[late])}: follow-up ends at {frame.time.max():g}. Choose "
            "an earlier time, and check its unit."
        )
    if (early := horizons < events.min(initial=np.inf)).any():
        raise ValueError(
            f"There are no events by the time {show(times[early])}. Choose a later one, and check its unit."
        )
    return times


def outlasts(frame: ModelFrame, time: float) -> np.ndarray:
    """Marks the rows followed past a time; or if follow-up stops there, those that are censored then."""
    return frame.time > time if time < frame.time.max() else (frame.time == time) & (frame.status == 0)


def read_times_to_save(times: Numbers, frame: ModelFrame | None) -> np.ndarray:
    """The times at which a saved model keeps its baseline."""
    grid = np.unique(read_requested_times(times))
    if not np.isfinite(grid).all():
        raise ValueError("The times to save must be finite.")
    if frame is None:
        return grid
    first = frame.time[frame.status > 0].min(initial=frame.time.max())
    if frame.snapped(grid[-1]) < first:
        raise ValueError(f"The times {show(grid)} all lie ahead of the first event, at {first:g}. Check their unit.")
    return np.union1d(grid, [0]) if first == 0 else grid  # or else its curves would start from 1
