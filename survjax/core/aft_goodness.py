"""Novak's goodness-of-fit test of an AFT model: sums of martingale residuals against resampled paths.

The observed process is W(t) = n^-1/2 sum_i f_i M_i(t). Under the model it is distributed as

    W*(t) = n^-1/2 [U_f^G(t) - s(t)' D^-1 U^G],    s(t) = d/dcoef sum_i f_i M_i(t),    D = dU/dcoef.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from survjax.core import aft_published
from survjax.core.aft import AftData, Ranked, leaving, rank, score_shares, subject_numbers
from survjax.core.aft_estimate import AftFit, central_slope
from survjax.core.batch import batch_map
from survjax.core.numerics import check_option, count_up_to, safe_divide, take
from survjax.core.risk import ends_time, sort_rows
from survjax.core.scan import running_sum
from survjax.core.terms import likelihood_terms

METHODS = ("corrected", "published")
OMNIBUS_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
BLOCK = 16  # resamples that share a pass over the rows
_PILOT_BLOCKS = 4
_SLOPE_STEPS = (2.5,)  # in standard errors
_MIN_INFORMATION = 5.0


class AftTest(NamedTuple):
    """Suprema of |W| by function and quartile; on the axis of length 2, plain and then standardised."""

    observed: Array  # (functions, 2, 4)
    resampled: Array  # (resamples, functions, 2, 4)
    time: Array  # (n,) transformed times, rising
    process: Array  # (n, functions) W there
    paths: Array  # (functions, n, 16) the first resampled processes


def _process(ranked: Ranked) -> Array:
    return running_sum(ranked.deaths[:, None] * ranked.deviations)


def _multiplied(G: Array, ranked: Ranked, column: Array, leaves: Array) -> Array:
    """U_f^G(t) of one function, for multipliers G (n, BLOCK) in position order."""
    mean, hazard = ranked.means[:, column], likelihood_terms(ranked.risk, ranked.hazard, "breslow").weight
    everyone, chosen = (running_sum(G * leaves[:, k, None], reverse=True) for k in (0, column + 1))
    own = ranked.deaths * ranked.deviations[:, column]
    return running_sum(G * own[:, None] - hazard[:, None] * (chosen - mean[:, None] * everyone))


def _corrected_paths(
    key: Array, ranked: Ranked, leaves: Array, units: Array, shares: Array, f: Array, fit: AftFit, data: AftData
) -> Callable:
    """A function from a block's number and a column of f to sqrt(n) W*, (n, BLOCK)."""
    steps = jnp.linalg.cholesky(fit.covariance)

    def centre(ranked: Ranked) -> Array:
        return ranked.deaths @ ranked.risk.time / jnp.sum(ranked.deaths)

    def moved_process(coef: Array) -> Array:
        # Lining up the two time scales changes no limit, and takes most of the noise out of the difference.
        moved = rank(coef, data, f)
        count = count_up_to(moved.risk.time, ranked.risk.time + (centre(moved) - centre(ranked)), 0, len(f))
        return take(jnp.pad(_process(moved), ((1, 0), (0, 0))), count)

    slopes = central_slope(moved_process, fit.coef, steps, _SLOPE_STEPS)
    influence = jnp.linalg.solve(steps.T @ fit.slope @ steps, steps.T @ shares.T)

    def paths(block: Array, column: Array) -> Array:
        bits = take(jax.random.bits(jax.random.fold_in(key, block), units.shape, jnp.uint32), units)
        G = jnp.where((bits[:, None] >> jnp.arange(BLOCK, dtype=jnp.uint32)[None, :]) & 1, 1, -1).astype(f.dtype)
        return _multiplied(G, ranked, column, leaves) - slopes[:, :, column].T @ (influence @ G)

    return paths


def _published_paths(
    key: Array,
    ranked: Ranked,
    leaves: Array,
    units: Array,
    shares: Array,
    f: Array,
    fit: AftFit,
    data: AftData,
    weight: str,
    blocks: int,
) -> Array:
    """sqrt(n) times the printed process: (blocks, functions, n, BLOCK)."""
    density = aft_published.density_term(ranked, f, fit, data)

    def paths(block: Array) -> Array:
        G = take(jax.random.normal(jax.random.fold_in(key, block), (len(units), BLOCK), f.dtype), units)
        terms = batch_map(lambda U: aft_published.estimation_terms(U, ranked, density, fit, data, weight), G.T @ shares)
        return lax.map(lambda column: _multiplied(G, ranked, column, leaves), jnp.arange(f.shape[1])) + terms.T

    return lax.map(paths, jnp.arange(blocks))


def _trimmed_scale(sd: Array, ranked: Ranked, f: Array, data: AftData) -> Array:
    """1 / sd, (n, functions), but zero until enough deaths have compared the groups for W to be near normal."""
    moments = running_sum(sort_rows(leaving(f**2, data), ranked.risk), reverse=True)
    variance = ranked.hazard[:, None] * take(moments, ranked.risk.first) - ranked.deaths[:, None] * ranked.means**2
    so_far = running_sum(variance)
    size = safe_divide(data.weights @ f**4, data.weights @ f**2)
    enough = so_far >= jnp.minimum(_MIN_INFORMATION * size, so_far[-1] / 2)[None, :]
    return jnp.where(enough, safe_divide(jnp.ones_like(sd), jnp.maximum(sd, jnp.max(sd, axis=0, keepdims=True) / 4)), 0)


@partial(jax.jit, static_argnames=("weight", "n_resamples", "method"))
def aft_test(
    key: Array,
    f: Any,
    fit: AftFit,
    data: AftData,
    weight: str = "gehan",
    n_resamples: int = 1000,
    method: str = "corrected",
    *,
    cluster: Any = None,
) -> AftTest:
    """Observed and resampled suprema, with all multipliers as one batch. `aft_p_value` turns them into a p-value.

    Args:
        f: (n, functions) each stretch's weight in W, such as 1(Z <= z). It may depend on the past only.
        weight, cluster: as given to `aft_fit`.
        method: "corrected" uses random signs as multipliers. "published" is the printed procedure, with normal
            multipliers, kernel densities and a new estimate for each resample; it does not hold its level.
    """
    check_option("method", method, METHODS)
    f = jnp.where(data.weights[:, None] != 0, jnp.asarray(f, data.X.dtype), 0)
    ranked, blocks, columns = rank(fit.coef, data, f), -(-n_resamples // BLOCK), jnp.arange(f.shape[1])
    risk, shares = ranked.risk, score_shares(rank(fit.coef, data, data.X), data, weight)
    leaves = sort_rows(leaving(jnp.pad(f, ((0, 0), (1, 0)), constant_values=1), data), risk)
    units = sort_rows(subject_numbers(data) if cluster is None else jnp.asarray(cluster), risk)
    parts = key, ranked, leaves, units, sort_rows(shares, risk), f, fit, data
    if method == "corrected":
        paths = _corrected_paths(*parts)

        def pilot(column: Array) -> Array:
            # Resamples of its own keep the scale independent of those that it is applied to.
            squares = lax.map(
                lambda block: jnp.mean(paths(2**30 + block, column) ** 2, axis=1), jnp.arange(_PILOT_BLOCKS)
            )
            return jnp.sqrt(jnp.mean(squares, axis=0))

        scale = _trimmed_scale(lax.map(pilot, columns).T, ranked, f, data)
    else:
        stored = _published_paths(*parts, weight, blocks)
        sd = jnp.std(stored, axis=(0, 3)).T
        scale = safe_divide(jnp.ones_like(sd), jnp.where(sd > 1e-9 * jnp.max(sd), sd, 0))

        def paths(block: Array, column: Array) -> Array:
            return stored[block, column]

    n = jnp.sum(leaves[:, 0])
    quartile = jnp.clip(jnp.floor(4 * (n - ranked.at_risk) / n + 1e-6), 0, 3)
    quartile = jnp.where(ends_time(risk), quartile, -1)

    def suprema(values: Array, column: Array) -> Array:
        sizes = jnp.abs(values) / jnp.sqrt(n), jnp.abs(values) * scale[:, column, None]
        return jnp.array(
            [[jnp.max(jnp.where(quartile[:, None] == k, size, 0), axis=0) for k in range(4)] for size in sizes]
        )

    process = _process(ranked)
    observed = lax.map(lambda column: suprema(process[:, column, None], column)[..., 0], columns)
    resampled = batch_map(lambda block: lax.map(lambda c: suprema(paths(block, c), c), columns), jnp.arange(blocks))
    resampled = jnp.moveaxis(resampled, -1, 1).reshape(-1, *observed.shape)[:n_resamples]
    first_paths = lax.map(lambda column: paths(jnp.int32(0), column), columns)
    return AftTest(observed, resampled, jnp.exp(risk.time), process / jnp.sqrt(n), first_paths / jnp.sqrt(n))


@partial(jax.jit, static_argnames=("standardized", "quartiles", "method"))
def aft_p_value(
    test: AftTest, standardized: bool = False, quartiles: bool = False, method: str = "corrected", *, among: Any = None
) -> Array:
    """The p-value of the most extreme supremum, over functions (those marked in `among`) and perhaps quartiles.

    Each supremum is centred and scaled by its own resamples, and the largest is referred to the resamples' largest.
    "published" takes the smallest of the separate p-values with no allowance, as the paper's rule for quartiles does.
    """
    check_option("method", method, METHODS)
    values = jnp.concatenate([test.observed[None], test.resampled])[:, :, int(standardized)]
    values = values if quartiles else jnp.max(values, axis=2, keepdims=True)
    sd = jnp.std(values, axis=0, keepdims=True)
    used = (sd > 1e-9) if among is None else (sd > 1e-9) & jnp.asarray(among)[None, :, None]
    if method == "published":
        return jnp.min(jnp.where(used[0], jnp.mean(values[1:] >= values[:1], axis=0), 1))
    largest = jnp.max(
        jnp.where(used, safe_divide(values - jnp.mean(values, axis=0, keepdims=True), sd), -jnp.inf), axis=(1, 2)
    )
    return jnp.mean(largest >= largest[0], dtype=values.dtype)
