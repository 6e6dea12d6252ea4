"""Splitting each subject's follow-up at a time of its own changes nothing, however the times tie."""

import numpy as np
import pandas as pd
import pytest

import survjax as sj
from tests.helpers import close
from tests.models.families import DATA, FAMILIES, NEW, TIMES, cause_of

WHOLE = DATA.assign(id=range(len(DATA)), start=0.0, time=np.ceil(DATA["time"] * 8) / 8)
_CUT = np.floor(WHOLE["time"] * WHOLE["z"] * 8) / 8
PIECES = pd.concat([WHOLE.assign(time=_CUT, event=0, cause=0)[_CUT > 0], WHOLE.assign(start=_CUT)])
PIECES = PIECES.sample(frac=1, random_state=0).reset_index(drop=True)
ROBUST = {"weights": "w", "cluster": "family", "id": "id"}
UNWEIGHTED = ("Exact ties", "Frailty", "Gaussian frailty", "Firth")


def assert_same(numbers):
    for whole, pieces in zip(numbers(WHOLE), numbers(PIECES), strict=True):
        close(pieces, whole, 1e-5, 1e-7)


@pytest.mark.filterwarnings("ignore:'time' is so coarse")
@pytest.mark.parametrize("name", [name for name in FAMILIES if name not in ("Fine-Gray", "Rank AFT")])
def test_models(name):
    """Fine-Gray takes one row a subject."""
    options = {"id": "id"} if name in UNWEIGHTED else ROBUST
    if name == "Lasso":  # as in glmnet, a penalty is for each row, so only zero means the same in both
        options = options | {"penalties": [0.0], "folds": 3}

    def numbers(rows):
        fit = FAMILIES[name](rows, start="start, ", **options)
        cause = cause_of(fit)
        curves = fit.predict_cumulative_hazard(NEW, TIMES, **cause)
        residuals = fit.residuals("martingale").groupby(rows["id"]).sum()
        average = fit.standardize({"z": [0, 1]}, TIMES, **cause).table[["estimate", "se"]]
        se = getattr(fit, "se", 0)
        return fit.coef, se, curves.estimate, curves.se, residuals, average, fit.concordance, fit.concordance_se

    assert_same(numbers)


def test_rank_aft():
    whole, pieces = (FAMILIES["Rank AFT"](rows, start="start, ", id="id", unit=0) for rows in (WHOLE, PIECES))
    close(pieces.coef, whole.coef)
    close(pieces.se, whole.se, 0.01)  # the estimate is on a kink of the score, where rounding orders the residuals


def test_kaplan_meier():
    def numbers(rows):
        km = sj.kaplan_meier("Surv(start, time, event) ~ s", rows, **ROBUST)
        means = km.restricted_mean(1), km.compare_restricted_means(1)
        return (
            km.predict_survival(TIMES).se,
            *means,
            km.compare_survival(TIMES),
            km.logrank(rho=1).chi2,
            km.max_combo().statistic,
        )

    assert_same(numbers)


def test_aalen_johansen():
    def numbers(rows):
        curves = sj.aalen_johansen("Surv(start, time, cause) ~ s", rows, **ROBUST)
        return curves.predict_incidence(TIMES)[1].se, curves.compare_incidence(TIMES, 1), curves.time_in_states(1)

    assert_same(numbers)


def test_pseudo_values():
    def numbers(rows):
        return [
            sj.pseudo_values(f"Surv(start, time, {status}) ~ s", rows, TIMES, quantity, cause=cause, id="id")
            for status, cause in (("event", None), ("cause", 1))
            for quantity in ("risk", "restricted_mean")
        ]

    assert_same(numbers)
