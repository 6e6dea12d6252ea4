"""Exact ties, tt(), frailties and the further predictions, against R."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import survjax as sj
from tests.helpers import close, reference, table, trial

R, DATA = reference("extensions"), trial()


def by_time(x, t):
    return x * jnp.log(t + 20)


def assert_equals_r(fit, name):
    close(fit.coef, R[name]["coef"])
    close(fit.vcov, R[name]["vcov"])
    close([fit.loglik_null, fit.loglik], R[name]["loglik"])
    assert fit.robust or fit.tests()["chi2"]["score"] == pytest.approx(R[name]["score"])
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def test_exact_ties():
    fit = sj.coxph("Surv(month, status) ~ karno + celltype + strata(trt)", DATA, "exact")
    assert_equals_r(fit, "exact")
    curves = fit.predict_survival(DATA[:1], [2, 6])
    close(curves.estimate, R["exact"]["estimate"])
    close(curves.se, R["exact"]["se"])
    assert_equals_r(sj.coxph("Surv(start, time, status) ~ karno", DATA, "exact"), "exact_intervals")
    close(sj.anova(fit)["chi2"]["celltype"], fit.test_terms()["chi2"]["celltype"])


def test_exact_ties_past_the_range_of_floats():
    """With one time and one binary column, the estimate is the conditional odds ratio of Fisher's test."""
    from scipy.stats.contingency import odds_ratio

    counts = [400, 300, 350, 450]
    data = {"x": np.repeat([1, 1, 0, 0], counts), "case": np.repeat([1, 0, 1, 0], counts), "one": np.ones(1500)}
    close(np.exp(sj.coxph("Surv(one, case) ~ x", data, "exact").coef), odds_ratio(np.reshape(counts, (2, 2))).statistic)
    with pytest.raises(ValueError, match="use ties='efron'"):
        sj.coxph("Surv(one, case) ~ x", {name: np.tile(values, 9) for name, values in data.items()}, "exact")


def test_time_transforms():
    fit = sj.coxph("Surv(time, status) ~ karno + age + tt(karno)", DATA, tt=by_time)
    assert_equals_r(fit, "tt")
    close(fit.hazard_ratio("age").estimate, np.exp(fit.coef["age"]))
    assert sj.anova(sj.coxph("Surv(time, status) ~ karno + age", DATA), fit)["df"].iloc[1] == 1
    assert_equals_r(sj.coxph("Surv(month, status) ~ tt(karno)", DATA, "breslow", tt=by_time), "tt_breslow")
    formula = "Surv(start, time, status) ~ age + offset(o) + tt(karno) + tt(age) + strata(trt)"
    steps = [by_time, lambda x, t: jnp.column_stack([x * (t > 60), x * (t > 120)])]
    fit = sj.coxph(formula, DATA, weights="w", cluster="family", tt=steps)
    assert_equals_r(fit, "tt_all")
    assert list(fit.coef.index) == ["age", "tt(karno)", "tt(age)[1]", "tt(age)[2]"]


def test_a_transform_that_reads_a_changed_variable_is_compiled_again():
    scale = [1.0]

    def scaled(x, t):
        return scale[0] * by_time(x, t)

    for scale[0] in (1.0, 2.0):
        close(
            sj.coxph("Surv(month, status) ~ tt(karno)", DATA, "breslow", tt=scaled).coef * scale[0],
            R["tt_breslow"]["coef"],
        )


@pytest.mark.parametrize("name", ["frailty", "frailty_strata"])
def test_frailty(name):
    if name == "frailty":
        fit = sj.coxph("Surv(time, status) ~ rx + frailty(litter)", table("rats"))
    else:
        fit = sj.coxph("Surv(month, status) ~ karno + frailty(celltype) + strata(trt)", DATA, "breslow")
    close(fit.loglik, R[name]["loglik"], 1e-8)
    close(fit.frailty_variance, R[name]["variance"], 1e-4)
    close(fit.coef, R[name]["coef"], 1e-5)
    close(fit.se, R[name]["se"], 1e-5)
    close(fit.frailties, R[name]["effects"], 0, 1e-4)


def test_the_frailtys_test_curves_and_boundary():
    rats = table("rats")
    fit, plain = (sj.coxph(f"Surv(time, status) ~ rx {term}", rats) for term in ("+ frailty(litter)", ""))
    close(fit.test_frailty().chi2, 2 * (fit.loglik - plain.loglik))
    known = sj.coxph(
        "Surv(time, status) ~ offset(eta)",
        rats.assign(eta=fit.predict_linear() + fit.frailties[rats["litter"]].to_numpy()),
    )
    hazard = known.predict_cumulative_hazard({"eta": fit.coef["rx"]}, [60, 100]).estimate[0]
    theta = fit.frailty_variance
    expected = (1 + theta * hazard) ** (-1 / theta)
    close(fit.predict_survival({"rx": 1}, [60, 100]).estimate, expected)
    close(fit.predict_survival({"rx": 1}, 100, after=60).estimate, expected[1] / expected[0])
    none = sj.coxph(
        "Surv(time, status) ~ rx + frailty(group)", rats.assign(group=rats["time"].rank(method="first") % 3)
    )
    assert none.frailty_variance == 0 and none.test_frailty().p_value == 1
    close(none.summary(), plain.summary())


def test_no_method_passes_over_a_special_term():
    fits = {
        "ties='exact'": sj.coxph("Surv(month, status) ~ karno + celltype + strata(trt)", DATA, "exact"),
        "frailty": sj.coxph("Surv(month, status) ~ karno + frailty(celltype) + strata(trt)", DATA, "breslow"),
        "tt": sj.coxph("Surv(time, status) ~ karno + age + tt(karno)", DATA, tt=by_time),
    }
    methods = "plot_risk_groups cross_validate explained_variation_by_term"
    for feature, fit in fits.items():
        for name in methods.split():
            with pytest.raises(ValueError, match=feature):
                getattr(fit, name)()
    changing = fits["tt"]
    for call in (
        changing.predict_linear,
        changing.baseline,
        lambda: changing.hazard_ratio("karno"),
        lambda: changing.save("x"),
    ):
        with pytest.raises(ValueError, match="tt"):
            call()
    with pytest.raises(TypeError, match=r"jnp\.log for np\.log"):
        sj.coxph("Surv(time, status) ~ tt(karno)", DATA, tt=lambda x, t: x * np.log(t))
    with pytest.raises(ValueError, match="each row on its own"):
        sj.coxph("Surv(time, status) ~ tt(karno)", DATA, tt=lambda x, t: (x > jnp.median(x)) * t)
    for call in (sj.coxnet, sj.forward_select, sj.survreg, sj.competing_risks):
        with pytest.raises(ValueError, match="does not take a frailty"):
            call("Surv(time, status) ~ age + frailty(trt)", DATA)


def test_terms_the_index_and_dropping_terms():
    fit = sj.coxph("Surv(time, status) ~ ns(karno, 2) + age + celltype", DATA)
    terms, index = fit.predict_terms(DATA[:3], se=True), fit.predict_linear(DATA[:3], se=True)
    close(terms["estimate"], R["terms"]["fit"])
    close(terms["se"], R["terms"]["se.fit"])
    close(index["estimate"], R["index"]["fit"])
    close(index["se"], R["index"]["se.fit"])
    close(fit.test_terms()["chi2"], R["drop"])
    assert list(sj.coxph("Surv(time, status) ~ age * karno + trt", DATA).test_terms().index) == ["trt", "age:karno"]
    later = fit.predict_survival(DATA[:1], [30, 100, 200], after=60.5)
    close(later.estimate, [1, *R["after"]["estimate"]])
    close(later.se, [0, *R["after"]["se"]])


def test_a_covariate_path():
    fit = sj.coxph("Surv(start, time, status) ~ karno + age", DATA)
    curves = fit.predict_survival({"day": [0, 50.5, 120], "karno": [80, 60, 30], "age": 60}, [30, 100, 200], path="day")
    close(curves.estimate, R["path"]["estimate"])
    close(curves.se, R["path"]["se"])
