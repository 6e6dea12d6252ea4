"""Weighted comparisons of curves, person-years and pseudo-values."""

import numpy as np
import pytest

import survjax as sj
from survjax import core
from tests.helpers import close, reference, table
from tests.models.families import DATA

DEATHS = table("colon").query("etype == 2").assign(w=lambda d: 0.5 + d["id"] % 7 / 3, family=lambda d: d["id"] // 4)


def test_survival_is_compared_as_in_r():
    km = sj.kaplan_meier("Surv(time, status) ~ rx", DEATHS.query("rx != 'Lev'"))
    close(km.compare_survival(1826).loc["difference"][["estimate", "se"]], reference("reporting")["km"])
    with pytest.warns(sj.SurvjaxWarning, match="later values are NaN"):
        km.compare_survival(1e4)


def test_groups_that_share_clusters_covary():
    data = DATA.assign(group=np.arange(len(DATA)) % 4)

    def compared(group=0, step=0.0):
        options = {
            "weights": data["w"] * (1 + step * (data["group"] == group)),
            "cluster": "group",
            "correction": "none",
        }
        km = sj.kaplan_meier("Surv(entry, time, event) ~ s", data, **options)
        aj = sj.aalen_johansen("Surv(time, cause) ~ s", data, **options)
        parts = km.compare_survival([0.5, 1]), aj.compare_incidence([0.5, 1], 2)
        found = np.hstack([own[["estimate", "se"]].T for own in parts])
        found[0, [2, 3, 6, 7]] = np.log(found[0, [2, 3, 6, 7]])
        return found

    slopes = [(compared(group, 1e-5)[0] - compared(group, -1e-5)[0]) / 2e-5 for group in range(4)]
    close(compared()[1], np.linalg.norm(slopes, axis=0))


def test_the_robust_logrank_is_rs_robust_score_test():
    tests = [
        sj.kaplan_meier("Surv(time, status) ~ rx", DEATHS, "w").logrank(),
        sj.kaplan_meier("Surv(time, status) ~ rx + strata(sex)", DEATHS, "w", "family").logrank(),
        sj.kaplan_meier("Surv(time, status) ~ rx", DEATHS, cluster="family").logrank(trend=True),
    ]
    close([test.chi2 for test in tests], reference("reporting")["robust_logrank"])
    assert [test.df for test in tests] == [2, 2, 1] and "Robust log-rank" in repr(tests[0])


def test_robust_tests_ignore_the_scale_of_weights_and_splits_of_rows():
    two = DEATHS.query("rx != 'Lev'")
    km = sj.kaplan_meier("Surv(time, status) ~ rx", two, "w")
    pieces = sj.split_intervals(two, [400], stop="time")
    other = sj.kaplan_meier("Surv(start, time, status) ~ rx", pieces, pieces["w"] / 1e4, "id")
    close(other.logrank(1, 1).chi2, km.logrank(1, 1).chi2)
    close(other.max_combo().table["z"] ** 2, [km.logrank(*pair).chi2 for pair in ((0, 0), (0, 1), (1, 0), (1, 1))])
    pairs = sj.kaplan_meier("Surv(time, status) ~ rx", DEATHS, "w").pairwise_logrank()
    close(pairs["chi2"].iloc[1], km.logrank().chi2)
    corrected = sj.kaplan_meier("Surv(time, status) ~ rx", two, "w", correction="cr1p")
    close(corrected.logrank().chi2, km.logrank().chi2 * (1 - 1 / len(two)))


def test_person_years_equal_pyears():
    data = table("rotterdam").assign(years=lambda d: d["dtime"] / 365.25)
    data["start"] = data["years"] / 3 * (data["pid"] % 2)
    found = sj.person_years(
        "Surv(start, years, death) ~ chemo", data, cuts=[2, 5], bands={"age": [50.3, 60.5]}, per=1000
    )
    expected = reference("reporting")["rates"]
    close(
        found[["n", "events", "time", "lower", "upper"]].T,
        [expected[k] for k in ("n", "event", "pyears", "lower", "upper")],
    )
    assert found.index[0] == (0, "<= 2", "<= 50.3") and found.index.names == ["chemo", "period", "age"]


def test_no_time_or_event_is_lost():
    data = {"t": [0, 2, 3, 0.1 + 0.2], "e": [1, 1, 0, 1], "age": [49, 48, 50, 49.7], "k": [1, 2, 1, 1]}
    found = sj.person_years("Surv(t, e) ~ 1", data, "k", bands={"age": [50]})
    close(found[["events", "time", "lower", "upper"]].iloc[1], [0, 3, 0, -np.log(0.025) / 3])
    close(found[["n", "events", "time", "rate"]].iloc[0], [4, 4, 4.3, 4 / 4.3])
    with pytest.raises(ValueError, match="need counts"):
        sj.person_years("Surv(t, e) ~ 1", data, [0.5, 1, 1, 1])


@pytest.mark.parametrize("bands", [{"age": [0, 50, 60, 120]}, {"year": [1985]}])
def test_bands_in_years_beside_times_in_days_or_months_are_refused(bands):
    data = table("rotterdam").assign(age_days=lambda d: d["age"] * 365.25)
    for time in ("dtime", "dtime / 30.4"):
        with pytest.raises(ValueError, match="seems to be in years"):
            sj.person_years(f"Surv({time}, death) ~ 1", data, bands=bands)
    years = sj.person_years("Surv(dtime / 365.25, death) ~ 1", data.query("year == 1984"), bands=bands)
    close(years["time"].sum(), data.query("year == 1984")["dtime"].sum() / 365.25)
    close(sj.person_years("Surv(dtime, death) ~ 1", data, bands={"age_days": [2e4]})["time"].sum(), data["dtime"].sum())


def test_pseudo_values_equal_r():
    expected, some = reference("reporting")["pseudo"], [*range(8), *range(129, 137)]
    one, two = (
        ("Surv(time, status) ~ trt", table("veteran"), [30, 100]),
        ("Surv(time, status) ~ 1", table("pbc"), [1000, 3000]),
    )
    close(sj.pseudo_values(*one).iloc[some], expected["survival"])
    close(sj.pseudo_values(*one, "restricted_mean").iloc[some], expected["mean"])
    close(sj.pseudo_values(*two, cause=2).iloc[some], expected["risk"])
    close(sj.pseudo_values(*two, "restricted_mean", cause=2).iloc[some], expected["lost"])


def test_pseudo_values_without_censoring_are_the_outcomes():
    data, times = DATA.assign(event=1, time=DATA["time"].round(1)), np.arange(6) / 5
    close(
        sj.pseudo_values("Surv(time, event) ~ s", data, times, "risk"), data[["time"]].to_numpy() <= times, floor=1e-12
    )
    found = sj.pseudo_values("Surv(time, event) ~ 1", data, times, "restricted_mean", weights="w")
    close(found, np.minimum(data[["time"]].to_numpy(), times), floor=1e-12)


def test_pseudo_values_of_split_rows_and_of_the_core():
    data = DATA.assign(id=range(len(DATA)))
    whole = sj.pseudo_values("Surv(time, event) ~ s", data, [0.5, 1], "risk")
    pieces = sj.split_intervals(data, [0.3], stop="time", status="event")
    close(sj.pseudo_values("Surv(start, time, event) ~ s", pieces, [0.5, 1], "risk", id="id"), whole)
    with pytest.raises(ValueError, match="id="):
        sj.pseudo_values("Surv(start, time, event) ~ s", pieces, 1)
    risk = core.risk_sets(data["time"], data["event"], strata=data["s"])
    close(core.pseudo_values(risk, [0.5, 1]), whole, 1e-4, 1e-4)


def test_histories_without_id_are_noticed_in_any_order():
    rows = table("cgd").sample(frac=1, random_state=0)
    formula = "Surv(tstart, tstop, status) ~ "
    with pytest.raises(ValueError, match="several for each subject"):
        sj.coxph(formula + "treat", rows).standardize("treat", 100)
    with pytest.raises(ValueError, match="several for each subject"):
        sj.pseudo_values(formula + "1", rows, 100, delayed_entry=True)
    with pytest.raises(ValueError, match="up to its first event"):
        sj.pseudo_values(formula + "1", rows, 100, id="id")


def test_delayed_entry_at_whole_ages_is_not_taken_for_histories():
    rows = table("mgus2").assign(exit=lambda d: d["age"] + d["futime"] // 12 + 1)
    assert len(sj.coxph("Surv(age, exit, death) ~ sex", rows).standardize("sex", 80).table) == 2


def test_small_weights_at_risk_are_not_rounded_away():
    from matplotlib.figure import Figure

    km = sj.kaplan_meier("Surv(t, e) ~ 1", {"t": [1, 2, 3, 4], "e": [1, 1, 1, 0]}, [0.125] * 4)
    ax = km.plot(Figure().subplots(), at_risk=[0, 2.5])
    assert {"At risk (weighted)", "0.5", "0.25"} <= {text.get_text() for text in ax.texts}
