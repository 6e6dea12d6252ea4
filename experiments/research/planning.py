"""The level of trials with interim looks, and the coverage of the interval of `studies.solve`.

Run: python -m experiments.research.planning
"""

from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import survjax as sj
from survjax import core

FRACTIONS = np.array([1, 2, 3]) / 3


def sequential_trial(key: jax.Array, design: dict) -> dict[str, jax.Array]:
    """Whether a trial with no effect stops for efficacy at any of three looks, the last at 60% of its patients."""
    life_key, trial_key = jax.random.split(key)
    arms = jax.nn.one_hot(jnp.arange(design["n"]) % 2, 2)
    lifetimes = core.simulate_times(life_key, core.Exponential(0.05), jnp.zeros(design["n"]))
    trial = core.simulate_trial(trial_key, lifetimes, accrual=12.0)

    def look(events: jax.Array) -> jax.Array:
        seen = core.cut_trial(*trial, events=events)
        return core.logrank(arms, core.risk_sets(seen.time, seen.event), seen.weights).z[0]

    z = jax.vmap(look)(np.round(0.6 * design["n"] * FRACTIONS))
    return {name: jnp.any(z > bounds) for name, bounds in design["bounds"].items()}


def z_test(key: jax.Array, design: dict) -> dict[str, jax.Array]:
    """A one-sided test of a normal mean, whose power has a closed form."""
    rows = jnp.arange(design["n_max"]) < design["n"]
    z = jnp.sum(rows * (design["effect"] + jax.random.normal(key, rows.shape))) / jnp.sqrt(design["n"])
    return {"rejects": z > NormalDist().inv_cdf(0.975)}


def coverage(searches: int, replicates: int) -> dict[str, float]:
    """In percent, of the sample size and of the effect that give 90% power."""
    needed = NormalDist().inv_cdf(0.975) + NormalDist().inv_cdf(0.9)
    problems = {"n": ((20, 600), (needed / 0.2) ** 2), "effect": ((0.0, 1.0), needed / 10)}
    found = dict.fromkeys(problems, 0.0)
    for key, (between, truth) in problems.items():
        design, options = {"n": 100, "effect": 0.2}, {"traced": "n", "progress": False}
        for seed in range(searches):
            own = sj.studies.solve(z_test, design, key, {"rejects": 0.9}, between, replicates, seed, **options)
            found[key] += 100 * (own.lower <= truth <= own.upper) / searches
    return found


def main(replicates: int = 100_000, searches: int = 200) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both tables, in percent."""
    bounds = {name: np.asarray(core.spending_bounds(FRACTIONS, 0.025, name)) for name in ("obrien-fleming", "pocock")}
    trials = sj.studies.run(sequential_trial, [{"n": n, "bounds": bounds} for n in (100, 400)], replicates)
    levels = 100 * trials.table.pivot_table("mean", "n", "statistic")
    covered = pd.DataFrame({each: coverage(searches, each) for each in (200, 2000)})
    print(levels.round(2), covered.round(1), sep="\n\n")
    return levels, covered


if __name__ == "__main__":
    main()
