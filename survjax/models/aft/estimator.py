"""The `Estimator` of a rank AFT model, and its baseline."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from survjax.core.aft.baseline import AftBaseline
from survjax.core.aft.programs import (
    AftRows,
    aft_baseline_errors,
    aft_baselines,
    aft_episodes,
    aft_influence,
    aft_risks,
    fit_aft_rows,
)
from survjax.core.inference.baseline import AtSteps, Spell
from survjax.core.inference.resampling import Program, Scheme
from survjax.core.inference.sandwich import sum_by
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import Steps, accumulated
from survjax.frames.rows.subjects import row_order
from survjax.models.aft.rows import jump_matrix
from survjax.models.contracts.estimator import Estimator, Ranking, Refits
from survjax.models.contracts.predictor import Progress
from survjax.models.inference.jumps import on_jumps, through_weights, unit_shifts
from survjax.models.prediction.proportional import Directions, centred_index
from survjax.models.refits import in_one_batch
from survjax.models.sample import pad, pad_rows
from survjax.runtime.programs import run


def _jumps(episodes: AtSteps) -> np.ndarray:
    _, last, weights, _ = episodes.spells[0]
    return np.bincount(last + 1, weights * (episodes.shares > 0))[1:, None] / episodes.at_risk()


@dataclass(frozen=True, eq=False)
class AftEstimator(Estimator):
    """The `rows` are the frame's in their canonical order."""

    frame: ModelFrame
    rows: AftRows
    weight: str
    fit: Any  # an `AftFit` of NumPy arrays

    HAS_RIDGE: ClassVar[bool] = False

    @property
    def parameters(self) -> np.ndarray:
        """The coefficients."""
        return self.fit.coef

    def influence(self) -> np.ndarray:
        """Each row's share of the score, through the score's slope."""
        return self._by_row(run(aft_influence, self.fit, self.rows, self.weight))

    def sandwich(self) -> np.ndarray:
        """The covariance that the influences give."""
        return self._sampling.covariance(self.influence())

    def influence_on_jumps(self, steps: Steps, baseline: str) -> Callable[[np.ndarray], np.ndarray]:
        """Through the episodes, on the scale of transformed time."""
        deaths, owners, episodes = self._episodes()
        places, on_baseline = deaths.locate(steps.time), on_jumps(self.frame, episodes, owners)
        return lambda gradient: on_baseline(sum_by(places, gradient, len(deaths.time)))

    @property
    def choices(self) -> dict[str, object]:
        return {"weight": self.weight}

    def expected(self) -> np.ndarray:
        """On the scale of transformed time."""
        return self.frame.status[:, None] - self._by_row(run(aft_episodes, self.fit.coef, self.rows)[3])

    def rankings(self) -> list[Ranking]:
        """By minus the linear predictor. A row is split where a jump changes that."""
        frame, jumps = self.frame, jump_matrix(self.frame.jumps)
        if jumps is None:
            return [Ranking(frame, -centred_index(frame.X, None, self.rows.centre, self.fit.coef))]
        start = np.zeros(len(frame)) if frame.start is None else frame.start
        edges = np.column_stack([start, np.sort(jumps.clip(start[:, None], frame.time[:, None])), frame.time])
        rows, piece = np.nonzero(np.diff(edges))
        start, time = edges[rows, piece], edges[rows, piece + 1]
        status = frame.status[rows] & (time == frame.time[rows])
        X = np.hstack([frame.X[rows], jumps[rows] <= start[:, None]])
        split = replace(frame.with_units().take(rows), start=start, time=time, status=status)
        return [Ranking(split, -centred_index(X, None, 0 * self.fit.coef, self.fit.coef))]

    def replicates(self, scheme: Scheme, count: int, advance: Progress) -> Refits:
        """To a thousandth of a standard error."""
        fit = Program(fit_aft_rows, (self.rows._replace(cluster=None), self.weight, True))
        return in_one_batch(fit, self.fit.aliased, scheme.reordered(self._order), count, advance)

    def risks(self, scheme: Scheme, cause: int | None) -> Program:
        """Of fixed covariates."""
        X = pad_rows(self.frame.X - self.rows.centre, len(scheme.units))
        return Program(aft_risks, (X, scheme.reordered(self._order), self.rows))

    def baseline(self, robust: bool) -> AftBaseline:
        """At the estimate, then at steps of one standard error each way along independent directions."""
        steps = np.linalg.cholesky(self.fit.covariance).T
        coefs = self.fit.coef + np.concatenate([np.zeros_like(steps[:1]), steps, -steps])
        curves, clustered = run(aft_baselines, coefs, self.rows), None
        if robust:
            errors = run(aft_baseline_errors, self.fit, self.rows, self.weight, self.rows.cluster)
            clustered = tuple(Sampling(self.frame).inflation ** 2 * part for part in errors)
        if clustered and self.frame.estimation is not None:
            clustered = self._through_weights(curves.time[0], clustered[0])
        sums = curves.time, curves.cumulative_hazard, curves.variance[0], float(curves.n_at_risk[0].max())
        return AftBaseline(coefs, self.rows.centre, self.rows.unit, *sums, clustered)

    def clusters(self) -> tuple[Steps, Directions]:
        """Each unit's influence on the baseline, and on the coefficients as `baseline` steps them."""
        sampling, (steps, owners, episodes) = self._sampling, self._episodes()
        codes = sampling.merged_units(len(steps.time))
        shifts = unit_shifts(sampling, episodes, codes, owners)
        return steps, Directions(self._in_steps(sampling, codes).T, accumulated(_jumps(episodes) * shifts, steps))

    @property
    def _sampling(self) -> Sampling:
        """Under the jackknife too, the errors of curves are made of influences."""
        return Sampling(replace(self.frame, correction=None) if Sampling(self.frame).is_jackknife else self.frame)

    def _in_steps(self, sampling: Sampling, codes: np.ndarray | None = None) -> np.ndarray:
        """The units' errors in the coefficients, as `baseline` steps those."""
        return np.linalg.solve(np.linalg.cholesky(self.fit.covariance), sampling.errors(self.influence(), codes).T).T

    def _through_weights(self, times: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors of `baseline` at its own times, under estimated weights."""
        sampling, (steps, owners, episodes) = self._sampling, self._episodes()

        def along(moves: np.ndarray) -> np.ndarray:
            return accumulated(_jumps(episodes) * episodes.along(moves[owners]), steps)[steps.locate(times)]

        return through_weights(sampling, along, variance, self._in_steps(sampling))

    def _episodes(self) -> tuple[Steps, np.ndarray, AtSteps]:
        """The deaths in transformed time; each episode's row; and the episodes at those deaths."""
        data, start, time, _ = run(aft_episodes, self.fit.coef, self.rows)
        kept, deaths = data.weights != 0, np.unique(time[data.event])
        steps = Steps(deaths, np.zeros(len(deaths), int), deaths[-1:])
        weights = data.weights[kept]
        entry = steps.locate_observed(start[kept])
        last = steps.locate_observed(time[kept])
        episodes = AtSteps.of(len(deaths), Spell(entry, last, weights), weights * data.event[kept])
        return steps, self._order.repeat(self.rows.episodes)[kept], episodes

    @cached_property
    def _order(self) -> np.ndarray:
        return pad(row_order(self.frame), len(self.rows.time))

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        """The episodes' values summed for each of the frame's rows."""
        count = len(self.frame) * self.rows.episodes
        return sum_by(self._order.repeat(self.rows.episodes)[:count], values[:count])
