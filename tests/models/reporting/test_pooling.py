import numpy as np
import pytest

import survjax as sj
from survjax import core
from tests.helpers import close, reference, table
from tests.models.families import DATA, FAMILIES, cause_of

FORMULA = "Surv(time, status == 2) ~ age + log(chol) + factor(stage)"


def filled(k):
    """As make_reporting.R fills it."""
    data = table("pbc")
    for name in ("chol", "stage"):
        gaps, known = data[name].isna(), data[name].dropna().to_numpy()
        data.loc[gaps, name] = known[np.arange(1, gaps.sum() + 1) * (2 * k + 5) % len(known)]
    return data


TABLES = [filled(k) for k in range(1, 6)]


def fits(formula=FORMULA, **options):
    return [sj.coxph(formula, data, **options) for data in TABLES]


def test_equals_mice():
    pooled, expected = sj.pool(own := fits()), reference("reporting")
    close([pooled.coef, pooled.se**2], [expected["pool"]["estimate"], expected["pool"]["t"]])
    found = pooled.summary()[["df", "missing_information", "p_value"]].T
    close(found, [expected["pool"][name] for name in ("df", "fmi", "p")], 1e-5)
    for df, test in zip((None, np.inf), expected["D1"]):
        close(sj.pool(own, df).test_terms().loc["factor(stage)"], test, 1e-5)
    close(pooled.test_terms()["p_value"][:2], pooled.summary()["p_value"][:2])
    close(pooled.contrast({"log(chol)": 1}).table, pooled.summary().loc["log(chol)"])
    ratio = pooled.hazard_ratio({"chol": np.e}, {"chol": 1})
    close(ratio[:4], pooled.summary().loc["log(chol)", ["hazard_ratio", "lower", "upper", "p_value"]])


def test_standardised_risks_follow_the_same_rules():
    each = [fit.standardize({"chol": [200, 600]}, 2000) for fit in fits()]
    pooled = sj.pool(fits()).standardize({"chol": [200, 600]}, 2000)
    close(sj.pool(each).table, pooled.table)
    for read in (lambda own: own.table, lambda own: own.compare().loc["difference"]):
        estimates, errors = np.array([read(own)[["estimate", "se"]].T for own in each]).swapaxes(0, 1)
        variance = np.mean(errors**2, axis=0) + 1.2 * estimates.var(axis=0, ddof=1)
        close(read(pooled)[["estimate", "se"]].T, [estimates.mean(axis=0), variance**0.5])
        assert (read(pooled)["upper"] > estimates.mean(axis=0) + 1.97 * variance**0.5).all()
    with pytest.raises(ValueError, match="differ in their 'times'"):
        sj.pool([each[0], fits()[1].standardize({"chol": [200, 600]}, 1000)])
    with pytest.raises(ValueError, match="differ in their 'population'"):
        sj.pool([each[0], fits()[1].standardize({"chol": [200, 600]}, 2000, among={"stage": 4})])


@pytest.mark.parametrize("name", [name for name in FAMILIES if name not in ("Lasso", "Firth", "Penalised spline")])
def test_equal_fits_pool_to_themselves(name):
    fit = FAMILIES[name]()
    pooled = sj.pool([fit, fit], df=np.inf)
    close(pooled.summary()[["coef", "se", "lower", "p_value"]], fit.summary()[["coef", "se", "lower", "p_value"]])
    close(pooled.test_terms()["p_value"], fit.test_terms("wald")["p_value"])
    assert pooled.report().table.equals(fit.report().table)
    close(*(own.standardize({"z": 1}, 1, **cause_of(fit)).table for own in (pooled, fit)))


def test_the_core_agrees():
    own = fits()
    found = core.pool(np.array([fit.coef for fit in own]), np.array([fit.se**2 for fit in own]), 161 - 5)
    close([found.estimate, found.se, found.df], sj.pool(own).summary()[["coef", "se", "df"]].T, 1e-4)


@pytest.mark.parametrize(
    "term", ["rcs(chol, 3)", "ns(chol, 2)", "scale(chol)", "poly(chol, 2)", "I(chol - chol.mean())"]
)
def test_learnt_codings_are_refused(term):
    with pytest.raises(ValueError, match="other knots"):
        sj.pool(fits(f"Surv(time, status == 2) ~ age + {term}"))


def test_given_knots_are_pooled_and_tested():
    pooled = sj.pool(fits("Surv(time, status == 2) ~ rcs(age, 4) + rcs(chol, c(200, 300, 500))"))
    close(pooled.test_nonlinearity()["p_value"].iloc[1], pooled.summary()["p_value"].iloc[-1])


def test_other_models_are_refused():
    first, data = fits()[0], TABLES[1]
    others = {
        "columns": sj.coxph(FORMULA, data.assign(stage=data["stage"].clip(2))),
        "ties": sj.coxph(FORMULA, data, "breslow"),
        "strata": sj.coxph(f"{FORMULA} + strata(sex)", data),
        "response": sj.coxph(FORMULA.replace("== 2", "> 0"), data),
    }
    for name, other in others.items():
        with pytest.raises(ValueError, match=f"differ in their {name}"):
            sj.pool([first, other])
    for given in (first, [first]):
        with pytest.raises(ValueError, match="two or more"):
            sj.pool(given)
    with pytest.raises(TypeError, match="one kind"):
        sj.pool([FAMILIES["Lasso"](DATA)] * 2)
    with pytest.raises(ValueError, match="Impute every missing value"):
        sj.pool([first, sj.coxph(FORMULA, data[1:])])
