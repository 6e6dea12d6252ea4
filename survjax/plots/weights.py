"""Figures of estimated weights."""

import numpy as np
import pandas as pd

from survjax.plots.canvas import Axes, Canvas, Style, plain_text

_GOOD_BALANCE, _MAX_ROWS = 0.1, 60


def balance(table: pd.DataFrame, ax: Axes | None, style: Style) -> Axes:
    """The absolute standardised differences, with the least balanced covariate at the top."""
    table = table.abs().nlargest(_MAX_ROWS, "before")[::-1]
    canvas = Canvas(ax, style, (6.4, 1.4 + 0.28 * len(table)))
    for number, (name, marker) in enumerate({"before": "o", "after": "s"}.items()):
        options = canvas.line(number, f"{name} weighting", linestyle="none", marker=marker)
        canvas.ax.plot(table[name], np.arange(len(table)), **options)
    canvas.ax.axvline(_GOOD_BALANCE, color="grey", linestyle=":", linewidth=1)
    canvas.ax.set_yticks(np.arange(len(table)), list(map(plain_text, table.index)))
    return canvas.finish("lower right", xlabel="Absolute standardised difference", xlim=(0, None))


def overlap(shares: pd.DataFrame, name: str, ax: Axes | None, style: Style) -> Axes:
    """A histogram for each arm. The table's index holds the bins' lower edges."""
    canvas, edges = Canvas(ax, style), np.append(shares.index, 1)
    for number, (arm, own) in enumerate(shares.items()):
        options, heights = canvas.line(number, arm, drawstyle="steps-post"), np.append(own, own.iloc[-1])
        canvas.ax.plot(edges, heights, **options)
        canvas.ax.fill_between(edges, heights, step="post", color=options["color"], alpha=0.15, linewidth=0)
    return canvas.finish(xlabel=plain_text(name), ylabel="Share of the arm", xlim=(0, 1), ylim=(0, None))
