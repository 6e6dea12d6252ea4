"""As `families`, for splines, profiles, a Gaussian frailty and Royston-Parmar models. The hazard is constant."""

import numpy as np

import survjax as sj
from experiments.coverage.designs import Design, horizon, observed, subjects
from experiments.coverage.families import Outcomes, bands, covered, exponential
from survjax.models.results.ratios import HazardRatio


def _holds(ratio: HazardRatio, truth: float) -> bool:
    return ratio.lower <= np.exp(truth) <= ratio.upper


def splines(rng: np.random.Generator, design: Design) -> Outcomes:
    """The true effect is a straight line."""
    table = exponential(rng, design)
    options = {"Penalised spline": "df=4", "Spline chosen by AIC": "method='aic'"}
    for name, option in (options | {"Spline chosen by cvl": "method='cvl'"}).items():
        terms = design.terms.replace("x0", f"pspline(x0, {option})")
        fit = sj.coxph(f"Surv(time, status) ~ {terms}", table, cluster=design.cluster)
        yield name, _holds(fit.hazard_ratio({"x0": 1.5}, {"x0": 0.5}), design.coef[0])
        yield f"{name}, test of nonlinearity", fit.test_nonlinearity()["p_value"].item() > 0.05


def profiles(rng: np.random.Generator, design: Design) -> Outcomes:
    """With and without Firth's penalty; and a Gaussian frailty of variance 0.5, in groups of five."""
    if design.clusters:
        return
    formula, table = f"Surv(time, status) ~ {design.terms}", exponential(rng, design)
    truth = dict(zip(("x0", "x1"), np.exp(design.coef)))
    yield from covered("Profile, Firth", sj.coxph(formula, table, firth=True).summary(), truth)
    (other, eta, uniform), effects = subjects(rng, design), np.sqrt(0.5) * rng.normal(size=design.n)
    litter, (z, weights) = other.index // 5, np.polynomial.hermite_e.hermegauss(40)
    other = observed(rng, design, other, -np.log(uniform) * np.exp(-eta - effects[litter])).assign(litter=litter)
    formula, end = f"{formula} + frailty(litter, distribution='gaussian')", horizon(design)
    yield from covered("Gaussian frailty", (fit := sj.coxph(formula, other)).summary(), truth)
    survival = np.average(np.exp(-end * np.exp(design.index + np.sqrt(0.5) * z)), weights=weights)
    yield from bands("Bands with a Gaussian frailty", fit.predict_survival(design.subject, end), survival)
    yield "Test of Gaussian frailty", sj.coxph(formula, table.assign(litter=litter)).test_frailty().p_value > 0.05
    yield from covered("Profile", sj.coxph(formula.rpartition("+")[0], table).profile_intervals(), truth)


def royston_parmar(rng: np.random.Generator, design: Design) -> Outcomes:
    """Plain; with an effect that could change with time; and beside a background hazard of 0.3."""
    formula, table, rate = f"Surv(time, status) ~ {design.terms}", exponential(rng, design), np.exp(design.index)
    times, truth = np.array([0.25, 1]) * horizon(design), dict(zip(("x0", "x1"), np.exp(design.coef)))
    fit = sj.royston_parmar(formula, table, cluster=design.cluster)
    yield from covered("Royston-Parmar", fit.summary(), truth)
    yield from bands("Royston-Parmar bands", fit.predict_survival(design.subject, times), np.exp(-rate * times))
    yield from bands("Royston-Parmar hazard", fit.predict_hazard(design.subject, times), rate)
    fit = sj.royston_parmar(formula, table, cluster=design.cluster, varying="x1", varying_df=1)
    yield "Royston-Parmar ratio in time", _holds(fit.hazard_ratio({"x1": 1}, {"x1": 0}, time=times[1]), design.coef[1])
    other = rng.exponential(1 / 0.3, design.n)
    table = table.assign(time=np.minimum(table["time"], other), status=(table["status"] == 1) | (other < table["time"]))
    fit = sj.royston_parmar(formula, table, 2, cluster=design.cluster, background=np.full(design.n, 0.3))
    yield from bands("Relative survival", fit.predict_survival(design.subject, times), np.exp(-rate * times))
