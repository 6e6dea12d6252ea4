"""The columns of Kaplan-Meier's life table, with their standard errors."""

import numpy as np

from survjax.core.curves.programs import cumulative_hazards, life_table
from survjax.core.risk.sets import RiskSets
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.sampling import Sampling
from survjax.frames.rows.steps import Steps, accumulated, steps_of, with_origin
from survjax.models.sample import added_variance, pad, padded_risk_sets
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run


def life_columns(frame: ModelFrame, robust: bool, method: str) -> tuple[Steps, dict[str, np.ndarray]]:
    """At the death times, `with_origin`."""
    size = padded_size(len(frame))
    risk = padded_risk_sets(size, frame.time, frame.status, frame.start, frame.strata)
    steps, positions = steps_of(risk, len(frame))
    sampling = Sampling(frame)

    def table(rows: ModelFrame, *units: np.ndarray | None) -> dict[str, np.ndarray]:
        found = run(life_table, risk, pad(rows.case_weights, size), *(units or (None,) * 3))
        return {name: with_origin(values[positions]) for name, values in found.items()}

    if robust and not sampling.is_jackknife:
        start = None if frame.start is None else pad(frame.start, size)
        columns = table(frame, pad(sampling.units, size), start, pad(sampling.factors, size))
        if frame.estimation is not None:
            added = np.asarray(added_variance(sampling, cumulative_hazards, size, risk))[:, positions]
            for name, own in zip(("product_se", "sum_se"), added):
                columns[name] = np.sqrt(np.maximum(columns[name] ** 2 + with_origin(own), 0))
    else:
        columns = table(frame)
    if sampling.is_jackknife:
        errors = sampling.jackknife(lambda rows: np.array([np.exp(-(own := table(rows))["product"]), own["sum"]]))
        survival_se, columns["sum_se"] = np.linalg.norm(errors, axis=0)
        with np.errstate(all="ignore"):
            columns["product_se"] = survival_se * np.exp(columns["product"])
    if robust:
        for name in "product_se", "sum_se":
            columns[name][:-1] *= sampling.known_strata[steps.stratum]
    if method == "fh2":
        columns |= _one_at_a_time(columns, steps, np.asarray(risk.last - risk.first + 1)[positions])
    if method != "kaplan-meier":
        columns |= {"product": columns["sum"], "product_se": columns["sum_se"]}
    return steps, columns


def _one_at_a_time(columns: dict[str, np.ndarray], steps: Steps, ties: np.ndarray) -> dict[str, np.ndarray]:
    """The cumulative hazard and its error, were tied deaths to leave in turn (Fleming and Harrington 1984)."""
    step = np.arange(len(ties)).repeat(ties)
    weight = (columns["n_events"][:-1] / ties)[step]
    earlier = np.arange(len(step)) - (ties.cumsum() - ties)[step]
    at_risk = columns["n_at_risk"][step] - earlier * weight
    hazard, variance = (
        accumulated(np.bincount(step, weight / at_risk**k, len(ties))[:, None], steps)[:, 0] for k in (1, 2)
    )
    return {"sum": hazard, "sum_se": np.sqrt(variance)}


def pooled_survival(risk: RiskSets, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Kaplan-Meier and the deaths at each position, from the program that `kaplan_meier` uses."""
    found = run(life_table, risk, weights, None, None, None)
    return np.exp(-found["product"]), found["n_events"]
