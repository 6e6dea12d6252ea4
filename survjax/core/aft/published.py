"""Novak's resampled process exactly as printed, sign error included. It is here for reproduction only."""

import jax.numpy as jnp
from jax import Array, lax

from survjax.core.aft.fit import AftFit, solve_score, weighted_covariance
from survjax.core.aft.score import AftData, Ranked, leaving, log_times, over_episode, rank
from survjax.core.curves.baseline import accumulate
from survjax.core.numerics.arrays import previous, safe_divide, take
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.sets import sort_rows

_KERNEL_GRID = 128


def _density(points: Array, mass: Array) -> Array:
    """A Gaussian kernel estimate at `points`, with Silverman's bandwidth."""
    used = mass > 0
    sd = jnp.sqrt(weighted_covariance(jnp.where(used, points, 0)[:, None], mass)[0][0, 0])
    bandwidth = 1.06 * sd * jnp.sum(used) ** -0.2
    ends = jnp.min(jnp.where(used, points, jnp.inf)), jnp.max(jnp.where(used, points, -jnp.inf))
    grid = jnp.linspace(*ends, _KERNEL_GRID)
    heights = lax.map(lambda x: mass @ jnp.exp(-(((points - x) / bandwidth) ** 2) / 2), grid)
    return jnp.interp(points, grid, heights) / (bandwidth * (2 * jnp.pi) ** 0.5)


def _density_on_raw_time(points: Array, mass: Array) -> Array:
    """The same density of log time, from a kernel on time itself."""
    return jnp.exp(points) * _density(jnp.exp(points), mass)


def density_term(ranked: Ranked, f: Array, fit: AftFit, data: AftData, raw_time: bool = False) -> Array:
    """n (f_N(t) + the integral of f_Y dA) at each position: (n, functions, p). Densities are of log time."""
    risk, subjects = ranked.risk, leaving(jnp.ones_like(data.weights), data)
    survival = jnp.exp(running_sum(jnp.log1p(-jnp.minimum(ranked.hazard, 1 - 1e-7))))
    density = _density_on_raw_time if raw_time else _density
    failure_density = density(risk.time, previous(survival, 1) - survival)
    exit_density = density(risk.time, jnp.maximum(sort_rows(subjects, risk), 0) / jnp.sum(subjects))

    def summed_exposure(weights: Array) -> Array:
        """The sum of f_i Z_i, or for a jump of f_i (t - s_i)+ / t: the mean of Z over transformed time up to t."""
        values = (weights[:, None] * f)[:, :, None] * data.X[:, None, :]
        if data.continues is None:
            return jnp.sum(values, axis=0, keepdims=True)
        ends = jnp.exp(log_times(fit.coef, data))
        starts = ends - over_episode(ends, data)
        changes = over_episode(values, data) * (data.weights != 0)[:, None, None]
        order, time = jnp.argsort(starts), jnp.exp(risk.time)
        count = jnp.searchsorted(starts[order], time)
        level, lag = (jnp.cumsum(v[order], axis=0)[count - 1] for v in (changes, changes * starts[:, None, None]))
        return jnp.where((count > 0)[:, None, None], level - safe_divide(lag, time[:, None, None]), 0)

    died = data.event.astype(f.dtype)
    if data.continues is not None:
        died = running_sum(died, jnp.append(data.continues[1:], False), reverse=True)
    f_N = failure_density[:, None, None] * summed_exposure(data.weights * died)
    return f_N + accumulate((exit_density * ranked.hazard)[:, None, None] * summed_exposure(data.weights), risk)


def estimation_terms(score: Array, ranked: Ranked, density: Array, fit: AftFit, data: AftData, weight: str) -> Array:
    """The second and third terms of the printed process, times sqrt(n), when U^G is `score`: (n, functions)."""
    init = fit.coef + jnp.linalg.solve(fit.slope, score)
    coef, _, _ = solve_score(data, weight, score, init, jnp.linalg.cholesky(fit.covariance) / 8, 0.7)
    moved = rank(coef, data, data.X[:, :0])
    hazard = take(
        jnp.pad(running_sum(moved.hazard), (1, 0)), jnp.searchsorted(moved.risk.time, ranked.risk.time, side="right")
    )
    # S_f is constant from one position's time to the next, so the integral against the moved hazard is a sum.
    jumps = (ranked.hazard - (hazard - previous(hazard)))[:, None] * ranked.at_risk[:, None] * ranked.means
    # The paper's beta is minus our coefficient.
    return density @ (coef - fit.coef) - running_sum(jumps)
