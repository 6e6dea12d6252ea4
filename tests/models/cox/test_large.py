"""The routes that large tables take give what the plain ones do."""

import numpy as np
import pytest

import survjax as sj
from survjax.models.cox import large
from tests.helpers import close, simulated

DATA = simulated(20_000, digits=2).assign(
    s=np.arange(20_000) // 10, w=1 + np.arange(20_000) % 2, rare=np.isin(np.arange(20_000), [3, 50, 77, 901])
)


@pytest.mark.parametrize(
    "formula, is_guided",
    [
        ("Surv(time, event) ~ x0 + x1 + strata(s) + offset(x0 / 2)", True),
        ("Surv(start, time, event) ~ x0 + far", True),
        ("Surv(time, event) ~ x0 + rare", False),
    ],
)
def test_a_fit_that_starts_from_a_subsample(monkeypatch, formula, is_guided):
    data = DATA.assign(start=DATA["time"] * (DATA.index % 3) / 3 - 0.001, far=DATA["x1"] + 1e5)

    def fit():
        return sj.coxph(formula, data, weights="w", ridge=[3.0, 0])

    plain = fit()
    monkeypatch.setattr(large, "_FROM_CELLS", 0)
    guided = fit()
    assert np.isnan(guided._state.solution.start_score_test) == is_guided
    close(guided.summary()[["coef", "se"]], plain.summary()[["coef", "se"]], 1e-7)
    close(guided.tests()["chi2"], plain.tests()["chi2"], 1e-7)
    close(guided.predict_linear(data[:3]), plain.predict_linear(data[:3]), 1e-7)
