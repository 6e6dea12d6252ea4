"""Robust variances: when a fit needs one, their correction for few clusters, and when the clusters are too few."""

from dataclasses import replace

import numpy as np

from survjax.core.inference.baseline import jump_shifts
from survjax.core.inference.sandwich import cr1p, sandwich, sum_by
from survjax.core.numerics.arrays import check_option
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.steps import Steps
from survjax.frames.rows.subjects import has_dependent_events
from survjax.messages import warn

MIN_CLUSTERS = 25
CORRECTIONS = (None, "cr1p")
_CELLS, _FEWEST = 3 * 10**7, 100


def read_variance(frame: ModelFrame, robust: bool | None, correction: str | None = None) -> tuple[ModelFrame, bool]:
    """The frame with its correction, and whether the variance is robust.

    By default it is, as in R, with clusters or with weights that cannot be counts.
    """
    check_option("robust", robust, (None, True, False))
    if robust is None:
        robust = has_dependent_events(frame) or (frame.weights is not None and bool((frame.weights % 1).any()))
    if robust:
        warn_of_few_clusters(frame)
    return with_correction(frame, correction, robust), bool(robust)


def with_correction(frame: ModelFrame, correction: str | None, robust: bool = True) -> ModelFrame:
    """The frame, whose robust variances are then corrected."""
    check_option("correction", correction, CORRECTIONS)
    if correction is not None and not robust:
        raise ValueError(f"correction={correction!r} is for a robust variance. Give cluster=, or robust=True.")
    frame = frame if correction is None else replace(frame, correction=correction)
    inflation(frame)  # refuses too few clusters now, not at first use
    return frame


def inflation(frame: ModelFrame) -> float:
    """The factor that the frame's correction puts on a standard error."""
    if frame.correction is None:
        return 1.0
    columns = sum(map(len, frame.coding.design.term_columns.values())) + len(frame.jumps) + len(frame.tt_columns)
    clusters, columns = frame.units.max() + 1, max(columns, 1)
    if clusters <= columns:
        raise ValueError(
            f"correction='cr1p' needs more clusters than columns, not {clusters} and {columns}. Use fewer terms."
        )
    return float(np.sqrt(cr1p(clusters, columns)))


def robust_covariance(frame: ModelFrame, influence: np.ndarray) -> np.ndarray:
    """The sandwich of the rows' influences, with any correction."""
    return inflation(frame) ** 2 * sandwich(influence, frame.cluster)


def robust_root(frame: ModelFrame, influence: np.ndarray) -> np.ndarray:
    """A root of `robust_covariance`, which stays accurate if the coefficients are nearly dependent."""
    return inflation(frame) * np.linalg.qr(sum_by(frame.cluster, influence), "r").T


def require_several_clusters(frame: ModelFrame) -> None:
    """The influences of all rows sum to zero, so one cluster would give a variance of zero."""
    if frame.cluster is not None and not frame.cluster.any():
        raise ValueError("The cluster column has only one value, so there is no robust variance. Check the column.")


def warn_of_few_clusters(frame: ModelFrame) -> None:
    """A variance from clusters is as good as one from a sample of their number."""
    require_several_clusters(frame)
    if frame.cluster is not None and (count := frame.cluster.max() + 1) < MIN_CLUSTERS:
        warn(
            f"There are only {count} clusters. With fewer than {MIN_CLUSTERS}, robust standard errors are too small, "
            "and so are p-values and intervals. Cluster on smaller units if those are independent, or "
            "lessen that with correction='cr1p'."
        )


def merged_units(frame: ModelFrame, steps: int) -> np.ndarray:
    """The units' codes. If steps x units would not fit in memory they are merged, and stay independent.

    They are shuffled first: in a sorted table, the influences of every kth row would cancel.
    """
    count, most = frame.units.max() + 1, max(_CELLS // max(steps, 1), _FEWEST)
    return frame.units if count <= most else np.random.default_rng(0).permutation(count)[frame.units] % most


def rows_at_steps(
    frame: ModelFrame, eta: np.ndarray, steps: Steps, order: np.ndarray | slice = slice(None)
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The `entry`, `last`, `mass` and `events` of `jump_shifts`. Args: order: by time, for a quicker search."""
    weights = frame.case_weights
    strata = frame.stratum_codes
    last = np.empty(len(frame), int)
    before = (steps.bounds(np.arange(len(steps.last_seen)))[0] - 1)[strata]
    last[order] = steps.locate_observed(frame.time[order], strata[order])
    entry = before if frame.start is None else np.maximum(steps.locate_observed(frame.start, strata), before)
    return entry, np.maximum(last, before), weights * np.exp(eta), weights * frame.status


def unit_shifts(
    frame: ModelFrame, eta: np.ndarray, codes: np.ndarray, steps: Steps, carried: np.ndarray | float = 0.0
) -> np.ndarray:
    """`jump_shifts` of a frame's rows, whose units have these codes, with any correction."""
    shape = len(steps.time), codes.max() + 1
    return inflation(frame) * jump_shifts(*rows_at_steps(frame, eta, steps), codes, shape, carried)
