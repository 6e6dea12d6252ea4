"""How a printed result describes its rows and its variance."""

from survjax.frames.frame import ModelFrame
from survjax.messages import counted


def describe_rows(frame: ModelFrame, events: str) -> str:
    """The size of the data, for a printed result."""
    parts = [f"n = {len(frame):,}", events]
    if frame.coding.strata is not None:
        parts.append(f"{len(frame.coding.strata):,} strata")
    if frame.cluster_labels is not None:
        parts.append(counted(len(frame.cluster_labels), "subject" if frame.clusters_are_subjects else "cluster"))
    if not frame.kept.all():
        parts.append(f"{counted(int((~frame.kept).sum()), 'row')} left out")
    return ", ".join(parts)


def describe_variance(frame: ModelFrame, robust: bool, level: float = 0.95) -> str:
    """Which standard errors and intervals a printed result has."""
    kind = "plain sandwich" if frame.correction is None else "sandwich times G / (G - p)"
    intervals = f"{100 * level:g}% intervals"
    return f"robust se ({kind}); {intervals}" if robust else intervals
