"""The study of docs/guides/paper.md, both ways, with the data sets that each draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import survjax as sj
from survjax import core

DESIGN = {"n": 500, "confounding": 0.8, "effect": -0.4}


def draw_table(rng: np.random.Generator, design: dict) -> pd.DataFrame:
    """One data set, from a NumPy generator."""
    age = rng.normal(size=design["n"])
    trt = 1 * (rng.logistic(size=age.shape) < design["confounding"] * age)
    life = rng.weibull(1.5, age.shape) * np.exp(-(design["effect"] * trt + 0.7 * age) / 1.5)
    end = rng.uniform(0, 3, age.shape)
    return pd.DataFrame({"time": np.minimum(life, end), "event": life <= end, "trt": trt, "age": age})


def with_formulas(rng: np.random.Generator, design: dict) -> dict:
    """One replicate in plain Python."""
    data = draw_table(rng, design)
    fits = {
        "crude": sj.coxph("Surv(time, event) ~ trt", data),
        "standardised": sj.coxph("Surv(time, event) ~ trt + age", data),
        "weighted": sj.coxph("Surv(time, event) ~ trt", data, weights=sj.treatment_weights("trt ~ age", data)),
        "spline": sj.royston_parmar("Surv(time, event) ~ trt + age", data, df=3),
    }
    found = {}
    for name, fit in fits.items():
        gap = fit.standardize("trt", 1.0).compare().iloc[0]
        found |= {f"{name}.b": gap["estimate"], f"{name}.se": gap["se"]}
    return found


def draw_arrays(key: jax.Array, design: dict) -> dict[str, jax.Array]:
    """One data set, from a JAX key."""
    keys = jax.random.split(key, 4)
    age = jax.random.normal(keys[0], (design["n"],))
    trt = jax.random.bernoulli(keys[1], jax.nn.sigmoid(design["confounding"] * age))
    life = core.simulate_times(keys[2], core.Weibull(1.5), design["effect"] * trt + 0.7 * age)
    end = jax.random.uniform(keys[3], age.shape, maxval=3)
    return {"time": jnp.minimum(life, end), "event": life <= end, "trt": trt, "age": age}


def with_arrays(key: jax.Array, design: dict) -> dict:
    """One replicate as a pure function."""
    time, event, trt, age = draw_arrays(key, design).values()
    X, risk, arms = jnp.column_stack([trt, age]), core.risk_sets(time, event), {0: [0, 1]}
    knots = core.spline_knots(time, 3, event, log=True)
    fits = {
        "crude": core.cox_standardize(X[:, :1], risk, arms, 1.0),
        "standardised": core.cox_standardize(X, risk, arms, 1.0),
        "weighted": core.cox_standardize(X[:, :1], risk, arms, 1.0, estimated=core.treatment_weights(X[:, 1:], trt)),
        "spline": core.parametric_standardize(X, time, event, arms, 1.0, dist="hazard", knots=knots),
    }
    found = {}
    for name, fit in fits.items():
        found |= {f"{name}.b": fit.difference[0], f"{name}.se": fit.difference_se[0]}
    return found


def means(job: str, size: int) -> pd.Series:
    """Each method's mean estimate and mean standard error, in percent."""
    function, jit = (with_formulas, False) if job == "paper_formulas" else (with_arrays, True)
    return 100 * sj.studies.run(function, DESIGN, size, jit=jit, progress=False).table["mean"]


def data_sets(job: str, size: int) -> pd.DataFrame:
    """Those that `means` draws, one after another, for a peer."""
    if job == "paper_formulas":
        seeds = (np.random.SeedSequence(0, spawn_key=(0, number)) for number in range(size))
        table = pd.concat([draw_table(np.random.default_rng(seed), DESIGN) for seed in seeds], ignore_index=True)
    else:
        with jax.enable_x64(True):
            key = jax.random.fold_in(jax.random.key(0), 0)
            drawn = jax.vmap(lambda number: draw_arrays(jax.random.fold_in(key, number), DESIGN))(jnp.arange(size))
        table = pd.DataFrame({name: np.ravel(values) for name, values in drawn.items()})
    return table.rename(columns={"trt": "x0", "age": "x1"}).assign(set=np.arange(size).repeat(DESIGN["n"]))
