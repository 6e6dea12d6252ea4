import numpy as np
import pytest

import survjax as sj
from tests.helpers import close, reference, table
from tests.models.families import DATA, FAMILIES

DEATHS = table("colon").query("etype == 2")
TRIAL = DEATHS.query("rx != 'Lev'")
FORMULA = "Surv(time, status) ~ rx + age"


def test_equals_r():
    with pytest.warns(sj.SurvjaxWarning, match="'differ' leave out 13 rows"):
        found = sj.subgroups(FORMULA, TRIAL, "rx", by=["sex", "node4", "differ"])
    assert " ".join(found.table) == "variable level n events estimate lower upper p_interaction comparison"
    for name, expected in reference("reporting")["subgroups"].items():
        own = found.table[found.table["variable"] == name]
        close(
            own[["estimate", "upper", "n", "events"]].T, [expected[key] for key in ("estimate", "upper", "n", "events")]
        )
        close(own["p_interaction"].iloc[0], expected["p"])
    close(found.overall["estimate"], sj.coxph(FORMULA, TRIAL).summary()["hazard_ratio"].iloc[0])
    texts = [text.get_text() for text in found.plot().texts]
    assert "291 / 619" in texts and found.report().table["p for interaction"][1] in texts


@pytest.mark.parametrize("more", ["", "+ sex", "+ factor(sex)", "+ strata(sex)"])
def test_three_arms_with_the_variable_already_in_the_model(more):
    weights = 0.5 + DEATHS["id"] % 7 / 3
    found = sj.subgroups(f"{FORMULA} {more}", DEATHS, "rx", "sex", weights=weights).table
    term = "strata(sex)" if "strata" in more else "sex"
    fit = sj.coxph(f"{FORMULA} + rx * {term}", DEATHS, weights=weights)
    pairs = [(sex, arm) for sex in (0, 1) for arm in ("Lev", "Lev+5FU")]
    ratios = [fit.hazard_ratio({"rx": arm, "sex": sex}, {"rx": "Obs"})[:3] for sex, arm in pairs]
    close(found[["estimate", "lower", "upper"]], ratios)
    close(found["p_interaction"][0], fit.test_terms().loc[f"rx:{term}", "p_value"])
    assert found["treatment"].tolist() == ["rx: Lev", "rx: Lev+5FU"] * 2


def test_other_families():
    found = sj.subgroups("Surv(time, event) ~ x + z", DATA, "x", "s", fit=sj.survreg, dist="lognormal").table
    fit = FAMILIES["Parametric"](terms="x * s + z", dist="lognormal")
    close(found[["estimate", "lower"]], [fit.time_ratio("x", {"s": s})[:2] for s in (0, 1)])
    close(found["p_interaction"][0], fit.test_terms().loc["x:s", "p_value"])
    found = sj.subgroups("Surv(time, cause) ~ x + z", DATA, "x", "s", fit=sj.competing_risks, cause=2).table
    alone = sj.subgroups("Surv(time, cause == 2) ~ x + z", DATA, "x", "s", test="wald").table
    close(found.iloc[:, 1:-1], alone.iloc[:, 1:-1])


def test_a_level_without_events_in_one_arm_spoils_no_other():
    data = TRIAL.assign(site=np.where(TRIAL["id"] % 20 == 0, "a", np.where(TRIAL["sex"], "b", "c")))
    data["status"] *= (data["site"] != "a") | (data["rx"] == "Obs")
    with pytest.warns(sj.SurvjaxWarning, match="cannot be estimated in 'site=a'"):
        found = sj.subgroups(FORMULA, data, "rx", "site")
    assert np.isfinite(found.table["upper"]).tolist() == [False, True, True]
    assert "not estimable" in found.report().to_markdown()


@pytest.mark.parametrize(
    ("formula", "by", "message"),
    [
        (FORMULA, "age", "pd.cut"),
        (FORMULA, "rx", "is the treatment"),
        (FORMULA, [], "one or more"),
        (f"{FORMULA} + rx:age", "sex", "no interaction"),
    ],
)
def test_refusals(formula, by, message):
    with pytest.raises(ValueError, match=message):
        sj.subgroups(formula, TRIAL, "rx", by)


def test_nonlinearity_equals_rms_in_any_basis():
    data, response = table("gbsg"), "Surv(rfstime, status)"
    found = sj.coxph(f"{response} ~ rcs(age, 4) * hormon + rcs(log(nodes), 3)", data).test_nonlinearity("wald")
    close(found["chi2"], reference("reporting")["nonlinear"], 1e-5)
    assert found["df"].tolist() == [4, 1]
    terms = "rcs(age, c(30, 50, 60, 75))", "ns(age, knots=c(50, 60), Boundary.knots=c(30, 75))"
    fits = [sj.survreg(f"{response} ~ {term}", data) for term in terms]
    close(*(fit.test_nonlinearity() for fit in fits))
    line = sj.survreg(f"{response} ~ age", data)
    close(fits[1].test_nonlinearity("likelihood-ratio")["chi2"], 2 * (fits[1].loglik - line.loglik))
    with pytest.raises(ValueError, match="no spline"):
        line.test_nonlinearity()


@pytest.mark.parametrize("options", [{}, {"cluster": "id"}, {"fit": sj.survreg}])
def test_a_level_without_events_is_no_evidence_of_interaction(options):
    data = TRIAL.assign(g=np.where((TRIAL["status"] == 0) & (TRIAL["id"] % 10 == 0), "none", TRIAL["sex"].astype(str)))
    with pytest.warns(sj.SurvjaxWarning, match="cannot be estimated in 'g=none'"):
        found = sj.subgroups(FORMULA, data, "rx", "g", **options).table
    others = sj.subgroups(FORMULA, data[data["g"] != "none"], "rx", "g", **options).table
    close(found[["estimate", "upper", "p_interaction"]][:2], others[["estimate", "upper", "p_interaction"]], 1e-4)
    assert np.isnan(found["estimate"][2])
    fit, rest = options.get("fit", sj.coxph), {key: value for key, value in options.items() if key != "fit"}
    with pytest.warns(sj.SurvjaxWarning, match=r"'g\[T.none\]', 'rx\[T.Lev\+5FU\]:g\[T.none\]' is infinite"):
        assert np.isinf(fit(f"{FORMULA} + rx * g", data, **rest).se).sum() == 2
