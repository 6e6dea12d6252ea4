"""The rank score's three weights under three laws of error. Run: python -m experiments.efficient_weight"""

import jax
import jax.numpy as jnp
import pandas as pd

import survjax as sj
from survjax import core

WEIGHTS = ("gehan", "logrank", "efficient")
LAWS = ("normal", "extreme value", "logistic")


def simulate(key: jax.Array, design: dict) -> dict[str, jax.Array]:
    """Each weight's estimate of no effect, with 200 subjects of whom about a quarter are censored."""
    normal_key, uniform_key = jax.random.split(key)
    (x, end), u = jax.random.normal(normal_key, (2, 200)), jax.random.uniform(uniform_key, (200,))
    life = design["law"] @ jnp.stack([jax.scipy.special.ndtri(u), jnp.log(-jnp.log(u)), jnp.log(u / (1 - u)) / 2])
    data = core.aft_data(x[:, None], jnp.exp(jnp.minimum(life, end + 0.9)), life <= end + 0.9)
    fits = {weight: core.aft_fit(data, weight, tolerance=0.01) for weight in WEIGHTS}
    return {weight: fit.coef[0] for weight, fit in fits.items()} | {"status": fits["efficient"].status}


def main(replicates: int = 2000) -> pd.DataFrame:
    """Print and return each estimate's variance over that of Gehan's."""
    result = sj.studies.run(simulate, [{"law": law} for law in jnp.eye(len(LAWS))], replicates, progress=False)
    variances = pd.DataFrame([result.values(k)[list(WEIGHTS)].var() for k in range(len(LAWS))], LAWS)
    table = variances.div(variances["gehan"], axis=0)
    print(f"{table.round(2)}\n{result.n_failed} efficient fits failed.")
    return table


if __name__ == "__main__":
    main()
