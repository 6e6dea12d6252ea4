"""The predictor of cause-specific hazards, from which survival and the incidences follow."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Self

import jax
import numpy as np

from survjax.core.curves.pooling import Counts
from survjax.core.multistate.prediction import Course, Hazards, averaged_course, course_states, course_variance
from survjax.frames.coding import Coding, NewRows
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.paths import Paths
from survjax.frames.rows.steps import Steps, read_steps, with_origin
from survjax.models.contracts.forecaster import Kept
from survjax.models.contracts.predictor import Gradient, Grid, Hazard, Predictor, Progress
from survjax.models.prediction.averages import in_blocks
from survjax.models.prediction.linearised import step_grid
from survjax.models.prediction.pooling import merged_hazards, spans_of, spread_hazards
from survjax.models.prediction.quantities import area_nodes, step_hazard
from survjax.models.sample import pad, pad_rows, rows_by_code
from survjax.runtime.jobs import each, local_batch
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run
from survjax.storage.document import numbers
from survjax.trees import Json, PyTree

_MAX_WORK, MAX_TABLE_CELLS = 10**11, 3 * 10**8  # each curve passes over every step
_FEW_CURVES = 32
_FOREVER = 1e30


def check_table(cells: int) -> None:
    """Refuse a table of hazards that would not fit in memory."""
    if cells > MAX_TABLE_CELLS:
        raise ValueError(f"Times x causes x coefficients is past the limit of {MAX_TABLE_CELLS:,}. Round the times.")


def power_of_two(count: int) -> int:
    """The least of 8, 16, 32 and so on that holds so many."""
    return 8 << ((count - 1) // 8).bit_length()


@dataclass(frozen=True, eq=False)
class Transitions(Predictor):
    """Its cumulative hazard is that of any failure; or for the `state` of a cause, minus log(1 - incidence)."""

    steps: Steps
    table: Hazards
    has_rates: bool = False  # each step is then a period, of which the last goes on for ever
    state: int = 0

    @property
    def shared_steps(self) -> Steps | None:
        return None if self.has_rates else self.steps

    def cells(self, paths: Paths, times: int, is_sum: bool = False) -> int:
        steps = times + len(self.steps.time) if self.has_rates else int(self.grid(paths).sizes.max(initial=1))
        if len(paths) * steps > _MAX_WORK:
            raise ValueError(
                f"Rows x failure times is past the limit of {_MAX_WORK:.0e}. Round the times, or use fewer rows."
            )
        return (times + steps) * (1 + len(self.table.coef))

    def grid(self, paths: Paths) -> Grid:
        grid = step_grid(self.steps, paths)
        return Grid(grid.sizes, grid.at) if self.has_rates else grid

    def states(self, paths: Paths, times: np.ndarray, errors: bool = True) -> np.ndarray:
        """As `course_states`: (1 or 3, curves, times, 1 + causes)."""
        course = self._courses(paths, times)
        found = self._batch(course_states, course, errors)[:, :, : times.shape[1]].swapaxes(0, 1)
        # Only a baseline that is left free waits for an event before it moves.
        found[2:] *= ((times > np.maximum(paths.since, 0)) & (not self.has_rates))[:, :, None]
        return found

    def cumulative_hazard(self, paths: Paths, times: np.ndarray, errors: bool = True) -> Hazard:
        estimate, *others = self.states(paths, times, errors)[..., self.state]
        free = np.clip(1 - estimate if self.state else estimate, 0, 1)
        return Hazard(0 - np.log(free), others[0] / free, others[1]) if errors else Hazard(0 - np.log(free))

    def variance_of_sum(self, paths: Paths, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
        course = self._courses(paths, times)
        return self._batch(course_variance, (course, pad(weights, course.places.shape[1])), self.state)

    def hazard(self, paths: Paths, times: np.ndarray) -> Hazard:
        """Of any failure. At time 0 the first period's rate holds."""
        if not self.has_rates:
            return step_hazard(self, paths, times)
        table, period = self.table, np.searchsorted(self.steps.time[:-1], times)
        row = np.arange(len(paths))[:, None] + np.maximum(np.searchsorted(paths.starts, times) - 1, 0)
        X, offset = paths.rows.X[row], paths.rows.offset[row]
        rates = table.hazard[period] * np.exp(
            np.sum((X[:, :, None] - table.centre) * table.coef, 3) + offset[..., None]
        )
        slopes = table.slopes[period] + np.einsum("ctp,kpq->ctkq", X, table.placement)
        se = np.linalg.norm(np.einsum("ctk,ctkq->ctq", rates, slopes) @ table.root, axis=2)
        return Hazard(rates.sum(axis=2) * (times >= 0), se * (times >= 0))

    def averaged(
        self, rows: NewRows, shares: np.ndarray, times: np.ndarray, is_area: bool, advance: Progress
    ) -> tuple[np.ndarray, Gradient]:
        table, values = self.table, np.empty((len(shares), len(times)))
        by_coef = np.zeros((*table.coef.shape, len(times)))
        by_jump = np.zeros((*table.hazard.shape, len(times)))
        for own in rows_by_code(rows.stratum_codes):
            work, steps, cells = self._averaging(Paths(rows.take(own[:1])), times, is_area, len(shares))
            values[own], coef, jumps = in_blocks(work, rows.take(own), shares[own], cells, advance)
            by_coef += coef
            np.add.at(by_jump, steps, jumps)
        parameters = np.einsum("kpq,kpt->qt", table.placement, by_coef)
        parameters += np.tensordot(table.in_full().slopes, by_jump, ((0, 1), (0, 1)))
        return values, Gradient(parameters, by_jump, self.shared_steps)

    def _averaging(
        self, first: Paths, times: np.ndarray, is_area: bool, count: int
    ) -> tuple[Callable, np.ndarray, int]:
        """For one stratum of `count` rows in all: the work on a block, the steps that it takes, and a row's cells."""
        _, at, widths = area_nodes(self, first, times[0]) if is_area else (None, times[None], None)
        course = Course(*(part[0] for part in self._courses(first, at)))
        widths = None if widths is None else pad(widths[0], len(course.places))
        course = course._replace(places=course.places[: len(times)]) if not is_area and len(times) < 4 else course
        program, options = self._averaged_program(course)

        def work(rows: NewRows, shares: np.ndarray) -> tuple:
            size = power_of_two(len(shares)) if len(shares) < 32 else padded_size(len(shares), snug=True)
            block = course._replace(X=pad_rows(rows.X, size), offset=pad(rows.offset, size))
            values, *others = run(program, block, pad(shares, size), widths, self._padded, *options)
            return values[: len(shares), : len(times)], *(part[..., : len(times)] for part in others)

        return work, course.step, course.step.size * len(self.table.coef)

    def _averaged_program(self, course: Course) -> tuple[Callable, tuple]:
        """With its last arguments."""
        return averaged_course, (self.state,)

    def to_json(self) -> Json:
        names = (
            "hazard",
            "noise",
            "slopes",
            "centre",
            "root",
            "shifts",
            *(() if self.table.parts is None else ["parts"]),
        )
        return asdict(self.steps) | {name: getattr(self.table, name) for name in names}

    @classmethod
    def from_json(cls, stored: dict, coding: Coding, coef: np.ndarray, columns: np.ndarray) -> Self:
        """The inverse of `to_json`. Args: columns: (causes, p) where each cause's coefficients are among `coef`."""
        steps = read_steps(stored, coding)
        total = len(coef)
        shifts = stored["shifts"]
        shape = (len(steps.time), len(columns))
        table = Hazards(
            steps.time,
            numbers(stored["hazard"], *shape),
            numbers(stored["noise"], shape[0], -1, shape[1], may_lack=True),
            numbers(stored["slopes"], *shape, total, may_lack=True),
            numbers(stored["centre"], *columns.shape),
            with_origin(coef)[columns],
            with_origin(np.eye(total))[columns],
            np.array(stored["root"], float).reshape(total, -1 if total else np.shape(shifts or [])[-1]),
            shifts and numbers(shifts, *shape, -1, may_lack=True),
            numbers(stored["parts"], shape[0]) if "parts" in stored else None,
        )
        if (table.hazard < 0).any():
            raise ValueError("a hazard is negative")
        return cls(steps, table)

    def for_saving(self, kept: Kept, frame: ModelFrame, counts: Callable[[Steps], list[Counts]]) -> Self:
        """With what a file is to keep of the steps, and with directions that are no longer those of single clusters."""
        check_table(self.table.hazard.size * (len(self.table.root) + len(self.table.coef)))
        steps, table = self.steps, self.table.in_full()
        if table.shifts is not None:
            table = table._replace(shifts=np.broadcast_to(table.shifts, (*table.hazard.shape, table.root.shape[1])))
        if kept.times is not None:
            steps, table = merged_hazards(steps, table, kept.times, counts(steps))
        elif not kept.exact:
            steps, table = spread_hazards(steps, table, spans_of(frame), counts(steps))
        if table.shifts is not None:
            shifts = table.shifts
            mixed = np.linalg.qr(np.vstack([table.root, shifts.reshape(-1, table.root.shape[1])]).T, "r").T
            root = mixed[: len(table.root)]
            shifts = mixed[len(table.root) :].reshape(*shifts.shape[:2], -1)
            table = table._replace(root=root, shifts=shifts, noise=np.zeros_like(table.noise[:, :1]))
        return replace(self, steps=steps, table=table)

    @cached_property
    def _padded(self) -> Hazards:
        size = (
            power_of_two(len(self.table.time))
            if self.has_rates
            else padded_size(len(self.table.time), self.table.shifts is not None)
        )
        return self.table.map_steps(
            lambda values: pad(values.ravel(), size * values[:1].size).reshape(size, *values.shape[1:])
        )

    def _batch(self, program: Callable, members: PyTree, option: PyTree) -> np.ndarray:
        is_few = 0 < len(jax.tree.leaves(members)[0]) <= _FEW_CURVES
        return (each if is_few else local_batch)(program, members, self._padded, option)

    def _courses(self, paths: Paths, times: np.ndarray) -> Course:
        count = len(paths)
        width = len(paths.starts)
        rows = paths.rows
        if width > 1 and rows.complete.all() and np.ptp(rows.stratum_codes):
            raise ValueError("A covariate path must stay within one stratum.")
        times, since = (np.broadcast_to(t, (count, t.shape[1])) for t in (times, paths.since))
        step, share, ends, places = (self._periods if self.has_rates else self._jumps)(paths, times, since)
        row = np.maximum(np.searchsorted(self.steps.snapped(paths.starts), ends) - 1, 0)
        size = (power_of_two if self.has_rates else padded_size)(max(step.shape[1], 1))
        step, share, row = (pad(values, size) for values in (step.astype(np.int32), share, row.astype(np.int32)))
        X, offset = rows.X.reshape(count, width, rows.X.shape[1]), rows.offset.reshape(count, width)
        return Course(X, offset, step, share, row, pad(places.astype(np.int32), power_of_two(times.shape[1])))

    def _periods(self, paths: Paths, times: np.ndarray, since: np.ndarray) -> tuple[np.ndarray, ...]:
        """A step ends at each time, cut and start of a row."""
        cuts, since = self.steps.time[:-1], np.clip(since, 0, _FOREVER)
        ends = np.hstack([times, np.tile(np.append(cuts, paths.starts), (len(times), 1))]).clip(since, _FOREVER)
        order = np.argsort(ends, axis=1)
        ends = np.take_along_axis(ends, order, 1)
        places = np.argsort(order, axis=1)[:, : times.shape[1]] + 1
        return np.searchsorted(cuts, ends), np.diff(ends, prepend=since), ends, places

    def _jumps(self, paths: Paths, times: np.ndarray, since: np.ndarray) -> tuple[np.ndarray, ...]:
        strata = paths.strata[:, None]
        low, high = self.steps.bounds(strata)
        first, last = (np.maximum(self.steps.locate(edge, strata) + 1, low) for edge in (since, times))
        needed = np.maximum(last.max(axis=1, keepdims=True), first)
        moves = self._moves
        # Later steps matter only to the limit of a curve that has yet to take its first.
        high = np.where((moves[needed] > moves[first]).all(axis=2), needed, high)
        step = first + np.arange((high - first).max(initial=0))
        taken = np.minimum(step, len(self.steps.time) - 1)
        return taken, 1.0 * (step < high), self.steps.time[taken], np.maximum(last - first, 0)

    @cached_property
    def _moves(self) -> np.ndarray:
        """How many of the steps ahead of each belong to each cause that has any."""
        is_step = self.table.hazard > 0
        return np.pad(np.cumsum(is_step[:, is_step.any(axis=0)], axis=0), ((1, 0), (0, 0)))
