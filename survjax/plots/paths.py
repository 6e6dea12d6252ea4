"""Figures of a penalised path."""

import numpy as np
import pandas as pd

from survjax.plots.canvas import Axes, Canvas

_NAMED, _MAX_LINES = 8, 300


def _over_penalties(canvas: Canvas, table: pd.DataFrame, legend: str, **labels: object) -> Axes:
    """Penalties fall from left to right, under the counts of non-zero coefficients."""
    ax, shown = canvas.ax, table[table["penalty"] > 0]
    ax.set_xscale("log")
    ax.xaxis.set_inverted(True)
    marked = shown.iloc[np.unique(np.linspace(0, len(shown) - 1, 8).round().astype(int))]
    top = ax.secondary_xaxis("top")
    top.set_xticks(marked["penalty"], marked["n_nonzero"])
    top.set_xticks([], minor=True)
    top.set_xlabel("Non-zero coefficients")
    return canvas.finish(legend, xlabel="Penalty", **labels)


def coefficient_paths(paths: pd.DataFrame, table: pd.DataFrame, chosen: int, ax: Axes | None, style: dict) -> Axes:
    """The strongest columns at the chosen penalty are named, and the rest grey."""
    canvas, sizes = Canvas(ax, style, (8, 4.4)), paths.abs()
    order = np.lexsort((-sizes.max(), -sizes.iloc[chosen]))[:_MAX_LINES]
    paths = paths[paths.index > 0]
    for number, place in enumerate(order[:_NAMED]):
        canvas.ax.plot(paths.index, paths.iloc[:, place], **canvas.line(number, paths.columns[place], zorder=3))
    if len(order) > _NAMED:
        canvas.ax.plot(paths.index, paths.iloc[:, order[_NAMED:]], color="0.8", linewidth=0.6)
    canvas.ax.axvline(table["penalty"].iloc[chosen], color="black", linestyle=":", linewidth=1)
    return _over_penalties(canvas, table, "outside", ylabel="Coefficient per standard deviation")


def cvl_path(table: pd.DataFrame, best: float, simplest: float, ax: Axes | None, style: dict) -> Axes:
    """cvl, with the penalties of both rules."""
    canvas, shown = Canvas(ax, style), table[table["penalty"] > 0]
    ax = canvas.ax
    options = canvas.line(0, "cvl")
    penalty, cvl, se = (shown[k] for k in ("penalty", "cvl", "cvl_se"))
    ax.plot(penalty, cvl, **options)
    ax.fill_between(penalty, cvl - se, cvl + se, color=options["color"], alpha=0.15, linewidth=0)
    ax.axvline(best, color="black", linestyle=":", linewidth=1, label="best")
    ax.axvline(simplest, color="grey", linestyle="--", linewidth=1, label="one standard error")
    # Overfitted models can be so much worse that they would flatten the peak.
    span = 3 * max(cvl.max() - cvl.iloc[0], se[cvl.idxmax()])
    limits = (cvl.max() - span, cvl.max() + span / 2) if cvl.min() < cvl.max() - span else (None, None)
    return _over_penalties(canvas, table, "best", ylabel="Cross-validated log-likelihood", ylim=limits)
