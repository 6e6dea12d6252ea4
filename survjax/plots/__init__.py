"""The drawing behind every result's `plot` method. Each function draws on `ax`, or on a new figure, and returns it."""

from survjax.plots.accuracy import shrinkage, variation
from survjax.plots.at_risk import RiskTable
from survjax.plots.canvas import Axes
from survjax.plots.diagnostics import panel, processes, schoenfeld
from survjax.plots.fits import Fits, fits
from survjax.plots.paths import coefficient_paths, cvl_path
from survjax.plots.ratios import forest, ratio_curve
from survjax.plots.steps import boxed, curves, overlay, paired, stacked
from survjax.plots.studies import Points, performance, performance_panels, zipped
from survjax.plots.validation import calibration, decision_curve, over_time
from survjax.plots.weights import balance, overlap

__all__ = [
    "Axes",
    "Fits",
    "Points",
    "RiskTable",
    "balance",
    "boxed",
    "calibration",
    "coefficient_paths",
    "curves",
    "cvl_path",
    "decision_curve",
    "fits",
    "forest",
    "over_time",
    "overlap",
    "overlay",
    "paired",
    "panel",
    "performance",
    "performance_panels",
    "processes",
    "ratio_curve",
    "schoenfeld",
    "shrinkage",
    "stacked",
    "variation",
    "zipped",
]
