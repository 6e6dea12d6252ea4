"""Forest plots."""

from typing import Any

import numpy as np
import pandas as pd

from survjax.plots.axes import axes_for, plain_text


def forest(summary: pd.DataFrame, ratio: str, ax: Any) -> Any:
    """Ratios and their intervals on a log scale."""
    ax, place = axes_for(ax, (6.4, 1.2 + 0.35 * len(summary))), -np.arange(len(summary))
    known = (np.isfinite(summary["upper"]) & (summary["lower"] > 0)).to_numpy()
    ax.axvline(1, color="grey", linewidth=0.8)
    ax.hlines(place[known], summary["lower"][known], summary["upper"][known])
    ax.plot(summary[ratio][known], place[known], "s", markersize=5)
    ax.set_yticks(
        place, [plain_text(name if ok else f"{name} (not estimable)") for name, ok in zip(summary.index, known)]
    )
    ax.set(xscale="log", xlabel=ratio.replace("_", " ").capitalize(), ylim=(0.4 - len(summary), 0.6))
    ax.xaxis.set_major_formatter("{x:g}")
    decades = float(np.ptp(np.log10(ax.get_xlim())))
    ax.xaxis.set_minor_formatter(
        lambda x, _: f"{x:g}" if decades < 0.7 or (decades < 3 and f"{x:e}"[0] in "25") else ""
    )
    return ax
