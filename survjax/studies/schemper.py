"""Schemper and Henderson's (2000) Monte Carlo study of explained variation, their Table 2."""

import math
from functools import partial
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from survjax import core
from survjax.core.numerics.interpolation import NODE_BLOCK
from survjax.core.risk.device_sort import coarse_risk_sets
from survjax.core.simulation.times import times_at
from survjax.runtime.programs import run_compiled
from survjax.studies.config import Config, StudyError, as_list, check_keys, load_config, real_number, whole_number
from survjax.studies.results import StudyReport, StudyResult, describe, succeeded
from survjax.studies.runner import run_builtin
from survjax.studies.running.source import Options, Out
from survjax.trees import Json

X_RANGE = math.sqrt(3)  # X is uniform on (0, X_RANGE), so its standard deviation is 1/2
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_X, _PROBABILITY = (_NODES + 1) / 2 * X_RANGE, _WEIGHTS / 2


def table2(
    config: Config = None,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    out: Out = None,
    overwrite: bool = False,
    progress: bool = True,
) -> StudyReport:
    """Simulate, fit and measure every cell of Table 2. Print the result to see it beside the published table.

    Args:
        config: a TOML file or a dict. Keys that it leaves out come from configs/table2.toml.
        out: a folder for table2.csv, the config and checkpoints. Nothing is written without it.

    The design is that of Schemper and Henderson (2000). Other arguments are as in `run`.

    >>> import survjax as sj
    >>> cells = {"n": 200, "cells": [{"R": 8, "censoring": 0.5}]}
    >>> sj.studies.table2(cells, replicates=5, progress=False).result.n_failed
    0
    """
    options = Options(out, overwrite, progress, config=config)
    config = _checked(load_config(config, "table2", "table2", replicates=replicates, seed=seed))
    cells = [(cell["R"], cell.get("tau") or tau_for(cell["R"], cell["censoring"])) for cell in config["cells"]]
    # Three nodes for each unit that eta spans keep the interpolation error far below the Monte Carlo error.
    span = max(abs(math.log(R)) for R, _ in cells) * X_RANGE
    nodes = NODE_BLOCK * max(math.ceil(3 * span / NODE_BLOCK), 3)
    arms = [(config["n"][-1], 0.0)] + [(n, 1.0) for n in config["n"]]
    designs = [
        {"R": R, "tau": tau, "n": n, "staggered": staggered, "nodes": nodes}
        for R, tau in cells
        for n, staggered in arms
    ]
    return run_builtin(simulate, designs, config, partial(_report, cells, config["n"]), options)


def draw(key: Array, design: Json) -> tuple[Array, Array, Array]:
    """X, time and event. The hazard is R^-X; follow-up is tau, or uniform up to it if `staggered`."""
    uniform = jax.random.uniform(key, (3, design["n"]))
    x = uniform[0] * X_RANGE
    lifetime = times_at(-jnp.log1p(-uniform[1]), core.Exponential(1.0), -jnp.log(design["R"]) * x)
    follow_up = design["tau"] * (1 - design["staggered"] * uniform[2])
    return x, jnp.minimum(lifetime, follow_up), lifetime <= follow_up


def simulate(key: Array, design: Json) -> dict[str, Array]:
    """One data set's measures."""
    x, time, event = draw(key, design)
    risk = coarse_risk_sets(time, event)
    # No two deaths are tied, so Breslow's rule is exact.
    fit = core.cox_fit(x[:, None], risk, ties="breslow", init=-jnp.log(design["R"])[None])
    measures = core.explained_variation(x * fit.coef[0], risk, grid="all", nodes=design["nodes"])
    statistics = {name: getattr(measures, name) for name in ("V", "Vw", "V1", "V2")}
    return statistics | {"censored": jnp.mean(~event, dtype=float), "status": fit.status}


def tau_for(R: float, censoring: float) -> float:
    """The tau at which follow-up uniform on (0, tau) censors this share of the population."""
    if censoring == 0:
        return math.inf
    low, high = -100.0, 100.0
    for _ in range(80):
        middle = (low + high) / 2
        exposure = math.exp(middle) * R**-_X
        low, high = (middle, high) if _PROBABILITY @ (-np.expm1(-exposure) / exposure) > censoring else (low, middle)
    return math.exp(low)


def _checked(config: Json) -> Json:
    cells = []
    for number, cell in enumerate(as_list(config["cells"], "cells"), start=1):
        check_keys(cell, ["R", "tau", "censoring"], f"entry {number} of 'cells'")
        if "R" not in cell or ("tau" in cell) == ("censoring" in cell):
            raise StudyError(f"Entry {number} of 'cells' needs 'R', and one of 'tau' and 'censoring'.")
        limits = {
            "R": (1e-6, 1e6, "a relative hazard from 1e-6 to 1e6"),
            "tau": (1e-300, math.inf, "a positive number or inf"),
            "censoring": (0, 0.999, "a share from 0 to 0.999 (0.5 for 50%)"),
        }
        try:
            cells.append({key: real_number(cell[key], key, *limits[key]) for key in limits if key in cell})
        except StudyError as error:
            raise StudyError(f"In entry {number} of 'cells', {error}") from None
    sizes = sorted({whole_number(n, "n", 5, 10**6) for n in as_list(config["n"], "n")})
    return config | {"n": sizes, "cells": cells}


def _report(cells: list[tuple[float, float]], sizes: list[int], result: StudyResult) -> tuple[pd.DataFrame, str]:
    arms = iter(result._values)
    rows = []
    for R, tau in cells:
        type1, *staggered = (next(arms) for _ in range(len(sizes) + 1))
        population = run_compiled(core.population_variation, -math.log(R) * _X, _PROBABILITY, tau)
        sources = {"pct_censored_type1": (type1, "censored"), "pop_V": population.V, "pop_Vw": population.Vw}
        sources |= {
            "type1_V": (type1, "V"),
            "type1_Vw": (type1, "Vw"),
            "pct_censored_admin": (staggered[-1], "censored"),
        }
        for n, arm in zip(sizes, staggered):
            sources |= {f"n{n}_V": (arm, "V"), f"n{n}_sd": (arm, "V")}
        sources |= {f"n{sizes[-1]}_{name}": (staggered[-1], name) for name in ("Vw", "V1", "V2")}
        row, errors = {"R": R, "tau": tau}, {}
        for column, source in sources.items():
            if isinstance(source, tuple):
                summary = describe(100 * source[0][source[1]][succeeded(source[0])])
                value, error = ("sd", "sd_mcse") if column.endswith("_sd") else ("mean", "mcse")
                row[column], errors[f"{column}_mcse"] = summary[value], summary[error]
            else:
                row[column] = 100 * float(source)
        rows.append(row | errors | {"failed": sum(int((~succeeded(arm)).sum()) for arm in (type1, *staggered))})
    table = pd.DataFrame(rows)
    return table, _beside_published(table)


def published_table2() -> pd.DataFrame:
    """Table 2 as printed, in percent."""
    with resources.files("survjax.studies").joinpath("published/table2.csv").open("rb") as file:
        return pd.read_csv(file)


def _beside_published(table: pd.DataFrame) -> str:
    published = published_table2().to_dict("records")
    columns = [column for column in table.columns[2:-1] if not column.endswith("_mcse")]
    heads = [column.replace("pct_censored_", "").split("_") for column in columns]
    lines = [
        "Schemper and Henderson (2000), Table 2, in percent: ours (published)",
        "pop: population. type1: censored at tau. admin, n...: follow-up uniform on (0, tau). %c: censored.",
        "",
        " " * 11 + "".join(f"{head[0]:>10}" for head in heads),
        f"{'R':>4}{'tau':>7}" + "".join(f"{[*head, '%c'][1]:>10}" for head in heads),
    ]
    for row in table.to_dict("records"):
        same = [p for p in published if p["R"] == row["R"] and math.isclose(p["tau"], row["tau"], rel_tol=0.015)]
        paper = same[0] if same else {}
        cells = [f"{row[column]:5.1f}" + (f" ({paper[column]:2d})" if column in paper else "") for column in columns]
        lines.append(f"{row['R']:4g} {row['tau']:6.3g}" + "".join(f"{cell:>10}" for cell in cells))
    return "\n".join(lines)
