"""Penalised splines and frailties, against R."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import survjax as sj
from tests.helpers import close, reference, trial

R, DATA, TIMES = reference("flexible"), trial(), [30, 100, 300]
NEW = pd.DataFrame({"age": [30, 55, 90], "karno": [40, 60, 80], "trt": [1, 2, 1]})
RATS = sj.datasets.load("rats").query("sex == 'f'")
SPLINES = {
    "theta": ("Surv(time, status) ~ pspline(age, theta=0.5) + karno", None),
    "df": ("Surv(time, status) ~ pspline(age, df=3) + karno", None),
    "two": ("Surv(start, time, status) ~ pspline(age, theta=0.9, nterm=6, degree=2) + pspline(karno, df=2.5)", "w"),
}


@pytest.mark.parametrize("name", SPLINES)
def test_a_penalised_spline_equals_r(name):
    formula, weights = SPLINES[name]
    fit, r, tolerance = (
        sj.coxph(formula, DATA, "breslow" if weights else "efron", weights),
        R[name],
        1e-6 if name == "theta" else 1e-4,
    )
    (linear, nonlinear), row = r["table"][:2], fit.smooth_terms().iloc[0]
    close([fit.loglik, fit.df, row["theta"], row["df"]], [r["loglik"], sum(r["df"]), r["theta"], r["df"][0]], tolerance)
    close(row[["slope", "se", "linear_p"]], [linear[0], linear[1], linear[5]], tolerance)
    close(fit.test_nonlinearity().iloc[0], nonlinear[3:], tolerance)
    close(fit.test_terms("wald")["df"].iloc[0], r["df"][0], tolerance)
    curves = fit.predict_survival(NEW, TIMES)
    close([curves.estimate, curves.se], [r["survival"], r["se"]], 10 * tolerance)


def test_a_parametric_spline_equals_r():
    fit, r = sj.survreg("Surv(time, status) ~ pspline(age, theta=0.9) + karno", DATA), R["survreg"]
    close([fit.coef["karno"], fit.scale, fit.loglik], [r["karno"], r["scale"], r["loglik"]])
    close(fit.predict_linear(NEW, se=True).T, [r["lp"], r["se"]])
    close(fit.smooth_terms()["df"], r["df"])
    close(sj.survreg("Surv(time, status) ~ pspline(age, df=3) + karno", DATA).smooth_terms()["df"], 3, 1e-5)


@pytest.mark.parametrize("method", ["aic", "cvl"])
def test_a_chosen_penalty_beats_its_neighbours(method):
    def fitted(options):
        fit = sj.coxph(f"Surv(time, status) ~ pspline(age, nterm=6, {options})", DATA)
        return fit, -fit.aic if method == "aic" else fit.cross_validate().cvl

    fit, best = fitted(f"method={method!r}")
    odds = (theta := fit.smooth_terms()["theta"].item()) / (1 - theta)
    assert 1.05 < fit.df < 6
    assert all(fitted(f"theta={k * odds / (1 + k * odds)}")[1] < best for k in (0.8, 1.25))


def test_a_spline_ignores_origin_unit_and_order_and_saves(tmp_path):
    fit = sj.coxph(formula := "Surv(time, status) ~ pspline(age) + karno", DATA)
    other = sj.coxph(formula, DATA.assign(age=1e4 + 365 * DATA["age"])[::-1])
    close([other.loglik, other.coef["karno"]], [fit.loglik, fit.coef["karno"]])
    fit.save(tmp_path / "model.json", exact=True)
    saved = sj.load_model(tmp_path / "model.json")
    close(saved.predict_survival(NEW, TIMES).upper, fit.predict_survival(NEW, TIMES).upper)
    assert saved.report().to_frame()["p"].tolist() == fit.report().to_frame()["p"].tolist()
    assert "pspline(age)[2]" not in repr(fit)


@pytest.mark.parametrize(
    ("function", "terms", "message"),
    [
        (sj.rank_aft, "pspline(age)", "Only coxph and the parametric"),
        (sj.coxph, "pspline(age):trt", "a term of its own"),
        (sj.coxph, "I(2 * pspline(age))", "a term of its own"),
        (sj.coxph, "pspline(age, df=3, theta=0.5)", "Give one"),
        (sj.coxph, "pspline(age, theta=1)", "between 0 and 1"),
        (sj.survreg, "pspline(age, method='cvl')", "ordinary Cox"),
        (sj.coxph, "age + frailty(family, sparse=False)", "takes distribution"),
        (sj.coxph, "age + frailty(family, theta=1000)", "below 1,000"),
    ],
)
def test_what_cannot_be_honoured_is_refused(function, terms, message):
    with pytest.raises(ValueError, match=message):
        function(f"Surv(time, status) ~ {terms}", DATA)


def test_too_few_values_for_the_df_warn():
    with pytest.warns(sj.SurvjaxWarning, match="Lower df"):
        fit = sj.coxph("Surv(time, status) ~ pspline(w, df=4)", DATA)
    close(fit.loglik, sj.coxph("Surv(time, status) ~ factor(w)", DATA).loglik)


FRAILTIES = {
    "reml": ("rx + frailty(litter, distribution='gaussian')", RATS, 0),
    "gaussian": ("rx + frailty(litter, dist='gaussian', theta=0.7)", RATS, 0),
    "gamma": ("rx + frailty(litter, theta=0.7)", RATS, 0),
    "spline": ("karno + pspline(age, theta=0.8) + frailty(family, dist='gaussian', theta=0.3)", DATA, 0),
    "ridge": ("karno + frailty(family, distribution='gaussian', theta=0.3)", DATA, 5000),
}


@pytest.mark.parametrize("name", FRAILTIES)
def test_frailties_equal_r(name):
    (terms, data, ridge), r = FRAILTIES[name], R["frailty"][name]
    fit = sj.coxph(f"Surv(time, status) ~ {terms}", data, ridge=ridge)
    close([fit.coef.iloc[0], fit.se.iloc[0], fit.frailty_variance], [r["coef"], r["se"], r["variance"]], 1e-5)
    close(fit.frailties, r["effects"], 1e-5, 1e-4 if name == "spline" else 1e-6)  # there R's search crawls
    assert ("frailty" in fit.tests().index) == (name == "reml")
    assert len(fit.test_terms()) == 1 + (name == "spline")


def test_a_gaussian_frailty_s_curves_are_averaged_over_groups(tmp_path):
    fit = sj.coxph("Surv(time, status) ~ rx + frailty(litter, distribution='gaussian', theta=2)", RATS)
    given = fit.baseline().query("time <= 100")["cumulative_hazard"].iloc[-1] * np.exp(fit.coef["rx"])
    mean = quad(lambda b: np.exp(-given * np.exp(b) - b**2 / 4) / np.sqrt(4 * np.pi), -20, 20)[0]
    fit.save(tmp_path / "model.json", exact=True)
    for model in (fit, sj.load_model(tmp_path / "model.json")):
        close(model.predict_survival({"rx": 1}, 100).estimate, mean, 1e-8)


def test_a_gamma_frailty_with_a_spline_solves_its_equations():
    """R's search fails here."""
    fit = sj.coxph("Surv(time, status) ~ karno + pspline(age, df=3) + frailty(family)", DATA)
    theta, df = fit.smooth_terms().iloc[0, :2]
    given = DATA.assign(effect=DATA["family"].map(fit.frailties))
    plain = sj.coxph(f"Surv(time, status) ~ karno + pspline(age, theta={theta}, nterm=8) + offset(effect)", given)
    close([df, *fit.coef], [3, *plain.coef], 1e-5)
    close(plain.residuals().groupby(DATA["family"]).sum(), np.expm1(fit.frailties) / fit.frailty_variance, 1e-5, 1e-6)


def test_the_test_of_proportional_hazards_equals_r():
    close(sj.coxph(SPLINES["theta"][0], DATA).test_proportional_hazards(), R["zph"])


def test_a_spline_beside_its_own_variable_keeps_its_test():
    with pytest.warns(sj.SurvjaxWarning, match="aliased"):
        fit = sj.coxph("Surv(time, status) ~ age + pspline(age, theta=0.5) + karno", DATA)
    close(fit.loglik, R["theta"]["loglik"])
    assert 0.05 < fit.test_nonlinearity()["p_value"].item() < 1
