"""No valid test reaches Novak's Tab. 3 in its stated design. Run: python -m experiments.power_bound

A test that holds its level under every AFT model holds it under the one nearest to the truth, a Cox model with a jump.
So it has no more power than the Neyman-Pearson test of that one model against the truth. Nothing is censored.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import stats

from survjax import core
from survjax.studies.novak import lifetimes

PAPER = {200: 0.442, 500: 0.984, 1000: 1.0}  # its standardised statistic


def true_log_density(time: np.ndarray, jump: np.ndarray) -> np.ndarray:
    """Of the lognormal baseline, with the hazard e times as large after the jump."""
    baseline = stats.lognorm(1, scale=np.exp(5))
    before = baseline.logsf(np.minimum(time, jump))
    return (
        baseline.logpdf(time) - baseline.logsf(time) + (time > jump) + before + np.e * (baseline.logsf(time) - before)
    )


def aft_log_density(theta: Array, time: Array, jump: Array, knots: Array) -> Array:
    """Of an AFT model whose log cumulative hazard is a natural spline in log time (Royston and Parmar 2002)."""

    def log_cumulative_hazard(time: Array) -> Array:
        u = jnp.log(jnp.minimum(time, jump) + jnp.exp(theta[0]) * jnp.maximum(time - jump, 0))
        cubes, share = jnp.maximum(u[:, None] - knots[None, :], 0) ** 3, (knots[-1] - knots[1:-1]) / jnp.ptp(knots)
        return (
            theta[1] + theta[2] * u + (cubes[:, 1:-1] - share * cubes[:, :1] - (1 - share) * cubes[:, -1:]) @ theta[3:]
        )

    value, slope = jax.jvp(log_cumulative_hazard, (time,), (jnp.ones_like(time),))
    return value + jnp.log(slope) - jnp.exp(value)


def main(size: int = 200_000, samples: int = 20_000) -> pd.DataFrame:
    """Print and return the bound at each sample size."""
    with jax.enable_x64(True):
        jump, time = map(np.asarray, lifetimes(jax.random.key(0), "cox-jump", size))
        knots = np.quantile(np.log(time), [0.0005, 0.02, 0.15, 0.5, 0.85, 0.98, 0.9995]) + 0.3
        start = jnp.zeros(len(knots) + 1).at[1:3].set(jnp.array([-5.0, 1.0]))
        nearest = core.maximize_likelihood(lambda *both: aft_log_density(*both).sum(), start, time, jump, knots)
        assert nearest.status == core.Status.CONVERGED
        ratios = true_log_density(time, jump) - np.asarray(aft_log_density(nearest.coef, time, jump, knots))
    rng, power = np.random.default_rng(0), {}
    for n in PAPER:
        # Under the AFT model a sample has exp(-log ratio) times the probability that it has under the truth.
        falling = -np.sort(-rng.choice(ratios, (samples, n)).sum(axis=1))
        power[n] = np.mean(np.cumsum(np.exp(-falling)) / samples <= 0.05)
    table = pd.DataFrame({"bound": power, "paper": PAPER}).rename_axis("n")
    print(f"Kullback-Leibler divergence a subject: {ratios.mean():.4f}\nPower at 5%:\n{table.round(2)}")
    return table


if __name__ == "__main__":
    main()
