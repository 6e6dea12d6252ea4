"""Edges at which an answer was once silently wrong. Numbers are from R survival 3.5-3, or in closed form."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import survjax as sj
from tests.helpers import close

VETERAN = sj.datasets.load("veteran")
N = pd.DataFrame({"t": [1, 2, 3, 4, 9, 9, 9, 9], "e": [1, 1, 1, 1, 0, 0, 0, 0]})
RISKS = np.array([0.6, 0.2, 0.2, 0.2, 0.2, 0.1, 0.1, 0.1])
TENTHS = pd.DataFrame({"t": [0.1, 0.3, 0.6, 0.6, 0.6, 0.9, 1.2, 1.2], "e": 1, "x": [1, 0, 1, 0, 1, 1, 0, 1]})
pytestmark = pytest.mark.filterwarnings("ignore:.*fewer than 15 events")


def warns(pattern):
    return pytest.warns(sj.SurvjaxWarning, match=pattern)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("terms", ["karno - 1", "0 + karno"])
def test_survreg_without_an_intercept(terms, tmp_path):
    fit = sj.survreg(f"Surv(time, status) ~ {terms}", VETERAN)
    close([fit.coef["karno"], fit.loglik, len(fit.coef)], [0.077309, -760.256, 1], 1e-5)
    fit.save(tmp_path / "model.json")
    for model in (fit, sj.load_model(tmp_path / "model.json")):
        close(model.predict_linear({"karno": 10}, se=True), [10 * fit.coef, 10 * fit.se])
    assert fit.tests()["df"].tolist() == [1, 1] and fit.bootstrap(20).se.shape == (1,)
    with pytest.raises(ValueError, match="cannot remove"):
        sj.competing_risks(f"Surv(time, status) ~ {terms}", VETERAN, model="piecewise")


def test_a_factor_without_an_intercept_is_the_same_model():
    usual, full = (sj.survreg(f"Surv(time, status) ~ celltype{end}", VETERAN, robust=True) for end in ("", " - 1"))
    close(full.coef, usual.coef.iloc[0] + np.append(0, usual.coef[1:]))
    close(full.predict_median(VETERAN), usual.predict_median(VETERAN))


def test_a_time_within_rounding_error_of_an_observed_one_is_that_time():
    exact, near = [0.3, 0.6, 1.2], [[0.1 * 3, 0.1 * 6, 0.1 * 12], np.nextafter([0.3, 0.6, 1.2], 0)]
    km, cox = sj.kaplan_meier("Surv(t, e) ~ 1", TENTHS), sj.coxph("Surv(t, e) ~ x", TENTHS)
    competing, aj = (
        sj.competing_risks("Surv(t, e) ~ x", TENTHS, None),
        sj.aalen_johansen("Surv(t, e) ~ 1", TENTHS, None),
    )
    readers = (
        lambda times: km.summary(times)[["estimate", "n_at_risk", "n_events"]],
        lambda times: aj.summary(times)[["estimate", "n_at_risk"]],
        lambda times: cox.predict_survival(TENTHS, times, after=times[0]).estimate,
        lambda times: competing.predict_survival(TENTHS, times, after=times[0]).estimate,
        lambda times: cox.explained_variation(times[1]).V,
    )
    for read in readers:
        for times in near:
            close(read(times), read(exact))
    close(km.predict_survival(0.6 - 1e-9).estimate, 0.75)
    counts = {round(text.xy[0], 6): text.get_text() for text in km.plot().texts if text.get_text().isdigit()}
    assert (counts[0.6], counts[1.2]) == ("6", "2")
    close(sj.validate("Surv(t * 0.1, e) ~ 1", N, RISKS, 0.3, measures="brier").table["estimate"], 0.19375)


def test_validation_at_the_end_of_follow_up():
    found = sj.validate("Surv(t, e) ~ 1", N, RISKS, 9, measures=["concordance", "auc", "brier"])
    close(found.table["estimate"], [0.863636, 14.5 / 16, np.mean((N["e"] - RISKS) ** 2)], 1e-5)


def test_constant_risks_and_one_cluster():
    found = sj.validate(
        "Surv(time, status) ~ 1", VETERAN, np.full((137, 2), 0.3), [30, 90], measures=["auc", "concordance"]
    )
    close(found.table["estimate"], [0.5] * 4)
    with pytest.raises(ValueError, match="only one value"):
        sj.validate("Surv(t, e) ~ 1", N, RISKS, 5, cluster=np.ones(8))


@pytest.mark.parametrize("seed", range(16))
def test_gray_with_a_group_alone_in_its_stratum(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"t": rng.exponential(size=60), "cause": rng.integers(0, 3, 60), "g": np.arange(60) % 3})
    found = sj.aalen_johansen("Surv(t, cause) ~ g + strata(g == 2)", data).gray_test()
    close(found, sj.aalen_johansen("Surv(t, cause) ~ g", data.query("g < 2")).gray_test())


def test_a_table_of_ratios_names_its_reference():
    fit = sj.coxph("Surv(rfstime, status) ~ meno * factor(hormon)", sj.datasets.load("gbsg"))
    with warns("versus leaves out 'meno'"):
        found = fit.hazard_ratio_table({"meno": [0, 1], "hormon": [1]}, versus={"hormon": 0})
    close(found["estimate"].iloc[1], 0.782, 1e-3)
    assert "versus meno=0, hormon=0" in str(found)


def test_the_wald_test_leaves_aliased_columns_out():
    data, model = VETERAN.assign(k2=2 * VETERAN["karno"]), "Surv(time, status) ~ karno"
    fits = (
        lambda more: sj.coxph(model + more, data, "exact"),
        lambda more: sj.coxph(model + more + " + tt(age)", data, tt=lambda x, t: x * t),
        lambda more: sj.survreg(model + more, data),
    )
    for fit in fits:
        with warns("aliased"):
            close(fit(" + k2").tests().loc["wald"], fit("").tests().loc["wald"])
    close(fits[0]("").tests().loc["wald", "chi2"], 43.1626, 1e-5)


def test_an_unpenalised_coefficient_that_is_infinite():
    with warns("'z' is infinite"):
        sj.coxnet(
            "Surv(time, status) ~ karno + z",
            VETERAN.assign(z=1 - VETERAN["status"]),
            1,
            [0.1],
            None,
            penalty_factor={"z": 0},
        )


def test_rows_censored_at_zero_add_nothing():
    limits = {"a": [0, 0, 2, 3, 5, 4, 0, 7], "b": [2, 4, 5, 3, np.inf, 9, np.inf, 12]}
    fit = sj.survreg("Surv(a, b, type='interval2') ~ 1", limits)
    close([fit.coef.iloc[0], fit.scale], [1.638171, 0.624644], 1e-5)
    more = pd.concat([VETERAN, VETERAN[:1].assign(time=0, status=0)])
    close(*(sj.survreg("Surv(time, status) ~ karno", data).summary() for data in (more, VETERAN)))


@pytest.mark.parametrize(
    "left, right", [([0, 5, 0, 5, 5], [5, None, 5, None, None]), ([1, 2, 3, 2, 1], [4, 5, 6, 7, 9])]
)
def test_a_scale_that_is_not_identified(left, right):
    with pytest.raises(ValueError, match="The scale is not identified"):
        sj.survreg("Surv(a, b, type='interval2') ~ 1", {"a": left, "b": right})


def test_exact_ties_when_most_fail(monkeypatch):
    counts = [4000, 30, 3900, 60]
    data = {"case": np.repeat([1, 0, 1, 0], counts), "x": np.repeat([1, 1, 0, 0], counts), "t": np.ones(7990)}
    close(sj.coxph("Surv(t, case) ~ x", data, "exact").coef, 0.718378, 1e-5)
    data, model = (
        VETERAN.assign(t=1 + (VETERAN["time"] > 20) + (VETERAN["time"] > 250)),
        "Surv(t, status) ~ karno + offset(age / 50) + strata(trt)",
    )
    turned = sj.coxph(model, data, "exact")
    monkeypatch.setattr("survjax.frames.rows.copies._FEW_TIES", 10**6)
    close(turned.tests(), sj.coxph(model, data, "exact").tests())


def test_a_factor_in_tt():
    import jax.numpy as jnp

    data = {"t": np.arange(1, 13), "e": ~np.isin(np.arange(1, 13), (4, 9)), "g": list("abbabaabbaba")}
    fit = sj.coxph("Surv(t, e) ~ g + tt(g)", data, tt=lambda x, t: x * jnp.log(t))
    close(fit.coef[["g[T.b]", "tt(g)[T.b]"]], [-0.073581, 0.223388], 1e-5)


def test_net_benefit_past_the_follow_up_of_those_treated():
    with warns("follow-up of those treated ends"):
        found = sj.validate(
            "Surv(t, e) ~ 1", N.assign(e=[0, 1, 1, 1, 0, 0, 0, 0]), RISKS, 5, measures="brier"
        ).net_benefit([0.15, 0.5])
    assert found["estimate"].isna().tolist() == [False, True]


def test_plots_on_other_scales():
    assert 1e-4 < sj.kaplan_meier("Surv(time, status) ~ trt", VETERAN).plot(yscale="log").get_ylim()[0] < 0.02
    aged = "Surv(age, age + time / 30, status) ~ trt"
    for result in (
        sj.kaplan_meier(aged, VETERAN),
        sj.aalen_johansen(aged, VETERAN),
        sj.coxph(aged, VETERAN).predict_survival(VETERAN[:1]),
    ):
        assert result.plot().get_xlim()[0] == 34
    ax = sj.kaplan_meier("Surv(time, status) ~ trt + strata(prior)", VETERAN).plot(p_value=True)
    assert any(text.get_text().startswith("Stratified log-rank p") for text in ax.texts)


def test_a_piecewise_baseline_says_whose_rate_it_is():
    table = sj.competing_risks("Surv(time, status) ~ factor(trt)", VETERAN, model="piecewise")[1].baseline()
    rates = [part["status"].sum() / part["time"].sum() for part in (VETERAN, VETERAN.query("trt == 1"))]
    close(table[["overall_rate", "rate_at_zero"]], rates)


def test_a_response_with_no_status_and_folds_by_name():
    assert sj.aalen_johansen("Surv(time) ~ 1", VETERAN).causes == (1,)
    with pytest.raises(ValueError, match="is a covariate too"):
        sj.select_ridge(
            "Surv(time, status) ~ .",
            VETERAN[["time", "status", "age", "prior"]].assign(f=np.arange(137) % 3),
            [1],
            folds="f",
        )
    close(sj.coxph("Surv(time) ~ karno", VETERAN).coef, sj.coxph("Surv(time, time > 0) ~ karno", VETERAN).coef)
    for function in (sj.coxnet, sj.select_ridge, sj.forward_select):
        found = (
            function("Surv(time, status) ~ karno + age", VETERAN, folds=own)
            for own in ("celltype", VETERAN["celltype"])
        )
        close(*(own.table["cvl"] for own in found))
    fit = sj.coxph("Surv(time, status) ~ karno + trt", VETERAN.assign(trt=np.arange(137) % 5))
    close(fit.cross_validate(folds="trt").cvl, fit.cross_validate(folds=np.arange(137) % 5).cvl)
