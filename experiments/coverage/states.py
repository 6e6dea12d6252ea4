"""As `families`, for illness and death with recovery. The rates are constant, so both clocks are right."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.linalg import expm

import survjax as sj
from experiments.coverage.designs import Design, horizon, observed, subjects
from experiments.coverage.families import Outcomes, bands

OPTIONS = {"id": "id", "state": "state", "censored": -1}
RECOVERY, DEATH = 0.5, np.array([0.4, 0.8])


def _generators(eta: np.ndarray) -> np.ndarray:
    """Of the states well, ill and dead. The covariates act on falling ill."""
    rates = np.zeros((len(eta), 3, 3))
    rates[:, 0, 1], rates[:, 1, 0], rates[:, :2, 2] = 1.5 * np.exp(eta), RECOVERY, DEATH
    return rates - rates.sum(axis=2, keepdims=True) * np.eye(3)


def _histories(rng: np.random.Generator, design: Design) -> pd.DataFrame:
    """A cluster's dependence is in its subjects' first stays. Times are never rounded."""
    table, eta, uniform = subjects(rng, design)
    end = observed(rng, design._replace(units=0), table, np.full(design.n, np.inf))["time"]
    now, rates, parts = table.assign(id=table.index, start=0.0, state=0, end=end), _generators(eta), []
    while len(now):
        own = rates[now["id"], now["state"]]
        total = -own[np.arange(len(now)), now["state"]]
        stop = now["start"] - np.log(rng.random(len(now)) if parts else uniform) / total
        to = np.where(rng.random(len(now)) * total < own[:, 2], 2, 1 - now["state"])
        parts.append(now := now.assign(stop=np.minimum(stop, now["end"]), to=np.where(stop < now["end"], to, -1)))
        now = now.assign(start=now["stop"], state=now["to"]).query("0 <= state < 2")
    return pd.concat(parts, ignore_index=True)


def _truth(eta: np.ndarray, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities from each state, and the mean times, averaged over these subjects."""
    both = np.zeros((len(eta), 6, 6))
    both[:, :3, :3], both[:, :3, 3:] = _generators(eta), np.eye(3)
    found = expm(both * end).mean(axis=0)
    return found[:3, :3], found[:3, 3:]


@cache
def _of_population(design: Design, x1: int | None) -> tuple[np.ndarray, np.ndarray]:
    table, eta, _ = subjects(np.random.default_rng(0), design._replace(n=50_000, columns=2, clusters=0))
    return _truth(eta if x1 is None else eta + design.coef[1] * (x1 - table["x1"].to_numpy()), horizon(design))


def _holds(limits: pd.DataFrame, truth: float) -> bool:
    return bool(limits["lower"].item() <= truth <= limits["upper"].item())


def _predictions(name: str, fit: sj.MultiState, design: Design, **options: int) -> Outcomes:
    end = horizon(design)
    (probabilities, means), later = _truth(np.array([design.index]), end), _truth(np.array([design.index]), end / 2)[0]
    found = fit.predict_states(design.subject, end, **options)
    for state in (1, 2):
        yield from bands(f"State probabilities, {name}: {state}", found[state], probabilities[0, state])
    found = fit.predict_states(design.subject, end, start=1, after=end / 2, **options)
    yield from bands(f"State probabilities, {name}: from illness", found[1], later[1, 1])
    yield f"Time in a state, {name}", _holds(fit.time_in_states(design.subject, end, **options).loc[1], means[0, 1])
    gap = fit.standardize({"x1": [0, 1]}, end, state=1, **options).compare().loc["difference"]
    yield (
        f"Standardised state, {name}",
        _holds(gap, _of_population(design, 1)[0][0, 1] - _of_population(design, 0)[0][0, 1]),
    )


def markov(rng: np.random.Generator, design: Design) -> Outcomes:
    """With no model, and with a clock that runs forward."""
    rows, end = _histories(rng, design), horizon(design)
    if design.censoring != "dependent":  # which a curve without covariates cannot allow for
        curves, truth = (
            sj.aalen_johansen("Surv(start, stop, to) ~ 1", rows, cluster=design.cluster, **OPTIONS),
            _of_population(design, None),
        )
        yield from bands("State probabilities, no model", curves.predict_states(end)[1], truth[0][0, 1])
        yield "Time in a state, no model", _holds(curves.time_in_states(end).loc[1], truth[1][0, 1])
    fit = sj.multistate(f"Surv(start, stop, to) ~ {design.terms}", rows, cluster=design.cluster, **OPTIONS)
    yield from _predictions("Cox", fit, design)


def reset(rng: np.random.Generator, design: Design) -> Outcomes:
    """With a clock that resets, from few histories."""
    formula = f"Surv(start, stop, to) ~ {design.terms}"
    fit = sj.multistate(formula, _histories(rng, design), cluster=design.cluster, clock="reset", **OPTIONS)
    yield from _predictions("clock reset", fit, design, histories=5000, seed=int(rng.integers(2**31)))
