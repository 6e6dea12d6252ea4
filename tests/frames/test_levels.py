"""Ordinary input that could be misread in silence. Values are from R survival 3.5-3."""

import datetime
import threading
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import survjax as sj
from survjax.frames.frame import build_frame
from survjax.frames.levels import find_levels
from tests.helpers import close, simulated, small

pytestmark = pytest.mark.quick
VETERAN = sj.datasets.load("veteran").assign(
    hi=lambda d: d["karno"] > 50, ag=lambda d: pd.cut(d["age"], [30, 50, 65, 90])
)


def cox(terms, data=VETERAN):
    return sj.coxph(f"Surv(time, status) ~ {terms}", data)


def frame(terms, data=None):
    return build_frame(f"Surv(t, e) ~ {terms}", small() if data is None else data)


def test_strata_in_an_interaction_stratify():
    fit = cox("karno:strata(celltype)")
    close(fit.loglik, -316.47891)
    close(fit.coef, [-0.037862, -0.022057, -0.043492, -0.050341], floor=1e-6)
    close(fit.hazard_ratio("karno", versus={"celltype": "adeno"}).estimate, np.exp(-0.043492))
    assert len(sj.kaplan_meier("Surv(time, status) ~ trt:strata(celltype)", VETERAN).logrank().table) == 2


@pytest.mark.parametrize("model", ["aft", "piecewise"])
def test_a_model_without_strata_refuses_them_in_an_interaction(model):
    formula = "Surv(time, status) ~ karno:strata(celltype)"
    with pytest.raises(ValueError, match=r"does not take a strata\(\)"):
        sj.rank_aft(formula, VETERAN) if model == "aft" else sj.competing_risks(formula, VETERAN, model=model)


def test_a_condition_as_a_factor():
    fit = cox("factor(hi)")
    close(fit.predict_survival({"hi": [False, True, None]}, 100).estimate, [0.185455, 0.525503, np.nan], floor=1e-6)
    close(fit.hazard_ratio({"hi": 1}, versus={"hi": 0}).estimate, 0.381851, floor=1e-6)
    assert list(fit.coef.index) == ["factor(hi)[T.True]"]


@pytest.mark.parametrize("terms, name", [("trt + trt:a:b", "trt"), ("diagtime + I(diagtime > 30.5)", "diagtime")])
def test_a_ratio_that_few_rows_would_contradict_is_refused(terms, name):
    data = VETERAN.assign(a=VETERAN.index % 7 == 1, b=VETERAN.index % 5 == 2)
    with pytest.raises(ValueError, match="depends on the value of"):
        cox(terms, data).hazard_ratio(name)


def test_intervals_as_levels():
    close(cox("ag").hazard_ratio_table("ag")["estimate"], [1, 0.839622, 1.241875], floor=1e-6)
    close(cox("ag").hazard_ratio({"ag": "(50,65]"}, versus={"ag": pd.Interval(30, 50)}).estimate, 0.839622, floor=1e-6)


@pytest.mark.parametrize(
    "term, loglik",
    [("ns(age, knots=c(50,60), Boundary.knots=c(40,70))", -501.05199), ("bs(age, degree=1, knots=60)", -503.05828)],
)
def test_spline_options_as_r_spells_them(term, loglik):
    close(cox(term).loglik, loglik, 2e-8)


def test_a_b_spline_past_the_data_warns():
    fit = cox("bs(age, df=4)")
    with pytest.warns(sj.SurvjaxWarning, match="beyond the boundary knots, 34 and 81, in 1 row"):
        close(np.diff(fit.predict_linear({"age": [60, 82]})), 1.112499)


def test_a_value_outside_the_breaks_or_the_listed_levels_is_missing():
    with pytest.warns(sj.SurvjaxWarning, match=r"Dropped 12 rows.*'cut\(age"):
        fit = cox("cut(age, c(40, 60, 100))")
    with pytest.warns(sj.SurvjaxWarning, match="outside the breaks in 1 row"):
        assert fit.predict_linear({"age": [30, 50]}).isna().tolist() == [True, False]
    with pytest.warns(sj.SurvjaxWarning, match="outside"), pytest.raises(ValueError, match="no value at this 'age'"):
        fit.hazard_ratio({"age": 30}, versus={"age": 70})
    with pytest.warns(sj.SurvjaxWarning, match="Dropped 4 rows"):
        assert frame("factor(g, levels=c('c', 'a'))").names == ("factor(g, levels=c('c', 'a'))[T.a]",)


@pytest.mark.parametrize("term", ["factor(w, levels=1:4)", "cut(w, 0:4)", "factor(w)", "strata(w) + x"])
def test_a_level_that_no_fitted_row_had_is_not_predicted(term):
    with pytest.raises(ValueError, match="never saw"):
        frame(term).coding.new_rows({"w": 4, "x": 0})


@pytest.mark.parametrize("term, sizes", [("C(trt)", [69, 68]), ("factor(trt, levels=c(2,1))", [68, 69])])
def test_declared_factors_as_groups(term, sizes):
    assert sj.kaplan_meier(f"Surv(time, status) ~ {term}", VETERAN).summary()["n"].tolist() == sizes


def test_knots_are_learnt_after_rows_are_dropped():
    data = {
        "t": range(1, 9),
        "s": [1, 1, 0, 1, 1, 0, 1, 1],
        "x": [3, 1, 4, 1, 5, 9, 2, 6],
        "z": [0, 1, 1, 0, 1, 0, 0, None],
    }
    with pytest.warns(sj.SurvjaxWarning, match="Dropped 1 row"):
        close(sj.coxph("Surv(t, s) ~ z + ns(x, 2)", data).loglik, -4.98730, floor=1e-5)


def test_a_declared_code_for_censoring_need_not_occur():
    data = {"t": [1, 2, 3, 4], "c": pd.Categorical(list("abab"), ["censored", "a", "b"])}
    found = sj.aalen_johansen("Surv(t, c) ~ 1", data, "censored").predict_incidence(4)
    close([found["a"].estimate, found["b"].estimate], [0.5, 0.5])
    assert sj.kaplan_meier("Surv(t, c != 'censored') ~ 1", data).summary()["events"].tolist() == [4]


def test_the_kalbfleisch_prentice_baseline_with_no_covariates():
    fit = sj.coxph("Surv(start, t, s) ~ 1", {"start": 0, "t": [1, 2, 3], "s": [1, 1, 0]}, weights=[1, 2, 1])
    close(fit.baseline("kalbfleisch-prentice")["survival"], [0.75, 0.25])


def test_a_weighted_summary_shows_both_counts():
    summary = sj.kaplan_meier("Surv(t, e) ~ 1", {"t": [1, 2, 3], "e": [1, 1, 0]}, [10, 5, 20]).summary()
    assert summary[["n", "events", "weighted_n", "weighted_events"]].to_numpy().tolist() == [[3, 2, 35, 15]]


def test_splitting_loses_no_event():
    with pytest.raises(ValueError, match=r"'t' is 0 at an event in 1 row \(0\)"):
        sj.split_intervals(small().replace({"t": {2: 0}}), [4], stop="t", status="e")
    data = small().assign(t=small()["t"] * 0.1)  # 3 x 0.1 is a little above 0.3
    pieces = sj.split_intervals(data, [0.3, 0.6], stop="t", status="e")
    close(sj.coxph("Surv(start, t, e) ~ x", pieces).coef, sj.coxph("Surv(t, e) ~ x", data).coef, 1e-10)


@pytest.mark.parametrize(
    "terms, rows, message",
    [
        ("a * b", 200_000, "6,399 columns, past the limit of 5,000; 'a:b' makes 6,241"),
        ("factor(round(x0, 5))", 40_000, "levels, past the limit of 1,000"),
        ("ns(x0, 100000)", 1000, "df must be a whole number from 1 to 100"),
        ("cut(x0, 1e9)", 1000, "intervals from 2 to 1,000"),
    ],
)
def test_sizes_are_checked_before_the_matrix_is_built(terms, rows, message):
    data = simulated(rows).assign(a=pd.Categorical(np.arange(rows) % 80), b=pd.Categorical(np.arange(rows) // 80 % 80))
    frame("x * g")  # imports are not what is measured
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            sj.coxph(f"Surv(time, event) ~ {terms}", data)
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()


def test_a_matrix_too_large_for_the_memory_is_refused():
    with pytest.raises(ValueError, match="a fifth of this machine's memory"):
        frame("x + g").coding.design.empty(10**13)


@pytest.mark.parametrize(
    "value, levels, place",
    [
        (True, [0.0, 1.0], 1),
        ("TRUE", [False, True], 1),
        (2.0, ["1", "2", "unknown"], 1),
        ("2", [1, 2], 1),
        (0.1 + 0.2, [0.1, 0.3], 1),
        (float(np.float32(0.3)), [0.1, 0.3], 1),
        (0.3, [float(np.float32(0.3))], 0),
        ("2020-01-02", pd.date_range("2020-01-01", periods=2), 1),
        (datetime.date(2020, 1, 2), pd.date_range("2020-01-01", periods=2), 1),
        (pd.Timedelta(days=2), [1, 2], 1),
        ("01", ["1", "01"], 1),
        (1, ["1", "01"], -1),
        ("01", ["1", "2"], -1),
        (0.3000001, [0.3], -1),
        (2**60 + 1, [2**60], -1),
        ("[30,50)", [pd.Interval(30, 50)], -1),
    ],
)
def test_what_names_a_level(value, levels, place):
    assert find_levels([value], levels).tolist() == [place]


def test_numbers_that_differ_by_rounding_are_one_stratum():
    assert len(frame("x + strata(d)", small().assign(d=[0.3, 0.1 + 0.2, 0.5] * 4)).coding.strata) == 2


@pytest.mark.parametrize("make", [lambda ids: pd.array(ids, "Int64"), pl.Series])
def test_long_identifiers_stay_apart_beside_a_missing_one(make):
    data = small().to_dict("list") | {"id": make([None, *(2**60 + np.arange(11)).tolist()])}
    with pytest.warns(sj.SurvjaxWarning, match="Dropped 1 row"):
        assert frame("x + cluster(id)", pl.DataFrame(data) if make is pl.Series else data).cluster.max() == 10


@pytest.mark.parametrize(
    "term", ["I(x / max(x))", "np.sort(x)", "I(x - np.amin(x))", "x.expanding().count()", "I(x / np.ptp(x))"]
)
def test_no_term_that_looks_at_other_rows_is_predicted(term):
    with pytest.raises(ValueError, match="worked out afresh"):
        frame(term).coding.new_rows(small()[:2])


def test_options_that_summarise_a_column_are_remembered():
    fitted = frame("cut(x, np.quantile(x, c(0, 0.5, 1)), include.lowest=TRUE) + ns(t, knots=t.median())")
    close(fitted.coding.new_rows(small()[3:4]).X, fitted.X[3])


def test_a_date_that_is_missing_in_every_new_row():
    begin = pd.Timestamp("2020-01-01")
    data = small().assign(begin=begin, relapse=(begin + pd.to_timedelta(small()["t"], "D")).where(small()["s"] == 1))
    coding = frame("I(relapse.fillna(begin + 30) - begin)", data).coding
    close(coding.new_rows({"begin": begin, "relapse": None}).X, 30)


def test_fits_from_several_threads_leave_no_warning_filter():
    def work():
        for _ in range(15):
            cox("factor(trt) * ns(age, 2) + bs(karno) + C(celltype, Sum)").predict_linear(VETERAN[:2])

    work()  # imports add filters of their own
    before, threads = list(warnings.filters), [threading.Thread(target=work) for _ in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert warnings.filters == before
