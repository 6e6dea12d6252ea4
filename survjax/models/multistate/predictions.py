"""What a multi-state fit and a saved one both offer."""

import os
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from survjax.frames.arguments import read_count, read_seed
from survjax.frames.coding import Coding
from survjax.frames.rows.histories import Graph
from survjax.frames.rows.horizons import read_tau
from survjax.frames.rows.paths import Paths, read_paths
from survjax.messages import show, warn
from survjax.models.contracts import Predictor, Wanted
from survjax.models.inference.estimates import Estimates
from survjax.models.prediction.curves import States, check_size, states, times_in_states
from survjax.models.prediction.follow_up import FollowUp
from survjax.models.prediction.pooling import Kept
from survjax.models.prediction.quantities import by_blocks, within_follow_up
from survjax.models.prediction.states import MarkovStates, SimulatedStates
from survjax.models.prediction.transitions import Transitions
from survjax.models.results.predicting import Predicting
from survjax.models.results.regression import Regression
from survjax.models.results.saving import Saving, Stored
from survjax.storage.coding import value_from_json, value_to_json
from survjax.storage.document import numbers, write_document

_GRID = 40


class Structure(NamedTuple):
    """The states, and where each transition's coefficients are."""

    graph: Graph
    clock: str
    columns: np.ndarray  # (transitions, p); -1 for none
    intercepts: np.ndarray  # (transitions,) likewise, of those with a shared baseline
    first_states: tuple  # in which the fitted subjects start
    end: float  # of their follow-up

    @property
    def titles(self) -> tuple[str, ...]:
        """Of the transitions."""
        return titles_of(self.graph)


def titles_of(graph: Graph) -> tuple[str, ...]:
    """Each transition's name."""
    return tuple(f"{source} -> {target}" for source, target in graph.pairs)


class WantedState(NamedTuple):
    """What a predictor of states is wanted for, as the `cause` of `Wanted`."""

    start: Any
    state: int = 0
    histories: int | None = None
    seed: int | None = None


class StatePredictions(Regression, Predicting, Saving):
    """Subclasses give the structure and the hazards."""

    _structure: Structure

    @abstractmethod
    def _hazards(self, errors: bool) -> Transitions:
        """Of the transitions."""

    @property
    def states(self) -> tuple:
        """The states' names."""
        return self._structure.graph.states

    @property
    def clock(self) -> str:
        """Whether time runs "forward", or is "reset" at each transition."""
        return self._structure.clock

    def predict_states(
        self,
        new: Any,
        times: Any = None,
        *,
        start: Any = None,
        after: Any = None,
        path: Any = None,
        level: float = 0.95,
        interval: str = "log-log",
        extend: bool = False,
        histories: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> States:
        """The probability of each state, for new rows: `predict_states(new, times)[state]` is a `Curves`.

        Args:
            start, after: the state that they are in, and when. By default the fitted subjects' first state, at time 0.
                Under a clock that resets, they have just entered it. The others are as in `predict_survival`.
            histories, seed: under such a clock, how many are simulated for each row: by default 100,000, from seed 0.
        """
        z = self._critical(level)
        predictor, paths = self._prepare(Wanted(cause=WantedState(start, 0, histories, seed)), new, path, after)
        is_asked = times is not None
        if times is None and self.clock == "reset":
            times = np.linspace(0, self._structure.end, _GRID + 1)
        layout = self._layout(None if self.clock == "reset" else predictor.steps, paths, times)
        check_size(len(paths), len(layout.times) * len(self.states))
        found = self._occupancy(predictor, paths, layout.times, False, progress)
        estimate, se = self._follow_up(predictor, paths, extend).cut(layout.times, found, is_asked)
        undecided = self._structure.graph.undecided(np.arange(len(self.states)) == predictor.start)
        first = np.where((layout.times > np.maximum(paths.since, 0))[..., None] & undecided, np.nan, 0)
        curves = states(layout, self.states, estimate, se, first, z, interval)
        if is_asked and any((np.isnan(own.lower + own.upper) & np.isfinite(own.se)).any() for own in curves.values()):
            warn("Some probabilities are 0 or 1, as ahead of a first transition, so one of their limits is NaN.")
        return curves

    def time_in_states(
        self,
        new: Any,
        tau: Any,
        *,
        start: Any = None,
        after: Any = None,
        path: Any = None,
        level: float = 0.95,
        interval: str = "log",
        extend: bool = False,
        histories: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The mean time in each state from 0, or from `after`, up to `tau`: a row for each state and new row.

        Its limits are on the "log" or the "plain" scale. The other arguments are as in `predict_states`.
        """
        z = self._critical(level)
        predictor, paths = self._prepare(Wanted(cause=WantedState(start, 0, histories, seed)), new, path, after)
        if np.isinf(end := read_tau(tau)):
            raise ValueError("The mean times need a time to stop at, as in time_in_states(new, 5).")
        self._follow_up(predictor, paths, extend).require(end, "the time in each state")
        estimate, se = self._occupancy(predictor, paths, np.array([end]), True, progress)
        is_open = self._structure.graph.undecided(np.arange(len(self.states)) == predictor.start)
        return times_in_states(paths.labels, self.states, estimate[:, 0], se[:, 0], is_open, z, interval)

    def save(self, path: str | os.PathLike, *, exact: bool = False, overwrite: bool = False) -> None:
        """Write the model as JSON, which `survjax.load_model` reads. The arguments are those of `CoxModel.save`."""
        write_document(path, self._for_file(Kept(exact=exact))._document(), overwrite)

    def _follow_up(self, predictor: Predictor, paths: Paths, extend: bool) -> FollowUp:
        """Under a clock that resets, the steps are of another time than the curves."""
        ends = self._structure.end if self.clock == "reset" else predictor.grid(paths).end
        return FollowUp.of(paths.labels, ends, extend, ~paths.complete)

    def _occupancy(
        self, predictor: MarkovStates, paths: Paths, times: np.ndarray, is_area: bool, progress: bool | None
    ) -> list[np.ndarray]:
        if self.clock == "reset" and not np.isfinite(times).all():
            raise ValueError("Simulated histories need a time to stop at. Give finite times.")
        cells = predictor.cells(paths, len(times))
        return by_blocks(lambda block: list(predictor.occupancy(block, times, is_area)), paths, cells, progress)

    def _prepare(self, wanted: Wanted, new: Any, path: Any, after: Any) -> tuple[MarkovStates, Paths]:
        if self.clock == "reset" and path is not None:
            raise ValueError("With a clock that resets, predictions hold the covariates fixed. Leave path out.")
        predictor = self._predictor(wanted)
        paths = read_paths(self._coding, new, path, after)
        if not wanted.estimates_only:
            self._require_bands(paths.strata[paths.complete])
        if predictor.lacks_exits(paths.strata[paths.complete]):
            warn("In some stratum nobody leaves the first state, so its curves stay there. Merge strata.")
        return predictor, paths if self.clock == "reset" else within_follow_up(predictor, paths)

    def _predictor(self, wanted: Wanted) -> MarkovStates:
        structure = self._structure
        start, state, histories, seed = wanted.cause
        if start is None and len(structure.first_states) > 1:
            raise ValueError(f"The subjects start in {show(structure.first_states)}. Choose a state with start=.")
        first = structure.graph.number(structure.first_states[0] if start is None else start, "start")
        hazards = self._hazards(not wanted.estimates_only)
        parts: Any = {"steps": hazards.steps, "table": hazards.table, "state": state, "graph": structure.graph}
        if self.clock == "forward":
            if histories is not None or seed is not None:
                raise ValueError("Only a clock that resets predicts by simulation. Leave histories and seed out.")
            return MarkovStates(**parts, start=first)
        found = SimulatedStates(**parts, start=first, seed=int(read_seed(seed or 0)))
        return found if histories is None else replace(found, histories=read_count(histories, "histories", 10**7))

    @property
    def _columns(self) -> np.ndarray:
        return self._structure.columns

    @property
    def _causes(self) -> tuple:
        return self._structure.graph.pairs

    def _number(self, cause: Any) -> int:
        if not isinstance(cause, tuple) or cause not in self._causes:
            raise ValueError(f"Name a transition as one of {show(self._causes, 20)}, not {cause!r}.")
        return self._causes.index(cause)

    @property
    def _forest(self) -> tuple[str, list]:
        structure, names = self._structure, self._estimates.names
        return self._RATIO, [
            (
                title,
                np.append(own, ratio),
                (*self._coding.design.names, names[ratio].partition(": ")[2] if ratio >= 0 else ""),
            )
            for title, own, ratio in zip(structure.titles, structure.columns, structure.intercepts)
        ]


@dataclass(frozen=True, repr=False, eq=False)
class SavedMultiState(Stored, StatePredictions):
    """A multi-state model from a file."""

    _structure: Structure
    _stored_hazards: Transitions
    _KIND: ClassVar[str] = "multi-state"

    def _hazards(self, errors: bool) -> Transitions:
        return self._stored_hazards

    def _saved(self, kept: Kept) -> Self:
        return self

    def _content(self) -> dict[str, Any]:
        (names, sources, targets), *_ = structure = self._structure
        content = {"states": value_to_json(list(names)), "sources": sources, "targets": targets}
        content |= {name: getattr(structure, name) for name in ("clock", "columns", "intercepts", "end")}
        return content | {
            "first_states": value_to_json(list(structure.first_states)),
            "baseline": self._stored_hazards.to_json(),
        }

    @classmethod
    def _from_content(cls, content: dict, estimates: Estimates, coding: Coding, n: int, times: Any) -> Self:
        names = tuple(value_from_json(content["states"]))
        count = len(content["sources"])
        sources, targets, intercepts = (
            numbers(content[key], count).astype(int) for key in ("sources", "targets", "intercepts")
        )
        if content["clock"] not in ("forward", "reset") or not np.isin([sources, targets], range(len(names))).all():
            raise ValueError("its clock or its states are unknown")
        columns = numbers(content["columns"], count, len(coding.design.names)).astype(int)
        first = tuple(value_from_json(content["first_states"]))
        end = float(numbers(content["end"]))
        structure = Structure(Graph(names, sources, targets), content["clock"], columns, intercepts, first, end)
        hazards = Transitions.from_json(content["baseline"], coding, estimates.coef, columns)
        return cls(estimates, coding, n, None, structure, hazards)
