"""Tables, figures and tests say what they are of, and give one answer."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import survjax as sj
from tests.helpers import close, simulated, table

GBSG, MODEL = table("gbsg"), "Surv(rfstime, status) ~ hormon"
ARMS = GBSG.assign(arm=np.where(GBSG["hormon"] == 1, "Drug", "Placebo"))


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def words(ax):
    return " | ".join(text.get_text() for text in ax.figure.findobj(pyplot.Text))


def test_a_figure_prints_the_p_value_that_it_was_given():
    km = sj.kaplan_meier(MODEL, GBSG)
    aj = sj.aalen_johansen("Surv(time, status) ~ sex", table("pbc"))
    assert "p = 0.003" in words(km.plot(p_value=True))
    for given, shown in (
        (0.00056, "p = 0.00056"),
        ("HR 0.7", "HR 0.7"),
        (km.logrank(gamma=1), "p = 0.0"),
        (1, "p = 1"),
    ):
        for text in (words(km.plot(p_value=given)), words(aj.plot(p_value=given))):
            assert shown in text and "0.003" not in text and "Gray" not in text
    with pytest.raises(ValueError, match="from 0 to 1"):
        km.plot(p_value=5)


def test_comparisons_name_both_sides():
    found = sj.subgroups("Surv(rfstime, status) ~ arm", ARMS, "arm", "meno")
    assert found.overall["estimate"].item() > 1 and set(found.table["comparison"]) == {"arm: Placebo versus Drug"}
    for text in (str(found), found.report().to_markdown(), words(found.plot())):
        assert "Placebo versus Drug" in text
    assert "hormon: 1 versus 0" in str(sj.subgroups(MODEL, GBSG, "hormon", "meno"))
    km, fit = (function("Surv(rfstime, status) ~ arm", ARMS) for function in (sj.kaplan_meier, sj.coxph))
    for compared in (
        km.compare_survival(1000),
        km.compare_restricted_means(1000),
        fit.standardize("arm", 9e2).compare(),
    ):
        assert "Placebo" in str(compared.index) and "Drug" in compared.columns.name and "versus" in str(compared)


def test_a_background_hazard_renames_what_is_estimated(tmp_path):
    fit = sj.royston_parmar("Surv(rfstime, status) ~ hormon + age", GBSG, 2, background=GBSG["age"] / 2e6)
    fit.save(tmp_path / "model.json")
    for model in (fit, sj.load_model(tmp_path / "model.json")):
        assert "Relative survival" in words(model.predict_survival(GBSG[:1], [100, 900]).plot())
        assert model.predict_hazard(GBSG[:1], 100).quantity == "Excess hazard"
        assert "Excess hazard ratio" in model.report().to_markdown() and "Excess hazard ratio" in words(model.plot())
    assert "Excess hazard ratio" in words(fit.plot_term("age"))
    assert "elative survival" in str(fit.standardize("hormon", 1000, quantity="survival"))


@pytest.mark.parametrize("unit", [1, 365.25])
def test_an_effect_that_changes_with_time_has_one_test_in_any_unit(unit):
    fit = sj.royston_parmar(f"Surv(rfstime / {unit}, status) ~ hormon", GBSG, varying="hormon", varying_df=1)
    close(fit.test_terms()["p_value"]["hormon"], 0.0105, 0, 5e-5)
    assert "No effect of hormon at any time: chi2 = 9.11 on 2 df" in str(fit)
    [row] = fit.report().table.to_numpy().tolist()
    assert row[-2] == "changes with time" and row[-1] in ("0.01", "0.011")


def test_a_firth_fit_gives_one_answer(tmp_path):
    data = table("veteran").assign(status=lambda d: d["status"] * (d["celltype"] != "large"))
    fit, name = sj.coxph("Surv(time, status) ~ celltype + karno", data, firth=True), "celltype[T.large]"
    fit.save(tmp_path / "model.json")
    model, columns = sj.load_model(tmp_path / "model.json"), ["lower", "upper", "p_value"]
    expected = fit.profile_intervals().loc[name, columns]
    close(pd.Series(fit.hazard_ratio({"celltype": "large"}, {"celltype": "squamous"})._asdict())[columns], expected)
    for own in (fit, model):
        close(own.summary().loc[name, columns], expected)
        close(own.contrast({name: 1}).table[columns], expected)
    # A ratio between two other levels is a coefficient of the same model with another reference.
    other = sj.coxph("Surv(time, status) ~ relevel(celltype, 'adeno') + karno", data, firth=True).summary().iloc[2]
    found = fit.hazard_ratio({"celltype": "large"}, {"celltype": "adeno"})
    close([found.lower, found.upper, found.p_value], other[columns], 1e-5)
    close(fit.hazard_ratio("karno", per=10).lower, fit.summary()["lower"]["karno"] ** 10, 1e-5)
    close(fit.contrast(np.eye(4)[:3]).p_value, fit.test_terms()["p_value"]["celltype"], 1e-5)
    for call in (lambda: model.summary(0.9), lambda: model.contrast([1, -1, 0, 0])):
        with pytest.raises(ValueError, match="Use the fit"):
            call()


def test_tests_that_do_not_hold_are_refused():
    fits = [sj.coxph(f"Surv(rfstime, status) ~ {terms}", GBSG) for terms in ("age", "nodes + pgr")]
    with pytest.raises(ValueError, match=r"not nested.*compare_models"):
        sj.anova(*fits)
    assert sj.compare_models(fits, method="one-step")["p_value"].isna().all()
    parametric = [sj.survreg(MODEL, GBSG, dist) for dist in ("weibull", "lognormal")]
    for function, other in ((sj.anova, "compare_models"), (sj.compare_models, "anova")):
        with pytest.raises((ValueError, TypeError), match="aic") as refusal:
            function(*parametric)
        assert other not in str(refusal.value)
    with pytest.raises(ValueError, match="need the same rows"):
        sj.pool([sj.coxph(MODEL, GBSG[k:]) for k in (0, 9)])
    with pytest.raises(ValueError, match="need the same"):
        sj.pool([sj.coxph(MODEL, GBSG[k:]).standardize("hormon", 1000) for k in (0, 9)])


@pytest.mark.parametrize("function", [sj.coxph, sj.survreg])
def test_a_fit_that_was_stopped_early_has_no_tests(function):
    with pytest.warns(sj.SurvjaxWarning, match="did not converge"):
        fit = function("Surv(rfstime, status) ~ nodes + ns(pgr, 2)", GBSG, max_iter=1)
    for call in (fit.tests, fit.test_terms, fit.test_nonlinearity, lambda: sj.anova(fit)):
        with pytest.raises(ValueError, match="Raise max_iter"):
            call()
    assert "chi2" not in str(fit)


def test_turnbull_has_a_table_and_says_where_to_find_a_test():
    curve = sj.kaplan_meier("Surv(left, right, type='interval2') ~ 1", {"left": [0, 3, 5], "right": [1, 4, 8]})
    close(curve.summary([2])[["time", "estimate"]], [2, 2 / 3])
    with pytest.raises(AttributeError, match=r"has no 'logrank'.*survreg"):
        curve.logrank()


@pytest.mark.parametrize("test", ["wald", "score"])
def test_a_code_for_missing_genotypes_is_refused_in_any_block(test, monkeypatch):
    monkeypatch.setattr("survjax.models.many.scan._BYTES_AT_ONCE", 2**12)
    rng = np.random.default_rng(0)
    markers = rng.binomial(2, 0.3, (len(GBSG), 300)).astype(np.int8)
    markers[rng.random(len(GBSG)) < 0.05, -1] = -9
    with pytest.raises(ValueError, match=r"marker 299 .*missing_code=-9"):
        sj.cox_scan(MODEL, GBSG, markers, test=test)
    found = sj.cox_scan(MODEL, GBSG, markers[:, -1:], test=test, missing_code=-9)
    close(
        found["p_value"], sj.cox_scan(MODEL, GBSG, np.where(markers < 0, np.nan, markers)[:, -1:], test=test)["p_value"]
    )
    assert sj.cox_scan(MODEL, GBSG, markers[:, -1:], test=test, missing_code=np.nan)["n"].item() == len(GBSG)
    for second, named in itertools.product((-1, 9), (None, -9)):
        markers[:3, -1] = second
        with pytest.raises(ValueError, match=f"also holds {-9 if named is None else second}"):
            sj.cox_scan(MODEL, GBSG, markers[:, -1:], test=test, missing_code=named)


@pytest.mark.filterwarnings("ignore:There is no p-value")
def test_wald_tests_of_rare_markers_take_the_saddlepoint():
    data = simulated(1000).assign(event=lambda d: d["event"] & (d.index % 20 == 0))
    markers = np.random.default_rng(1).binomial(2, 0.003, (1000, 3000)).astype(np.int8)
    normal, found, score = (
        sj.cox_scan("Surv(time, event) ~ x0", data, markers, **how)
        for how in ({"saddlepoint": False}, {}, {"test": "score"})
    )
    assert (normal["p_value"] < 1e-3).sum() > 9 and (found["p_value"] < 1e-3).sum() < 7  # 3 are due
    close(found["p_value"][found["saddlepoint"]], score["p_value"][found["saddlepoint"]])
    close(found[["coef", "se"]], normal[["coef", "se"]])


def test_a_scan_within_strata_finds_an_infinite_coefficient():
    data = sj.datasets.load("colon").query("etype == 2")
    first = (data["time"] == data["time"][data["status"] == 1].min()).to_numpy(int)[:, None]
    with pytest.warns(sj.SurvjaxWarning, match="no p-value"):
        found = sj.cox_scan("Surv(time, status) ~ age + strata(sex)", data, first)
    assert found["coef"].tolist() == [np.inf]


def test_expected_events_keep_the_row_of_a_missing_value():
    fit, new = sj.coxph(MODEL, GBSG), GBSG[:3].assign(hormon=[0, np.nan, 1]).set_axis(list("aab"))
    with pytest.warns(sj.SurvjaxWarning, match="missing"):
        found = fit.predict_expected(new)
    assert list(found.index) == list("aab") and np.isnan(found.iloc[1])
    close(found.iloc[[0, 2]], fit.predict_expected(new.dropna()))


def test_a_saved_model_explains_variation_only_by_the_baseline_that_it_has(tmp_path):
    fit = sj.coxph(MODEL + " + nodes", GBSG, "breslow")
    fit.save(tmp_path / "model.json", exact=True)
    saved = sj.load_model(tmp_path / "model.json")
    close(saved.explained_variation(data=GBSG).V, fit.explained_variation(baseline="breslow").V, 1e-6)
    with pytest.raises(ValueError, match="Leave out baseline="):
        saved.explained_variation(data=GBSG, baseline="kalbfleisch-prentice")
