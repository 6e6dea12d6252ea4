"""How a result describes its rows."""

from survjax.frames.frame import ModelFrame
from survjax.messages import counted


def describe_rows(frame: ModelFrame, events: str) -> str:
    """The size of the data, for a printed result."""
    parts = [f"n = {len(frame):,}", events]
    if frame.coding.strata is not None:
        parts.append(f"{len(frame.coding.strata):,} strata")
    if frame.cluster_labels is not None:
        parts.append(counted(len(frame.cluster_labels), "cluster"))
    if not frame.kept.all():
        parts.append(f"{counted(int((~frame.kept).sum()), 'row')} left out")
    return ", ".join(parts)
