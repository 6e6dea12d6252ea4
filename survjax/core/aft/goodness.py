"""Novak's goodness-of-fit test of an AFT model: sums of martingale residuals against resampled paths.

The observed process is W(t) = n^-1/2 sum_i f_i M_i(t). Under the model it is distributed as

    W*(t) = n^-1/2 [U_f^G(t) - s(t)' D^-1 U^G],    s(t) = d/dcoef sum_i f_i M_i(t),    D = dU/dcoef.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from survjax.core.aft.fit import AftFit, central_slope, slope_sandwich
from survjax.core.aft.paths import largest_size, multiplied_process, signs, tiled, word_type
from survjax.core.aft.published import density_term, estimation_terms
from survjax.core.aft.score import AftData, Ranked, leaving, rank, score_shares, subject_numbers
from survjax.core.aft.variance import expected_variance, observed_score_variance, observed_variance
from survjax.core.contract.faults import has_numbered_clusters
from survjax.core.contract.public import public
from survjax.core.numerics.arrays import check_option, count_up_to, safe_divide, take, with_ones
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.sets import ends_time, sort_rows
from survjax.runtime.batch import batch_map
from survjax.runtime.padding import ceil_div

METHODS = ("corrected", "published", "published-raw-time")
OMNIBUS_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_SHOWN_PATHS = 32
_SLOPE_STEPS = (2.5,)  # in standard errors
_MIN_INFORMATION = 10.0  # roughly, expected deaths in the smaller of the groups that f compares


class AftTest(NamedTuple):
    """Suprema of the absolute value of W for each function, over the whole range or each quartile."""

    observed: Array  #: (functions, ranges)
    resampled: Array  #: (resamples, functions, ranges)
    time: Array  #: (n,) transformed times, rising
    process: Array  #: (n, functions) W there
    paths: Array  #: (functions, n, up to 32) the first resampled processes


class _Problem(NamedTuple):
    f: Array
    fit: AftFit
    data: AftData
    weight: str
    of_f: Ranked
    of_X: Ranked
    shares: Array  # each episode's share of U
    leaves: Array  # `leaving` of (1, f), in position order
    units: Array  # whose multiplier each position takes


class _Resampler(NamedTuple):
    """sqrt(n) W* and how it is judged. All but `paths` are (functions, n)."""

    paths: Callable[[Array], Callable[[Array], Array]]  # from a column of f, then a block's number, to tiled paths
    sd: Array
    usable: Array  # the times that a standardised or quartile statistic looks at
    adjustment: Array  # a factor on the resampled paths in those statistics


def _process(ranked: Ranked) -> Array:
    return running_sum(ranked.deaths[:, None] * ranked.deviations)


def _corrected(key: Array, problem: _Problem, blocks: int, size: int) -> _Resampler:
    f, fit, data, weight, of_f, of_X, shares, leaves, units = problem
    steps = jnp.linalg.cholesky(fit.covariance)

    def centre(ranked: Ranked) -> Array:
        return ranked.deaths @ ranked.risk.time / jnp.sum(ranked.deaths)

    def moved_process(coef: Array) -> Array:
        # Lining up the two time scales changes no limit, and takes most of the noise out of the difference.
        moved = rank(coef, data, f)
        count = count_up_to(moved.risk.time, of_f.risk.time + (centre(moved) - centre(of_f)), 0, len(f))
        return take(jnp.pad(_process(moved), ((1, 0), (0, 0))), count)

    slopes = central_slope(moved_process, fit.coef, steps, _SLOPE_STEPS)
    a = slopes.T @ jnp.linalg.solve(steps.T @ fit.slope @ steps, steps.T)  # s(t)' D^-1: (functions, n, p)
    words = take(jax.random.bits(key, (len(units) * blocks,), word_type()).reshape(-1, blocks), units)

    def paths(column: Array) -> Callable[[Array], Array]:
        process = multiplied_process(of_f, leaves, column, a[column], sort_rows(shares, of_f.risk))
        return lambda block: process(signs(tiled(words)[:, :, block, None], size, f.dtype))

    def judge(column: Array) -> tuple[Array, Array, Array]:
        own = f[:, column], of_f.means[:, column], a[column], of_X, data
        expected, information = expected_variance(*own, weight)
        size = safe_divide(data.weights @ own[0] ** 4, data.weights @ own[0] ** 2)
        usable = information >= jnp.minimum(_MIN_INFORMATION * size, information[-1] / 2)
        ratio = jnp.minimum(safe_divide(expected, observed_variance(*own, shares)), 9)
        # Shrinking in full would be too bold: sums of a few random signs have lighter tails than W has.
        ratio = jnp.maximum(ratio, jnp.sqrt(ratio))
        return jnp.sqrt(jnp.maximum(expected, jnp.max(expected) / 16)), usable, jnp.sqrt(ratio)

    return _Resampler(paths, *lax.map(judge, jnp.arange(f.shape[1])))


def _published(key: Array, problem: _Problem, blocks: int, size: int, raw_time: bool) -> _Resampler:
    f, fit, data, weight, ranked, _, shares, leaves, units = problem
    density, none = density_term(ranked, f, fit, data, raw_time), shares[:, :0]

    def paths(block: Array) -> Array:
        G = take(jax.random.normal(jax.random.fold_in(key, block), (len(units), size), f.dtype), units)
        scores = G.T @ sort_rows(shares, ranked.risk)
        terms = batch_map(lambda U: estimation_terms(U, ranked, density, fit, data, weight), scores)
        return lax.map(
            lambda k: multiplied_process(ranked, leaves, k, none, none)(tiled(G)) + tiled(terms[:, :, k].T),
            jnp.arange(f.shape[1]),
        )

    stored = lax.map(paths, jnp.arange(blocks))
    sd = jnp.std(stored, axis=(0, 4)).reshape(f.shape[1], -1)[:, : len(f)]
    return _Resampler(
        lambda column: lambda block: stored[block, column], sd, sd > 1e-9 * jnp.max(sd), jnp.ones_like(sd)
    )


def aft_tests(
    key: Array,
    f: ArrayLike,
    fit: AftFit,
    data: AftData,
    weight: str,
    n_resamples: int,
    method: str,
    variants: tuple,
    cluster: ArrayLike | None = None,
) -> list[AftTest]:
    """`aft_test` for several (standardized, quartiles) on the same resamples."""
    check_option("method", method, METHODS)
    f = jnp.where(data.weights[:, None] != 0, jnp.asarray(f, data.X.dtype), 0)
    of_f, of_X = rank(fit.coef, data, f), rank(fit.coef, data, data.X)
    blocks = ceil_div(n_resamples, 8 * word_type().itemsize)  # a block's signs are the bits of one word
    leaves = sort_rows(leaving(with_ones(f), data), of_f.risk)
    cluster = None if cluster is None else jnp.asarray(cluster, jnp.int32)
    units = sort_rows(subject_numbers(data) if cluster is None else cluster, of_f.risk)
    shares = score_shares(of_X, data, weight)
    # Steps in the coefficients are sized by the variance that the multipliers give them.
    fit = fit._replace(covariance=slope_sandwich(fit.slope, observed_score_variance(shares, data, cluster)))
    task = key, _Problem(f, fit, data, weight, of_f, of_X, shares, leaves, units), blocks, ceil_div(n_resamples, blocks)
    resampler = _corrected(*task) if method == "corrected" else _published(*task, method == "published-raw-time")
    n = jnp.sum(leaves[:, 0])
    is_end = ends_time(of_f.risk)
    process = _process(of_f)
    quartile = jnp.clip(jnp.floor(4 * (n - of_f.at_risk) / n + 1e-6), 0, 3)

    def suprema(values: Array, column: Array, is_resampled: bool) -> list[Array]:
        found = []
        for standardized, quartiles in variants:
            scale = safe_divide(jnp.ones_like(quartile), resampler.sd[column]) if standardized else 1 / jnp.sqrt(n)
            if standardized or quartiles:
                scale = jnp.where(
                    resampler.usable[column], scale * (resampler.adjustment[column] if is_resampled else 1), 0
                )
            ranges = [is_end & (quartile == k) for k in range(4)] if quartiles else [is_end]
            found.append(jnp.stack([largest_size(values, jnp.where(inside, scale, 0)) for inside in ranges], axis=1))
        return found

    def resample(column: Array) -> tuple[list[Array], list[Array], Array]:
        paths = resampler.paths(column)
        drawn = batch_map(lambda block: suprema(paths(block), column, True), jnp.arange(blocks))
        shown = paths(jnp.int32(0))
        shown = shown.reshape(-1, shown.shape[2])[: len(f), :_SHOWN_PATHS]
        return suprema(tiled(process[:, column, None]), column, False), drawn, shown

    observed, resampled, shown = lax.map(resample, jnp.arange(f.shape[1]))
    pictures = jnp.exp(of_f.risk.time), process / jnp.sqrt(n), shown / jnp.sqrt(n)
    return [
        AftTest(own[:, 0], drawn.reshape(len(own), -1, own.shape[2]).swapaxes(0, 1)[:n_resamples], *pictures)
        for own, drawn in zip(observed, resampled)
    ]


def _weight_of_fit(fit: AftFit, weight: str | None = None, **_: object) -> dict[str, str]:
    own = getattr(fit, "weight", weight or "gehan")
    if weight not in (None, own):
        raise ValueError(f"The fit has the weight {own!r}, not {weight!r}. Leave weight out.")
    return {"weight": own}


@public(
    "weight",
    "n_resamples",
    "method",
    "standardized",
    "quartiles",
    shapes={"f": "nk"},
    implied=_weight_of_fit,
    valid=lambda fit, cluster, **_: has_numbered_clusters(cluster) & ~jnp.any(jnp.isnan(fit.coef)),
    derivatives_at="none",
)
def aft_test(
    key: Array,
    f: ArrayLike,
    fit: AftFit,
    data: AftData,
    weight: str = "gehan",
    n_resamples: int = 1000,
    method: str = "corrected",
    *,
    standardized: bool = False,
    quartiles: bool = False,
    cluster: ArrayLike | None = None,
) -> AftTest:
    """Observed and resampled suprema, with all multipliers as one batch. `aft_p_value` turns them into a p-value.

    Args:
        f: (n, functions) each episode's weight in W, such as 1(Z <= z). It may depend on the past only.
        weight: unless given, the fit's own.
        cluster: as given to `aft_fit`.
        method: "corrected" uses random signs as multipliers. "published" is the printed procedure, with normal
            multipliers, kernel densities and a new estimate for each resample; it does not hold its level.
            "published-raw-time" is the same with kernels on time itself, not on its logarithm.
        standardized, quartiles: these look closely at times with few deaths. So the corrected test skips the earliest
            times, and rescales the resampled paths from their observed variance to the expected one.

    Source: Novak.

    >>> from survjax import core
    >>> x = jnp.arange(40.0) % 2
    >>> data = core.aft_data(x[:, None], jnp.exp(x + jnp.sin(jnp.arange(40.0) ** 2)), jnp.ones(40))
    >>> core.aft_test(jax.random.key(0), x[:, None], core.aft_fit(data), data, n_resamples=20).resampled.shape
    (20, 1, 1)
    """
    return aft_tests(key, f, fit, data, weight, n_resamples, method, ((standardized, quartiles),), cluster)[0]


@public(
    "method",
    shapes={"among": "k"},
    valid=lambda test, **_: ~jnp.isnan(jnp.sum(test.observed) + jnp.sum(test.resampled)),
)
def aft_p_value(test: AftTest, method: str = "corrected", *, among: ArrayLike | None = None) -> Array:
    """The p-value of the most extreme supremum, over quartiles and over the functions that `among` marks.

    Each supremum is centred and scaled by its own resamples, and the largest is referred to the resamples' largest.
    "published" takes the smallest of the separate p-values with no allowance, as the paper's rule for quartiles does.

    Args:
        test: from `aft_test`.

    Source: Novak.

    >>> from survjax import core
    >>> observed, resampled = jnp.full((1, 1), 8.5), jnp.arange(1.0, 10).reshape(9, 1, 1)
    >>> round(float(core.aft_p_value(core.AftTest(observed, resampled, None, None, None))), 2)
    0.2
    """
    check_option("method", method, METHODS)
    values = jnp.concatenate([test.observed[None], test.resampled])
    sd = jnp.std(values, axis=0, keepdims=True)
    used = (sd > 0) if among is None else (sd > 0) & jnp.asarray(among)[None, :, None]
    if method != "corrected":
        return jnp.min(jnp.where(used[0], jnp.mean(values[1:] >= values[:1], axis=0, dtype=values.dtype), 1))
    largest = jnp.max(
        jnp.where(used, safe_divide(values - jnp.mean(values, axis=0, keepdims=True), sd), -jnp.inf), axis=(1, 2)
    )
    return jnp.mean(largest >= largest[0], dtype=values.dtype)
