"""Axes to draw on, with the user's choices of colours, labels and lines."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from survjax.messages import show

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


def _check_line_options(options: Mapping[str, Any]) -> None:
    from matplotlib.lines import Line2D

    if unknown := [name for name in options if not hasattr(Line2D, f"set_{name}")]:
        raise TypeError(
            f"This plot has no option {unknown[0]!r}. Besides those in its docstring, it takes labels, legend, "
            f"figsize, {', '.join(_AXES_OPTIONS)}, and those of a matplotlib line."
        )


def _keys_for(name: Any) -> list:
    """A line such as "sex=F" also goes by its value."""
    return [str(name), str(name).rpartition("=")[2]]


class Canvas:
    """One plot's axes and options. A list gives an option line by line; `label` may also be a dict of new names."""

    def __init__(self, ax: Any, style: Mapping[str, Any], size: tuple[float, float] = (6.4, 4.2)):
        self._lines = {_SPELLINGS.get(name, name): value for name, value in style.items()}
        self._axes = {name: self._lines.pop(name) for name in _AXES_OPTIONS if name in self._lines}
        self._labels, self._legend = self._lines.pop("label", {}), self._lines.pop("legend", None)
        size = self._lines.pop("figsize", size)
        self._named = dict[int, Any]()
        self.ax = new_axes(size) if ax is None else ax
        _check_line_options(self._lines)
        self.ax.spines[["top", "right"]].set_visible(False)
        # A second model on the same axes goes on with the next colour.
        self.drawn_before = self._drawn = getattr(self.ax, "survjax_lines", 0)

    def chosen(self, name: str, default: Any = None) -> Any:
        """The user's value of an option of the axes."""
        return self._axes.get(name, default)

    @property
    def legend(self) -> Any:
        """Where the user put the legend."""
        return self._legend

    def label(self, number: int, default: Any) -> str:
        """The name of a line."""
        self._named[number] = default
        if isinstance(self._labels, Mapping):
            names = {str(key): name for key, name in self._labels.items()}
            return plain_text(next((names[key] for key in _keys_for(default) if key in names), default))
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
        known = {key for name in self._named.values() for key in _keys_for(name)}
        given = [self._labels] if isinstance(self._labels, str) else self._labels
        if (set(map(str, given)) - known) if isinstance(given, Mapping) else len(given) > len(self._named):
            raise ValueError(
                f"The labels {show(given)} do not match the lines, which are {show(self._named.values(), 20)}."
            )
        if self.chosen("xscale") == "log":
            defaults.pop("xlim", None)
        self.ax.set(**defaults | self._axes)
        self.ax.survjax_lines = self._drawn
        count = len(self.ax.get_legend_handles_labels()[1])
        place = self._legend if isinstance(self._legend, str) else legend
        is_useful = legend is not None and (1 < count <= MAX_LEGEND + 3 or (count == 1 and bool(self._labels)))
        if count and (is_useful if self._legend is None else self._legend):
            where = (
                {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if place == "outside" else {"loc": place or "best"}
            )
            self.ax.legend(frameon=False, handlelength=2.6, **where)
        return self.ax
