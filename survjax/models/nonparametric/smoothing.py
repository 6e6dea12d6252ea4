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


def _kernel(u: np.ndarray, low: float, high: float) -> np.ndarray:
    """Epanechnikov's. Cut to (low, high), it is tilted so that it still gives a straight line exactly."""
    low, high = max(low, -1), min(high, 1)
    m0, m1, m2 = (0.75 * ((high**k - low**k) / k - (high ** (k + 2) - low ** (k + 2)) / (k + 2)) for k in (1, 2, 3))
    return 0.75 * np.maximum(1 - u**2, 0) * (m2 - m1 * u) / (m0 * m2 - m1**2)


def smoothed_hazards(
    frame: ModelFrame,
    steps: Steps,
    columns: dict[str, np.ndarray],
    times: np.ndarray,
    bandwidth: float | None,
    robust: bool,
    z: float,
) -> Bands:
    """Groups x times. They are NaN outside a group's follow-up."""
    if bandwidth is not None and not (isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf):
        raise ValueError(f"bandwidth must be one positive time, not {bandwidth!r}.")
    sampling, (estimate, se) = Sampling(frame), np.full((2, len(steps.last_seen), len(times)), np.nan)
    for group, end in enumerate(steps.last_seen):
        own, rows = np.flatnonzero(steps.stratum == group), frame.stratum_codes == group
        at, at_risk, events = steps.time[own], columns["n_at_risk"][own], columns["n_events"][own]
        starts = np.full(rows.sum(), -np.inf) if frame.start is None else frame.start[rows]
        origin, width = max(starts.min(), 0), bandwidth or _reference_bandwidth(frame, rows & frame.status)
        low, high = (np.searchsorted(at, limit, "right") for limit in (starts, frame.time[rows]))
        for k in np.flatnonzero((times >= origin) & (times <= end) & np.isfinite(width)):
            one = _kernel((at - times[k]) / width, (origin - times[k]) / width, (end - times[k]) / width) / (
                width * at_risk
            )
            estimate[group, k], se[group, k] = max(one @ events, 0), np.sqrt(one**2 @ events)
            if robust:
                expected, influence = np.append(0, np.cumsum(one * events / at_risk)), np.zeros(len(frame))
                influence[rows] = frame.status[rows] * np.append(0, one)[high] - (expected[high] - expected[low])
                influence = sampling.errors((frame.case_weights * influence)[:, None])
                se[group, k] = np.linalg.norm(influence) * sampling.known_strata[group]
    bands = log_bands(estimate, se, z)
    return bands._replace(upper=np.where(estimate == 0, np.where(se > 0, z * se, np.nan), bands.upper))
