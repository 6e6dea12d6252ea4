"""Formulas and column types drawn at random: R's answers, and the same predictions however new rows arrive."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest

import survjax as sj
from survjax.frames.formula import parser
from survjax.frames.formula.algebra import expand_terms
from survjax.frames.frame import build_frame
from tests.frames.carriers import FOR_NEW_ROWS, TABLE, carried
from tests.helpers import close, reference

# Drawn models drop rows, alias columns and leave a spline's range, and say so.
pytestmark = pytest.mark.filterwarnings("ignore::survjax.SurvjaxWarning")
STORED = reference("formulas")
MODELS = list(enumerate(STORED["models"]))
DATA = TABLE.assign(cause=TABLE["status"] * (1 + TABLE.index % 2), time=TABLE["time"] + TABLE.index / 1000)
GAP = pd.DataFrame({name: [None] for name in DATA})


@pytest.mark.parametrize("seed, case", MODELS, ids=[case["formula"].partition("~ ")[2] for _, case in MODELS])
def test_drawn_models_equal_r(seed, case):
    rng = np.random.default_rng(seed)
    fit = sj.coxph(case["formula"], carried(TABLE, rng))
    assert (fit.n, fit.df) == (case["n"], case["df"])
    close(fit.loglik, case["loglik"], 1e-9)
    new = carried(TABLE.iloc[case["rows"]], rng, FOR_NEW_ROWS)
    close(fit.predict_survival(new, 40, "breslow").estimate, case["survival"], 1e-5)


@pytest.mark.parametrize("rows, term", [(rows, term) for rows, terms in STORED["bases"].items() for term in terms])
def test_bases_equal_r_at_new_values(rows, term):
    new = {"x": [-4, -0.3, 0.8, 5], "age": [20, 50, 66, 95], "nodes": [0, 1, 10, 90]}
    coding = build_frame(f"Surv(time, status) ~ {term}", TABLE[: int(rows)]).coding
    close(coding.new_rows(new).X, STORED["bases"][rows][term], 1e-8, floor=1e-9)


@pytest.mark.parametrize("term", STORED["cuts"])
def test_cut_names_its_intervals_as_r_does(term):
    frame = build_frame(f"Surv(time, status) ~ {term}", TABLE, groups=True)
    assert [label.rpartition("=")[2] for label in frame.group_labels[frame.strata[:20]]] == STORED["cuts"][term]


def drawn_side(rng, depth):
    if not depth or rng.random() < 0.2:
        return str(
            rng.choice(["_v0_", "_v1_", "_v2_", "_v3_", "np.log( _v1_ )", "f(_v2_, 'a:b + c')", "{_v0_ + _v1_}"])
        )
    operator = rng.choice([" + ", " + ", " - ", "*", ":", " / ", "^"], p=[0.2, 0.2, 0.1, 0.15, 0.15, 0.1, 0.1])
    left = drawn_side(rng, depth - 1)
    code = f"({left})^{rng.integers(1, 4)}" if operator == "^" else f"{left}{operator}{drawn_side(rng, depth - 1)}"
    return f"({code})" if operator == "^" or rng.random() < 0.5 else code


def test_terms_are_expanded_as_formulaic_expands_them():
    rng = np.random.default_rng(0)
    sides = [parser._alias_columns(case["formula"], tuple(TABLE))[0].partition("~")[2] for _, case in MODELS]
    sides += [f"{drawn_side(rng, 3)}{rng.choice(['', '', ' - 1', ' + 0', ' + 1'])}" for _ in range(400)]
    compared = 0
    for side in [*sides, "0 + _v0_", "-1 + _v0_", "1", "_v0_ + -_v1_", "_v0_ - 0", "(1 + _v0_):_v1_"]:
        try:
            expected = formulaic.Formula(side)
        except TypeError:  # it cannot nest in a sum of no terms
            continue
        terms, has_intercept = expand_terms(side)
        found = [tuple(code.replace("I(_v0_ + _v1_)", "_v0_ + _v1_") for code in term) for term in terms]
        spelt = [
            tuple(factor.expr for factor in term.factors if factor.expr != "1") for term in expected if term.degree
        ]
        assert (found, has_intercept) == (spelt, len(spelt) < len(expected)), side
        compared += 1
    assert compared > 450


@pytest.mark.parametrize(
    "side, words",
    [
        ("x + (age - 1)", "outside all brackets"),
        ("(x + age)^1.5", "whole number"),
        ("x + 2", "2 is no term"),
        ("x | age", "is no term"),
        ("x > 1", "inside I"),
        ("cr(x, 3)", "Use ns"),
        ("standardize(x)", "Use scale"),
    ],
)
def test_what_is_no_term_is_refused(side, words):
    with pytest.raises(ValueError, match=words):
        build_frame(f"Surv(time, status) ~ {side}", TABLE)


def incidences(fit, new):
    return fit.predict_incidence(new, [15, 60])[2].estimate


def survival(fit, new):
    return fit.predict_survival(new, [15, 60]).estimate


def competing(model):
    return lambda formula, data: sj.competing_risks(formula.replace("status", "cause"), data, model=model)


# How to fit, how to predict, and the special terms that the family does not take.
FAMILIES = {
    "cox": (sj.coxph, survival, ()),
    "aft": (sj.rank_aft, survival, ("strata", "offset")),
    "cause-specific": (competing("cox"), incidences, ()),
    "piecewise": (competing("piecewise"), incidences, ("strata",)),
    "shared-baseline": (competing("shared-baseline"), incidences, ()),
    "fine-gray": (competing("fine-gray"), incidences, ("strata",)),
}


def drawn(family, count, df=3):
    """Models of one width, which share their compiled programs."""
    refused = [*FAMILIES[family][2], "offset"]
    found = [(k, case) for k, case in MODELS if case["df"] == df and not any(s in case["formula"] for s in refused)]
    return [pytest.param(family, k, case["formula"], id=f"{family}-{k}") for k, case in found[:count]]


def arrivals(row, rng):
    """A fitted row alone, in other types, and beside a row of missing values."""
    alone = DATA.iloc[[row]]
    beside = {name: [*alone[name].tolist(), None] for name in DATA}
    return alone, alone.iloc[0], alone.iloc[0].to_dict(), carried(alone, rng, FOR_NEW_ROWS), beside


@pytest.mark.parametrize("seed, case", MODELS[::2], ids=lambda value: value if isinstance(value, int) else "")
def test_fitted_rows_are_coded_again_as_they_were(seed, case):
    rng = np.random.default_rng(seed)
    frame = build_frame(case["formula"], carried(DATA, rng))
    coding, place = pickle.loads(pickle.dumps(frame)).coding, rng.integers(len(frame))
    assert np.array_equal(coding.new_rows(DATA).complete, frame.kept)
    for new in arrivals(np.flatnonzero(frame.kept)[place], rng):
        rows = coding.new_rows(new)
        close(rows.X[0], frame.X[place], 1e-10)
        close(rows.offset[0], 0 if frame.offset is None else frame.offset[place], 1e-10)
        assert rows.complete[0] and rows.stratum_codes[0] == frame.stratum_codes[place]


@pytest.mark.parametrize("family, seed, formula", [case for family in FAMILIES for case in drawn(family, 8)])
def test_every_family_predicts_a_fitted_row_alike_however_it_arrives(family, seed, formula):
    (fit_model, predict, _), rng = FAMILIES[family], np.random.default_rng(seed)
    fit = fit_model(formula, carried(DATA, rng))
    whole = predict(fit, DATA)
    assert np.array_equal(np.isfinite(whole[:, 0]), build_frame(formula, DATA).kept) and np.nanstd(whole[:, 1]) > 0
    row, loaded = rng.choice(np.flatnonzero(np.isfinite(whole[:, 0]))), pickle.loads(pickle.dumps(fit))
    for new in arrivals(row, rng):
        close(predict(loaded, new)[0], whole[row], 1e-9)
    if "is.na" not in formula:
        assert np.isnan(predict(fit, GAP)).all()


@pytest.mark.parametrize("seed", range(20))
def test_groups_are_the_levels_of_a_model(seed):
    rng = np.random.default_rng(seed)
    terms = [
        "g",
        "C(k)",
        "factor(k, levels=c(3, 1, 2))",
        "relevel(g, 'c')",
        "band",
        "stage",
        "cut(x, 3)",
        "factor(flag)",
    ]
    term, data = terms[seed % len(terms)], carried(DATA, rng)
    X = build_frame(f"Surv(time, status) ~ {term}", data).X
    sizes = [len(X) - X.sum(), *X.sum(axis=0)]
    assert sj.kaplan_meier(f"Surv(time, status) ~ {term}", data).summary()["n"].tolist() == sizes
    assert len(sj.aalen_johansen(f"Surv(time, cause) ~ {term}", data).groups) == len(sizes)
