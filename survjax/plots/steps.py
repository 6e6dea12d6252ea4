"""Curves of survival, hazard and incidence, with the numbers at risk under them."""

from typing import Any

import numpy as np

from survjax.plots.at_risk import RiskTable, table_counts, table_names
from survjax.plots.canvas import LINE_STYLES, MAX_LEGEND, Axes, Canvas, Pair, Style, add_legend, plain_text
from survjax.plots.room import font_size, hides_a_line, inches, make_room

_MAX_BANDS, _MAX_POINTS, _MAX_MARKS = 4, 12, 2000


def _draw(canvas: Canvas, found: Any, row: int, options: Style, bands: bool | str) -> None:
    """Only a curve that is known at all its jumps is drawn as steps. A few times are points."""
    ax, order, colour = canvas.ax, np.argsort(found.times), options["color"]
    shown = order if found._ends is None else order[found.times[order] <= found._ends[row]]
    times = found.times[shown]
    estimate, lower, upper = (values[row, shown] for values in (found.estimate, found.lower, found.upper))
    if found._is_whole:
        times = np.maximum(times, found._origin)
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


def _left_edge(ax: Axes, found: Any) -> float:
    """The first entry, unless something is drawn ahead of it."""
    return min(found._origin, ax.dataLim.x0)


def _canvas(ax: Axes | None, style: dict, risk_table: RiskTable | None) -> Canvas:
    has_table = risk_table is not None and risk_table.table_times is not False and len(risk_table.groups) <= MAX_LEGEND
    return Canvas(ax, style, (6.8, 4.2 + (0.2 * (len(risk_table.groups) + 1) if risk_table and has_table else 0)))


def curves(sets: dict, ax: Axes | None, bands: bool | str, style: dict, risk_table: RiskTable | None = None) -> Axes:
    """Each row of some `Curves`, which are of one quantity or of several causes. Many curves get no bands."""
    canvas, first = _canvas(ax, style, risk_table), next(iter(sets.values()))
    names, count = first._names, len(first.labels) * len(sets)
    bands, lines = bands == "always" or (bands and count <= _MAX_BANDS), []
    for kind, (cause, found) in enumerate(sets.items()):
        for row, name in enumerate(names):
            label = name
            if len(sets) > 1:
                label = cause if len(names) == 1 else Pair(cause, name)
            # A group keeps its colour. In grey, more dashes than weights of line can be told apart.
            dashes, weight = (row, kind) if len(names) > len(sets) else (kind, row)
            own = {
                "color": f"C{row}",
                "linestyle": LINE_STYLES[dashes % len(LINE_STYLES)],
                "linewidth": 1.1 + 0.9 * (weight % 3),
            }
            options = canvas.line(kind * len(names) + row, label, **(own if len(sets) > 1 and len(names) > 1 else {}))
            _draw(canvas, found, row, options, bands)
            lines.append(canvas.ax.lines[-1])
    if risk_table is not None and risk_table.censored is not None:
        for place, found in enumerate(found for found in sets.values() for _ in names):
            times = risk_table.censored[place % len(names)]
            times = times[:: len(times) // _MAX_MARKS + 1]
            heights = found.estimate[place % len(names), np.searchsorted(found.times, times, "right") - 1]
            canvas.ax.scatter(times, heights, 28, marker="|", color=lines[place].get_color(), linewidths=0.9)
    is_survival = "survival" in first.quantity.lower()
    canvas.ax.margins(x=0.02)
    limits = {"ylim": (0, 1.03 if is_survival else None), "xlim": (_left_edge(canvas.ax, first), None)}
    of_what = f" of {next(iter(sets))}" if len(sets) == 1 else ""
    quantity = first.quantity if None in sets else f"Cumulative incidence{of_what}"
    canvas.finish("best" if is_survival else "upper left", xlabel="Time", ylabel=plain_text(quantity), **limits)
    if risk_table is not None:
        labels = [
            canvas.label(row, name) if len(sets) == 1 else plain_text(canvas.renamed(name))
            for row, name in enumerate(names)
        ]
        _annotate(canvas, risk_table, labels, lines if len(sets) == 1 or len(names) > 1 else [None], is_survival)
    return canvas.ax


def boxed(sets: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]], ax: Axes | None, style: dict) -> Axes:
    """Survival curves that fall somewhere within intervals: each as their two ends, and its levels."""
    canvas = Canvas(ax, style, (6.8, 4.2))
    for row, (name, (left, right, levels)) in enumerate(sets.items()):
        times = np.append(0, np.column_stack([left, right]))
        heights = levels.repeat(2)[:-1]
        is_known, closed = np.isfinite(times), np.isfinite(right)
        [line] = canvas.ax.plot(times[is_known], heights[is_known], **canvas.line(row, name))
        outline = [np.column_stack([part, part, np.nan * left])[closed].ravel() for part in (levels[1:], levels[:-1])]
        edges = np.column_stack([left, right, right])[closed].ravel()
        canvas.ax.fill_between(edges, *outline, color=line.get_color(), alpha=0.25, linewidth=0)
    canvas.finish("best", xlabel="Time", ylabel="Survival", ylim=(0, 1.03), xlim=(0, None))
    return canvas.ax


def _annotate(canvas: Canvas, risk_table: RiskTable, labels: list[str], lines: list, is_survival: bool) -> None:
    """The medians, the table and the note. What depends on the size of the axes follows what takes room from them."""
    ax = canvas.ax
    reached = np.zeros(0) if risk_table.medians is None else risk_table.medians[np.isfinite(risk_table.medians)]
    if reached.size:
        look = {"colors": "0.4", "linestyles": ":", "linewidth": 0.9}
        ax.hlines(0.5, ax.get_xlim()[0], reached.max(), **look)
        ax.vlines(reached, 0, 0.5, **look)
    has_table = risk_table.table_times is not False and len(labels) <= MAX_LEGEND
    places = table_names(canvas, risk_table, labels, lines) if has_table else []
    make_room(ax)
    if canvas.legend is None and (legend := ax.get_legend()) is not None and hides_a_line(legend, ax):
        legend = add_legend(ax, "best")
        if hides_a_line(legend, ax) and getattr(ax, "survjax_keys", 0) == len(legend.get_texts()):
            legend.set_visible(False)  # the table has the same names and keys
        elif hides_a_line(legend, ax):
            ax.survjax_legend = "outside"
            canvas.widen(inches(add_legend(ax, "outside")))
        make_room(ax)
    if risk_table.note:
        _note(ax, plain_text(risk_table.note), reached, is_survival)
    if has_table:
        table_counts(canvas, risk_table, places)


def _note(ax: Any, note: str, medians: np.ndarray, is_survival: bool) -> None:
    """In the corner under survival curves if that is free, and else between the axes and their title."""
    if is_survival:
        text = ax.text(0.02, 0.03, note, transform=ax.transAxes)
        legend = ax.get_legend()
        box = text.get_window_extent()
        is_taken = legend is not None and legend.get_visible() and box.overlaps(legend.get_window_extent())
        # With some room to spare, since a later plot on the figure may narrow these axes.
        is_crossed = (medians < ax.transData.inverted().transform(box.expanded(1.2, 1).max)[0]).any()
        if not (is_taken or is_crossed or hides_a_line(text, ax)):
            return
        text.remove()
    ax.annotate(note, (1, 1), (0, 3), "axes fraction", "offset points", ha="right", va="bottom")
    if ax.get_title():
        look = {"fontproperties": ax.title.get_fontproperties().copy(), "color": ax.title.get_color()}
        ax.set_title(ax.get_title(), pad=6 + 1.25 * font_size() * len(note.splitlines()), **look)


def overlay(times: np.ndarray, values: np.ndarray, ends: np.ndarray, label: str, ax: Any, steps: bool = False) -> Axes:
    """Another version of the curves that were drawn last, dashed, in their colours."""
    lines = [line for line in ax.lines if not line.get_label().startswith("_")][-len(values) :]
    for line, curve, end in zip(lines, values, ends):
        look = {"color": line.get_color(), "drawstyle": "steps-post" if steps else "default"}
        ax.plot(times[times <= end], curve[times <= end], linestyle="--", linewidth=1, **look)
    ax.plot([], [], "--", color="grey", linewidth=1, label=plain_text(label))
    if ax.survjax_legend:
        add_legend(ax, ax.survjax_legend)
    return ax


def paired(style: dict) -> dict:
    """The options for curves that will get an `overlay`. Dashes are taken, so they differ in weight."""
    return (
        style if {"ls", "linestyles", "linestyle"} & set(style) else {"linestyle": "-", "linewidth": [1.3, 2.2]} | style
    )


def stacked(sets: dict, row: int, ax: Axes | None, style: dict, risk_table: RiskTable | None = None) -> Axes:
    """One row's cumulative incidences on top of each other. The space above them is survival."""
    canvas, first = _canvas(ax, style, risk_table), next(iter(sets.values()))
    order = np.argsort(first.times)
    order = order if first._ends is None else order[first.times[order] <= first._ends[row]]
    times = np.maximum(first.times[order], first._origin if first._is_whole else -np.inf)
    if first._is_whole and first._ends is not None:
        times = np.append(times, first._ends[row])
        order = np.append(order, order[-1])
    below = np.zeros(len(order))
    for number, (cause, found) in enumerate(sets.items()):
        options = canvas.line(number, cause, alpha=0.75)
        top = below + found.estimate[row, order]
        look = {"facecolor": options["color"], "alpha": options["alpha"], "label": options["label"], "linewidth": 0}
        step = "post" if first._is_whole else None
        hatch = ("", "//", "..", "xx")[number % 4]
        canvas.ax.fill_between(times, below, top, step=step, hatch=hatch, edgecolor="white", **look)
        below = top
    canvas.ax.margins(x=0)
    title = plain_text(first._names[row]) if len(first.labels) > 1 else ""
    canvas.finish("upper left", xlabel="Time", ylabel="Cumulative incidence", ylim=(0, 1), title=title)
    if risk_table is not None:
        is_own = risk_table.groups == first._names[row : row + 1]
        names = [title] if is_own else [plain_text(canvas.renamed(name)) for name in risk_table.groups]
        _annotate(canvas, risk_table, names, [None] * len(names), False)
    return canvas.ax
