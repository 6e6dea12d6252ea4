import pickle

import numpy as np
import pandas as pd
import pytest

import survjax as sj
from survjax.models.aft import model
from tests.helpers import close, simulated, table

FORMULA, JASA = "Surv(time, event) ~ x0 + x1", "Surv(futime, fustat) ~ age + jump(wait.time)"


def jasa():
    return table("jasa").assign(futime=lambda data: data["futime"].clip(lower=0.5))


def test_pbc_reaches_the_linear_programming_minimum():
    data = table("pbc")[:312]
    fit = sj.rank_aft("Surv(time, status == 2) ~ age + log(bili) + log(albumin) + log(protime) + edema", data)
    close(fit.coef, [-0.021902, -0.526870, 1.610952, -2.971173, -0.867399], floor=1e-6)
    e = np.log(data["time"].to_numpy()) - fit._model.rows.X @ fit.coef.to_numpy()
    close(np.maximum(e[None, :] - e[data["status"] == 2, None], 0).sum(), 12727.68789, 1e-9)


@pytest.mark.parametrize("change", ["time unit", "row order", "covariate shift"])
def test_invariance_with_tied_times(change):
    data = simulated(150, digits=1).round(1)
    other = {
        "time unit": data.assign(time=data["time"] / 365.25),
        "row order": data.sample(frac=1, random_state=0),
        "covariate shift": data.assign(x0=data["x0"] + 100),
    }[change]
    expected, found, exact = *(sj.rank_aft(FORMULA, own, unit=0) for own in (data, other)), change != "covariate shift"
    close(found.coef, expected.coef, 1e-12 if exact else 1e-6)
    close(found.se, expected.se, 1e-12 if exact else 0.02)
    close(found.goodness_of_fit().p_value, expected.goodness_of_fit().p_value, floor=0 if exact else 0.05)


def test_a_jump_equals_start_stop_rows():
    data = jasa().assign(id=range(103))
    wait = data["wait.time"].fillna(np.inf)
    before = data.assign(
        start=0, stop=np.minimum(wait, data["futime"]), fustat=data["fustat"] * (wait >= data["futime"]), after=0
    )
    rows = pd.concat([before, data.assign(start=wait, stop=data["futime"], after=1)]).query("start < stop")
    jump, steps = sj.rank_aft(JASA, data), sj.rank_aft("Surv(start, stop, fustat) ~ age + after", rows, cluster="id")
    close(steps.coef / jump.se.to_numpy(), jump.coef / jump.se, floor=0.05)
    close(steps.se, jump.se, 0.05)
    path = {"age": [50, 50], "after": [0, 1], "from": [0, 30]}
    curves = (
        jump.predict_survival({"age": 50, "wait.time": 30}, [20, 200]),
        steps.predict_survival(path, [20, 200], path="from"),
    )
    close(curves[0].estimate, curves[1].estimate, floor=0.01)
    for faulty, message in (
        (rows.assign(start=rows["start"] + 0.25), "gaps or overlaps"),
        (rows.assign(fustat=1), "after an event"),
    ):
        with pytest.raises(ValueError, match=f"subject .*{message}"):
            sj.rank_aft("Surv(start, stop, fustat) ~ age", faulty, cluster="id")


def test_predicted_survival_is_the_baseline_of_the_residuals_and_its_errors_match_its_spread():
    new, times, found = {"x0": [1.0, np.nan], "x1": [0.0, 0.0]}, np.array([0, 0.2, 0.6]), []
    for seed in range(300):
        data = simulated(190, seed=seed)
        fit = sj.rank_aft(FORMULA, data)
        curves = fit.predict_survival(new, times)
        found.append((curves.estimate[0], curves.se[0]))
    close(np.mean(found, axis=0)[0], np.exp(-times * np.exp(0.5)), floor=0.01)
    close(np.mean(found, axis=0)[1], np.std(found, axis=0)[0], 0.12)
    assert np.isnan(curves.estimate[1]).all()
    data["time"] *= np.exp(-data[["x0", "x1"]] @ fit.coef)
    baseline = sj.kaplan_meier("Surv(time, event) ~ 1", data).predict_cumulative_hazard(times * np.exp(-fit.coef["x0"]))
    close(curves.estimate[0], np.exp(-baseline.estimate), 1e-3)


def test_the_omnibus_test_finds_the_covariate_that_is_wrong():
    data = simulated(300)
    assert sj.rank_aft(FORMULA, data).goodness_of_fit().p_value > 0.05
    test = sj.rank_aft(FORMULA, data.assign(time=data["time"] * np.exp(data["x1"] ** 2))).goodness_of_fit()
    assert test.p_value < 0.01 and test.covariate == "x1" and "x1 fits worst" in repr(pickle.loads(pickle.dumps(test)))


@pytest.mark.slow
def test_jumps_that_are_seen_only_in_survivors_do_not_inflate_the_level():
    rng, p_values = np.random.default_rng(0), []
    for _ in range(100):
        life, wait = rng.exponential(size=(2, 200))
        data = {"time": life, "event": np.ones(200), "wait": np.where(wait < life, wait, np.nan)}
        p_values.append(sj.rank_aft("Surv(time, event) ~ jump(wait)", data).goodness_of_fit(200).p_value)
    assert 0.02 <= np.mean(np.array(p_values) <= 0.1) <= 0.18


def test_a_cut_point_may_be_a_value_or_a_quantile():
    data = simulated(101)
    fit, options = sj.rank_aft(FORMULA, data), {"covariate": "x1", "f": np.exp, "standardized": True, "quartiles": True}
    by_value, by_quantile = (
        fit.goodness_of_fit(99, **options, **cut) for cut in ({"z": data["x1"].median()}, {"quantile": 0.5})
    )
    close(by_value.table, by_quantile.table)
    with pytest.raises(ValueError, match="same weight"):
        fit.goodness_of_fit(covariate="x1", z=50)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda d: d.assign(time=d["time"].where(d.index != 3, 0)), r"'time' is zero in 1 row \(3\)"),
        (lambda d: d.assign(time=-d["time"]), "'time' is negative"),
        (lambda d: d.assign(event=False), "no events"),
        (lambda d: d.assign(x1=3 * d["x0"] + 1), "'x1': constant, or collinear"),
        (lambda d: d.assign(x1=~d["event"]), "'x1': constant or collinear among the events"),
        (lambda d: d.assign(time=1.0), "nothing to rank"),
    ],
)
def test_bad_tables(change, message):
    with pytest.raises(ValueError, match=message):
        sj.rank_aft(FORMULA, change(simulated(80)))


@pytest.mark.parametrize("weight", ["gehan", "logrank"])
@pytest.mark.slow
def test_jump_models_converge_though_their_score_is_not_monotone(weight):
    rng, found = np.random.default_rng(0), []
    for _ in range(60):
        x, wait, life = rng.normal(size=150), rng.choice([0.3, 0.6, 1.0], 150), rng.lognormal(size=150)
        life *= np.exp(x / 2)
        data = {
            "time": np.minimum(life, wait) + np.maximum(life - wait, 0) / 2,
            "event": np.ones(150),
            "x": x,
            "wait": wait,
        }
        fit = sj.rank_aft("Surv(time, event) ~ x + jump(wait)", data, weight)
        found.append(fit.coef)
    close(np.mean(found, axis=0), [0.5, -np.log(2)], floor=0.07)
    assert fit.goodness_of_fit(200).table.loc["jump(wait)", "cut"] < 0.9


def test_coarse_times_are_refused_until_their_unit_is_given():
    rng = np.random.default_rng(0)
    for _ in range(10):
        data = {"time": np.ceil(4 * rng.lognormal(size=150)), "event": np.ones(150), "x": np.arange(150) % 2}
        with pytest.raises(ValueError, match=r"'time' is so coarse.*unit=1, rounded='up'.*unit=0"):
            sj.rank_aft("Surv(time, event) ~ x", data)
        assert abs(sj.rank_aft("Surv(time, event) ~ x", data, unit=0).coef["x"]) < 0.6


def test_failure_to_converge_is_an_error(monkeypatch):
    fit = model.fit_aft_rows
    monkeypatch.setattr(model, "fit_aft_rows", lambda *arguments: fit(*arguments)._replace(status=1))
    with pytest.raises(ValueError, match="'x0', 'x1' did not converge"):
        sj.rank_aft(FORMULA, simulated(80))


def test_a_joint_cut_finds_an_interaction():
    data = simulated(300)
    fit = sj.rank_aft(FORMULA, data.assign(time=data["time"] * np.exp(data["x0"] * data["x1"])))
    assert fit.goodness_of_fit(z={"x0": 0, "x1": 0}).p_value < 0.01
