"""The drawing behind every result's `plot` method. Each function draws on `ax`, or on a new figure, and returns it."""

from survjax.plots.accuracy import shrinkage, variation
from survjax.plots.axes import titled
from survjax.plots.diagnostics import processes, schoenfeld
from survjax.plots.ratios import forest
from survjax.plots.steps import curves, paired_curves, stacked
from survjax.plots.studies import performance, zipped

__all__ = [
    "curves",
    "forest",
    "paired_curves",
    "performance",
    "processes",
    "schoenfeld",
    "shrinkage",
    "stacked",
    "titled",
    "variation",
    "zipped",
]
