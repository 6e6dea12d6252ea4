"""As `families`, for the further parametric families, cure models, and means beyond the data."""

import numpy as np
import pandas as pd
from scipy import special, stats

import survjax as sj
from experiments.coverage.designs import Design, horizon, observed, subjects
from experiments.coverage.families import Outcomes, bands, covered, exponential

_MIDDLES, _RATE, _DISCOUNT = (np.arange(20_000) + 0.5) / 200, 0.1, 0.035


def _holds(table: pd.DataFrame, truth: float) -> bool:
    return bool(table["lower"].iloc[0] <= truth <= table["upper"].iloc[0])


def gammas(rng: np.random.Generator, design: Design) -> Outcomes:
    """Gamma times of shape 2, which are also generalised gamma."""
    formula, times = f"Surv(time, status) ~ {design.terms}", np.array([0.25, 1]) * horizon(design)
    (table, eta, uniform), law = subjects(rng, design), stats.gamma(2, scale=np.exp(-design.index) / 2)
    data = observed(rng, design, table, stats.gamma.isf(uniform, 2) * np.exp(-eta) / 2)
    mean = law.sf(_MIDDLES[:1000]).sum() / 200
    for name, dist, sign in ("Gamma", "gamma", 1), ("Generalised gamma", "gengamma", -1):
        fit = sj.survreg(formula, data, dist, cluster=design.cluster)
        yield from covered(name, fit.summary(), dict(zip(("x0", "x1"), np.exp(sign * design.coef))))
        yield from bands(f"{name} bands", fit.predict_survival(design.subject, times), law.sf(times))
        yield f"{name}, mean to 5", _holds(fit.predict_mean(design.subject, 5), mean)


def gompertz(rng: np.random.Generator, design: Design) -> Outcomes:
    """With covariates on its shape that have no effect; and a Weibull's hazard ratio."""
    (table, eta, uniform), formula = subjects(rng, design), f"Surv(time, status) ~ {design.terms}"
    data, end = observed(rng, design, table, 2 * np.log1p(-np.log(uniform) * np.exp(-eta) / 2)), horizon(design)
    fit = sj.survreg(formula, data, "gompertz", cluster=design.cluster, covariates={"shape": "~ x1"})
    yield from covered(
        "Gompertz, with a shape for each arm", fit.summary(), {"x0": np.exp(design.coef[0]), "shape:x1": 1}
    )
    survival = np.exp(-2 * np.exp(design.index) * np.expm1(end / 2))
    yield from bands("Gompertz bands", fit.predict_survival(design.subject, end), survival)
    ratio = sj.survreg(formula, exponential(rng, design), cluster=design.cluster).hazard_ratio("x1")
    yield "Weibull hazard ratio", ratio.lower <= np.exp(design.coef[1]) <= ratio.upper


def cure(rng: np.random.Generator, design: Design) -> Outcomes:
    """A Weibull mixture of shape 1.5, in which the logit of the cured share is -1 + x1 / 2."""
    table, eta, uniform = subjects(rng, design)
    is_cured = rng.random(design.n) < special.expit(table["x1"] / 2 - 1)
    data = observed(rng, design, table, np.where(is_cured, np.inf, 0.6 * (-np.log(uniform) * np.exp(-eta)) ** (2 / 3)))
    fit = sj.survreg(f"Surv(time, status) ~ {design.terms}", data, cluster=design.cluster, cure="~ x1")
    yield "Cured share", _holds(fit.predict_cured(design.subject), special.expit(-0.5))
    yield from covered("Odds ratio of cure", fit.summary(), {"cure:x1": np.exp(0.5)})


def life_years(rng: np.random.Generator, design: Design) -> Outcomes:
    """A Weibull excess over a constant population hazard. The effect of x1 wanes from time 1 to time 2."""
    data, other = exponential(rng, design), rng.exponential(1 / _RATE, design.n)
    data = data.assign(
        time=np.minimum(data["time"], other), status=(data["status"] == 1) | (other < data["time"]), age=0
    )
    table = sj.life_table({"age": [0], "rate": [_RATE]})
    fit = sj.survreg(f"Surv(time, status) ~ {design.terms}", data, cluster=design.cluster, background=table)
    arms = pd.DataFrame(design.subject).iloc[[0, 0]].assign(x1=[0, 1], age=0).reset_index(drop=True)
    hazards = np.exp(design.index + design.coef[1] * np.array([[-1], [0]])) + 0 * _MIDDLES
    waned = hazards + np.clip(_MIDDLES - 1, 0, 1) * (hazards[0] - hazards)
    model = fit.with_population(table)
    for name, own, rates in ("", model, hazards), (", with waning", model.with_waning({"x1": 0}, 1, 2), waned):
        means = (
            np.exp(-(rates.cumsum(axis=1) - rates / 2) / 200 - _RATE * _MIDDLES) @ (1 + _DISCOUNT) ** -_MIDDLES / 200
        )
        yield f"Discounted lifetime mean{name}", _holds(own.predict_mean(arms[1:], discount=_DISCOUNT), means[1])
        yield f"Discounted difference{name}", _holds(own.compare_means(arms, discount=_DISCOUNT), means[1] - means[0])


def smoothed_hazard(rng: np.random.Generator, design: Design) -> Outcomes:
    """Of a hazard that is constant."""
    table, _, uniform = subjects(rng, design)
    km = sj.kaplan_meier(
        "Surv(time, status) ~ 1", observed(rng, design, table, -np.log(uniform)), cluster=design.cluster
    )
    yield from bands("Smoothed hazard", km.smoothed_hazard(np.array([0.25, 1]) * horizon(design)), np.ones(2))
