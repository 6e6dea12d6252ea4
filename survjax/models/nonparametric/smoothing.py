"""A kernel estimate of the hazard, from the steps of the Nelson-Aalen estimate (Ramlau-Hansen 1983)."""

from numbers import Real

import numpy as np

from survjax.core.inference.bands import Bands, log_bands
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import Steps


def _reference_bandwidth(frame: ModelFrame, fails: np.ndarray) -> float:
    """Silverman's normal reference rule for this kernel, on the times of the events."""
    times, weights = frame.time[fails], frame.case_weights[fails]
    if not len(times) or not np.ptp(times):
        return np.nan
    count = weights.sum() if frame.weights_are_counts else weights.sum() ** 2 / (weights @ weights)
    return float(2.34 * np.sqrt(np.cov(times, aweights=weights, ddof=0)) * count**-0.2)


def _epanechnikov(u: np.ndarray) -> np.ndarray:
    return 0.75 * np.maximum(1 - u**2, 0)


def _kernel(u: np.ndarray, low: float, high: float, unit: float) -> np.ndarray:
    """Cut to the span at risk, it is tilted so that it still gives a straight line exactly.

    Args: unit: of the times, in bandwidths. If that is coarse, the moments are sums over the times that can occur.
    """
    is_inside, k = (u >= low) & (u <= high), np.arange(1, 4)
    if unit > (0.05 if low <= -1 and high >= 1 else 1e-3):  # the error is of the first order only at an end
        grid = high - unit * (np.maximum(np.floor((high - 1) / unit), 0) + np.arange(int(2 / unit) + 2))
        grid = grid[grid > low + unit * (-0.5 if np.isclose(u, low).any() else 1e-6)]
        m0, m1, m2 = unit * _epanechnikov(grid) @ grid[:, None] ** (k - 1)
    else:
        low, high = max(low, -1), min(high, 1)
        m0, m1, m2 = 0.75 * ((high**k - low**k) / k - (high ** (k + 2) - low ** (k + 2)) / (k + 2))
    tilt = (m2 - m1 * u) / (m0 * m2 - m1**2) if m0 * m2 - m1**2 > 1e-12 else 1 / (m0 or np.nan)
    return is_inside * _epanechnikov(u) * tilt


def _spans_at_risk(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of each stretch of time in which someone is at risk."""
    order = np.argsort(starts)
    starts, reach = starts[order], np.maximum.accumulate(stops[order])
    is_first = np.append(True, starts[1:] > reach[:-1])
    return starts[is_first], reach[np.append(is_first[1:], True)]


def smoothed_hazards(
    frame: ModelFrame,
    steps: Steps,
    columns: dict[str, np.ndarray],
    times: np.ndarray,
    bandwidth: float | None,
    robust: bool,
    z: float,
) -> Bands:
    """Groups x times. They are NaN where nobody is at risk."""
    if bandwidth is not None and not (isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf):
        raise ValueError(f"bandwidth must be one positive time, not {bandwidth!r}.")
    sampling, (estimate, se) = Sampling(frame), np.full((2, len(steps.last_seen), len(times)), np.nan)
    for group in range(len(steps.last_seen)):
        own, rows = np.flatnonzero(steps.stratum == group), frame.stratum_codes == group
        at, at_risk, events = steps.time[own], columns["n_at_risk"][own], columns["n_events"][own]
        starts = np.full(rows.sum(), -np.inf) if frame.start is None else frame.start[rows]
        gap = np.diff(distinct := np.unique(frame.time[rows])).min(initial=np.ptp(distinct))
        width = bandwidth or np.maximum(_reference_bandwidth(frame, rows & frame.status), 1.5 * gap)
        unit = gap / width
        origins, ends = _spans_at_risk(np.maximum(starts, 0), frame.time[rows])
        span = np.searchsorted(origins, times, "right") - 1
        low, high = (np.searchsorted(at, limit, "right") for limit in (starts, frame.time[rows]))
        for k in np.flatnonzero((span >= 0) & (times <= ends[span]) & np.isfinite(width)):
            u, first, last = ((part - times[k]) / width for part in (at, origins[span[k]], ends[span[k]]))
            one = _kernel(u, first, last, unit) / (width * at_risk)
            estimate[group, k], se[group, k] = max(one @ events, 0), np.sqrt(one**2 @ events)
            if robust:
                expected, influence = np.append(0, np.cumsum(one * events / at_risk)), np.zeros(len(frame))
                influence[rows] = frame.status[rows] * np.append(0, one)[high] - (expected[high] - expected[low])
                variance = sampling.covariance((frame.case_weights * influence)[:, None]).item()
                se[group, k] = np.sqrt(variance) * sampling.known_strata[group]
    bands = log_bands(estimate, se, z)
    return bands._replace(upper=np.where(estimate == 0, np.where(se > 0, z * se, np.nan), bands.upper))
