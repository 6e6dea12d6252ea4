"""Figures of predictive value."""

from typing import Any

import numpy as np
import pandas as pd

from survjax.plots.axes import axes_for


def variation(curve: pd.DataFrame, ax: Any) -> Any:
    """D, Dx, V and Vw against the length of follow-up."""
    ax = axes_for(ax)
    for name, style in (("D", "--"), ("Dx", "-."), ("V", "-"), ("Vw", ":")):
        ax.plot(curve.index, curve[name], style, label=name)
    ax.set(xlabel="Length of follow-up, tau", ylabel="Inaccuracy and explained variation")
    ax.legend(frameon=False, ncols=4)
    return ax


def shrinkage(c: np.ndarray, fitted: np.ndarray, left_out: np.ndarray, best: float, ax: Any) -> Any:
    """l(c) and l*(c), with the maximum of the second."""
    ax = axes_for(ax)
    ax.plot(c, fitted, label="l(c), fitted index")
    ax.plot(c, left_out, "--", label="l*(c), leave-out index")
    ax.axvline(best, color="grey", linewidth=0.8, label=f"shrinkage factor {best:.2f}")
    ax.set(xlabel="c", ylabel="Partial log-likelihood")
    ax.legend(frameon=False)
    return ax
