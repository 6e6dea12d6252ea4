"""Life tables, discounting, waning, draws and the comparison of families, against R and literal integrals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import survjax as sj
from tests.helpers import close, table

GBSG = table("gbsg").eval("years = rfstime / 365.25").assign(sex="female", year=1986.5)
FORMULA, RATES = "Surv(years, status) ~ hormon", sj.datasets.load("survexp.us")
US, ARMS = sj.life_table(RATES), pd.DataFrame({"hormon": [0, 1], "age": 60.25, "sex": "female", "year": 1990.5})
STEP = 1 / 1000
MIDDLES = (np.arange(80_000) + 0.5) * STEP


@pytest.fixture(scope="module")
def fit():
    return sj.survreg(FORMULA, GBSG, "lognormal")


def general(times, on_birthdays=True):
    """The hazard of the women in ARMS."""
    age = np.floor(60.25 + times)
    year = np.floor(1990.5 + (age - 60.25 if on_birthdays else times))
    rates = RATES.query("sex == 'female'").pivot(index="age", columns="year", values="rate").to_numpy()
    return rates[np.minimum(age, 109).astype(int), np.minimum(year, 2014).astype(int) - 1940]


def literal_means(theta, combine, waning, discount):
    laws = [stats.lognorm(np.exp(theta[2]), scale=np.exp(theta[0] + theta[1] * arm)) for arm in (0, 1)]
    hazards = np.array([law.pdf(MIDDLES) / law.sf(MIDDLES) for law in laws])
    if waning:
        hazards += np.interp(MIDDLES, [waning[0], waning[-1] + 1e-9], [0, 1]) * (hazards[0] - hazards)
    hazards = hazards + general(MIDDLES) if combine == "add" else np.maximum(hazards, general(MIDDLES))
    return np.exp(-STEP * (hazards.cumsum(axis=1) - hazards / 2)) @ (1 + discount) ** -MIDDLES * STEP


@pytest.mark.parametrize(
    "combine, waning, discount",
    [("add", (), 0), ("floor", (), 0.035), ("floor", (3, 8), 0), ("add", (0, 4), 0.05), ("add", (5,), 0)],
)
def test_means_and_their_differences_are_the_literal_integrals(fit, combine, waning, discount):
    model = fit.with_population(US, combine)
    model = pickle.loads(pickle.dumps(model.with_waning({"hormon": 0}, *waning) if waning else model))
    theta, options = fit.full_coef.to_numpy(), (combine, waning, discount)
    means = literal_means(theta, *options)
    slopes = (
        np.array([literal_means(theta + h, *options) - literal_means(theta - h, *options) for h in np.eye(3) / 1e4])
        * 5e3
    )
    covariance, found = slopes.T @ fit.full_vcov.to_numpy() @ slopes, model.predict_mean(ARMS, discount=discount)
    close(found["estimate"], means, 2e-6)
    close(found["se"], np.sqrt(np.diag(covariance)), 1e-4)
    gain = model.compare_means(ARMS, discount=discount).loc["difference"]
    close(gain[["estimate", "se"]], [means[1] - means[0], np.sqrt([-1, 1] @ covariance @ [-1, 1])], 1e-4)
    times = np.array([2.1, 6.1, 30.1])
    rise = np.diff([model.predict_cumulative_hazard(ARMS, times + h).estimate for h in (-1e-5, 1e-5)], axis=0) / 2e-5
    close(model.predict_hazard(ARMS, times).estimate, rise)
    average = model.standardize("hormon", 30, ARMS[:1], quantity="restricted_mean", extend=True).table
    close(average["estimate"], (restricted := model.predict_mean(ARMS, 30))["estimate"])
    close(average["se"], restricted["se"], 0.03)  # the one is the sandwich's, and the other the model's


def test_discounting_of_any_model(fit):
    close(fit.predict_mean({"hormon": 0}, 30, discount=0.035)["estimate"], 5.401625)
    plain = sj.survreg("Surv(years, status) ~ 1", GBSG, "exponential")
    life = 1 / (np.exp(-plain.coef.item()) + np.log(1.05))
    close(
        [plain.predict_mean(discount=0.05).iloc[0, 0], plain.predict_mean(discount=0.05, after=3).iloc[0, 0]],
        [life, 3 + life],
    )
    cox, times = sj.coxph(FORMULA, GBSG), MIDDLES[:5000]
    close(
        cox.predict_mean(ARMS, 5, discount=0.2)["estimate"],
        cox.predict_survival(ARMS, times).estimate @ 1.2**-times * STEP,
        1e-4,
    )


def test_the_us_rates_give_r_s_expected_survival_and_deaths():
    jasa = table("jasa")
    men = pd.DataFrame(
        {"sex": "male", "age": (jasa["accept.dt"] - jasa["birth.dt"]).dt.days / 365.25, "year": jasa["accept.dt"]}
    )
    close(
        np.exp(-US._cumulative(US._people(men), np.array([[1.0, 5, 10]]))).mean(axis=0),
        [0.991686, 0.953354, 0.894260],
        1e-5,
    )
    mgus = table("mgus2")
    people = US._people(mgus.assign(sex=mgus["sex"].map({"F": "female", "M": "male"}), year=mgus["dxyr"] + 0.5))
    expected = US._cumulative(people, mgus[["futime"]].to_numpy() / 12)[:, 0]
    close(np.bincount(mgus["sex"] == "M", expected), [285.748, 357.021], 1e-5)


def test_a_table_of_one_s_own_changes_year_in_january(fit):
    own = sj.life_table(
        RATES.sample(frac=1, random_state=0).rename(columns={"rate": "mx", "year": "year "}), "mx", new_year="january"
    )
    found = fit.with_population(own, "add").predict_hazard(ARMS, MIDDLES[::700]).estimate
    close((found - fit.predict_hazard(ARMS, MIDDLES[::700]).estimate)[0], general(MIDDLES[::700], False))
    bands = sj.life_table({"age": [0, 62, 70], "rate": [0.01, 0.02, 0.5]})
    ratio = (
        fit.with_population(bands, "add").predict_survival(ARMS, 10).estimate / fit.predict_survival(ARMS, 10).estimate
    )
    close(ratio, [np.exp(-0.01 * 1.75 - 0.02 * 8 - 0.5 * 0.25)] * 2)


def test_a_floor_under_wide_bands_and_another_table_in_its_place(fit):
    bands = sj.life_table({"age": [0, 62, 95], "rate": [0.01, 0.07, 0.5]})
    rates = np.select([MIDDLES < 1.75, MIDDLES < 34.75], [0.01, 0.07], 0.5)
    hazards = np.maximum(fit.predict_hazard(ARMS, MIDDLES).estimate, rates)
    close(
        fit.predict_mean(ARMS, population=bands)["estimate"],
        np.exp(-STEP * (hazards.cumsum(axis=1) - hazards / 2)).sum(axis=1) * STEP,
    )
    added = fit.with_population(bands, "add").predict_mean(ARMS, population=US)
    close(added, fit.with_population(US, "add").predict_mean(ARMS))


def test_a_life_table_is_the_background_of_any_family():
    data = GBSG.assign(age=60.25, year=1990.5)
    for function in sj.survreg, sj.royston_parmar:
        fit = function(FORMULA, data, background=US)
        close(fit.full_coef, function(FORMULA, data, background=general(data["years"].to_numpy())).full_coef)
        relative, whole = fit.predict_survival(ARMS, 10), fit.predict_survival(ARMS, 10, population=US)
        assert (relative.quantity, whole.quantity) == ("Relative survival", "All-cause survival")
        close(whole.estimate, relative.estimate * np.exp(-STEP * general(MIDDLES[:10_000]).sum()))
        assert fit.predict_mean(ARMS, 9).columns.name == "relative survival"


def test_draws_and_simulated_lives_follow_the_fit(fit):
    draws = fit.draws(20_000, seed=1)
    close((draws.mean() - fit.full_coef) / draws.std(), np.zeros(3), floor=0.03)
    close(draws.cov(), fit.full_vcov, 0.03, floor=1e-4)
    assert draws.equals(fit.draws(20_000, seed=1))
    first = draws.iloc[0]
    close(
        fit.predict_draws(draws[:2], ARMS, [5]).iloc[1],
        stats.norm.sf(np.log(5), first.iloc[:2].sum(), np.exp(first.iloc[2])),
    )
    model = fit.with_population(US, "add").with_waning({"hormon": 0}, 2)
    lives = model.simulate(ARMS.iloc[[1] * 1000], after=1)
    assert stats.kstest(model.predict_survival(ARMS[1:], lives, after=1).estimate[0], "uniform").pvalue > 0.01
    falling = sj.survreg("Surv(time, status) ~ 1", table("colon"), "gompertz")
    close(np.isinf(falling.simulate()).mean(), falling.predict_survival(times=np.inf).estimate, 0.08)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda fit: sj.survreg("Surv(rfstime, status) ~ 1", GBSG).predict_mean(discount=0.03), "time in years"),
        (lambda fit: sj.survreg("Surv(rfstime, status) ~ 1", GBSG, background=US), "time in years"),
        (
            lambda fit: sj.survreg("Surv(age, age + years, status) ~ 1", GBSG.query("age < 50"), background=US),
            "age itself",
        ),
        (lambda fit: sj.survreg(FORMULA, GBSG, "gaussian").predict_mean(ARMS, discount=0.03), "may be negative"),
        (lambda fit: fit.predict_mean(ARMS, discount=3.5), "such as 0.035"),
        (lambda fit: fit.predict_mean(ARMS.assign(sex="F"), population=US), "life table has 'female'"),
        (lambda fit: fit.predict_mean(ARMS.assign(year=90), population=US), "outside the life table"),
        (lambda fit: fit.predict_mean(ARMS.drop(columns="age"), population=US), "no column 'age'"),
        (lambda fit: sj.life_table(RATES[1:]), "one row for each combination"),
        (lambda fit: sj.life_table(RATES.assign(deaths=RATES.index)), "Drop any column"),
        (lambda fit: sj.life_table(RATES.eval("rate = rate / 365.25")), "no yearly rate"),
        (lambda fit: sj.life_table(RATES.eval("rate = rate * 1000")), "Divide any per 1,000"),
        (lambda fit: fit.with_waning({"age": 0}, 3), "among 'hormon'"),
        (lambda fit: fit.with_waning({"hormon": 0}, 3, 2), "later, finite end"),
        (lambda fit: fit.with_waning({"hormon": 0}, 3).hazard_ratio("hormon", time=5), "those of the fit itself"),
        (lambda fit: fit.with_waning({"hormon": 0}, 3).time_ratio("hormon"), "those of the fit itself"),
        (lambda fit: fit.with_waning({"hormon": 0}, 3).predict_cured(ARMS), "those of the fit itself"),
        (lambda fit: fit.with_waning({"hormon": 0}, 3).with_waning({"hormon": 0}, 5), "wanes already"),
        (lambda fit: fit.with_waning({"hormon": np.nan}, 3), "value is missing"),
        (lambda fit: fit.with_population(US).standardize("hormon", 5), "give the rows as data="),
        (lambda fit: fit.predict_mean(ARMS.assign(year="1990-03-01"), population=US), "pd.to_datetime"),
        (lambda fit: fit.with_population(US).validate(times=3), "sj.validate"),
        (lambda fit: fit.with_population(US).predict_expected(GBSG), "Use the fit itself"),
    ],
)
def test_bad_input_is_refused(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)


def test_the_comparison_holds_each_fit_s_own_numbers():
    found = sj.compare_distributions(FORMULA, GBSG, times=10, tau=30)
    assert len(found.table) == 16 and found.table["aic"].is_monotonic_increasing
    close(
        found.table.loc["gengamma", ["loglik", "S(10), hormon=0", "mean, hormon=0"]],
        [-845.585222, 0.276902, 8.597985],
        1e-5,
    )
    close(found.table["bic"]["odds spline, df=3"], sj.royston_parmar(FORMULA, GBSG, 3, "odds").bic)
    for quantity in "survival", "hazard":
        left, right = found.plot(quantity=quantity, until=10)
        own = next(line for line in right.lines if line.get_label() == "gamma")
        close(own.get_ydata()[-1], getattr(found.fits["gamma"], f"predict_{quantity}")({"hormon": 1}, 10).estimate)
        assert len(left.lines) == 9
    pyplot.close("all")
    apart = sj.compare_distributions(FORMULA, GBSG, ["weibull", "gamma"], separately=True)
    alone = sj.survreg("Surv(years, status) ~ 1", GBSG.query("hormon == 1"), "gamma")
    close(apart.table.loc[("hormon=1", "gamma"), ["bic", "mean"]], [alone.bic, alone.predict_mean().iloc[0, 0]])
    assert apart.plot(group=1).get_title() == "hormon=1"
    adjusted = sj.compare_distributions(f"{FORMULA} + age", GBSG, "weibull")
    close(adjusted.table["mean"], adjusted.fits["weibull"].predict_mean(GBSG)["estimate"].mean())


def test_under_delayed_entry_the_comparison_is_of_those_who_live_to_enter():
    data = table("mgus2").query("age >= 70")
    found = sj.compare_distributions("Surv(age, age + futime / 12, death) ~ sex", data, "gompertz", times=80, tau=100)
    fit, row = found.fits["gompertz"], {"sex": "F"}
    survival = fit.predict_survival(row, 80, after=70).estimate.item()
    close(found.table[["S(80), sex=F", "mean, sex=F"]], [survival, fit.predict_mean(row, 100, after=70).iloc[0, 0]])
    close(found.plot(until=80, group="F").lines[1].get_ydata()[-1], survival)
    assert "alive at time 70" in str(found)
    pyplot.close("all")


def test_a_family_that_fails_keeps_its_row():
    with pytest.warns(sj.SurvjaxWarning, match="2 failed or need care"):
        found = sj.compare_distributions(
            "Surv(time, status) ~ rx", table("rats"), ["weibull", "gengamma", "odds spline, df=30"]
        )
    assert list(found.table["note"] != "") == [False, True, True] and "no maximum" in str(found)
