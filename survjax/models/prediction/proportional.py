"""The predictor of proportional hazards: a baseline at its jumps, times a relative risk (Collett, section 3.8)."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from survjax.core.curves.pooling import Counts, Pooling
from survjax.core.curves.proportional import HazardParts, predicted_hazard
from survjax.core.curves.spreading import Spreading
from survjax.core.inference.baseline import with_robust_variance
from survjax.core.inference.linear import read_table, summed
from survjax.core.inference.sandwich import covariance_root
from survjax.frames.coding import Coding, NewRows
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.paths import Paths
from survjax.frames.rows.steps import Steps, accumulated, read_steps, rises, with_origin
from survjax.models.contracts.forecaster import Kept, Wanted, warn_of_pointwise
from survjax.models.contracts.predictor import NOT_PROPORTIONAL, Gradient, Grid, Hazard, Progress
from survjax.models.prediction.averages import later_sums
from survjax.models.prediction.by_index import MeansOverIndex
from survjax.models.prediction.linearised import Linear, Linearised, step_grid
from survjax.models.prediction.pooling import cells_of, ends_on, joined_steps, spans_of, summed_at
from survjax.models.prediction.quantities import step_hazard
from survjax.storage.document import numbers
from survjax.trees import Json


def centred_index(X: np.ndarray, offset: np.ndarray | None, centre: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """(X - centre) coef + offset, summed by column so that equal rows stay exactly tied."""
    eta = np.zeros(len(X)) if offset is None else offset.copy()
    for k in np.flatnonzero(coef):
        eta += (X[:, k] - centre[k]) * coef[k]
    return eta


def over_frailty(variance: float, lognormal: bool, hazard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minus the logarithm of the mean of exp(-frailty x hazard), and its derivative in the hazard."""
    if not lognormal:
        return np.log1p(variance * hazard) / variance, 1 / (1 + variance * hazard)
    sd = np.sqrt(variance)
    z = np.linspace(-8 - sd, 8 + sd, 1 + int((16 + 2 * sd) * max(2.5 * sd, 1.5)))  # the trapezoid rule, to 1e-9
    weights, sums = np.exp(-(z**2) / 2), np.zeros((3, *np.shape(hazard)))
    for weight, frailty in zip(weights / weights.sum(), np.exp(sd * z)):
        alive = np.exp(-frailty * hazard)
        sums += weight * np.array([-np.expm1(-frailty * hazard), alive, frailty * alive])
    risk, survival = sums[0], np.maximum(sums[1], 1e-300)
    return np.where(risk < 0.5, -np.log1p(-np.minimum(risk, 0.5)), -np.log(survival)), sums[2] / survival


class LinearIndex(NamedTuple):
    """A linear predictor, apart from the rows that it was fitted to."""

    coding: Coding | None  # earlier releases kept it here
    coef: np.ndarray
    centre: np.ndarray

    def __call__(self, X: np.ndarray, offset: np.ndarray | None) -> np.ndarray:
        """`centred_index` of these rows."""
        return centred_index(X, offset, self.centre, self.coef)


class Directions(NamedTuple):
    """Independent errors of variance 1, such as the influences of clusters, with what each does."""

    root: np.ndarray  # (p, directions) to the coefficients
    baseline: np.ndarray  # (steps + 1, directions) to the cumulative hazard at the centre
    noise: np.ndarray | float = 0.0  # (steps + 1,) the variance of the rest, which has independent increments


@dataclass(frozen=True, eq=False)
class ProportionalHazards(Linearised):
    """Of Cox, penalised and Fine-Gray fits."""

    index: LinearIndex
    steps: Steps
    parts: HazardParts  # `with_origin`
    covariance: np.ndarray  # with no rows, if there are no bands
    frailty: float = 0.0  # the variance of a frailty, which the curves are averaged over
    pointwise: bool = False  # the parts give the variance at any one time only, and `directions` that of several
    directions: Directions | None = None
    lognormal: bool = False  # the frailty is, and not gamma
    CAN_REACH_ZERO: ClassVar[bool] = True

    @property
    def shared_steps(self) -> Steps:
        return self.steps

    def cells(self, paths: Paths, times: int, is_sum: bool = False) -> int:
        if is_sum:
            return times + len(self.steps.time)
        if self.directions is not None and not paths.is_plain:
            return times * self.directions.root.shape[1]
        return times * (1 if paths.is_plain and len(self.steps.last_seen) == 1 else 1 + len(self.covariance))

    def grid(self, paths: Paths) -> Grid:
        return step_grid(self.steps, paths)

    def cumulative_hazard(self, paths: Paths, times: np.ndarray, errors: bool = True) -> Hazard:
        """Minus log survival (3.19, 3.20)."""
        if self.frailty:
            return self._averaged(paths, times, errors)
        if not (errors and paths.is_plain):
            return super().cumulative_hazard(paths, times, errors)
        jumps = self._jumps(paths.rows, times)
        parts = HazardParts(*(part[jumps] for part in self.parts))
        return Hazard(*predicted_hazard(parts, self._centred(paths.rows), self.relative(paths.rows), self.covariance))

    def variance_of_sum(self, paths: Paths, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if self.frailty:
            times = np.hstack([np.broadcast_to(paths.since, (len(times), 1)), times])
            paths = replace(paths, after=None)
            weights = np.hstack([-weights.sum(axis=1, keepdims=True), weights])
            weights = weights * self._mixed(self._linear(paths, times, False).value)[1]
        return super().variance_of_sum(paths, times, weights)

    def hazard(self, paths: Paths, times: np.ndarray) -> Hazard:
        return step_hazard(self, paths, times)

    def averaged(
        self, rows: NewRows, shares: np.ndarray, times: np.ndarray, is_area: bool, advance: Progress
    ) -> tuple[np.ndarray, Gradient]:
        """The rows enter only through their index and their stratum."""
        eta, steps = self.index(rows.X, rows.offset), self.steps
        means = MeansOverIndex(steps, self.parts, self._mixed if self.frailty else None)
        if is_area:
            values, by_index, by_hazard = means.areas(eta, rows.stratum_codes, shares, times[0])
        else:
            values, by_index, by_hazard = means.risks(eta, rows.strata, shares, times)
        advance(len(shares))
        by_index *= shares
        direct = by_index @ rows.X - by_index.sum(axis=1, keepdims=True) * self.index.centre
        parameters = direct[:, : len(self.covariance)] - by_hazard @ self.parts.mean[:-1]
        jumps = self._sizes * later_sums(by_hazard, steps)
        return values.T, Gradient(parameters.T, jumps.T[:, None], steps)

    @cached_property
    def _sizes(self) -> np.ndarray:
        """Of the baseline's jumps."""
        return rises(self.parts.sum_hazard, self.steps)

    def errors_of(self, gradient: Gradient) -> np.ndarray:
        """What each of the independent errors behind the bands does to some values: (errors, values)."""
        root, baseline, noise = self._errors
        by_jump = gradient.jumps[:, 0] / self._sizes[:, None]
        slopes = root.T @ gradient.parameters + rises(baseline + self.parts.mean @ root, self.steps).T @ by_jump
        return np.vstack([slopes, np.sqrt(rises(np.broadcast_to(noise, len(baseline)), self.steps))[:, None] * by_jump])

    def relative_to_zero(self, rows: NewRows) -> np.ndarray:
        if self.frailty:
            raise ValueError(NOT_PROPORTIONAL)
        return np.exp(centred_index(rows.X, rows.offset, 0 * self.index.centre, self.index.coef))

    def relative(self, rows: NewRows) -> np.ndarray:
        """Each row's hazard over the baseline's."""
        return np.exp(self.index(rows.X, rows.offset))

    def by_units(self, influence: np.ndarray, shifts: np.ndarray) -> "ProportionalHazards":
        """With robust errors. Args: influence: (units, p). shifts: (steps, units) on the logarithm of each jump."""
        return self.with_errors(
            influence.T, accumulated(rises(self.parts.sum_hazard, self.steps)[:, None] * shifts, self.steps)
        )

    def with_errors(
        self, root: np.ndarray, on_hazard: np.ndarray, noise: float | np.ndarray = 0.0
    ) -> "ProportionalHazards":
        """As in `Directions`, but for `on_hazard`, which leaves out what acts through the coefficients."""
        covariance = root @ root.T
        directions = Directions(root, on_hazard - self.parts.mean @ root, noise)
        parts = with_robust_variance(
            self.parts, noise + np.einsum("sk,sk->s", on_hazard, on_hazard), on_hazard @ root.T, covariance
        )
        return replace(self, parts=parts, covariance=covariance, pointwise=True, directions=directions)

    def recentred(self, centre: np.ndarray) -> "ProportionalHazards":
        """The same curves, with the baseline of a subject at another centre."""
        index = self.index
        hazard, total, variance, mean = self.parts
        factor = np.exp((centre - index.centre) @ index.coef)
        shift = (centre - index.centre)[: mean.shape[1]]
        mean = mean - total[:, None] * shift
        parts = HazardParts(factor * hazard, factor * total, factor**2 * variance, factor * mean)
        return replace(self, index=index._replace(centre=centre), parts=parts, directions=None)

    def for_saving(self, kept: Kept, frame: ModelFrame, counts: Callable[[], Counts]) -> "ProportionalHazards":
        """With what a file is to keep of the steps."""
        if kept.exact:
            return self
        return self._spread(spans_of(frame), counts()) if kept.times is None else self._pooled(kept.times, counts())

    def _spread(self, spans: np.ndarray, counts: Counts) -> "ProportionalHazards":
        hazard, _, variance, mean = (rises(part, self.steps) for part in self.parts)
        own = Spreading(counts, self.steps.time, self.steps.stratum, spans, hazard)
        steps, [places] = joined_steps([own], spans[1])

        def totals(jumps: np.ndarray) -> np.ndarray:
            jumps = summed_at(places, jumps, len(steps.time))
            # Within strata, so that none's rounding error reaches another.
            return with_origin(
                np.concatenate([part.cumsum(0) for part in np.split(jumps, steps.bounds(strata)[0][1:])])
            )

        strata = np.arange(len(steps.last_seen))
        hazard = totals(own.hazard)
        variance = totals(own.variance(variance)) + self.parts.variance[-1]  # NaN if there are no bands
        parts = HazardParts(hazard, hazard, variance, totals(own.weighted(mean)))
        return replace(self, steps=steps, parts=parts, directions=None)

    def _pooled(self, times: np.ndarray, counts: Counts) -> "ProportionalHazards":
        """With pooled steps at these times alone."""
        steps, strata = self.steps, len(self.steps.last_seen)
        kept, cells = cells_of(steps, times)
        hazard, _, variance, mean = (rises(part, steps)[kept] for part in self.parts)
        pooling = Pooling(counts.take(kept), cells, steps.stratum[kept], hazard)

        def at_times(jumps: np.ndarray) -> np.ndarray:
            sums = summed_at(cells, jumps, strata * len(times))
            return with_origin(sums.reshape(strata, len(times), *jumps.shape[1:]).cumsum(axis=1).reshape(sums.shape))

        hazard, variance = at_times(pooling.hazard), at_times(pooling.variance(variance))
        variance += self.parts.variance[-1]  # NaN if there are no bands, and otherwise 0
        grid = Steps(np.tile(times, strata), np.arange(strata).repeat(len(times)), ends_on(steps, times))
        return replace(
            self,
            steps=grid,
            parts=HazardParts(hazard, hazard, variance, at_times(pooling.weighted(mean))),
            directions=None,
        )

    def to_json(self) -> Json:
        """A baseline for a subject at `centre`, with the sums that its intervals need."""
        sums = {name: getattr(self.parts, name)[:-1] for name in ("hazard", "variance", "mean")}
        head = {"centre": self.index.centre, "frailty_variance": self.frailty}
        flags = {name: True for name in ("pointwise", "lognormal") if getattr(self, name)}
        return head | flags | asdict(self.steps) | sums

    @classmethod
    def from_json(cls, stored: Json, coding: Coding, coef: np.ndarray, covariance: np.ndarray) -> Self:
        """The inverse of `to_json`."""
        steps, p = read_steps(stored, coding), len(coding.design.names)
        covariance = covariance if np.size(stored["mean"]) or not steps.time.size else np.zeros((0, 0))
        hazard = with_origin(numbers(stored["hazard"], len(steps.time)))
        if (hazard < 0).any() or (rises(hazard, steps) < -1e-9 * hazard[:-1]).any():
            raise ValueError("its cumulative hazard falls")
        variance = numbers(stored["variance"], len(steps.time), may_lack=True)
        mean = numbers(stored["mean"], len(steps.time), len(covariance), may_lack=True)
        parts = HazardParts(hazard, hazard, with_origin(variance), with_origin(mean))
        index = LinearIndex(None, numbers(coef, p), numbers(stored["centre"], p))
        frailty = float(numbers(stored["frailty_variance"]))
        lognormal = "lognormal" in stored
        if lognormal and not 0 <= frailty <= 1000:
            raise ValueError("its frailty's variance is out of range")
        return cls(index, steps, parts, covariance, frailty, "pointwise" in stored, lognormal=lognormal)

    def as_stored(self, wanted: Wanted) -> Self:
        """These curves from a file, if they are those that are wanted."""
        if wanted.baseline is not None or wanted.robust is not None:
            raise ValueError(
                "A saved model has only the baseline and the bands that its fit had by default. Leave them out."
            )
        if wanted.spans_times and self.pointwise:
            warn_of_pointwise()
        return self

    def _jumps(self, rows: NewRows, times: np.ndarray) -> np.ndarray:
        return self.steps.locate(times, 0 if rows.strata is None else rows.strata[:, None])

    def _centred(self, rows: NewRows) -> np.ndarray:
        """The columns that `covariance` covers."""
        return rows.X[:, : len(self.covariance)] - self.index.centre[: len(self.covariance)]

    @cached_property
    def _errors(self) -> Directions:
        if self.directions is not None:
            return self.directions
        root = covariance_root(self.covariance)
        return Directions(root, -self.parts.mean @ root, np.nan if self.pointwise else self.parts.variance)

    def _mixed(self, hazard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return over_frailty(self.frailty, self.lognormal, hazard)

    def _averaged(self, paths: Paths, times: np.ndarray, errors: bool) -> Hazard:
        """Survivors are the less frail, so the frailty is averaged over before the condition is taken."""
        whole = replace(paths, after=None)
        if paths.is_plain:
            value, se = replace(self, frailty=0.0).cumulative_hazard(paths, times, errors)[:2]
            value, slope = self._mixed(value)
            return Hazard(value, se * slope)
        high, low = (self._linear(whole, end, errors) for end in (np.maximum(times, paths.since), paths.since))
        later, a = self._mixed(high.value)
        earlier, b = self._mixed(low.value)
        value = later - earlier
        if not errors:
            return Hazard(value)
        noise = low.noise * (a - b) ** 2 + np.subtract(high.noise, low.noise) * a**2
        return Hazard(value, np.sqrt(noise + np.sum((a[..., None] * high.slopes - b[..., None] * low.slopes) ** 2, 2)))

    def _up_to(self, rows: NewRows, times: np.ndarray, errors: bool, weights: np.ndarray | None) -> Linear:
        jumps, relative = self._jumps(rows, times), self.relative(rows)[:, None]
        if not errors:
            return Linear(relative * self.parts.hazard[jumps])
        root, baseline, noise = self._errors
        slopes = summed(self.parts.sum_hazard[jumps, None], weights) * (self._centred(rows) @ root)[:, None]
        slopes = relative[:, :, None] * (slopes + read_table(baseline, jumps, weights))
        return Linear(
            relative * self.parts.hazard[jumps], relative**2 * np.broadcast_to(noise, len(baseline))[jumps], slopes
        )
