"""Tables that would be misread are read rightly, or refused with the cure."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import survjax as sj
from tests.helpers import close, table
from tests.models.families import DATA as SMALL
from tests.models.families import FAMILIES
from tests.models.multistate.rows import OPTIONS, simulated

VETERAN, LUNG, GBSG = map(table, ("veteran", "lung", "gbsg"))
LONG = [10**17 + 1, 10**17 + 2]


@pytest.mark.parametrize("carrier", [lambda own: pd.DataFrame(own).astype({"id": "Int64"}), pl.DataFrame])
def test_long_ids_beside_a_blank_one_stay_apart(carrier):
    ids = pd.array([*LONG, None]) if carrier is not pl.DataFrame else [*LONG, None]
    labs = carrier({"id": ids, "day": [0, 0, 0], "marker": [1.0, 2.0, 3.0]})
    with pytest.warns(sj.SurvjaxWarning, match="no known subject|left out|Left out"):
        rows = sj.merge_timeline({"id": LONG, "end": [5, 5]}, "id", "end", measurements=(labs, "day"))
    assert rows[["id", "marker"]].to_dict("list") == {"id": LONG, "marker": [1, 2]}


def test_long_ids_that_are_floats_already_are_refused():
    labs = {"id": np.array([*LONG, np.nan]), "day": [0, 0, 0], "marker": [1, 2, 3]}
    with pytest.raises(ValueError, match=r"rounded into each other.*Int64"):
        sj.merge_timeline({"id": LONG, "end": [5, 5]}, "id", "end", measurements=(labs, "day"))
    for term, options in (("", {"cluster": "p"}), ("", {"id": "p"}), (" + cluster(p)", {})):
        with pytest.raises(ValueError, match="'p' holds long numbers as floats"):
            sj.coxph(f"Surv(time, status) ~ karno{term}", VETERAN.assign(p=2.0**54 + np.arange(137)), **options)


def test_long_ids_of_clusters_stay_apart():
    family = pd.array([None, *(10**17 + k // 2 for k in range(136))])
    with pytest.warns(sj.SurvjaxWarning, match="Dropped 1 row"):
        found = sj.coxph("Surv(time, status) ~ karno", VETERAN, cluster=family).se
    close(found, sj.coxph("Surv(time, status) ~ karno", VETERAN[1:], cluster=np.arange(136) // 2).se)


MONTHS = VETERAN.assign(zero=0, month=VETERAN["time"] // 30, id=range(137))
TO_NO_LENGTH = {
    "Kaplan-Meier": lambda: sj.kaplan_meier("Surv(0, time // 30, status) ~ 1", VETERAN),
    "Cox": lambda: sj.coxph("Surv(zero, month, status) ~ karno", MONTHS),
    "parametric": lambda: sj.survreg("Surv(zero, month, status) ~ karno", MONTHS),
    "Aalen-Johansen": lambda: sj.aalen_johansen("Surv(zero, month, status * trt) ~ 1", MONTHS),
    "competing": lambda: sj.competing_risks("Surv(zero, month, status * trt) ~ karno", MONTHS),
    "states": lambda: sj.multistate("Surv(zero, month, status * trt) ~ karno", MONTHS, "id"),
    "rates": lambda: sj.person_years("Surv(zero, month, status) ~ 1", MONTHS),
    "merged": lambda: sj.merge_timeline(MONTHS[["id", "month", "status"]], "id", "month", "status"),
    "visits": lambda: sj.visits_to_intervals(MONTHS, "id", "zero", "month", "status"),
}


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("name", TO_NO_LENGTH)
def test_an_event_in_a_row_of_no_length_is_refused(name):
    with pytest.raises(ValueError, match=r"(be lost|has no length).*half a"):
        TO_NO_LENGTH[name]()


def test_the_cure_keeps_those_deaths_and_a_censored_row_is_only_counted():
    close(sj.kaplan_meier("Surv(0, time // 30 + 0.5, status) ~ 1", VETERAN).predict_survival(3.5).estimate, 0.35, 0.02)
    with pytest.warns(sj.SurvjaxWarning, match="Dropped 1 row"):
        sj.kaplan_meier("Surv(a, b, e) ~ 1", {"a": [0, 0, 1], "b": [1, 2, 1], "e": [1, 1, 0]})


def test_visits_before_time_zero_add_no_time_at_risk():
    visits = {"id": [1, 1, 2, 3], "day": [-7, 2, -1, 3], "end": [5, 5, 4, 6], "dead": [1, 1, 0, 1], "x": [1, 2, 3, 4]}
    rows = sj.visits_to_intervals(visits, "id", "day", "end", "dead")
    assert rows[["start", "stop", "x"]].to_numpy().tolist() == [[0, 2, 1], [2, 5, 2], [0, 4, 3], [3, 6, 4]]
    assert list(sj.visits_to_intervals(visits, "id", "day", "end", "dead", entry=-7)["start"]) == [-7, 2, -1, 3]


def test_codes_one_and_two_are_refused_until_their_meaning_is_given():
    for function in (sj.aalen_johansen, sj.competing_risks):
        with pytest.raises(ValueError, match=r"censored=1.*censored=None"):
            function("Surv(time, status) ~ sex", LUNG)
    with pytest.raises(ValueError, match="If 1 means censored"):
        sj.coxph("Surv(time, status != 0) ~ sex", LUNG)
    close(sj.competing_risks("Surv(time, status) ~ sex", LUNG, censored=1).coef, -0.531, 0, 5e-4)
    found = sj.aalen_johansen("Surv(time, status) ~ 1", LUNG, censored=1).predict_incidence(365)[2]
    close(found.estimate, 0.591, 0, 5e-4)
    assert sj.aalen_johansen("Surv(time, status) ~ 1", LUNG, censored=None).causes == (1, 2)


@pytest.mark.parametrize("reasons", [1, 2])
def test_a_flag_of_censoring_is_refused(reasons):
    adtte = GBSG.assign(AVAL=GBSG["rfstime"], CNSR=(1 - GBSG["status"]) * (1 + GBSG.index % reasons))
    for function in (sj.coxph, sj.kaplan_meier, sj.aalen_johansen, sj.survreg):
        with pytest.raises(ValueError, match=r"Surv\(time, CNSR == 0\)"):
            function("Surv(AVAL, CNSR) ~ hormon", adtte)
    close(sj.coxph("Surv(AVAL, CNSR == 0) ~ hormon", adtte).coef, -0.364, 0, 5e-4)


def test_person_years_in_two_units_and_on_the_scale_of_age():
    with pytest.raises(ValueError, match=r"'age' seems to be in years.*365\.25"):
        sj.person_years("Surv(rfstime, status) ~ 1", GBSG, bands={"age": [50, 65]})
    ages = GBSG.assign(a0=GBSG["age"], a1=GBSG["age"] + GBSG["rfstime"] / 365.25)
    found = sj.person_years("Surv(a0, a1, status) ~ 1", ages, bands={"a0": [65]})
    older = (ages["a1"] - ages["a0"].clip(lower=65)).clip(lower=0).sum()
    close(found["time"], [GBSG["rfstime"].sum() / 365.25 - older, older])
    close(found["events"], ages.groupby(ages["a1"] > 65)["status"].sum())
    with pytest.raises(ValueError, match="would count it twice"):
        sj.person_years("Surv(a0 - 18, a1 - 18, status) ~ 1", ages, bands={"a0": [65]})


@pytest.mark.parametrize("carrier", [lambda own: own, pl.from_pandas])
def test_a_date_meets_text_in_its_own_time_zone(carrier, tmp_path):
    late = np.arange(137) % 2
    local = pd.Series(pd.Timestamp("2020-01-01 23:00") + pd.to_timedelta(2 * late, "h"))
    data = VETERAN.assign(late=late, seen=local.dt.tz_localize("Asia/Tokyo"))
    expected = sj.coxph("Surv(time, status) ~ late", data).coef.item()
    for term in ("I(seen >= '2020-01-02')", "I(seen.dt.day - 1)", "I(seen >= '2020-01-01T15:00Z')"):
        close(sj.coxph(f"Surv(time, status) ~ {term}", carrier(data)).coef, expected)
    fit = sj.coxph("Surv(time, status) ~ I(seen >= '2020-01-02')", carrier(data))
    fit.save(tmp_path / "model.json")
    for model in (fit, sj.load_model(tmp_path / "model.json")):
        for new in (data["seen"][:2], data["seen"][:2].dt.tz_convert("UTC"), local[:2]):
            close(model.predict_linear({"seen": new}), [0, expected])
    with pytest.raises(ValueError, match="'seen' has a time zone, and 'naive' has none"):
        sj.coxph("Surv(time, status) ~ I(seen > naive)", data.assign(naive=local))


def test_levels_that_are_marks_or_are_misspelt():
    data = VETERAN.assign(kind=VETERAN["celltype"].astype(str).where(VETERAN.index % 9 > 0, "?"))
    for function in (sj.coxph, sj.kaplan_meier):
        with pytest.raises(ValueError, match=r"'kind' has the level '\?'.*na_values="):
            function("Surv(time, status) ~ kind", data)
    assert len(sj.coxph("Surv(time, status) ~ kind", data.astype({"kind": "category"})).coef) == 4
    for term in ("celltype %in% c('adeno', 'Larg')", "celltype == 'Larg'", "celltype != 'Larg'"):
        with pytest.raises(ValueError, match=r"never 'Larg'\. Check the spelling"):
            sj.coxph(f"Surv(time, status) ~ I({term})", data)


def test_a_level_for_each_row_is_refused_before_any_fit(monkeypatch):
    monkeypatch.setattr("survjax.frames.frame.learn_coding", None)
    with pytest.raises(ValueError, match="'name' is text with 600 different values"):
        sj.coxph("Surv(rfstime, status) ~ name", GBSG[:600].assign(name=[f"patient {k}" for k in range(600)]))


def test_states_with_no_censored_row():
    rows = simulated(150)
    rows = rows[rows["id"].isin(rows["id"][rows["to"] == "dead"])]
    for function in (sj.multistate, sj.aalen_johansen):
        found, told = (
            function("Surv(start, stop, to) ~ arm", rows, **OPTIONS | own) for own in ({}, {"censored": None})
        )
        assert found.summary().equals(told.summary())
    with pytest.raises(ValueError, match="censored"):
        sj.multistate("Surv(start, stop, to) ~ arm", simulated(150), **OPTIONS | {"censored": "non"})


def test_one_column_from_two_tables_takes_the_latest_value():
    clinic, home = {"id": [1, 1], "day": [0, 4], "bp": [1, 3]}, {"id": [1, 1], "day": [2, 6], "bp": [2, 4]}
    rows = sj.merge_timeline({"id": [1], "end": [9]}, "id", "end", measurements=[(clinic, "day"), (home, "day")])
    assert rows[["start", "bp"]].to_numpy().tolist() == [[0, 1], [2, 2], [4, 3], [6, 4]]


@pytest.mark.parametrize("law", ["gamma", "gaussian"])
def test_a_frailty_of_no_variance_is_the_plain_fit(law):
    fit = sj.coxph(f"Surv(time, event) ~ x + z + frailty(family, distribution='{law}', theta=0)", SMALL)
    close(fit.summary(), FAMILIES["Cox"]().summary())
    assert fit.frailty_variance == 0 and "fixed" in str(fit) and list(fit.tests().index) == ["wald"]


@pytest.mark.filterwarnings("ignore:.*aliased")
@pytest.mark.parametrize("function", [sj.coxph, sj.survreg])
def test_a_start_for_an_aliased_column_is_taken(function):
    model, data = "Surv(time, status) ~ karno + twice", VETERAN.assign(twice=2 * VETERAN["karno"])
    close(function(model, data, init={"twice": 0.001}).coef, function(model, data).coef)
    at, same = (function(model, data, init=own, max_iter=0) for own in ({"twice": 0.001}, {"karno": 0.002}))
    close(at.loglik, same.loglik)


def test_an_unused_column_of_128_bits():
    data = pl.from_pandas(VETERAN).with_columns(key=pl.Series([2**100 + k for k in range(137)], dtype=pl.Int128))
    close(*(sj.coxph("Surv(time, status) ~ karno", own).coef for own in (data, VETERAN)))


@pytest.mark.filterwarnings("ignore:Dropped")
def test_no_warning_excuses_a_number_that_is_known_to_be_wrong():
    inspected = {"left": [0, 5, 0, 5], "right": [5, None, 5, None]}
    entering, blank = SMALL.assign(id=SMALL.index), SMALL.assign(cause=SMALL["cause"].where(SMALL["cause"] > 0))
    rows = simulated(150)
    rows = rows.assign(x=rows["x"].where(rows["to"] != "well"))
    for call, message in (
        (lambda: sj.survreg("Surv(left, right, type='interval2') ~ 1", inspected), "scale is not identified"),
        (lambda: sj.pseudo_values("Surv(entry, time, event) ~ 1", entering, 1, id="id"), "delayed_entry=True"),
        (lambda: sj.coxnet("Surv(time, event) ~ x + s", SMALL, folds="s"), "is a covariate too"),
        (lambda: sj.competing_risks("Surv(time, cause) ~ x", blank, None), "does not make those censored"),
        (lambda: sj.multistate("Surv(start, stop, to) ~ x", rows, **OPTIONS), "taken for impossible"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_builders_of_rows_do_not_fill_a_flag_of_censoring_with_events():
    data = {"id": [1, 2], "day": [0, 0], "stop": [5, 7], "CNSR": [0, 1]}
    for build in (
        lambda **given: sj.split_intervals(data, [2], status="CNSR", **given),
        lambda **given: sj.visits_to_intervals(
            pd.DataFrame(data).rename(columns={"stop": "end"}), "id", "day", "end", "CNSR", cuts=[2], **given
        ),
    ):
        with pytest.raises(ValueError, match="censored=1"):
            build()
        assert build(censored=1)["CNSR"].tolist() == [1, 0, 1, 1]
