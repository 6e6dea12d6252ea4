"""The `Forecaster`s of transition hazards: of states on any graph, and of causes that leave one state."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from survjax.core.curves.pooling import FEWEST
from survjax.frames.arguments import read_count, read_seed
from survjax.frames.causes import CauseValues
from survjax.frames.coding import Coding
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.exposure import exposures
from survjax.frames.rows.histories import Graph
from survjax.messages import Unavailable, show, warn
from survjax.models.contracts.forecaster import Forecaster, Kept, Wanted
from survjax.models.inference.estimates import Estimates
from survjax.models.multistate.estimator import TransitionsEstimator
from survjax.models.multistate.fine_gray import Subdistribution
from survjax.models.multistate.states import MarkovStates, SimulatedStates
from survjax.models.multistate.transitions import Transitions
from survjax.models.prediction.pooling import spans_of
from survjax.models.prediction.proportional import ProportionalHazards
from survjax.storage.coding import value_from_json, value_to_json
from survjax.storage.document import numbers, rising
from survjax.storage.small_cells import count_subjects
from survjax.trees import Json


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


class Causes(NamedTuple):
    """What a competing-risks model is, besides its hazards."""

    model: str
    names: tuple
    cuts: np.ndarray | None
    values: CauseValues
    columns: np.ndarray  # (causes, p) where each one's coefficients are among the estimates

    @property
    def has_rates(self) -> bool:
        """Whether its hazards are constant between the cuts."""
        return self.model == "piecewise" or self.cuts is not None

    def to_json(self) -> Json:
        """The start of its part of a file."""
        content = {"model": "competing-risks", "kind": self.model, "causes": value_to_json(list(self.names))}
        content |= {"cuts": self.cuts, "censored": value_to_json(self.values.censored), "columns": self.columns}
        return content | {"status_values": value_to_json(list(map(list, self.values.labels.items())))}

    @classmethod
    def from_json(cls, content: Json, coding: Coding) -> "Causes":
        """The inverse of `to_json`."""
        names = tuple(value_from_json(content["causes"]))
        columns = numbers(content["columns"], len(names), len(coding.design.names)).astype(int)
        values = CauseValues(value_from_json(content["censored"]), dict(value_from_json(content["status_values"])))
        cuts = None if content["cuts"] is None else rising(numbers(content["cuts"], -1))
        return cls(content["kind"], names, cuts, values, columns)


@dataclass(frozen=True, eq=False)
class HazardsForecaster(Forecaster):
    """A table of hazards, or the Cox fits from which one is worked out when it is needed."""

    source: TransitionsEstimator | Transitions
    estimates: Estimates
    rows: ModelFrame | None = field(default=None, kw_only=True)
    robust: bool = field(default=False, kw_only=True)  # the errors are then the units' influences

    def hazards(self, errors: bool = True) -> Transitions:
        """Of all the transitions."""
        source = self.source
        return source if isinstance(source, Transitions) else source.hazards(self.estimates, self.robust and errors)

    def for_file(self, kept: Kept) -> Self:
        """Rates tell no time of failure, and so need no pooling."""
        if isinstance(source := self.source, Transitions):
            return self
        return replace(self, source=self.hazards().for_saving(kept, source.frame, source.counts))


@dataclass(frozen=True, eq=False)
class CauseForecaster(HazardsForecaster):
    """With one state to leave, the product of the steps' matrices is a running sum."""

    causes: Causes

    @property
    def steps_in_time(self) -> bool:
        return not self.causes.has_rates

    def predictor(self, wanted: Wanted) -> Transitions:
        wanted.refuse_cox_options()
        whole = self.hazards(not wanted.estimates_only)
        whole = replace(whole, table=whole.table._replace(parts=None)) if wanted.summed else whole
        if wanted.cause is None:
            return whole
        return (
            replace(whole, table=whole.table.alone(wanted.cause))
            if wanted.alone
            else replace(whole, state=1 + wanted.cause)
        )

    def small_cells(self) -> list[str]:
        """The covariance of a period's rate holds the mean of X over those at risk in it."""
        if (rows := self.rows) is None or not self.causes.has_rates:
            return []
        is_thin = any(count_subjects(rows, marked) < FEWEST for marked in exposures(rows, self.causes.cuts) > 0)
        return ["those at risk in one of the periods"] * is_thin

    def to_json(self) -> Json:
        return self.causes.to_json() | {"baseline": self.hazards().to_json()}


@dataclass(frozen=True, eq=False)
class FineGrayForecaster(Forecaster):
    """Each cause has a baseline of its own: from its fit, or from a file."""

    baselines: Sequence[Subdistribution | ProportionalHazards]
    causes: Causes
    rows: ModelFrame | None = None

    steps_in_time = True

    def predictor(self, wanted: Wanted) -> ProportionalHazards:
        wanted.refuse_cox_options()
        if not wanted.is_plain:
            raise Unavailable("A Fine-Gray model predicts from time 0 with fixed covariates only. Use model='cox'.")
        if wanted.cause is None:
            raise Unavailable(
                "Fine-Gray models of different causes need not add up, so they give no survival curve, nor its "
                "explained variation. Use predict_incidence, cause= in the other predictions, or model='cox'."
            )
        own = self.baselines[wanted.cause]
        return own.curves(not wanted.estimates_only) if isinstance(own, Subdistribution) else own.as_stored(wanted)

    def for_file(self, kept: Kept) -> Self:
        if (rows := self.rows) is None:
            return self
        fitted = (own for own in self.baselines if isinstance(own, Subdistribution))
        return replace(self, baselines=[own.curves(True).for_saving(kept, rows, own.counts) for own in fitted])

    def to_json(self) -> Json:
        curves = (self.predictor(Wanted(cause=k)) for k in range(len(self.baselines)))
        return self.causes.to_json() | {"baseline": [own.to_json() | {"covariance": own.covariance} for own in curves]}


@dataclass(frozen=True, eq=False)
class StateForecaster(HazardsForecaster):
    """Of the probabilities of states."""

    structure: Structure

    def predictor(self, wanted: Wanted) -> MarkovStates:
        structure, (start, state, histories, seed) = self.structure, wanted.state
        if start is None and len(structure.first_states) > 1:
            raise ValueError(f"The subjects start in {show(structure.first_states)}. Choose a state with start=.")
        first = structure.graph.number(structure.first_states[0] if start is None else start, "start")
        hazards = self.hazards(not wanted.estimates_only)
        found = MarkovStates(hazards.steps, hazards.table, False, state, first, graph=structure.graph)
        if (paths := wanted.paths) is not None and found.lacks_exits(paths.strata[paths.complete]):
            warn("In some stratum nobody leaves the first state, so its curves stay there. Merge strata.")
        if structure.clock == "forward":
            if histories is not None or seed is not None:
                raise ValueError("Only a clock that resets predicts by simulation. Leave histories and seed out.")
            return found
        count = SimulatedStates.histories if histories is None else read_count(histories, "histories", 10**7)
        simulation = count, int(read_seed(seed or 0)), structure.end
        return SimulatedStates(hazards.steps, hazards.table, False, state, first, *simulation, graph=structure.graph)

    def check_outcomes(self, is_new: bool) -> None:
        raise Unavailable("A model of several states has no one risk to validate. Use competing_risks from one state.")

    def for_file(self, kept: Kept) -> Self:
        if kept.exact or self.rows is None:
            return super().for_file(kept)
        return replace(
            super().for_file(kept), structure=self.structure._replace(end=float(spans_of(self.rows)[1].max()))
        )

    def to_json(self) -> Json:
        (names, sources, targets), *_ = structure = self.structure
        content = {"model": "multi-state", "states": value_to_json(list(names)), "sources": sources, "targets": targets}
        content |= {name: getattr(structure, name) for name in ("clock", "columns", "intercepts", "end")}
        return content | {
            "first_states": value_to_json(list(structure.first_states)),
            "baseline": self.hazards().to_json(),
        }

    @classmethod
    def from_json(cls, content: Json, estimates: Estimates, coding: Coding) -> Self:
        """The inverse of `to_json`."""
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
        return cls(hazards, estimates, structure)
