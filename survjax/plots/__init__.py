"""The drawing behind every result's `plot` method. Each function draws on `ax`, or on a new figure, and returns it."""

from typing import Any

import numpy as np
import pandas as pd

__all__: list[str] = []  # plots are reached through the results' methods

_LEGEND_LIMIT = 12
_MAX_POINTS = 5000


def _axes(ax: Any, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plots need matplotlib: pip install matplotlib, or survjax's extra `plot`.") from error
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _text(label: Any) -> str:
    """A label that matplotlib takes neither for mathematics nor for a hidden legend entry."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def curves(found: Any, ax: Any, bands: bool, last_seen: np.ndarray | None = None) -> Any:
    """Step curves with their bands, each up to its `last_seen` time."""
    ax, order = _axes(ax), np.argsort(found.times)
    for row, label in enumerate(found.labels):
        shown = order if last_seen is None else order[found.times[order] <= last_seen[row]]
        [line] = ax.step(found.times[shown], found.estimate[row, shown], where="post", label=_text(label))
        if bands:
            limits = found.lower[row, shown], found.upper[row, shown]
            ax.fill_between(found.times[shown], *limits, step="post", color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set(xlabel="Time", ylabel=_text(found.quantity), ylim=(0, 1.02 if found.quantity == "Survival" else None))
    if 1 < len(found.labels) <= _LEGEND_LIMIT:
        ax.legend(frameon=False)
    return ax


def paired_curves(solid: Any, dashed: Any, dashed_label: str, ax: Any) -> Any:
    """Two versions of the same curves, in the same colours."""
    ax = curves(solid, ax, bands=False)
    for line, values in zip(ax.lines[-len(solid.labels) :], dashed.estimate):
        ax.step(dashed.times, values, where="post", color=line.get_color(), linestyle="--")
    ax.plot([], [], "--", color="grey", label=dashed_label)
    ax.legend(frameon=False)
    return ax


def forest(summary: pd.DataFrame, ratio: str, ax: Any) -> Any:
    """Ratios and their intervals on a log scale."""
    ax, place = _axes(ax, (6.4, 1.2 + 0.35 * len(summary))), -np.arange(len(summary))
    known = (np.isfinite(summary["upper"]) & (summary["lower"] > 0)).to_numpy()
    ax.axvline(1, color="grey", linewidth=0.8)
    ax.hlines(place[known], summary["lower"][known], summary["upper"][known])
    ax.plot(summary[ratio][known], place[known], "s", markersize=5)
    ax.set_yticks(place, [_text(name) + " (not estimable)" * (not ok) for name, ok in zip(summary.index, known)])
    ax.set(xscale="log", xlabel=ratio.replace("_", " ").capitalize(), ylim=(0.4 - len(summary), 0.6))
    ax.xaxis.set_major_formatter("{x:g}")
    decades = float(np.ptp(np.log10(ax.get_xlim())))
    ax.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" * (decades < 0.7 or (decades < 3 and f"{x:e}"[0] in "25")))
    return ax


def schoenfeld(
    time: np.ndarray, g: np.ndarray, values: np.ndarray, variance: float, coef: float, name: str, ax: Any
) -> Any:
    """Scaled residuals against transformed time, with a spline and its band of two standard errors."""
    from survjax.frames.transforms import ns

    ax, grid, state = _axes(ax), np.linspace(g.min(), g.max(), 100), {}  # type: ignore[var-annotated]
    shown = slice(None, None, len(g) // _MAX_POINTS + 1)
    ax.plot(g[shown], values[shown], ".", color="grey", alpha=0.6, markersize=4)
    if len(np.unique(g)) > 4:
        knots = np.quantile(np.unique(g), [1 / 3, 2 / 3])
        basis, at_grid = (
            np.column_stack([np.ones(len(x)), *ns(x, knots=knots, _state=state).values()]) for x in (g, grid)
        )
        inverse = np.linalg.pinv(basis.T @ basis)
        smooth = at_grid @ inverse @ (basis.T @ values)
        margin = 2 * np.sqrt(variance * np.sum(at_grid @ inverse * at_grid, axis=1))
        ax.plot(grid, smooth)
        ax.fill_between(grid, smooth - margin, smooth + margin, alpha=0.15, linewidth=0)
    ax.axhline(coef, color="black", linestyle="--", linewidth=0.8)
    ticks = np.unique([np.abs(g - place).argmin() for place in np.linspace(g.min(), g.max(), 7)])
    ax.set_xticks(g[ticks], [f"{t:.3g}" if t < 1000 else f"{t:.0f}" for t in time[ticks]])
    ax.set(xlabel="Time", ylabel=f"Coefficient of {_text(name)}")
    return ax


def variation(curve: pd.DataFrame, ax: Any) -> Any:
    """D, Dx, V and Vw against the length of follow-up."""
    ax = _axes(ax)
    for name, style in (("D", "--"), ("Dx", "-."), ("V", "-"), ("Vw", ":")):
        ax.plot(curve.index, curve[name], style, label=name)
    ax.set(xlabel="Length of follow-up, tau", ylabel="Inaccuracy and explained variation")
    ax.legend(frameon=False, ncols=4)
    return ax


def shrinkage(c: np.ndarray, fitted: np.ndarray, left_out: np.ndarray, best: float, ax: Any) -> Any:
    """l(c) and l*(c), with the maximum of the second."""
    ax = _axes(ax)
    ax.plot(c, fitted, label="l(c), fitted index")
    ax.plot(c, left_out, "--", label="l*(c), leave-out index")
    ax.axvline(best, color="grey", linewidth=0.8, label=f"shrinkage factor {best:.2f}")
    ax.set(xlabel="c", ylabel="Partial log-likelihood")
    ax.legend(frameon=False)
    return ax


def processes(time: np.ndarray, observed: np.ndarray, resampled: np.ndarray, title: str, ax: Any) -> Any:
    """An observed residual process over paths that were drawn under the model."""
    ax = _axes(ax)
    ax.step(time, resampled.T, where="post", color="grey", alpha=0.35, linewidth=0.6)[0].set_label("resampled")
    ax.step(time, observed, where="post", color="C3", linewidth=1.8, label="observed")
    ax.set(xscale="log", xlabel="Transformed time", ylabel="W(t)", title=_text(title))
    ax.legend(frameon=False)
    return ax


def stacked(times: np.ndarray, incidences: dict[Any, np.ndarray], ax: Any) -> Any:
    """Cumulative incidences on top of each other. The space above them is survival."""
    ax, order = _axes(ax), np.argsort(times)
    ax.stackplot(
        times[order], [v[order] for v in incidences.values()], labels=map(_text, incidences), step="post", alpha=0.8
    )
    ax.set(xlabel="Time", ylabel="Cumulative incidence", ylim=(0, 1))
    ax.margins(x=0)
    ax.legend(frameon=False, loc="upper left")
    return ax


def titled(ax: Any, title: Any) -> Any:
    """Give the axes a title."""
    ax.set_title(_text(title))
    return ax
