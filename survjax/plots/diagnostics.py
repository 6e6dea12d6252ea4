"""Residuals over time."""

import textwrap

import numpy as np

from survjax.bases import natural_basis, off_the_top
from survjax.plots.canvas import Axes, Canvas, new_axes, plain_text
from survjax.runtime.padding import ceil_div

_MAX_POINTS, _MAX_PANELS = 5000, 30


def panel(
    count: int, ax: Axes | np.ndarray | None, size: tuple[float, float] | None = None, columns: int | None = None
) -> list:
    """Axes for so many plots: the given ones, or a new grid."""
    if ax is not None:
        if len(given := list(np.ravel(np.asarray(ax)))) < count:
            raise ValueError(f"There are {count} plots. Give as many axes, or name the one to draw.")
        return given[:count]
    if count > _MAX_PANELS:
        raise ValueError(f"{count} plots are past the limit of {_MAX_PANELS} for a panel. Name the one to draw.")
    columns = columns or min(count, 2 if count == 4 else 3)
    rows = ceil_div(count, columns)
    axes = list(np.ravel(new_axes(size or (3.6 * columns, 2.8 * rows), rows, columns)))
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _round_ticks(time: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Round times that lie about evenly on the transformed scale, and their places."""
    time, first = np.unique(time, return_index=True)
    g, ticks = g[first], list[float]()
    order = np.argsort(g)
    for target in np.interp(np.linspace(g.min(), g.max(), 11)[1::2], g[order], time[order]):
        rounded = (float(f"{target:.{digits}g}") for digits in (1, 2, 3))
        near = [t for t in rounded if abs(np.interp(t, time, g) - np.interp(target, time, g)) <= np.ptp(g) / 25]
        ticks += [t for t in near if time[0] <= t <= time[-1]][:1]
    if len(rounder := [t for t in ticks if t == float(f"{t:.2g}")]) >= 4:
        ticks = rounder
    return np.unique(ticks), np.interp(np.unique(ticks), time, g)


def schoenfeld(
    time: np.ndarray,
    g: np.ndarray,
    values: np.ndarray,
    variance: float,
    coef: float,
    title: str,
    ax: Axes | None,
    style: dict,
) -> Axes:
    """Scaled residuals against transformed time, with a spline and its band of two standard errors."""
    canvas, grid = Canvas(ax, style), np.linspace(g.min(), g.max(), 100)
    ax, options = canvas.ax, canvas.line(0, "smooth")
    shown = slice(None, None, len(g) // _MAX_POINTS + 1)
    ax.plot(g[shown], values[shown], ".", color="grey", alpha=0.6, markersize=4)
    if len(np.unique(g)) > 4:
        knots = np.quantile(np.unique(g), [0, 1 / 3, 2 / 3, 1])
        basis, at_grid = (np.column_stack([np.ones(len(x)), natural_basis(x, off_the_top(knots))]) for x in (g, grid))
        inverse = np.linalg.pinv(basis.T @ basis)
        smooth = at_grid @ inverse @ (basis.T @ values)
        margin = 2 * np.sqrt(variance * np.sum(at_grid @ inverse * at_grid, axis=1))
        ax.plot(grid, smooth, **options)
        ax.fill_between(grid, smooth - margin, smooth + margin, color=options["color"], alpha=0.15, linewidth=0)
    ax.axhline(coef, color="black", linestyle="--", linewidth=0.8)
    ticks, places = _round_ticks(time, g)
    ax.set_xticks(places, [f"{tick:g}" for tick in ticks])
    # Long names would run into the next panel's. A letter is about 0.6 of the font's size wide.
    letters = max(int(ax.bbox.width * 72 / ax.figure.dpi / (0.6 * ax.title.get_fontsize())), 34)
    title = "\n".join(textwrap.fill(line, letters) for line in title.splitlines())
    return canvas.finish(xlabel="Time", ylabel="Coefficient", title=plain_text(title))


def processes(
    time: np.ndarray, observed: np.ndarray, resampled: np.ndarray, title: str, ax: Axes | None, style: dict
) -> Axes:
    """An observed residual process over paths that were drawn under the model."""
    canvas = Canvas(ax, style)
    canvas.ax.step(time, resampled.T, where="post", color="grey", alpha=0.35, linewidth=0.6)[0].set_label("resampled")
    canvas.ax.step(time, observed, where="post", **canvas.line(0, "observed", color="C3", linewidth=1.8))
    return canvas.finish(
        xscale="log", xlabel="Transformed time", ylabel="Sum of residuals, W(t)", title=plain_text(title)
    )
