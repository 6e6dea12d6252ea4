"""Restricted means of groups, and their differences and ratios."""

import numpy as np
import pandas as pd

from survjax import core
from survjax.core.inference.bands import wald_bands
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Label
from survjax.frames.rows.sampling import Sampling
from survjax.messages import show, warn
from survjax.models.inference.comparisons import differences_and_ratios, place_of_base
from survjax.models.nonparametric.influence import group_moments, jackknife_moments
from survjax.models.prediction.follow_up import open_if_certain
from survjax.models.sample import pad, padded_risk_sets
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run


def restricted_means(frame: ModelFrame, tau: float, robust: bool, versus: int) -> tuple[np.ndarray, ...]:
    """Each group's estimate, its variance, and its covariance with that of the group `versus`."""
    size = padded_size(len(frame))
    count = len(frame.group_labels)
    risk = padded_risk_sets(size, frame.time, frame.status, frame.start, frame.strata)

    def means(rows: ModelFrame) -> dict[str, np.ndarray]:
        return run(
            core.restricted_mean, risk, np.float64(tau), pad(rows.case_weights, size), padded_size(count)
        )._asdict()

    found = means(frame)
    estimate, variance = found["estimate"][:count], found["variance"][:count]
    if Sampling(frame).is_jackknife:
        return estimate, *jackknife_moments(frame, lambda rows: means(rows)["estimate"][:count], versus)
    if not robust:
        return estimate, variance, variance * (np.arange(count) == versus)
    variance, shared = group_moments(frame, found["influence"][: len(frame), None], versus)
    return estimate, variance[:, 0], shared[:, 0]


def wald_frame(estimate: np.ndarray, variance: np.ndarray, z: float, labels: pd.Index, tau: float) -> pd.DataFrame:
    """Estimates with their standard errors and Wald intervals."""
    bands = wald_bands(estimate, np.sqrt(np.maximum(variance, 0)), z)
    return pd.DataFrame(open_if_certain(bands, 0, tau)._asdict(), labels)


def compared(frame: ModelFrame, tau: float, robust: bool, versus: Label | None, level: float) -> pd.DataFrame:
    """Each other group against one."""
    labels = frame.group_labels
    base = place_of_base(labels, versus)
    mean, variance, shared = restricted_means(frame, tau, robust, base)
    moments = mean[None, :, None], variance[None, :, None], shared[None, :, None]
    table = differences_and_ratios(moments, labels, base, None, level, frame.t_df)
    if (unknown := table.loc["difference", "p_value"].isna()).any():
        warn(
            f"{show(unknown.index[unknown])} and {labels[base]!r} have no variance, since neither has an event with "
            "survivors before tau, so they get no p-value. Choose a later tau, or check the event column."
        )
    return table
