"""The g-formula on arrays: a model's curves averaged over its rows, with errors from each row's influence."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.contract.weights import Carried, by_cluster, counts_in, is_robust
from survjax.core.numerics.arrays import safe_divide, weights_or_ones
from survjax.core.numerics.newton import has_maximum

AVERAGES = ("risk", "survival", "restricted_mean")
Settings: TypeAlias = Mapping[int, ArrayLike] | ArrayLike  # columns with their values, or whole matrices
_CELLS_AT_ONCE = 2**20


class Estimated(Protocol):
    """Weights that were estimated, as `treatment_weights` gives them."""

    @property
    def weights(self) -> Array: ...
    @property
    def status(self) -> Array: ...
    @property
    def carried(self) -> Carried: ...


class Averages(NamedTuple):
    """Standardised values: one for each setting, and for each time if there are several."""

    estimate: Array  #: (settings,) or (settings, times)
    covariance: Array  #: between the settings at each time: (settings, settings) or (settings, settings, times)
    status: Array  #: of the fit; or of the weights' model, if that failed

    @property
    def se(self) -> Array:
        """The standard errors of `estimate`."""
        return jnp.sqrt(self._variances)

    @property
    def difference(self) -> Array:
        """Each later setting's estimate less the first one's."""
        first, later = jnp.split(self.estimate, [1], self.status.ndim)
        return later - first

    @property
    def difference_se(self) -> Array:
        """The standard errors of `difference`."""
        axis = self.status.ndim  # past any axes of a batch
        first, later = jnp.split(self._variances, [1], axis)
        shared = jnp.split(jnp.take(self.covariance, 0, axis), [1], axis)[1]
        return jnp.sqrt(jnp.maximum(first + later - 2 * shared, 0))

    @property
    def _variances(self) -> Array:
        axis = self.status.ndim
        return jnp.moveaxis(jnp.diagonal(self.covariance, 0, axis, axis + 1), -1, axis)


class Influenced(NamedTuple):
    """What an average needs of a fit."""

    coef: Array
    influence: Array  # (n, parameters) of the rows
    aliased: Array  # (p,) marks columns of X
    status: Array


class Weighting(NamedTuple):
    """The arguments that decide a variance."""

    weights: ArrayLike | None
    estimated: Estimated | None
    robust: bool | None
    cluster: ArrayLike | None

    def whole(self, X: Array) -> Array:
        """The rows' own weights, times any estimated ones."""
        own = weights_or_ones(self.weights, X)
        if self.estimated is not None and jnp.shape(getattr(self.estimated, "weights", 0)) != own.shape:
            raise ValueError("estimated= takes the whole result of core.treatment_weights, for the same rows.")
        return own if self.estimated is None else own * self.estimated.weights.astype(own.dtype)

    def errors(self, influence: Array) -> Array:
        """From the rows' influences, (n, values), to independent errors."""
        if self.estimated is not None:
            slopes, effects = self.estimated.carried
            influence += jnp.matmul(effects, slopes.T @ influence)
        own = weights_or_ones(self.weights, influence)
        counts = counts_in(own, is_robust(self.weights, self.robust, self.cluster))
        errors = by_cluster(influence / jnp.sqrt(counts)[:, None], self.cluster)
        is_one = jnp.sum(jnp.any(errors != 0, axis=1)) == 1  # whose influences sum to zero, and give no variance
        return jnp.where(is_one, jnp.nan, errors)


def matrices_of(settings: Settings, X: Array, weights: Array) -> Array:
    """X under each setting, (settings, n, p), in which an absent row holds a present one."""
    if isinstance(settings, Mapping):
        values = {column: jnp.atleast_1d(jnp.asarray(own, X.dtype)) for column, own in settings.items()}
        shapes = {own.shape for own in values.values()}
        if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not set(values) <= set(range(X.shape[1])):
            raise ValueError("settings maps numbers of X's columns to equally many values, as in {0: [0, 1]}.")
        found = jnp.broadcast_to(X, (*shape, *X.shape))
        for column, own in values.items():
            found = found.at[:, :, column].set(own[:, None])
    elif (found := jnp.asarray(settings, X.dtype)).shape[1:] != X.shape:
        raise ValueError(f"settings has shape {found.shape}. Give a matrix like X for each, or a dict: {{0: [0, 1]}}.")
    return jnp.where((weights != 0)[None, :, None], found, found[:, jnp.argmax(weights != 0), None])


def averages(
    values: Callable[[Array, Array, Array, Array], Array],
    fit: Influenced,
    matrices: Array,
    times: Array,
    weighting: Weighting,
    cells: int = 1,
) -> Averages:
    """The weighted mean of the rows' values under each of the matrices, at each time.

    Args: values: gives each row's, from the coefficients, the weights, one of the matrices and a time.
        cells: how many numbers that holds for each row.
    """
    weights = weighting.whole(matrices[0])

    def mean(coef: Array, factors: Array, X: Array, time: Array) -> Array:
        own = weights * factors
        return safe_divide(own @ values(coef, own, X, time), jnp.sum(own))

    def at(time: Array) -> tuple[Array, Array]:
        each = jax.vmap(jax.value_and_grad(mean, (0, 1)), (None, None, 0, None))
        estimate, (by_coef, direct) = each(fit.coef, jnp.ones_like(weights), matrices, time)
        errors = weighting.errors(fit.influence @ by_coef.T + direct.T)
        return estimate, errors.T @ errors

    if times.ndim:
        width = min(max(_CELLS_AT_ONCE // (cells * len(weights)), 1), len(times))
        estimate, covariance = (jnp.moveaxis(own, 0, -1) for own in lax.map(at, times, batch_size=width))
    else:
        estimate, covariance = at(times)
    status = fit.status
    if weighting.estimated is not None:
        status = jnp.where(weighting.estimated.status != 0, weighting.estimated.status, status)
    # An aliased column says nothing of a setting that changes it.
    is_known = has_maximum(status) & ~jnp.any(jnp.any(matrices != matrices[:1], axis=(0, 1)) & fit.aliased)
    return Averages(jnp.where(is_known, estimate, jnp.nan), jnp.where(is_known, covariance, jnp.nan), status)
