"""The predictor of a parametric model, with intervals by the delta method."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import numpy as np

from survjax.core.inference.bands import Bands, log_bands, wald_bands
from survjax.core.inference.linear import summed
from survjax.core.parametric.distributions import family_of
from survjax.core.parametric.programs import log_mean, standard_cumulative, standard_hazards, standard_quantile
from survjax.frames.coding import NewRows
from survjax.frames.rows.paths import Paths
from survjax.frames.rows.steps import with_origin
from survjax.models.contracts.predictor import Gradient, Grid, Hazard, Progress
from survjax.models.prediction.averages import by_hazards
from survjax.models.prediction.linearised import Linear, Linearised
from survjax.models.prediction.proportional import centred_index
from survjax.models.prediction.quantities import by_blocks, restricted_means
from survjax.models.sample import pad
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run
from survjax.trees import PyTree

# Values of z, between which a curve is smooth enough to integrate.
_NEAR = [-36, -24, -16, -11, -8, -6, -4.5, -3, -2, -1, 0, 0.75, 1.5, 2.25, 3, 4, 5.5, 7.5, 10, 13, 17, 22, 28, 36]
_BREAKS = np.array([*_NEAR, 50, 80, 130, 200, 320, 500, 700])


class SmoothTimes(Linearised):
    """What the predictors with no free baseline share. Each is a dataclass."""

    root: np.ndarray  # of the parameters' covariance
    shared_steps = None

    def averaged(
        self, rows: NewRows, shares: np.ndarray, times: np.ndarray, is_area: bool, advance: Progress
    ) -> tuple[np.ndarray, Gradient]:
        by_parameter = replace(self, root=np.eye(len(self.root)))  # type: ignore[type-var]

        def gradient(block: NewRows, at: np.ndarray, weights: np.ndarray) -> tuple:
            slopes = np.asarray(by_parameter._up_to(block, at, True, weights if is_area else None).slopes)
            if not is_area:
                slopes = np.where(weights[..., None] > 0, weights[..., None] * slopes, 0)
            return (slopes.sum(axis=0),)

        values, parameters = by_hazards(self, gradient, rows, shares, times, is_area, advance)
        return values, Gradient(parameters.T, np.zeros((0, 1, len(times))))

    def _hazard_along(self, paths: Paths, times: np.ndarray) -> Hazard:
        """That of whichever row of a path holds at each time."""
        row = np.maximum(np.searchsorted(paths.starts, times[0]) - 1, 0)
        found = self.hazard(Paths(paths.rows.take(row)), times.T)
        return Hazard(found.estimate.T, np.transpose(found.se))


@dataclass(frozen=True, eq=False)
class ParametricTimes(SmoothTimes):
    """(log) time = location + scale z. Along a path, each row's hazard holds in its own interval, as in the fit."""

    dist: str
    coef: np.ndarray  # with any intercept first
    log_scales: np.ndarray  # one a stratum, or none
    root: np.ndarray  # of the covariance of both

    @property
    def is_log(self) -> bool:
        """Whether the model is for log time."""
        return family_of(self.dist).is_log

    def cells(self, paths: Paths, times: int, is_sum: bool = False) -> int:
        return times * (2 if paths.is_plain and not is_sum else len(self.root))

    def grid(self, paths: Paths) -> Grid:
        y = self.location(paths.rows) + self.scales(paths.rows) * _BREAKS
        y = y.reshape(len(paths), len(paths.starts) * len(_BREAKS))
        times = np.exp(np.minimum(y, 700)) if self.is_log else y
        origin = 0.0 if self.is_log else y.min(axis=1, keepdims=True)
        return Grid(np.array([y.shape[1]]), lambda places: np.take_along_axis(times, places, 1), origin=origin)

    def cumulative_hazard(self, paths: Paths, times: np.ndarray, errors: bool = True) -> Hazard:
        """From the start, the limits are those of z."""
        if not (errors and paths.is_plain):
            return super().cumulative_hazard(paths, times, errors)
        z, scales = self._z(paths.rows, times), self.scales(paths.rows)
        se = np.where(np.isinf(z), 0, self.errors(paths.rows, 1, z * scales) / scales)
        value, log_hazard, _ = self._of(standard_hazards, z)

        def limits(critical: float) -> np.ndarray:
            return np.array([self._of(standard_cumulative, z + sign * critical * se) for sign in (-1, 1)])

        return Hazard(value, np.where(np.isinf(z), 0, se * np.exp(log_hazard)), limits=limits)

    def hazard(self, paths: Paths, times: np.ndarray) -> Hazard:
        """At time 0 it is the limit."""
        if len(paths.starts) > 1:
            return self._hazard_along(paths, times)
        z, scales = self._z(paths.rows, times), self.scales(paths.rows)
        _, log_hazard, slope = self._of(standard_hazards, z)
        hazard = np.exp(log_hazard) / scales
        se = self.errors(paths.rows, slope / scales, slope * z + 1)
        if self.is_log:
            power = np.inf if self.dist == "lognormal" else 1 / scales - 1  # of time, in the hazard near 0
            at_start = 0.0 ** np.asarray(power) * np.exp(-self.location(paths.rows))
            hazard = np.where(times > 0, hazard / times, np.where(times == 0, at_start, 0))
        return Hazard(hazard, np.where(hazard == 0, 0, hazard * se))

    def exact_quantiles(self, paths: Paths, shares: np.ndarray, z: float) -> Bands | None:
        shift = self.scales(paths.rows) * self._of(standard_quantile, shares)
        return self._times(paths.rows, shift, shift, z) if paths.is_plain else None

    def whole_means(self, paths: Paths, z: float, progress: bool | None) -> Bands:
        last = Paths(paths.rows.take(slice(len(paths.starts) - 1, None)))
        found = Bands(*by_blocks(lambda block: self._means(block.rows, z), last, 1, progress))
        if paths.is_plain:
            return found
        area = restricted_means(self, paths, 1e300, z, progress)
        area = log_bands(area.estimate, area.se, z) if self.is_log else area
        # The tail of the last row says whether the mean is finite.
        return Bands(*np.where(np.isinf(found.estimate[:, 0]), np.squeeze(found, 2), area))

    def _means(self, rows: NewRows, z: float) -> Bands:
        found = run(log_mean, self.dist, np.append(self.log_scales, 0.0))
        shift, slope = (values[rows.stratum_codes, None] if self.is_log else np.zeros((1, 1)) for values in found)
        return self._times(rows, shift, slope, z)

    def location(self, rows: NewRows) -> np.ndarray:
        """As a column."""
        intercept, coef = np.split(self.coef, [len(self.coef) - rows.X.shape[1]])
        return intercept.sum() + centred_index(rows.X, rows.offset, 0 * coef, coef)[:, None]

    def scales(self, rows: NewRows) -> np.ndarray:
        """As a column."""
        return np.exp(np.append(self.log_scales, 0)[rows.stratum_codes, None])

    def errors(self, rows: NewRows, by_location: int, by_scale: int | np.ndarray) -> np.ndarray:
        """The standard errors of whatever has these derivatives in a row's location and log scale."""
        first, second = self._directions(rows)
        ll, ls, ss = (np.sum(a * b, axis=1)[:, None] for a, b in ((first, first), (first, second), (second, second)))
        return np.sqrt(np.abs(by_location**2 * ll + by_scale * (2 * by_location * ls + by_scale * ss)))

    def _directions(self, rows: NewRows) -> tuple[np.ndarray, np.ndarray]:
        """What each independent error does to the rows' locations, and to their log scales."""
        X = np.column_stack([np.ones((len(rows.X), len(self.coef) - rows.X.shape[1])), rows.X])
        return X @ self.root[: len(self.coef)], with_origin(self.root[len(self.coef) :])[rows.stratum_codes]

    def _of(self, function: Callable, values: np.ndarray) -> PyTree:
        found = run(function, self.dist, pad(values.ravel(), padded_size(max(values.size, 1))))
        return jax.tree.map(lambda flat: flat[: values.size].reshape(values.shape), found)

    def _z(self, rows: NewRows, times: np.ndarray) -> np.ndarray:
        return ((np.log(np.maximum(times, 0)) if self.is_log else times) - self.location(rows)) / self.scales(rows)

    def _times(self, rows: NewRows, shift: np.ndarray, slope: np.ndarray, z: float) -> Bands:
        centre, se, lower, upper = wald_bands(self.location(rows) + shift, self.errors(rows, 1, slope), z)
        if not self.is_log:
            return Bands(centre, se, lower, upper)
        return Bands(np.exp(centre), se * np.exp(centre), np.exp(lower), np.exp(upper))

    def _up_to(self, rows: NewRows, times: np.ndarray, errors: bool, weights: np.ndarray | None) -> Linear:
        z = self._z(rows, times)
        if not errors:
            return Linear(self._of(standard_cumulative, z))
        value, log_hazard, _ = self._of(standard_hazards, z)
        first, second = self._directions(rows)
        factors = (np.where(np.isinf(z), 0, -np.exp(log_hazard) * own) for own in (1 / self.scales(rows), z))
        by_location, by_scale = (summed(factor[:, :, None], weights) for factor in factors)
        return Linear(value, 0.0, by_location * first[:, None] + by_scale * second[:, None])
