"""Fine-Gray with strata and delayed entry."""

import jax
import numpy as np
import pytest

import survjax as sj
from survjax import core
from tests.helpers import close, reference, table

R = reference("extensions")
DATA = table("mgus2").assign(old=lambda d: d["age"] / 10, band=lambda d: np.digitize(d["age"], [60, 75]))
DATA["start"] = DATA["time"] // 3 * (DATA["id"] % 2 == 0)


def fitted(formula, data=DATA, **options):
    return sj.competing_risks(formula, data, model="fine-gray", **options)


def test_strata():
    own = fitted("Surv(time, cause) ~ old + sex + strata(band)")[1]
    close(own.coef, R["fine_gray_strata"]["coef"])
    close(own.vcov, R["fine_gray_strata"]["vcov"])
    close(own.hazard_ratio({"sex": "M"}, {"sex": "F"}).estimate, np.exp(own.coef.iloc[1]))
    close(own.test_terms()["chi2"], own.summary()["z"] ** 2)
    close(own.tests()["chi2"], own.contrast(np.eye(2)).chi2)
    with jax.enable_x64(True):
        risk = core.risk_sets(DATA["time"], DATA["cause"] == 1, strata=DATA["band"])
        eta = own._model.rows.X @ own.coef.to_numpy()
        close(core.fine_gray_loglik(eta, risk, DATA["cause"] == 2), own.loglik)


@pytest.mark.parametrize("cluster", [None, "family"])
def test_a_stratums_curve_is_that_of_its_own_rows(cluster):
    data = DATA.assign(family=DATA["id"] // 9 + 1000 * DATA["band"], o=DATA["old"] / 9)
    rows = data[data["band"] == 1]
    whole = fitted("Surv(time, cause) ~ offset(o) + strata(band)", data, cluster=cluster).predict_incidence(
        rows[:1], [60, 200]
    )
    alone = fitted("Surv(time, cause) ~ offset(o)", rows, cluster=cluster).predict_incidence(rows[:1], [60, 200])
    close(whole[1].estimate, alone[1].estimate)
    close(whole[1].se, alone[1].se, 0.02 if cluster else 1e-6)


def test_delayed_entry():
    fit, expected = fitted("Surv(start, time, cause) ~ old + sex"), R["fine_gray_entry"]
    close(fit[1].coef, expected["coef"])
    close(fit[1].vcov, expected["vcov"])
    close(1 - fit.predict_incidence(DATA[:1], [60, 200])[1].estimate, expected["estimate"])
