"""Figures of predictive value."""

import numpy as np
import pandas as pd

from survjax.plots.canvas import Axes, Canvas


def variation(curve: pd.DataFrame, ax: Axes | None, style: dict) -> Axes:
    """D, Dx, V and Vw against the length of follow-up."""
    canvas = Canvas(ax, style)
    for number, (name, dashes) in enumerate({"D": "--", "Dx": "-.", "V": "-", "Vw": ":"}.items()):
        canvas.ax.plot(curve.index, curve[name], **canvas.line(number, name, linestyle=dashes))
    return canvas.finish(xlabel="Length of follow-up, tau", ylabel="Inaccuracy and explained variation")


def shrinkage(
    c: np.ndarray, fitted: np.ndarray, left_out: np.ndarray, best: float, ax: Axes | None, style: dict
) -> Axes:
    """l(c) and l*(c), with the maximum of the second."""
    canvas = Canvas(ax, style)
    canvas.ax.plot(c, fitted, **canvas.line(0, "l(c), fitted index"))
    canvas.ax.plot(c, left_out, **canvas.line(1, "l*(c), leave-out index"))
    canvas.ax.axvline(best, color="grey", linewidth=0.8, label=f"shrinkage factor {best:.2f}")
    return canvas.finish(xlabel="Factor c on the index", ylabel="Partial log-likelihood")
