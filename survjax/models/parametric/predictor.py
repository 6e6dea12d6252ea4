"""The predictor of a parametric model. JAX gives each value's derivatives in its few linear predictors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from survjax.core.inference.bands import Bands, log_bands, wald_bands
from survjax.core.inference.linear import summed
from survjax.core.parametric.distribution import Distribution
from survjax.core.parametric.form import Form, Law
from survjax.core.parametric.programs import predicted
from survjax.frames.coding import NewRows
from survjax.frames.rows.paths import Paths
from survjax.models.contracts.predictor import Hazard
from survjax.models.prediction.linearised import Linear
from survjax.models.prediction.proportional import centred_index
from survjax.models.prediction.quantities import by_blocks, times_reaching
from survjax.models.prediction.smooth import SmoothTimes
from survjax.models.sample import pad
from survjax.runtime.padding import thinning
from survjax.runtime.programs import run

# Cumulative hazards, between which a curve is smooth enough to integrate.
_EARLY = [1e-16, 1e-11, 1e-7, 1e-5, 3e-4, 0.003, 0.015, 0.05, 0.15, 0.35]
_LEVELS = np.array([*_EARLY, 0.7, 1.2, 2, 3, 4.5, 6.5, 9, 13, 18, 25, 36, 50, 80, 130, 200, 320, 500, 690])
_CHUNKS = 2**11, 2**16  # the only sizes of the programs


@dataclass(frozen=True, eq=False)
class ParametricTimes(SmoothTimes):
    """A model at some parameters."""

    form: Form
    parameters: np.ndarray
    root: np.ndarray  # of their covariance

    @property
    def n_parameters(self) -> int:
        return len(self.parameters)

    @property
    def is_signed(self) -> bool:
        return self.form.law.family._traits.is_signed

    def changed(self, **fields: np.ndarray) -> Self:
        return replace(self, **fields)  # type: ignore[arg-type]

    def predictors(self, rows: NewRows) -> np.ndarray:
        """The linear ones, without any spline: (predictors, rows)."""
        found = [
            centred_index(rows.X[:, columns], None if k else rows.offset, 0 * places, self.parameters[places])
            + _intercepts(self.parameters[own], rows)
            for k, (own, columns, places) in enumerate(self.form.blocks)
        ]
        return np.array(found)

    def directions(self, rows: NewRows) -> np.ndarray:
        """What each independent error does to those: (rows, predictors, errors)."""
        root, blocks = self.root, self.form.blocks
        return np.stack(
            [rows.X[:, cut] @ root[places] + _intercepts(root[own], rows) for own, cut, places in blocks], 1
        )

    def values(self, kind: str, rows: NewRows, times: np.ndarray, errors: bool) -> np.ndarray:
        """Of any kind that `predicted` has. At time 0 a hazard is its limit."""
        value, *parts = self._parts(kind, rows, times, errors)
        if kind == "hazard" and not self.is_signed and (times == 0).any():
            later = self._parts(kind, rows, np.full((1, 1), 1e-150), False)[0]
            value = np.where(
                (times == 0) & ~np.isclose(value, later, 1e-9, 0), np.where(value > later, np.inf, 0), value
            )
            parts[:1] = [np.where(value[..., None] == 0, 0, part + 0 * value[..., None]) for part in parts[:1]]
        return np.concatenate([value[..., None], self._slopes(rows, *parts)], axis=2) if errors else value[..., None]

    def cumulative_hazard(self, paths: Paths, times: np.ndarray, errors: bool = True) -> Hazard:
        """From the start, a model of location and scale has its limits on the scale of its error."""
        if not (errors and paths.is_plain and self.form.spline is None):
            return super().cumulative_hazard(paths, times, errors)
        value, partials = self._parts("cumulative", rows := paths.rows, times, True)
        directions = self.directions(rows)
        se = np.sqrt(np.abs(np.sum(partials @ (directions @ directions.swapaxes(1, 2)) * partials, axis=2)))

        def limits(critical: float) -> np.ndarray:
            shift = np.nan_to_num(critical * se / partials[..., 0], posinf=0, neginf=0)
            return np.array([self._parts("cumulative", rows, times, False, sign * shift)[0] for sign in (-1, 1)])

        return Hazard(
            value, se, limits=limits if self.form.law.family._traits.is_shifted and not self.form.law.cure else None
        )

    def cells(self, paths: Paths, times: int, is_sum: bool = False) -> int:
        is_narrow = self.form.spline is None and (is_sum or paths.is_plain)
        return (times + len(self.root)) * len(self.form.widths) if is_narrow else super().cells(paths, times)

    def edges(self, rows: NewRows, since: np.ndarray, is_whole: bool) -> np.ndarray:
        found = []
        if (spline := self.form.spline) is not None:
            knots = np.union1d(spline.knots, spline.varying_knots)
            outside = np.ptp(knots) * 2.0 ** np.arange(-4, 2)
            times = np.unique(
                [*knots, *np.linspace(knots[0], knots[-1], 13), *knots[0] - outside, *knots[-1] + outside]
            )
            found.append(np.tile(np.exp(times), (len(rows.X), 1)))
        if spline is None or is_whole:
            levels = (
                _LEVELS + self._parts("uncured", rows, since, False)[0] if np.isfinite(since).any() else _LEVELS[None]
            )
            if "inverse" in self.form.law.family._forms:
                times = self._parts("inverse", rows, levels, False)[0].clip(-1e250, 1e250)
            else:
                target = np.broadcast_to(levels, (len(rows.X), len(_LEVELS)))
                times = times_reaching(lambda at: self._parts("uncured", rows, at, False)[0], target, 20)
            is_never = ~np.isfinite(times)  # as in a curve that levels off
            last = np.max(np.where(is_never, 0, times), axis=1, keepdims=True)
            found.append(np.where(is_never, np.where(last > 0, last, 1) * 3.0 ** is_never.cumsum(axis=1), times))
        return np.hstack(found)

    def exact_quantiles(self, paths: Paths, shares: np.ndarray, z: float) -> Bands | None:
        if not (paths.is_plain and self.form.law.has("inverse")):
            return None
        return self._bands(self.values("inverse", paths.rows, -np.log1p(-shares)[None], True), z)

    def whole_means(self, paths: Paths, z: float, progress: bool | None, rate: float) -> Bands:
        if rate or not (paths.is_plain and self.form.law.has("mean")):
            return super().whole_means(paths, z, progress, rate)

        def work(block: Paths) -> Bands:
            return self._bands(self.values("mean", block.rows, np.ones((1, 1)), True)[:, 0], z)

        return Bands(*by_blocks(work, paths, self.cells(paths, 1), progress))

    @np.errstate(all="ignore")
    def falls(self, rows: NewRows) -> np.ndarray:
        """Marks the rows whose hazard is negative at some time. Of a user's family, it tries up to 1,000 rows."""
        found, spline = np.zeros(len(rows.X), bool), self.form.spline
        if isinstance(self.form.law.dist, Distribution) and len(found):
            some, times = thinning(len(found), 1000), np.logspace(-8, 8, 200)[None]
            hazard = self.values("cumulative", rows.take(some), times, False)[..., 0]
            found[some] = ((np.diff(hazard) < -1e-9) & (np.fmax.accumulate(hazard, axis=1)[:, :-1] < 30)).any(axis=1)
        if spline is not None:  # beyond the knots, the sign stays as it is
            unit = np.eye(rows.X.shape[1] + 1, rows.X.shape[1], -1)[[0, *1 + spline.varying]]
            times = np.exp(np.linspace(spline.knots[0], spline.knots[-1], 200))[None]
            slopes = spline.design(unit, times, True, np) @ self.parameters[self.form.timed]
            X = rows.X[:, spline.varying] if len(spline.varying) else np.zeros((1, 0))
            for own in np.array_split(slopes, min(1 + len(X) // 1000, slopes.shape[1]), axis=1):
                found |= (own[0] + X @ (own[1:] - own[0]) < 0).any(axis=1)
        return found

    def _bands(self, found: np.ndarray, z: float) -> Bands:
        se = np.where(np.isinf(found[..., 0]), np.nan, np.linalg.norm(found[..., 1:], axis=-1))
        return (wald_bands if self.is_signed else log_bands)(found[..., 0], se, z)

    def _parts(
        self, kind: str, rows: NewRows, times: np.ndarray, errors: bool, shift: np.ndarray | float = 0.0
    ) -> list[np.ndarray]:
        """The values; and with `errors` their derivatives, (rows, times, predictors), and then any spline's designs."""
        at = np.clip(times, -1e300 if self.is_signed else 1e-300, 1e300)
        predictors, designs = list(self.predictors(rows)[:, :, None]), []
        if (spline := self.form.spline) is not None:
            designs = [spline.design(rows.X, at, slope, np) for slope in (False, True)[: 1 + kind.endswith("hazard")]]
            shift, *slope = (design @ self.parameters[self.form.timed] for design in designs)
            predictors += slope
        found = self.pointwise(kind, errors, np.broadcast_arrays(at, predictors[0] + shift, *predictors[1:]))
        if kind in ("cumulative", "uncured", "hazard"):
            is_early = (times < 0 if kind == "hazard" else times <= 0) & (not self.is_signed) | (times == -np.inf)
            found[0][(times == np.inf) & (found[0] > 100) & (kind != "hazard")] = np.inf
            found[1:, np.isinf(found[0])] = found[:, np.broadcast_to(is_early, found[0].shape)] = 0
        return [found[0], np.moveaxis(found[1:], 0, 2), *designs] if errors else [found[0]]

    def pointwise(self, kind: str, errors: bool, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """`predicted`, of times and then linear predictors that all have one shape."""
        flat, found = np.reshape(arrays, (len(arrays), -1)), np.empty((len(arrays) if errors else 1, arrays[0].size))
        law = self.form.law
        if kind in ("uncured", "inverse"):  # of the family alone
            law, flat, kind = Law(law.dist), flat[: 1 + len(law.family.links)], kind.replace("uncured", "cumulative")
        size = _CHUNKS[flat.shape[1] > 16 * _CHUNKS[0]]
        for cut in (slice(low, low + size) for low in range(0, flat.shape[1], size)):
            at, predictors = pad(flat[0, cut], size, flat[0, cut.start]), pad(flat[1:, cut], size, flat[1:, cut][:, :1])
            found[:, cut] = run(predicted, law, kind, errors, at, predictors)[:, : flat[0, cut].size]
        return found.reshape(len(found), *arrays[0].shape)

    def _slopes(
        self, rows: NewRows, partials: np.ndarray, *designs: np.ndarray, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """What each independent error does to the values, or to their weighted sums."""
        found = summed(partials[..., : len(self.form.widths)], weights) @ self.directions(rows)
        for design, place in zip(designs, (0, -1)):
            found += summed(partials[..., [place]] * design, weights) @ self.root[self.form.timed]
        return found

    def _up_to(self, rows: NewRows, times: np.ndarray, errors: bool, weights: np.ndarray | None) -> Linear:
        value, *parts = self._parts("cumulative", rows, times, errors)
        return Linear(value, 0.0, self._slopes(rows, *parts, weights=weights) if errors else 0.0)


def _intercepts(values: np.ndarray, rows: NewRows) -> np.ndarray:
    return values[rows.stratum_codes] if len(values) > 1 else values.sum(axis=0)
