"""Figures of a validation."""

import numpy as np
import pandas as pd

from survjax.plots.canvas import Axes, Canvas

_NAMES = {"auc": "AUC", "brier": "Brier score", "ipa": "IPA", "ici": "ICI", "slope": "Calibration slope"}
_NAMES |= {"concordance": "Harrell's C", "uno_concordance": "Uno's C", "observed_expected": "Observed / expected"}
_USELESS_OR_IDEAL = {
    "auc": 0.5,
    "concordance": 0.5,
    "uno_concordance": 0.5,
    "ipa": 0,
    "slope": 1,
    "observed_expected": 1,
}


def calibration(
    curve: pd.DataFrame, groups: pd.DataFrame | None, risks: np.ndarray, time: float, ax: Axes | None, style: dict
) -> Axes:
    """The smooth curve with its band, the groups' observed risks, and a histogram of the predictions."""
    canvas = Canvas(ax, style, (5, 5))
    ax, options = canvas.ax, canvas.line(0, "smooth curve")
    ax.plot(curve["predicted"], curve["observed"], **options)
    ax.fill_between(curve["predicted"], curve["lower"], curve["upper"], color=options["color"], alpha=0.15, linewidth=0)
    if groups is not None:
        label = None if canvas.drawn_before else "groups by risk"
        ax.vlines(groups["predicted"], groups["lower"], groups["upper"], options["color"], linewidth=0.8)
        ax.plot(groups["predicted"], groups["observed"], "o", color=options["color"], markersize=4, label=label)
    top = min(1.05 * np.nanmax([curve["predicted"].max(), curve["upper"].max(), ax.dataLim.ymax]), 1)
    if not canvas.drawn_before:
        ax.axline((0, 0), (1, 1), color="grey", linestyle=":", linewidth=1, label="ideal")
        counts, edges = np.histogram(risks, 50, (0, top))
        ax.stairs(
            0.07 * counts / counts.max(initial=1), edges, fill=True, color="0.7", transform=ax.get_xaxis_transform()
        )
    names = {"xlabel": f"Predicted risk by time {time:g}", "ylabel": "Observed risk"}
    return canvas.finish("upper left", xlim=(0, top), ylim=(0, top), aspect="equal", **names)


def decision_curve(table: pd.DataFrame, ax: Axes | None, style: dict) -> Axes:
    """A model's net benefit, beside treating all and none."""
    canvas = Canvas(ax, style)
    top = max(table["estimate"].max(), table["treat_all"].max(), 0.01)
    canvas.ax.plot(table["threshold"], table["estimate"], **canvas.line(0, "model", linewidth=2))
    if not canvas.drawn_before:
        canvas.ax.plot(table["threshold"], table["treat_all"], color="grey", linewidth=1, label="treat all")
        canvas.ax.axhline(0, color="black", linewidth=1, linestyle=":", label="treat none")
    names = {"xlabel": f"Threshold on the risk by time {table['time'].iloc[0]:g}", "ylabel": "Net benefit"}
    return canvas.finish("upper right", ylim=(-0.1 * top, 1.08 * top), **names)


def over_time(table: pd.DataFrame, bands: bool, ax: Axes | None, style: dict) -> Axes:
    """One measure at each time."""
    canvas, measure = Canvas(ax, style), table["measure"].iloc[0]
    ax = canvas.ax
    options = canvas.line(0, "model", marker="o" if len(table) <= 12 else None, markersize=4)
    ax.plot(table["time"], table["estimate"], **options)
    if bands and len(table) > 3:
        ax.fill_between(table["time"], table["lower"], table["upper"], color=options["color"], alpha=0.15, linewidth=0)
    elif bands:
        ax.vlines(table["time"], table["lower"], table["upper"], options["color"], alpha=0.5)
    if measure in _USELESS_OR_IDEAL:
        ax.axhline(_USELESS_OR_IDEAL[measure], color="grey", linewidth=0.8)
    return canvas.finish(xlabel="Time", ylabel=_NAMES[measure])
