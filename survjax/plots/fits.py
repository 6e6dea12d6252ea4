"""Several fitted curves over an observed one, in a panel for each group."""

from typing import NamedTuple

import numpy as np

from survjax.plots.canvas import Axes, Canvas, new_axes, plain_text


class Fits(NamedTuple):
    """One panel."""

    observed: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # times, an estimate and its limits
    times: np.ndarray
    fitted: dict[str, np.ndarray]


def fits(panels: dict[str, Fits], observed: str, quantity: str, ax: Axes | None, style: dict) -> Axes | np.ndarray:
    """The panels share their vertical axis and one legend."""
    if ax is None:
        columns = min(len(panels), 3)
        rows = -(-len(panels) // columns)
        ax = new_axes(style.get("figsize", (2.2 + 4.6 * columns, 4.0 * rows)), rows, columns)
        for spare in np.array(ax, object).ravel()[len(panels) :]:
            spare.set_visible(False)
    elif np.array(ax, object).size != len(panels):
        raise ValueError(f"There are {len(panels)} groups. Give axes for each, or choose one with group=.")
    is_survival = quantity == "survival"
    curves = [own[1:] for panel in panels.values() for own in (panel.observed[1], *panel.fitted.values())]
    seen = np.nanmax([np.nanmax(panel.observed[1], initial=0) for panel in panels.values()])
    # A hazard that soars in its tail would flatten all others.
    top = 1.03 if is_survival else min(1.1 * np.nanmax(np.concatenate(curves)), 2.5 * seen or np.inf)
    for number, (own, (title, panel)) in enumerate(zip(np.array(ax, object).ravel(), panels.items())):
        canvas = Canvas(own, {"legend": "outside" if number == min(len(panels), 3) - 1 else False} | style)
        times, estimate, lower, upper = panel.observed
        own.fill_between(times, lower, upper, step="post" if is_survival else None, color="0.88", linewidth=0)
        own.plot(
            times,
            estimate,
            color="black",
            linewidth=2,
            drawstyle="steps-post" if is_survival else "default",
            label=observed,
        )
        for k, (name, values) in enumerate(panel.fitted.items()):
            own.plot(panel.times, values, **canvas.line(k, name, linewidth=1.2))
        names = {
            "xlabel": "Time",
            "ylabel": quantity.capitalize(),
            "title": plain_text(title) if title != "all" else "",
        }
        canvas.finish(xlim=(panel.times[0], panel.times[-1]), ylim=(0, top), **names)
    return ax
