"""The groups of some curves: who is at risk in them, and how a test between them is laid out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from survjax.core.curves.logrank import Units
from survjax.core.risk.sets import RiskSets
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Numbers
from survjax.frames.rows.counts import number_at_risk
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import Steps
from survjax.messages import show, warn
from survjax.models.inference.chi_square import ChiSquareTest, chi_square_test, robust_score_test
from survjax.models.prediction.curves import Drawing, Layout, check_size
from survjax.models.sample import carried, pad, padded_risk_sets
from survjax.runtime.padding import padded_size

_MAX_TEST_CELLS = 25 * 10**6  # groups x rows, of which a test holds several tables
_MAX_TEST_WORK = 2 * 10**10


def warn_of_no_test(test: str, has_events: bool) -> None:
    """A test on no degrees of freedom has no p-value."""
    cause = "no two groups are at risk together within a stratum at any event" if has_events else "there are no events"
    warn(f"{test} has no p-value, since {cause}. Check the groups, the strata and the event column.")


class GroupArrays(NamedTuple):
    """Padded arrays for a test between groups, within any strata."""

    labels: pd.Index
    indicators: np.ndarray
    risk: RiskSets
    weights: np.ndarray
    sampling: Sampling | None = None  # for a robust test

    @property
    def units(self) -> Units | None:
        """For such a test, what makes the units' errors from the rows' scores."""
        if self.sampling is None:
            return None
        size = len(self.weights)
        return pad(self.sampling.units, size), pad(self.sampling.factors, size), carried(self.sampling, size)

    def test(self, chi2: float, df: float) -> ChiSquareTest:
        """The test of a statistic of the core's."""
        return chi_square_test(chi2, df) if self.sampling is None else robust_score_test(self.sampling, chi2, df)

    @property
    def arrays(self) -> tuple[np.ndarray, RiskSets, np.ndarray]:
        """The first arguments of the core's tests."""
        return self.indicators, self.risk, self.weights


def group_arrays(frame: ModelFrame, test: str, power: int = 2, robust: bool = False) -> GroupArrays:
    """The formula's grouping columns make the groups, and its strata() the strata.

    Args: power: of the number of groups, in the work for each row.
    """
    strata, split = frame.coding.strata, frame.coding.formula.n_groups
    if strata is None or frame.strata is None or len((groups := strata.part(slice(split)))[0]) < 2:
        raise ValueError(f"{test} needs at least two groups. Put a grouping column in the formula.")
    labels, size = groups[0].labels().rename("group"), padded_size(len(frame))
    if len(labels) > 4 and (len(labels) * size > _MAX_TEST_CELLS or len(labels) ** power * size > _MAX_TEST_WORK):
        raise ValueError(
            f"{len(labels):,} groups of {len(frame):,} rows are too many for a test between them. Is the column "
            "continuous? If not, merge groups."
        )
    if robust and (is_lone := Sampling(frame).lone_groups(groups[1][frame.strata])).any():
        raise ValueError(
            f"{show(labels[is_lone])} lies in a single cluster, so there is no robust test. To compare the clusters "
            "themselves, leave cluster= out."
        )
    within = strata.part(slice(split, None))[1][frame.strata] if split < len(strata.names) else None
    risk = padded_risk_sets(size, frame.time, frame.status > 0, frame.start, within)
    indicators = pad(np.eye(len(labels))[:, groups[1][frame.strata]], size).T
    return GroupArrays(labels, indicators, risk, pad(frame.case_weights, size), Sampling(frame) if robust else None)


def group_layout(frame: ModelFrame, steps: Steps, given: Numbers | None, curves: int = 1) -> tuple[Layout, np.ndarray]:
    """Of each group's curves, at the times or at every step; and the step that each group has reached at each."""
    times, labels = steps.requested(given), frame.group_labels
    check_size(len(labels), len(times) * curves)
    layout = Layout(times, labels, Drawing(given is None, steps.last_seen, None, frame.origin))
    return layout, steps.locate(times[None, :], np.arange(len(labels))[:, None])


def limit_of_no_event(frame: ModelFrame, times: np.ndarray, is_waiting: np.ndarray, z: float) -> np.ndarray:
    """The upper limit of the cumulative hazards, groups x times, that are marked as still zero; and zero for others.

    It is the score limit of a Poisson count of zero, z^2, over the number at risk: under sampling weights, Kish's
    effective number.
    """
    if not (is_waiting := is_waiting & (times > frame.origin)).any():
        return np.zeros(is_waiting.shape)
    at_risk = number_at_risk(frame, times)
    if frame.has_sampling_weights:
        scaled = frame.weights / frame.case_weights.mean()
        at_risk, squares = (number_at_risk(replace(frame, weights=scaled**power), times) for power in (1, 2))
        at_risk = at_risk**2 / np.maximum(squares, 1e-300)
    return np.where(is_waiting, z**2 / np.maximum(at_risk, 1e-300), 0)


def warn_of_lone_groups(frame: ModelFrame) -> None:
    """At the fit of robust curves."""
    if (is_lone := Sampling(frame).lone_groups(frame.stratum_codes)).any():
        warn(
            f"{show(frame.group_labels[is_lone])} lies in a single cluster, so it has no robust standard error. For "
            "the curves of those very clusters, leave cluster= out."
        )
