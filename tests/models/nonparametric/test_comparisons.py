"""Restricted means, numbers at risk, and tests between curves, against R."""

import numpy as np
import pytest

import survjax as sj
from tests.helpers import close, reference, table, trial

R, DATA = reference("extensions"), trial()


def test_restricted_means():
    km = sj.kaplan_meier("Surv(time, status) ~ celltype", DATA)
    close(km.restricted_mean(150)[["estimate", "se"]], R["restricted"])
    late = sj.kaplan_meier("Surv(start, time, status) ~ trt", DATA, "w")
    close(late.restricted_mean(300)[["estimate", "se"]], R["restricted_intervals"])
    breast = sj.kaplan_meier("Surv(rfstime / 365.25, status) ~ hormon", table("gbsg"))
    means, errors = np.array([3.462462, 3.871728]), np.array([0.084056, 0.103884])
    close(breast.restricted_mean(5)[["estimate", "se"]].T, [means, errors], 0, 1e-6)
    expected = [[np.diff(means)[0], np.hypot(*errors)], [means[1] / means[0], np.hypot(*errors / means)]]
    close(breast.compare_restricted_means(5)[["estimate", "se"]], expected, 0, 2e-6)
    with pytest.raises(ValueError, match="extend=True"):
        breast.restricted_mean(9)


def test_the_robust_error_of_a_difference_is_the_jackknifes():
    data = DATA.assign(arm=DATA.index % 2, family=DATA.index % 25)

    def difference(weights):
        km = sj.kaplan_meier("Surv(start, time, status) ~ arm", data, weights, "family")
        return km.compare_restricted_means(200).iloc[0]

    slopes = [
        difference(1 + 1e-6 * (data["family"] == k))["estimate"] - difference(None)["estimate"] for k in range(25)
    ]
    close(difference(None)["se"], np.linalg.norm(slopes) / 1e-6, 1e-5)


def test_numbers_at_risk():
    found = sj.kaplan_meier("Surv(time, status) ~ celltype", DATA).summary([0, 30, 100, 250])
    close(found[["n_at_risk", "n_events"]], R["counts"])
    late = sj.aalen_johansen("Surv(start, time, status) ~ 1", DATA).summary([50, 20])
    assert list(late["n_at_risk"]) == [((DATA["start"] < t) & (DATA["time"] >= t)).sum() for t in (50, 20)]


def test_trend_and_pairs():
    within = sj.kaplan_meier("Surv(time, status) ~ celltype + strata(trt)", DATA)
    close(within.logrank(trend=[1, 2, 4, 9]).chi2, R["trend"])
    km = sj.kaplan_meier("Surv(time, status) ~ celltype", DATA)
    close(km.pairwise_logrank()["chi2"], R["pairs"])
    close(np.transpose([km.pairwise_logrank(adjust=name)["p_adjusted"] for name in ("holm", "fdr")]), R["adjusted"])


def test_grays_test():
    data = table("mgus2").assign(band=lambda d: np.digitize(d["age"], [60, 75]))
    curves = sj.aalen_johansen("Surv(time, cause) ~ sex", data)
    close(curves.gray_test()["chi2"], R["gray"][0])
    close(R["gray"][0], [1.194508, 11.651259])
    close(sj.aalen_johansen("Surv(time, cause) ~ band + strata(sex)", data).gray_test(1)["chi2"], R["gray"][1])
    assert "lower" in str(curves) and "lower" in str(curves.predict_incidence(60))
    with pytest.raises(ValueError, match="no start times"):
        sj.aalen_johansen("Surv(start, time, status) ~ trt", DATA).gray_test()
