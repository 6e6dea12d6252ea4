"""Curves of survival, hazard and incidence, with the numbers at risk under them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from survjax.plots.canvas import MAX_LEGEND, Canvas, plain_text

_MAX_BANDS, _MAX_POINTS, _MAX_MARKS = 4, 12, 2000
_TABLE_TOP, _TABLE_ROW = 40, 13  # in points below the axis


class Followed(NamedTuple):
    """What the data add to their curves."""

    groups: list[str]
    at_risk: Callable[[np.ndarray], np.ndarray]  # from times to groups x times
    table_times: Any  # True for the ticks, False for no table, or times
    censored: list[np.ndarray] | None  # each group's times
    medians: np.ndarray | None = None
    note: str = ""


def _draw(canvas: Canvas, found: Any, row: int, options: dict[str, Any], bands: bool) -> None:
    """Only a curve that is known at all its jumps is drawn as steps. A few times are points."""
    ax, order, colour = canvas.ax, np.argsort(found.times), options["color"]
    shown = order if found._ends is None else order[found.times[order] <= found._ends[row]]
    times, estimate, lower, upper = (
        found.times[shown],
        *(v[row, shown] for v in (found.estimate, found.lower, found.upper)),
    )
    if found._is_whole:
        if found._ends is not None and times.size and times[-1] < found._ends[row]:
            times = np.append(times, found._ends[row])
            estimate, lower, upper = np.pad([estimate, lower, upper], ((0, 0), (0, 1)), "edge")
        ax.plot(times, estimate, **{"drawstyle": "steps-post"} | options)
    elif len(found.times) > _MAX_POINTS:
        ax.plot(times, estimate, **options)
    else:
        ax.plot(times, estimate, **{"marker": "osD^v<>"[row % 7], "linewidth": 0.8} | options)
        if bands:
            ax.vlines(times, lower, upper, colour, alpha=0.5)
        return
    if bands:
        ax.fill_between(
            times, lower, upper, step="post" if found._is_whole else None, color=colour, alpha=0.15, linewidth=0
        )


def _canvas(ax: Any, style: dict, followed: Followed | None) -> Canvas:
    has_table = followed is not None and followed.table_times is not False and len(followed.groups) <= MAX_LEGEND
    return Canvas(ax, style, (6.8, 4.2 + (0.2 * (len(followed.groups) + 1) if followed and has_table else 0)))


def curves(sets: dict[Any, Any], ax: Any, bands: Any, style: dict, followed: Followed | None = None) -> Any:
    """Each row of some `Curves`, which are of one quantity or of several causes. Many curves get no bands."""
    canvas, first = _canvas(ax, style, followed), next(iter(sets.values()))
    names, count = first._names, len(first.labels) * len(sets)
    bands, colours = bands == "always" or (bands and count <= _MAX_BANDS), []
    for kind, (cause, found) in enumerate(sets.items()):
        for row, name in enumerate(names):
            label = name if len(sets) == 1 else cause if len(names) == 1 else f"{cause}: {name}"
            # Under several causes, a group keeps its colour and its weight of line, and a cause its dashes.
            own = {
                "color": f"C{row}",
                "linestyle": ("-", "--", ":", "-.")[kind % 4],
                "linewidth": 1.1 + 0.8 * (row % 3),
            }
            options = canvas.line(kind * len(names) + row, label, **(own if len(sets) > 1 < len(names) else {}))
            _draw(canvas, found, row, options, bands)
            colours.append(options["color"])
    if followed is not None and followed.censored is not None:
        for place, found in enumerate(found for found in sets.values() for _ in names):
            times = followed.censored[place % len(names)]
            times = times[:: len(times) // _MAX_MARKS + 1]
            heights = found.estimate[place % len(names), np.searchsorted(found.times, times, "right") - 1]
            canvas.ax.scatter(times, heights, 28, marker="|", color=colours[place], linewidths=0.9)
    is_survival = "survival" in first.quantity.lower()
    canvas.ax.margins(x=0.02)
    limits = {"ylim": (0, 1.03 if is_survival else None), "xlim": (min(first.times.min(), 0), None)}
    quantity = first.quantity if len(sets) == 1 else "Cumulative incidence"
    canvas.finish("best" if is_survival else "upper left", xlabel="Time", ylabel=plain_text(quantity), **limits)
    if followed is not None:
        labels = [canvas.label(row, name) if len(sets) == 1 else plain_text(name) for row, name in enumerate(names)]
        _annotate(canvas, followed, labels, colours if len(sets) == 1 or len(names) > 1 else ["black"], is_survival)
    return canvas.ax


def _annotate(canvas: Canvas, followed: Followed, labels: list[str], colours: list, is_survival: bool) -> None:
    ax, (low, high) = canvas.ax, canvas.ax.get_xlim()
    if followed.medians is not None and np.isfinite(followed.medians).any():
        reached = followed.medians[np.isfinite(followed.medians)]
        look = {"colors": "0.4", "linestyles": ":", "linewidth": 0.9}
        ax.hlines(0.5, low, reached.max(), **look)
        ax.vlines(reached, 0, 0.5, **look)
    if followed.note and is_survival and canvas.legend != "lower left":
        ax.text(0.02, 0.03, plain_text(followed.note), transform=ax.transAxes)
    elif followed.note:  # that corner is taken
        ax.set_title(plain_text(followed.note), loc="right", fontsize="medium")
    if followed.table_times is False or len(labels) > MAX_LEGEND:
        return
    times = np.asarray(ax.get_xticks() if followed.table_times is True else followed.table_times, float)
    times = times[(times >= low) & (times <= high)]
    ax.set(xticks=times, xlim=(low, high))
    text = {"textcoords": "offset points", "va": "top", "fontsize": "small"}
    used = getattr(ax, "survjax_table_rows", 0)  # by an earlier plot on these axes
    if not used:
        ax.annotate("Number at risk", (0, 0), (-18, -_TABLE_TOP), "axes fraction", ha="right", weight="bold", **text)
    first = used or int(len(labels) > 1)
    ax.survjax_table_rows = first + len(labels)
    for row, (label, colour, counts) in enumerate(zip(labels, colours, followed.at_risk(times)), start=first):
        down = -_TABLE_TOP - _TABLE_ROW * row
        if row:
            ax.annotate(label, (0, 0), (-18, down), "axes fraction", ha="right", color=colour, **text)
        for time, count in zip(times, counts):
            ax.annotate(f"{count:,.0f}", (time, 0), (0, down), ("data", "axes fraction"), ha="center", **text)


def overlay(times: np.ndarray, values: np.ndarray, ends: Any, label: str, ax: Any, steps: bool = False) -> Any:
    """Another version of the curves that were drawn last, dashed, in their colours."""
    lines = [line for line in ax.lines if not line.get_label().startswith("_")][-len(values) :]
    for line, curve, end in zip(lines, values, ends):
        look = {"color": line.get_color(), "drawstyle": "steps-post" if steps else "default"}
        ax.plot(times[times <= end], curve[times <= end], linestyle="--", linewidth=1, **look)
    ax.plot([], [], "--", color="grey", linewidth=1, label=plain_text(label))
    ax.legend(frameon=False, handlelength=2.6)
    return ax


def paired(style: dict) -> dict:
    """The options for curves that will get an `overlay`. Dashes are taken, so they differ in weight."""
    return (
        style if {"ls", "linestyles", "linestyle"} & set(style) else {"linestyle": "-", "linewidth": [1.3, 2.2]} | style
    )


def stacked(sets: dict[Any, Any], row: int, ax: Any, style: dict, followed: Followed | None = None) -> Any:
    """One row's cumulative incidences on top of each other. The space above them is survival."""
    canvas, first = _canvas(ax, style, followed), next(iter(sets.values()))
    order = np.argsort(first.times)
    order = order if first._ends is None else order[first.times[order] <= first._ends[row]]
    times = first.times[order]
    if first._is_whole and first._ends is not None:
        times, order = np.append(times, first._ends[row]), np.append(order, order[-1])
    below = np.zeros(len(order))
    for number, (cause, found) in enumerate(sets.items()):
        options = canvas.line(number, cause, alpha=0.75)
        top = below + found.estimate[row, order]
        look = {"facecolor": options["color"], "alpha": options["alpha"], "label": options["label"], "linewidth": 0}
        step, hatch = "post" if first._is_whole else None, ("", "//", "..", "xx")[number % 4]
        canvas.ax.fill_between(times, below, top, step=step, hatch=hatch, edgecolor="white", **look)
        below = top
    canvas.ax.margins(x=0)
    title = plain_text(first._names[row]) if len(first.labels) > 1 else ""
    canvas.finish("upper left", xlabel="Time", ylabel="Cumulative incidence", ylim=(0, 1), title=title)
    if followed is not None:
        _annotate(canvas, followed, [title], ["black"], False)
    return canvas.ax
