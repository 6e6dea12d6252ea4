"""Axes to draw on, and labels that stay text."""

from typing import Any


def axes_for(ax: Any, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    """The given axes, or those of a new figure."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plots need matplotlib: pip install matplotlib, or survjax's extra `plot`.") from error
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain_text(label: Any) -> str:
    """A label that matplotlib takes neither for mathematics nor for a hidden legend entry."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def titled(ax: Any, title: Any) -> Any:
    """Give the axes a title."""
    ax.set_title(plain_text(title))
    return ax
