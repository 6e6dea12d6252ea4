"""As `families`, for standardised curves, weighted comparisons, subgroups, rates and pooling."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import survjax as sj
from experiments.coverage.designs import Design, horizon, observed, subjects
from experiments.coverage.families import Outcomes, aft_fit, exponential, fine_gray_fit, two_causes

ARMS = {"x1": [0, 1]}


@cache
def _indexes(design: Design) -> np.ndarray:
    """The linear predictors of a large population, if all had x1 = 0 and if all had 1: (2, subjects)."""
    table = subjects(np.random.default_rng(0), design._replace(n=100_000, columns=2))[0]
    return design.coef[0] * table["x0"].to_numpy() + design.coef[1] * np.arange(2)[:, None]


@cache
def _truth(design: Design, model: str) -> np.ndarray:
    """Under each arm, at the horizon."""
    eta, end, unit = _indexes(design), horizon(design), design.units and 0.8 / design.units
    rate, other = np.exp(eta), np.exp(eta[:1])
    by_subject = {
        "risk": lambda: -np.expm1(-end * rate),
        "mean": lambda: -np.expm1(-end * rate) * (unit / -np.expm1(-rate * unit) if unit else 1 / rate),
        "aft": lambda: ndtr(np.log(end) - eta),
        "cause": lambda: -np.expm1(-end * (rate + other) / 2) * rate / (rate + other),
        "fine-gray": lambda: 1 - (1 + np.expm1(-end) / 2) ** rate,
        "frailty": lambda: 1 - (1 + rate * end / 2) ** -2,
    }
    return by_subject[model]().mean(axis=1)


def _holds(limits: pd.DataFrame, truth: float) -> bool:
    return bool(limits["lower"].item() <= truth <= limits["upper"].item())


def _effects(name: str, fit: Any, design: Design, model: str, **options: Any) -> Outcomes:
    found, truth = fit.standardize(ARMS, horizon(design), **options), _truth(design, model)
    compared = found.compare()
    yield f"{name}: x1 = 1", _holds(found.table[1:], truth[1])
    yield f"{name}: difference", _holds(compared.loc["difference"], truth[1] - truth[0])
    yield f"{name}: ratio", _holds(compared.loc["ratio"], truth[1] / truth[0])


def standardized(rng: np.random.Generator, design: Design) -> Outcomes:
    """The effect of x1, each under a model that is true."""
    formula, table = f"Surv(time, status) ~ {design.terms}", exponential(rng, design)
    fit = sj.coxph(formula, table, cluster=design.cluster)
    yield from _effects("Standardised risk, Cox", fit, design, "risk")
    yield from _effects("Standardised risk, Cox, plain", fit, design, "risk", interval="plain")
    yield from _effects("Standardised mean, Cox", fit, design, "mean", quantity="restricted_mean")
    new = subjects(rng, design._replace(clusters=0))[0]
    yield from _effects("Standardised risk, Cox, a new table", fit, design, "risk", data=new)
    yield from _effects("Standardised risk, AFT", aft_fit(rng, design, "gehan"), design, "aft")
    yield from _effects("Standardised incidence, Fine-Gray", fine_gray_fit(rng, design), design, "fine-gray", cause=1)
    yield from _effects("Standardised incidence, Cox", two_causes(rng, design, "cox")[0], design, "cause", cause=1)
    if not design.units:
        fit = sj.survreg(formula, table, cluster=design.cluster)
        yield from _effects("Standardised risk, parametric", fit, design, "risk")
    if not design.clusters:
        (table, eta, uniform), frailty = subjects(rng, design), rng.gamma(2, 0.5, design.n)[np.arange(design.n) // 5]
        table = observed(rng, design, table, -np.log(uniform) * np.exp(-eta) / frailty).assign(litter=table.index // 5)
        yield from _effects(
            "Standardised risk, frailty", sj.coxph(f"{formula} + frailty(litter)", table), design, "frailty"
        )


def comparisons(rng: np.random.Generator, design: Design) -> Outcomes:
    """Of an arm with no effect, which x0 confounds; the weights are the inverses of its true probabilities."""
    table, end = exponential(rng, design), horizon(design)
    chance = expit(np.clip(table["x0"] - table["x0"].median(), -2, 2))
    table["arm"] = rng.random(design.n) < chance
    km = sj.kaplan_meier("Surv(time, status) ~ arm", table, 1 / chance.where(table["arm"], 1 - chance), design.cluster)
    yield "Weighted log-rank test", km.logrank().p_value > 0.05
    yield "Weighted MaxCombo test", km.max_combo().p_value > 0.05
    for measure, p_value in km.compare_survival(end)["p_value"].droplevel(1).items():
        yield f"Weighted survival, compared: {measure}", p_value > 0.05
    formula = f"Surv(time, status) ~ {design.terms}"
    spline = sj.coxph(formula.replace("x0", "rcs(x0, 4)"), table, cluster=design.cluster)
    yield "Test of nonlinearity", spline.test_nonlinearity()["p_value"].item() > 0.05
    found = sj.subgroups(formula, table.assign(g=rng.integers(3, size=design.n)), "x1", "g", cluster=design.cluster)
    yield "Test of interaction", found.table["p_interaction"][0] > 0.05
    if not (design.clusters or design.units):
        table = observed(rng, design, table, rng.exponential(size=design.n))
        yield "Rates", _holds(sj.person_years("Surv(time, status) ~ x1", table)[-1:], 1.0)


def _imputed(rng: np.random.Generator, table: pd.DataFrame, missing: np.ndarray) -> pd.DataFrame:
    """A posterior draw from a normal regression on the event and the time, which is the cumulative hazard."""
    Z = np.column_stack([np.ones(len(table)), table[["x1", "status", "time"]]])
    known, values = Z[~missing], table["x0"].to_numpy()[~missing]
    coef, inverse = np.linalg.lstsq(known, values)[0], np.linalg.pinv(known.T @ known)
    variance = np.sum((values - known @ coef) ** 2) / rng.chisquare(len(values) - Z.shape[1])
    drawn = Z @ rng.multivariate_normal(coef, variance * inverse) + rng.normal(0, variance**0.5, len(Z))
    return table.assign(x0=np.where(missing, drawn, table["x0"]))


def imputed(rng: np.random.Generator, design: Design) -> Outcomes:
    """Five imputations of x0, which three tenths lack. The factor has no effect."""
    table, missing = exponential(rng, design).assign(g=rng.integers(4, size=design.n)), rng.random(design.n) < 0.3
    formula = f"Surv(time, status) ~ {design.terms} + factor(g)"
    pooled = sj.pool([sj.coxph(formula, _imputed(rng, table, missing), cluster=design.cluster) for _ in range(5)])
    for name, truth in zip(("x0", "x1"), np.exp(design.coef)):
        yield f"Pooled coefficients: {name}", _holds(pooled.summary().loc[[name]], truth)
    yield "Pooled test of a term", pooled.test_terms()["p_value"]["factor(g)"] > 0.05
    yield from _effects("Pooled standardised risk", pooled, design, "risk")
