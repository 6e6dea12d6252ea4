"""Figures of a simulation study."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from survjax.plots.canvas import Canvas, plain_text

_MAX_INTERVALS = 2000
_NAMES = {"empirical_se": "Empirical SE", "model_se": "Model SE", "se_error": "Relative error of the SE", "mse": "MSE"}


def performance(
    by: pd.Series, values: pd.Series, mcse: pd.Series, labels: list[str], target: Any, ax: Any, style: dict
) -> Any:
    """A measure against a key of the designs, with a line for each label. Lines stand a little apart."""
    canvas = Canvas(ax, style)
    ax, (places, levels) = canvas.ax, pd.factorize(by, sort=by.dtype.kind in "iuf")
    lines, names = pd.factorize(pd.Series(labels))
    for (line, name), marker in zip(enumerate(names), cycle("osD^v<>")):
        own = np.flatnonzero(lines == line)
        own = own[np.argsort(places[own])]
        x = places[own] + 0.3 * (line - (len(names) - 1) / 2) / len(names)
        ax.errorbar(x, values.iloc[own], 1.96 * mcse.iloc[own], **canvas.line(line, name, marker=marker, linewidth=1))
    if target is not None:
        ax.axhline(target, color="grey", linewidth=0.8, zorder=0)
    ax.set_xticks(range(len(levels)), [plain_text(f"{v:g}" if isinstance(v, float) else v) for v in levels])
    return canvas.finish(
        "outside", xlabel=plain_text(by.name), ylabel=_NAMES.get(str(values.name), str(values.name).capitalize())
    )


def zipped(error: np.ndarray, margin: np.ndarray, level: float, ax: Any, style: dict) -> Any:
    """Intervals less the truth, from the best-centred at the bottom. Those that miss should lie above `level`."""
    canvas = Canvas(ax, style)
    ax, order = canvas.ax, np.argsort(np.abs(error) / margin)
    error = error[order]
    margin = margin[order]
    centile = 100 * (np.arange(len(order)) + 0.5) / len(order)
    covers = np.abs(error) <= margin
    shown = np.arange(len(order)) % -(-len(order) // _MAX_INTERVALS) == 0
    for number, (marked, colour, label) in enumerate(((covers, "#9ecae1", "Covers"), (~covers, "C3", "Misses"))):
        rows, share = marked & shown, f"{label}: {marked.mean():.1%}"
        options = canvas.line(number, share, color=colour, linestyle="-", linewidth=0.6)
        ax.hlines(centile[rows], (error - margin)[rows], (error + margin)[rows], **options)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.axhline(100 * level, color="black", linestyle="--", linewidth=0.8)
    names = {"xlabel": f"{100 * level:g}% interval, less the truth", "ylabel": "Centile of |z|"}
    return canvas.finish("lower right", ylim=(0, 100), **names)
