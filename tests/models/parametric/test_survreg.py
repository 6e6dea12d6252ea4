"""Parametric fits against R's survreg, SciPy's distributions and closed forms."""

import pickle

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import survjax as sj
from survjax import core
from survjax.models.parametric import solving
from tests.helpers import close, reference, trial

R, DATA, FORMULA = reference("extensions"), trial(), "Surv(time, status) ~ karno + celltype"


@pytest.mark.parametrize("case", R["survreg"], ids=lambda case: f"{case['dist']} {case['formula']}")
def test_against_r(case):
    fit = sj.survreg(case["formula"], DATA, case["dist"])
    close(fit.coef, case["coef"])
    close(fit.scale, case["scale"])
    close(fit.full_vcov, case["vcov"])
    close([fit.loglik_null, fit.loglik], case["loglik"])
    found = pickle.loads(pickle.dumps(fit)).predict_median(DATA.iloc[[0, 89]], q=0.3)
    close(found["estimate"], case["quantile"]["fit"])
    close(found["se"], case["quantile"]["se.fit"])
    assert "Intercept" in str(fit) and ("time_ratio" in fit.summary()) == (case["dist"] not in ("gaussian", "logistic"))


def test_weights_clusters_entry_and_anova():
    fit = sj.survreg("Surv(time, status) ~ karno + offset(o) + strata(trt)", DATA, weights="w", cluster="family")
    close(fit.coef, R["survreg_weighted"]["coef"])
    close(fit.full_vcov, R["survreg_weighted"]["vcov"])
    for late in (
        sj.survreg("Surv(start, time, status) ~ I(karno / 100)", DATA),
        sj.survreg(
            "Surv(time, ifelse(status == 1, time, Inf), type='interval2') ~ I(karno / 100)", DATA, entry="start"
        ),
    ):
        close([*late.coef, np.log(late.scale)], R["survreg_entry"]["par"], 0, 1e-6)
        close(late.loglik, R["survreg_entry"]["value"])
    fit = sj.survreg(FORMULA, DATA)
    close(sj.anova(fit)["chi2"][1:], R["survreg_anova"])
    close(fit.test_terms()["chi2"]["celltype"], R["survreg_anova"][1])
    close(fit.test_terms("wald")["chi2"]["karno"], fit.summary()["z"]["karno"] ** 2)
    assert sj.anova(sj.survreg(FORMULA, DATA, "exponential"), fit)["df"].iloc[1] == 1
    with pytest.raises(ValueError, match="not nested"):
        sj.anova(sj.survreg("Surv(time, status) ~ karno", DATA, "lognormal"), fit)


@pytest.mark.parametrize(
    "dist, law", [("weibull", stats.weibull_min), ("lognormal", stats.lognorm), ("loglogistic", stats.fisk)]
)
def test_predictions_equal_scipys(dist, law):
    fit, new, times = sj.survreg(FORMULA, DATA, dist), DATA[:1], np.array([0, 20, 300.0])

    def own(theta):
        return law(np.exp(theta[-1] * (1 if dist == "lognormal" else -1)), scale=np.exp(theta[0] + 60 * theta[1]))

    def se(of):
        slopes = np.array([(of(own(theta + h)) - of(own(theta - h))) / 2e-6 for h in 1e-6 * np.eye(6)])
        return np.sqrt(np.einsum("i...,ij,j...->...", slopes, fit.full_vcov, slopes))

    theta = np.append(fit.coef, np.log(fit.scale))
    curves = fit.predict_survival(new, times)
    mean = fit.predict_mean(new)
    close(curves.estimate, own(theta).sf(times))
    close(curves.se, se(lambda law: law.sf(times)))
    close(mean["estimate"], own(theta).mean())
    close(mean["se"], se(lambda law: law.mean()))
    close(fit.predict_hazard(new, times).estimate, own(theta).pdf(times) / own(theta).sf(times))
    close(fit.predict_cumulative_hazard(new, times).estimate, -own(theta).logsf(times))
    assert (curves.lower <= curves.estimate).all() and (curves.estimate <= curves.upper).all()


@pytest.mark.parametrize(
    "dist, law", [("weibull", stats.gumbel_l), ("lognormal", stats.norm), ("loglogistic", stats.logistic)]
)
def test_intervals_in_the_far_tails(dist, law):
    for low in (-60.0, 5.0 if dist == "weibull" else 60.0):
        peak = max(law.logpdf([low, low + 1]))
        expected = peak + np.log(integrate.quad(lambda z, peak=peak: np.exp(law.logpdf(z) - peak), low, low + 1)[0])
        with jax.enable_x64(True):
            arguments = 0.0, np.ones(1), np.zeros(1), None, dist
            value, slope = jax.value_and_grad(core.parametric_loglik)(
                np.array([-low]), *arguments, upper=np.full(1, np.e)
            )
        close(value, expected)
        assert np.isfinite(slope).all()


def test_row_order_time_scale_shift_and_the_start_from_a_subsample(monkeypatch):
    fit, moved = sj.survreg(FORMULA, DATA), DATA.assign(time=DATA["time"] * 1e6, karno=DATA["karno"] + 1e5)
    other = sj.survreg(FORMULA, moved.sample(frac=1, random_state=0))
    close(other.summary()[1:], fit.summary()[1:])
    close(other.predict_median(moved) / 1e6, fit.predict_median(DATA), 1e-5)
    monkeypatch.setattr(solving, "_SUBSAMPLE_FROM", 100)
    monkeypatch.setattr(solving, "_EVERY", 2)
    close(sj.survreg(FORMULA, DATA).coef, fit.coef)


def test_coarse_times_get_a_warning():
    with pytest.warns(sj.SurvjaxWarning, match="in units of 1, .*interval2"):
        sj.survreg("Surv(ceiling(time / 60), status) ~ karno + celltype", DATA)


def test_failures_are_named():
    with pytest.warns(sj.SurvjaxWarning, match="aliased"):
        assert sj.survreg("Surv(time, status) ~ karno + I(2 * karno)", DATA).aliased == ["I(2 * karno)"]
    with pytest.warns(sj.SurvjaxWarning, match="infinite"):
        fit = sj.survreg("Surv(time, status * (trt == 1)) ~ karno + I(trt == 2)", DATA)
    close(fit.summary()[:2], sj.survreg("Surv(time, status) ~ karno", DATA[DATA["trt"] == 1]).summary(), 1e-4)
    with pytest.warns(sj.SurvjaxWarning, match="had delayed entry"):
        sj.survreg(FORMULA, DATA, entry="start").validate(DATA, 90, measures="auc")
    for call, message in [
        (lambda: sj.survreg("Surv(time - 1, status) ~ 1", DATA), "zero in 2 rows"),
        (lambda: sj.survreg("Surv(right, left, type='interval2') ~ 1", DATA), "left limit is above"),
        (lambda: sj.survreg("Surv(time, 0 * status) ~ 1", DATA), "no events"),
        (lambda: sj.survreg(FORMULA + " + strata(trt)", DATA, "exponential"), "exponential has none"),
        (lambda: sj.survreg(FORMULA, DATA, "pareto"), "'loglogistic'"),
        (lambda: sj.survreg(FORMULA, DATA, entry="time"), "is not before"),
        (
            lambda: sj.coxph("Surv(left, right, type='interval2') ~ age", DATA),
            "Only survreg, royston_parmar and kaplan_meier",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
