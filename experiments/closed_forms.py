"""Each derivative that predictions take in closed form, against JAX's: the times, and the largest difference.

    python -m experiments.closed_forms [--rows N]

The functions for JAX go through `run`, as the package's own would. The last row is no derivative: it sets the running
sum of competing risks against the product of matrices that any multi-state model takes.
"""

import argparse
import os
import time
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import survjax as sj
from survjax.core.multistate.incidence import incidence_in_steps
from survjax.frames.rows.paths import Paths
from survjax.models.contracts.forecaster import Wanted, WantedState
from survjax.models.contracts.predictor import Predictor
from survjax.runtime.programs import run
from survjax.trees import PyTree

FORMULA, TIMES = "Surv(time, {}) ~ x0 + x1 + x2 + x3 + x4", np.linspace(0.1, 1, 10)
Job = Callable[[], np.ndarray]


def cox_errors(X: Array, coef: Array, hazard: Array, variance: Array, mean: Array, covariance: Array) -> Array:
    """Of each row's cumulative hazards. The baseline falls by `mean` as the coefficients rise."""

    def of_row(x: Array) -> Array:
        slopes = jax.jacfwd(lambda change: (hazard - mean @ change) * jnp.exp(x @ (coef + change)))(0 * coef)
        return jnp.sqrt(variance * jnp.exp(2 * x @ coef) + jnp.sum(slopes @ covariance * slopes, axis=1))

    return jax.vmap(of_row)(X)


def cox_area(widths: Array, jumps: Array, relative: Array) -> Array:
    """The mean area under the rows' risks."""
    return jnp.mean(-jnp.expm1(-relative * jnp.cumsum(jumps)[None]) @ widths, keepdims=True)


def incidence(places: Array, jumps: Array, relative: Array) -> Array:
    """The rows' mean incidence of the first cause."""
    return jnp.mean(jax.vmap(lambda own: incidence_in_steps(jumps * own[None], 1.0).incidence[places, 0])(relative), 0)


def gradient(function: Callable, given: PyTree, jumps: Array, slopes: Array, relative: Array, X: Array) -> Array:
    """Of some values, in the parameters and then in the log jumps. `slopes` and `X` are those of the logarithms."""

    def values(change: Array, shift: Array) -> Array:
        return function(given, jumps * jnp.exp(shift + slopes @ change), relative * jnp.exp(X @ change))

    found = jax.jacrev(values, (0, 1))(jnp.zeros(X.shape[-1]), 0 * jumps)
    return jnp.vstack([part.reshape(len(part), -1).T for part in found])


def table(n: int) -> pd.DataFrame:
    """Two causes, with hazards so low that no step's sum nears 1."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=[f"x{k}" for k in range(5)])
    lives = rng.exponential(2, (n, 3)) / np.exp(0.3 * data[["x0", "x1", "x2"]].to_numpy())
    return data.assign(time=lives.min(axis=1).clip(0, 1.1), cause=lives.argmin(axis=1) * (lives.min(axis=1) < 1.1))


def pairs(n: int) -> Iterator[tuple[str, Job, Job]]:
    """Each job's title, and the two ways to do it."""
    data = table(n)
    cox, causes = sj.coxph(FORMULA.format("cause > 0"), data), sj.competing_risks(FORMULA.format("cause"), data)
    states = sj.multistate(FORMULA.format("cause"), data.assign(id=np.arange(n)), id="id")
    rows = cox._model.coding.new_rows(data)

    def averaged(predictor: Predictor, times: np.ndarray, is_area: bool = False) -> np.ndarray:
        found = predictor.averaged(rows, np.full(n, 1 / n), times, is_area, lambda done: None)[1]
        return np.vstack([found.parameters, found.jumps.reshape(-1, len(times))])

    own = cox._model.curves.predictor(Wanted())
    X, parts = rows.X - own.index.centre, own.parts
    read = (part[own.steps.locate(TIMES)] for part in (parts.hazard, parts.variance, parts.mean))
    yield (
        "Standard errors of Cox curves at ten times",
        lambda: own.cumulative_hazard(Paths(rows), TIMES[None]).se,
        partial(run, cox_errors, X, own.index.coef, *read, own.covariance),
    )
    jumps, widths = np.diff(parts.hazard[:-1], prepend=0), np.diff(own.steps.time.clip(0, 1), append=1)
    means = np.diff(parts.mean[:-1], axis=0, prepend=0) / jumps[:, None]
    yield (
        "The gradient of a Cox model's standardised restricted mean",
        partial(averaged, own, np.ones(1), True),
        partial(run, gradient, cox_area, widths, jumps, -means, own.relative(rows)[:, None], X[:, None]),
    )
    first = causes._model.curves.predictor(Wanted(cause=0))
    hazards, places = first.table, first.steps.locate(TIMES)
    relative = np.exp(np.sum((rows.X[:, None] - hazards.centre) * hazards.coef, axis=2))
    shared = hazards.hazard, hazards.in_full().slopes, relative, np.einsum("np,kpq->nkq", rows.X, hazards.placement)
    yield (
        "The gradient of a standardised incidence at ten times",
        partial(averaged, first, TIMES),
        partial(run, gradient, incidence, places, *shared),
    )
    second = states._model.curves.predictor(Wanted(state=WantedState(state=1)))
    yield (
        "Incidences with standard errors, by running sums and by matrices",
        lambda: first.states(Paths(rows), TIMES[None])[:2],
        lambda: second.occupancy(Paths(rows), TIMES, False),
    )


def timed(job: Job) -> tuple[float, float, np.ndarray]:
    """The first call's time, the least of later ones, and the answer."""
    seconds: list[float] = []
    while len(seconds) < 5 or sum(seconds[1:]) < 3:
        started, answer = time.perf_counter(), job()
        seconds.append(time.perf_counter() - started)
    return seconds[0], min(seconds[1:]), answer


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2000)
    os.environ["SURVJAX_CACHE"] = "off"
    print("| Job | First call | JAX's | Warm | JAX's | Largest difference |\n|---|---|---|---|---|---|")
    for title, *jobs in pairs(parser.parse_args().rows):
        (first, warm, ours), (other_first, other_warm, other) = map(timed, jobs)
        gap = np.abs(ours - other).max() / np.abs(other).max()
        print(f"| {title} | {first:.2g} | {other_first:.2g} | {warm:.2g} | {other_warm:.2g} | {gap:.0e} |", flush=True)


if __name__ == "__main__":
    main()
