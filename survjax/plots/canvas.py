"""Axes to draw on, with the user's choices of colours, labels and lines."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_LINE_STYLES = "-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 2))
_AXES_OPTIONS = "title", "xlabel", "ylabel", "xlim", "ylim", "xscale", "yscale", "xticks", "yticks"
_SPELLINGS = {"colors": "color", "c": "color", "linestyles": "linestyle", "ls": "linestyle", "lw": "linewidth"}
_SPELLINGS |= {"labels": "label", "ms": "markersize"}
MAX_LEGEND = 12


def new_axes(size: tuple[float, float], rows: int = 1, columns: int = 1) -> Any:
    """Those of a new figure."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib, or survjax's extra `plot`.") from error
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1]


def plain_text(label: Any) -> str:
    """A label that matplotlib takes neither for mathematics nor for a hidden legend entry."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


class Canvas:
    """One plot's axes and options. A list gives an option line by line; `label` may also be a dict of new names."""

    def __init__(self, ax: Any, style: Mapping[str, Any], size: tuple[float, float] = (6.4, 4.2)):
        self._lines = {_SPELLINGS.get(name, name): value for name, value in style.items()}
        self._axes = {name: self._lines.pop(name) for name in _AXES_OPTIONS if name in self._lines}
        self._labels, self._legend = self._lines.pop("label", {}), self._lines.pop("legend", None)
        size = self._lines.pop("figsize", size)
        self.ax = new_axes(size) if ax is None else ax
        self.ax.spines[["top", "right"]].set_visible(False)
        # A second model on the same axes goes on with the next colour.
        self.drawn_before = self._drawn = getattr(self.ax, "survjax_lines", 0)

    def chosen(self, name: str, default: Any = None) -> Any:
        """The user's value of an option of the axes."""
        return self._axes.get(name, default)

    def label(self, number: int, default: Any) -> str:
        """The name of a line."""
        if isinstance(self._labels, Mapping):
            return plain_text(self._labels.get(default, default))
        labels = [self._labels] if isinstance(self._labels, str) else list(self._labels)
        if number >= len(labels):
            raise ValueError(f"There are more lines than the {len(labels)} labels. Give one for each, or a dict.")
        return plain_text(labels[number])

    def line(self, number: int = 0, label: Any = None, **defaults: Any) -> dict[str, Any]:
        """The options of one line. By default lines differ in both colour and dashes, and so in grey print too."""
        place = self.drawn_before + number
        self._drawn = max(self._drawn, place + 1)
        options = {"color": f"C{place}", "linestyle": _LINE_STYLES[place % len(_LINE_STYLES)]} | defaults
        for name, value in self._lines.items():
            options[name] = value[number % len(value)] if isinstance(value, list | np.ndarray) else value
        return options if label is None else options | {"label": self.label(number, label)}

    def finish(self, legend: str | None = "best", **defaults: Any) -> Any:
        """Label the axes, add a legend if there is a choice of lines, and give the axes."""
        self.ax.set(**defaults | self._axes)
        self.ax.survjax_lines = self._drawn
        count, place = (
            len(self.ax.get_legend_handles_labels()[1]),
            self._legend if isinstance(self._legend, str) else legend,
        )
        is_useful = legend is not None and (1 < count <= MAX_LEGEND + 3 or (count == 1 and bool(self._labels)))
        if count and (is_useful if self._legend is None else self._legend):
            self.ax.legend(frameon=False, loc=place or "best", handlelength=2.6)
        return self.ax
