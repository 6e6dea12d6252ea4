"""Novak's study of the level and power of his test, with the test as published and as corrected."""

import itertools
from functools import cache, partial
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from survjax import core
from survjax.core.aft.goodness import METHODS, OMNIBUS_QUANTILES, aft_tests
from survjax.core.aft.score import WEIGHTS
from survjax.core.risk.device_sort import coarse_risk_sets
from survjax.runtime.programs import run_compiled
from survjax.studies.config import Config, StudyError, as_list, load_config, one_of, real_number, whole_number
from survjax.studies.results import StudyReport, StudyResult, describe, succeeded
from survjax.studies.runner import run_builtin
from survjax.studies.running.source import Options, Out
from survjax.trees import Json

# Two slips in the generators would give the paper's Tab. 3 and 4. That is an inference. Each stands for a truth.
SLIPS = {"slipped-cox-jump": "cox-jump", "slipped-omitted-jump": "omitted-jump"}
TRUTHS = ("aft", "cox", "aft-jump", "cox-jump", "omitted-jump", *SLIPS)
FUNCTIONS = {"x median": (1, 0.5), "x 10%": (1, 0.1), "1 median": (0, 0.5), "1 10%": (0, 0.1)}  # power of Z, quantile
STATISTICS = {
    "plain": (False, False),
    "standardized": (True, False),
    "plain quartiles": (False, True),
    "standardized quartiles": (True, True),
}
_BASELINE = core.LogNormal(5.0, 1.0)
_KEYS = ["truth", "n", "censoring", "f", "statistic"]


def aft_power(
    config: Config = None,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    out: Out = None,
    overwrite: bool = False,
    progress: bool = True,
) -> StudyReport:
    """The share of samples in which the test rejects. Print the result to see it beside the paper's.

    Args:
        config: a TOML file, a dict, or one of "aft-tab1" (the default) to "aft-tab4", "aft-slips" and "aft-null".

    The designs are Novak's. Other arguments are as in `run`.

    >>> import survjax as sj
    >>> cell = {"n": 50, "censoring": 0, "f": "1 median", "statistics": "plain", "methods": "corrected"}
    >>> len(sj.studies.aft_power(cell, replicates=2, progress=False).table)
    1
    """
    options = Options(out, overwrite, progress, config=config)
    config = _checked(load_config(config, "aft-tab1", "aft-power", replicates=replicates, seed=seed))
    shared = {key: config[key] for key in ("resamples", "alpha", "weight")}
    shared |= {key: ",".join(config[key]) for key in ("f", "statistics", "methods")}
    designs = [
        {"truth": truth, "n": n, "censoring": share, **censoring_law(truth, share), **shared}
        for truth, share in itertools.product(config["truth"], config["censoring"])
        for n in config["n"]
    ]
    return run_builtin(simulate, designs, config, partial(_report, config), options)


def lifetimes(key: Array, truth: str, n: int) -> tuple[Array, Array]:
    """The covariate (Z, or the time of its jump) and the lifetime. The baseline is lognormal(5, 1), and beta is 1."""
    covariate_key, time_key, omitted_key = jax.random.split(key, 3)
    normal = jax.random.normal(covariate_key, (n,))
    model = "ph" if truth.startswith("cox") else "aft"
    draw = partial(core.simulate_times, time_key, _BASELINE, model=model)
    sign = 1 if model == "ph" else -1  # beta shortens life in both models
    if not truth.endswith("jump"):
        return 3 + normal, draw(sign * (3 + normal))
    jump = jnp.exp(-1) + jnp.exp(4 + normal)
    if truth == "slipped-cox-jump":  # the formula for times past the jump, applied to everyone
        at_jump = _BASELINE.cumulative_hazard(jump)
        exposure = _BASELINE.cumulative_hazard(draw(jnp.zeros(n)))
        return jump, _BASELINE.time_at(at_jump + (exposure - at_jump) / jnp.e)
    if "omitted" not in truth:
        return jump, draw(jnp.zeros(n), jump=jump, jump_effect=sign)
    omitted = -3 - jax.random.normal(omitted_key, (n,))
    if truth == "slipped-omitted-jump":  # the whole life is rescaled, but not the recorded time of the jump
        return jump, jnp.exp(omitted) * draw(jnp.zeros(n), jump=jump, jump_effect=sign)
    return jump, draw(omitted, jump=jump, jump_effect=sign)


def _log_lifetimes(truth: str) -> Array:
    return jnp.log(lifetimes(jax.random.key(0), truth, 2**16)[1])


def censoring_law(truth: str, share: float) -> dict[str, float]:
    """The paper gives only the share. Censoring here is independent and lognormal, with the lifetimes' own spread."""
    if not share:
        return {"censoring_mean": np.inf, "censoring_sd": 1.0}
    log_time = run_compiled(_log_lifetimes, truth)
    gaps = log_time - log_time.std() * np.random.default_rng(0).normal(size=len(log_time))
    return {
        "censoring_mean": round(float(np.quantile(gaps, 1 - share)), 4),
        "censoring_sd": round(float(log_time.std()), 4),
    }


def draw(key: Array, design: Json) -> tuple[Array, Array, Array]:
    """The covariate, the time and the event indicator."""
    keys = jax.random.split(key)
    covariate, lifetime = lifetimes(keys[0], design["truth"], design["n"])
    follow_up = jnp.exp(design["censoring_mean"] + design["censoring_sd"] * jax.random.normal(keys[1], lifetime.shape))
    return covariate, jnp.minimum(lifetime, follow_up), lifetime <= follow_up


def simulate(key: Array, design: Json) -> dict[str, Array]:
    """Whether each variant of the test rejects one sample."""
    data_key, test_key = jax.random.split(key)
    covariate, time, event = draw(data_key, design)
    chosen = {
        name: [(0, q) for q in OMNIBUS_QUANTILES] if name == "omnibus" else [FUNCTIONS[name]]
        for name in design["f"].split(",")
    }
    functions = list(dict.fromkeys(itertools.chain(*chosen.values())))
    rising = coarse_risk_sets(covariate, jnp.ones_like(event)).time
    f = jnp.stack(
        [covariate**power * (covariate <= rising[int(q * (len(time) - 1))]) for power, q in functions], axis=1
    )
    if design["truth"].endswith("jump"):
        data = core.aft_data(f[:, :0], time, event, jumps=covariate[:, None])
        f = jnp.repeat(f, 2, axis=0)
    else:
        data = core.aft_data(covariate[:, None], time, event)
    fit = core.aft_fit(data, design["weight"], tolerance=0.1)
    found = {"status": fit.status}
    for method in design["methods"].split(","):
        statistics = design["statistics"].split(",")
        variants = tuple(STATISTICS[statistic] for statistic in statistics)
        tests = aft_tests(test_key, f, fit, data, design["weight"], design["resamples"], method, variants)
        among = np.array([[function in group for function in functions] for group in chosen.values()])
        for statistic, test in zip(statistics, tests):
            p_values = jax.vmap(lambda among: core.aft_p_value(test, method, among=among))(among)  # noqa: B023
            found |= {f"{method}, {name}, {statistic}": p <= design["alpha"] for name, p in zip(chosen, p_values)}
    return found


def _checked(config: Json) -> Json:
    choices = {"truth": TRUTHS, "f": (*FUNCTIONS, "omnibus"), "statistics": tuple(STATISTICS), "methods": METHODS}
    lists: dict[str, list] = {
        key: [one_of(v, key, allowed) for v in as_list(config[key], key)] for key, allowed in choices.items()
    }
    lists["n"] = [whole_number(n, "n", 20, 20_000) for n in as_list(config["n"], "n")]
    lists["censoring"] = [
        real_number(v, "censoring", 0, 0.9, "a share from 0 to 0.9") for v in as_list(config["censoring"], "censoring")
    ]
    resamples = whole_number(config["resamples"], "resamples", 19, 10_000)
    if set(lists["methods"]) != {"corrected"} and resamples * max(lists["n"]) > 10**7:
        raise StudyError("With the method 'published', 'resamples' times 'n' must not exceed 10,000,000.")
    checked: Json = {key: list(dict.fromkeys(values)) for key, values in lists.items()}
    checked["resamples"] = resamples
    checked["alpha"] = real_number(config["alpha"], "alpha", 1e-4, 0.5, "a level from 0.0001 to 0.5")
    checked["weight"] = one_of(config["weight"], "weight", WEIGHTS)
    return config | checked


@cache
def _published() -> dict[tuple, dict[str, float]]:
    with resources.files("survjax.studies").joinpath("published/novak.csv").open("rb") as file:
        return pd.read_csv(file).set_index(_KEYS[:-1]).to_dict("index")


def _report(config: Json, result: StudyResult) -> tuple[pd.DataFrame, str]:
    printed = _published() if config["alpha"] == 0.05 else {}
    rows = []
    methods = ["published", *(["published-raw-time"] if "published-raw-time" in config["methods"] else []), "corrected"]
    for design, values in zip(result.designs, result._values):
        good = succeeded(values)
        for name, statistic in itertools.product(config["f"], config["statistics"]):
            cell = design["truth"], design["n"], design["censoring"], name
            paper = printed.get((SLIPS.get(cell[0], cell[0]), *cell[1:]), {})
            row = dict(zip(_KEYS, (*cell, statistic))) | {"paper": paper.get(statistic, np.nan)}
            for method in methods:
                rejected = (
                    values[f"{method}, {name}, {statistic}"][good] if method in config["methods"] else np.zeros(0)
                )
                summary = describe(rejected)
                row |= {method: summary["mean"], f"{method}_mcse": summary["mcse"]}
            rows.append(row | {"failed": int((~good).sum())})
    table = pd.DataFrame(rows)
    shown = table[[*_KEYS, "paper", *methods]]
    head = f"Share of samples rejected at {config['alpha']:g}: in the paper, by our test as published, and as corrected"
    return table, f"{head}\n\n{shown.to_string(index=False, float_format='{:.3f}'.format, na_rep='-')}"
