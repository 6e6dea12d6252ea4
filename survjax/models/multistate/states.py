"""The predictors of several states: the hazards of `Transitions`, on any graph."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from survjax.core.multistate.markov import Chain, averaged_occupancy, course_occupancy
from survjax.core.multistate.prediction import Course
from survjax.core.multistate.renewal import Renewal, simulated_occupancy
from survjax.frames.coding import NewRows
from survjax.frames.rows.histories import Graph
from survjax.frames.rows.paths import Paths
from survjax.models.contracts.predictor import Gradient
from survjax.models.multistate.transitions import Transitions, power_of_two
from survjax.models.prediction.quantities import area_nodes
from survjax.models.sample import pad, pad_rows
from survjax.runtime.padding import ceil_div, padded_size
from survjax.runtime.programs import run

_MAX_STAYS, _LEAST_HISTORIES, _LARGEST_INDEX = 256, 50, 150


@dataclass(frozen=True, eq=False)
class MarkovStates(Transitions):
    """Hazards in the time since the origin. Here `state` numbers the graph's states, and a risk is its probability."""

    graph: Graph = field(kw_only=True)
    start: int = 0

    def cells(self, paths: Paths, times: int, is_sum: bool = False) -> int:
        return super().cells(paths, times) * len(self.graph.states)

    def occupancy(self, paths: Paths, times: np.ndarray, is_area: bool) -> np.ndarray:
        """The probabilities at the times, or their areas up to one; and their errors: (2, curves, times, states)."""
        _, at, widths = area_nodes(self, paths, times[0]) if is_area else (None, times[None], None)
        course = self._courses(paths, at)
        if widths is not None:
            widths = pad(np.broadcast_to(widths, (len(paths), at.shape[1])), course.places.shape[1])
        found = self._batch(course_occupancy, (course, self._chained(course), widths), self._chain)
        return found[:, :, : len(times)].swapaxes(0, 1)

    def lacks_exits(self, strata: np.ndarray) -> bool:
        """Whether in one of these strata nobody was seen to leave the first state, though in others some were."""
        exits = self.table.hazard[:, self.graph.sources == self.start].any(axis=1)
        return bool(exits.any() and not np.isin(strata, self.steps.stratum[exits]).all())

    def _averaged_program(self, course: Course) -> tuple[Callable, tuple]:
        return averaged_occupancy, (self._chain, self._is_chained[course.step] & (course.share > 0), self.state)

    @cached_property
    def _chain(self) -> Chain:
        unit = np.eye(len(self.graph.states))
        return Chain(unit[self.graph.sources, :, None] * unit[self.graph.targets, None, :], unit[self.start])

    @cached_property
    def _is_chained(self) -> np.ndarray:
        """Marks the steps at which some state is both entered and left."""
        moves = np.tensordot(self.table.hazard > 0, self._chain.moves * (1 - np.eye(len(self.graph.states))), 1)
        return (moves.any(axis=1) & moves.any(axis=2)).any(axis=1)

    def _chained(self, course: Course) -> np.ndarray:
        """The places of those among each course's steps, and then some others."""
        marks = self._is_chained[course.step] & (course.share > 0)
        return np.argsort(~marks, kind="stable")[..., : power_of_two(int(marks.sum(axis=-1).max(initial=1)))]


@dataclass(frozen=True, eq=False)
class SimulatedStates(MarkovStates):
    """Hazards in the time since the last transition. A subject enters its first state at `after`, or at time 0."""

    histories: int = 100_000
    seed: int = 0
    fixed_end: float | None = None

    def occupancy(self, paths: Paths, times: np.ndarray, is_area: bool) -> np.ndarray:
        """The noise in a simulated gradient adds about as much variance as the simulated estimate has."""
        found = np.full((2, len(paths), len(times), len(self.graph.states)), np.nan)
        for row, state in itertools.product(np.flatnonzero(paths.complete), range(found.shape[3])):
            since = np.maximum(times - (0 if paths.after is None else paths.after[row]), 0)
            values, gradient = replace(self, state=state).averaged(
                paths.rows.take(slice(row, row + 1)), np.ones(1), since, is_area, lambda done: None
            )
            found[:, row, :, state] = values[0], self._errors_of(gradient)
        return found

    def _errors_of(self, gradient: Gradient) -> np.ndarray:
        table = self.table.in_full()
        slopes = table.root.T @ gradient.parameters
        if table.shifts is not None:
            shifts = np.broadcast_to(table.shifts, (*table.hazard.shape, len(slopes)))
            slopes += np.tensordot(shifts, gradient.jumps, ((0, 1), (0, 1)))
        noise = table.noise @ (gradient.jumps / np.where(table.hazard > 0, table.hazard, 1)[:, :, None])
        return np.sqrt(np.sum(slopes**2, axis=0) + np.sum(noise**2, axis=(0, 1)))

    def _averaging(
        self, first: Paths, times: np.ndarray, is_area: bool, count: int
    ) -> tuple[Callable, np.ndarray, int]:
        table = self.table
        graph = self.graph
        low, high = self.steps.bounds(first.strata)
        steps = np.arange(low[0], high[0])
        each = max(ceil_div(self.histories, count), _LEAST_HISTORIES)
        size, blocks = padded_size(max(len(steps), 1)), itertools.count()
        hazards = pad(table.time[steps], size), pad_rows(table.hazard[steps], size)
        model = Renewal(
            *hazards, graph.sources, graph.targets, np.int64(self.start), None if table.parts is None else np.float64(1)
        )

        def work(rows: NewRows, shares: np.ndarray) -> tuple:
            eta = np.einsum("cep,ep->ce", rows.X[:, None] - table.centre, table.coef) + rows.offset[:, None]
            seeds, stays = [self.seed, int(low[0]), next(blocks)], len(graph.states)
            while stays <= _MAX_STAYS:
                draws = np.random.default_rng(seeds).standard_exponential((stays, len(eta) * each, eta.shape[1]))
                arguments = draws, eta.clip(-_LARGEST_INDEX, _LARGEST_INDEX), shares, model, times, np.int64(self.state)
                values, by_index, by_jump, is_enough = run(simulated_occupancy, *arguments, is_area)
                if is_enough:
                    return (
                        values.T,
                        np.einsum("tce,cp->ept", by_index, rows.X),
                        np.moveaxis(by_jump, 0, 2)[: len(steps)],
                    )
                stays *= 2
            raise ValueError(
                f"Some simulated subjects make more than {_MAX_STAYS // 2} transitions. Use earlier times."
            )

        return work, steps, len(graph.sources) * (each * len(graph.states) + size)
