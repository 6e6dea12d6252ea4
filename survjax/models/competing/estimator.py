"""The `Estimator` of all causes together, from those of its parts."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from survjax.core.inference.sandwich import sum_by
from survjax.core.programs.competing import cause_specific_risks, rate_risks, shared_risks
from survjax.core.programs.resampling import Program
from survjax.core.refits.bootstrap import Scheme
from survjax.frames.causes import of_cause
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.steps import Steps
from survjax.models.competing.joint import Joint
from survjax.models.contracts import Estimator, Gradient, Influence, Progress, Ranking, Refits
from survjax.models.resampling.draws import sized
from survjax.models.sample import pad, padded_sample


@dataclass(frozen=True, eq=False)
class CompetingEstimator(Estimator):
    """The frame's status numbers the causes."""

    frame: ModelFrame
    model: str
    joint: Joint
    cuts: np.ndarray | None

    def influence(self) -> np.ndarray:
        """On all causes' coefficients."""
        return self._by_row(np.hstack([part.influence() for part in self.joint.parts]))

    def influence_on_curves(self, steps: Steps | None, cause: int | None = None) -> Influence:
        """Through each cause's model, or under Fine and Gray's through one."""
        if self.model == "fine-gray":
            return self.joint.parts[cause or 0].influence_on_curves(steps)
        parts = [part.influence_on_curves(steps) for part in self.joint.parts]

        def influence(gradient: Gradient) -> np.ndarray:
            shares = zip(parts, np.split(gradient.parameters, len(parts)), np.split(gradient.jumps, len(parts), axis=1))
            return self._by_row(reduce(np.add, (part(Gradient(own, jumps)) for part, own, jumps in shares)))

        return influence

    def expected(self) -> np.ndarray:
        """A column for each cause."""
        return np.hstack([part.expected().reshape(-1, len(self.frame)).T for part in self.joint.parts])

    def rankings(self) -> list[Ranking]:
        """By each cause's linear predictor."""
        if self.model != "shared-baseline":
            return [part.rankings()[0] for part in self.joint.parts]
        indexes = self.joint.parts[0].rankings()[0].risk.reshape(-1, len(self.frame))
        return [Ranking(of_cause(self.frame, k + 1), index) for k, index in enumerate(indexes)]

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """All causes have the same draws, and a replicate has the worst of their statuses."""
        parts = self.joint.parts
        found = [part.replicates(scheme, count, lambda done: advance(done / len(parts))) for part in parts]
        return Refits(np.hstack([own.coef for own in found]), np.max([own.status for own in found], axis=0))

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
        if self.model == "cox":
            return Program(cause_specific_risks, (scheme, samples, parts[0].ties, cause))
        copies = pad(np.arange(len(parts[0].frame)).reshape(-1, len(frame)), size).T
        return Program(shared_risks, (copies, cause, scheme, samples[0], parts[0].ties))

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        """The sums over each row's copies."""
        return sum_by(np.resize(np.arange(len(self.frame)), len(values)), values)
