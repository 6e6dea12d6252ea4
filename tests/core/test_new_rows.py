"""Prediction and tuning on arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import survjax as sj
from survjax import core
from tests.helpers import close, reference, table, trial

R, DATA, NEW = reference("toolkit"), trial(), [0, 89, 136]
COLUMNS = ["trt", "karno", "diagtime", "age", "prior"]


@pytest.mark.parametrize("method", R["cox"])
def test_survival_is_rs_with_weights_and_strata_at_any_level_of_eta(method):
    eta = DATA[["karno", "age"]].to_numpy() @ R["cox"][method]["coef"] + 5000
    risk, stratum = core.risk_sets(DATA["time"], DATA["status"], strata=DATA["trt"]), DATA["trt"][NEW] - 1
    found = core.cox_survival(eta[NEW], eta, risk, R["times"], DATA["w"], method, stratum=stratum)
    close(found, R["cox"][method]["survival"])
    close(core.cox_survival(eta[NEW], eta, risk, 30.0, DATA["w"], method, stratum=stratum), found[:, 1])


def test_a_bad_new_row_or_time_spoils_no_other():
    risk, eta = core.risk_sets(DATA["time"], DATA["status"], strata=DATA["trt"]), DATA["karno"].to_numpy() / 50
    new, times, stratum = np.array([0, np.nan, 0, 1e4]), [0.5, np.nan, 30], [1, 0, 2, 0]
    expected = np.array([[0, 1, 0], [1, 1, 1], [1, 1, 1], [0, 1, 0]], bool)
    for found in (
        core.cox_survival(new, eta, risk, times, stratum=stratum),
        core.cox_incidence(new[:, None], eta[:, None], risk, DATA["status"], times, stratum=stratum).survival,
        1 - core.fine_gray_incidence(new, eta, risk, np.zeros(137), times, stratum=stratum),
    ):
        assert (np.isnan(found) == expected).all()
        close(found[3, ::2], [1, 0])
    with pytest.raises(ValueError, match="give the stratum"):
        core.cox_survival(new, eta, risk, times)
    for labels in (list("abab"), DATA["celltype"][:4]):
        with pytest.raises(ValueError, match="stratum holds text"):
            core.cox_survival(new, eta, risk, times, stratum=labels)


def test_risk_sets_of_any_cause_do_not_pass_for_those_of_one():
    time, cause, eta = np.arange(1.0, 7), np.array([1, 2, 1, 0, 2, 0]), np.linspace(0.1, 0.6, 6)
    for find in (
        lambda risk, other: core.fine_gray_loglik(eta, risk, other),
        lambda risk, other: core.prediction_scores(eta, risk, 4.5, competing=other).brier.estimate,
    ):
        close(find(core.risk_sets(time, cause == 1), cause) - find(core.risk_sets(time, cause == 1), cause == 2), 0)
        assert np.isnan(find(core.risk_sets(time, cause), cause == 2))


def test_incidences_are_those_of_survival_and_cmprsk():
    data, expected, months = table("mgus2"), R["competing"], [12.0, 60, 240]
    X, cause = np.column_stack([data["age"], data["sex"] == "M"]), data["cause"]
    eta = X @ np.reshape(expected["coef"], (2, 2)).T
    found = core.cox_incidence(
        eta[:2], eta, core.risk_sets(data["time"], cause), cause, months, method="breslow", step="exponential"
    )
    close(np.dstack(found), expected["states"])
    eta = X @ expected["fine_gray_coef"]
    found = core.fine_gray_incidence(eta[:2], eta, core.risk_sets(data["time"], cause == 1), cause == 2, months)
    close(found, expected["fine_gray"])


def test_incidences_with_efrons_rule_strata_weights_and_late_entry_are_the_table_layers():
    data = DATA.assign(cause=DATA["status"] * (1 + DATA["family"] % 2), stop=DATA["time"])
    fit = sj.competing_risks("Surv(start, stop, cause) ~ karno + strata(trt)", data, weights="w")
    eta = np.outer(data["karno"], [fit[k].coef.iloc[0] for k in (1, 2)])
    risk = core.risk_sets(data["stop"], data["cause"], data["start"], data["trt"])
    found = core.cox_incidence(eta[NEW], eta, risk, data["cause"], R["times"], data["w"], stratum=data["trt"][NEW] - 1)
    expected = fit.predict_incidence(data.loc[NEW, ["karno", "trt"]], R["times"])
    close(found.incidence, np.dstack([expected[k].estimate for k in (1, 2)]))


def test_the_integrated_brier_score_is_the_area_under_riskregressions():
    risks, times = np.outer(1 - DATA["karno"] / 110, [0.4, 0.8, 1]), np.array([30.5, 100.5, 200.5])
    risk = core.risk_sets(DATA["time"], DATA["status"])
    found = core.integrated_brier(risks, risk, times)
    close(found.estimate, np.trapezoid(R["brier"], times) / 170)
    each = [core.prediction_scores(risks[:, k], risk, times[k]).brier.influence for k in range(3)]
    close(found.influence, np.trapezoid(each, times, axis=0) / 170)
    close(core.integrated_brier(risks[:, [2, 0, 1]], risk, times[[2, 0, 1]]).se, found.se)
    assert np.isnan(core.integrated_brier(1 - risks, risk, times).estimate)
    assert np.isnan(core.integrated_brier(risks, risk, times * 9).estimate)


def test_shrinkage_is_the_coefficient_of_the_index_from_refits():
    X, weights, folds = DATA[COLUMNS[1:]].to_numpy(float), DATA["w"].to_numpy(float), np.arange(137) % 5
    risk, index = core.risk_sets(DATA["time"], DATA["status"], strata=DATA["trt"]), np.zeros(137)
    for i, own in enumerate(DATA["trt"].to_numpy()[:, None] == DATA["trt"].to_numpy()):
        coef = core.cox_fit(X, risk, weights * (folds != folds[i])).coef
        index[i] = (X[i] - np.average(X[own], 0, weights[own])) @ coef
    found = core.cox_shrinkage(X, risk, weights, folds=folds, n_folds=5)
    close(found.index_loo, index, 1e-5)
    close(found.factor, core.cox_fit(index[:, None], risk, weights).coef, 1e-5)
    lone = core.cox_shrinkage(np.column_stack([X[:, 1:], folds == 0]), risk, weights, folds=folds, n_folds=5)
    assert lone.status != 0 and np.isnan([lone.factor, lone.cvl]).all()


def test_a_path_is_chosen_as_by_cv_glmnet():
    expected, risk = R["lasso"], core.risk_sets(DATA["time"] + np.arange(1, 138) / 1000, DATA["status"])
    found = core.cox_path_cv(DATA[COLUMNS], risk, penalties=expected["penalties"], folds=1 + np.arange(137) % 4)
    close(found.penalty, expected["best"])
    close(found.coef, expected["coef"], 1e-4)
    close(-2 * np.diff(found.cvl) / 128, np.diff(expected["deviance"]), 1e-3)


@pytest.mark.slow
def test_a_batch_of_chosen_paths_equals_coxnet():
    def chosen(X, time):
        risk = core.risk_sets(time, DATA["status"])
        return core.cox_path_cv(
            X, risk, DATA["w"], l1_ratio=0.5, folds=DATA["family"] % 10, rule="one-se", n_penalties=9
        )

    tables = [DATA, DATA.assign(time=DATA["month"])]
    found = jax.vmap(chosen)(*(jnp.stack([d[c].to_numpy(float) for d in tables]) for c in (COLUMNS, "time")))
    for k, data in enumerate(tables):
        options = {"folds": data["family"] % 10, "rule": "one-se", "n_penalties": 9, "weights": "w"}
        expected = sj.coxnet("Surv(time, status) ~ " + " + ".join(COLUMNS), data, 0.5, **options)
        close([found.cvl[k], found.cvl_se[k]], expected.table[["cvl", "cvl_se"]].T, 1e-4)
        close(found.coef[k], expected.coef, 1e-4)
    X, risk = DATA[COLUMNS], core.risk_sets(DATA["time"], DATA["status"])
    unsplit = core.cox_path_cv(X, risk, penalties=[0.1], folds=DATA["status"])
    assert unsplit.status != 0 and np.isnan(unsplit.coef).all()
