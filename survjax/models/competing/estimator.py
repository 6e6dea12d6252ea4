"""The `Estimator` of all causes together, from those of its parts."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from survjax.core.programs.competing import cause_specific_risks, rate_risks, shared_risks
from survjax.core.programs.resampling import Program
from survjax.core.refits.bootstrap import Scheme
from survjax.frames.causes import of_cause
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.steps import Steps
from survjax.models.competing.hazards import part_steps, rule_of_jumps
from survjax.models.competing.joint import Joint, Part
from survjax.models.contracts import Estimator, Gradient, Influence, Progress, Ranking, Refits, Unavailable
from survjax.models.sample import pad, padded_sample, sized


@dataclass(frozen=True, eq=False)
class TransitionsEstimator(Estimator):
    """The frame's status numbers the causes or transitions."""

    frame: ModelFrame
    parts: tuple[Part, ...]
    baselines: np.ndarray  # (transitions,) the groups that share one
    step: str = field(default="exponential", kw_only=True)

    @property
    def parameters(self) -> np.ndarray:
        """Those of all parts."""
        return np.concatenate([part.estimator.parameters for part in self.parts])

    def influence(self) -> np.ndarray:
        """On all the parts' coefficients."""
        return np.hstack([part.by_row(part.estimator.influence(), len(self.frame)) for part in self.parts])

    def corrected_influence(self) -> np.ndarray:
        """Part by part, so that one that cannot be refitted spoils no other."""
        return np.hstack([part.by_row(part.estimator.corrected_influence(), len(self.frame)) for part in self.parts])

    def influence_on_curves(self, steps: Steps | None, cause: int | None = None) -> Influence:
        """Through each part's coefficients, and through its own steps of any baseline."""
        if steps is None:
            return super().influence_on_curves(None)
        own = [part_steps(part, self.frame, steps, self.baselines) for part in self.parts]
        rule = rule_of_jumps(self.parts[0].estimator.ties, self.step)
        parts = [part.estimator.influence_on_curves(found.steps, baseline=rule) for part, found in zip(self.parts, own)]
        ends = np.cumsum([len(part.estimator.names) for part in self.parts])[:-1]

        def influence(gradient: Gradient) -> np.ndarray:
            total = np.zeros((len(self.frame), gradient.jumps.shape[2]))
            for part, found, apply, parameters in zip(self.parts, own, parts, np.split(gradient.parameters, ends)):
                jumps = np.einsum("se,sem->sm", found.serves, gradient.jumps[found.places])[:, None]
                total += part.by_row(apply(Gradient(parameters, jumps)), len(self.frame))
            return total

        return influence

    def expected(self) -> np.ndarray:
        """A column for each cause or transition."""
        found = np.zeros((len(self.frame), len(self.baselines)))
        for part in self.parts:
            found[part.rows, part.transition] = part.estimator.expected()[:, 0]
        return found

    def rankings(self) -> list[Ranking]:
        """By each one's linear predictor."""
        found = {}
        for part in self.parts:
            whole = part.estimator.rankings()[0]
            members = np.unique(part.transition)
            for e in members:
                own = part.transition == e
                if len(members) == 1:
                    found[e] = whole
                else:
                    found[e] = Ranking(of_cause(self.frame, e + 1).subset(part.rows[own]), whole.risk[own])
        return [found[e] for e in sorted(found)]

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """All parts have the same draws, and a replicate has the worst of their statuses."""
        found, share = [], 1 / len(self.parts)
        for part in self.parts:
            room = len(scheme.units) if len(part.rows) < len(self.frame) else 0
            own = sized(scheme._replace(units=scheme.units[part.rows], room=room), part.estimator.frame)
            found.append(part.estimator.replicates(own, count, lambda done: advance(done * share)))
        return Refits(np.hstack([own.coef for own in found]), np.max([own.status for own in found], axis=0))

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """There are none."""
        raise Unavailable("A model of several states has no one risk to validate. Use competing_risks from one state.")


@dataclass(frozen=True, eq=False)
class CompetingEstimator(TransitionsEstimator):
    """Of any of the four models."""

    model: str
    joint: Joint
    cuts: np.ndarray | None

    def influence_on_curves(self, steps: Steps | None, cause: int | None = None) -> Influence:
        """Fine and Gray's curves rest on one cause's model."""
        if self.model == "fine-gray":
            return self.joint.parts[cause or 0].influence_on_curves(steps)
        return super().influence_on_curves(steps)

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """The cumulative incidence."""
        frame, size = self.frame, len(scheme.units)
        parts: Any = self.joint.parts
        if self.model == "fine-gray":
            return parts[cause].risks(scheme, cause)
        if self.joint.loading is not None:
            edges = np.concatenate([[-np.inf], () if self.cuts is None else self.cuts, [np.inf]])
            rows = np.resize(frame.X, (size, len(frame.names))), pad(frame.offsets, size)
            return Program(rate_risks, (rows, self.joint.loading, self.joint.columns, edges, cause))
        scheme = sized(scheme, frame if self.model == "cox" else parts[0].frame)
        samples = [padded_sample(part.frame, snug=True) for part in parts]
        options = rule_of_jumps(parts[0].ties, self.step), cause, self.step
        if self.model == "cox":
            return Program(cause_specific_risks, (scheme, samples, *options))
        copies = pad(np.arange(len(parts[0].frame)).reshape(-1, len(frame)), size).T
        return Program(shared_risks, (copies, scheme, samples[0], *options))
