"""Restricted means of groups, and their differences and ratios."""

from typing import Any

import numpy as np
import pandas as pd

from survjax import core
from survjax.core.inference.bands import wald_bands
from survjax.core.inference.tails import critical_value, normal_p
from survjax.frames.frame import ModelFrame
from survjax.messages import show, warn
from survjax.models.inference.clusters import inflation
from survjax.models.sample import pad, padded_risk_sets
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run


def restricted_means(frame: ModelFrame, tau: float, robust: bool, versus: int) -> tuple[np.ndarray, ...]:
    """Each group's estimate, its variance, and its covariance with that of the group `versus`."""
    size = padded_size(len(frame))
    count = len(frame.group_labels)
    codes = frame.stratum_codes
    risk = padded_risk_sets(size, frame.time, frame.status, frame.start, frame.strata)
    found = run(core.restricted_mean, risk, np.float64(tau), pad(frame.case_weights, size), padded_size(count))
    if not robust:
        return found.estimate[:count], found.variance[:count], found.variance[:count] * (np.arange(count) == versus)
    cells, place = np.unique(frame.units * count + codes, return_inverse=True)
    influence = inflation(frame) * np.bincount(place, found.influence[: len(frame)])
    unit, group = np.divmod(cells, count)
    shared = np.bincount(unit, influence * (group == versus))[unit]
    return found.estimate[:count], np.bincount(group, influence**2), np.bincount(group, influence * shared)


def wald_frame(estimate: np.ndarray, variance: np.ndarray, level: float, labels: pd.Index) -> pd.DataFrame:
    """Estimates with their standard errors and Wald intervals."""
    return pd.DataFrame(wald_bands(estimate, np.sqrt(np.maximum(variance, 0)), critical_value(level))._asdict(), labels)


@np.errstate(divide="ignore", invalid="ignore")
def compared(frame: ModelFrame, tau: float, robust: bool, versus: Any, level: float) -> pd.DataFrame:
    """Each other group against one."""
    labels = frame.group_labels
    named = [k for k, label in enumerate(labels) if versus is None or str(versus) in (label, label.partition("=")[2])]
    if len(labels) < 2 or not named:
        raise ValueError(
            f"A comparison needs two or more groups, with versus= among them. They are {show(labels, 20)}."
        )
    base = named[0]
    mean, variance, shared = restricted_means(frame, tau, robust, base)
    of_log = variance / mean**2 + variance[base] / mean[base] ** 2 - 2 * shared / (mean * mean[base])
    parts, others = {}, np.arange(len(labels)) != base
    for name, pair in {
        "difference": (mean - mean[base], variance + variance[base] - 2 * shared),
        "ratio": (np.log(mean / mean[base]), of_log),
    }.items():
        table = wald_frame(*pair, level, labels)[others]
        parts[name] = table.assign(p_value=normal_p(table["estimate"] / table["se"]))
    parts["ratio"][["estimate", "lower", "upper"]] = np.exp(parts["ratio"][["estimate", "lower", "upper"]])
    if (unknown := parts["difference"]["p_value"].isna()).any():
        warn(
            f"{show(unknown.index[unknown])} and {labels[base]!r} have no variance, since neither has an event with "
            "survivors before tau, so they get no p-value. Choose a later tau, or check the event column."
        )
    return pd.concat(parts, names=["measure"])
