"""Tables as people have them, and bad ones."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import survjax as sj
from survjax.frames.response import merge_close_times
from tests.helpers import close, small

pytestmark = pytest.mark.quick

FORMULA, EXPECTED = "Surv(t, e) ~ x + g", [0.702494, -1.173815, -0.649644]


def through_excel(data):
    file = io.BytesIO()
    data.to_excel(file, index=False)
    return pd.read_excel(file)


FORMS = {
    "as given": lambda d: d,
    "categorical of integers": lambda d: d.assign(g=pd.Categorical(d["g"].map({"a": 1, "b": 2, "c": 3}), [1, 2, 3, 9])),
    "timedeltas": lambda d: d.assign(t=pd.to_timedelta(d["t"], "D")),
    "nullable": lambda d: d.astype({"t": "Int64", "e": "boolean", "x": "Float64", "g": "string"}),
    "objects": lambda d: d.astype(object),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "repeated index": lambda d: d.set_axis([7] * 12),
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
    "polars enum": lambda d: pl.DataFrame(d.to_dict("list")).cast({"g": pl.Enum(["a", "b", "c"])}).lazy(),
    "arrow": lambda d: pa.table(d.to_dict("list")),
    "excel": through_excel,
    "padded names": lambda d: d.rename(columns={"t": "\ufefft", "x": "x "}),
    "rounding error": lambda d: d.assign(t=[2, (0.1 + 0.2) * 10, *d["t"][2:]]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(form):
    close(sj.coxph(FORMULA, FORMS[form](small())).coef, EXPECTED, floor=1e-6)


def test_merging_of_times_can_be_switched_off():
    assert abs(sj.coxph(FORMULA, FORMS["rounding error"](small()), merge_times=False).coef["x"] - EXPECTED[0]) > 1e-3


def test_many_continuous_times_are_not_merged_by_chance():
    times = np.random.default_rng(0).exponential(size=100_000)
    assert np.sort(np.diff(np.sort(times)))[5] < 1e-9
    assert len(np.unique(merge_close_times(np.append(times, times * 10 / 10)))) == len(times)


def test_awkward_names_and_dates():
    day = pd.Timestamp("2020-01-01")
    data = small().rename(columns={"x": "âge (années)", "g": "class", "e": "is.dead"})
    data = data.assign(entered=day, left=day + pd.to_timedelta(data["t"], "D"))
    fit = sj.coxph("Surv(left - entered, is.dead) ~ I(`âge (années)` * 1) + class", data)
    close(fit.coef, EXPECTED, floor=1e-6)
    assert "âge (années)" in fit.coef.index[0]


def changed(column, row, value):
    data = small().astype({column: object if isinstance(value, str) else float})
    data.loc[row, column] = value
    return data


ERRORS = [
    (small().assign(e=small()["e"] + 1), r"holds 1, 2.*e == 2"),
    (changed("e", 0, 2), r"holds 0.0, 1.0, 2.0"),
    (small().assign(e=np.where(small()["e"], "dead", "alive")), r"e == 'dead'"),
    (changed("x", 4, np.inf), r"'x' is infinite, undefined or missing in 1 row \(4\)"),
    (changed("t", 2, -1), r"'t' is negative in 1 row \(2\)"),
    (small()[:0], "no rows"),
    (small().assign(e=0), "no events: 'e'"),
    (small().assign(x=np.nan), "No rows are left.*'x'"),
    (
        small().assign(x=small()["x"].astype(str).str.replace(".", ",")),
        "'x' is text, but looks like numbers.*decimal=','",
    ),
    (changed("x", 3, "."), "'x' is text.*not numbers: '.'"),
    (changed("t", 3, "n/a"), "'t' must hold numbers.*'n/a'"),
    (small().assign(t=pd.Timestamp("2020-01-01")), "'t' holds dates"),
    (small().assign(g="a"), "'g' has only one level"),
    (small().drop(columns="x"), "no column 'x'"),
    (pd.read_csv(io.StringIO(small().to_csv(sep=";"))), "sep=';'"),
    (pd.concat([small(), small()["x"]], axis=1), "2 columns named 'x'"),
]


@pytest.mark.parametrize("data, message", ERRORS, ids=[message for _, message in ERRORS])
def test_bad_tables_get_an_error_that_names_the_cause(data, message):
    with pytest.raises(ValueError, match=message):
        sj.coxph(FORMULA, data)


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("t ~ x", {}, "must be Surv"),
        ("Surv(t, e)", {}, "needs one ~"),
        ("Surv(t, e) ~ x +", {}, "Cannot read the formula"),
        ("Surv(t, e) ~ log(x)", {}, r"'log\(x\)' is infinite, undefined or missing in 5 rows"),
        ("Surv(t, entry, e) ~ x", {}, "'t' is later than 'entry'"),
        ("Surv(t, e) ~ jump(x)", {}, r"does not take a jump\(\)"),
        (FORMULA, {"weights": "x"}, "weight 'x' is negative"),
        (FORMULA, {"weights": [1, 2]}, "each of the 12 rows"),
        (FORMULA, {"ties": "average"}, "'efron', 'breslow'"),
        (FORMULA, {"ridge": -1}, "ridge must be"),
    ],
)
def test_bad_calls(formula, options, message):
    with pytest.raises(ValueError, match=message):
        sj.coxph(formula, small(), **options)


def test_dropped_rows_are_counted():
    with pytest.warns(sj.SurvjaxWarning, match=r"Dropped 1 row \(3\) with missing values in 'x'"):
        close(sj.coxph(FORMULA, changed("x", 3, np.nan)).coef, sj.coxph(FORMULA, small().drop(3)).coef, 1e-12)
    with pytest.warns(sj.SurvjaxWarning, match=r"Dropped 1 row \(4\) in which 'entry' equals 't'"):
        assert sj.coxph("Surv(entry, t, e) ~ x", changed("entry", 4, 5)).n == 11


def test_an_event_at_time_zero_is_accepted():
    close(sj.coxph(FORMULA, changed("t", 0, 0)).coef, EXPECTED, floor=1e-6)


def test_levels_that_differ_only_in_spelling_get_a_warning():
    with pytest.warns(sj.SurvjaxWarning, match="differ only in case or spaces"):
        sj.coxph(FORMULA, small().replace({"a": "Male", "b": "male ", "c": "MALE"}))


@pytest.mark.parametrize("terms", ["x + g", "x + C(g)"])
def test_new_rows_use_the_coding_of_the_fit(terms):
    fit = sj.coxph(f"Surv(t, e) ~ {terms}", small())
    reordered = pd.DataFrame({"g": pd.Categorical(["c"], ["c", "b", "a"]), "x": [1.0]})
    for new in ({"x": 1.0, "g": "c"}, reordered):
        close(fit.predict_linear(new), EXPECTED[0] + EXPECTED[2], floor=2e-6)
    with pytest.raises(ValueError, match="level 'z'"):
        fit.predict_survival({"x": 1.0, "g": "z"}, 5)


@pytest.mark.parametrize(
    "name, rows", [("veteran", 137), ("pbc", 418), ("pbcseq", 1945), ("mgus2", 1384), ("jasa", 103), ("lung", 228)]
)
def test_data_sets(name, rows):
    assert len(sj.datasets.load(name)) == rows
