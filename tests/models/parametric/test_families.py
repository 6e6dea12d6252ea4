"""The families and cure models, against flexsurv, Stata's numbers, SciPy and literal likelihoods."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import survjax as sj
from tests.helpers import close, reference, table
from tests.models import families
from tests.models.test_capabilities import CAPABILITIES, fitted, resampled

R, GBSG, YEARS = reference("families"), table("gbsg"), "Surv(rfstime / 365.25, status) ~ hormon"
NEW, SHORT = pd.DataFrame({"x": [0, 0.5], "meno": [0, 1]}), "follow-up is too short"


def rotterdam():
    """With the columns that make_families.R adds."""
    data = table("rotterdam")[::4].reset_index(drop=True)
    row, time, fails = data.index + 1, data["rtime"] / 365.25, data["recur"] == 1
    is_rounded = fails & (row % 3 > 0)
    left, right = time.mask(is_rounded, (time // 1).where(time >= 1)), time.mask(is_rounded, time // 1 + 1).where(fails)
    data = data.assign(time=time, start=time / 3 * (row % 2 == 0), left=left, right=right, w=1 + row % 3)
    return data.eval("background = age / 4000\nx = nodes / 10")


DATA = rotterdam()
CASES = {
    "plain": ("time, recur", {}),
    "entry": ("start, time, recur", {"weights": "w"}),
    "intervals": ("left, right, type='interval2'", {}),
    "second": ("time, recur", {}),
    "background": ("time, recur", {"background": "background"}),
}


def assert_as_flexsurv(fit, r):
    close(fit.loglik, r["loglik"], 1e-9)
    for name in "x", "meno":
        close((fit.coef[name] - r["coef"][name]) / fit.se[name], 0, floor=1e-3)
    close(np.sort(np.sqrt(np.diag(fit.full_vcov))), sorted(r["se"].values()), 2e-3)  # flexsurv's are by differences
    close(fit.predict_survival(NEW, [1, 5, 25]).estimate, r["survival"], 5e-4)
    close(fit.predict_hazard(NEW, [1, 5, 25]).estimate, r["hazard"], 5e-4)
    close(fit.predict_mean(NEW, 30)["estimate"], r["mean"], 2e-4)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("dist", ["gompertz", "gamma", "gengamma"])
def test_fits_and_curves_equal_flexsurv(dist, case):
    response, options = CASES[case]
    second = {"scale" if dist == "gengamma" else "shape": "~ meno"} if case == "second" else None
    fit = sj.survreg(f"Surv({response}) ~ x + meno", DATA, dist, covariates=second, **options)
    assert_as_flexsurv(fit, R[dist][case])
    close(fit.bic, R[dist][case]["bic"], 1e-9)


def test_the_normal_scale_equals_flexsurv():
    assert_as_flexsurv(sj.royston_parmar("Surv(time, recur) ~ x + meno", DATA, 3, "normal"), R["normal"])


@pytest.mark.parametrize("scale, dist", [("hazard", "weibull"), ("odds", "loglogistic"), ("normal", "lognormal")])
@pytest.mark.filterwarnings(f"ignore:.*({SHORT}|no maximum)")
def test_a_straight_spline_takes_all_that_its_family_does(scale, dist):
    formula = "Surv(left, right, type='interval2') ~ meno"
    for options in {"entry": "start", "background": "background"}, {"cure": "~ x", "weights": "w"}:
        line, fit = sj.royston_parmar(formula, DATA, 1, scale, **options), sj.survreg(formula, DATA, dist, **options)
        close(line.loglik, fit.loglik, 1e-9)
        close(line.predict_mean(NEW, 20), fit.predict_mean(NEW, 20), 1e-4)
    line, fit = sj.royston_parmar(formula, DATA, 1, scale), sj.survreg(formula, DATA, dist)
    close(line.predict_mean(NEW)["estimate"], fit.predict_mean(NEW)["estimate"], 1e-6)
    smooth = sj.royston_parmar("Surv(time, recur) ~ pspline(age, df=3)", DATA, 2, scale)
    close(smooth.smooth_terms()["df"], 3, 1e-4)


@pytest.mark.parametrize(
    "dist, expected",
    [
        ("gompertz", [-877.529514, -0.374136, 0.124985, 0.131438, 5.165654]),
        ("gamma", [-864.119804, -0.306388, 0.095825, 0.123702, 5.197313]),
        ("gengamma", [-845.585222, 0.304921, 0.103800, 0.276902, 8.597985]),
        ("lognormal", [-849.840715, 0.317833, 0.103066, 0.207519, 6.740123]),
    ],
)
def test_flexsurv_s_numbers_of_gbsg(dist, expected):
    fit, row = sj.survreg(YEARS, GBSG, dist), {"hormon": 0}
    survival, mean = fit.predict_survival(row, 10).estimate.item(), fit.predict_mean(row, 30)["estimate"].item()
    close([fit.loglik, fit.coef["hormon"], fit.se["hormon"], survival, mean], expected, 0, floor=2e-5)


def test_cure_models_equal_r_s_and_stata_s():
    with pytest.warns(sj.SurvjaxWarning, match=SHORT):
        fit = sj.survreg(YEARS, GBSG, cure="~ hormon")
    own = ["Logit(cure)", "cure:hormon"]
    close(fit.loglik, -859.155973, 1e-9)
    close(
        [*fit.full_coef[own], *np.sqrt(np.diag(fit.full_vcov.loc[own, own]))],
        [-0.602647, 0.297892, 0.193038, 0.333626],
        1e-4,
    )
    with pytest.warns(sj.SurvjaxWarning, match=SHORT):
        mixture, lognormal, other = (
            sj.survreg("Surv(rfstime, status) ~ 1", GBSG, dist, cure="~ 1", mixture=is_mixed)
            for dist, is_mixed in [("weibull", True), ("lognormal", True), ("weibull", False)]
        )
    close([mixture.full_coef.iloc[-1], mixture.full_vcov.iloc[-1, -1] ** 0.5], [-0.4731367, 0.1641441], 1e-5)
    close([lognormal.predict_cured().iloc[0, 0], other.full_coef.iloc[-1]], [0.2774585, -0.5151878], 0, floor=1e-5)
    for model in mixture, other:
        cured, end = model.predict_cured({}), model.predict_survival(times=np.inf)
        close(cured[["estimate", "se"]], [end.estimate.item(), end.se.item()])
        assert np.isinf(model.predict_mean()["estimate"]).all() and model.predict_median(q=0.7).isna().all(axis=None)


@pytest.mark.filterwarnings(f"ignore:.*{SHORT}")
@pytest.mark.parametrize("mixture", [True, False])
def test_a_cure_model_with_everything_is_the_maximum_of_its_literal_likelihood(mixture):
    formula, rate = "Surv(left, right, type='interval2') ~ meno", DATA["background"]
    fit = sj.survreg(formula, DATA, "gamma", "w", cure="~ x", mixture=mixture, entry="start", background="background")
    low, is_exact = np.maximum(DATA["left"].fillna(0), DATA["start"]), DATA["left"] == DATA["right"]

    def loglik(theta):
        law = stats.gamma(np.exp(theta[3]), scale=np.exp(-theta[0] - theta[1] * DATA["meno"]))
        p = special.expit(theta[4] + theta[2] * DATA["x"])

        def survival(t):
            return p + (1 - p) * law.sf(t) if mixture else p ** law.cdf(t)

        density = law.pdf(low) * (1 - p if mixture else -np.log(p) * survival(low)) + rate * survival(low)
        between = survival(low) - (survival(DATA["right"]) * np.exp(-rate * (DATA["right"] - low))).fillna(0)
        return DATA["w"] @ np.log(np.where(is_exact, density, between) / survival(DATA["start"]))

    close(loglik(fit.full_coef.to_numpy()), fit.loglik, 1e-10)
    assert -optimize.minimize(lambda theta: -loglik(theta), fit.full_coef + 0.05).fun < fit.loglik + 1e-6


@pytest.mark.filterwarnings(f"ignore:.*{SHORT}")
def test_a_cure_model_s_ratios_say_whose_they_are():
    formula = "Surv(time, recur) ~ meno"
    latent = sj.royston_parmar(formula, DATA, 1, cure="~ 1", mixture=False)
    assert "hazard ratios of the latent curve" in str(latent) and "of the latent curve" in latent.report().to_markdown()
    fit = sj.survreg(formula, DATA, cure="~ x")
    with pytest.raises(ValueError, match="no one time ratio"):
        fit.time_ratio("x")
    quartiles = fit.predict_median({"meno": [0, 1], "x": 0.3}, q=0.25)["estimate"]
    close(fit.time_ratio({"meno": 1}, {"meno": 0, "x": 0.3}).estimate, quartiles[1] / quartiles[0])
    close(fit.predict_cured({"x": [0, 0.5]})["estimate"], fit.parameters(NEW)["cure"])
    found = sj.subgroups(formula, DATA, "meno", by="chemo", fit=sj.survreg, cure="~ x")
    close(found.overall["estimate"], fit.time_ratio("meno").estimate)
    counted, repeated = (
        DATA.assign(w=np.where(DATA["time"] > 4, 3, 1)),
        DATA.loc[DATA.index.repeat(np.where(DATA["time"] > 4, 3, 1))],
    )
    close(
        sj.survreg(formula, counted, weights="w", cure="~ x").concordance,
        sj.survreg(formula, repeated, cure="~ x").concordance,
    )


def test_long_follow_up_gives_no_warning_and_no_cure_gives_one():
    rng = np.random.default_rng(0)
    life = np.where(rng.random(400) < 0.3, np.inf, rng.weibull(1.5, 400))
    fit = sj.survreg("Surv(t, e) ~ 1", {"t": np.minimum(life, 6), "e": life < 6}, cure="~ 1")
    close(fit.predict_cured({})["estimate"], np.isinf(life).mean(), 1e-4)
    with pytest.warns(sj.SurvjaxWarning, match="no maximum.*without cure="):
        fit = sj.survreg("Surv(time, status == 2) ~ sex", table("pbc"), cure="~ 1")
    close(fit.summary(), sj.survreg("Surv(time, status == 2) ~ sex", table("pbc")).summary(), 1e-3)
    with pytest.raises(ValueError, match="Cannot draw"):
        fit.draws()


def test_lifetime_means_and_quantiles_equal_scipy_s():
    fit = sj.survreg("Surv(time, status) ~ karno", table("veteran"), "gengamma")
    (location, scale, Q), row = fit.parameters({"karno": 60}).iloc[0], {"karno": 60}
    law = stats.gengamma(Q**-2, Q / scale, scale=np.exp(location) * (Q**2) ** (scale / Q))
    close(fit.predict_mean(row)["estimate"], law.mean(), 1e-8)
    close(fit.predict_median(row, q=[0.01, 0.9])["estimate"], law.ppf([0.01, 0.9]), 1e-8)
    close(fit.predict_mean(row, after=200)["estimate"], 200 + integrate.quad(law.sf, 200, np.inf)[0] / law.sf(200))
    falling = sj.survreg("Surv(time, status) ~ 1", table("veteran"), "gompertz")
    rate, shape = falling.parameters().iloc[0]
    assert shape < 0 and np.isinf(falling.predict_mean()["estimate"]).all()
    close(falling.predict_survival(times=np.inf).estimate, np.exp(rate / shape))


def test_each_parameter_s_formula_is_coded_apart():
    data = table("veteran").assign(age=lambda d: d["age"].mask(d.index < 3))
    with pytest.warns(sj.SurvjaxWarning, match="Dropped 3 rows"):
        fit = sj.survreg("Surv(time, status) ~ celltype:karno", data, covariates={"scale": "~ celltype + age"})
    assert list(fit.test_terms().index) == ["celltype:karno", "scale:celltype", "scale:age"]
    assert list(fit.test_terms()["df"]) == [4, 3, 1] and "scale: celltype" in fit.report().to_markdown()
    formula = "Surv(time, status) ~ karno + celltype"
    fit, strata = (
        sj.survreg(formula, data, covariates={"scale": "~ celltype"}),
        sj.survreg(f"{formula} + strata(celltype)", data),
    )
    close(fit.predict_median(data[::30]), strata.predict_median(data[::30]))
    close(fit.time_ratio("karno"), strata.time_ratio("karno"))
    close(sj.anova(sj.survreg(formula, data), fit)["chi2"].iloc[1], fit.test_terms()["chi2"]["scale:celltype"])
    held = {"karno": 50, "celltype": "adeno"}
    close(fit.hazard_ratio({"karno": 60}, held), fit.hazard_ratio({"karno": 60}, held, time=40))
    wider = sj.anova(strata, sj.survreg(formula, data, covariates={"scale": "~ celltype + karno"}))
    assert wider["df"].iloc[1] == 1 and "scale:karno" in wider.index[1]
    with pytest.raises(ValueError, match="no one time ratio"):
        fit.time_ratio({"celltype": "adeno"}, {"celltype": "large"})


def test_ratios_of_hazards_and_of_times():
    fit = sj.survreg(YEARS, GBSG)
    line = sj.royston_parmar(YEARS, GBSG, 1)
    close(fit.hazard_ratio("hormon"), line.hazard_ratio("hormon"))
    for model in sj.survreg(YEARS, GBSG, "gamma"), sj.royston_parmar(YEARS, GBSG, varying="hormon"):
        hazards = model.predict_hazard({"hormon": [0, 1]}, [1, 4]).estimate
        close(model.hazard_ratio({"hormon": 1}, {"hormon": 0}, time=[1, 4])["estimate"], hazards[1] / hazards[0])
        assert model.plot_hazard_ratio({"hormon": 1}, {"hormon": 0}).get_xlabel() == "Time"
    gamma = sj.survreg(YEARS, GBSG, "gamma")
    medians, ratio = gamma.predict_median({"hormon": [0, 1]})["estimate"], gamma.time_ratio("hormon")
    close([ratio.estimate, ratio.lower], [medians[1] / medians[0], 1 / gamma.summary()["upper"]["hormon"]])
    close(gamma.time_ratio_table("hormon").loc[1], ratio)


def test_a_model_with_no_covariates_needs_no_rows_and_resamples_every_parameter():
    formula = "Surv(rfstime, status) ~ 1"
    for fit in sj.survreg(formula, GBSG, robust=True), sj.royston_parmar(formula, GBSG, 2, robust=True):
        close(fit.predict_survival(times=900).estimate, fit.predict_survival({}, 900).estimate)
        boot = fit.bootstrap(200)
        assert list(boot.coef) == list(boot.intervals(method="bca").index) == list(fit.full_coef.index)
        close(boot.se, np.sqrt(np.diag(fit.full_vcov)), 0.2)
    boot = sj.survreg(YEARS, GBSG).bootstrap(20)
    assert boot.coef.shape[1] == 2 and boot.full_coef.shape[1] == 3 and "Log(scale)" in str(boot)
    with pytest.raises(TypeError, match="Give the new rows"):
        sj.survreg(YEARS, GBSG).predict_survival(times=1)


def test_each_front_keeps_its_own_defaults():
    fit, spline = sj.survreg(YEARS, GBSG), sj.royston_parmar(YEARS, GBSG)
    assert (fit.residuals().name, spline.residuals().name) == ("response", "martingale")
    close(spline.predict_survival(GBSG[:2], 2).lower, spline.predict_survival(GBSG[:2], 2, interval="log-log").lower)


@pytest.mark.filterwarnings(f"ignore:.*({SHORT}|replicates failed)")
@pytest.mark.parametrize(
    "options",
    [
        {"dist": "gompertz", "covariates": {"shape": "~ z"}},
        pytest.param({"dist": "gamma"}, marks=pytest.mark.slow),
        {"cure": "~ 1", "mixture": False},
    ],
)
def test_every_family_has_every_capability(options, monkeypatch):
    monkeypatch.setitem(families.FAMILIES, "Other", families.family(sj.survreg, **options))
    try:
        for name, use in CAPABILITIES.items():
            if "ratio" not in name and not ("weights" in name and "covariates" in options):  # that counts the columns
                assert np.isfinite(np.asarray(use("Other"), float)).all(), name
    finally:
        fitted.cache_clear(), resampled.cache_clear()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"covariates": {"shape": "~ age"}}, "other parameters are"),
        ({"covariates": {"scale": "age"}}, "no left side"),
        ({"covariates": {"scale": "~ age - 1"}}, "has an intercept"),
        ({"covariates": {"scale": "~ age"}, "scale": 1}, "goes with neither"),
        ({"dist": "gompertz", "scale": 1}, "goes with neither"),
        ({"cure": "~ pspline(age)"}, "plain terms"),
        ({"mixture": False}, "goes with cure="),
        ({"dist": "gaussian", "cure": "~ 1"}, "times that are positive"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sj.survreg(YEARS, GBSG, **options)
