"""`aalen_johansen`: cumulative incidence by group, with no model."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import pandas as pd

from survjax import core, plots
from survjax.core.inference.bands import Bands, probability_bands
from survjax.core.inference.tails import critical_value
from survjax.core.multistate.programs import incidence_estimates, incidence_table
from survjax.frames.causes import read_causes
from survjax.frames.frame import ModelFrame, build_frame
from survjax.frames.inputs import CauseChoice, Label, Names, Numbers, PerRow, Subjects, Table, Weights
from survjax.frames.response import read_requested_times
from survjax.frames.rows.counts import with_counts, without_events_until
from survjax.frames.rows.display import describe_estimation
from survjax.frames.rows.histories import read_histories, star
from survjax.frames.rows.sampling import Sampling, read_variance
from survjax.frames.rows.steps import Steps, steps_of, with_origin
from survjax.frames.rows.subjects import check_single_failures, groups_subjects, with_subjects
from survjax.messages import show
from survjax.models.inference.chi_square import chi_square_test
from survjax.models.nonparametric.groups import (
    group_arrays,
    group_layout,
    limit_of_no_event,
    warn_of_lone_groups,
    warn_of_no_test,
)
from survjax.models.nonparametric.influence import compared_risks
from survjax.models.nonparametric.states import StateCurves
from survjax.models.prediction.curves import Curves, Incidences, Layout, States, by_cause, incidences
from survjax.models.prediction.follow_up import FollowUp
from survjax.models.sample import added_variance, pad, padded_risk_sets
from survjax.plots.groups import HasPValue, name_in_figure, p_in_figure, p_note, risk_table
from survjax.printing import Printable
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run


@overload
def aalen_johansen(
    formula: str, data: Table, censored: Label | None = 0, *, state: None = None, **options: Any
) -> "AalenJohansen": ...
@overload
def aalen_johansen(
    formula: str, data: Table, censored: Label | None = 0, *, state: PerRow, **options: Any
) -> StateCurves: ...
def aalen_johansen(  # type: ignore[misc]
    formula: str,
    data: Table,
    censored: Label | None = 0,
    *,
    causes: CauseChoice | None = None,
    id: Subjects | None = None,
    weights: Weights | None = None,
    cluster: PerRow | None = None,
    robust: bool | None = None,
    correction: str | None = None,
    merge_times: bool = True,
    state: PerRow | None = None,
    states: Iterable[Label] | None = None,
) -> "AalenJohansen | StateCurves":
    """Cumulative incidence for each combination of the terms' values: "Surv(time, cause) ~ sex", or "~ 1".

    Arguments are as in `competing_risks`. As in R, standard errors are the infinitesimal jackknife's: over clusters,
    or else the subjects in `id`, or else rows. A strata() term splits the curves too, and stratifies Gray's test.

    Args:
        robust: True takes whole weights for sampling weights, as R does. By default they count identical subjects.
        state: for subjects who pass through several states, the column of the one in which each row is spent. The
            formula is then "Surv(start, stop, to) ~ arm", where `to` is the state entered at `stop`, or `censored`.
        states: their names, in the order to show them in.

    >>> import survjax as sj
    >>> curves = sj.aalen_johansen("Surv(time, status) ~ 1", sj.datasets.load("pbc"))
    >>> curves.predict_incidence(1826)[2].estimate.round(2).tolist()
    [[0.29]]
    """
    reading: dict = {"specials": ("strata", "cluster"), "causes": True, "groups": True, "robust": robust}
    reading |= {"censored": (censored,)} if state is None else {}  # histories have a check of their own
    frame = build_frame(formula, data, weights, cluster, merge_times=merge_times, **reading)
    if state is not None:
        if causes is not None:
            raise ValueError("causes= is for competing risks. With state=, give the order of the states as states=.")
        histories = read_histories(frame, data, id, state, censored, states)
        warn_of_lone_groups(frame := read_variance(histories.frame, robust, correction, is_sandwich=True)[0])
        return StateCurves(histories._replace(frame=frame))
    if states is not None:
        raise ValueError("states= goes with state=, the column of each row's state. For competing risks, use causes=.")
    frame, labels = read_causes(frame, data, censored, causes)
    if id is None:
        check_single_failures(frame)
    frame = with_subjects(frame, data, id, recurrent=False)
    warn_of_lone_groups(frame := read_variance(frame, robust, correction, is_sandwich=True)[0])
    return _fit_frame(frame, labels)


def _fit_frame(frame: ModelFrame, labels: tuple) -> "AalenJohansen":
    size = padded_size(len(frame))
    risk = padded_risk_sets(size, frame.time, frame.status > 0, frame.start, frame.strata)
    sampling, (steps, positions) = Sampling(frame), steps_of(risk, len(frame))
    units = (
        pad(sampling.units, size),
        None if frame.start is None else pad(frame.start, size),
        pad(sampling.factors, size),
    )

    def table(rows: ModelFrame) -> list[np.ndarray]:
        found = run(incidence_table, risk, pad(frame.status, size), len(labels), pad(rows.case_weights, size), *units)
        return [with_origin(values[positions]) for values in found]

    estimate, se = table(frame)
    if sampling.is_jackknife:
        se = np.linalg.norm(sampling.jackknife(lambda rows: table(rows)[0]), axis=0)
    elif frame.estimation is not None:
        added = added_variance(sampling, incidence_estimates, size, risk, pad(frame.status, size), len(labels))
        se = np.sqrt(np.maximum(se**2 + with_origin(np.asarray(added)[positions]), 0))
    se[:-1] *= sampling.known_strata[steps.stratum, None]
    estimate[-1, 0] = 1
    return AalenJohansen(labels, frame, steps, estimate, se)


@dataclass(frozen=True, repr=False, eq=False)
class AalenJohansen(Printable):
    """Aalen-Johansen curves."""

    causes: tuple
    _frame: ModelFrame
    _steps: Steps
    _estimate: np.ndarray
    _se: np.ndarray

    @property
    def groups(self) -> pd.Index:
        """The name of each group."""
        return self._frame.group_labels

    def predict_incidence(
        self,
        times: Numbers | None = None,
        *,
        after: PerRow | None = None,
        level: float = 0.95,
        interval: str = "log",
        extend: bool = False,
    ) -> Incidences:
        """Each cause's `Curves`, with a row for each group, at `times` or at every failure time.

        Args:
            after: condition on being free of failure at this time: one for all groups, or one for each.
            extend: hold the curves level past a group's follow-up. By default they are NaN there, unless all failed.
        """
        layout, bands = self._bands(times, after, level, interval, extend, range(1, len(self.causes) + 1))
        return incidences(layout, self.causes, bands)

    def predict_survival(
        self,
        times: Numbers | None = None,
        *,
        after: PerRow | None = None,
        level: float = 0.95,
        interval: str = "log-log",
        extend: bool = False,
    ) -> Curves:
        """Each group's probability of no failure from any cause."""
        layout, [bands] = self._bands(times, after, level, interval, extend, range(1))
        return layout.curves("Survival", *bands)

    @property
    def transitions(self) -> pd.DataFrame:
        """The counts of transitions among states, of which the first is "start" and the others are the causes."""
        return self._as_states.transitions

    def predict_states(
        self,
        times: Numbers | None = None,
        *,
        after: PerRow | None = None,
        level: float = 0.95,
        interval: str = "log-log",
        extend: bool = False,
    ) -> States:
        """The probability of each of those states."""
        return self._as_states.predict_states(times, after=after, level=level, interval=interval, extend=extend)

    def time_in_states(
        self,
        tau: float,
        *,
        after: PerRow | None = None,
        level: float = 0.95,
        interval: str = "log",
        extend: bool = False,
    ) -> pd.DataFrame:
        """The mean time free of failure up to `tau`, as "start", and that lost to each cause."""
        return self._as_states.time_in_states(tau, after=after, level=level, interval=interval, extend=extend)

    @property
    def _as_states(self) -> StateCurves:
        return StateCurves(star(self._frame, self.causes))

    def summary(self, times: Numbers | None = None, *, extend: bool = False) -> pd.DataFrame:
        """A row for each cause, group and time: the incidence, those at risk, and the events since the last time.

        By default the times are each group's last.
        """
        found = self.predict_incidence(
            np.unique(self._steps.last_seen) if times is None else times, extend=extend or times is None
        )
        frame = self._frame
        tables = {
            cause: with_counts(curves.to_frame(), frame, curves.times, frame.status == number)
            for number, (cause, curves) in enumerate(found.items(), start=1)
        }
        if times is None:
            last = np.searchsorted(np.unique(self._steps.last_seen), self._steps.last_seen)
            rows = np.arange(len(last)) * (last.max() + 1) + last
            totals = {
                cause: table["n_events"].to_numpy().reshape(len(last), -1).sum(axis=1)
                for cause, table in tables.items()
            }
            tables = {cause: table.iloc[rows].assign(n_events=totals[cause]) for cause, table in tables.items()}
        return pd.concat(tables, names=["cause"]).reset_index("cause").reset_index(drop=True)

    def compare_incidence(
        self, times: Numbers, cause: Label, versus: str | None = None, level: float = 0.95, *, extend: bool = False
    ) -> pd.DataFrame:
        """Each group's difference from the first, or from `versus`, and its ratio, whose `se` is on the log scale."""
        curves = self.predict_incidence(read_requested_times(times), extend=extend)[cause]
        counted = self._frame.status == self.causes.index(cause) + 1
        return compared_risks(self._frame, counted, curves, True, versus, level)

    def gray_test(self, rho: float = 0.0) -> pd.DataFrame:
        """For each cause, Gray's (1988) test that the groups have the same incidence, as in R's cmprsk."""
        frame, groups = self._frame, group_arrays(self._frame, "Gray's test", 3)
        if frame.start is not None or groups_subjects(frame) or (frame.has_sampling_weights):
            raise ValueError(
                "Gray's test takes no start times, clusters or sampling weights. Use competing_risks with "
                "model='fine-gray', and its tests()."
            )
        marks = pad(frame.status == np.arange(1, len(self.causes) + 1)[:, None], len(groups.weights))
        found = [
            run(core.gray_test, groups.indicators, groups.risk, own, groups.weights, np.float64(rho)) for own in marks
        ]
        if unknown := [cause for cause, test in zip(self.causes, found) if not test.df]:
            warn_of_no_test(f"Gray's test of {show(unknown)}", True)
        return pd.DataFrame(
            [chi_square_test(test.chi2, int(test.df)) for test in found], pd.Index(self.causes, name="cause")
        )

    def plot(
        self,
        ax: plots.Axes | None = None,
        row: int | None = None,
        *,
        cause: Label | None = None,
        bands: bool | str = True,
        at_risk: bool | Numbers = True,
        counts: Names | None = None,
        marks: bool = True,
        p_value: "bool | float | str | HasPValue" = False,
        **style: object,
    ) -> plots.Axes:
        """A line for each group and cause, or for one `cause`. One group, as `row`, has its causes stacked.

        Args:
            p_value: True shows Gray's tests. A number, a text or another test's result is shown in their place.

        The others are as in `KaplanMeier.plot`; the events counted are the `cause`'s.
        """

        def gray() -> str:
            title, tests = name_in_figure(self._frame, "Gray's test"), self.gray_test()["p_value"]
            return "\n".join(f"{title}, {name}: {p_in_figure(p)}" for name, p in tests.items() if cause in (None, name))

        code = 0 if cause is None else by_cause({name: k + 1 for k, name in enumerate(self.causes)}, cause)
        rows = slice(None) if row is None else [row]
        data = risk_table(self._frame, at_risk, counts, marks, rows, code, note=p_note(p_value, gray))
        return self.predict_incidence(extend=True)._plot(ax, row, cause, bands, style, data)

    def _bands(
        self, times: Numbers | None, after: PerRow | None, level: float, interval: str, extend: bool, states: range
    ) -> tuple[Layout, list[Bands]]:
        own = self if after is None else _fit_frame(without_events_until(self._frame, after), self.causes)
        layout, jumps = group_layout(own._frame, own._steps, times, len(self.causes) + 1)
        z = critical_value(level, self._frame.t_df)
        last = own._steps.locate_observed(own._steps.last_seen, np.arange(len(self.groups)))
        known = FollowUp.of(self.groups, own._steps.last_seen, extend, own._estimate[last, 0] == 0)
        found: list[np.ndarray] = []
        for k in states:
            bands = probability_bands(own._estimate[jumps, k], own._se[jumps, k], z, interval)
            # Nobody is left to fail once all have, and on R's scales survival keeps R's limits.
            is_waiting = (
                (bands.estimate == 0) & (own._estimate[jumps, 0] > 0) if k else (jumps < 0) & (interval == "log-log")
            )
            free = np.exp(-limit_of_no_event(own._frame, layout.times, is_waiting, z))
            found += bands._replace(upper=bands.upper + 1 - free) if k else bands._replace(lower=bands.lower * free)
        found = known.cut(layout.times, found, times is not None)
        return layout, [Bands(*found[k : k + 4]) for k in range(0, len(found), 4)]

    def _blocks(self) -> list[str | pd.DataFrame]:
        title = f"Aalen-Johansen: {self._frame.coding.formula.text}"
        if len(self.groups) > 1000:
            return [title, f"{len(self.groups):,} groups; see summary(times)"]
        return [
            title,
            *describe_estimation(self._frame),
            "Incidence at each group's last time, with 95% intervals",
            self.summary().drop(columns="n_at_risk").set_index("cause"),
        ]
