"""A Cox model for each transition, with any terms, coefficients or baselines shared. Competing causes are a case."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from survjax.core.curves.pooling import Counts
from survjax.core.inference.resampling import Program, Scheme
from survjax.core.multistate.programs import cause_specific_risks
from survjax.frames.arguments import read_ridge
from survjax.frames.causes import of_cause
from survjax.frames.formula.terms import Term
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.steps import Steps
from survjax.messages import silenced
from survjax.models.contracts.estimator import CoxPart, Estimator, Influence
from survjax.models.contracts.predictor import Gradient
from survjax.models.cox.model import CoxModel, cox_result
from survjax.models.cox.state import CoxState, fit_state
from survjax.models.inference.estimates import Estimates
from survjax.models.multistate.hazards import part_steps, rule_of_jumps, transition_hazards
from survjax.models.multistate.joint import JointEstimator, Options, Part
from survjax.models.multistate.plan import owners_of, separate, stacked_transitions
from survjax.models.multistate.transitions import Transitions
from survjax.models.prediction.pooling import counts_at
from survjax.models.sample import padded_sample


@dataclass(frozen=True, eq=False)
class TransitionsEstimator(JointEstimator[CoxState]):
    """Each part is one transition, or several that share something."""

    baselines: np.ndarray  # (transitions,) the groups that share one
    intercepts: np.ndarray  # (transitions,) the places of their log ratios to the baseline that they share, or -1

    has_likelihood = True

    @property
    def rule(self) -> str:
        """For ties, in the jumps of the baselines."""
        return rule_of_jumps(self.options.ties, self.options.step)

    def influence_on_curves(self, steps: Steps | None, cause: int | None = None, baseline: str = "") -> Influence:
        """Through each part's coefficients, and through its own steps of any baseline."""
        assert steps is not None
        own = [part_steps(part, self.frame, steps, self.baselines) for part in self.parts]
        parts = [
            part.estimator.influence_on_curves(found.steps, baseline=self.rule) for part, found in zip(self.parts, own)
        ]
        ends = np.cumsum([len(part.estimator.names) for part in self.parts])[:-1]

        def influence(gradient: Gradient) -> np.ndarray:
            total = np.zeros((len(self.frame), gradient.jumps.shape[2]))
            for part, found, apply, parameters in zip(self.parts, own, parts, np.split(gradient.parameters, ends)):
                jumps = np.einsum("se,sem->sm", found.serves, gradient.jumps[found.places])[:, None]
                total += part.by_row(apply(Gradient(parameters, jumps)), len(self.frame))
            return total

        return influence

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """The cumulative incidence, if all transitions leave one state."""
        samples = [padded_sample(part.estimator.frame, snug=True) for part in self.parts]
        return Program(cause_specific_risks, (scheme, samples, self.rule, cause, self.options.step))

    def cox_parts(self) -> tuple[list[CoxPart], str]:
        if self.frame.exposed is not None or len(self.parts) < len(self.baselines):
            return super().cox_parts()
        parts = [part.estimator.cox_parts()[0][0] for part in self.parts]
        return [CoxPart(frame, rows._replace(jumps=self.rule)) for frame, rows in parts], self.options.step

    def with_terms(self, terms: Sequence[Term]) -> Estimator:
        with silenced():
            return fit_transitions(*self.smaller(terms)).estimator

    def hazards(self, estimates: Estimates, robust: bool) -> Transitions:
        """With R's errors, or with each unit's influence."""
        places = self.columns, self.baselines, self.intercepts
        return transition_hazards(self.frame, self.parts, estimates, *places, robust, self.options.step)

    def counts(self, steps: Steps) -> list[Counts]:
        """For each transition, those of all that share its baseline; or one for all, if they share every row too."""
        frame, baselines, found = self.frame, self.baselines, {}
        for baseline in np.unique(baselines):
            own = frame if frame.exposed is None else frame.take(frame.exposed[:, baselines == baseline].any(axis=1))
            found[baseline] = counts_at(steps, own, np.append(-1, baselines)[own.status] == baseline, self.rule)
        return [found[baseline] for baseline in (found if frame.exposed is None else baselines)]


class TransitionFits(NamedTuple):
    """The models of all transitions."""

    estimator: TransitionsEstimator
    estimates: Estimates
    models: list[CoxModel]  # of each part


def fit_transitions(frame: ModelFrame, options: Options, subjects: Sequence[str] = ()) -> TransitionFits:
    """Transitions that share anything are one fit, to a copy of the rows for each. `subjects` lead any warnings."""
    plan = options.plan or separate(frame, tuple(map(str, range(frame.status.max()))))
    count, penalty = len(plan.titles), read_ridge(options.ridge, frame.names)
    frames = [frame if own == frame.coding.formula.terms else frame.with_terms(own) for own in plan.terms]
    owners = owners_of(frame, frames, plan)
    linked = np.arange(count)  # comes to hold the first of the transitions that each shares anything with
    for _ in range(count):
        for owner in (*owners.T, plan.baselines):
            for e in np.flatnonzero(owner >= 0):
                linked[e] = linked[owner[e]] = min(linked[e], linked[owner[e]])
    columns, intercepts = np.full(owners.shape, -1), np.full(count, -1)
    names = list[str]()
    ridge = list[float]()
    models = []
    parts = []
    for members in (np.flatnonzero(linked == first) for first in np.unique(linked)):
        low = len(names)
        for e in members:
            if plan.baselines[e] != e:
                intercepts[e] = len(names)
                names.append(f"{plan.titles[e]}: baseline against {plan.titles[plan.baselines[e]]}")
                ridge.append(0.0)
            for k in np.flatnonzero(owners[e] == e) if len(members) > 1 else map(frame.names.index, frames[e].names):
                columns[owners[:, k] == e, k] = len(names)
                names.append(f"{', '.join(np.array(plan.titles)[owners[:, k] == e])}: {frame.names[k]}")
                ridge.append(penalty[k])
        at_risk = [
            np.arange(len(frame)) if frame.exposed is None else np.flatnonzero(frame.exposed[:, e]) for e in members
        ]
        rows = np.concatenate(at_risk)
        transition = members.repeat(list(map(len, at_risk)))
        if len(members) == 1:
            own = of_cause(frames[members[0]], members[0] + 1)
            own = own if len(rows) == len(frame) else own.subset(rows)
        else:
            own = stacked_transitions(frame, rows, transition, plan, columns - low, intercepts - low, names[low:])
        state = fit_state(replace(own, exposed=None), options.ties, ridge[low:], options.max_iter)
        subject = subjects[members[0]] if subjects and len(members) == 1 else ""
        models.append(cox_result(state, state.estimates(options.robust, subject), options.robust))
        parts.append(Part(state, rows, transition))
    estimator = TransitionsEstimator(frame, tuple(parts), columns, options, plan.baselines, intercepts)
    return TransitionFits(
        estimator, estimator.joined([own._model.estimates for own in models], names, options.robust), models
    )
