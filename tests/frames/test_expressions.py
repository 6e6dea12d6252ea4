"""Code in a formula means what it does in R."""

import re

import numpy as np
import pytest

import survjax as sj
from survjax.frames.frame import build_frame
from tests.helpers import close, small

DATA = small().assign(
    gappy=lambda d: d["x"].where(d["s"] == 1), flag=lambda d: d["x"] > 0, single=lambda d: np.float32(d["w"] / 10)
)
x, s, w, g = (DATA[name].to_numpy() for name in "xswg")
TERMS = {
    "I((x > 0) + (s == 1))": 1 * (x > 0) + s,
    "I(flag - (w > 1))": 1 * (x > 0) - (w > 1),
    "I(x > 0 & !s == 1 | w == 3)": ((x > 0) & (s != 1)) | (w == 3),
    "I(-flag)": -1 * (x > 0),
    "I(~s)": 1 - s,
    "I(g %in% c('a', 'c'))": g != "b",
    "I(x^2 - -w)": x**2 + w,
    "log(w, 10)": np.log10(w),
    "as.factor(s)": s,
    "relevel(factor(s), ref='1')": 1 - s,
    "ifelse(x > 0, 'up', 'down')": x > 0,
    "ifelse(s == 1, gappy, 0)": x * s,
    "np.where(is.na(gappy), 0, gappy)": x * s,
    "center(x)": x - x.mean(),
    "I((1000 * w)^7)": (1000.0 * w) ** 7,
    "I(w^-1)": 1 / w,
    "exp(flag)": np.exp(1.0 * (x > 0)),
    "np.exp(flag)": np.exp(1.0 * (x > 0)),
    "exp10(x)": 10**x,
    "pmax(x, s, 0.5)": np.maximum(np.maximum(x, s), 0.5),
    "I(w == '2')": w == 2,
    "I(s == 1 & gappy > 0)": (s == 1) & (x > 0),
    "ifelse(is.na(gappy), 2, gappy > 0)": np.where(s, x > 0, 2),
    "I(s + w %in% c(1, 3))": s + (w != 2),
    "I(x * w %in% 2:3 - 1)": x * (w > 1) - 1,
    "I(-w %in% -2:0)": w <= 2,
    "I(2 * w %% 2 + w %/% 2L)": 2 * (w % 2) + w // 2,
    "I(!w %in% c(1) & s == 1)": (w != 1) & (s == 1),
    "cut(w - 2, c(-Inf, -1:0, Inf), labels=FALSE)": w,
    "is.na(gappy > 0)": 1 - s,
    "ifelse(gappy > 0, 1, 0).fillna(9)": np.where(s, x > 0, 9),
    "I(ifelse(s == 1, g, NA).fillna('none') == 'none')": 1 - s,
    "flag.astype(int)": x > 0,
    "np.max([x, s], axis=0)": np.maximum(x, s),
    "I(as.character(w * 1.0) == '2')": w == 2,
    "as.integer(3 * x)": np.trunc(3 * x),
    "I(single == 0.1)": w == 1,
    "cut(single, c(0, 0.1, 1))": w > 1,
    "C(relevel(s, 1), Treatment)": 1 - s,
    "C(s, Sum)": 1 - 2 * s,
}


@pytest.mark.parametrize("term", TERMS)
def test_terms(term):
    frame = build_frame(f"Surv(t, e) ~ {term}", DATA)
    close(frame.X, TERMS[term], 1e-12)
    close(frame.coding.new_rows(DATA[2:5]).X, TERMS[term][2:5], 1e-12)
    assert not re.search(r"\b_", frame.names[0])


@pytest.mark.parametrize(
    "response", ["t, !(e == 0)", "t, e %in% c(1, 2)", "t, e != 0", "ifelse(s == 1, t + 0 * gappy, t), e"]
)
def test_responses(response):
    frame = build_frame(f"Surv({response}) ~ x", DATA)
    close([frame.time, frame.status], DATA[["t", "e"]].T)


def test_a_missing_condition_or_result_drops_its_row():
    for term in ("ifelse(gappy > 0, 1, 0)", "ifelse(x > -9, gappy, 0)", "ifelse(s == 1, g, NA)", "I(log(s - 0.5) > 0)"):
        with pytest.warns(sj.SurvjaxWarning, match="Dropped 6 rows"):
            build_frame(f"Surv(t, e) ~ {term}", DATA)


@pytest.mark.parametrize(
    "formula, message",
    [
        ("Surv(t, g != 'A') ~ x", "never 'A'"),
        ("Surv(t, e != '0') ~ x", "never '0'"),
        ("Surv(t, !w) ~ x", "must be True/False"),
        ("Surv(t, e) ~ x %in% g", "nested term"),
        ("Surv(t, e) ~ x > 0", r"inside I\(\)"),
        ("Surv(t, e) ~ nsk(x)", "make this a column"),
        ("Surv(t, e) ~ I(0 < x < 1)", "join comparisons with &"),
    ],
)
def test_mistakes(formula, message):
    with pytest.raises(ValueError, match=message):
        build_frame(formula, DATA)


def test_text_that_a_method_leaves_undefined_is_missing():
    with pytest.warns(sj.SurvjaxWarning, match="Dropped 4 rows"):
        assert not build_frame("Surv(t, e) ~ I(g.map({'a': 'A', 'b': 'B'}))", DATA).coding.new_rows(DATA[2:3]).complete


@pytest.mark.parametrize(
    "terms, width",
    [(".^2", 3), ("x * .", 3), (". + x + I(x^2)", 3), ("factor(s, levels=1:0):C(x > 0, levels=[True, False])", 3)],
)
def test_dots_and_ranges(terms, width):
    assert len(build_frame(f"Surv(t, e) ~ {terms}", DATA[["t", "e", "x", "s"]]).names) == width


def test_a_term_that_depends_on_other_rows_is_not_predicted():
    with pytest.raises(ValueError, match="worked out afresh"):
        build_frame("Surv(t, e) ~ I(x - x.mean())", DATA).coding.new_rows(DATA[:1])


def test_a_mark_for_missing_is_not_silently_a_cause():
    with pytest.raises(ValueError, match=r"has the level '\.'"):
        sj.aalen_johansen("Surv(t, factor(c)) ~ 1", {"t": [1, 2, 3], "c": ["0", "1", "."]}, "0")


def test_nesting_within_a_condition_is_refused():
    with pytest.raises(ValueError, match=r"write factor\(I\(age > 60\)\)"):
        sj.coxph("Surv(time, status) ~ I(age > 60) / karno", sj.datasets.load("veteran"))
