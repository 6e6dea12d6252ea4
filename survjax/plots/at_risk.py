"""The table of numbers at risk under a plot of curves."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from survjax.frames.inputs import Numbers
from survjax.plots.canvas import Canvas
from survjax.plots.room import font_size, inches

_TABLE_TOP, _TABLE_ROW, _DIGIT, _KEY = 4.5, 1.3, 0.55, 2.2  # in font sizes


class RiskTable(NamedTuple):
    """The numbers at risk under some curves, with the marks and the note that go with them."""

    groups: list[str]
    at_risk: Callable[[np.ndarray], np.ndarray]  # from times to groups x times
    so_far: dict[str, Callable[[np.ndarray], np.ndarray]]  # likewise, for what goes in brackets
    table_times: bool | Numbers  # True for the ticks, False for no table, or times
    censored: list[np.ndarray] | None  # each group's times
    medians: np.ndarray | None = None
    note: str = ""
    is_weighted: bool = False  # by weights that are not counts


def _cells(risk_table: RiskTable, times: np.ndarray) -> list[list[str]]:
    def number(count: float) -> str:
        if risk_table.is_weighted and count < 10:
            return f"{round(count, 9):z.2g}"  # weights that cancel leave a trace of either sign
        return f"{count:,.0f}"

    def text(at_risk: float, *so_far: float) -> str:
        return number(at_risk) + (f" ({'; '.join(map(number, so_far))})" if so_far else "")

    counts = [count(times) for count in (risk_table.at_risk, *risk_table.so_far.values())]
    return [[text(*cell) for cell in row] for row in np.stack(counts, axis=-1)]


def table_names(canvas: Canvas, risk_table: RiskTable, labels: list[str], lines: list) -> list[float]:
    """The heading, and each row's name with a piece of its line. Gives the rows' offsets from the axis, in points."""
    from matplotlib.lines import Line2D
    from matplotlib.offsetbox import AnnotationBbox, DrawingArea

    ax, em = canvas.ax, font_size()
    text = {"textcoords": "offset points", "ha": "right", "va": "center", "fontsize": "small"}
    used = getattr(ax, "survjax_table_rows", 0)  # by an earlier plot on these axes
    brackets = f"({'; '.join(risk_table.so_far)})" if risk_table.so_far else ""
    is_new = not used or ax.survjax_brackets != brackets
    digits = max(len(row[0]) for row in _cells(risk_table, np.array(ax.get_xlim()[:1])))
    first = used + int(is_new and bool(used or brackets or len(labels) > 1))
    edge, names = -(0.5 + _DIGIT * max(digits, 5) / 2) * em, []
    ax.survjax_table_rows, ax.survjax_brackets = first + len(labels), brackets
    places = [-em * (_TABLE_TOP + _TABLE_ROW * row) for row in range(first + len(labels))]
    if is_new:
        heading = "At risk (weighted)" if risk_table.is_weighted else "Number at risk"
        ax.annotate(heading, (0, 0), (edge, places[used]), "axes fraction", weight="bold", **text)
    if is_new and brackets:
        ax.annotate(brackets, (0, 0), (edge + 0.4 * em, places[used]), "axes fraction", **text | {"ha": "left"})
    for label, line, down in zip(labels if first else [], lines, places[first:]):
        colour, shift = ("black", 0) if line is None else (line.get_color(), (_KEY + 0.4) * em)
        names.append(ax.annotate(label, (0, 0), (edge - shift, down), "axes fraction", color=colour, **text))
        if line is not None:
            key, piece = DrawingArea(_KEY * em, 0), Line2D([0, _KEY * em], [0, 0])
            piece.update_from(line)
            piece.set(transform=key.get_transform(), clip_on=False)
            key.add_artist(piece)
            where: dict = {"xycoords": "axes fraction", "boxcoords": "offset points", "box_alignment": (1, 0.5)}
            ax.add_artist(AnnotationBbox(key, (0, 0), (edge, down), frameon=False, pad=0, **where))
            ax.survjax_keys = getattr(ax, "survjax_keys", 0) + 1
    canvas.widen(inches(*names) - 1)
    return places[first:]


def table_counts(canvas: Canvas, risk_table: RiskTable, places: list[float]) -> None:
    ax = canvas.ax
    low, high = canvas.ax.get_xlim()
    times = np.asarray(ax.get_xticks() if risk_table.table_times is True else risk_table.table_times, float)
    times = times[(times >= low) & (times <= high)]
    cells, every = _cells(risk_table, times), 1
    if risk_table.table_times is True and canvas.chosen("xticks") is None and len(times) > 1:
        # Matplotlib spaces the ticks for their own labels, and the counts may be wider.
        needed = _DIGIT * font_size() * (1 + max(len(cell) for row in cells for cell in row)) * ax.figure.dpi / 72
        every = int(np.ceil(needed / np.diff(ax.transData.transform(np.column_stack([times, times]))[:, 0]).min()))
    ax.set(xticks=times[::every], xlim=(low, high))
    text = {"textcoords": "offset points", "ha": "center", "va": "center", "fontsize": "small"}
    for down, row in zip(places, cells):
        for time, cell in zip(times[::every], row[::every]):
            ax.annotate(cell, (time, 0), (0, down), ("data", "axes fraction"), **text)
