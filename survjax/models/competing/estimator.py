"""The `Estimator` of all causes together, from those of its parts."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from survjax import core
from survjax.core.inference.sandwich import sum_by
from survjax.core.numerics.arrays import previous, safe_divide, take
from survjax.core.refits.bootstrap import Scheme
from survjax.core.risk.sets import joins_previous, unsort_rows
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.folds import subjects
from survjax.models.common.sample import Sample, pad, padded_sample
from survjax.models.competing.joint import Joint, of_cause
from survjax.models.contracts import Program, Progress, Ranking, Refits
from survjax.models.cox.refits import replicate_baseline, replicate_hazards
from survjax.models.resampling.draws import sized


def _chosen(incidence: Array, cause: int | None) -> Array:
    return jnp.sum(incidence, axis=-1) if cause is None else incidence[..., cause]


def _cox_risks(
    number: Array, coef: Array, times: Array, scheme: Scheme, samples: list[Sample], ties: str, cause: Any
) -> Array:
    """The causes' risk sets differ only in the order of tied rows, so their positions have the same times."""
    pairs = zip(coef.reshape(len(samples), len(samples[0].XT)), samples)
    eta, _, hazard = (
        jnp.stack(part, axis=1)
        for part in zip(*(replicate_baseline(number, own, scheme, rows, rows.risk, ties) for own, rows in pairs))
    )
    risk = samples[0].risk
    strata, joins = jnp.zeros_like(risk.first) if risk.stratum is None else risk.stratum, joins_previous(risk)
    jumps = hazard - (previous(hazard) if joins is None else jnp.where(joins[:, None], previous(hazard), 0))

    def of_row(row: tuple[Array, Array]) -> Array:
        found = core.cumulative_incidence(jnp.where((strata == row[1])[:, None], jumps * jnp.exp(row[0])[None, :], 0))
        return core.step_at(_chosen(found.incidence, cause), risk, times, row[1])

    return jax.lax.map(of_row, (eta, unsort_rows(strata, risk)), batch_size=32).T


def _shared_risks(number: Array, coef: Array, times: Array, copies: Array, cause: Any, *shared: Any) -> Array:
    """The causes' hazards keep their ratios. Args: copies: (rows, causes) the places of each row's."""
    hazards = replicate_hazards(number, coef, times, *shared)[:, copies]
    total = jnp.sum(hazards, axis=2)
    return safe_divide(_chosen(hazards, cause), total) * -jnp.expm1(-total)


def _rate_risks(
    number: Array, coef: Array, times: Array, rows: tuple, loading: Array, columns: Array, edges: Array, cause: Any
) -> Array:
    eta = rows[0] @ take(coef, columns).T + rows[1][:, None]
    rates = jnp.exp((loading @ coef)[None] + eta[:, None, :])
    found = jax.lax.map(lambda time: jax.vmap(lambda own: core.crude_probability(own, edges, 0.0, time))(rates), times)
    return _chosen(found, cause)


@dataclass(frozen=True, eq=False)
class CompetingEstimator:
    """The frame's status numbers the causes."""

    frame: ModelFrame
    model: str
    joint: Joint
    cuts: np.ndarray | None

    def units(self) -> np.ndarray:
        """As in `Estimator`, like the methods that follow."""
        return self.frame.units if self.model == "fine-gray" else subjects(self.frame).codes

    def influence(self) -> np.ndarray:
        """On all causes' coefficients."""
        rows = np.resize(np.arange(len(self.frame)), len(self.joint.parts[0].frame))
        return sum_by(rows, np.hstack([part.influence() for part in self.joint.parts]))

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
            return Program(_rate_risks, (rows, self.joint.loading, self.joint.columns, edges, cause))
        scheme = sized(scheme, frame if self.model == "cox" else parts[0].frame)
        samples = [padded_sample(part.frame, snug=True) for part in parts]
        if self.model == "cox":
            return Program(_cox_risks, (scheme, samples, parts[0].ties, cause))
        copies = pad(np.arange(len(parts[0].frame)).reshape(-1, len(frame)), size).T
        return Program(_shared_risks, (copies, cause, scheme, samples[0], parts[0].ties))
