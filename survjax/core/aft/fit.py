"""The rank estimate of an AFT model, with its sandwich variance."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.aft.score import AftData, aft_score, leaving, log_times, rank, score_shares
from survjax.core.aft.variance import expected_score_variance, observed_score_variance
from survjax.core.contract.faults import has_numbered_clusters
from survjax.core.contract.public import public
from survjax.core.contract.weights import is_robust
from survjax.core.numerics import loops
from survjax.core.numerics.arrays import invert_information, safe_divide, take, weighted_gram
from survjax.core.numerics.newton import Status, standard_errors
from survjax.core.numerics.secant import quasi_newton
from survjax.core.numerics.shor import find_crossing
from survjax.core.risk.device_sort import coarse_risk_sets

_SLOPE_STEPS = (1.0, 2.0)  # in standard errors
SMOOTH_FROM_ROWS = 2**15  # from here the score's steps are so fine that it can be taken for smooth at first


class AftFit(NamedTuple):
    """A rank estimate. It is a step function of the data: for derivatives, use `smoothed_aft_fit`.

    One from `aft_fit` has its `weight` too.
    """

    coef: Array  #: (p,) log time ratios
    covariance: Array
    slope: Array  #: (p, p) dU / dcoef, from differences
    status: Array
    n_iter: Array
    aliased: Array  #: (p,) columns that depend on earlier ones
    infinite: Array  #: (p,) columns that do so among the events alone, which leaves their coefficient unbounded

    @property
    def se(self) -> Array:
        """The coefficients' standard errors."""
        return standard_errors(self.covariance, self.aliased, self.infinite)


# The weight lies in the type, which JAX keeps through any transformation. One more field would break unpacking.
class GehanFit(AftFit):
    """An `AftFit` with Gehan's weight."""

    weight = "gehan"


class LogRankFit(AftFit):
    """An `AftFit` with the log-rank weight."""

    weight = "logrank"


class EfficientFit(AftFit):
    """An `AftFit` with the efficient weight."""

    weight = "efficient"


_FITS = {kind.weight: kind for kind in (GehanFit, LogRankFit, EfficientFit)}


def weighted_covariance(X: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The weighted covariance of X, X less its mean, and the columns that depend on earlier ones."""
    share = safe_divide(weights, jnp.sum(weights))
    eps = float(jnp.finfo(X.dtype).eps)
    centred = X - (share @ X)[None, :]
    covariance = weighted_gram(centred, share)
    floor = eps**0.7 * jnp.diagonal(covariance) + eps**1.6 * (share @ X**2)
    return covariance, centred, invert_information(covariance, floor)[1]


def _starting_point(data: AftData, covariance: Array, centred: Array) -> tuple[Array, Array]:
    """A rough estimate, and steps (the columns of a matrix) that are roughly one standard error long."""
    zero = jnp.zeros(centred.shape[1], centred.dtype)
    root = jnp.linalg.inv(jnp.linalg.cholesky(covariance)).T
    init, share = zero, data.weights / jnp.sum(data.weights)
    if data.continues is None:
        init = root @ (root.T @ ((share * log_times(zero, data)) @ centred))
    subjects = leaving(jnp.ones_like(share), data)
    variance = weighted_covariance(
        jnp.where(subjects > 0, log_times(init, data), 0)[:, None], jnp.maximum(subjects, 0)
    )[0][0, 0]
    return init, root * jnp.sqrt(jnp.maximum(variance, 1e-12) / jnp.sum(data.event))


def central_slope(function: Callable[[Array], Array], coef: Array, steps: Array, lengths: tuple[float, ...]) -> Array:
    """The slope of a rough function along each column of `steps`, by least squares: (p, ...)."""
    signed = jnp.array([sign * length for length in lengths for sign in (1, -1)], coef.dtype)

    def along(step: Array) -> Array:
        def add(total: Array, length: Array) -> tuple[Array, None]:
            return total + length * function(coef + length * step), None

        shape = jax.eval_shape(function, coef)
        return loops.scan(add, jnp.zeros(shape.shape, shape.dtype), signed)[0] / jnp.sum(signed**2)

    return lax.map(along, steps.T)


def slope_sandwich(slope: Array, variance: Array) -> Array:
    """D^-1 V D^-T, worked out on one scale so that the columns' units do not matter."""
    scale = lax.rsqrt(jnp.diagonal(variance))
    scales = scale[:, None] * scale[None, :]
    inverse = jnp.linalg.inv(slope * scales)
    return inverse @ (variance * scales) @ inverse.T * scales


def solve_score(
    data: AftData, weight: str, target: ArrayLike, init: Array, steps: Array, tolerance: ArrayLike
) -> tuple[Array, Array, Array]:
    """Where the score crosses `target`; whether that was found to `tolerance`, in `steps`; and the evaluations."""

    def gradient(point: Array) -> Array:
        coef = init + jnp.sum(steps * point[None, :], axis=1)
        return jnp.sum(steps * (aft_score(coef, data, weight) - target)[:, None], axis=0)

    limit = 500 + 300 * len(init)
    is_convex = weight == "gehan" and data.continues is None
    point, done, count = find_crossing(
        gradient, jnp.zeros_like(init), tolerance, limit, limit if is_convex else limit // 10
    )
    return init + steps @ point, done, count


def _approach(data: AftData, weight: str, init: Array, steps: Array) -> tuple[Array, Array]:
    """Quasi-Newton steps, as far as the score looks smooth: where they end, and how close that is, in `steps`."""

    def score(coef: Array) -> Array:
        return steps.T @ aft_score(coef, data, weight)

    slope = central_slope(score, init, steps, (10.0,))
    unit = jnp.eye(len(init), dtype=init.dtype)
    inverse = jnp.linalg.inv((slope + slope.T) / 2)
    start = jnp.zeros_like(unit[:1])
    point, error, _ = quasi_newton(
        lambda point: -score(init + steps @ point[0])[None], start, inverse[None], unit, 1e-4
    )
    is_close = error[0] < 0.1
    return jnp.where(is_close, init + steps @ point[0], init), jnp.where(is_close, jnp.maximum(error[0], 1e-4), 1)


@public("weight", "robust", valid=has_numbered_clusters, derivatives_at="none")
def aft_fit(
    data: AftData,
    weight: str = "gehan",
    *,
    cluster: ArrayLike | None = None,
    robust: bool | None = None,
    tolerance: ArrayLike = 1e-8,
) -> AftFit:
    """Find where `aft_score` crosses zero. The covariance is D^-1 V D^-T, with V from the risk sets.

    Args:
        cluster: (n,) a number below n for each episode; V then comes from the clusters' martingale residuals.
        robust: take the weights for sampling weights, as by default fractional ones are. Whole ones are counts.
        tolerance: in standard errors.

    `data` is from `aft_data`, and `weight` as in `aft_score`.

    Source: Tsiatis (1990); Novak.

    >>> from survjax import core
    >>> x = jnp.arange(40.0) % 2
    >>> data = core.aft_data(x[:, None], jnp.exp(x + jnp.sin(jnp.arange(40.0) ** 2)), jnp.ones(40))
    >>> round(float(core.aft_fit(data).coef[0]), 0)
    1.0
    """
    data = lax.stop_gradient(data)
    cluster = None if cluster is None else jnp.asarray(cluster, jnp.int32)
    covariance, centred, aliased = weighted_covariance(data.X, data.weights)
    infinite = weighted_covariance(data.X, jnp.where(data.event, data.weights, 0))[2] & ~aliased
    coef, steps = _starting_point(data, covariance, centred)
    is_large = len(data.X) >= SMOOTH_FROM_ROWS
    step_scale = jnp.ones((), coef.dtype)
    if is_large:
        coef, step_scale = _approach(data, "gehan", coef, steps)
    if data.continues is None:
        # Every evaluation sorts the residuals, which is much faster when they are nearly in order.
        order = coarse_risk_sets(log_times(coef, data), data.event).order
        data, cluster = jax.tree.map(lambda values: take(values, order), (data, cluster))
    tolerance = jnp.maximum(tolerance, 100 * jnp.finfo(coef.dtype).eps)
    n_iter = jnp.int32(0)
    # The log-rank score can have several roots. The one near the Gehan estimate is consistent.
    if weight != "gehan" and is_large:
        coef, step_scale = _approach(data, weight, coef, steps)
    elif weight != "gehan":
        near, _, n_iter = solve_score(data, "gehan", 0, coef, steps, 2.5)
        coef = jnp.where(n_iter > 2, near, coef)
    coef, done, count = solve_score(data, weight, 0, coef, steps * step_scale, tolerance / step_scale)
    ranked = rank(coef, data, data.X)
    own = jnp.where(is_robust(data.weights, robust, cluster), data.weights, 1)
    factors = jnp.sqrt(safe_divide(own, data.weights))[:, None]
    variance = observed_score_variance(factors * score_shares(ranked, data, weight), data, cluster)

    def refine(steps: Array, lengths: tuple[float, ...]) -> tuple[Array, Array, Array]:
        slope = central_slope(lambda coef: aft_score(coef, data, weight), coef, steps, lengths).T
        inverse = steps @ jnp.linalg.inv(steps.T @ slope) @ steps.T
        covariance = inverse @ variance @ inverse.T
        # If the steps were too short to meet any jump of the score, try longer ones.
        root = jnp.linalg.cholesky(covariance)
        return jnp.where(jnp.isfinite(root).all(), root, 4 * steps), covariance, slope @ jnp.linalg.inv(steps)

    _, covariance, slope = refine(refine(steps, _SLOPE_STEPS[-1:])[0], _SLOPE_STEPS)
    if cluster is None:
        covariance = slope_sandwich(slope, expected_score_variance(ranked, data, weight, own))
    score = aft_score(coef, data, weight)
    scaled = jnp.linalg.solve(variance, score)

    def turns() -> Array:
        return scaled @ aft_score(coef - jnp.linalg.solve(slope, score) / 4, data, weight) <= score @ scaled / 2

    # At a crossing the score is far below its standard deviation, unless tied rows make it jump there.
    done &= loops.cond(score @ scaled < len(coef), lambda: jnp.bool_(True), turns) & jnp.isfinite(covariance).all()
    total = jnp.sum(data.X) + jnp.sum(data.weights) + jnp.sum(jnp.log(jnp.where(data.weights != 0, data.width, 1)))
    faults = {
        Status.NON_FINITE: ~jnp.isfinite(total) | jnp.any(data.weights < 0),
        Status.NO_EVENTS: ~jnp.any(data.event),
        Status.SINGULAR: jnp.any(aliased),
        Status.INFINITE_COEFFICIENT: jnp.any(infinite),
        Status.ITERATION_LIMIT: ~done,
    }
    status = jnp.select(list(faults.values()), [fault.value for fault in faults])
    return _FITS[weight](coef, covariance, slope, status.astype(jnp.int32), n_iter + count, aliased, infinite)
