"""The fits of several causes or transitions as one: their options, their `Estimator` and their estimates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple

import numpy as np

from survjax.core.inference.resampling import Scheme
from survjax.core.inference.sandwich import sum_by
from survjax.frames.arguments import read_ridge, ridge_for
from survjax.frames.causes import of_cause
from survjax.frames.formula.terms import Term
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import PerColumn
from survjax.frames.rows.sampling import Sampling
from survjax.models.contracts.estimator import Estimator, Ranking, Refits
from survjax.models.contracts.predictor import Progress
from survjax.models.inference.estimates import Estimates
from survjax.models.multistate.plan import Plan
from survjax.models.results.model import E
from survjax.models.sample import sized
from survjax.models.weights.censored import CensoringFit


class Options(NamedTuple):
    """What all the models share."""

    ties: str
    ridge: PerColumn
    robust: bool
    max_iter: int
    cuts: np.ndarray | None
    censoring_groups: np.ndarray | CensoringFit | None  # codes, or a model of censoring
    plan: Plan | None = None  # None if every cause has every term
    step: str = "exponential"  # of predicted probabilities


class Part(NamedTuple, Generic[E]):
    """One fit among those of several causes or transitions, to some of the rows or to copies of them."""

    estimator: E
    rows: np.ndarray  # the whole frame's row, for each of its own
    transition: np.ndarray  # the number of each one's cause or transition, from 0

    def by_row(self, values: np.ndarray, count: int) -> np.ndarray:
        """The sums over the copies of each of the whole frame's rows."""
        return values if len(values) == count and not np.ptp(self.transition) else sum_by(self.rows, values, count)


def parts_of(estimators: Sequence[E], rows: int) -> tuple[Part[E], ...]:
    """Of competing risks, whose parts hold all rows: for one cause, or once for each."""
    places = [k * rows + np.arange(len(own.frame)) for k, own in enumerate(estimators)]
    return tuple(Part(own, place % rows, place // rows) for own, place in zip(estimators, places))


def block_diagonal(blocks: list[np.ndarray]) -> np.ndarray:
    """`scipy.linalg.block_diag`, whose import would take longer than a small fit."""
    rows = [
        [a if i == j else np.zeros((len(a), b.shape[1])) for j, b in enumerate(blocks)] for i, a in enumerate(blocks)
    ]
    return np.block(rows)


@dataclass(frozen=True, eq=False)
class JointEstimator(Estimator, Generic[E]):
    """The frame's status numbers the causes or transitions."""

    frame: ModelFrame
    parts: tuple[Part[E], ...]
    columns: np.ndarray  # (transitions, p) the places of their coefficients; -1 for none
    options: Options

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

    def expected(self) -> np.ndarray:
        """A column for each cause or transition."""
        found = np.zeros((len(self.frame), len(self.columns)))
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
            own = sized(scheme.reordered(part.rows)._replace(room=max(room, scheme.room)), part.estimator.frame)
            found.append(part.estimator.replicates(own, count, lambda done: advance(done * share)))
        return Refits(np.hstack([own.coef for own in found]), np.max([own.status for own in found], axis=0))

    @property
    def loglik(self) -> float:
        return sum(part.estimator.loglik for part in self.parts)

    @property
    def df(self) -> float:
        return sum(part.estimator.df for part in self.parts)

    @property
    def prefers_wald(self) -> bool:
        """Under competing risks with a ridge."""
        return self.frame.exposed is None and bool(read_ridge(self.options.ridge, self.frame.names).any())

    @property
    def choices(self) -> dict[str, object]:
        return {"model": (type(self).__name__, len(self.parts)), "ties": self.options.ties}

    def smaller(self, terms: Sequence[Term]) -> tuple[ModelFrame, Options]:
        """The rows and the options of the model that has these terms, for a likelihood ratio."""
        frame, options = self.frame.with_terms(terms), self.options
        plan = options.plan and options.plan.with_terms(self.frame.coding.formula.terms, terms)
        return frame, options._replace(ridge=ridge_for(frame.names, options.ridge, self.frame.names), plan=plan)

    def joined(self, parts: Sequence[Estimates], names: Sequence[str], robust: bool) -> Estimates:
        """The parts' estimates as one. They are independent, unless a sandwich variance says otherwise."""
        coef, aliased, infinite = (
            np.concatenate([getattr(part, key) for part in parts]) for key in ("coef", "aliased", "infinite")
        )
        covariance = block_diagonal([part.covariance for part in parts])
        if robust:
            covariance = (errors := Sampling(self.frame).errors(self.corrected_influence())).T @ errors
        lone = np.concatenate([np.zeros_like(part.aliased) if part.lone is None else part.lone for part in parts])
        null_space, t_df = block_diagonal([part.null_space for part in parts]), self.frame.t_df
        return Estimates(
            tuple(names), coef, covariance, aliased, infinite, null_space, None, t_df, lone if lone.any() else None
        )
