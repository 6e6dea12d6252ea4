"""What clusters of subjects mean for a variance: when it needs them, its correction, and when they are too few."""

import numpy as np

from survjax.core.numerics.clusters import cluster_correction
from survjax.frames.frame import ModelFrame
from survjax.frames.subjects import history_faults
from survjax.messages import warn

MIN_CLUSTERS = 25


def groups_subjects(frame: ModelFrame) -> bool:
    """Whether some cluster holds several subjects, and not just the rows of one history."""
    return frame.cluster is not None and bool(history_faults(frame.cluster, np.arange(len(frame)), frame))


def inflation(frame: ModelFrame) -> float:
    """The factor on a standard error that corrects for the number of clusters, if they group subjects."""
    if frame.cluster is None or not groups_subjects(frame):
        return 1.0
    return float(np.sqrt(cluster_correction(frame.cluster.max() + 1, len(frame.names))))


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
            "and so are p-values and intervals. Cluster on smaller units if those are independent, or take the "
            "intervals as optimistic."
        )
