"""One sample's intervals and tests, for the models of the five sources.

Each function yields a name and whether that interval covers, or that test keeps the true hypothesis.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import survjax as sj
from experiments.coverage.designs import Design, horizon, observed, on_grid, subjects

Outcomes = Iterator[tuple[str, bool]]
INTERVALS = {"": "log-log", ", log": "log"}


def _coefficients(name: str, summary: pd.DataFrame, truth: np.ndarray) -> Outcomes:
    for k, value in enumerate(truth):
        yield f"{name}: x{k}", summary["lower"].iloc[k] <= np.exp(value) <= summary["upper"].iloc[k]


def bands(name: str, curves: sj.Curves, truth: np.ndarray) -> Outcomes:
    """Whether the first curve's band covers at each time."""
    covers = (curves.lower[0] <= truth) & (truth <= curves.upper[0])
    yield from zip((f"{name}: {when}" for when in ("first events", "early", "late")[-len(covers) :]), covers)


def covered(name: str, limits: pd.DataFrame, truth: dict[str, float]) -> Outcomes:
    """Whether each term's interval covers."""
    for term, value in truth.items():
        yield f"{name}: {term[-2:]}", limits["lower"][term] <= value <= limits["upper"][term]


def aft_fit(rng: np.random.Generator, design: Design, weight: str) -> sj.AftModel:
    """A fit to lognormal times."""
    table, eta, uniform = subjects(rng, design)
    centre = {"usual": 0.7, "heavy": -1.2, "dependent": 1.2 - 1.5 * table["x1"].to_numpy()}[design.censoring]
    life, end = np.exp(eta + ndtri(uniform)), np.exp(rng.normal(centre, 1, design.n))
    table = table.assign(time=on_grid(np.minimum(life, end), design), status=life <= end)
    unit = 0.8 / design.units if design.units else None
    return sj.rank_aft(f"Surv(time, status) ~ {design.terms}", table, weight, design.cluster, unit=unit)


def aft(rng: np.random.Generator, design: Design) -> Outcomes:
    """Gehan's weights, under lognormal times."""
    fit = aft_fit(rng, design, "gehan")
    yield from _coefficients("AFT coefficients, Gehan", fit.summary(), design.coef)
    times = on_grid(np.exp(design.index + ndtri([0.01, 0.1, 0.5])), design)
    for suffix, interval in INTERVALS.items():
        curves = fit.predict_survival(design.subject, times, interval=interval)
        yield from bands(f"AFT bands{suffix}", curves, ndtr(design.index - np.log(times)))
    yield "AFT test of fit", fit.goodness_of_fit(199, int(rng.integers(2**31))).p_value > 0.05


def aft_logrank(rng: np.random.Generator, design: Design) -> Outcomes:
    """Log-rank weights."""
    fit = aft_fit(rng, design, "logrank")
    yield from _coefficients("AFT coefficients, log-rank", fit.summary(), design.coef)


def aft_efficient(rng: np.random.Generator, design: Design) -> Outcomes:
    """Estimated efficient weights."""
    fit = aft_fit(rng, design, "efficient")
    yield from _coefficients("AFT coefficients, efficient", fit.summary(), design.coef)
    yield "AFT test of fit, efficient", fit.goodness_of_fit(199, int(rng.integers(2**31))).p_value > 0.05


@cache
def _true_measures(design: Design) -> np.ndarray:
    """D, Dx and V, from 200,000 independent subjects with no censoring."""
    large = design._replace(n=200_000, columns=2, clusters=0)
    table, eta, uniform = subjects(np.random.default_rng(0), large)
    table = table.assign(time=on_grid(-np.log(uniform) * np.exp(-eta), design), status=1, eta=eta)
    found = sj.coxph("Surv(time, status) ~ offset(eta)", table).explained_variation(horizon(design))
    return np.array([found.D, found.Dx, found.V]).round(9)


def exponential(rng: np.random.Generator, design: Design) -> pd.DataFrame:
    """A sample with constant hazards."""
    table, eta, uniform = subjects(rng, design)
    return observed(rng, design, table, -np.log(uniform) * np.exp(-eta))


def cox(rng: np.random.Generator, design: Design) -> Outcomes:
    """The bootstrap and the shrunken curves, under exponential times."""
    fit = sj.coxph(f"Surv(time, status) ~ {design.terms}", exponential(rng, design), cluster=design.cluster)
    times = on_grid(np.array([0.25, 1]) * horizon(design), design)
    shrunk = fit.cross_validate().predict_survival(design.subject, times)
    yield from bands("Shrunken Cox bands", shrunk, np.exp(-times * np.exp(design.index)))
    seed = int(rng.integers(2**31))
    truth = dict(zip(("x0", "x1"), design.coef))
    yield from covered("Bootstrap, Cox, multiplier", fit.bootstrap(seed=seed, method="multiplier").intervals(), truth)
    boot = fit.bootstrap(seed=seed)
    for method in ("percentile", "basic", "normal", "bca"):
        yield from covered(f"Bootstrap, Cox, {method}", boot.intervals(method=method), truth)


def variation(rng: np.random.Generator, design: Design) -> Outcomes:
    """The bootstrap of explained variation, likewise."""
    fit = sj.coxph(f"Surv(time, status) ~ {design.terms}", exponential(rng, design), cluster=design.cluster)
    limits = fit.bootstrap(300, int(rng.integers(2**31))).explained_variation(horizon(design))
    for name, value in zip(limits.index, _true_measures(design)):
        yield f"Bootstrap D, Dx and V: {name}", limits["lower"][name] <= value <= limits["upper"][name]


def two_causes(rng: np.random.Generator, design: Design, model: str) -> tuple[sj.CompetingRisks, np.ndarray]:
    """A fit to two causes with constant rates, on which x0 acts alike; and the predicted subject's rates."""
    table, eta, uniform = subjects(rng, design)
    rates = np.exp([eta, eta - design.coef[1] * table["x1"].to_numpy()]) / 2
    cause = 1 + (rng.random(design.n) * rates.sum(axis=0) > rates[0])
    table = observed(rng, design, table, -np.log(uniform) / rates.sum(axis=0), cause)
    cuts = [horizon(design) / 2] if model == "piecewise" else None
    fit = sj.competing_risks(f"Surv(time, status) ~ {design.terms}", table, 0, model, cuts=cuts, cluster=design.cluster)
    return fit, np.exp([design.index, design.index - design.coef[1]]) / 2


def _incidence(name: str, fit: sj.CompetingRisks, rates: np.ndarray, design: Design) -> Outcomes:
    times = on_grid(np.array([0.02, 0.25, 1]) * horizon(design), design)
    truth = -np.expm1(-rates.sum() * times) * rates[0] / rates.sum()
    yield from bands(f"Incidence, {name}", fit.predict_incidence(design.subject, times)[1], truth)


def cause_specific(rng: np.random.Generator, design: Design) -> Outcomes:
    """A Cox model for each cause."""
    fit, rates = two_causes(rng, design, "cox")
    yield "Test of equal effects", fit.test_equal_effects()["p_value"]["x0"] > 0.05
    yield from _incidence("Cox", fit, rates, design)
    times = on_grid(np.array([0.02, 0.25, 1]) * horizon(design), design)
    for suffix, interval in INTERVALS.items():
        curves = fit.predict_survival(design.subject, times, interval=interval)
        yield from bands(f"Any-cause survival{suffix}", curves, np.exp(-rates.sum() * times))
    times = times[-1:]
    for suffix, interval in (("", "log-log"), (", log", "log")):
        curves = fit.predict_net_survival(1, design.subject, times, interval=interval)
        yield from bands(f"Net survival{suffix}", curves, np.exp(-rates[0] * times))


def piecewise(rng: np.random.Generator, design: Design) -> Outcomes:
    """Rates in two periods."""
    yield from _incidence("piecewise", *two_causes(rng, design, "piecewise"), design)


def shared_baseline(rng: np.random.Generator, design: Design) -> Outcomes:
    """One free baseline."""
    yield from _incidence("shared baseline", *two_causes(rng, design, "shared-baseline"), design)


def fine_gray_fit(rng: np.random.Generator, design: Design) -> sj.CompetingRisks:
    """Under Fine and Gray's own generator. Where censoring depends on x1, the fit is told so."""
    table, eta, uniform = subjects(rng, design)
    ever = 1 - 0.5 ** np.exp(eta)
    with np.errstate(invalid="ignore"):
        first = -np.log1p(-2 * (1 - (1 - uniform) ** np.exp(-eta)))
        life = np.where(uniform < ever, first, -np.log((1 - uniform) / (1 - ever)))
    table = observed(rng, design, table, life, 2 - (uniform < ever))
    options = {"cluster": design.cluster, "censoring_groups": "x1" if design.censoring == "dependent" else None}
    return sj.competing_risks(f"Surv(time, status) ~ {design.terms}", table, model="fine-gray", **options)


def fine_gray(rng: np.random.Generator, design: Design) -> Outcomes:
    """The coefficients and the incidence of the first cause."""
    fit = fine_gray_fit(rng, design)
    yield from _coefficients("Fine-Gray coefficients", fit[1].summary(), design.coef)
    times = on_grid(np.array([0.02, 0.25, 1]) * horizon(design), design)
    truth = 1 - (1 + np.expm1(-times) / 2) ** np.exp(design.index)
    yield from bands("Incidence, Fine-Gray", fit.predict_incidence(design.subject, times)[1], truth)
