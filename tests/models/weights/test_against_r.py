"""Estimated weights, and what rests on them, against R: reference/make_weights.R, and numbers written here."""

import numpy as np
import pandas as pd
import pytest

import survjax as sj
from tests.helpers import close, reference, table

TERMS = "age + meno + size + factor(grade) + chemo + log(nodes) + log1p(pgr)"


def positive():
    data = table("rotterdam").query("nodes > 0")
    return data.assign(t=data["dtime"] + 1e-4 * np.arange(1, len(data) + 1))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("estimand", "expected"), [("ate", [-0.583137, 0.162747, 0.145989]), ("att", [-0.353966, 0.092040, 0.083022])]
)
def test_a_cox_model_has_the_errors_of_the_stacked_equations(estimand, expected):
    weights = sj.treatment_weights(f"hormon ~ {TERMS}", data := positive(), estimand)
    known, fit = (sj.coxph("Surv(dtime, death) ~ hormon", data, "breslow", own) for own in (weights.values, weights))
    close([fit.coef.item(), known.se.item(), fit.se.item()], expected, 0, 6e-7)
    close(weights.coef, reference("weights")["logistic"])
    assert "allowing for the estimation of the weights" in repr(fit) and "estimation" not in repr(known)


def test_the_multinomial_model():
    weights = sj.treatment_weights("size ~ age + log(nodes)", data := positive(), "overlap")
    close(p := weights.probabilities[:5], reference("weights")["multinomial"], 1e-5)
    own = p.to_numpy()[np.arange(5), p.columns.get_indexer(data["size"][:5])]
    close(weights.values[:5], 1 / own / (1 / p).sum(axis=1))


def test_doubly_robust_risks():
    fit = sj.coxph(f"Surv(t, death) ~ hormon + {TERMS}", data := positive())
    weights = sj.treatment_weights(f"hormon ~ {TERMS}", data)
    found, own = (
        fit.standardize("hormon", 1826.25, treatment=weights, censoring="~ hormon + age"),
        reference("weights")["risks"],
    )
    close([*found.table["estimate"], *found.table["se"], found.compare()["se"].iloc[0]], np.hstack([*own.values()]))
    assert "doubly robust" in repr(found)


@pytest.mark.filterwarnings("ignore:The arms overlap poorly")
def test_doubly_robust_incidences():
    """For several causes riskRegression takes a product for the curve of censoring too, which moves a fourth digit."""
    data = table("pbc")[:312]
    data = data.assign(t=data["time"] + 1e-4 * np.arange(1, 313), edema=1 * (data["edema"] > 0))
    fit = sj.competing_risks("Surv(t, status) ~ edema + age + log(bili)", data)
    weights = sj.treatment_weights("edema ~ age + log(bili)", data)
    found = fit.standardize("edema", [1000, 2000], cause=2, treatment=weights, censoring="~ age")
    own = reference("weights")["incidences"]
    close(found.table["estimate"], own["estimate"], 5e-4)
    close([*found.table["se"], *found.compare().loc["difference", "se"]], own["se"] + own["difference"], 2e-3)


def test_validation_under_a_model_of_censoring():
    """Score divides by n - 1, as we do, but takes the influence of the censoring's coefficients otherwise."""
    fit = sj.coxph(f"Surv(t, death) ~ hormon + {TERMS}", data := positive())
    found = fit.validate(data, 3000, censoring="~ hormon + age").table.set_index("measure")
    for name, (estimate, se) in reference("weights")["score"].items():
        close(found.loc[name, "estimate"], estimate)
        close(found.loc[name, "se"], se, 1e-4)


@pytest.mark.filterwarnings("ignore:The weight is over")
@pytest.mark.parametrize(("model", "terms"), [("cox", ""), ("logistic", " + start")])
def test_censoring_weights(model, terms):
    data = table("gbsg")[:300]
    data = data.assign(month=np.ceil(data["rfstime"] / 30), lost=1 - data["status"])
    rows = sj.split_intervals(data, range(1, 91), stop="month", status="lost")
    mixed = rows.sample(frac=1, random_state=0)
    found = sj.censoring_weights(f"Surv(start, month, lost) ~ age + hormon{terms}", mixed, "pid", model)
    close(found.values[rows.index][::199], reference("weights")[f"{model}_weights"])


def test_case_cohort_samples():
    data = table("rotterdam")
    data = data.assign(
        drawn=data["pid"] % 7 == 0, case=(data["death"] == 1) & (data["dtime"] < 1200), t=data["dtime"].clip(upper=1200)
    )
    sample, formula, own = data.query("case or drawn"), "Surv(t, case) ~ age + nodes", reference("weights")
    whole = data.assign(nodes=data["nodes"].where(data["case"] | data["drawn"]))
    for rows, size in (sample, len(data)), (whole, None):
        weights = sj.case_cohort_weights(rows, "case", "drawn", size)
        for name, robust in ("lin_ying", None), ("lin_ying_robust", True):
            fit = sj.coxph(formula, rows, weights=weights, robust=robust)
            close([fit.coef, fit.se], own[name], 5e-4)  # cch gives tied deaths an offset in place of weights
    weights = sj.case_cohort_weights(sample, "case", "drawn", data["meno"].value_counts(), strata="meno")
    fit = sj.coxph(formula, sample, weights=weights)
    close([fit.coef, fit.se], own["borgan"], 3e-3)  # here it divides the subcohort's part by one less than its size


def test_the_adjusted_log_rank_test_is_robincar2s():
    data = table("lung").assign(sex=lambda own: pd.Categorical(own["sex"], [2, 1]))
    with pytest.warns(sj.SurvjaxWarning, match="Dropped 47 rows"):
        found = sj.kaplan_meier("Surv(time, status == 2) ~ sex", data).logrank(covariates="~ `meal.cal` + age")
    close(found.hazard_ratio[["coef", "se"]], [0.48335, 0.18631], 0, 6e-6)
    close([found.z, found.chi2**0.5], [2.6858] * 2, 0, 6e-5)
