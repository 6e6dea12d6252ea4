"""Fits, residuals, tests and curves against R's survival package."""

import warnings

import numpy as np
import pytest

import survjax as sj
from tests.helpers import close, reference, table

pytestmark = pytest.mark.quick


def options(case):
    return {key: value for key, value in case["options"].items() if value}


@pytest.fixture(scope="module", params=reference("cox"), ids=lambda case: f"{case['formula']} {options(case)}")
def case(request):
    data = table(request.param["data"])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped")
        fit = sj.coxph(request.param["formula"], data, **options(request.param))
    return request.param | {"fit": fit, "new": data.iloc[request.param["rows"]]}


def test_estimates(case):
    fit = case["fit"]
    close(fit.coef, case["coef"])
    close(fit.vcov, case["vcov"])
    close([fit.loglik_null, fit.loglik], case["loglik"])
    close(fit.tests()["chi2"], case["tests"][1::2] if fit.robust else case["tests"])
    if options(case).get("weights") == "count":  # R's concordance takes them for sampling weights
        fit = sj.coxph(case["formula"], table(case["data"]), robust=True, **options(case))
    close([fit.concordance, fit.concordance_se], case["concordance"])


def test_residuals(case):
    for kind, expected in case["residuals"].items():
        found = case["fit"].residuals(kind).to_numpy()
        close(found[:: len(found) // 8], expected)


def test_proportional_hazards(case):
    for transform, expected in case["zph"].items():
        close(case["fit"].test_proportional_hazards(transform, robust=False), expected)


AS_IN_R = {"robust": False, "interval": "log"}


def test_curves(case):
    for baseline, rows in case["curves"].items():
        curves = case["fit"].predict_survival(case["new"], case["times"], baseline, **AS_IN_R, extend=True)
        for part in ("estimate", "se", "lower", "upper"):
            close(getattr(curves, part), [row[part] for row in rows])
        close(case["fit"].predict_median(case["new"], baseline, **AS_IN_R), [row["median"] for row in rows])


@pytest.mark.parametrize("curve", reference("kaplan_meier")["curves"], ids=lambda c: f"{c['formula']} {options(c)}")
def test_kaplan_meier(curve):
    km = sj.kaplan_meier(curve["formula"], table("random"), interval="log", **options(curve))
    survival, hazard = km.predict_survival([2, 5, 9.5]), km.predict_cumulative_hazard([2, 5, 9.5])
    for part in ("estimate", "se", "lower", "upper"):
        close(getattr(survival, part).ravel(), curve[part])
    close(hazard.estimate.ravel(), curve["hazard"])
    close(hazard.se.ravel(), curve["hazard_se"])
    close(km.median().T, np.array(list(curve["median"].values()), float))


@pytest.mark.parametrize("test", reference("kaplan_meier")["logrank"], ids=lambda test: test["formula"])
def test_logrank(test):
    found = sj.kaplan_meier(test["formula"], table("veteran")).logrank(test["rho"])
    close(found.chi2, test["chi2"])
    close(found.table["expected"], test["expected"])


def test_anova_of_terms_in_turn():
    fit = sj.coxph("Surv(time, status) ~ age + celltype + karno", table("veteran"))
    close(sj.anova(fit), reference("models")["anova"])


def test_ridge():
    fit = sj.coxph("Surv(time, status) ~ age + karno", table("veteran"), ridge=500)
    expected = reference("models")["ridge"]
    close(fit.coef, expected["coef"])
    close(fit.vcov, expected["vcov"])
