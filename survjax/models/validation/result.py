"""`Validation`: the measures of one set of predicted risks, and what else can be asked of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.inference.bands import log_bands, wald_bands
from survjax.core.inference.linear import trend_score
from survjax.core.inference.tails import critical_value, two_sided_p
from survjax.core.numerics.arrays import check_option
from survjax.core.validation.limits import measure_limits
from survjax.core.validation.scores import PredictionScores
from survjax.frames.arguments import read_count
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Names, Numbers
from survjax.frames.response import read_requested_times
from survjax.frames.rows.display import describe_estimation, describe_reference, describe_rows
from survjax.frames.rows.horizons import outlasts
from survjax.frames.snapping import snapped
from survjax.messages import Unavailable, counted, show, silenced, warn
from survjax.models.sample import pad
from survjax.models.validation.measures import Judge, padded_rows, read_measures
from survjax.models.weights.censored import CensoringFit
from survjax.printing import Printable

_MAX_DEPENDENCE = 0.3  # log hazard ratio of censoring, for a standard deviation of the risks
_FEWEST = 15  # events by a horizon, or rows followed past it


def _warn_of_thin_data(frame: ModelFrame, times: np.ndarray) -> None:
    events = frame.time[frame.status == 1]
    if thin := [t for t in times if min(np.count_nonzero(events <= t), outlasts(frame, t).sum()) < _FEWEST]:
        warn(
            f"At the time {show(thin)} there are fewer than {_FEWEST} events, or rows still followed, so the intervals "
            "are too narrow. Choose a time further inside the follow-up."
        )


def _warn_of_dependent_censoring(judge: Judge, predicted: np.ndarray, time: float) -> None:
    """A log-rank test of the risks against censoring, whose score over its variance is about a log hazard ratio."""
    frame, order = judge.frame, judge.rows.risk.order[: len(judge.frame)]
    is_lost = (frame.status[order] == 0) & ~outlasts(frame, time)[order]
    if is_lost.mean() < 0.1 or not np.ptp(risk := predicted[order]):
        return
    score, variance = trend_score(risk, is_lost, judge.rows.risk.first[: len(order)])
    if abs(score) > max(2.6 * variance**0.5, _MAX_DEPENDENCE * variance):
        warn(
            "Censoring depends strongly on the predicted risk. The measures take it as independent, so they may be "
            "biased and their intervals may not cover. Give its model, as in censoring='~ age + stage'."
        )


def _keys(names: tuple[str, ...], times: np.ndarray) -> dict[str, np.ndarray]:
    return {"measure": np.repeat(names, len(times)), "time": np.tile(times, len(names))}


def validation(
    frame: ModelFrame,
    risk: np.ndarray,
    times: np.ndarray,
    measures: Names | None,
    level: float,
    censoring: CensoringFit | None = None,
) -> "Validation":
    """Judge risks of rows x times. The frame's status is 1 for the event and 2 for a competing one."""
    names, judge = read_measures(measures), Judge(frame, padded_rows(frame))
    if censoring is not None:
        if others := [name for name in names if name not in PredictionScores._fields and measures is not None]:
            raise ValueError(
                f"{show(others)} takes no model of censoring. Those that do are {show(PredictionScores._fields)}."
            )
        names = tuple(name for name in names if name in PredictionScores._fields)
        judge = Judge(frame, judge.rows._replace(censoring=censoring.arrays()), censoring.formula)
    critical_value(level)
    horizons = frame.snapped(times)
    _warn_of_thin_data(frame, horizons)
    predicted = pad(risk.T, len(judge.rows.weights))
    if censoring is None:
        _warn_of_dependent_censoring(judge, predicted[times.argmax()], horizons.max())
    estimate, se = judge.measures(predicted, horizons, names)
    lower, upper = np.hstack([measure_limits(*parts, level, frame.t_df) for parts in zip(names, estimate, se)])
    columns = {"estimate": estimate.ravel(), "se": se.ravel(), "lower": lower, "upper": upper}
    if unknown := [name for name, values in zip(names, estimate) if np.isnan(values).any()]:
        warn(f"{show(unknown)} cannot be estimated: the risks are all alike, or they put the events in perfect order.")
    return Validation(pd.DataFrame(_keys(names, times) | columns), level, judge, predicted, times)


@dataclass(frozen=True, repr=False, eq=False)
class Validation(Printable):
    """`table` has a row for each measure and time. Its standard errors take the risks as given."""

    table: pd.DataFrame
    level: float
    _judge: Judge
    _predicted: np.ndarray  # (times, padded rows)
    _times: np.ndarray

    @cached_property
    def _horizons(self) -> np.ndarray:
        return self._judge.frame.snapped(self._times)

    def compare(self, other: "Validation") -> pd.DataFrame:
        """This model's measures less another's on the same rows, with paired intervals and tests."""
        if not isinstance(other, Validation):
            raise TypeError("Give the other model's validation, as in val.compare(other_fit.validate(new, times)).")
        mine, theirs = self._judge.frame, other._judge.frame
        parts = [name for name in ("index", "time", "status", "weights", "cluster")
                 if not np.array_equal(getattr(mine, name), getattr(theirs, name))]  # fmt: skip
        if parts:
            raise ValueError(
                f"The two validations differ in their rows' {show(parts)} ({len(mine):,} and {len(theirs):,} rows). "
                "Drop incomplete rows first, and validate both on the same table."
            )
        if not np.array_equal(self._times, other._times):
            raise ValueError(f"The times differ: {show(self._times)} and {show(other._times)}. Give both the same.")
        if self._judge.censoring != other._judge.censoring:
            raise ValueError("The two validations have different models of censoring. Give both the same censoring=.")
        names = tuple(self.table["measure"].unique())
        both = np.stack([self._predicted, other._predicted], axis=1)
        estimate, se = self._judge.measures(both, self._horizons, names).reshape(2, -1)
        table = pd.DataFrame(_keys(names, self._times) | self._wald(estimate, se))
        with np.errstate(all="ignore"):
            # A distance is far from normal near zero, and so is the difference of two.
            table["p_value"] = np.where(table["measure"] == "ici", np.nan, two_sided_p(estimate / se, mine.t_df))
        table.loc[table["measure"] == "ici", ["lower", "upper"]] = np.nan
        return table

    def integrated_brier(self) -> pd.Series:
        """The mean Brier score from the first time to the last, by the trapezium rule, with its interval."""
        if len(self._times) < 2:
            raise ValueError("An integral needs several times. Validate on a grid, such as np.linspace(0.5, 5, 19).")
        found = self._judge.brier_integral(self._predicted, self._horizons, self._times)
        return pd.Series(self._wald(*found), name="brier")

    def net_benefit(self, thresholds: Numbers | None = None) -> pd.DataFrame:
        """Net true positives a subject, from treating those whose risk is above each threshold; and from treating all.

        It is NaN where the follow-up of those treated ends too soon. By default thresholds run from 1 to 99%.
        """
        cuts = np.arange(1, 100) / 100 if thresholds is None else read_requested_times(thresholds, "thresholds")
        if not ((cuts >= 0) & (cuts < 1)).all():
            raise ValueError(f"Thresholds are risks from 0 to below 1, such as 0.2, not {show(cuts)}.")
        tables = []
        for predicted, time, horizon in zip(self._predicted, self._times, self._horizons):
            [overall] = self._judge.observed(np.ones((1, len(predicted)), bool), horizon)[0]
            columns = {"time": time, "threshold": cuts} | self._wald(*self._judge.net_benefit(predicted, horizon, cuts))
            tables.append(pd.DataFrame(columns | {"treat_all": (overall - cuts) / (1 - cuts)}))
        table = pd.concat(tables, ignore_index=True)
        if len(unknown := table[table["estimate"].isna()]):
            warn(
                f"The net benefit is NaN at the threshold {show(unknown['threshold'].unique().round(4), 3)}: "
                f"the follow-up of those treated ends before the time {show(unknown['time'].unique())}. Use lower ones."
            )
        return table

    def calibration_curve(self, time: float | None = None, at: Numbers | None = None) -> pd.DataFrame:
        """The smooth curve of observed risk, at the predicted risks `at` or over the middle 98% of them."""
        if self._judge.censoring:
            raise Unavailable("The smooth curve takes no model of censoring. Use calibration_groups.")
        place, n = self._place(time), len(self._judge.frame)
        if at is None:
            low, high = np.quantile(self._predicted[place, :n], [0.01, 0.99])
            at = np.linspace(low, high, 25)
        at = read_requested_times(at, "at")
        if not ((at >= 0) & (at <= 1)).all():
            raise ValueError(f"at must hold risks from 0 to 1, not {show(at)}.")
        table = self._risks(at, *self._judge.curve(self._predicted[place], self._horizons[place], at))
        if table["observed"].isna().any():
            warn("The calibration curve is NaN, since the risks put the events in perfect order. Use more rows.")
        return table

    def calibration_groups(self, time: float | None = None, groups: int = 10) -> pd.DataFrame:
        """The mean predicted risk in each quantile group, and its observed risk: NaN if it is not followed so long."""
        place, frame = self._place(time), self._judge.frame
        risk, weights = self._predicted[place, : len(frame)], frame.case_weights
        shares = np.arange(1, read_count(groups, "groups", 50)) / groups
        edges = np.quantile(risk, shares, method="inverted_cdf", weights=weights)
        codes = np.unique(np.searchsorted(edges, risk), return_inverse=True)[1]
        marks = pad(codes == np.arange(codes.max() + 1)[:, None], self._predicted.shape[1])
        means = np.bincount(codes, weights * risk) / np.bincount(codes, weights)
        table = self._risks(means, *self._judge.observed(marks, self._horizons[place])).assign(n=np.bincount(codes))
        if (unknown := table["lower"].isna()).any():
            warn(
                f"{counted(int(unknown.sum()), 'group')} of risks has no events, or nobody followed so long, and so "
                "no interval or no estimate. Use fewer groups."
            )
        return table

    def plot_calibration(
        self, time: float | None = None, ax: plots.Axes | None = None, *, groups: int = 10, **style: object
    ) -> plots.Axes:
        """Observed against predicted risk: the smooth curve, quantile `groups` (0 for none) and where risks lie."""
        place = self._place(time)
        with silenced():  # the gaps show
            points = self.calibration_groups(time, groups) if groups else None
        risks = self._predicted[place, : len(self._judge.frame)]
        return plots.calibration(self.calibration_curve(time), points, risks, self._times[place], ax, style)

    def plot_decision_curve(
        self,
        time: float | None = None,
        ax: plots.Axes | None = None,
        *,
        thresholds: Numbers | None = None,
        **style: object,
    ) -> plots.Axes:
        """Net benefit against the threshold, beside treating all and none. Call it again on `ax` for another model."""
        place = self._place(time)
        if thresholds is None:
            thresholds = np.linspace(
                0, min(np.quantile(self._predicted[place, : len(self._judge.frame)], 0.99), 0.9), 60
            )
        one = replace(self, _predicted=self._predicted[[place]], _times=self._times[[place]])
        with silenced():  # the gaps show
            table = one.net_benefit(thresholds)
        return plots.decision_curve(table, ax, style)

    def plot(
        self, measure: str = "auc", ax: plots.Axes | None = None, *, bands: bool = True, **style: object
    ) -> plots.Axes:
        """One measure, such as "auc" or "brier", over time. Call it again on `ax` for another model."""
        check_option("measure", measure, tuple(self.table["measure"].unique()))
        return plots.over_time(self.table[self.table["measure"] == measure].sort_values("time"), bands, ax, style)

    def _place(self, time: float | None) -> int:
        if time is None and len(self._times) == 1:
            return 0
        asked = np.nan if time is None else snapped(read_requested_times(time, "time")[0], np.sort(self._times))
        if not (found := np.flatnonzero(self._times == asked)).size:
            raise ValueError(f"Give time= as one of the validated times, {show(self._times, 20)}.")
        return int(found[0])

    def _wald(self, estimate: np.ndarray | np.generic, se: np.ndarray | np.generic) -> dict[str, np.ndarray]:
        return wald_bands(estimate, se, critical_value(self.level, self._judge.frame.t_df))._asdict()

    def _risks(self, predicted: np.ndarray, observed: np.ndarray, se: np.ndarray) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            hazards = log_bands(
                -np.log1p(-observed), se / (1 - observed), critical_value(self.level, self._judge.frame.t_df)
            )[2:]
        lower, upper = (np.where(se > 0, -np.expm1(-hazard), np.nan) for hazard in hazards)
        return pd.DataFrame({"predicted": predicted, "observed": observed, "se": se, "lower": lower, "upper": upper})

    def _blocks(self) -> list[str | pd.DataFrame]:
        frame = self._judge.frame
        last = self._horizons.max()
        events = counted(int(np.count_nonzero(frame.time[frame.status == 1] <= last)), "event")
        intervals = f"{100 * self.level:g}% intervals{describe_reference(frame)}"
        head = f"Validation: {describe_rows(frame, f'{events} by time {last:g}')}; {intervals}"
        head += f"; censoring {self._judge.censoring}" * bool(self._judge.censoring)
        return [
            head,
            *describe_estimation(frame),
            self.table.set_index("measure").assign(time=[f"{t:g}" for t in self.table["time"]]),
        ]
