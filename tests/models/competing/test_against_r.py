"""Competing risks against R's glm, coxph, survfit and cmprsk::crr."""

import numpy as np
import pytest

import survjax as sj
from tests.helpers import close, reference, table

R = reference("competing")


def over(name):
    return pytest.mark.parametrize("case", R[name], ids=lambda case: case["data"])


def test_intervals_equal_tmerge():
    close(table("visits")[list(R["intervals"])].sum(), list(R["intervals"].values()), 1e-12)


@over("models")
def test_piecewise_equals_poisson_regression(case):
    fit = sj.competing_risks(case["formula"], table(case["data"]), model="piecewise", cuts=case["cuts"])
    for cause, expected in enumerate(case["poisson"], start=1):
        close(fit[cause].coef, expected["coef"])
        close(fit[cause].vcov, expected["vcov"])


@over("models")
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cause_specific_cox(case, ties):
    data, expected = table(case["data"]), case["cox"][ties]
    fit = sj.competing_risks(case["formula"], data, ties=ties, step="exponential")
    close(fit.coef, expected["coef"])
    close(fit.vcov, expected["vcov"])
    close(sj.competing_risks(case["formula"], data, ties=ties, cluster="id").vcov, expected["robust"])
    curves = fit.predict_survival(data[:2], case["times"]), *fit.predict_incidence(data[:2], case["times"]).values()
    close(np.stack([curve.estimate.T for curve in curves], axis=2), expected["states"])


@over("models")
def test_shared_baseline_equals_cox_on_stacked_rows(case):
    fit = sj.competing_risks(case["formula"], table(case["data"]), model="shared-baseline")
    close(fit.coef, case["shared"]["coef"])
    close(fit.vcov, case["shared"]["vcov"])


@over("fine_gray")
def test_fine_gray_equals_crr(case):
    data = table(case["data"])
    fit = sj.competing_risks(case["formula"], data, model="fine-gray", censoring_groups=case["groups"] or None)
    for cause, expected in enumerate(case["fits"], start=1):
        close(fit[cause].coef, expected["coef"])
        close(fit[cause].vcov, expected["vcov"])
        close(fit[cause].loglik, expected["loglik"])
        close(fit.predict_incidence(data[:2], case["times"])[cause].estimate, expected["incidence"])


@over("aalen_johansen")
def test_aalen_johansen_equals_survfit(case):
    found = sj.aalen_johansen(case["formula"], table(case["data"]), id="id", weights=case["weights"] or None)
    curves = found.predict_survival(case["times"], interval="log"), *found.predict_incidence(case["times"]).values()
    for part in ("estimate", "se", "lower"):
        expected = np.nan_to_num(np.array(case[part], float))  # R has no limits for an incidence of 0
        close(np.column_stack([getattr(curve, part).ravel() for curve in curves]), expected)
