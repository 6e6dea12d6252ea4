"""One table gets one standard error from every function, and so does one set of subjects however it is written."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import survjax as sj
from survjax import core
from tests.helpers import close, table
from tests.models.families import DATA, FAMILIES, NEW, TIMES, by_time, cause_of

GBSG, MODEL = table("gbsg"), "Surv(rfstime, status) ~ hormon"
GBSG = GBSG.assign(w=np.random.default_rng(0).uniform(0.5, 2, len(GBSG)))
PIECES = sj.split_intervals(GBSG, np.arange(180, 3000, 180), stop="rfstime")
SPLIT = "Surv(start, rfstime, status) ~ hormon + nodes"
FEW = DATA.assign(family=DATA["family"] % 10)


@pytest.mark.parametrize("scale", [1, 10.1])
def test_parametric_fits_take_fractional_weights_for_sampling_weights(scale):
    weights = scale * np.where(GBSG["hormon"], 2.79, 1.56)
    close(sj.royston_parmar(MODEL, GBSG, weights=weights).se, 0.1243, 1e-3)
    close(*(sj.survreg(MODEL, GBSG, weights=weights, robust=robust).se for robust in (None, True)))


@pytest.mark.parametrize(
    "options",
    [
        {"weights": 0.1 * DATA["w"]},
        {"weights": 1 + DATA["s"]},
        {"weights": 1 + DATA["s"], "robust": True},
        {"cluster": DATA["family"]},
    ],
)
def test_the_core_follows_the_same_rule(options):
    X, time, event = DATA[["x", "z"]].to_numpy(), DATA["time"].to_numpy(), DATA["event"].to_numpy()
    arrays = {name: own if name == "robust" else own.to_numpy() for name, own in options.items()}
    order = np.argsort(time)
    with jax.enable_x64():
        risk, cause = core.risk_sets(time, event), DATA["cause"].to_numpy()
        ordered = {name: own if name == "robust" else own[order] for name, own in arrays.items()}
        found = {
            "Cox": core.cox_fit(X, risk, **arrays).se,
            "tt()": core.cox_tt_fit(X, X[:, 0], by_time, risk, **arrays).se,
            "Parametric": core.parametric_fit(X, time, event, **arrays).se[:3],
            "Fine-Gray": core.fine_gray_fit(X, core.risk_sets(time, cause == 1), cause == 2, **arrays).se,
        }
        sharded = core.sharded_cox_fit(X[order], time[order], event[order], **ordered).se
        rates = core.piecewise_fit(X, time, event, 1, **arrays).se
        test = core.logrank(np.eye(2)[DATA["s"]], risk, **arrays).chi2
    for name, se in found.items():
        close(se, FAMILIES[name](**options).se[: len(se)])
    close(sharded, found["Cox"])
    close(rates, FAMILIES["Parametric"](dist="exponential", **options).se[1:])
    close(test, sj.kaplan_meier("Surv(time, event) ~ s", DATA, **options).logrank().chi2)


def test_efrons_estimate_has_efrons_influence():
    data = {"t": [1, 1, 1, 1, 2, 2, 2, 2], "e": [1, 1, 1, 1, 1, 1, 0, 0], "g": [0, 1, 1, 1, 0, 1, 0, 1]}
    close(sj.coxph("Surv(t, e) ~ g", data).standardize("g", 2).table["se"], [0.2222952, 0.1601102])


def test_a_robust_fit_has_no_test_that_assumes_independent_rows():
    rows, formula = GBSG.loc[GBSG.index.repeat(10)], "Surv(rfstime, status) ~ size"
    fit = sj.coxph(formula, rows, cluster="pid")
    close(fit.test_proportional_hazards()["p_value"], [0.32, 0.32], 0.02)
    assert list(fit.tests().index) == ["wald", "robust_score"]
    assert all(
        list(own(formula, rows, cluster="pid").tests().index) == ["wald"] for own in (sj.survreg, sj.royston_parmar)
    )


@pytest.mark.parametrize("rows", [PIECES, PIECES.sample(frac=1, random_state=0)], ids=["in order", "shuffled"])
def test_histories_are_refused_where_their_subjects_matter(rows):
    fit, whole = sj.coxph(SPLIT, rows), sj.coxph(MODEL + " + nodes", GBSG)
    close([*fit.se, fit.concordance], [*whole.se, whole.concordance])
    for job in (
        lambda: sj.coxph(SPLIT, rows, weights="w"),
        lambda: sj.aalen_johansen("Surv(start, rfstime, status) ~ 1", rows),
        lambda: fit.concordance_se,
        lambda: fit.standardize("hormon", 1826, rows),
        fit.bootstrap,
        fit.cross_validate,
    ):
        with pytest.raises(ValueError, match="id="):
            job()
    named = sj.coxph(SPLIT, rows, weights="w", id="pid")
    close(named.se, sj.coxph(MODEL + " + nodes", GBSG, weights="w").se)
    assert sj.coxph(SPLIT, rows, weights="w", id=False).se["nodes"] < 0.7 * named.se["nodes"]
    expected = whole.standardize("hormon", 1826, GBSG).table
    close(whole.standardize("hormon", 1826, rows, id="pid").table, expected)
    close(sj.coxph(SPLIT, rows, id="pid").standardize("hormon", 1826, rows).table, expected)


def test_delayed_entry_is_not_taken_for_histories():
    data = table("mgus2").assign(stop=lambda rows: rows["age"] + np.ceil(rows["futime"] / 12))
    for rows in data, data.sort_values(["age", "stop"]), data.sort_values("stop"):
        assert sj.coxph("Surv(age, stop, death) ~ sex", rows, robust=True).robust


def test_subjects_are_counted_and_not_rows():
    km = sj.kaplan_meier("Surv(start, rfstime, status) ~ 1", PIECES, id="pid")
    assert "686 subjects in 4,658 rows" in str(km) and km.summary()["n"].tolist() == [686]
    formula, rows = "Surv(tstart, tstop, status) ~ treat", table("cgd")
    assert sj.coxph(formula, rows, id="id").report().table["n"].tolist()[-2:] == ["65", "63"]
    assert sj.coxph(formula, rows).report().table["Rows"].tolist()[-2:] == ["120", "83"]


def test_counts_are_repeated_rows():
    curves = sj.aalen_johansen("Surv(t, cause) ~ 1", {"t": [1, 2, 3], "cause": [1, 2, 0]}, weights=[10] * 3)
    close(curves.predict_incidence(2)[1].se, np.sqrt(2 / 9 / 30))
    data = {"t": [1, 2, 3, 5, 8, 13, 20, 20], "e": [1] * 7 + [0], "n": [40, 30, 20, 5, 2, 1, 1, 25]}
    close(sj.royston_parmar("Surv(t, e) ~ 1", data, df=2, weights="n").loglik, -222.84, 1e-4)


@pytest.mark.parametrize("method", ["resample", "multiplier"])
def test_a_bootstrap_of_large_counts_does_not_draw_each_subject(method, monkeypatch):
    monkeypatch.setenv("SURVJAX_COMPILE", "always")
    fit = FAMILIES["Parametric"](weights=np.full(len(DATA), 10**7))
    close(fit.bootstrap(300, method=method).se, FAMILIES["Parametric"](robust=True).se / 10**3.5, 0.15)


@pytest.mark.parametrize("name", ["Cox", "Parametric", "Royston-Parmar", "Rank AFT", "Cause-specific", "Fine-Gray"])
def test_few_clusters_have_t_limits_which_a_file_keeps(name, tmp_path):
    fit, t = FAMILIES[name](FEW, cluster="family"), stats.t(9)
    found = fit.summary()
    close(np.log(found["upper"]), fit.coef + t.ppf(0.975) * fit.se)
    close(found["p_value"], 2 * t.sf(abs(fit.coef / fit.se)))
    test = fit.tests().loc["wald"]
    close(test["p_value"], stats.f.sf(test["chi2"] / test["df"], test["df"], 9))
    assert "jackknife" in str(fit) and "on 9 df" in str(fit)
    fit.save(tmp_path / "model.json", exact=True)
    saved, cause = sj.load_model(tmp_path / "model.json"), cause_of(fit)
    close(saved.summary(), found)
    close(*(own.predict_cumulative_hazard(NEW, TIMES, **cause).upper for own in (saved, fit)))
    average = fit.standardize({"z": [0]}, 1, interval="plain", **cause).table
    close(average["upper"], average["estimate"] + t.ppf(0.975) * average["se"])


def test_a_score_test_of_few_clusters_is_students():
    fit = FAMILIES["Cox"](FEW, "s", ties="breslow", cluster="family")
    scores = FAMILIES["Cox"](FEW, "s", ties="breslow", init=[0], max_iter=0).residuals("score")["s"]
    expected = stats.ttest_1samp(scores.groupby(FEW["family"]).sum(), 0).pvalue
    close(fit.tests()["p_value"]["robust_score"], expected)
    close(sj.kaplan_meier("Surv(time, event) ~ s", FEW, cluster="family").logrank().p_value, expected)


def rests_on_one():
    return pytest.raises(ValueError, match=r"single cluster.*cluster=")


@pytest.mark.filterwarnings("ignore:The model cannot be fitted without the cluster 3")
@pytest.mark.parametrize("rows", [FEW, DATA], ids=["10 clusters", "30 clusters"])
@pytest.mark.parametrize("name", ["Cox", "Parametric", "Royston-Parmar", "Rank AFT", "Cause-specific", "Piecewise"])
def test_a_coefficient_that_rests_on_one_cluster_has_no_error(name, rows, tmp_path):
    rows = rows.assign(only=1.0 * (rows["family"] == 3), cause=rows["event"])
    with pytest.warns(sj.SurvjaxWarning, match="'only' rests on a single cluster"):
        fit = FAMILIES[name](rows, "x + only", cluster="family")
    assert np.isnan(fit.se.iloc[-1]) and np.isfinite([fit.se.iloc[-2], fit.contrast(fit.se.index[-2]).p_value]).all()
    assert np.isnan(fit.tests()["p_value"]["wald"]) and str(fit)
    assert fit.standardize({"x": [0, 1]}, 1, **cause_of(fit)).table["se"].notna().all()
    for job in (
        lambda: fit.predict_survival(rows[:1], 1),
        lambda: fit.standardize("only", 1, **cause_of(fit)),
        lambda: fit.save(tmp_path / "model.json"),
    ):
        with rests_on_one():
            job()
    assert FAMILIES[name](rows, "x + only", cluster="family", correction="none").se.notna().all()


def test_a_baseline_that_rests_on_one_cluster_has_no_robust_band():
    terms = "x + z + strata(family)"
    fit = FAMILIES["Cox"](FEW, terms, cluster="family")
    with rests_on_one():
        fit.predict_survival(FEW[:1], 0.2)
    assert fit.predict_survival(FEW[:1], 0.2, robust=False).se > 0
    found = fit.standardize({"z": [0]}, 0.2).table
    others = [FAMILIES["Cox"](FEW[FEW["family"] != k], terms).standardize({"z": [0]}, 0.2).table for k in range(10)]
    changes = pd.concat(others)["estimate"] - found["estimate"].item()
    close(found["se"], np.sqrt(0.9 * np.sum(changes**2)), 0.05)


@pytest.mark.filterwarnings("ignore:.*(single cluster|without the cluster|cannot be estimated)")
def test_clusters_are_not_compared_with_a_variance_from_themselves():
    data, formula = table("veteran"), "Surv(time, status) ~ celltype"
    with pytest.warns(sj.SurvjaxWarning, match="single cluster"):
        km = sj.kaplan_meier(formula, data, cluster="celltype")
    curves = sj.aalen_johansen(formula, data, cluster="celltype")
    for se in (
        km.predict_survival(100).se,
        km.restricted_mean(100)["se"],
        curves.predict_incidence(100)[1].se,
        curves.time_in_states(100)["se"],
    ):
        assert np.isnan(se).all()
    with rests_on_one():
        km.logrank()
    found = sj.subgroups("Surv(time, status) ~ trt + karno", data, "trt", ["celltype"], cluster="celltype").table
    assert found[["lower", "p_interaction"]].isna().all(axis=None)


def test_a_test_needs_more_clusters_than_degrees_of_freedom():
    fit = sj.coxph("Surv(time, status) ~ karno + age + trt + diagtime", table("veteran"), cluster="celltype")
    with pytest.warns(sj.SurvjaxWarning, match="4 clusters are too few"):
        assert fit.tests()["p_value"].isna().all()
        assert fit.test_proportional_hazards()["p_value"].isna().tolist() == [False] * 4 + [True]
    assert "Wald" not in str(fit)


def test_each_group_has_the_jackknife_of_its_own_clusters():
    data = DATA.assign(family=np.where(DATA["s"], DATA["family"] % 7, DATA.index))
    fits = sj.coxph_by("Surv(time, event) ~ x + z", data, "s", cluster="family")
    for group, rows in data.groupby("s"):
        expected = FAMILIES["Cox"](rows, cluster="family").summary()
        close(fits.summary().loc[group], expected)
        close(fits[group].summary(), expected)


@pytest.mark.filterwarnings("ignore:Some probabilities are 0 or 1")
def test_the_product_step_empties_a_state_that_all_leave_at_once():
    data = table("veteran").rename_axis("id").reset_index().assign(time=lambda rows: rows["time"] + 1)
    rows = pd.concat(
        [data.assign(start=0, time=1, to="on"), data.assign(start=1, to=np.where(data["status"], "dead", "no"))]
    )
    for clock in "forward", "reset":
        fit = sj.multistate("Surv(start, time, to) ~ karno", rows, "id", censored="no", clock=clock)
        close(fit.predict_states({"karno": [20, 90]}, 1.5)["start"].estimate, [0, 0])


@pytest.mark.parametrize("model", ["cox", "shared-baseline"])
def test_with_no_covariates_the_product_step_is_aalen_johansen(model):
    data = DATA.assign(time=np.ceil(DATA["time"] * 2))
    expected = sj.aalen_johansen("Surv(time, cause) ~ 1", data)
    fit = sj.competing_risks("Surv(time, cause) ~ 1", data, model=model, robust=True)
    found, curve = fit.predict_survival({}, [1, 4]), expected.predict_survival([1, 4])
    close([found.estimate, found.se], [curve.estimate, curve.se])
    if model == "cox":
        close(fit.predict_incidence({}, 4)[2].estimate, incidence := expected.predict_incidence(4)[2].estimate)
        close(sj.multistate("Surv(time, cause) ~ 1", data).predict_states({}, 4)[2].estimate, incidence)
        risk = core.risk_sets(data["time"], data["event"])
        close(
            core.cox_incidence(np.zeros((1, 2)), np.zeros((150, 2)), risk, data["cause"], 4.0).incidence[..., 1],
            incidence,
            1e-5,
        )


@pytest.mark.filterwarnings("ignore:Some probabilities are 0 or 1")
def test_no_probability_leaves_its_range():
    data, new = DATA.assign(time=np.ceil(DATA["time"] * 2)), {"x": [-9, 0, 3, 30], "z": 0.5}
    fit = FAMILIES["Cause-specific"](data)
    found = [fit.predict_survival(new, [1, 5]), *fit.predict_incidence(new, [1, 5]).values()]
    states = sj.multistate("Surv(time, cause) ~ x + z", data).predict_states(new, [1, 5])
    values = np.array([own.estimate for own in found])
    assert values.min() == 0 and values.max() <= 1 + 1e-12
    close(values.sum(axis=0), np.ones((4, 2)))
    close([own.estimate for own in states.values()], values)


@pytest.mark.parametrize("start", ["", "0, ", "start, "])
def test_a_start_before_every_event_changes_no_fine_gray_fit(start):
    data = {
        "t": [1, 2, 2, 2, 3, 3, 4],
        "cause": [2, 1, 0, 2, 1, 0, 1],
        "x": [1, 0, 1, 0, 1, 0, 0],
        "start": np.arange(7) / 9,
    }
    fit, plain = (sj.competing_risks(f"Surv({own}t, cause) ~ x", data, model="fine-gray")[1] for own in (start, ""))
    close([*fit.coef, *fit.se], [-0.12713, *plain.se], 1e-4)


def test_a_saddlepoint_p_value_is_that_of_the_subjects():
    first = GBSG["rfstime"].where(GBSG["status"] == 1).nsmallest(60).index[::8]
    whole, rows = (own.assign(g=1 * own["pid"].isin(GBSG["pid"][first])) for own in (GBSG, PIECES))
    expected = sj.cox_scan(MODEL + " + nodes", whole, whole[["g"]])
    assert expected["saddlepoint"].all()
    close(sj.cox_scan(SPLIT, rows, rows[["g"]], id="pid")["p_value"], expected["p_value"], 1e-4, 0)
    with pytest.raises(ValueError, match="id="):
        sj.cox_scan(SPLIT, rows, rows[["g"]])


def test_the_product_step_against_a_literal_version():
    data = DATA.assign(time=np.ceil(DATA["time"] * 4))
    fit = FAMILIES["Cause-specific"](data, "x")
    free, incidence = 1.0, np.zeros(2)
    for time in range(1, 6):
        ending, at_risk = data[data["time"] == time], data["x"][data["time"] >= time]
        jumps = np.array(
            [np.sum(ending["cause"] == k + 1) / np.exp(b * (at_risk - 0.8)).sum() for k, b in enumerate(fit.coef)]
        )
        free, incidence = free * (1 - jumps.sum()), incidence + free * jumps
    close([own.estimate for own in fit.predict_incidence({"x": 0.8}, 5).values()], incidence)


def test_a_penalised_spline_may_reach_where_only_one_cluster_does():
    rows = FEW.assign(w=FEW["w"].mask(FEW.index == 0, 6))
    fit = FAMILIES["Penalised spline"](rows, cluster="family")
    assert np.isfinite(fit.se).all() and np.isfinite(fit.predict_survival(NEW, TIMES).se).all()
    assert fit.test_nonlinearity().notna().all(axis=None) and fit.test_terms().notna().all(axis=None)


def test_a_score_test_of_several_terms_is_hotellings():
    scores = FAMILIES["Cox"](FEW, init=[0, 0], max_iter=0).residuals("score").groupby(FEW["family"]).sum()
    squared = 10 * scores.mean() @ np.linalg.solve(scores.cov(), scores.mean())
    close(
        FAMILIES["Cox"](FEW, cluster="family").tests().loc["robust_score"],
        [squared, 2, stats.f.sf(squared * 8 / 18, 2, 8)],
    )


@pytest.mark.parametrize("name", ["Parametric", "Piecewise"])
@pytest.mark.parametrize("is_reference", [False, True])
def test_an_intercept_rests_on_one_cluster_only_if_that_is_the_reference(name, is_reference):
    rows = DATA.assign(only=1.0 * ((DATA["family"] == 3) != is_reference), cause=DATA["event"])
    with pytest.warns(sj.SurvjaxWarning, match="'only' rests on a single cluster"):
        fit = FAMILIES[name](rows, "x + only", cluster="family")
    assert np.isnan(fit.se.iloc[0]) == is_reference


def test_a_multistate_fit_that_is_asked_to_be_robust_has_robust_bands():
    rows = table("pbc").assign(id=lambda own: range(len(own)))
    asked, clustered = (
        sj.multistate("Surv(time, status) ~ age", rows, id="id", **options).predict_states(rows[:1], 2000)
        for options in ({"robust": True}, {"cluster": "id"})
    )
    causes = sj.competing_risks("Surv(time, status) ~ age", rows, robust=True).predict_incidence(rows[:1], 2000)
    close([asked[2].se, clustered[2].se], [causes[2].se] * 2)
