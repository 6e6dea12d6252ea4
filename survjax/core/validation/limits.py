"""The intervals of a validation's measures, on the host."""

import math
from statistics import NormalDist

import numpy as np

from survjax.core.inference.bands import log_bands
from survjax.core.inference.tails import critical_value


def measure_limits(
    name: str, estimate: np.ndarray, se: np.ndarray, level: float, df: float
) -> tuple[np.ndarray, np.ndarray]:
    """One measure's intervals."""
    margin = (z := critical_value(level, df)) * se
    level = 2 * NormalDist().cdf(z) - 1  # the normal level that is as wide
    if name == "observed_expected":
        return log_bands(estimate, se, z)[2:]
    if name == "ici":
        return np.array([_least_distance(*pair, level) for pair in zip(estimate, se)]), np.minimum(estimate + margin, 1)
    low, high = {"slope": (-np.inf, np.inf), "ipa": (-np.inf, 1)}.get(name, (0, 1))
    return np.maximum(estimate - margin, low), np.minimum(estimate + margin, high)


def _least_distance(estimate: float, se: float, level: float) -> float:
    """ICI is the length of a noisy curve with three parameters, and so is never 0. This inverts a noncentral chi.

    SciPy has that inverse, but as in `inference/tails.py` its import would be felt in a short script.
    """
    if not se > 0:
        return estimate + se
    seen = estimate / se
    normal = NormalDist()
    low = 0.0
    high = seen
    for _ in range(30):
        mean = (low + high) / 2 or math.ulp(1)
        bulge = (normal.pdf(seen - mean) - normal.pdf(seen + mean)) / mean
        below = normal.cdf(seen - mean) - normal.cdf(-seen - mean) - bulge
        low, high = (mean, high) if below > (1 + level) / 2 else (low, mean)
    return low * se
