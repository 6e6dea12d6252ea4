"""Quantiles, means, conditions and paths of every family, against its own curves, closed forms and R."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import survjax as sj
from survjax.models.prediction import quantities
from tests.helpers import close, reference, trial
from tests.models.families import DATA, FAMILIES, NEW, PATH, TIMES, by_time

A = pd.DataFrame({"t": [2, 3, 5, 8, 12, 20], "e": [1, 1, 0, 1, 1, 1], "x": [1, 2, 1, 3, 2, 3]})
WITH_SURVIVAL = [name for name in FAMILIES if name != "Fine-Gray"]
CONDITIONS = [(NEW, {}), (NEW, {"after": "since"}), (PATH, {"path": "day", "after": 0.1})]


@pytest.mark.parametrize("name", [*WITH_SURVIVAL, "jump"])
def test_means_and_quantiles_follow_from_the_curves(name):
    fit = FAMILIES["Rank AFT"](terms="x + jump(z)") if name == "jump" else FAMILIES[name]()
    grid = (np.arange(3000) + 0.5) / 2500
    for new, options in CONDITIONS:
        curves = fit.predict_survival(new, grid, **options)
        close(fit.predict_mean(new, 1.2, **options)["estimate"], 1.2 * curves.estimate.mean(axis=1), 3e-4)
        found = fit.predict_median(new, q=[0.1, 0.25], **options)
        # An AFT fit's limits are read at its curve's steps, and its band has more.
        for part in ("estimate",) if "se" in found or hasattr(fit, "unit") else ("estimate", "lower", "upper"):
            below = getattr(curves, part)[:, None] < np.array([[0.9], [0.75]])
            close(found[part][below.any(axis=2).ravel()], grid[below.argmax(axis=2)][below.any(axis=2)], 0, 4e-4)


@pytest.mark.parametrize("name", ["Cause-specific", "Piecewise", "Shared baseline", "Fine-Gray"])
def test_time_lost_and_quantiles_of_a_cause_follow_from_its_incidence(name):
    fit, grid = FAMILIES[name](), (np.arange(3000) + 0.5) / 2500
    incidence = fit.predict_incidence(NEW, grid)[2].estimate
    close(fit.predict_mean(NEW, 1.2, cause=2)["estimate"], 1.2 * incidence.mean(axis=1), 1e-3)
    close(fit.predict_median(NEW, q=0.05, cause=2)["estimate"], grid[(incidence > 0.05).argmax(axis=1)], 0, 4e-4)
    assert fit.predict_median(NEW, q=0.9, cause=2)["estimate"].isna().all()


@pytest.mark.parametrize("name", WITH_SURVIVAL)
def test_a_condition_divides_the_curve_and_blocks_change_nothing(name, monkeypatch):
    fit = FAMILIES[name]()
    whole, later = fit.predict_survival(NEW, [0.3, *TIMES]).estimate, fit.predict_survival(NEW, TIMES, after=0.3)
    close(later.estimate, whole[:, 1:] / whole[:, :1])
    close(fit.predict_survival(NEW, TIMES, after=[np.nan, 0.3]).estimate, later.estimate * [[np.nan], [1]])
    close(*(fit.predict_hazard(NEW, TIMES, after=a).estimate * k for a, k in ((0.7, 1), (None, np.array([0, 1])))))
    gaps = NEW.reindex([0, 5, 1])
    assert fit.predict_survival(NEW[:0], TIMES).estimate.shape == (0, 2) and not len(fit.predict_mean(NEW[:0], 1))
    monkeypatch.setattr(quantities, "_BLOCK_CELLS", 1)
    close(fit.predict_survival(gaps, TIMES, after=0.3).upper, np.insert(later.upper, 1, np.nan, axis=0))
    assert fit.predict_median(gaps, q=0.2)["estimate"].isna().tolist() == [False, True, False]


def test_a_cox_means_variance_is_the_delta_methods_and_one_cause_gives_the_same():
    fit, data = FAMILIES["Cox"](), DATA.sort_values("time")
    X, steps = data[["x", "z"]].to_numpy(), np.flatnonzero((data["event"] == 1) & (data["time"] < 1.2))
    widths = np.diff(data["time"].to_numpy()[steps], append=1.2)

    def jumps(coef):
        return np.exp(NEW[["x", "z"]].to_numpy()[0] @ coef) / np.cumsum(np.exp(X @ coef)[::-1])[::-1][steps]

    def area(coef):
        return widths * np.exp(-np.cumsum(jumps(coef)))

    coef = fit.coef.to_numpy()
    slopes = np.array([np.sum(area(coef + 1e-6 * step) - area(coef)) / 1e-6 for step in np.eye(2)])
    variance = np.sum((np.cumsum(area(coef)[::-1])[::-1] * jumps(coef)) ** 2) + slopes @ fit.vcov @ slopes
    close(fit.predict_mean(NEW, 1.2)["se"].iloc[0], np.sqrt(variance), 1e-5)
    single = sj.competing_risks("Surv(time, event) ~ x + z", DATA, step="exponential")
    for new, options in CONDITIONS:
        close(single.predict_mean(new, 1.2, **options), fit.predict_mean(new, 1.2, **options))


def test_a_constant_rate_is_the_exponential_model():
    rates = sj.competing_risks("Surv(time, event) ~ x + z", DATA, model="piecewise")
    exponential = FAMILIES["Parametric"](dist="exponential")
    for new, options in CONDITIONS:
        close(*(fit.predict_mean(new, 40, **options) for fit in (rates, exponential)))
        close(*(fit.predict_median(new, **options) for fit in (rates, exponential)), 1e-5)
        close(*(fit.predict_hazard(new, TIMES, path=options.get("path")).upper for fit in (rates, exponential)))


@pytest.mark.parametrize("dist", ["weibull", "lognormal", "loglogistic", "gaussian", "logistic"])
def test_parametric_means_quantiles_and_hazards(dist):
    fit, row = FAMILIES["Parametric"](dist=dist), NEW[:1]
    low = -60 if dist in ("gaussian", "logistic") else 0
    area = integrate.quad(lambda t: fit.predict_survival(row, t).estimate[0, 0], low, 30, points=[low / 9, 1, 5])[0]
    close(fit.predict_mean(row, 30)["estimate"], low + area)
    close(fit.predict_median(NEW, q=[0.3, 0.6], after=-1e3), fit.predict_median(NEW, q=[0.3, 0.6]), 1e-5)
    if np.isfinite(whole := fit.predict_mean(row)["estimate"].item()):
        early, alive = fit.predict_mean(row, 2)["estimate"].item(), fit.predict_survival(row, 2).estimate.item()
        close(fit.predict_mean(row, after=2)["estimate"], 2 + (whole - early) / alive)
        close(fit.predict_mean(row, after=-1e3), fit.predict_mean(row), 1e-5)
    else:
        assert np.isinf(fit.predict_mean(row, after=2)["estimate"]).all()
    brief, hazard = fit.predict_cumulative_hazard(NEW, 0.5 + 1e-6, after=0.5), fit.predict_hazard(NEW, 0.5)
    close([hazard.estimate, hazard.se], [brief.estimate / 1e-6, brief.se / 1e-6], 1e-4)


def test_a_small_parametric_fit():
    close(sj.survreg("Surv(t, e) ~ x", A).predict_survival(A[:1], [6], after=3).estimate, 0.39311, 1e-4)
    found = sj.survreg("Surv(t, e) ~ 1", A).predict_median(A[:1], q=[0.1, 0.9])
    close(found["estimate"], [2.257174, 18.689342])
    assert found.index.tolist() == [(0, 0.1), (0, 0.9)]


@pytest.mark.parametrize("name", ["Cox", "Frailty", "tt()", "Rank AFT", "Cause-specific"])
def test_nothing_is_known_after_the_follow_up(name):
    with pytest.warns(sj.SurvjaxWarning, match="past the end of follow-up in 1 row"):
        found = FAMILIES[name]().predict_survival(NEW, [200], after=[0.2, 100], extend=True)
    assert np.isnan(found.estimate[:, 0]).tolist() == [False, True]


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_tt_predicts_as_rows_that_are_split_at_every_death_do(ties):
    data = DATA.assign(time=DATA["time"].round(1) + 0.1, g=np.where(DATA["s"], "b", "a"), row=DATA.index)
    deaths = np.unique(data["time"][data["event"] == 1])
    rows = sj.split_intervals(data, deaths, stop="time", status="event")
    rows = rows.assign(u=rows["x"] * np.log1p(rows["time"]), v=rows["s"] * np.log1p(rows["time"]))
    fit = sj.coxph("Surv(time, event) ~ x + tt(x) + tt(g)", data, ties, tt=by_time)
    split = sj.coxph("Surv(start, time, event) ~ x + u + v", rows, ties)
    path = {"day": np.append(0, deaths[:-1]), "x": 0.4, "u": 0.4 * np.log1p(deaths), "v": np.log1p(deaths)}
    own, other = fit.predict_survival({"x": 0.4, "g": "b"}, TIMES), split.predict_survival(path, TIMES, path="day")
    close([own.estimate, own.se], [other.estimate, other.se])
    close(fit.residuals(), split.residuals().groupby(rows["row"].to_numpy()).sum(), floor=1e-7)
    close(np.sort(fit.residuals("schoenfeld"), 0), np.sort(split.residuals("schoenfeld"), 0), floor=1e-7)
    ratio = fit.hazard_ratio("x", per=2, time=1.5)
    close([np.log(ratio.estimate), ratio.se], split.contrast([2, 2 * np.log(2.5), 0]).table[["coef", "se"]])
    close(fit.test_terms()["chi2"]["tt(g) (Wald)"], (fit.coef.iloc[2] / fit.se.iloc[2]) ** 2)
    with pytest.raises(ValueError, match="no value at time=-30"):
        fit.hazard_ratio("x", time=-30)
    line = fit.plot_hazard_ratio({"g": "b"}, {"g": "a"}).lines[0]
    close(np.log(line.get_ydata()), fit.coef.iloc[2] * np.log1p(line.get_xdata()))
    with pytest.raises(ValueError, match="'c', which the fit never saw"):
        fit.predict_survival({"x": 0.4, "g": "c"}, TIMES)
    with pytest.raises(ValueError, match="lost its tt= function"):
        pickle.loads(pickle.dumps(fit)).predict_survival({"x": 0.4, "g": "b"}, TIMES)


def test_curves_without_a_model_take_a_condition():
    data, expected = trial(), reference("residuals")["after"]
    km = sj.kaplan_meier("Surv(time, status) ~ trt", data)
    found = km.predict_survival([100, 200], after=60.5, interval="log")
    for part, name in (("estimate", "surv"), ("se", "std.err"), ("lower", "lower")):
        close(getattr(found, part).ravel(), expected[name])
    survivors = sj.kaplan_meier("Surv(time, status) ~ trt", data[data["time"] > np.where(data["trt"] == 1, 30, 60)])
    close(km.predict_median([0.2, 0.5], after=[30, 60], level=0.8), survivors.median([0.2, 0.5], level=0.8))
    close(km.predict_mean(300, after=pd.Series({2: 60, "trt=1": 30})), survivors.restricted_mean(300))
    steps = sj.coxph("Surv(time, status) ~ strata(trt)", data).predict_hazard(
        {"trt": [1, 2]}, 50, "kalbfleisch-prentice"
    )
    close(km.predict_hazard(50).estimate, steps.estimate)
    whole, later = (sj.aalen_johansen("Surv(time, cause) ~ s", rows) for rows in (DATA, DATA[DATA["time"] > 0.3]))
    close(whole.predict_incidence(TIMES, after=0.3)[1].upper, later.predict_incidence(TIMES)[1].upper)
    with pytest.raises(ValueError, match="Nobody in 'trt=1'"):
        km.predict_survival(after=600)


@pytest.mark.parametrize("name", ["Cox", "Rank AFT", "Fine-Gray"])
def test_a_saved_robust_model_has_robust_bands_at_each_time_alone(name, tmp_path):
    fit, cause = FAMILIES[name](cluster="family"), {"cause": 1} if name == "Fine-Gray" else {}
    fit.save(tmp_path / "model.json", exact=True)
    model = sj.load_model(tmp_path / "model.json")
    close(*(own.predict_cumulative_hazard(NEW, TIMES, **cause).se for own in (fit, model)))
    with pytest.warns(sj.SurvjaxWarning, match="no covariance between times"):
        assert model.predict_mean(NEW, 1, **cause)["se"].isna().all()


def test_frailty_bands_are_those_of_the_marginal_likelihoods_information():
    data = DATA[:60].assign(family=lambda rows: rows["family"] % 3 + 3 * (rows["time"] > 0.8))
    fit = FAMILIES["Frailty"](data, "x", ties="breslow")
    theta, steps = fit.frailty_variance, fit.baseline()
    members, deaths = np.eye(6)[data["family"]].T, np.bincount(data["family"], data["event"])
    at_risk, x = data["time"].to_numpy()[:, None] >= steps["time"].to_numpy(), data["x"].to_numpy()
    edges = np.append(steps["time"].clip(0.3, 1.2), 1.2)

    def loglik(own):
        totals = members @ (jnp.exp(own[0] * x) * (at_risk @ jnp.exp(own[1:])))
        return own[0] * (x @ data["event"]) + own[1:].sum() - (1 / theta + deaths) @ jnp.log1p(theta * totals)

    def predicted(own):
        survival = (1 + theta * jnp.exp(0.8 * own[0]) * jnp.cumsum(jnp.exp(own[1:]))) ** (-1 / theta)
        late, early = (survival[np.sum(steps["time"] <= time) - 1] for time in (1, 0.3))
        return jnp.array([late, late / early, survival @ np.diff(edges) / early])

    with jax.enable_x64(True):
        at = np.append(fit.coef, np.log(np.diff(steps["cumulative_hazard"], prepend=0)))
        slopes, information = (
            np.asarray(jax.jit(jax.jacobian(predicted))(at)),
            -np.asarray(jax.jit(jax.hessian(loglik))(at)),
        )
    found = [fit.predict_survival(NEW[1:], 1, after=after).se.item() for after in (None, 0.3)]
    found.append(fit.predict_mean(NEW[1:], 1.2, after=0.3)["se"].item())
    assert theta > 0.3
    close(found, np.sqrt(np.diag(slopes @ np.linalg.solve(information, slopes.T))), 1e-5)


def test_a_mean_has_limits_on_either_scale():
    fit = FAMILIES["Cause-specific"]()
    plain, log = (fit.predict_mean(NEW, 1.2, cause=2, interval=scale) for scale in ("plain", "log"))
    close(log, fit.predict_mean(NEW, 1.2, cause=2))
    close(np.log(log["upper"] / log["estimate"]), 1.959963984540054 * plain["se"] / plain["estimate"])
    close(log["lower"] * log["upper"], plain["estimate"] ** 2)
    with pytest.raises(ValueError, match="negative mean"):
        sj.survreg("Surv(t - 30, e) ~ 1", A, dist="gaussian").predict_mean(A, interval="log")
