"""Figures of a simulation study."""

from itertools import cycle, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.plots.canvas import Axes, Canvas, plain_text
from survjax.plots.diagnostics import panel
from survjax.runtime.padding import ceil_div

_MAX_INTERVALS = 2000


class Points(NamedTuple):
    """Estimates against a key of the designs, with their Monte Carlo errors and the names of their lines."""

    by: pd.Series
    values: pd.Series
    mcse: pd.Series
    labels: pd.Series


def performance(
    points: Points, target: float | None, ax: Axes | None, style: dict, shown: bool | np.ndarray = True
) -> Axes:
    """A line for each label, of the points that are `shown`. Lines stand a little apart."""
    canvas = Canvas(ax, style)
    by, values, mcse, labels = points
    ax = canvas.ax
    places, levels = pd.factorize(by, sort=by.dtype.kind in "iuf")
    lines, names = pd.factorize(labels)
    for (line, name), marker in zip(enumerate(names), cycle("osD^v<>")):
        own = np.flatnonzero((lines == line) & (places >= 0) & shown)
        own = own[np.argsort(places[own])]
        x = places[own] + 0.3 * (line - (len(names) - 1) / 2) / len(names)
        ax.errorbar(x, values.iloc[own], 1.96 * mcse.iloc[own], **canvas.line(line, name, marker=marker, linewidth=1))
    if target is not None:
        ax.axhline(target, color="grey", linewidth=0.8, zorder=0)
    ax.set_xticks(range(len(levels)), [plain_text(f"{v:g}" if isinstance(v, float) else v) for v in levels])
    return canvas.finish("outside", xlabel=plain_text(by.name), ylabel=plain_text(values.name))


def performance_panels(
    points: Points, titles: pd.DataFrame, target: float | None, ax: Axes | None, style: dict
) -> np.ndarray:
    """The same in a panel for each title, on common scales. Two columns of titles make rows and columns."""
    levels = [titles[name].unique() for name in titles]
    cells, style = list(product(*levels)), dict(style)
    axes = panel(len(cells), ax, style.pop("figsize", None), len(levels[1]) if len(levels) > 1 else None)
    if "title" in style:
        axes[0].figure.suptitle(style.pop("title"))
    # The last panel of the first row holds the one legend.
    top = max(own.get_position().y1 for own in axes)
    with_legend = [own for own in axes if np.isclose(own.get_position().y1, top)][-1]
    for cell, own in zip(cells, axes):
        if own is not axes[0] and ax is None:
            own.sharey(axes[0])
        options = style | {"title": plain_text(", ".join(cell))} | ({} if own is with_legend else {"legend": False})
        performance(points, target, own, options, (titles.to_numpy() == np.array(cell, object)).all(axis=1))
    return np.array(axes, object).reshape([len(names) for names in levels])


def zipped(error: np.ndarray, margin: np.ndarray, level: float, ax: Axes | None, style: dict) -> Axes:
    """Intervals less the truth, from the best-centred at the bottom. Those that miss should lie above `level`."""
    canvas = Canvas(ax, style)
    ax, order = canvas.ax, np.argsort(np.abs(error) / margin)
    error = error[order]
    margin = margin[order]
    centile = 100 * (np.arange(len(order)) + 0.5) / len(order)
    covers = np.abs(error) <= margin
    shown = np.arange(len(order)) % ceil_div(len(order), _MAX_INTERVALS) == 0
    for number, (marked, colour, label) in enumerate(((covers, "#9ecae1", "Covers"), (~covers, "C3", "Misses"))):
        rows, share = marked & shown, f"{label}: {marked.mean():.1%}"
        options = canvas.line(number, share, color=colour, linestyle="-", linewidth=0.6)
        ax.hlines(centile[rows], (error - margin)[rows], (error + margin)[rows], **options)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.axhline(100 * level, color="black", linestyle="--", linewidth=0.8)
    names = {"xlabel": f"{100 * level:g}% interval, less the truth", "ylabel": "Centile of |z|"}
    return canvas.finish("outside", ylim=(0, 100), **names)
