"""`StateCurves`: the probability of each state by group, with no model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.inference.tails import critical_value
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import Label, Numbers, PerRow
from survjax.frames.response import read_requested_times, read_time_point
from survjax.frames.rows.counts import number_at_risk
from survjax.frames.rows.display import describe_estimation, describe_rows
from survjax.frames.rows.histories import Histories
from survjax.frames.rows.horizons import read_tau
from survjax.frames.rows.sampling import Sampling
from survjax.messages import counted, show
from survjax.models.inference.comparisons import differences_and_ratios, place_of_base
from survjax.models.nonparametric.occupancy import Occupancy
from survjax.models.prediction.curves import Drawing, Layout, States, check_size, states, times_in_states
from survjax.models.prediction.follow_up import FollowUp
from survjax.models.sample import rows_by_code
from survjax.plots.groups import risk_table
from survjax.printing import Printable

_FEW_CELLS, _MAX_CELLS, _GRID = 2 * 10**7, 10**10, 100  # rows x times


@dataclass(frozen=True, repr=False, eq=False)
class StateCurves(Printable):
    """Aalen-Johansen estimates of several states. Their errors are the infinitesimal jackknife's, as in R."""

    _histories: Histories

    @property
    def states(self) -> tuple:
        """The states' names."""
        return self._histories.graph.states

    @property
    def groups(self) -> pd.Index:
        """The name of each group."""
        return self._histories.frame.group_labels

    @property
    def transitions(self) -> pd.DataFrame:
        """How many there are from each state to each other, unweighted; and how many subjects are censored in it."""
        return self._histories.table

    def predict_states(
        self,
        times: Numbers | None = None,
        *,
        start: Label | None = None,
        after: PerRow | None = None,
        level: float = 0.95,
        interval: str = "log-log",
        extend: bool = False,
    ) -> States:
        """Each state's `Curves`, with a row for each group.

        Args:
            times: by default every transition's; or if rows x those would pass 2e7, 101 over the follow-up.
            start, after: for those in this state at this time. That needs the Markov property, which the probabilities
                from the start do not.
            extend: hold the curves level past a group's follow-up. By default they are NaN there, unless everyone has
                reached a final state.
        """
        frame, steps = self._histories.frame, self._steps
        z, sampling = critical_value(level, frame.t_df), Sampling(frame)
        is_whole = times is None and len(frame) * len(steps) <= _FEW_CELLS
        grid = steps if is_whole else np.linspace(frame.origin, steps[-1], _GRID + 1)
        layout = self._layout(grid if times is None else read_requested_times(times), is_whole)
        if len(frame) * min(len(layout.times), len(steps)) > _MAX_CELLS:
            raise ValueError(f"Rows x times is past the limit of {_MAX_CELLS:.0e}. Ask for fewer times.")
        estimate, se, first = np.empty((3, len(self.groups), len(layout.times), len(self.states)))
        is_settled = np.empty(len(self.groups), bool)
        for k, (rows, own) in enumerate(self._each(start, after)):
            is_settled[k] = self._is_settled(own)
            places, back = np.unique(own.places(layout.times), return_inverse=True)
            errors_of = sampling.errors_of_some(rows)[1]
            errors = [np.linalg.norm(errors_of(influence), axis=0) for influence in own.influences(places)]
            estimate[k], se[k] = own.probabilities[places][back], np.array(errors)[back]
            undecided = self._histories.graph.undecided(own.probabilities[0] > 0)
            first[k] = np.where(undecided, own.first_moves(layout.times, frame.weights_are_counts), 0)
        if sampling.is_jackknife:
            left_out = self._jackknife(lambda own: own.probabilities[own.places(layout.times)], start, after)
            se = np.linalg.norm(left_out, axis=0)
        known = FollowUp.of(self.groups, self._ends, extend, is_settled)
        estimate, se = known.cut(layout.times, [estimate, se * sampling.known_strata[:, None, None]], times is not None)
        return states(layout, self.states, estimate, se, first, z, interval)

    def time_in_states(
        self,
        tau: float,
        *,
        start: Label | None = None,
        after: PerRow | None = None,
        level: float = 0.95,
        interval: str = "log",
        extend: bool = False,
    ) -> pd.DataFrame:
        """The mean time in each state from 0, or from `after`, up to `tau`: a row for each state and group.

        Its limits are on the "log" or the "plain" scale. The other arguments are as in `predict_states`.
        """
        estimate, by_unit = self._areas(tau, start, after, extend)
        se = np.array([np.linalg.norm(influence, axis=0) for _, influence in by_unit])
        is_open = np.array([self._histories.graph.undecided(own > 0) for own in estimate])
        return times_in_states(
            self.groups, self.states, estimate, se, is_open, critical_value(level, self._histories.frame.t_df), interval
        )

    def compare_time_in_state(
        self, state: Label, tau: float, versus: Label | None = None, level: float = 0.95, *, extend: bool = False
    ) -> pd.DataFrame:
        """Each group's difference from the first, or from `versus`, and its ratio, whose `se` is on the log scale."""
        number = self._histories.graph.number(state)
        base = place_of_base(self.groups, versus)
        estimate, by_unit = self._areas(tau, None, None, extend)
        of_base = np.bincount(
            by_unit[base][0], by_unit[base][1][:, number], max(units.max() for units, _ in by_unit) + 1
        )
        variance, shared = np.array(
            [(own[:, number] @ own[:, number], own[:, number] @ of_base[units]) for units, own in by_unit]
        ).T
        moments = estimate[None, :, number, None], variance[None, :, None], shared[None, :, None]
        return differences_and_ratios(moments, self.groups, base, None, level, self._histories.frame.t_df)

    def summary(self, times: Numbers | None = None, *, interval: str = "log-log", extend: bool = False) -> pd.DataFrame:
        """A row for each state, group and time: its probability, and the number at risk in it, weighted.

        By default the time is the latest to which every group is followed.
        """
        found = self.predict_states(self._ends.min() if times is None else times, interval=interval, extend=extend)
        frame = self._histories.frame
        at = found[self.states[0]].times
        in_states = (
            replace(frame, weights=frame.case_weights * (self._histories.state == k)) for k in range(len(found))
        )
        counts = np.ravel([number_at_risk(own, at, frame.origin) for own in in_states])
        table = found.to_frame().rename(columns={"row": "group"})
        return table.assign(n_at_risk=counts.astype(int) if frame.weights is None else counts)

    def plot(
        self,
        ax: plots.Axes | None = None,
        row: int | None = None,
        *,
        state: Label | None = None,
        bands: bool | str = True,
        at_risk: bool | Numbers = True,
        **style: object,
    ) -> plots.Axes:
        """One group, as `row`, with its states stacked over the numbers at risk in each. Or a line for each group, of
        one `state` or of all. The options are those of `KaplanMeier.plot`."""
        frame, histories = self._histories.frame, self._histories
        if state is not None and row is not None:
            raise ValueError("A plot is of one row's states, or of one state in all rows. Give row= or state=.")
        if state is not None or (row is None and len(self.groups) > 1):
            return self.predict_states(extend=True)._plot(
                ax, None, state, bands, style, risk_table(frame, at_risk, None, False)
            )
        row = range(len(self.groups))[row or 0]
        layout = self._layout(self._steps, True)
        estimate = np.array([own.probabilities[own.places(layout.times)] for _, own in self._each(None, None)])
        found = states(layout, self.states, estimate, np.nan * estimate, 0 * estimate, 0, "plain")
        occupied = np.unique(histories.state)
        frames = [replace(frame, weights=frame.case_weights * (histories.state == k)) for k in occupied]
        table = risk_table(frame, at_risk, None, False)._replace(
            groups=[self.states[k] for k in occupied],
            at_risk=lambda at: np.array([number_at_risk(own, at, frame.origin)[row] for own in frames]),
        )
        return found._plot(ax, row, None, bands, style, table)

    @property
    def _steps(self) -> np.ndarray:
        frame = self._histories.frame
        return np.unique(np.append(frame.time[frame.status > 0], [0, frame.time.max()]))

    @property
    def _ends(self) -> np.ndarray:
        frame = self._histories.frame
        return pd.Series(frame.time).groupby(frame.stratum_codes).max().to_numpy()

    def _layout(self, times: np.ndarray, is_whole: bool) -> Layout:
        check_size(len(self.groups), len(times) * len(self.states))
        return Layout(times, self.groups, Drawing(is_whole, self._ends, None, self._histories.frame.origin))

    def _each(self, start: Label | None, after: PerRow | None) -> Iterator[tuple[np.ndarray, Occupancy]]:
        """Each group's rows, and their estimate."""
        frame, graph = self._histories.frame, self._histories.graph
        first = None if start is None else graph.number(start, "start")
        since = -np.inf if after is None else float(frame.snapped(read_time_point(after, "after")))
        if (is_over := self._ends <= since).any():
            raise ValueError(f"Nobody in {show(self.groups[is_over])} is followed past after=. Use an earlier time.")
        entry = np.full(len(frame), -np.inf) if frame.start is None else frame.start
        source = self._histories.state
        target = np.append(-1, graph.targets)[frame.status]
        for rows in rows_by_code(frame.stratum_codes):
            own = entry[rows], frame.time[rows], source[rows], target[rows], frame.case_weights[rows]
            yield rows, Occupancy(*own, count=len(self.states), after=since, first=first)

    @np.errstate(invalid="ignore")  # a group that lies in one cluster has no estimate without it
    def _jackknife(
        self, statistic: Callable[[Occupancy], np.ndarray], start: Label | None, after: PerRow | None
    ) -> np.ndarray:
        """Each cluster's error in a statistic of each group."""

        def of_groups(frame: ModelFrame) -> np.ndarray:
            curves = StateCurves(self._histories._replace(frame=frame))
            return np.array([statistic(own) for _, own in curves._each(start, after)])

        return Sampling(self._histories.frame).jackknife(of_groups)

    def _is_settled(self, own: Occupancy) -> bool:
        """Whether nobody ends in a state that can be left."""
        return bool(own.probabilities[-1, self._histories.graph.sources].max() < 1e-12)

    def _areas(
        self, tau: float, start: Label | None, after: PerRow | None, extend: bool
    ) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
        """Groups x states; and for each group its units, with their influence."""
        frame, end = self._histories.frame, read_tau(tau)
        if np.isinf(end):
            raise ValueError("The mean times need a time to stop at, as in time_in_states(5).")
        estimates, by_unit, is_settled = [], [], []
        for rows, own in self._each(start, after):
            is_settled.append(self._is_settled(own))
            estimate, influence = own.areas(end)
            units, errors_of = Sampling(frame).errors_of_some(rows)
            estimates.append(estimate)
            by_unit.append((units, errors_of(influence)))
        if Sampling(frame).is_jackknife:
            errors = self._jackknife(lambda own: own.areas(end)[0], start, after)
            by_unit = [(np.arange(len(errors)), own) for own in errors.swapaxes(0, 1)]
        by_unit = [(units, known * own) for (units, own), known in zip(by_unit, Sampling(frame).known_strata)]
        FollowUp.of(self.groups, self._ends, extend, np.array(is_settled)).require(end, "the time in each state")
        return np.array(estimates), by_unit

    def _blocks(self) -> list[str | pd.DataFrame]:
        frame = self._histories.frame
        rows = describe_rows(frame, counted(int(np.count_nonzero(frame.status)), "transition"))
        head = [
            f"Aalen-Johansen: {frame.coding.formula.text}",
            rows.replace(" strata", " groups"),
            *describe_estimation(frame),
            self.transitions,
        ]
        if len(self.groups) > 20:
            return head
        return [*head, "With 95% intervals", self.summary().set_index("state")]
