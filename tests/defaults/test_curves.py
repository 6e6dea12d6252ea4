"""A curve of steps ends with its follow-up, and its default limits are those that cover."""

import numpy as np
import pytest

import survjax as sj
from tests.helpers import close, table
from tests.models.families import DATA, FAMILIES, NEW, cause_of
from tests.models.multistate.rows import OPTIONS, simulated
from tests.models.test_capabilities import SMOOTH, curve

GBSG, MODEL, Z = table("gbsg"), "Surv(rfstime, status) ~ hormon", 1.959963984540054
ARMS = {"hormon": [0, 1]}


def unknown():
    return pytest.warns(sj.SurvjaxWarning, match="follow-up.* ends at .*NaN.*extend=True")


def refused():
    return pytest.raises(ValueError, match=r"follow-up.* ends at .*extend=True")


def test_survival_at_a_hundred_years():
    km, fit = sj.kaplan_meier("Surv(rfstime, status) ~ 1", GBSG), sj.coxph(MODEL, GBSG)
    for predict in (km.predict_survival, lambda *times, **how: fit.predict_survival(ARMS, *times, **how)):
        with unknown():
            found = predict([2659, 2660, 36500])
        for part in (found.estimate, found.se, found.lower, found.upper):
            assert np.isfinite(part[:, 0]).all() and np.isnan(part[:, 1:]).all()
        close(predict(36500, extend=True).estimate, found.estimate[:, 0])
    held = km.predict_survival(36500, interval="log", extend=True)
    close([held.estimate, held.lower, held.upper], [0.34, 0.26, 0.45], 0, 0.005)


def test_each_group_has_its_own_end():
    km = sj.kaplan_meier(MODEL, GBSG)  # they end at 2,563 and 2,659
    for call in (km.predict_survival, km.predict_cumulative_hazard):
        with pytest.warns(sj.SurvjaxWarning, match="follow-up of 'hormon=0' ends at 2563"):
            assert np.isnan(call(2600).estimate[:, 0]).tolist() == [True, False]
    with unknown():
        assert km.summary(2600)["estimate"].isna().tolist() == [True, False]
    with unknown():
        assert km.compare_survival(2600)["p_value"].isna().all()
    for call in (km.restricted_mean, km.compare_restricted_means):
        with refused():
            call(2600)
    close(km.compare_restricted_means(7300, extend=True).loc["difference", "estimate"], 1211, 0, 0.5)
    fit = sj.coxph("Surv(rfstime, status) ~ age + strata(hormon)", GBSG)
    with unknown():
        assert np.isnan(fit.predict_survival(ARMS | {"age": 50}, 2600).estimate[:, 0]).tolist() == [True, False]


def test_a_curve_that_has_reached_zero_is_known_for_ever():
    data = table("veteran")
    km, fit = sj.kaplan_meier("Surv(time, status) ~ trt", data), sj.coxph("Surv(time, status) ~ karno", data)
    close(km.predict_survival(5000).estimate, [0, 0])
    close(km.restricted_mean(5000), km.restricted_mean(999))
    close(fit.predict_survival(data[:1], 5000, "kalbfleisch-prentice").estimate, 0)
    close(sj.pseudo_values("Surv(time, status) ~ 1", data, 5000), np.zeros(137))
    aj = sj.aalen_johansen("Surv(time, status * trt) ~ 1", data)
    close(sum(own.estimate for own in aj.predict_incidence(5000).values()), 1)
    close(aj.time_in_states(5000)["estimate"].sum(), 5000)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_past_its_follow_up(name):
    fit, late = FAMILIES[name](), 1e3
    calls = {
        "mean": lambda **how: fit.predict_mean(NEW, late, **cause_of(fit), **how)["estimate"],
        "expected": lambda **how: fit.predict_expected(DATA[:2].assign(time=late), **cause_of(fit), **how),
    }
    if name in SMOOTH:
        assert np.isfinite([curve(fit, NEW, late).estimate[:, 0], *(call() for call in calls.values())]).all()
        return
    for predict in (
        lambda **how: curve(fit, NEW, [0.5, late], **how).estimate,
        lambda **how: fit.predict_cumulative_hazard(NEW, [0.5, late], **cause_of(fit), **how).estimate,
        lambda **how: fit.standardize({"z": [0, 1]}, [0.5, late], **cause_of(fit), **how).curves.estimate,
    ):
        with unknown():
            found = predict()
        held = predict(extend=True)
        assert np.isnan(found[:, 1]).all() and np.isfinite(held).all()
        close(found[:, 0], held[:, 0], 1e-12)
    calls["standardised"] = lambda **how: fit.standardize(
        {"z": [0, 1]}, late, quantity="restricted_mean", **cause_of(fit), **how
    ).table["estimate"]
    longer = DATA.assign(time=DATA["time"] * late)
    calls["validated"] = lambda **how: fit.validate(longer, late, measures="brier", **cause_of(fit), **how).table["se"]
    for call in calls.values():
        with refused():
            call()
        assert np.isfinite(call(extend=True)).all()


@pytest.mark.parametrize("clock", [None, "forward", "reset"])
def test_states_past_their_follow_up(clock):
    rows = simulated(200)
    if clock is None:
        model, new, how = sj.aalen_johansen("Surv(start, stop, to) ~ 1", rows, **OPTIONS), (), {}
    else:
        model, new = sj.multistate("Surv(start, stop, to) ~ x", rows, clock=clock, **OPTIONS), ({"x": 0},)
        how = {"histories": 200} if clock == "reset" else {}
    with unknown():
        assert np.isnan(model.predict_states(*new, [1, 9], **how)["ill"].estimate).tolist() == [[False, True]]
    with refused():
        model.time_in_states(*new, 9, **how)
    close(model.time_in_states(*new, 9, extend=True, **how)["estimate"].sum(), 9)


def test_the_other_curves_past_their_follow_up():
    cgd, pbc = table("cgd"), table("pbc")
    visits = {"left": [0, 2, 3, 9], "right": [4, 5, 8, None]}
    for call in (
        lambda **how: sj.mean_cumulative_function("Surv(tstart, tstop, status) ~ 1", cgd, "id", times=1e5, **how),
        lambda **how: sj.aalen_johansen("Surv(time, status) ~ 1", pbc).predict_incidence(1e5, **how)[2],
        lambda **how: sj.kaplan_meier("Surv(left, right, type='interval2') ~ 1", visits).predict_survival(10, **how),
    ):
        with unknown():
            assert np.isnan(call().estimate).all()
        assert (call(extend=True).estimate > 0).all()
    with refused():
        sj.pseudo_values("Surv(rfstime, status) ~ 1", GBSG, 3000)
    with pytest.raises(ValueError, match="extend='no' is not known"):
        sj.kaplan_meier(MODEL, GBSG).predict_survival(100, extend="no")


def test_default_limits_of_survival_are_log_log():
    for found in (
        sj.kaplan_meier(MODEL, GBSG).predict_survival([200, 1000]),
        sj.coxph(MODEL, GBSG).predict_survival(ARMS, [200, 1000]),
        sj.royston_parmar(MODEL, GBSG).predict_survival(ARMS, [200, 1000]),
        sj.rank_aft(MODEL, GBSG).predict_survival(ARMS, [200, 1000]),
        sj.coxph(MODEL, GBSG).standardize("hormon", [200, 1000], quantity="survival").curves,
        FAMILIES["Cause-specific"]().predict_survival(NEW, 1),
        FAMILIES["Cause-specific"]().predict_net_survival(1, NEW, 1),
    ):
        power = np.exp(Z * found.se / (found.estimate * np.log(found.estimate)))
        close([found.lower, found.upper], [found.estimate ** (1 / power), found.estimate**power])


def test_default_limits_of_risks_and_of_time_lost_are_those_of_the_logarithm():
    causes = FAMILIES["Cause-specific"]()
    for found in (
        sj.coxph(MODEL, GBSG).standardize("hormon", 200).table,
        causes.standardize({"z": [0, 1]}, 1, cause=2, quantity="restricted_mean").table,
        causes.predict_mean(NEW, 1, cause=2),
        sj.aalen_johansen("Surv(time, cause) ~ 1", DATA).time_in_states(1),
    ):
        factor = np.exp(Z * found["se"] / found["estimate"])
        close([found["lower"], found["upper"]], [found["estimate"] / factor, found["estimate"] * factor])


def test_limits_ahead_of_the_first_event_are_those_of_a_count_of_zero():
    data = {"time": np.arange(10, 30), "status": np.arange(20) % 3, "w": 0.5}
    data["status"] = np.roll(data["status"], -1)
    model, limit = "Surv(time, status > 0) ~ 1", Z**2 / 20
    for found in (
        sj.kaplan_meier(model, data).predict_survival([0, 5]),
        sj.kaplan_meier(model, data, "w").predict_survival([0, 5]),
        sj.aalen_johansen("Surv(time, status) ~ 1", data).predict_survival([0, 5]),
        sj.coxph(model, data).predict_survival({}, [0, 5]),
    ):
        close([found.lower, found.upper], [[[1, np.exp(-limit)]], [[1, 1]]])
    close(sj.kaplan_meier(model, data).predict_cumulative_hazard(5).upper, limit)
    close(sj.aalen_johansen("Surv(time, status) ~ 1", data).predict_incidence(5)[2].upper, -np.expm1(-limit))
    close(sj.kaplan_meier(model, data, interval="log").predict_survival(5).lower, 1)  # as in R


def test_a_mean_of_accelerated_curves_ends_where_their_ends_could_move_it():
    fit = sj.rank_aft(MODEL, GBSG)  # the curve of the untreated ends at 2,563, far from 0
    with unknown():
        assert np.isnan(fit.standardize("hormon", [2500, 2600]).curves.estimate).tolist() == [[False, True]] * 2
    fit = sj.rank_aft("Surv(time, status) ~ trt + karno", data := table("veteran"))  # these end near 0
    with unknown():
        assert np.isnan(fit.predict_survival(data, 365).estimate).any()
    assert np.isfinite(fit.standardize("trt", 365).curves.estimate).all()


def test_no_contrast_or_standardised_risk_is_certain_ahead_of_the_first_event():
    risks = sj.coxph(MODEL, GBSG).standardize("hormon", [0, 30])
    close(risks.table[["lower", "upper"]], [[0, 0], [0, np.nan]] * 2)
    assert "nan" not in str(risks.report())
    for contrast in (risks.compare(), sj.kaplan_meier(MODEL, GBSG).compare_survival(30)):
        assert contrast[["lower", "upper", "p_value"]].isna().all(axis=None)


def test_a_small_stratum_ends_a_mean_only_once_it_could_move_it():
    fit = sj.coxph("Surv(time, status == 2) ~ sex + strata(inst)", table("lung").dropna(subset="inst"))
    with pytest.warns(sj.SurvjaxWarning, match="follow-up of one of the strata ends"):
        assert np.isnan(fit.standardize("sex", [180, 900]).curves.estimate).tolist() == [[False, True]] * 2


def test_a_heavy_row_past_its_follow_up_counts_by_its_weight():
    data = table("gbsg")
    data = data.assign(site=(np.arange(686) < 60) * 1)
    data.loc[(data["site"] == 1) & (data["rfstime"] > 900), ["rfstime", "status"]] = 900, 0
    fit, rows = sj.coxph("Surv(rfstime, status) ~ hormon + strata(site)", data), data[59:]
    weights = np.where(rows["site"], 200.0, 1)
    assert fit.standardize("hormon", 1500, rows).table["estimate"].notna().all()
    fit.validate(rows, 1500)
    with pytest.warns(sj.SurvjaxWarning, match="one of the strata ends at 900"):
        assert fit.standardize("hormon", 1500, rows, weights=weights).table["estimate"].isna().all()
    with pytest.raises(ValueError, match="one of the strata ends at 900"):
        fit.validate(rows, 1500, weights=weights)


@pytest.mark.parametrize("function", [sj.coxph, sj.rank_aft, sj.coxnet])
def test_explained_variation_of_rows_that_are_followed_for_longer(function):
    data = table("gbsg")
    short = data.assign(rfstime=data["rfstime"].clip(upper=700), status=data["status"] * (data["rfstime"] < 700))
    fit = function("Surv(rfstime, status) ~ grade + meno", short)
    with pytest.raises(ValueError, match=r"events up to 2456.*tau=.*extend=True"):
        fit.explained_variation(data=data)
    assert fit.explained_variation(data=data, extend=True).Dx > fit.explained_variation(400, data=data).Dx
    function("Surv(rfstime, status) ~ grade + meno", data[::2]).explained_variation(data=data[1::2])


def test_no_state_is_certain_for_lack_of_events():
    rows = {"id": [1, 1, 2, 3, 4], "start": [0, 2, 0, 0, 0], "stop": [2, 5, 4, 6, 7], "x": [1, 1, 0, 1, 0]}
    rows["to"] = ["ill", "dead", "dead", "no", "no"]
    rows["from"] = ["start", "ill", "start", "start", "start"]
    options, z = {"id": "id", "censored": "no"}, 1.959963984540054
    curves = sj.aalen_johansen("Surv(start, stop, to) ~ 1", rows, **options, state="from", correction="none")
    found = curves.predict_states([0, 1, 5.5])
    close(found["start"].lower[0, :2], [1, 0.75**z**2])
    close(found["ill"].upper[0, :2], [0, 1 - 0.75**z**2])
    assert np.isnan(found["ill"].upper[0, 2])  # it has emptied
    close(curves.predict_states(1, interval="log")["ill"].upper, [[0]])
    close(curves.predict_states(3, start="ill", after=2.5)["start"].upper, [[0]])  # there is no way back
    with pytest.warns(sj.SurvjaxWarning, match="0 or 1"):
        model = sj.multistate("Surv(start, stop, to) ~ 1", rows, **options).predict_states({}, [0, 1])
    assert model["ill"].upper[0, 0] == 0 and np.isnan([model["ill"].upper[0, 1], model["start"].lower[0, 1]]).all()


def test_limits_ahead_of_tied_first_events_are_those_of_one_event():
    data, man = table("mgus2"), {"age": [70], "sex": ["M"]}
    curves = sj.aalen_johansen("Surv(time, cause) ~ 1", data)
    expected = np.exp(-(Z**2) / len(data))
    close(curves.predict_survival(0.5).lower, expected)
    close(curves.predict_states(0.5)["start"].lower, expected, 1e-4)
    close(sj.coxph("Surv(time, cause > 0) ~ age + sex", data).predict_survival(man, 0.5).lower, expected, 2e-3)
    for model in "cox", "fine-gray":
        fit = sj.competing_risks("Surv(time, cause) ~ age + sex", data, model=model)
        close(1 - fit.predict_incidence(man, 0.5)[2].upper, expected, 2e-3)


@pytest.mark.filterwarnings("ignore:Some mean times rest on no event")
def test_a_mean_with_no_event_yet_has_an_open_limit():
    data = table("mgus2")
    close(sj.kaplan_meier("Surv(time, cause == 1) ~ 1", data).restricted_mean(1.5), [1.5, 0, np.nan, 1.5])
    times = sj.aalen_johansen("Surv(time, cause) ~ 1", data).time_in_states(1.5)
    close(times.loc[1], [0, 0, 0, np.nan])
    close(
        sj.competing_risks("Surv(time, cause) ~ age", data).predict_mean({"age": 70}, 1.9, cause=1), [0, 0, 0, np.nan]
    )


def test_given_curves_end_as_a_fit_does():
    fit, response = sj.coxph("Surv(rfstime, status) ~ nodes + age", GBSG), "Surv(rfstime, status) ~ 1"
    short = fit.predict_survival(GBSG, np.arange(1, 366))
    with pytest.raises(ValueError, match=r"end as early as 365.*extend=True"):
        sj.explained_variation(response, GBSG, short)
    close(sj.explained_variation(response, GBSG, short, tau=365).V, fit.explained_variation(365, "efron").V, 1e-4)
    data = table("veteran")
    fit = sj.coxph("Surv(time, status) ~ karno + strata(celltype)", data)
    found = sj.explained_variation("Surv(time, status) ~ 1", data, fit.predict_survival(data))
    close(found.V, fit.explained_variation(baseline="efron").V, 1e-4)


def test_a_rank_fit_expects_the_events_of_its_own_rows():
    assert sj.rank_aft("Surv(rfstime, status) ~ nodes + age", GBSG).predict_expected(GBSG).notna().all()


@pytest.mark.filterwarnings("ignore:.*so coarse")
def test_rounded_times_are_not_spread_back_from_the_end_of_the_study():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 4000)
    life = np.exp(x / 2) * rng.weibull(1.3, 4000) * 10
    data = {"x": x, "t": np.ceil(life.clip(max=12)), "exact": life.clip(max=12), "e": life <= 12}
    fit = sj.rank_aft("Surv(t, e) ~ x", data, unit=1)
    close(fit.coef, sj.rank_aft("Surv(exact, e) ~ x", data).coef, 0.02)
    curve = fit.predict_survival({"x": [0]}, 12)
    assert curve.lower < np.exp(-(1.2**1.3)) < curve.upper
