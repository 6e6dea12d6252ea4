"""The rows' influence on curves without a model, and the comparisons of groups that rest on it."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from survjax.core.curves.pseudo import risk_influence
from survjax.core.inference.sandwich import sum_by
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Label
from survjax.frames.rows.sampling import Sampling
from survjax.models.inference.comparisons import differences_and_ratios, place_of_base
from survjax.models.prediction.curves import Curves, check_size
from survjax.models.sample import pad, padded_risk_sets
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run

_TIMES_AT_ONCE = 4


def row_influence(
    frame: ModelFrame, counted: np.ndarray | None, times: np.ndarray, is_area: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`risk_influence` of a frame's rows."""
    check_size(len(frame), len(times))
    size, found = padded_size(len(frame)), np.empty((2, len(frame), len(times)))
    risk = padded_risk_sets(size, frame.time, frame.status > 0, frame.start, frame.strata)
    rows = (pad(frame.case_weights, size), None if counted is None else pad(counted, size))
    times = frame.snapped(times)
    for low in range(0, len(times), _TIMES_AT_ONCE):
        some = times[low : low + _TIMES_AT_ONCE]
        parts = run(risk_influence, risk, pad(some, _TIMES_AT_ONCE), *rows, is_area)
        found[:, :, low : low + len(some)] = [part[: len(frame), : len(some)] for part in parts]
    return found[0], found[1]


def group_moments(frame: ModelFrame, influence: np.ndarray, base: int) -> tuple[np.ndarray, np.ndarray]:
    """Each group's variance, and its covariance with one group, from each row's influence on its own: (groups, m)."""
    count = len(frame.group_labels)
    sampling = Sampling(frame)
    if frame.estimation is not None:  # which joins all groups
        errors = np.array([sampling.errors(influence * (frame.stratum_codes == k)[:, None]) for k in range(count)])
        return _moments(frame, errors.swapaxes(0, 1), base)
    cells, place = np.unique(sampling.units * count + frame.stratum_codes, return_inverse=True)
    influence = sampling.errors(influence, place)
    unit, group = np.divmod(cells, count)
    shared = sum_by(unit, influence * (group == base)[:, None])[unit]
    return sampling.known_strata[:, None] * sum_by(group, influence**2), sum_by(group, influence * shared)


def jackknife_moments(
    frame: ModelFrame, statistic: Callable[[ModelFrame], np.ndarray], base: int
) -> tuple[np.ndarray, np.ndarray]:
    """The same from leaving out each cluster, for a statistic with a first axis of groups."""
    return _moments(frame, Sampling(frame).jackknife(statistic), base)


def _moments(frame: ModelFrame, errors: np.ndarray, base: int) -> tuple[np.ndarray, np.ndarray]:
    return (Sampling(frame).known_strata * np.sum(errors**2, axis=0).T).T, np.sum(errors * errors[:, [base]], axis=0)


def compared_risks(
    frame: ModelFrame, counted: np.ndarray | None, curves: Curves, robust: bool, versus: Label | None, level: float
) -> pd.DataFrame:
    """Each other group's curve against one. Groups covary only if they share clusters, or estimated weights."""
    base, variance = place_of_base(curves.labels, versus), curves.se**2
    shared = np.zeros_like(variance)
    if Sampling(frame).is_jackknife:
        first = np.unique(frame.stratum_codes, return_index=True)[1]
        shared = jackknife_moments(
            frame, lambda rows: row_influence(rows, counted, curves.times, False)[0][first], base
        )[1]
    elif robust and (frame.cluster is not None or frame.estimation is not None):
        slopes = row_influence(frame, counted, curves.times, False)[1]
        shared = group_moments(frame, frame.case_weights[:, None] * slopes, base)[1]
    moments = curves.estimate[None], variance[None], shared[None]
    return differences_and_ratios(moments, curves.labels, base, curves.times, level, frame.t_df)
