"""The batches that are timed. Each makes its data, and returns a call that gives the numbers to compare."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import survjax as sj
from experiments.benchmarks.harness import formula
from experiments.benchmarks.inputs import simulated
from survjax import core

Call = Callable[[], list[ArrayLike]]


class Job(NamedTuple):
    """`title` has a place for the size, which is `full` with a card and `small` without."""

    title: str
    prepare: Callable[[int], Call]
    full: int
    small: int
    tolerance: float = 1e-6  # of float64 on two devices
    float32: float | None = None  # the tolerance in float32, if it is run so too
    scaling: int | None = None  # with a card, the size at which it is run on fewer cores


def _table(n: int, p: int) -> tuple[str, pd.DataFrame]:
    data = simulated(n, p, np.random.default_rng(0))
    return formula(data), data


def _table2(replicates: int) -> Call:
    def call() -> list[ArrayLike]:
        table = sj.studies.table2(replicates=replicates, progress=False).table
        return [table[name] for name in table.columns.drop(["R", "tau"])]

    return call


def _bootstrap(replicates: int) -> Call:
    fit = sj.coxph(*_table(20_000, 20))
    return lambda: [fit.bootstrap(replicates, progress=False).coef]


def _scan(count: int) -> Call:
    model, data = _table(10_000, 5)
    markers = np.random.default_rng(1).integers(3, size=(count, len(data)), dtype=np.int8).T
    return lambda: list(sj.cox_scan(model, data, markers, progress=False)[["coef", "se"]].to_numpy().T)


def _cox(n: int) -> Call:
    model, data = _table(n, 10)
    return lambda: list(sj.coxph(model, data).summary()[["coef", "se"]].to_numpy().T)


def _cvl(n: int) -> Call:
    fit = sj.coxph(*_table(n, 10))
    return lambda: [fit.cross_validate("exact", progress=False).contributions]


def _groups(count: int) -> Call:
    model, data = _table(200 * count, 5)
    data["group"] = np.arange(len(data)) % count

    def call() -> list[ArrayLike]:
        fits = sj.coxph_by(model, data, "group", progress=False)
        return [fits.coef, fits.se]

    return call


def _multipliers(count: int) -> Call:
    fit = sj.rank_aft(*_table(5000, 2))  # so small a fit stays on the CPU, and both sides test the same one
    return lambda: list(fit.goodness_of_fit(count).table[["statistic", "p_value"]].to_numpy().T)


def _competing(replicates: int) -> Call:
    def call() -> list[ArrayLike]:
        table = sj.studies.competing_risks({"n": 1000}, replicates=replicates, progress=False).table
        return [table[name] for name in ("bias", "sd", "mean_se", "failed")]

    return call


def _arrays(n: int, p: int) -> tuple[jax.Array, core.RiskSets]:
    """On the default device, in the default precision."""
    data = _table(n, p)[1]
    return jax.device_put((data.iloc[:, :p].to_numpy(), core.risk_sets(data["time"], data["event"])))


def _core_fit(n: int) -> Call:
    X, risk = _arrays(n, 10)

    def call() -> list[ArrayLike]:
        fit = core.cox_fit(X, risk)
        return [fit.coef, fit.se]

    return call


def _reweighted(key: jax.Array, X: jax.Array, risk: core.RiskSets) -> jax.Array:
    weights = jax.random.exponential(key, (len(X),), jnp.float32)  # the same draws in either precision
    return core.cox_fit(X, risk, weights.astype(X.dtype), "breslow").coef


def _core_batch(count: int) -> Call:
    X, risk = _arrays(5000, 10)
    keys = jax.random.split(jax.random.key(0), count)
    return lambda: [core.batch_map(_reweighted, keys, X, risk)]


JOBS = {
    "table2": Job("Table 2, {:,} replicates a cell", _table2, 20_000, 200, scaling=1000),
    "bootstrap": Job("{:,} bootstrap fits, n = 20,000, p = 20", _bootstrap, 16_384, 256, scaling=2048),
    "scan": Job("Whole fits of {:,} markers, n = 10,000", _scan, 100_000, 1024),
    "cox": Job("A Cox fit from a table, n = {:,}, p = 10", _cox, 10**7, 200_000),
    "cvl": Job("Exact cvl, n = {:,}, p = 10", _cvl, 40_000, 3000),
    "groups": Job("Cox in {:,} groups of 200, p = 5", _groups, 20_000, 500),
    # A p-value moves in steps, of which rounding can decide one.
    "multipliers": Job("The AFT test, {:,} multipliers, n = 5,000", _multipliers, 10_000, 200, 1e-2),
    "competing": Job("Competing risks, {:,} cohorts of 1,000", _competing, 50_000, 400),
    "core-fit": Job("core.cox_fit, n = {:,}, p = 10", _core_fit, 10**7, 200_000, float32=1e-3),
    "core-batch": Job("core.batch_map, {:,} fits, n = 5,000", _core_batch, 16_384, 128, float32=1e-3),
}
