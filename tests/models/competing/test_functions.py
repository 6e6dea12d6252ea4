"""Bands under clusters, Fine-Gray's censoring groups, and the further functions of Hempenius and Mulder."""

import jax
import numpy as np
import pandas as pd
import pytest

import survjax as sj
from survjax import core
from tests.helpers import close

FORMULA, NEW, TIMES = "Surv(time, cause) ~ x", {"x": [0.7, -0.2]}, [0.3, 1.0]


def sample(n=120):
    rng = np.random.default_rng(0)
    x, family = rng.normal(size=n), np.arange(n) % 26
    time = rng.exponential(size=n) * np.exp(rng.normal(size=26)[family] / 2 - x / 2)
    columns = {"cause": rng.integers(3, size=n), "s": np.arange(n) // 2 % 2, "entry": time * rng.uniform(0, 0.2, n)}
    return pd.DataFrame({"x": x, "family": family, "time": time, **columns})


@pytest.mark.parametrize(
    "model, formula",
    [("cox", "Surv(entry, time, cause) ~ x + strata(s)"), ("shared-baseline", FORMULA), ("fine-gray", FORMULA)],
)
def test_clustered_errors_are_the_infinitesimal_jackknifes(model, formula):
    # Fine-Gray's baseline takes the censoring weights as known, so nobody is censored.
    data = sample().query("cause > 0 or @model != 'fine-gray'").assign(id=lambda rows: rows.index)

    def predicted(weights):
        options = {"weights": weights, "cluster": "family", "ties": "breslow", "id": "id"}
        fit = sj.competing_risks(formula, data, None if model == "fine-gray" else 0, model, **options)
        return fit.predict_incidence(NEW | {"s": [0, 1]}, TIMES)[1]

    found = predicted(np.ones(len(data)))
    moved = [predicted(1 + 1e-4 * (data["family"].to_numpy() == k)).estimate for k in data["family"].unique()]
    close(found.se**2, np.sum(((moved - found.estimate) / 1e-4) ** 2, axis=0), 2e-3)


def test_shrunken_cox_bands_allow_for_clusters_as_net_survival_does():
    data = sample().assign(cause=lambda rows: rows["cause"] % 2)
    new = NEW | {"s": [0, 1]}
    formula = FORMULA + " + strata(s)"
    cv = sj.coxph(formula, data, cluster="family").cross_validate()
    vars(cv)["shrinkage"] = 1.0
    expected = sj.competing_risks(formula, data, cluster="family", step="exponential").predict_net_survival(
        1, new, TIMES
    )
    close(cv.predict_survival(new, TIMES).se, expected.se)


@pytest.mark.parametrize("model", ["cox", "shared-baseline", "fine-gray"])
def test_bands_stay_open_ahead_of_the_first_event(model):
    data = sample()
    first = data.query("cause > 0" if model == "shared-baseline" else "cause == 1")["time"].min()
    curves = sj.competing_risks(FORMULA, data, model=model).predict_incidence(NEW, [0, first / 2, first])[1]
    assert not curves.upper[:, 0].any() and not curves.estimate[:, 1].any()
    close(curves.upper[:, 1], -np.expm1(-(1.959964**2) * curves.estimate[:, 2]))


def dependent_censoring(n=4000):
    rng = np.random.default_rng(0)
    x, u = rng.integers(2, size=n), rng.random(n)
    ever, end = 1 - 0.5 ** np.exp(-x / 2), rng.exponential(5 * np.exp(-2 * x))
    first = -np.log1p(-2 * (1 - (1 - np.minimum(u, ever - 1e-9)) ** np.exp(x / 2)))
    life = np.where(u < ever, first, rng.exponential(size=n))
    return pd.DataFrame({"x": x, "time": np.minimum(life, end), "cause": (2 - (u < ever)) * (life <= end)})


@pytest.mark.slow
def test_censoring_groups_remove_the_bias_that_the_warning_names():
    data = dependent_censoring()
    with pytest.warns(sj.SurvjaxWarning, match="Censoring depends .* 'x'"):
        assert sj.competing_risks(FORMULA, data, model="fine-gray").coef["1: x"] < -0.7
    fit = sj.competing_risks(FORMULA, data, model="fine-gray", censoring_groups="x")[1]
    assert abs(fit.coef["x"] + 0.5) < 2 * fit.se["x"]
    with jax.enable_x64(True):
        risk, eta = core.risk_sets(data["time"], data["cause"] == 1), data["x"] * fit.coef["x"]
        close(core.fine_gray_loglik(eta, risk, data["cause"] == 2, groups=np.eye(2)[data["x"]]), fit.loglik)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"model": "cox", "censoring_groups": "s"}, "Leave censoring_groups out"),
        ({"model": "fine-gray", "censoring_groups": "x"}, "'x' has 120 values"),
        ({"model": "fine-gray", "censoring_groups": [None] + [1] * 119}, "missing in 1 row"),
    ],
)
def test_bad_censoring_groups(options, message):
    with pytest.raises(ValueError, match=message):
        sj.competing_risks(FORMULA, sample(), **options)


def test_rounded_times_bias_rates_and_get_a_warning():
    data = sample().assign(time=lambda rows: np.ceil(rows["time"] * 2))
    with pytest.warns(sj.SurvjaxWarning, match="'time' is so coarse, in units of 1"):
        sj.competing_risks(FORMULA, data, model="piecewise")
    assert sj.competing_risks(FORMULA, data.assign(time=data["time"] - 0.5), model="piecewise").n == 120


def test_net_survival_is_that_of_the_causes_own_cox_model():
    fit = sj.competing_risks(FORMULA, sample(), step="exponential")
    found, expected = fit.predict_net_survival(2, NEW, TIMES), fit[2].predict_survival(NEW, TIMES)
    close([found.estimate, found.se], [expected.estimate, expected.se])


def test_two_periods_have_closed_forms():
    fit, x = sj.competing_risks(FORMULA, sample(), model="piecewise", cuts=[0.5]), 0.7
    early, late = np.array([np.exp(fit[k].coef.to_numpy()[:2] + x * fit[k].coef["x"]) for k in (1, 2)]).T
    reaches = np.exp(-early.sum() / 2)
    ever = (1 - reaches) * early / early.sum() + reaches * late / late.sum()
    close(fit.cause_probabilities({"x": [x]}), ever)
    close(fit.predict_net_survival(2, {"x": [x]}, [2.0]).estimate, np.exp(-early[1] / 2 - 1.5 * late[1]))
    density = np.array([0, early[0], early[0] * reaches, late[0] * reaches * np.exp(-1.5 * late.sum())]) / ever[0]
    close(fit.conditional_density(1, {"x": [x]}, [-1, 0, 0.5, 2.0]).estimate, density)


@pytest.mark.parametrize("model", ["piecewise", "shared-baseline"])
def test_the_density_along_a_path_integrates_to_one(model):
    fit, path = sj.competing_risks(FORMULA, sample(), model=model, cuts=[0.5]), {"from": [0, 1], "x": [-1.0, 2.0]}
    density = fit.conditional_density(2, path, np.arange(0.005, 30, 0.01), path="from")
    close([density.estimate.sum() / 100, fit.cause_probabilities(path, path="from").sum(axis=None)], [1, 1], 1e-3)


def test_what_a_model_does_not_define_is_refused():
    cox, fine_gray = (sj.competing_risks(FORMULA, sample(), model=model) for model in ("cox", "fine-gray"))
    with pytest.raises(ValueError, match="density needs rates"):
        cox.conditional_density(1, NEW)
    with pytest.raises(ValueError, match="cause-specific hazards"):
        fine_gray.predict_net_survival(1, NEW)
    with pytest.raises(KeyError, match="no cause 3"):
        cox.predict_net_survival(3, NEW)
