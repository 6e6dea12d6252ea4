"""Forest plots, and ratios along a variable."""

from typing import Any

import numpy as np
import pandas as pd

from survjax.plots.canvas import Axes, Canvas, plain_text
from survjax.plots.room import inches, make_room
from survjax.printing import interval_text

MAX_ROWS = 150


def ratio_ticks(low: float, high: float) -> np.ndarray:
    """Round ratios that reach past both limits, with at least one on each side of 1."""
    low, high = np.clip(low, 1e-12, 0.9999), np.clip(high, 1.0001, 1e12)
    span = np.log10(high / low)
    if span < 0.45:
        step = next(s for s in (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5) if (high - low) / s <= 5)
        below = max(np.floor((low - 1) / step), 1 - np.ceil(1 / step))  # steps from 1, which stay above 0
        return 1 + step * np.arange(below, np.ceil((high - 1) / step) + 1)
    powers = 10.0 ** np.arange(-24, 25)
    every = int(span // 6) + 1
    ticks = np.outer(powers, [1, 2, 5]).ravel() if span < 2 else powers[24 % every :: every]
    return ticks[np.searchsorted(ticks, low, "right") - 1 : np.searchsorted(ticks, high) + 1]


def _ratio_axis(axis: Any, ticks: np.ndarray) -> None:
    axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks.round(12)])
    axis.set_ticks([], minor=True)


def _text_columns(canvas: Canvas, columns: dict[str, list[str]]) -> None:
    """To the right of the axes, each under its heading."""
    ax, left = canvas.ax, 12.0
    for number, (heading, texts) in enumerate(columns.items()):
        drawn = [ax.annotate(heading, (1, 1), (left, 2), "axes fraction", "offset points", va="bottom", weight="bold")]
        place = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points", "annotation_clip": False}
        drawn += [ax.annotate(text, (1, -k), (left, 0), va="center", **place) for k, text in enumerate(texts)]
        left += (width := inches(*drawn)) * 72 + 12
        canvas.widen(width if number else 0)


def forest(
    rows: pd.DataFrame,
    quantity: str,
    level: float,
    ax: Axes | None,
    style: dict,
    columns: dict[str, list[str]] | None = None,
    words: str = "",
    xlabel: str = "",
) -> Axes:
    """Rows of a `label`, a `depth`, a `kind` (heading, reference, curve, estimate), and a value with its limits.

    Args: columns: more texts for each row, by their heading. words: the quantity's name, if it has its own.
    """
    if not 0 < len(rows) <= MAX_ROWS:
        raise ValueError(f"A forest plot takes from 1 to {MAX_ROWS} rows, not {len(rows):,}. See summary().")
    canvas = Canvas(ax, style, (7.2, 1.1 + 0.28 * len(rows)))
    place = -np.arange(len(rows))
    is_ratio = quantity != "coef"
    ax = canvas.ax
    null = float(is_ratio)
    options = canvas.line(color="black", marker="s", markersize=5)
    known = (np.isfinite(rows["upper"]) & (rows["lower"] > (0 if is_ratio else -np.inf))).to_numpy()
    is_reference = (rows["kind"] == "reference").to_numpy()
    ax.axvline(null, color="grey", linewidth=0.8)
    ax.hlines(
        place[known],
        rows["lower"][known],
        rows["upper"][known],
        options["color"],
        linewidth=options.get("linewidth", 1.2),
    )
    ax.plot(rows["estimate"][known], place[known], **options | {"linestyle": "none"})
    ax.plot(np.full(is_reference.sum(), null), place[is_reference], **options | {"linestyle": "none", "mfc": "white"})
    labels = ["    " * row.depth + canvas.label(k, row.label) for k, row in enumerate(rows.itertuples())]
    ax.set_yticks(place, labels, ha="left")
    for label, kind in zip(ax.get_yticklabels(), rows["kind"]):
        label.set_fontweight("bold" if kind == "heading" else "normal")
    width = inches(*ax.get_yticklabels())
    ax.tick_params(axis="y", length=0, pad=width * 72 + 6)
    canvas.widen(width - 2)
    ax.spines["left"].set_visible(False)
    name = "Coefficient" if quantity == "coef" else (words or quantity.replace("_", " ")).capitalize()
    notes = {
        "heading": "",
        "reference": "reference",
        "estimate": "not estimable",
        "curve": "a curve, with no one ratio",
    }
    texts = [
        interval_text(row.estimate, row.lower, row.upper) if is_known else notes[row.kind]
        for row, is_known in zip(rows.itertuples(), known)
    ]
    _text_columns(canvas, {f"{name} ({100 * level:g}% CI)": texts} | (columns or {}))
    if is_ratio:
        reached = rows["lower"].to_numpy()[known].min(initial=1), rows["upper"].to_numpy()[known].max(initial=1)
        ticks = ratio_ticks(*canvas.chosen("xlim", reached))
        ax.set_xscale("log")
        _ratio_axis(ax.xaxis, np.asarray(canvas.chosen("xticks", ticks)))
    canvas.finish(None, xlabel=plain_text(xlabel) or name, ylim=(0.4 - len(rows), 0.6))
    low, high = sorted(ax.get_xlim())
    # An interval that the user's limits cut must not seem to end there.
    for edge, is_cut in (low, known & (rows["lower"] < low)), (high, known & (rows["upper"] > high)):
        if is_cut.any():
            arrow = {"marker": "<" if edge == ax.get_xlim()[0] else ">", "color": options["color"], "clip_on": False}
            ax.plot(np.full(is_cut.sum(), edge), place[is_cut], linestyle="none", markersize=5, **arrow)
    make_room(ax)
    return ax


def ratio_curve(table: pd.DataFrame, label: str, values: np.ndarray, ax: Axes | None, style: dict) -> Axes:
    """Ratios along a variable or over time, above a rug of the fitted values."""
    canvas, name = Canvas(ax, style), plain_text(table.index.name)
    ax, options = canvas.ax, canvas.line(0, table.index.name)
    ax.plot(table.index, table["estimate"], **options)
    ax.fill_between(table.index, table["lower"], table["upper"], color=options["color"], alpha=0.15, linewidth=0)
    ax.axhline(1, color="grey", linewidth=0.8)
    rug = np.unique(values[(values >= table.index[0]) & (values <= table.index[-1])][:5000])
    ax.vlines(rug, 0, 0.025, "0.3", linewidth=0.5, transform=ax.get_xaxis_transform())
    ax.set_yscale("log")
    _ratio_axis(ax.yaxis, ratio_ticks(table["lower"].min(), table["upper"].max()))
    return canvas.finish(xlabel=name, ylabel=plain_text(label))
