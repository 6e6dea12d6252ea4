"""What `kaplan_meier` gives for times that are censored on the left or in intervals."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.curves.turnbull import Masses, turnbull_masses
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Numbers
from survjax.frames.response import merge_close_times, read_requested_times
from survjax.messages import lacking, show, show_rows
from survjax.models.prediction.curves import Curves, check_size
from survjax.models.prediction.follow_up import FollowUp
from survjax.models.prediction.quantities import read_shares
from survjax.models.sample import rows_by_code
from survjax.printing import Printable

_FLAT = 1e-7  # a curve this near to a value is at it


def turnbull(frame: ModelFrame, merge_times: bool) -> "Turnbull":
    """Each group's estimate."""
    assert frame.limits is not None
    limits = frame.limits.copy()
    if (negative := ((limits < 0) & np.isfinite(limits)).any(axis=1)).any():
        raise ValueError(f"A limit is negative in {show_rows(frame.index, negative)}. Fix those rows.")
    if merge_times:
        limits[np.isfinite(limits)] = merge_close_times(limits[np.isfinite(limits)])
    groups = rows_by_code(frame.stratum_codes)
    found = [turnbull_masses(limits[rows, 0], limits[rows, 1], frame.case_weights[rows]) for rows in groups]
    if (failed := np.array([own.gap for own in found]) > 1e-6).any():
        raise ValueError(f"The estimate of {show(frame.group_labels[failed])} did not converge. Round the times.")
    return Turnbull(frame, tuple(own._replace(left=np.maximum(own.left, 0)) for own in found))


@dataclass(frozen=True, repr=False, eq=False)
class Turnbull(Printable):
    """Turnbull's curves. Each falls within certain intervals, and the data do not say where within them."""

    _frame: ModelFrame
    _masses: tuple[Masses, ...]
    if not TYPE_CHECKING:  # which would take every name for an attribute
        __getattr__ = lacking(
            "Turnbull's estimate has no {name}, since it has no standard errors; it has only: {has}. For tests, means "
            "and intervals, fit survreg to the same formula, and use its tests() or predict_mean()."
        )

    @property
    def groups(self) -> pd.Index:
        """The name of each curve."""
        return self._frame.group_labels

    @property
    def loglik(self) -> pd.Series:
        """Each group's log-likelihood."""
        return pd.Series([own.loglik for own in self._masses], self.groups, name="loglik")

    def to_frame(self) -> pd.DataFrame:
        """A row for each group and interval (left, right] with a probability. `estimate` is survival after it."""
        names = ("left", "right", "probability", "estimate")
        parts = np.hstack([(*own[:3], _levels(own)[1:]) for own in self._masses])
        groups = self.groups.repeat([len(own.mass) for own in self._masses])
        return pd.DataFrame({"group": groups} | dict(zip(names, parts)))

    def predict_survival(self, times: Numbers | None = None, *, extend: bool = False) -> Curves:
        """Each group's curve, at `times` or at the intervals' ends. As in R, it falls at an interval's middle.

        Past the last inspection it is NaN, unless it has reached 0 or `extend` holds it level. There are no standard
        errors or bands.
        """
        ends = np.concatenate([[0], *(part for own in self._masses for part in (own.left, own.right, _middles(own)))])
        at = np.unique(ends[np.isfinite(ends)]) if times is None else read_requested_times(times)
        check_size(len(self.groups), len(at))
        estimate = np.array(
            [_levels(own)[np.searchsorted(_middles(own), np.minimum(at, 1e308), "right")] for own in self._masses]
        )
        last = np.array(
            [own.left[-1] if np.isinf(own.right[-1]) and own.mass[-1] > 0 else np.inf for own in self._masses]
        )
        [estimate] = FollowUp.of(self.groups, last, extend).cut(at, [estimate], times is not None)
        unknown = np.full_like(estimate, np.nan)
        return Curves(at, estimate, unknown, unknown, unknown, self.groups, "Survival", times is None)

    def median(self, q: float = 0.5) -> pd.DataFrame:
        """Each group's median, or quantile `q`: the `left` and `right` ends of where it lies, and their middle."""
        if np.ndim(q):
            raise ValueError(f"Give one quantile at a time, not {q!r}.")
        [share], rows = read_shares(q), []
        for own in self._masses:
            first, last = np.searchsorted(np.cumsum(own.mass)[:-1], [share - _FLAT, share + _FLAT])
            rows.append([_middles(own)[[first, last]].mean(), own.left[first], own.right[last]])
        table = pd.DataFrame(rows, self.groups, ["estimate", "left", "right"])
        return table.assign(estimate=table["estimate"].replace(np.inf, np.nan))

    def summary(self, times: Numbers | None = None, *, extend: bool = False) -> pd.DataFrame:
        """Each group's rows and events, and its median. With `times`, a row for each group's survival at each."""
        if times is not None:
            table = self.predict_survival(times, extend=extend).to_frame()
            return table[["row", "time", "estimate"]].rename(columns={"row": "group"})
        assert self._frame.limits is not None
        codes = self._frame.stratum_codes
        has_failed = np.isfinite(self._frame.limits[:, 1])
        counts = pd.DataFrame(
            {"n": np.bincount(codes), "events": np.bincount(codes, has_failed).astype(int)}, self.groups
        )
        return counts.join(self.median().rename(columns={"estimate": "median"}))

    def plot(self, ax: plots.Axes | None = None, **style: object) -> plots.Axes:
        """Draw each curve, with a box wherever any fall from corner to corner fits as well. Returns the axes."""
        curves = {str(name): (own.left, own.right, _levels(own)) for name, own in zip(self.groups, self._masses)}
        return plots.boxed(curves, ax, style)

    def _blocks(self) -> list[str | pd.DataFrame]:
        return [f"Turnbull's estimate: {self._frame.coding.formula.text}", self.summary()]


def _levels(own: Masses) -> np.ndarray:
    """Survival ahead of each interval, and after the last."""
    return np.append(np.cumsum(own.mass[::-1])[::-1].clip(0, 1), 0)


def _middles(own: Masses) -> np.ndarray:
    return (own.left + own.right) / 2
