"""`kaplan_meier`: survival curves by group, their medians, and the log-rank test."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.curves.proportional import HazardParts
from survjax.core.inference.bands import Bands, log_bands, survival_bands
from survjax.core.inference.tails import critical_value
from survjax.core.numerics.arrays import check_option
from survjax.frames.coding import NewRows
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.inputs import Names, Numbers, PerRow, Subjects, Table, Weights
from survjax.frames.response import read_requested_times, read_time_point
from survjax.frames.rows.counts import with_counts, without_events_until
from survjax.frames.rows.display import describe_size, describe_variance
from survjax.frames.rows.paths import Paths
from survjax.frames.rows.sampling import Sampling, read_variance
from survjax.frames.rows.steps import Steps
from survjax.frames.rows.subjects import with_subjects
from survjax.frames.snapping import snapped
from survjax.frames.table import as_table
from survjax.messages import silenced
from survjax.models.nonparametric import restricted
from survjax.models.nonparametric.adjusted import adjusted_logrank
from survjax.models.nonparametric.groups import (
    GroupArrays,
    group_arrays,
    group_layout,
    limit_of_no_event,
    warn_of_lone_groups,
)
from survjax.models.nonparametric.influence import compared_risks
from survjax.models.nonparametric.life_table import life_columns
from survjax.models.nonparametric.logrank import LogRankTest, MaxComboTest, logrank, max_combo, pairwise
from survjax.models.nonparametric.smoothing import smoothed_hazards
from survjax.models.nonparametric.turnbull import Turnbull, turnbull
from survjax.models.prediction.curves import Curves, Layout
from survjax.models.prediction.follow_up import FollowUp
from survjax.models.prediction.proportional import LinearIndex, ProportionalHazards
from survjax.models.prediction.quantities import quantiles
from survjax.plots.groups import HasPValue, name_in_figure, p_in_figure, p_note, risk_table
from survjax.printing import Printable

_TITLES = {
    "kaplan-meier": "Kaplan-Meier",
    "fleming-harrington": "Fleming-Harrington",
    "fh2": "Fleming-Harrington, corrected for ties",
}


def kaplan_meier(
    formula: str,
    data: Table,
    weights: Weights | None = None,
    cluster: PerRow | None = None,
    *,
    id: Subjects | None = None,
    robust: bool | None = None,
    correction: str | None = None,
    level: float = 0.95,
    interval: str = "log-log",
    merge_times: bool = True,
    method: str = "kaplan-meier",
) -> "KaplanMeier | Turnbull":
    """Kaplan-Meier curves, one for each combination of the terms' values: "Surv(time, status) ~ trt", or "~ 1".

    A strata() term splits the curves too, and stratifies the log-rank test. The variance is Greenwood's, or the
    infinitesimal jackknife if `robust`, which is the default with a cluster or with fractional weights. Under 25
    clusters it is the jackknife over those.

    With Surv(left, right, type='interval2') or type='left', it gives Turnbull's estimate, which has no bands.

    Args:
        level, interval: of the bands. The scale is "log-log", as in SAS and Stata; or R's "log", or "plain".
        method: "fleming-harrington" gives exp(-Nelson-Aalen), and "fh2" the same with Efron's rule for ties, as R's
            type does.

    The others are as in `coxph`.

    >>> import survjax as sj
    >>> sj.kaplan_meier("Surv(time, status) ~ trt", sj.datasets.load("veteran")).median()["estimate"].tolist()
    [103.0, 52.5]
    """
    check_option("method", method, tuple(_TITLES))
    specials, data = ("strata", "cluster", "interval"), as_table(data) if isinstance(formula, str) else data
    frame = build_frame(
        formula, data, weights, cluster, merge_times=merge_times, specials=specials, groups=True, robust=robust
    )
    survival_bands(np.zeros(1), np.zeros(1), critical_value(level), interval)  # refuse bad options now
    if frame.limits is not None:
        if (
            robust
            or any(given is not None for given in (id, frame.cluster))
            or correction not in (None, "none")
            or (level, method) != (0.95, "kaplan-meier")
            or interval not in ("log-log", "log")
        ):
            raise ValueError(
                "Turnbull's estimate has no variance and one method. Give only the formula and any weights."
            )
        return turnbull(frame, merge_times)
    frame, robust = read_variance(with_subjects(frame, data, id), robust, correction)
    if robust and method == "fh2":
        raise ValueError("method='fh2' has no robust variance. Use 'fleming-harrington', or robust=False.")
    if robust:
        warn_of_lone_groups(frame)
    return replace(fit_curves(frame, robust, level, interval, method), _table=as_table(data).copy(deep=False))


def fit_curves(frame: ModelFrame, robust: bool, level: float, interval: str, method: str) -> "KaplanMeier":
    """Of a checked frame."""
    return KaplanMeier(frame, *life_columns(frame, robust, method), robust, level, interval, method)


@dataclass(frozen=True, repr=False, eq=False)
class KaplanMeier(Printable):
    """Kaplan-Meier curves."""

    _frame: ModelFrame
    _steps: Steps
    _columns: dict[str, np.ndarray]
    robust: bool
    level: float
    interval: str
    method: str = "kaplan-meier"
    _table: pd.DataFrame | None = None  # the caller's, for the covariates of an adjusted test

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds no column that the formula does not read."""
        return vars(self) | {"_table": None}

    @property
    def groups(self) -> pd.Index:
        """The name of each curve."""
        return self._frame.group_labels

    def to_frame(self) -> pd.DataFrame:
        """The life table: a row for each group and death time."""
        jumps = np.arange(len(self._steps.time))
        columns = {"group": self.groups[self._steps.stratum], "time": self._steps.time}
        columns |= {name: self._columns[name][jumps] for name in ("n_at_risk", "n_events")}
        return pd.DataFrame(columns | dict(zip(("estimate", "se", "lower", "upper"), self._bands(jumps))))

    def predict_survival(
        self,
        times: Numbers | None = None,
        *,
        after: PerRow | None = None,
        level: float | None = None,
        interval: str | None = None,
        extend: bool = False,
    ) -> Curves:
        """Each group's curve, at `times` or at every death time.

        Args:
            after: condition on having survived this time: one for all groups, or one for each.
            level, interval: by default, those of the fit.
            extend: hold a curve level past its group's follow-up. By default it is NaN there, unless it has reached 0.
        """
        own = self._given(after, level, interval)
        layout, jumps = own._locate(times)
        bands = own._bands(jumps)
        bands = bands._replace(lower=bands.lower * np.exp(-own._limit_of_no_event(layout.times, jumps)))
        return layout.curves("Survival", *own._follow_up(extend).cut(layout.times, bands, times is not None))

    def predict_cumulative_hazard(
        self,
        times: Numbers | None = None,
        *,
        after: PerRow | None = None,
        level: float | None = None,
        extend: bool = False,
    ) -> Curves:
        """Each group's Nelson-Aalen estimate. The arguments are those of `predict_survival`."""
        own = self._given(after, level)
        layout, jumps = own._locate(times)
        hazard, se = own._columns["sum"][jumps], own._columns["sum_se"][jumps]
        bands = log_bands(hazard, se, own._critical)
        bands = bands._replace(upper=bands.upper + own._limit_of_no_event(layout.times, jumps))
        known = FollowUp.of(self.groups, self._steps.last_seen, extend)
        return layout.curves("Cumulative hazard", *known.cut(layout.times, bands, times is not None))

    def predict_hazard(self, times: Numbers | None = None) -> Curves:
        """Each group's hazard, taken as constant between death times. It has no intervals."""
        layout, _ = self._locate(times)
        curves, groups = self._as_model()
        with np.errstate(invalid="ignore"):
            return layout.curves("Hazard", curves.hazard(groups, layout.times[None]).estimate)

    def smoothed_hazard(self, times: Numbers | None = None, bandwidth: float | None = None) -> Curves:
        """Each group's hazard, by Epanechnikov's kernel, with a correction at the ends of its follow-up.

        Args:
            times: by default, 101 over the follow-up.
            bandwidth: half the kernel's width. By default it is 2.34 sd(event times) / events^(1/5), for each group.
        """
        layout, _ = self._locate(
            np.linspace(self._frame.origin, self._frame.time.max(), 101) if times is None else times
        )
        found = smoothed_hazards(
            self._frame, self._steps, self._columns, layout.times, bandwidth, self.robust, self._critical
        )
        return layout.curves("Smoothed hazard", *found)

    def median(
        self, q: Numbers = 0.5, *, after: PerRow | None = None, level: float | None = None, interval: str | None = None
    ) -> pd.DataFrame:
        """Each group's median, or quantile `q`, or several, with limits. NaN where a curve never falls that far."""
        own = self._given(after, level, interval)
        return quantiles(*own._as_model(), q, own._critical, own.interval, False)

    predict_median = median

    def summary(self, times: Numbers | None = None, *, extend: bool = False) -> pd.DataFrame:
        """Each group's subjects and events, weighted too if there are weights, and its median.

        Without id=, `n` counts rows.

        With `times`, as in R, its survival at those, the numbers at risk, and the events since the time before.
        """
        if times is not None:
            curves = self.predict_survival(times, extend=extend)
            return with_counts(curves.to_frame(), self._frame, curves.times, self._frame.status)
        groups = self._frame.stratum_codes
        subjects = Sampling(self._frame).first_rows(groups)
        counts = {"n": np.bincount(groups[subjects])} | (
            {} if len(subjects) == len(groups) else {"rows": np.bincount(groups)}
        )
        counts["events"] = np.bincount(groups, self._frame.status).astype(int)
        if (weights := self._frame.weights) is not None:
            counts["weighted_n"] = np.bincount(groups[subjects], weights[subjects])
            counts["weighted_events"] = np.bincount(groups, weights * self._frame.status)
        return pd.DataFrame(counts, self.groups).join(self.median().rename(columns={"estimate": "median"}))

    def restricted_mean(
        self, tau: float, *, after: PerRow | None = None, level: float | None = None, extend: bool = False
    ) -> pd.DataFrame:
        """Each group's mean time alive up to `tau`, which is the area under its curve, with an interval.

        A `tau` past a group's follow-up is refused, unless its curve has reached 0 or `extend` holds it level.
        """
        own = self._given(after, level)
        end = own._horizon(tau, extend)
        estimate, variance, _ = restricted.restricted_means(own._frame, end, self.robust, 0)
        return restricted.wald_frame(estimate, variance, own._critical, self.groups, end)

    predict_mean = restricted_mean

    def compare_restricted_means(self, tau: float, versus: str | None = None, *, extend: bool = False) -> pd.DataFrame:
        """Each group's difference from the first, or from `versus`, and its ratio, whose `se` is on the log scale."""
        return restricted.compared(self._frame, self._horizon(tau, extend), self.robust, versus, self.level)

    def compare_survival(self, times: Numbers, versus: str | None = None, *, extend: bool = False) -> pd.DataFrame:
        """Each group's survival at these times against one group's: differences and ratios."""
        self._require_product()
        curves = self.predict_survival(read_requested_times(times), extend=extend)
        return compared_risks(self._frame, None, curves, self.robust, versus, self.level)

    def logrank(
        self,
        rho: float = 0.0,
        gamma: float = 0.0,
        *,
        trend: bool | list = False,
        covariates: str | None = None,
        data: Table | None = None,
    ) -> LogRankTest:
        """The test that the groups do not differ, within any strata(), as R's survdiff.

        A robust fit gets the sandwich variance, which holds under sampling weights and clusters (Lin and Wei 1989).

        Args:
            rho, gamma: weight each time by S^rho (1 - S)^gamma (Fleming and Harrington 1991), to stress early or late
                differences. rho=1 gives the Peto-Peto test.
            trend: test for a trend over the groups' order, or over these scores.
            covariates: in a trial of two arms, such as "~ age + stage". They make the test more powerful, and it then
                has a marginal `hazard_ratio` too (Ye, Shao and Yi 2024).
            data: the curves' table again, if it has gained those columns since.
        """
        if covariates is not None:
            if np.any(rho) or np.any(gamma) or trend not in (False, None):
                raise ValueError("The adjusted test takes no rho, gamma or trend. Leave them out.")
            return adjusted_logrank(self._frame, covariates, self._table if data is None else data, self.level)
        if data is not None:
            raise ValueError("data= goes with covariates=.")
        return logrank(self._group_arrays(), rho, gamma, trend)

    def max_combo(
        self, rho: Numbers = (0, 0, 1, 1), gamma: list | tuple = (0, 1, 0, 1), *, alternative: str = "two-sided"
    ) -> MaxComboTest:
        """The most extreme of several weighted log-rank tests of two groups, allowing for their correlation.

        Args:
            rho, gamma: of each test, for up to 8. The defaults are those of Lin and others (2020).
            alternative: "less" tests only that the second group has the lower hazard, and "greater" the higher.
        """
        return max_combo(self._group_arrays("The MaxCombo test"), rho, gamma, alternative)

    def pairwise_logrank(self, rho: float = 0.0, gamma: float = 0.0, *, adjust: str | None = "holm") -> pd.DataFrame:
        """The test between each two groups. `p_adjusted` allows for their number, by "holm", "bonferroni" or "fdr"."""
        return pairwise(self._group_arrays(), rho, gamma, adjust)

    def plot(
        self,
        ax: plots.Axes | None = None,
        bands: bool | str = True,
        *,
        at_risk: bool | Numbers = True,
        counts: Names | None = None,
        marks: bool = True,
        medians: bool = False,
        p_value: "bool | float | str | HasPValue" = False,
        incidence: bool = False,
        **style: object,
    ) -> plots.Axes:
        """Draw each curve up to its group's last time. Returns the axes.

        Args:
            bands: more than four curves get none, unless this is "always".
            at_risk: a table of the numbers at risk under the ticks, or at these times.
            counts: "events", "censored" or a list of both adds their numbers up to each time to that table.
            marks, medians: show the censorings, and the medians.
            p_value: True shows the log-rank test. A number, a text or another test's result is shown in its place.
            incidence: draw 1 - survival. If other events compete, use `aalen_johansen` instead.
        """
        halfway = self.median()["estimate"].to_numpy() if medians else None
        note = p_note(
            p_value, lambda: f"{name_in_figure(self._frame, 'log-rank')} {p_in_figure(self.logrank().p_value)}"
        )
        data = risk_table(self._frame, at_risk, counts, marks, note=note, medians=halfway)
        curves = self.predict_survival(extend=True)  # the figure stops each at its own end
        if incidence:
            turned = {"estimate": 1 - curves.estimate, "lower": 1 - curves.upper, "upper": 1 - curves.lower}
            curves = replace(curves, quantity="Cumulative incidence", **turned)
        return plots.curves({None: curves}, ax, bands, style, data)

    def _group_arrays(self, test: str = "The log-rank test") -> GroupArrays:
        return group_arrays(self._frame, test, robust=self.robust)

    @property
    def _critical(self) -> float:
        return critical_value(self.level, self._frame.t_df)

    def _require_product(self) -> None:
        if self.method != "kaplan-meier":
            raise ValueError("Restricted means and differences are those of Kaplan-Meier curves. Leave method= out.")

    def _horizon(self, tau: float, extend: bool) -> float:
        self._require_product()
        if not 0 < (end := read_time_point(tau, "tau")) < np.inf:
            raise ValueError(f"tau must be one positive time, not {tau!r}.")
        end = float(snapped(end, np.sort(self._steps.last_seen)))
        self._follow_up(extend).require(end, "the mean")
        return end

    def _follow_up(self, extend: bool) -> FollowUp:
        last = self._steps.locate_observed(self._steps.last_seen, np.arange(len(self.groups)))
        return FollowUp.of(self.groups, self._steps.last_seen, extend, np.isinf(self._columns["product"][last]))

    def _limit_of_no_event(self, times: np.ndarray, jumps: np.ndarray) -> np.ndarray | float:
        """On R's scales a curve that has yet to move keeps R's limits, which are one point."""
        if self.interval != "log-log":
            return 0.0
        return limit_of_no_event(self._frame, times, jumps < 0, self._critical)

    def _given(self, after: PerRow | None, level: float | None, interval: str | None = None) -> "KaplanMeier":
        level = self.level if level is None else level
        interval = interval or self.interval
        if after is None:
            return replace(self, level=level, interval=interval)
        return fit_curves(without_events_until(self._frame, after), self.robust, level, interval, self.method)

    def _as_model(self) -> tuple[ProportionalHazards, Paths]:
        """A baseline for each group and no covariates; and a row of each group."""
        count = len(self.groups)
        hazard = self._columns["product"]
        none = np.zeros(0)
        parts = HazardParts(hazard, np.zeros_like(hazard), self._columns["product_se"] ** 2, np.zeros((len(hazard), 0)))
        rows = NewRows(np.zeros((count, 0)), np.zeros(count), np.arange(count), {}, np.ones(count, bool), self.groups)
        return ProportionalHazards(LinearIndex(None, none, none), self._steps, parts, np.zeros((0, 0))), Paths(rows)

    def _locate(self, times: Numbers | None) -> tuple[Layout, np.ndarray]:
        return group_layout(self._frame, self._steps, times)

    def _bands(self, jumps: np.ndarray) -> Bands:
        return survival_bands(
            self._columns["product"][jumps],
            self._columns["product_se"][jumps],
            self._critical,
            self.interval,
        )

    def _blocks(self) -> list[str | pd.DataFrame]:
        blocks: list = [f"{_TITLES[self.method]}: {self._frame.coding.formula.text}"]
        if self._frame.subject is not None:
            blocks.append(describe_size(self._frame))
        if self.robust:
            blocks.append(f"With {describe_variance(self._frame, True, self.level)}")
        blocks.append(self.summary())
        if len(self.groups) > 30:
            return blocks
        with silenced(), suppress(ValueError):  # no test may apply to these curves
            blocks += test._blocks()[-1:] if (test := self.logrank()).df else []
        return blocks
