import numpy as np
import pandas as pd
import pytest

import survjax as sj
from survjax.models.cox import folds
from tests import literal
from tests.helpers import close, simulated, small, table

VETERAN = "Surv(time, status) ~ age + karno"


def test_small_table_equals_r():
    close(sj.coxph("Surv(t, e) ~ x", small(), "breslow").cross_validate().cvl, -23.113113, 1e-7)


def test_exact_leaves_out_whole_subjects_and_equals_real_refits():
    data, formula = table("random"), "Surv(start, time, event) ~ x + g + strata(s) + offset(o)"
    cv = sj.coxph(formula, data, weights="w", cluster="id").cross_validate()
    layout = [
        data[name].to_numpy(kind) for name, kind in {"time": float, "event": bool, "start": float, "s": int}.items()
    ]
    for subject in range(1, 41):
        refit = sj.coxph(formula, data[data["id"] != subject], weights="w", robust=False)
        close(cv.coef_loo.loc[subject], refit.coef)
        whole = literal.cox_loglik(refit.predict_linear(data).to_numpy(), *layout, data["w"].to_numpy())
        close(cv.contributions[subject], whole - refit.loglik)


@pytest.mark.parametrize(
    "formula, digits", [("Surv(time, event) ~ x0 + x1", None), ("Surv(start, time, event) ~ x0 + x1 + strata(s)", 1)]
)
def test_the_fast_route_equals_real_refits(formula, digits):
    data = simulated(500, digits=digits).assign(
        start=-np.arange(1, 501) / 1000, s=np.arange(500) % 2, w=1 + np.arange(500) % 3
    )
    fit = sj.coxph(formula, data, weights="w", ridge=3.0)
    cv = fit.cross_validate()
    for row in {*range(0, 500, 25), data["time"].idxmax()}:
        close(cv.coef_loo.loc[row], sj.coxph(formula, data.drop(row), weights="w", ridge=3.0).coef, 1e-7)
    arrays = (
        fit._state.frame.X,
        fit._state.frame.time,
        fit._state.frame.status,
        fit._state.frame.start,
        fit._state.frame.strata,
    )
    whole, part = (
        literal.cox_loglik(arrays[0] @ cv.coef_loo.loc[7], *arrays[1:], data["w"].to_numpy() * keep)
        for keep in (1, data.index != 7)
    )
    close(cv.contributions[7], whole - part)


@pytest.mark.parametrize("ties, method", [("efron", "one-step"), ("breslow", "fixed-information")])
@pytest.mark.slow
def test_the_series_route_stays_within_its_bound(monkeypatch, ties, method):
    data = simulated(700, digits=1).assign(s=np.minimum(np.arange(700) // 4, 30), w=1 + np.arange(700) % 3)
    data.loc[300, "x0"] = 7
    fit = sj.coxph("Surv(time, event) ~ x0 + x1 + strata(s)", data, ties, "w")
    direct = fit.cross_validate(method)
    assert direct.error_bound == 0 and direct.cvl_null < direct.cvl
    monkeypatch.setattr(folds, "_SERIES_FROM_ROWS", 100)
    series = fit.cross_validate(method)
    assert 0 < np.abs(series.contributions - direct.contributions).sum() <= series.error_bound < 0.1
    close(series.coef_loo, direct.coef_loo, 1e-8)
    close(series.cvl_null, direct.cvl_null, 1e-9)


def test_k_fold():
    data = table("veteran")
    cv = sj.coxph(VETERAN, data).cross_validate(folds=5, seed=1)
    assert sorted(cv.folds.value_counts()) == [27, 27, 27, 28, 28]
    close(cv.coef_loo.loc[2], sj.coxph(VETERAN, data[cv.folds != 2]).coef)
    close(sj.coxph(VETERAN, data).cross_validate(folds=cv.folds).cvl, cv.cvl, 1e-12)


@pytest.mark.parametrize("n, method", [(60, "exact"), (60, "one-step"), (500, "exact")])
def test_a_fold_that_loses_a_level_is_reported(n, method):
    data = simulated(n, 1)
    row = data[data["event"]].sort_values("time").index[n // 3]
    fit = sj.coxph("Surv(time, event) ~ x0 + rare", data.assign(rare=data.index == row))
    with pytest.warns(sj.SurvjaxWarning, match="lost a level"):
        cv = fit.cross_validate(method)
    assert list(cv.failed.index) == [row] and np.isnan([cv.cvl, cv.shrinkage, cv.r2_cv]).all()


def test_a_fold_that_diverges_is_reported():
    fit = sj.coxph("Surv(t, e) ~ x", {"t": range(1, 8), "e": [1] * 7, "x": [1, 1, 1, 0, 0, 0, 1]})
    with pytest.warns(sj.SurvjaxWarning, match="infinite coefficient"):
        assert list(fit.cross_validate().failed.index) == [6]


def test_shrinkage_and_what_follows_from_it():
    data = table("veteran")
    fit = sj.coxph(VETERAN, data)
    cv, index = fit.cross_validate(), fit.predict_linear()
    close(cv.shrinkage, sj.coxph("Surv(time, status) ~ loo", data.assign(loo=cv.index_loo)).coef)
    assert cv.loglik_star(cv.shrinkage) > cv.loglik_star([cv.shrinkage - 0.01, cv.shrinkage + 0.01]).max()
    close(sj.coxph(VETERAN, data.assign(karno=data["karno"] - 500)).cross_validate().shrinkage, cv.shrinkage)
    close(cv.adjusted_index(), index.mean() + cv.shrinkage * (index - index.mean()))
    data["adjusted"] = cv.adjusted_index()
    fixed = sj.coxph("Surv(time, status) ~ offset(adjusted)", data)
    close(cv.predict_survival(data[:3], [30, 200]).estimate, fixed.predict_survival(data[:3], [30, 200]).estimate)


@pytest.mark.parametrize("criterion", ["cvl", "aic", "likelihood-ratio"])
def test_forward_selection(criterion):
    data = simulated(150, 2).assign(noise=np.cos(np.arange(150)))
    found = sj.forward_select("Surv(time, event) ~ noise + x0 * x1", data, criterion)
    assert set(found.terms[:2]) == {"x0", "x1"} and "noise" not in found.terms
    assert found.table.query("term == 'x0:x1'")["step"].min() == 3
    close(found.fit.predict_linear(data[["x0", "x1"]]), sj.coxph(found.fit.formula, data).predict_linear())


def test_the_ridge_penalty_maximises_cvl():
    data = table("veteran")
    found = sj.select_ridge(VETERAN, data)
    around = [sj.coxph(VETERAN, data, ridge=found.ridge * factor).cross_validate().cvl for factor in (0.9, 1, 1.1)]
    assert np.argmax(around) == 1
    assert sj.select_ridge(VETERAN, data, [1e-3, found.ridge, 1e9]).ridge == found.ridge


def test_a_job_past_the_limit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(folds, "MAX_WORK", 100)
    with pytest.raises(ValueError, match="past the limit"):
        sj.coxph(VETERAN, table("veteran")).cross_validate()


def test_progress_is_shown(capsys):
    sj.coxph(VETERAN, table("veteran")).cross_validate(progress=True)
    assert "137/137" in capsys.readouterr().err


def test_section_5_measures_equal_their_definitions():
    data, tau = table("veteran"), 200
    fit = sj.coxph(VETERAN, data)
    time, event = data["time"].to_numpy(), data["status"].to_numpy(bool)
    grid = np.unique(time[event])
    own = fit.predict_survival(data, grid).estimate
    pooled = np.array([[literal.product_limit(time, event, t) for t in grid]])
    ends, deaths = np.append(grid[grid <= tau], tau), pd.Series(time[event]).value_counts().sort_index().to_numpy()
    p, q = (-np.diff(S[:, grid <= tau], prepend=1, append=0) for S in (own, pooled))
    status = (time[:, None] > grid) + (time[:, None] == grid) / 2
    known = deaths * (event[:, None] | (time[:, None] > grid))
    errors = [np.mean(mass @ ends**2 - (mass @ ends) ** 2) for mass in (p, q)]
    distances = [np.sum((known * abs(status - S)).sum(axis=1) / known.sum(axis=1)) for S in (own, pooled)]
    expected = [np.sum(p * np.log(p / q)), 1 - errors[0] / errors[1], 1 - distances[0] / distances[1]]
    close(fit.dispersion_measures(tau).drop("r2"), expected)


def test_groups_of_subjects_do_not_change_r2_and_are_not_compared_with_rows():
    data = table("veteran")
    plain, grouped = sj.coxph(VETERAN, data), sj.coxph(VETERAN, data, cluster="celltype")
    assert grouped.cross_validate().r2 == plain.cross_validate().r2
    with pytest.raises(ValueError, match="differ in 'cluster'"):
        sj.compare_models(plain, grouped)
    with pytest.raises(ValueError, match="assumes independent rows"):
        sj.forward_select(VETERAN, data, "aic", cluster="celltype")


def test_shrinkage_ignores_a_shift_within_a_stratum():
    data = table("veteran")
    fits = (
        sj.coxph(f"{VETERAN} + strata(trt)", rows) for rows in (data, data.assign(age=data["age"] + 300 * data["trt"]))
    )
    close(*(fit.cross_validate().shrinkage for fit in fits))
