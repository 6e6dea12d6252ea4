"""Dates, durations and stray text, as files bring them: read rightly, or named in a warning or an error."""

import numpy as np
import pandas as pd
import pytest

import survjax as sj
from survjax.frames.frame import build_frame
from tests.helpers import close, small

DATA = small().assign(
    begin=lambda d: pd.Timestamp("2019-01-01") + pd.to_timedelta(20 * d.index, "D"),
    span=lambda d: pd.to_timedelta(d["t"], "D"),
    end=lambda d: d["begin"] + d["span"],
    death=lambda d: d["end"].where(d["e"] == 1),
    state=lambda d: np.where(d["e"], np.where(d["s"], "Décès", "Rechute"), "Vivant"),
    gappy=lambda d: d["x"].where(d["s"] == 1),
)
t, e = DATA["t"].to_numpy(), DATA["e"].to_numpy()


def with_cell(name, value):
    return DATA.assign(**{name: DATA[name].astype(str).where(DATA.index != 3, value)})


@pytest.mark.parametrize(
    "expression, expected",
    [
        ("end - begin + 1", t + 1),
        ("(end - begin) / 365.25", t / 365.25),
        ("(end - begin) / np.timedelta64(7, 'D')", t / 7),
        ("pmin(end - begin, 6)", np.minimum(t, 6)),
        ("log(span)", np.log(t)),
        ("1 + (span <= 5)", 1 + (t <= 5)),
        ("span + begin + span - (end - 1)", t + 1),
        ("death.fillna(end) - begin", t),
        ("np.fmin(death, end) - begin", t),
        ("ifelse(is.na(death), end, death) - begin", t),
        ("as.numeric(end) - as.numeric(begin)", t),
        ("1 + begin - '2019-01-01'", 1 + 20 * DATA.index),
        ("1 + pmin(begin, '2019-01-31') - as.Date('2019-01-01')", 1 + np.minimum(20 * DATA.index, 30)),
        ("begin.dt.month", DATA["begin"].dt.month),
        ("1 + (begin > '2019-03-01')", 1 + (DATA.index >= 3)),
    ],
)
def test_dates_and_durations_are_days_on_both_sides(expression, expected):
    frame = build_frame(f"Surv({expression}, death.notna()) ~ I({expression})", DATA)
    close([frame.time, frame.X[:, 0], frame.status], [expected, expected, e], 1e-12)
    close(frame.coding.new_rows(DATA[3:6]).X, expected[3:6], 1e-12)
    assert frame.names == (f"I({expression.replace('is.', 'is_').replace('as.', 'as_')})",)


def test_filled_rows_are_kept_unless_the_filling_is_missing_too():
    close(build_frame("Surv(t, e) ~ gappy.fillna(0)", DATA).X, DATA["gappy"].fillna(0))
    with pytest.warns(sj.SurvjaxWarning, match="Dropped 6 rows"):
        build_frame("Surv(t, e) ~ gappy.fillna(2 * gappy)", DATA)


@pytest.mark.parametrize(
    "formula, data, message",
    [
        ("Surv(t, !is.na(death)) ~ x", DATA.assign(death=DATA["death"].astype(object).fillna("-")), "'-'.*na_values"),
        ("Surv(t, e) ~ I(begin > '01/06/2019')", DATA, "day or its month first"),
        ("Surv(t, e) ~ x", with_cell("e", "?"), r"not numbers: '\?'.*na_values"),
        ("Surv(end - begin, e) ~ x", with_cell("end", "en cours"), "also 'en cours'"),
        ("Surv(end - begin, e) ~ x", DATA.assign(end=DATA["end"].dt.strftime("%d/%m/%Y")), "dayfirst"),
        ("Surv(span, e) ~ x", DATA.assign(span=DATA["span"].astype(str)), "to_timedelta"),
        ("Surv((end - begin).dt.days, e) ~ x", DATA, "already a number of days"),
        ("Surv(t, e) ~ I(g >= 'b')", DATA, "ordered=True"),
        ("Surv(t, state == 'Décès') ~ x", with_cell("state", "?"), r"has the level '\?'"),
        ("Surv(t, state != 'Vivant') ~ x", with_cell("state", "?"), r"has the level '\?'"),
        ("Surv(t, e) ~ x + strata(g)", with_cell("g", "n/a"), "has the level 'n/a'"),
        ("Surv(t, is.na(g)) ~ x", with_cell("g", "-"), "has the level '-'"),
        ("Surv(t, state %in% c('Deces', 'Rechute')) ~ x", DATA, "never 'Deces'"),
        ("Surv(t, e) ~ I(g == 'A' | s == 1)", DATA, "never 'A'"),
    ],
)
def test_errors_name_the_cure(formula, data, message):
    with pytest.raises(ValueError, match=message):
        build_frame(formula, data)


@pytest.mark.parametrize(
    "formula, data, message",
    [
        ("Surv(t, state == 'Décès') ~ x", with_cell("state", "Deces"), "accents"),
        ("Surv(t, e) ~ mass", DATA.assign(mass=(DATA.index % 6 + 60).astype(str) + " kg"), "numbers in 'kg'"),
    ],
)
def test_what_may_be_misread_gets_a_warning(formula, data, message):
    with pytest.warns(sj.SurvjaxWarning, match=message):
        build_frame(formula, data)


def test_a_date_among_others():
    assert build_frame("Surv(t, e) ~ I(begin %in% c('2019-01-21', '2019-01-22'))", DATA).X.sum() == 1


def test_a_mark_that_the_formula_names_is_meant():
    assert build_frame("Surv(t, e) ~ I(g == '?')", with_cell("g", "?")).X.sum() == 1


@pytest.mark.parametrize("written", ["Dose\n(mg)", "Dose (mg)"])
def test_a_header_with_a_line_break(written):
    close(build_frame(f"Surv(t, e) ~ `{written}`", DATA.rename(columns={"x": "Dose\r\n(mg)"})).X, DATA["x"])


def test_a_value_is_carried_over_a_blank_visit():
    visits = pd.DataFrame({"id": 1, "day": [0, 30, 60], "end": 90, "dead": 1, "arm": ["A", " ", "B"]})
    assert sj.visits_to_intervals(visits, "id", "day", "end", "dead")["arm"].tolist() == ["A", "A", "B"]
    assert visits["arm"][1] == " "


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: sj.coxph("Surv(t, e) ~ x", {"Sheet1": DATA}), "Pick one of 'Sheet1'"),
        (lambda: sj.coxph("Surv(t, e) ~ x", DATA).cross_validate(folds="g"), r"folds=data\['g'\]"),
        (lambda: sj.split_intervals(DATA, [5], status="e"), "stop='time'"),
        (lambda: sj.competing_risks("Surv(t, cause) ~ x", with_cell("cause", "unsure")), "read as text.*'unsure'"),
        (lambda: sj.competing_risks("Surv(t, cause) ~ x", DATA, censored=np.nan), "fillna"),
    ],
)
def test_other_slips(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
