"""As `families`, for estimated weights, models of censoring, and the adjusted log-rank test.

The treatment `a` has no effect, so every arm's true curve is the mean of the subjects' own.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import survjax as sj
from experiments.coverage.designs import Design, horizon, observed, subjects
from experiments.coverage.families import Outcomes, bands

_FORMULA, _MANY = "Surv(time, status) ~ a", 400_000


def _holds(row: pd.Series, truth: float) -> bool:
    return bool(row["lower"] <= truth <= row["upper"])


def _propensity(table: pd.DataFrame, strength: float) -> np.ndarray:
    return expit(strength * (table["x0"] + table["x1"] - 0.5)).to_numpy()


@cache
def _truth(design: Design, strength: float, estimand: str) -> tuple[float, float]:
    """Survival to the horizon, and the mean time alive up to it."""
    table, eta, _ = subjects(np.random.default_rng(0), design._replace(n=_MANY, clusters=0))
    p, rate = _propensity(table, strength), np.exp(eta)
    tilt, risk = {"ate": None, "att": p, "overlap": p * (1 - p)}[estimand], -np.expm1(-horizon(design) * rate)
    return 1 - np.average(risk, weights=tilt), np.average(risk / rate, weights=tilt)


def _sample(rng: np.random.Generator, design: Design, strength: float) -> pd.DataFrame:
    table, eta, uniform = subjects(rng, design)
    table["a"] = 1 * (rng.random(design.n) < _propensity(table, strength))
    return observed(rng, design, table, -np.log(uniform) * np.exp(-eta))


def _weighted(
    name: str, data: pd.DataFrame, design: Design, strength: float, estimand: str, **options: float
) -> Outcomes:
    weights = sj.treatment_weights(f"a ~ {design.terms}", data, estimand, **options)
    (survival, mean), end = _truth(design, strength, estimand), horizon(design)
    fit, km = (own(_FORMULA, data, weights=weights, cluster=design.cluster) for own in (sj.coxph, sj.kaplan_meier))
    yield f"{name}, hazard ratio", _holds(fit.summary().iloc[0], 1)
    yield f"{name}, log-rank test", km.logrank().p_value > 0.05
    yield from bands(f"{name}, curves", km.predict_survival(end), np.array([survival]))
    yield f"{name}, curves: difference", _holds(km.compare_survival(end).iloc[0], 0)
    yield f"{name}, curves: mean", _holds(km.restricted_mean(end).iloc[1], mean)


def treatment_weights(rng: np.random.Generator, design: Design) -> Outcomes:
    """The propensity scores lie mostly from 0.25 to 0.75."""
    data = _sample(rng, design, 0.5)
    for estimand in "ate", "att":
        yield from _weighted(f"{estimand.upper()} weights", data, design, 0.5, estimand)
    weights = sj.treatment_weights(f"a ~ {design.terms}", data)
    fit = sj.coxph(_FORMULA, data, weights=weights, cluster=design.cluster)
    yield "ATE weights, bootstrap", _holds(fit.bootstrap(400).intervals().iloc[0], 0)
    fit = sj.coxph(f"{_FORMULA} + {design.terms}", data, cluster=design.cluster)
    for quantity, truth in zip(("survival", "restricted_mean"), _truth(design, 0.5, "ate")):
        found = fit.standardize("a", horizon(design), quantity=quantity, treatment=weights, censoring="~ a + x1")
        yield f"Doubly robust: {quantity}", _holds(found.table.iloc[1], truth)
        yield f"Doubly robust: difference in {quantity}", _holds(found.compare().iloc[0], 0)


def poor_overlap(rng: np.random.Generator, design: Design) -> Outcomes:
    """A quarter of the propensity scores are beyond 0.08 or 0.92. The weights for the ATE come last, as they warn."""
    data = _sample(rng, design, 2.0)
    yield from _weighted("Poor overlap, overlap weights", data, design, 2.0, "overlap")
    yield from _weighted("Poor overlap, ATE weights", data, design, 2.0, "ate")


def censoring_weights(rng: np.random.Generator, design: Design) -> Outcomes:
    """Those at high risk are lost sooner."""
    table, eta, uniform = subjects(rng, design)
    life, end = -np.log(uniform) * np.exp(-eta), rng.exponential(2 * np.exp(-0.6 * table["x0"]))
    data = table.assign(time=np.minimum(life, end), status=1 * (life <= end), id=range(design.n))
    data["status"] *= rng.integers(1, 3, design.n)
    survival, lost = _truth(design, 0, "ate")[0], {"censoring": "~ x0", "cluster": design.cluster}
    rows = data.assign(time=data["time"].clip(upper=1.2), end=np.where(data["time"] > 1.2, 0, 2 - (data["status"] > 0)))
    rows = sj.split_intervals(rows, np.arange(1, 30) / 25, stop="time", status="end")
    weights = sj.censoring_weights("Surv(start, time, end == 2) ~ x0", rows, "id")
    km = sj.kaplan_meier("Surv(start, time, end == 1) ~ 1", rows, weights, cluster=design.cluster)
    yield from bands("Censoring weights", km.predict_survival(horizon(design)), np.array([survival]))
    risk = -np.expm1(-horizon(design) * np.exp(eta))
    found = sj.validate("Surv(time, status > 0) ~ 1", data, risk, horizon(design), measures="observed_expected", **lost)
    yield "Model of censoring: observed over expected", _holds(found.table.iloc[0], 1)
    data["noise"] = rng.normal(size=design.n)
    fit = sj.competing_risks("Surv(time, status) ~ noise", data, model="fine-gray", **lost)
    yield "Model of censoring: Fine-Gray", _holds(fit.summary().iloc[0], 1)


def case_cohort(rng: np.random.Generator, design: Design) -> Outcomes:
    """The cohort is ten times as large, about 5% fail, and the subcohort is a twentieth."""
    table, eta, uniform = subjects(rng, design._replace(n=10 * design.n, clusters=0))
    life, end = -np.log(uniform) * np.exp(-eta) * 30, rng.uniform(1, 2.5, len(table))
    data = table.assign(
        time=np.minimum(life, end), status=life <= end, drawn=rng.permutation(len(table)) < design.n / 2
    )
    weights = sj.case_cohort_weights(data, "status", "drawn")
    fit = sj.coxph(f"Surv(time, status) ~ {design.terms}", data, weights=weights)
    for k, truth in enumerate(np.exp(design.coef)):
        yield f"Case-cohort: x{k}", _holds(fit.summary().iloc[k], truth)
    yield from bands("Case-cohort", fit.predict_survival(design.subject, 1), np.exp([-np.exp(design.index) / 30]))


def adjusted_logrank(rng: np.random.Generator, design: Design) -> Outcomes:
    """Under simple randomisation."""
    found = sj.kaplan_meier(_FORMULA, _sample(rng, design._replace(clusters=0), 0)).logrank(
        covariates=f"~ {design.terms}"
    )
    yield "Adjusted log-rank test", found.p_value > 0.05
    yield "Adjusted hazard ratio", _holds(found.hazard_ratio, 1)
