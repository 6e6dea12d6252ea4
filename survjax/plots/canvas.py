"""Axes to draw on, with the user's choices of colours, labels and lines."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, NewType, TypeAlias

import numpy as np

from survjax.messages import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = NewType("Axes", object)  # matplotlib is optional, and slow to import

LINE_STYLES = "-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 2))
_AXES_OPTIONS = "title", "xlabel", "ylabel", "xlim", "ylim", "xscale", "yscale", "xticks", "yticks"
_SPELLINGS = {"colors": "color", "c": "color", "linestyles": "linestyle", "ls": "linestyle", "lw": "linewidth"}
_SPELLINGS |= {"labels": "label", "ms": "markersize"}
MAX_LEGEND = 12
Style: TypeAlias = dict[str, Any]  # the user's options, most of which go on to matplotlib


def new_axes(size: tuple[float, float], rows: int = 1, columns: int = 1) -> Any:
    """Those of a new figure."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib, or survjax's extra `plot`.") from error
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1]


def plain_text(label: object) -> str:
    """A label that matplotlib takes neither for mathematics nor for a hidden legend entry."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def add_legend(ax: Axes, place: str) -> Any:
    """At one of matplotlib's places, or "outside"."""
    where = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if place == "outside" else {"loc": place}
    legend = ax.legend(frameon=False, handlelength=2.6, **where)
    legend.set_in_layout(place == "outside")  # one that is wider than the axes would squeeze them further
    return legend


def _check_line_options(options: Style) -> None:
    from matplotlib.lines import Line2D

    if unknown := [name for name in options if not hasattr(Line2D, f"set_{name}")]:
        raise TypeError(
            f"This plot has no option {unknown[0]!r}. Besides those in its docstring, it takes labels, legend, "
            f"figsize, {', '.join(_AXES_OPTIONS)}, and those of a matplotlib line."
        )


def _keys_for(name: object) -> list:
    """A line such as "sex=F" also goes by its value."""
    return [str(name), str(name).rpartition("=")[2]]


class Pair(NamedTuple):
    """The name of a line among those of several causes and groups."""

    cause: str
    group: str


class Canvas:
    """One plot's axes and options. A list gives an option line by line; `label` may also be a dict of new names."""

    def __init__(self, ax: Axes | None, style: Style, size: tuple[float, float] = (6.4, 4.2)):
        self._lines = {_SPELLINGS.get(name, name): value for name, value in style.items()}
        self._axes = {name: self._lines.pop(name) for name in _AXES_OPTIONS if name in self._lines}
        self._labels, self._legend = self._lines.pop("label", {}), self._lines.pop("legend", None)
        self._may_grow = ax is None and "figsize" not in self._lines
        size = self._lines.pop("figsize", size)
        self._named, self._known = dict[int, Any](), set[str]()
        self.ax: Any = new_axes(size) if ax is None else ax
        _check_line_options(self._lines)
        self.ax.spines[["top", "right"]].set_visible(False)
        # A second model on the same axes goes on with the next colour.
        self.drawn_before = self._drawn = getattr(self.ax, "survjax_lines", 0)

    def chosen(self, name: str, default: object = None) -> str | tuple:
        """The user's value of an option of the axes."""
        return self._axes.get(name, default)

    @property
    def legend(self) -> str | None:
        """Where the user put the legend."""
        return self._legend

    def widen(self, inches: float) -> None:
        """Give long names more of the page, unless the user chose its size."""
        if self._may_grow and inches > 0:
            self.ax.figure.set_figwidth(self.ax.figure.get_figwidth() + inches)

    def renamed(self, name: object) -> str:
        """What a dict of labels calls a line, a group or a cause."""
        self._known.update(_keys_for(name))
        names = {str(key): new for key, new in self._labels.items()} if isinstance(self._labels, Mapping) else {}
        return next((names[key] for key in _keys_for(name) if key in names), str(name))

    def label(self, number: int, default: object) -> str:
        """The name of a line. That of a pair, a cause and a group, can be changed whole or by its parts."""
        parts = default if isinstance(default, Pair) else [default]
        self._named[number] = whole = ": ".join(map(str, parts))
        if isinstance(self._labels, Mapping):
            by_parts = ": ".join(str(self.renamed(part)) for part in parts)
            self._known.add(whole)
            return plain_text(self.renamed(whole) if whole in map(str, self._labels) else by_parts)
        labels = [self._labels] if isinstance(self._labels, str) else list(self._labels)
        if number >= len(labels):
            raise ValueError(f"There are more lines than the {len(labels)} labels. Give one for each, or a dict.")
        return plain_text(labels[number])

    def line(self, number: int = 0, label: object = None, **defaults: object) -> Style:
        """The options of one line. By default lines differ in both colour and dashes, and so in grey print too."""
        place = self.drawn_before + number
        self._drawn = max(self._drawn, place + 1)
        options = {"color": f"C{place}", "linestyle": LINE_STYLES[place % len(LINE_STYLES)]} | defaults
        for name, value in self._lines.items():
            options[name] = value[number % len(value)] if isinstance(value, list | np.ndarray) else value
        return options if label is None else options | {"label": self.label(number, label)}

    def finish(self, legend: str | None = "best", **defaults: object) -> Axes:
        """Label the axes, add a legend if there is a choice of lines, and give the axes."""
        given = [self._labels] if isinstance(self._labels, str) else self._labels
        if (set(map(str, given)) - self._known) if isinstance(given, Mapping) else len(given) > len(self._named):
            raise ValueError(
                f"The labels {show(given)} do not match the lines, which are {show(self._named.values(), 20)}."
            )
        for axis in "xy":
            if self.chosen(f"{axis}scale", getattr(self.ax, f"get_{axis}scale")()) in ("log", "logit"):
                defaults.pop(f"{axis}lim", None)  # such an axis has no zero
        self.ax.set(**defaults | self._axes)
        self.ax.survjax_lines = self._drawn
        count = len(self.ax.get_legend_handles_labels()[1])
        place = self._legend if isinstance(self._legend, str) else legend
        is_useful = legend is not None and (1 < count <= MAX_LEGEND + 3 or (count == 1 and bool(self._labels)))
        self.ax.survjax_legend = self._legend is not False and (place or "best")  # for an overlay
        if count and (is_useful if self._legend is None else self._legend):
            add_legend(self.ax, place or "best")
        return self.ax
