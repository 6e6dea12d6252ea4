"""The AFT fit's variances against literal sums, and rounded times."""

import jax
import numpy as np
import pandas as pd
import pytest

import survjax as sj
from survjax import core
from survjax.core.aft.clustered import baseline_errors
from tests.helpers import close

FORMULA, NEW = "Surv(time, status) ~ x0 + x1", {"x0": [0.0], "x1": [1]}


def sample(n=200, seed=0, centre=3.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x0": rng.normal(size=n), "x1": rng.integers(2, size=n), "family": np.arange(n) % 30})
    life = np.exp(centre + (data["x0"] - data["x1"]) / 2 + rng.normal(size=n))
    end = np.exp(rng.normal(centre + 0.7, 1, n))
    return data.assign(time=np.minimum(life, end), status=life <= end)


def rounded(data, how=np.ceil):
    return data.assign(time=how(data["time"]))


@pytest.mark.parametrize("weight", ["gehan", "logrank"])
def test_the_variance_sums_the_risk_sets_covariances(weight):
    data, w = sample(60), np.random.default_rng(1).uniform(0.5, 2, 60)
    X, event = data[["x0", "x1"]].to_numpy(float), data["status"].to_numpy()
    with jax.enable_x64(True):
        fit = core.aft_fit(core.aft_data(X, data["time"], event, w), weight)
    residuals, variance = np.log(data["time"].to_numpy()) - X @ np.asarray(fit.coef), 0
    for death in np.flatnonzero(event):
        risk = w * (residuals >= residuals[death] - 1e-7)  # the estimate lies where two residuals meet
        deviations, Q = X - risk @ X / risk.sum(), risk.sum() if weight == "gehan" else 1
        variance += Q**2 * w[death] / risk.sum() * (deviations.T * risk * w) @ deviations
    slope = np.asarray(fit.slope)
    close(slope @ np.asarray(fit.covariance) @ slope.T, variance, 0.01, 0.01 * np.diag(variance).min())


@pytest.mark.parametrize("jump", [False, True])
def test_the_baselines_errors_sum_the_clusters_influences(jump):
    table, count = sample(90), 2 if jump else 1
    with jax.enable_x64(True):
        jumps = np.random.default_rng(2).exponential(20, (90, 1)) if jump else None
        data = core.aft_data(table[["x0", "x1"]].to_numpy(float), table["time"], table["status"], jumps=jumps)
        cluster = table["family"].to_numpy().repeat(count)
        fit = core.aft_fit(data, "logrank", cluster=cluster)
        fit = fit._replace(coef=fit.coef + 1e-3)  # off the kink
        variance, covariance = map(np.asarray, baseline_errors(fit, data, "logrank", cluster))
        curve = jax.tree.map(np.asarray, core.aft_baseline(fit.coef, data))
        deaths = np.flatnonzero(curve.n_events > 0.5)
        steps = np.diff(core.aft_martingales(fit.coef, data, curve.time[deaths] * (1 + 1e-9)), axis=1, prepend=0)
        X, ends = np.asarray(data.X), np.asarray(core.transformed_time(fit.coef, data))
    starts = np.where(np.arange(len(ends)) % count, np.roll(ends, 1), 0)
    at_risk = (starts[:, None] < curve.time[deaths] * (1 - 1e-9)) & (ends[:, None] >= curve.time[deaths] * (1 - 1e-9))
    members = np.eye(30)[cluster].T
    scores = members @ (steps.sum(axis=1, keepdims=True) * X - steps @ (at_risk.T @ X / at_risk.sum(axis=0)[:, None]))
    on_coef = -np.linalg.solve(np.asarray(fit.slope), scores.T)
    on_hazard = members @ np.cumsum(steps / at_risk.sum(axis=0), axis=1)
    close(variance[deaths], np.sum(on_hazard**2, axis=0))
    close(np.linalg.cholesky(np.asarray(fit.covariance)) @ covariance[deaths].T, on_coef @ on_hazard)


def test_copies_in_a_cluster_do_not_narrow_the_bands():
    data = sample().assign(family=np.arange(200))
    once, copied = (sj.rank_aft(FORMULA, pd.concat([data] * k), cluster="family") for k in (1, 4))
    close(copied.predict_survival(NEW, [5, 15, 40]).se, once.predict_survival(NEW, [5, 15, 40]).se, 0.02)


@pytest.mark.parametrize("interval", ["log", "log-log", "plain"])
def test_bands_stay_open_ahead_of_the_first_death(interval):
    curves = sj.rank_aft(FORMULA, sample()).predict_survival(NEW, [0, 1e-3, 10], interval=interval)
    close(curves.lower[0, :2], [1, np.exp(-(1.959964**2) / 200)], 1e-3)
    assert (curves.upper[0, :2] == 1).all() and curves.lower[0, 2] < curves.estimate[0, 2] < curves.upper[0, 2]


@pytest.mark.parametrize("name, how", [("up", np.ceil), ("nearest", np.round), ("down", np.floor)])
def test_spreading_undoes_the_bias_of_rounding(name, how):
    data = sample(3000, centre=2.3)
    exact, spread = sj.rank_aft(FORMULA, data), sj.rank_aft(FORMULA, rounded(data, how), unit=1, rounded=name)
    biased = sj.rank_aft(FORMULA, rounded(data), unit=0)
    assert abs(spread.coef - exact.coef)["x0"] < exact.se["x0"] / 3 < abs(biased.coef - exact.coef)["x0"] / 3


def test_spreading_depends_on_neither_row_order_nor_the_scale_of_time():
    data = rounded(sample(centre=1.8))
    fit, other = sj.rank_aft(FORMULA, data, unit=1), data[::-1].assign(time=lambda rows: rows["time"] / 12)
    close(sj.rank_aft(FORMULA, other, unit=1 / 12).coef, fit.coef)
    assert 0 < np.abs(sj.rank_aft(FORMULA, data, unit=1, seed=1).coef - fit.coef).max() < fit.se.min()


def test_only_a_subjects_last_interval_is_spread():
    data = rounded(sample(centre=1.8)).assign(id=np.arange(200))
    split = sj.split_intervals(data.assign(start=0, stop=data["time"]), [2, 5])
    fit = sj.rank_aft("Surv(start, stop, status) ~ x0 + x1", split, cluster="id", unit=1)
    close(fit.coef, sj.rank_aft(FORMULA, data, cluster="id", unit=1).coef, 1e-3)


def test_rounding_that_matters_is_named():
    with pytest.raises(ValueError, match=r"'time' is so coarse.*unit=1,"):
        sj.rank_aft(FORMULA, rounded(sample(centre=1.5)))
    with pytest.warns(sj.SurvjaxWarning, match="lie evenly within each"):
        sj.rank_aft(FORMULA, rounded(sample(centre=0.5)), unit=1)
    with pytest.warns(sj.SurvjaxWarning, match="within the first"):
        sj.rank_aft(FORMULA, rounded(sample()), unit=1).predict_survival(NEW, [0.5])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"unit": -1}, "unit must be one positive"),
        ({"unit": "month"}, "unit must be one positive"),
        ({"unit": 1}, "'time' is zero in .* not rounded up"),
        ({"rounded": "down"}, "needs unit="),
        ({"unit": 1, "rounded": "floor"}, "rounded"),
    ],
)
def test_bad_units(options, message):
    with pytest.raises(ValueError, match=message):
        sj.rank_aft(FORMULA, rounded(sample(centre=1.5), np.floor), **options)
