"""Residuals over time."""

from typing import Any

import numpy as np

from survjax.frames.formula.splines import natural_basis
from survjax.plots.axes import axes_for, plain_text

_MAX_POINTS = 5000


def schoenfeld(
    time: np.ndarray, g: np.ndarray, values: np.ndarray, variance: float, coef: float, name: str, ax: Any
) -> Any:
    """Scaled residuals against transformed time, with a spline and its band of two standard errors."""
    ax, grid = axes_for(ax), np.linspace(g.min(), g.max(), 100)
    shown = slice(None, None, len(g) // _MAX_POINTS + 1)
    ax.plot(g[shown], values[shown], ".", color="grey", alpha=0.6, markersize=4)
    if len(np.unique(g)) > 4:
        knots = np.quantile(np.unique(g), [0, 1 / 3, 2 / 3, 1])
        basis, at_grid = (np.column_stack([np.ones(len(x)), *natural_basis(x, knots)]) for x in (g, grid))
        inverse = np.linalg.pinv(basis.T @ basis)
        smooth = at_grid @ inverse @ (basis.T @ values)
        margin = 2 * np.sqrt(variance * np.sum(at_grid @ inverse * at_grid, axis=1))
        ax.plot(grid, smooth)
        ax.fill_between(grid, smooth - margin, smooth + margin, alpha=0.15, linewidth=0)
    ax.axhline(coef, color="black", linestyle="--", linewidth=0.8)
    ticks = np.unique([np.abs(g - place).argmin() for place in np.linspace(g.min(), g.max(), 7)])
    ax.set_xticks(g[ticks], [f"{t:.3g}" if t < 1000 else f"{t:.0f}" for t in time[ticks]])
    ax.set(xlabel="Time", ylabel=f"Coefficient of {plain_text(name)}")
    return ax


def processes(time: np.ndarray, observed: np.ndarray, resampled: np.ndarray, title: str, ax: Any) -> Any:
    """An observed residual process over paths that were drawn under the model."""
    ax = axes_for(ax)
    ax.step(time, resampled.T, where="post", color="grey", alpha=0.35, linewidth=0.6)[0].set_label("resampled")
    ax.step(time, observed, where="post", color="C3", linewidth=1.8, label="observed")
    ax.set(xscale="log", xlabel="Transformed time", ylabel="W(t)", title=plain_text(title))
    ax.legend(frameon=False)
    return ax
