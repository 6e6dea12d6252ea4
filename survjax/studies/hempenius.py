"""Bias and interval coverage of Hempenius and Mulder's model, with a covariate that is measured at visits."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from survjax import core
from survjax.core.inference.tails import critical_value
from survjax.studies.config import Config, StudyError, as_list, check_keys, load_config, real_number, whole_number
from survjax.studies.results import StudyReport, StudyResult, describe, succeeded
from survjax.studies.runner import run_builtin
from survjax.studies.running.source import Options, Out
from survjax.trees import Json

TERMS = ("intercept", "treatment", "marker")


def competing_risks(
    config: Config = None,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    out: Out = None,
    overwrite: bool = False,
    progress: bool = True,
) -> StudyReport:
    """Simulate and fit the piecewise model. Keys that `config` leaves out come from configs/competing-risks.toml.

    The model is that of Hempenius and Mulder. Other arguments are as in `run`.

    >>> import survjax as sj
    >>> sj.studies.competing_risks({"n": 200}, replicates=5, progress=False).result.n_failed
    0
    """
    options = Options(out, overwrite, progress, config=config)
    config = _checked(load_config(config, "competing-risks", "competing-risks", replicates=replicates, seed=seed))
    truth = np.array([[cause[term] for term in TERMS] for cause in config["causes"]])
    designs = [
        {"n": n, "visits": config["visits"], "marker_step": config["marker_step"], "truth": truth} for n in config["n"]
    ]
    return run_builtin(simulate, designs, config, _report, options)


def simulate(key: Array, design: Json) -> dict[str, Array]:
    """One cohort's estimates. Visits are one unit apart; the marker starts standard normal and takes a random walk."""
    marker_key, failure_key = jax.random.split(key)
    n = design["n"]
    visits = design["visits"]
    truth = design["truth"]
    spread = jnp.where(jnp.arange(visits) > 0, design["marker_step"], 1)
    moves = jax.random.normal(marker_key, (n, visits)) * spread[None, :]
    X = jnp.stack([jnp.broadcast_to(jnp.arange(n)[:, None] % 2, moves.shape), jnp.cumsum(moves, axis=1)], axis=2)
    time, cause = core.simulate_piecewise(failure_key, truth[:, 0], truth[:, 1:], X, jnp.arange(visits + 1))
    left = time[:, None] - jnp.arange(visits)[None, :]
    causes = jnp.where(left <= 1, cause[:, None], 0).ravel()
    fit = core.piecewise_fit(X.reshape(-1, 2), jnp.clip(left, 0, 1).ravel(), causes, len(truth), (left > 0).ravel())
    error = jnp.column_stack([fit.intercept, fit.coef]) - truth
    se = jnp.sqrt(jnp.diagonal(fit.covariance, axis1=1, axis2=2))
    return {"error": error, "se": se, "covered": jnp.abs(error) <= critical_value(0.95) * se, "status": fit.status}


def _checked(config: Json) -> Json:
    causes = []
    for number, cause in enumerate(as_list(config["causes"], "causes"), start=1):
        check_keys(cause, list(TERMS), f"entry {number} of 'causes'")
        if missing := [term for term in TERMS if term not in cause]:
            raise StudyError(f"Entry {number} of 'causes' needs {missing[0]!r}.")
        causes.append(
            {term: real_number(cause[term], term, -20, 20, "a log rate or ratio from -20 to 20") for term in TERMS}
        )
    visits = whole_number(config["visits"], "visits", 1, 1000)
    return config | {
        "n": [whole_number(n, "n", 10, 10**7 // visits) for n in as_list(config["n"], "n")],
        "visits": visits,
        "marker_step": real_number(config["marker_step"], "marker_step", 0, 10, "a standard deviation from 0 to 10"),
        "causes": causes,
    }


def _report(result: StudyResult) -> tuple[pd.DataFrame, str]:
    rows = []
    for design, values in zip(result.designs, result._values):
        for (cause, term), truth in np.ndenumerate(design["truth"]):
            good = succeeded(values, f"error[{cause},{term}]")
            error, se, covered = (
                describe(values[f"{name}[{cause},{term}]"][good]) for name in ("error", "se", "covered")
            )
            rows.append(
                {"n": design["n"], "cause": cause + 1, "term": TERMS[term], "truth": truth}
                | {"bias": error["mean"], "bias_mcse": error["mcse"], "sd": error["sd"], "mean_se": se["mean"]}
                | {"coverage": covered["mean"], "coverage_mcse": covered["mcse"], "failed": int((~good).sum())}
            )
    table = pd.DataFrame(rows)
    shown = table.to_string(index=False, float_format="{:.3f}".format)
    return table, f"Piecewise competing risks: bias, and coverage of 95% intervals\n\n{shown}"
