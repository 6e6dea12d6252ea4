"""The small-sample correction of a variance that is summed over clusters."""

from typing import Any


def cluster_correction(clusters: Any, columns: int) -> Any:
    """G / (G - p - 3): for fitting p coefficients and a baseline, and for the tails of t. Arrays will do."""
    return clusters / (1 + (clusters > columns + 4) * (clusters - columns - 4))
