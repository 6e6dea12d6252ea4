"""Room for what hangs outside the axes, and whether a legend or a note hides a curve."""

from typing import Any

import numpy as np

from survjax.plots.canvas import Axes


def font_size() -> float:
    """That of ordinary text, in points."""
    from matplotlib import rcParams

    return float(rcParams["font.size"])


def inches(*artists: Any) -> float:
    """The width of the widest."""
    return max((artist.get_window_extent().width / artist.figure.dpi for artist in artists), default=0.0)


def _is_unarranged(figure: Any) -> bool:
    """Whether it is a plain grid, whose margins and spacing nobody has chosen."""
    from matplotlib.figure import SubplotParams

    if figure.get_layout_engine() is not None or figure.subfigs or vars(figure.subplotpars) != vars(SubplotParams()):
        return False
    cells: list = [ax.get_subplotspec() if ax.get_in_layout() else None for ax in figure.axes]
    return all(cells) and not any(
        cell.get_topmost_subplotspec().get_gridspec().locally_modified_subplot_params() for cell in cells
    )


def make_room(ax: Axes) -> None:
    """Lay the figure out. Without a layout, what hangs outside the axes would fall off the page."""
    figure = ax.figure.figure  # ax.figure may be a subfigure
    if _is_unarranged(figure):
        figure.set_layout_engine("tight")  # unlike "constrained", it allows a later tight_layout()
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)


def hides_a_line(artist: Any, ax: Axes) -> bool:
    """Whether a legend or text lies on a line, or is too large for the axes."""
    box, frame = artist.get_window_extent(), ax.get_window_extent()
    if box.width > frame.width or box.height > frame.height:
        return True
    paths = [line.get_transform().transform_path(line.get_path()) for line in ax.lines]
    return any(path.intersects_bbox(box, filled=False) for path in paths if np.isfinite(path.vertices).any())
