"""Every formula form and every argument changes every function's result, or is refused, or is said to do nothing."""

import inspect
import re
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest

import survjax as sj
from survjax.frames.formula.parser import SPECIALS
from tests.helpers import is_refusal
from tests.models.fronts import FRONTS, risks, table

DATA = table()
# Each form, with the words by which a refusal may name it.
TERMS = {
    "+ s": ["'s'", "right side", "terms"],
    "+ s:w": ["interaction", "s:w"],
    "- 1": ["intercept"],
    "+ 0": ["intercept"],
}
TERMS |= {
    f"+ {term}": ["cluster" if "cluster" in term else term.partition("(")[0] + "("]
    for term in [
        "strata(s)",
        "offset(u)",
        "cluster(id)",
        "jump(end)",
        "tt(u)",
        "frailty(s)",
        "frailty(s, theta=0.5)",
        "pspline(u)",
    ]
}
RESPONSES = {
    "Surv(time)": ["Surv("],
    "Surv(start, time, {})": ["start", "entry"],
    "Surv(time, {}, type='left')": ["type=", "Surv("],
    "Surv(time, end, type='interval2')": ["type=", "Surv("],
}
# Another value of each argument, with any others that it needs in order to matter.
ARGUMENTS = {
    "alpha": [1e-30, (1e-30, {"criterion": "likelihood-ratio", "folds": None})],
    "background": [np.full(len(DATA), 0.05)],
    "bands": [{"u": [0]}],
    "by": ["s"],
    "cause": [1],
    "causes": [{1: "any", 2: "any"}],
    "censored": [1],
    "censoring": ["~ u"],
    "censoring_groups": ["s"],
    "clock": ["reset"],
    "cluster": ["id"],
    "common": [["x"]],
    "correction": [("cr1p", {"cluster": "id"}), "cr1p"],
    "covariates": [{"scale": "~ u"}],
    "criterion": ["aic"],
    "cure": ["~ u"],
    "curves": [lambda data: risks(data)[:, None]],
    "cuts": [[0.2, 0.5]],
    "delayed_entry": [(True, {"response": "Surv(start, time, {})", "id": "subject"})],
    "df": [2],
    "dist": ["lognormal"],
    "distributions": [["gompertz"]],
    "entry": ["start"],
    "extend": [(True, {"times": 1e3, "right": "s + g"})],
    "firth": ["other value"],
    "fit": [sj.survreg],
    "folds": ["w", 4],
    "grid": ["all"],
    "id": ["id"],
    "init": [({"z": 0.3}, {"max_iter": 0}), {"unknown": 1}],
    "interval": ["plain"],
    "knots": [[0.3]],
    "l1_ratio": [0.5],
    "level": [0.5],
    "markers": [lambda data: data[["u"]]],
    "max_iter": [1, -1, 2.5],
    "measures": ["auc"],
    "merge_times": [False],
    "method": ["one-step", "fh2"],
    "missing": ["mean"],
    "missing_code": [2],
    "mixture": [(False, {"cure": "~ 1"}), False],
    "model": ["weibull"],
    "n_penalties": [5, (5, {"penalties": [0.1]})],
    "penalties": [[0.05, 0.2]],
    "penalty_factor": [{"x": 0}],
    "per": [1000],
    "quantity": ["restricted_mean"],
    "ridge": [5.0],
    "risk": [lambda data: risks(data) / 2],
    "robust": [(True, {"weights": "w", "robust": False}), (False, {"cluster": "id"}), "no"],
    "rounded": ["down", ("nearest", {"unit": 0.01})],
    "rule": ["one-se", ("one-se", {"folds": None})],
    "saddlepoint": [(False, {"test": "score"}), False],
    "scale": [True, "odds"],
    "seed": [1],
    "separately": [True],
    "shared_baseline": [(None, None)],
    "state": ["s"],
    "states": [[2, 1, 0]],
    "step": ["exponential"],
    "tau": [1.0],
    "terms": [{1: "x"}],
    "test": ["score"],
    "ties": ["other", "peto"],
    "times": [[0.6]],
    "treatment": ["x"],
    "tt": [lambda x, t: x * jnp.sqrt(t)],
    "unit": [0.01],
    "varying": ["z"],
    "varying_df": [1, (1, {"varying": "z"})],
    "weight": ["logrank"],
    "weights": ["w"],
}
# What rightly changes no number, as patterns of "function: change".
UNCHANGED = {
    r".*: progress": "it draws a bar",
    r"(?!survreg|piecewise|shared).*: (- 1|\+ 0)": "the model has no intercept",
    r"explained_variation: \+ .*": "the right side may be the model's own, and is documented as unread",
    r"subgroups: \+ frailty\(s\)": "its variance is zero in this table",
    r"rank_aft: seed": "only unit= draws at random",
    r"(piecewise|fine-gray): step": "rates, and Fine and Gray's curves, always take the exponential",
    r"(aalen_johansen|states|mean_cumulative_function|validate): robust": "it says only what the weights are",
    r"explained_variation: extend": "this front gives it already, since its curves have one time",
    r"validate: cause": "with one cause, its name is the event's",
    r"(piecewise|person_years): merge_times": "rates do not depend on ties",
    r"rank_aft: merge_times": "rows with other covariates do not tie in their residuals",
}


@cache
def plain(name):
    found, _ = FRONTS[name].attempt(DATA)
    assert isinstance(found, np.ndarray), found
    return found


def is_heard(words, before, after, said):
    """A refusal counts only if it is deliberate, is new, and names one of the `words` of the change."""
    if isinstance(after, Exception):
        assert is_refusal(after), repr(after)
        assert any(word in str(after) for word in words), (words, after)
        return str(after) != str(before)
    if isinstance(before, Exception):  # the argument lifts a refusal
        return True
    is_told = any(re.search("has no effect|play no part", str(note.message)) for note in said)
    return is_told or before.shape != after.shape or not np.allclose(before, after, 1e-7, 1e-9, equal_nan=True)


def unexplained(name, ignored):
    return [change for change in ignored if not any(re.fullmatch(rule, f"{name}: {change}") for rule in UNCHANGED)]


def test_every_function_and_special_term_takes_part():
    functions = [item for item in map(vars(sj).get, sj.__all__) if inspect.isfunction(item)]
    with_formula = {item for item in functions if "formula" in inspect.signature(item).parameters}
    of_weights = {sj.treatment_weights, sj.censoring_weights}  # whose formulas are of no outcome; see weights/
    assert with_formula - of_weights == {front.function for front in FRONTS.values()}
    assert all(f" {special}(" in "".join(TERMS) for special in SPECIALS)


@pytest.mark.parametrize("name", FRONTS)
def test_formula_forms(name):
    front = FRONTS[name]
    forms = {term: {"right": f"{front.terms} {term}"} for term in TERMS} | {
        form: {"response": form} for form in RESPONSES
    }
    words = TERMS | RESPONSES
    ignored = [k for k, form in forms.items() if not is_heard(words[k], plain(name), *front.attempt(DATA, **form))]
    assert not unexplained(name, ignored)


@pytest.mark.parametrize("name", FRONTS)
def test_arguments(name):
    front, ignored = FRONTS[name], []
    for argument in front.parameters:
        for value in ARGUMENTS.get(argument) or [None]:
            value, context = value if isinstance(value, tuple) and value[0] is not None else (value, {})
            context = {key: given for key, given in context.items() if key in (*front.parameters, "response", "right")}
            if isinstance(value, str) and value == "other":
                value = "efron" if name == "fine-gray" else "breslow"
            if isinstance(value, str) and value == "other value":
                value = not front.options.get(argument)
            words = [argument, *([value] if isinstance(value, str) and len(value) > 2 else []), *context]
            before = front.attempt(DATA, **context)[0] if context else plain(name)
            if argument in ("robust", "correction", "init") and isinstance(before, Exception):
                continue  # the function refuses this context, and the argument's last value needs none
            if value is None or not is_heard(words, before, *front.attempt(DATA, **context | {argument: value})):
                ignored.append(argument)
    assert not unexplained(name, ignored)
