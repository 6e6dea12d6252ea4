"""As `families`, for what all models share: robust variances, conditions, means and hazards."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import survjax as sj
from experiments.coverage.designs import Design, horizon, observed, on_grid, subjects
from experiments.coverage.families import Outcomes, bands, covered, exponential, two_causes


def _both_scales(name: str, fit: sj.CoxModel, design: Design, times: np.ndarray, truth: np.ndarray) -> Outcomes:
    yield from bands(name, fit.predict_survival(design.subject, times), truth)
    yield from bands(f"{name}, log", fit.predict_survival(design.subject, times, interval="log"), truth)


def _mean(name: str, table: pd.DataFrame, truth: float) -> Outcomes:
    yield f"Restricted mean, {name}", table["lower"].item() <= truth <= table["upper"].item()


def _area(rate: float, design: Design) -> float:
    """Under a curve with this constant rate, whose times may be rounded up."""
    unit, end = design.units and 0.8 / design.units, horizon(design)
    return -np.expm1(-rate * end) * (unit / -np.expm1(-rate * unit) if unit else 1 / rate)


def robust(rng: np.random.Generator, design: Design) -> Outcomes:
    """A Cox fit with sampling weights, and any clusters."""
    table, formula = exponential(rng, design), f"Surv(time, status) ~ {design.terms}"
    weights, times = rng.uniform(0.2, 1.8, design.n), on_grid(np.array([0.25, 1]) * horizon(design), design)
    for suffix, correction in (("", None), (", cr1p", "cr1p"), *[(", none", "none")] * (0 < design.clusters < 25)):
        fit = sj.coxph(formula, table, weights=weights, cluster=design.cluster, correction=correction)
        truth = dict(zip(("x0", "x1"), np.exp(design.coef)))
        yield from covered(f"Robust Cox coefficients{suffix}", fit.summary(), truth)
        if correction is None:
            yield from _both_scales("Robust Cox bands", fit, design, times, np.exp(-times * np.exp(design.index)))
        p_values = fit.test_proportional_hazards(robust=True)["p_value"]
        yield f"Robust test of proportional hazards{suffix}", p_values["GLOBAL"] > 0.05


def conditional(rng: np.random.Generator, design: Design) -> Outcomes:
    """Under exponential times."""
    table, formula, rate = exponential(rng, design), f"Surv(time, status) ~ {design.terms}", np.exp(design.index)
    since, end = on_grid(np.array([0.3, 1]) * horizon(design), design)
    for name, function in (("Cox", sj.coxph), ("AFT", sj.rank_aft), ("parametric", sj.survreg)):
        fit = function(formula, table, cluster=design.cluster)
        yield from _mean(name, fit.predict_mean(design.subject, end), _area(rate, design))
        curves = fit.predict_survival(design.subject, end, after=since)
        yield from bands(f"Bands after a time, {name}", curves, np.exp(-rate * (end - since)))
        if name != "Cox":
            # An upper limit that the band never reaches is NaN, as in R, and leaves the interval open.
            limits = fit.predict_median(design.subject, q=0.25, after=since).fillna({"upper": np.inf}).iloc[0]
            yield f"Quartile after a time, {name}", limits["lower"] <= since - np.log(0.75) / rate <= limits["upper"]
    yield from bands("Hazard, parametric", fit.predict_hazard(design.subject, end), rate)
    fit, rates = two_causes(rng, design, "cox")
    lost = (end - _area(rates.sum(), design)) * rates[0] / rates.sum()
    yield from _mean("time lost to a cause", fit.predict_mean(design.subject, end, cause=1), lost)
    yield from _mean(
        "time lost to a cause, plain", fit.predict_mean(design.subject, end, cause=1, interval="plain"), lost
    )


def _by_time(x: jnp.ndarray, t: jnp.ndarray) -> jnp.ndarray:
    return x * jnp.log1p(t)


def special(rng: np.random.Generator, design: Design) -> Outcomes:
    """tt() with no true effect; and a gamma frailty of variance 0.5, in groups of five."""
    formula, rate = f"Surv(time, status) ~ {design.terms}", np.exp(design.index)
    times = on_grid(np.array([0.25, 1]) * horizon(design), design)
    fit = sj.coxph(f"{formula} + tt(x1)", exponential(rng, design), cluster=design.cluster, tt=_by_time)
    yield from _both_scales("Bands with tt()", fit, design, times, np.exp(-rate * times))
    if not design.clusters:
        (table, eta, uniform), frailty = subjects(rng, design), rng.gamma(2, 0.5, design.n)[np.arange(design.n) // 5]
        table = observed(rng, design, table, -np.log(uniform) * np.exp(-eta) / frailty).assign(litter=table.index // 5)
        fit = sj.coxph(f"{formula} + frailty(litter)", table)
        yield from _both_scales("Bands with a frailty", fit, design, times, (1 + rate * times / 2) ** -2)
