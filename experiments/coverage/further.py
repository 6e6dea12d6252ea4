"""As `families`, for validation, parametric models, the further Cox models and curves, and other bootstraps."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import gamma

import survjax as sj
from experiments.coverage.designs import Design, horizon, observed, on_grid, subjects
from experiments.coverage.families import Outcomes, aft_fit, bands, covered, exponential, two_causes
from survjax.messages import silenced


def _validation_limits(table: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Of a model whose risks are too extreme; and its gain on one without x1."""
    times = on_grid(np.array([0.6, 1]) * horizon(design), design)
    first, second = np.sign(design.coef[0] or 1) * 0.6 * np.minimum(table["x0"], 3), -0.7 * table["x1"]
    own, other = (
        sj.validate(
            "Surv(time, status) ~ 1",
            table,
            -np.expm1(-np.outer(np.exp(index), times)),
            times,
            cluster=design.cluster,
            measures=names,
        )
        for index, names in (
            (first + second, ["auc", "brier", "ipa", "observed_expected", "ici"]),
            (first, ["auc", "brier"]),
        )
    )
    late, middle = own.table[own.table["time"] == times[1]].set_index("measure"), -np.expm1(-0.7 * times[1])
    curve = own.calibration_curve(times[1], middle).rename(columns={"observed": "estimate"})
    rows = {
        "IPA, O/E and integrated Brier: IPA": late.loc["ipa"],
        "IPA, O/E and integrated Brier: O/E": late.loc["observed_expected"],
        "IPA, O/E and integrated Brier: Brier": own.integrated_brier(),
        "ICI": late.loc["ici"],
        "Calibration curve": curve.iloc[0],
        "Net benefit": own.net_benefit(middle).iloc[1],
        "Difference in IPA": own.compare(other).set_index(["measure", "time"]).loc["ipa", times[1]],
    }
    return pd.DataFrame({name: row[["estimate", "lower", "upper"]] for name, row in rows.items()}).T


@cache
def _true_validation(design: Design) -> pd.Series:
    """From 200,000 independent subjects, whose censoring does not depend on them."""
    large = design._replace(n=200_000, columns=2, clusters=0, censoring=design.censoring.replace("dependent", "usual"))
    with silenced():
        return _validation_limits(exponential(np.random.default_rng(0), large), large)["estimate"]


def validation(rng: np.random.Generator, design: Design) -> Outcomes:
    """The measures that R gives no interval for."""
    found, truth = _validation_limits(exponential(rng, design), design), _true_validation(design)
    yield from ((found["lower"] <= truth) & (truth <= found["upper"])).items()


def parametric(rng: np.random.Generator, design: Design) -> Outcomes:
    """Weibull times of shape 1.5, half of them entered late. Rounded times are given as their intervals."""
    table, eta, uniform = subjects(rng, design)
    entry = np.where(rng.random(design.n) < 0.5, 0 if design.units else 0.1, 0.0)
    life = (entry**1.5 - np.log(uniform) * np.exp(-eta)) ** (1 / 1.5)
    table = observed(rng, design, table, life).assign(entry=entry).query("time > entry")
    left = table["time"] - table["status"] * (design.units and 0.8 / design.units)
    table = table.assign(left=left.round(9), right=table["time"].round(9).where(table["status"] > 0))
    formula = f"Surv(left, right, type='interval2') ~ {design.terms}"
    fit = sj.survreg(formula, table, entry="entry", cluster=design.cluster)
    times = np.array([0.25, 1]) * horizon(design)
    yield from bands(
        "Parametric bands", fit.predict_survival(design.subject, times), np.exp(-(times**1.5) * np.exp(design.index))
    )
    mean = fit.predict_mean(design.subject).iloc[0]
    yield "Parametric mean", mean["lower"] <= np.exp(-design.index / 1.5) * gamma(1 + 1 / 1.5) <= mean["upper"]


def curves(rng: np.random.Generator, design: Design) -> Outcomes:
    """Curves along a path; and comparisons of groups that do not differ."""
    table = exponential(rng, design).assign(
        arm=lambda d: d["family"] % 2, litter=lambda d: d.index // 40 + 5 * (d["family"] % 8)
    )
    fit = sj.coxph(f"Surv(time, status) ~ {design.terms}", table, cluster=design.cluster)
    switch, end = on_grid(np.array([0.5, 1]) * horizon(design), design)
    path = {name: values * 2 for name, values in design.subject.items()} | {"x0": [0.5, 1.0], "day": [0, switch]}
    truth = np.exp(-np.exp(design.index) * (switch + (end - switch) * np.exp(design.coef[0] / 2)))
    km = sj.kaplan_meier("Surv(time, status) ~ arm", table, cluster=design.cluster)
    for measure, p_value in km.compare_restricted_means(end)["p_value"].droplevel(1).items():
        yield f"Test of restricted means: {measure}", p_value > 0.05
    if not design.clusters:
        frail = sj.coxph(f"Surv(time, status) ~ {design.terms} + frailty(litter)", table)
        yield "Test of frailty", frail.test_frailty().p_value > 0.05
    yield from bands("Cox bands along a path", fit.predict_survival(path, end, path="day"), truth)


def first_events(rng: np.random.Generator, design: Design) -> Outcomes:
    """Curves at a time by which about one subject fails, so that a third of the samples have had no event."""
    table, eta, uniform = subjects(rng, design)
    table = observed(rng, design, table, -np.log(uniform) * np.exp(-eta))
    time, rates = on_grid(np.array([1 / design.n]), design), np.exp(_population(design))
    truth, formula = np.exp(-time * rates).mean(), "Surv(time, status) ~ "
    for name, curve in (
        ("Kaplan-Meier", sj.kaplan_meier(formula + "1", table, cluster=design.cluster).predict_survival(time)),
        ("Aalen-Johansen", sj.aalen_johansen(formula + "1", table, cluster=design.cluster).predict_incidence(time)[1]),
    ):
        yield from bands(f"First events, {name}", curve, truth if name == "Kaplan-Meier" else 1 - truth)
    curve = sj.coxph(formula + design.terms, table, cluster=design.cluster).predict_survival(design.subject, time)
    yield from bands("First events, Cox", curve, np.exp(-time * np.exp(design.index)))


@cache
def _population(design: Design) -> np.ndarray:
    return subjects(np.random.default_rng(0), design._replace(n=50_000, columns=2, clusters=0))[1]


def _bootstrap(name: str, fit: sj.AftModel, truth: dict, rng: np.random.Generator) -> Outcomes:
    boot = fit.bootstrap(300, int(rng.integers(2**31)))
    yield from covered(f"Bootstrap, {name}", boot.intervals(), truth)
    if isinstance(fit, sj.CompetingRisks):
        yield from covered(f"Bootstrap, {name}, normal", boot.intervals(method="normal"), truth)


def bootstraps(rng: np.random.Generator, design: Design) -> Outcomes:
    """Bootstrap intervals of competing-risks and parametric fits."""
    fit = sj.survreg(f"Surv(time, status) ~ {design.terms}", exponential(rng, design), cluster=design.cluster)
    yield from _bootstrap("parametric", fit, dict(zip(("x0", "x1"), -design.coef)), rng)
    yield from _bootstrap(
        "competing risks", two_causes(rng, design, "cox")[0], dict(zip(("1: x0", "1: x1"), design.coef)), rng
    )


def aft_bootstrap(rng: np.random.Generator, design: Design) -> Outcomes:
    """The same with Gehan's weights."""
    yield from _bootstrap("AFT", aft_fit(rng, design, "gehan"), dict(zip(("x0", "x1"), design.coef)), rng)
