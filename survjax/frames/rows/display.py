"""How a printed result describes its rows and its variance."""

import numpy as np

from survjax.frames.frame import ModelFrame
from survjax.frames.rows.sampling import Sampling
from survjax.messages import counted


def describe_size(frame: ModelFrame) -> str:
    """The number of rows, and of subjects if that is known to differ."""
    subjects = Sampling(frame).count(np.ones(len(frame), bool))
    return f"n = {subjects:,}" if subjects == len(frame) else f"{subjects:,} subjects in {counted(len(frame), 'row')}"


def describe_rows(frame: ModelFrame, events: str) -> str:
    """The size of the data, for a printed result."""
    parts = [describe_size(frame), events if frame.weights is None else f"{events} before weighting"]
    if frame.coding.strata is not None:
        parts.append(f"{len(frame.coding.strata):,} strata")
    if frame.cluster_labels is not None and not frame.clusters_are_subjects:
        parts.append(counted(len(frame.cluster_labels), "cluster"))
    if frame.estimation is not None:
        parts.append(frame.estimation.model.words)
    elif frame.weights is not None:
        parts.append("weights as counts" if frame.weights_are_counts else "sampling weights")
    if not frame.kept.all():
        parts.append(f"{counted(int((~frame.kept).sum()), 'row')} left out")
    return ", ".join(parts)


def describe_variance(frame: ModelFrame, robust: bool, level: float = 0.95) -> str:
    """Which standard errors and intervals a printed result has."""
    kinds = {"cr1p": "sandwich times G / (G - p)", "jackknife": "jackknife over clusters"}
    intervals = f"{100 * level:g}% intervals{describe_reference(frame)}"
    kind = kinds.get(frame.correction or "", "Lin and Ying's" if frame.is_lin_ying else "plain sandwich")
    kind += ", allowing for the estimation of the weights" * (frame.estimation is not None)
    return f"robust se ({kind}); {intervals}" if robust else intervals


def describe_reference(frame: ModelFrame) -> str:
    """The distribution behind limits and tests, unless it is the normal one."""
    return "" if np.isinf(frame.t_df) else f" and tests from t and F on {frame.t_df:g} df"


def describe_estimation(frame: ModelFrame) -> list[str]:
    """A line on any estimated weights, for a printout that does not describe its variance."""
    estimation = frame.estimation
    return [f"The standard errors allow for the estimation of the {estimation.model.words}."] if estimation else []
