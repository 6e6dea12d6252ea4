"""A study of your own: a hazard ratio shrinks when a covariate is left out.

Run: python -m experiments.research.own_study
"""

import jax
import jax.numpy as jnp

import survjax as sj
from survjax import core


def simulate(key: jax.Array, design: dict) -> dict:
    """One trial, analysed without its frailty."""
    frailty_key, time_key = jax.random.split(key)
    treated, frailty = jnp.arange(design["n"]) % 2, design["sd"] * jax.random.normal(frailty_key, (design["n"],))
    time = jax.random.exponential(time_key, treated.shape) * jnp.exp(0.5 * treated - frailty)
    fit = core.cox_fit(treated[:, None], core.risk_sets(jnp.minimum(time, 2), time <= 2))
    covered = jnp.abs(fit.coef[0] + 0.5) <= 1.96 * jnp.sqrt(fit.covariance[0, 0])
    return {"coef": fit.coef[0], "covered": covered, "status": fit.status}


def main(replicates: int = 5000, out: str | None = "results/own_study") -> sj.studies.StudyResult:
    """Run, or resume, the study."""
    result = sj.studies.run(simulate, [{"n": 400, "sd": sd} for sd in (0.0, 1.0, 2.0)], replicates, out=out)
    print(result)
    return result


if __name__ == "__main__":
    main()
