import numpy as np
import pytest

import survjax as sj
from tests import literal
from tests.helpers import close, table

FORMULA = "Surv(time, status) ~ trt + age + celltype + karno"


def measures(found):
    return [found.D, found.Dx, found.V, found.Vw, found.V1, found.V2]


def test_veteran():
    fit = sj.coxph(FORMULA, table("veteran"), "breslow")
    close(measures(fit.explained_variation(baseline="breslow"))[:3], [0.3350, 0.2561, 0.2355], floor=5e-5)
    close(fit.explained_variation().V, 0.2374, floor=5e-5)


@pytest.mark.parametrize("formula", [FORMULA, "Surv(time, status) ~ karno + strata(celltype)"])
def test_new_data_up_to_tau_equals_the_papers_sums(formula):
    data = table("veteran")
    fit, new = sj.coxph(formula, data[::2]), data[1::2]
    time, event = np.minimum(new["time"].to_numpy(), 100), ((new["status"] == 1) & (new["time"] <= 100)).to_numpy()
    curves = fit.predict_survival(new, np.arange(101))
    expected = literal.explained_variation(lambda t: curves.estimate[:, t], time, event)
    close(measures(fit.explained_variation(100, "efron", data=new)), expected)
    close(measures(sj.explained_variation(formula, new, curves, tau=100)), expected)


def test_the_curve_over_time_holds_the_measures_for_each_tau():
    fit = sj.coxph(FORMULA, table("veteran"))
    close(
        fit.explained_variation().curve().loc[100, ["D", "Dx", "V", "Vw"]], measures(fit.explained_variation(100))[:4]
    )


def test_heuristic_shrinkage():
    data = table("veteran")
    fit = sj.coxph(FORMULA, data)
    factor = 1 - 6 / (2 * (fit.loglik - fit.loglik_null))
    fixed = sj.coxph("Surv(time, status) ~ offset(shrunk)", data.assign(shrunk=factor * fit.predict_linear()))
    close(measures(fit.explained_variation(shrinkage="heuristic")), measures(fixed.explained_variation()))


def test_bad_requests():
    data = table("veteran")
    with pytest.raises(ValueError, match="no events up to tau"):
        sj.coxph(FORMULA, data).explained_variation(0.5)
    with pytest.raises(ValueError, match="no start times"):
        sj.coxph("Surv(start, time, event) ~ x + g", table("random")).explained_variation()
    with pytest.raises(ValueError, match="never rise"):
        sj.explained_variation(FORMULA, data, np.tile([0.1, 0.9], (137, 1)), [1, 2])


def test_both_routes_agree_on_rows_that_outlive_a_curve_at_zero():
    data = table("veteran")
    fit, new = sj.coxph(FORMULA, data[data["time"] < 150]), data.assign(status=data["status"] * (data.index % 3 > 0))
    curves = fit.predict_survival(new, None, "kalbfleisch-prentice")
    assert not curves.estimate[:, -1].any()
    close(measures(sj.explained_variation(FORMULA, new, curves)), measures(fit.explained_variation(data=new)))


def test_marginal_and_partial_variation_equal_refits():
    data = sj.datasets.load("veteran")

    def V(terms):
        return sj.coxph(f"Surv(time, status) ~ {terms}", data).explained_variation(365).V

    found = sj.coxph("Surv(time, status) ~ karno * age + celltype", data).explained_variation_by_term(365)
    full = V("karno * age + celltype")
    close(found.loc["celltype"], [V("celltype"), full - V("karno * age")])
    close(found.loc["age"], [V("age"), full - V("karno + celltype")])
    close(found.loc["karno:age"], [V("karno * age"), full - V("karno + age + celltype")])
    close(sj.coxph("Surv(time, status) ~ karno", data).explained_variation_by_term(365), [V("karno")] * 2)


def test_the_kept_baseline_leaves_the_mean_subjects_curve_alone():
    data = sj.datasets.load("veteran")
    fit, new = sj.coxph("Surv(time, status) ~ karno", data), {"karno": data["karno"].mean() + np.array([0, 20])}
    cv, at_mean = fit.cross_validate(), fit.predict_survival(new, [50]).estimate[0, 0]
    kept = cv.predict_survival(new, [50], keep_baseline=True)
    close(kept.estimate, [at_mean, at_mean ** np.exp(20 * cv.shrinkage * fit.coef["karno"])])
    assert np.isnan(kept.lower).all()
