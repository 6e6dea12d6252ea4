"""Each cluster's influence on a baseline hazard, for bands that allow for clusters of subjects."""

import numpy as np

from survjax.core.cox.prediction import HazardParts
from survjax.frames.frame import ModelFrame
from survjax.models.common.curves import Steps
from survjax.models.common.sample import case_weights

_CELLS, _FEWEST = 3 * 10**7, 100


def merged_clusters(frame: ModelFrame, steps: int) -> np.ndarray:
    """The clusters' codes. If steps x clusters would not fit in memory they are merged, and stay independent."""
    assert frame.cluster is not None
    return frame.cluster % max(_CELLS // steps, _FEWEST)


def sums_by_step(places: np.ndarray, codes: np.ndarray, values: np.ndarray, steps: int) -> np.ndarray:
    """The values summed by place and cluster: (steps, clusters). The place -1 is left out."""
    count = codes.max() + 1
    return np.bincount((places + 1) * count + codes, values, (steps + 1) * count)[count:].reshape(steps, count)


def relative_shifts(
    frame: ModelFrame, eta: np.ndarray, codes: np.ndarray, steps: Steps, carried: np.ndarray | float = 0.0
) -> np.ndarray:
    """Each cluster's share of a step's events, less its share of the risk: its influence on the log of that jump.

    Args: carried: (steps, clusters) risk of rows that stay in the risk set past their time.
    """
    weights, strata, count = case_weights(frame), frame.stratum_codes, len(steps.time)
    mass = weights * np.exp(eta)
    last = steps.locate_observed(frame.time, strata)
    before = steps.bounds(strata)[0] - 1
    entry = before if frame.start is None else np.maximum(steps.locate_observed(frame.start, strata), before)
    changes = sums_by_step(np.maximum(last, before), codes, mass, count) - sums_by_step(entry, codes, mass, count)
    risk = np.cumsum(changes[::-1], axis=0)[::-1] + carried
    events = sums_by_step(last, codes, weights * frame.status, count)
    happens = events.any(axis=1, keepdims=True)
    return np.subtract(
        *(
            np.divide(part, part.sum(axis=1, keepdims=True), out=np.zeros_like(part), where=happens)
            for part in (events, risk)
        )
    )


def by_clusters(
    parts: HazardParts, steps: Steps, shifts: np.ndarray, influence: np.ndarray
) -> tuple[HazardParts, np.ndarray]:
    """The parts at the steps, and the coefficients' covariance, with which a prediction sums squared influences.

    Args: shifts: (steps, clusters) on the log of each jump. influence: (clusters, p) on the coefficients.
    """
    first = steps.bounds(steps.stratum)[0]
    jumps = parts.sum_hazard - np.where(np.arange(len(first)) > first, np.roll(parts.sum_hazard, 1), 0)
    total = np.cumsum(np.vstack([np.zeros_like(shifts[:1]), jumps[:, None] * shifts]), axis=0)
    on_hazard = total[1:] - total[first]
    scale = np.maximum(np.linalg.norm(influence, axis=0), 1e-300)
    # What moves with the coefficients joins their term, and the rest is uncorrelated with them.
    slopes = on_hazard @ np.linalg.pinv(influence / scale).T / scale
    variance = np.sum((on_hazard - slopes @ influence.T) ** 2, axis=1)
    return parts._replace(variance=variance, mean=parts.mean - slopes), influence.T @ influence
