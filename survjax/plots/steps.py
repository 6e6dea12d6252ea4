"""Step curves of survival, hazard and incidence."""

from typing import Any

import numpy as np

from survjax.plots.axes import axes_for, plain_text

_LEGEND_LIMIT = 12


def curves(found: Any, ax: Any, bands: bool, last_seen: np.ndarray | None = None) -> Any:
    """Step curves with their bands, each up to its `last_seen` time."""
    ax, order = axes_for(ax), np.argsort(found.times)
    for row, label in enumerate(found.labels):
        shown = order if last_seen is None else order[found.times[order] <= last_seen[row]]
        [line] = ax.step(found.times[shown], found.estimate[row, shown], where="post", label=plain_text(label))
        if bands:
            limits = found.lower[row, shown], found.upper[row, shown]
            ax.fill_between(found.times[shown], *limits, step="post", color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set(xlabel="Time", ylabel=plain_text(found.quantity), ylim=(0, 1.02 if found.quantity == "Survival" else None))
    if 1 < len(found.labels) <= _LEGEND_LIMIT:
        ax.legend(frameon=False)
    return ax


def paired_curves(solid: Any, dashed: Any, dashed_label: str, ax: Any) -> Any:
    """Two versions of the same curves, in the same colours."""
    ax = curves(solid, ax, bands=False)
    for line, values in zip(ax.lines[-len(solid.labels) :], dashed.estimate):
        ax.step(dashed.times, values, where="post", color=line.get_color(), linestyle="--")
    ax.plot([], [], "--", color="grey", label=dashed_label)
    ax.legend(frameon=False)
    return ax


def stacked(times: np.ndarray, incidences: dict[Any, np.ndarray], ax: Any) -> Any:
    """Cumulative incidences on top of each other. The space above them is survival."""
    ax, order = axes_for(ax), np.argsort(times)
    ax.stackplot(
        times[order],
        [v[order] for v in incidences.values()],
        labels=map(plain_text, incidences),
        step="post",
        alpha=0.8,
    )
    ax.set(xlabel="Time", ylabel="Cumulative incidence", ylim=(0, 1))
    ax.margins(x=0)
    ax.legend(frameon=False, loc="upper left")
    return ax
