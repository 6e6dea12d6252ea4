"""Firth's correction, profile intervals and starting values, against literal versions and R."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import survjax as sj
from tests.helpers import close, reference, small, trial

R, DATA = reference("flexible"), trial()
APART = small().assign(early=lambda d: 1.0 * (d["t"] <= 2))
FORMULA, CRITICAL = "Surv(t, e) ~ early + x", 3.841458820694124


def literal(coef, firth=True):
    """Breslow's likelihood, and half the log determinant of its information."""
    X, time, w = APART[["early", "x"]].to_numpy(), APART["t"].to_numpy(), APART["w"].to_numpy()
    loglik, information = 0, 0
    for i in np.flatnonzero(APART["e"]):
        risks = w * np.exp(X @ coef) * (time >= time[i])
        loglik += w[i] * (X[i] @ coef - np.log(risks.sum()))
        information += w[i] * np.cov(X.T, aweights=risks, ddof=0)
    return loglik + (np.linalg.slogdet(information)[1] / 2 if firth else 0)


def held(place, value, firth=True):
    return -minimize_scalar(lambda b: -literal(np.insert([b], place, value), firth), (-1.0, 1.0)).fun


def test_firth_s_estimate_limits_and_tests_equal_their_definitions():
    fit = sj.coxph(FORMULA, APART, "breslow", "w", firth=True)
    best = minimize(lambda b: -literal(b), [0, 0], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-14})
    close(fit.coef, best.x, 1e-6)
    close([fit.loglik, fit.loglik_null], [literal(best.x, False), literal(np.zeros(2), False)])
    for place, row in enumerate(fit.summary().itertuples()):
        close([2 * (-best.fun - held(place, np.log(limit))) for limit in (row.lower, row.upper)], [CRITICAL] * 2)
        close([row.z**2, fit.test_terms()["chi2"].iloc[place]], [2 * (-best.fun - held(place, 0.0))] * 2)
    close(fit.tests()["chi2"].iloc[0], 2 * (-best.fun - literal(np.zeros(2))))


def test_firth_s_replicates_equal_refits():
    boot = sj.coxph("Surv(t, e) ~ x", APART, firth=True).bootstrap(3)
    drawn = APART.loc[APART.index.repeat(boot.weights(1).astype(int))]
    close(boot.coef.iloc[1], sj.coxph("Surv(t, e) ~ x", drawn, firth=True).coef)


def test_an_infinite_coefficient_has_one_finite_limit_and_a_cure():
    with pytest.warns(sj.SurvjaxWarning, match="firth=True"):
        fit = sj.coxph(FORMULA, APART, "breslow", "w")
    early, x = fit.profile_intervals().itertuples()
    assert early.upper == np.inf
    close(2 * (fit.loglik - held(0, np.log(early.lower), False)), CRITICAL)
    close([2 * (fit.loglik - literal(np.array([40, np.log(b)]), False)) for b in (x.lower, x.upper)], [CRITICAL] * 2)


@pytest.mark.parametrize("options", [{}, {"ties": "exact"}, {"tt": lambda x, t: x * jnp.log(t)}])
def test_a_profile_s_limit_as_an_offset_costs_the_critical_value(options):
    others = "tt(s)" if "tt" in options else "s"
    fit = sj.coxph(f"Surv(t, e) ~ x + {others}", APART, **options)
    limit = np.log(fit.profile_intervals().loc["x", "upper"])
    close(
        2 * (fit.loglik - sj.coxph(f"Surv(t, e) ~ offset({limit} * x) + {others}", APART, **options).loglik), CRITICAL
    )
    again = sj.coxph(fit.formula, APART, init=fit.coef, max_iter=0, **options)
    close([again.loglik, again.loglik_null, *again.se], [fit.loglik, fit.loglik_null, *fit.se])


def test_starting_values():
    fit, r = sj.coxph(formula := "Surv(time, status) ~ age + karno", DATA, init=[0.01, -0.02], max_iter=0), R["init"]
    close([*fit.coef, fit.loglik, *fit.residuals()[:5]], [0.01, -0.02, r["loglik"], *r["martingale"]])
    close(fit.vcov, r["vcov"])
    usual = sj.coxph(formula, DATA)
    close(sj.coxph(formula, DATA, init={"karno": 0.2}).tests(), usual.tests())
    with pytest.raises(ValueError, match="init must be"):
        sj.coxph(formula, DATA, init=[1])
    weibull = sj.survreg(formula, DATA)
    again = sj.survreg(formula, DATA, init=[*weibull.coef, np.log(weibull.scale)], max_iter=0)
    close([again.loglik, *again.se], [weibull.loglik, *weibull.se])


def test_what_has_no_profile_says_so():
    with pytest.raises(ValueError, match="independent rows"):
        sj.coxph("Surv(time, status) ~ age", DATA, cluster="family").profile_intervals()
    with pytest.raises(ValueError, match="independent rows"):
        sj.coxph("Surv(time, status) ~ age", DATA, cluster="family", firth=True)
    with pytest.raises(ValueError, match="test_terms"):
        sj.anova(sj.coxph(FORMULA, APART, firth=True))


def test_a_fixed_scale_equals_r():
    fit, r = sj.survreg("Surv(time, status) ~ age + karno", DATA, scale=0.5), R["scale"]
    close([*fit.coef, *fit.se, fit.loglik_null, fit.loglik, fit.aic], [*r["coef"], *r["se"], *r["loglik"], r["aic"]])
    assert fit.scale == 0.5
    assert fit.tests()["df"].tolist() == [2, 2]
    fixed, exponential = (sj.survreg(fit.formula, DATA, **own) for own in ({"scale": 1}, {"dist": "exponential"}))
    close(fixed.predict_survival(DATA[:2], 90).upper, exponential.predict_survival(DATA[:2], 90).upper)
    close(fixed.bootstrap(3).coef, exponential.bootstrap(3).coef)


def test_expected_events_equal_r():
    fit = sj.coxph("Surv(start, time, status) ~ age + karno + strata(trt)", DATA)
    close(fit.predict_expected(DATA[:12].assign(time=DATA["time"] + 3.5)), R["expected"])
    found = sj.coxph("Surv(time, status) ~ age + karno", DATA).predict_expected(DATA[:12], se=True)
    close(found.T, list(R["expected_se"].values()))


@pytest.mark.parametrize("firth", [False, True])
def test_an_aliased_column_changes_no_profile(firth):
    with pytest.warns(sj.SurvjaxWarning, match="aliased"):
        fit = sj.coxph("Surv(t, e) ~ x + s + I(x + s)", APART, firth=firth)
    close(fit.profile_intervals()[:2], sj.coxph("Surv(t, e) ~ x + s", APART, firth=firth).profile_intervals())


def test_a_fit_at_its_start_has_r_s_variance_and_no_ratio_tests():
    fit = sj.survreg("Surv(time, status) ~ karno", DATA, init=[3, 0.03, 0.1], max_iter=0)
    close(fit.full_vcov, R["survreg_init"])
    assert "short of its maximum" in repr(fit)
    for job in (sj.anova, sj.ParametricModel.test_terms):
        with pytest.raises(ValueError, match="do not hold"):
            job(fit)
