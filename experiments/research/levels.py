"""The level of weighted log-rank tests, and the coverage of the infinitesimal jackknife, in small samples too.

Run: python -m experiments.research.levels
"""

import jax
import jax.numpy as jnp
import pandas as pd

import survjax as sj
from survjax import core


def null_trial(key: jax.Array, design: dict) -> dict[str, jax.Array]:
    """Whether each test rejects, in a trial with no effect that is cut when 70% of its patients have had an event."""
    life_key, trial_key = jax.random.split(key)
    rows = jnp.arange(design["n_max"])
    lifetimes = core.simulate_times(life_key, core.Exponential(jnp.log(2) / 12), jnp.zeros(len(rows)))
    trial = core.simulate_trial(trial_key, lifetimes, accrual=12.0, dropout=0.002)
    seen = core.cut_trial(*trial, rows < design["n"], events=0.7 * design["n"])
    groups = jax.nn.one_hot(jnp.minimum(rows % (design["ratio"] + 1), 1), 2)
    data = groups, core.risk_sets(seen.time, seen.event), seen.weights
    return {
        "log-rank": core.logrank(*data).p_value < 0.05,
        "FH(0, 1)": core.logrank(*data, gamma=1).p_value < 0.05,
        "MaxCombo": core.max_combo(*data).p_value < 0.05,
        "MaxCombo, less": core.max_combo(*data, alternative="less").p_value < 0.025,
        "MaxCombo, greater": core.max_combo(*data, alternative="greater").p_value < 0.025,
    }


def jackknifed(key: jax.Array, design: dict) -> dict[str, jax.Array]:
    """A log hazard ratio of 0.5, and the area under the control arm's curve up to 1, with 30% censored."""
    life_key, censoring_key = jax.random.split(key)
    arm = jnp.arange(design["n"]) % 2
    time, event, _ = core.censor(censoring_key, core.simulate_times(life_key, core.Exponential(), 0.5 * arm), 0.3)
    risk = core.risk_sets(time, event)

    def statistics(weights: jax.Array) -> dict[str, jax.Array]:
        mean = core.restricted_mean(risk, 1.0, jnp.where(arm == 0, weights, 0)).estimate[0]
        return {"cox": core.cox_fit(arm[:, None], risk, weights).coef[0], "mean": mean}

    found = core.infinitesimal_jackknife(statistics, len(arm))
    return {f"{name}.{part}": getattr(found, part)[name] for name in found.se for part in ("estimate", "se")}


def main(replicates: int = 100_000, sizes: tuple[int, ...] = (60, 200, 600)) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both tables, in percent. The jackknife gets a tenth of the replicates."""
    trials = sj.studies.run(null_trial, sj.studies.grid(ratio=[1, 2], n=sizes), replicates, traced=["n", "ratio"])
    levels = 100 * trials.table.pivot_table("mean", ["ratio", "n"], "statistic", sort=False)
    estimates = sj.studies.run(jackknifed, sj.studies.grid(n=sizes), replicates // 10)
    rows = estimates.performance("estimate", "se", {"cox": 0.5, "mean": 1 - float(jnp.exp(-1))})
    coverage = 100 * rows.pivot_table("coverage", "n", "method")
    print(levels.round(2).to_string(), coverage.round(1), sep="\n\n")
    return levels, coverage


if __name__ == "__main__":
    main()
