"""What a newcomer gets wrong gives an error that says so, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from survjax import core

TIME, EVENT, X = np.arange(1.0, 5), np.array([1, 0, 1, 1]), np.array([[0.0], [1], [1], [0]])


@pytest.mark.parametrize(
    ("call", "error", "cure"),
    [
        (lambda: core.cox_fit(X, TIME, EVENT), TypeError, "risk_sets"),
        (lambda: core.kaplan_meier(TIME, EVENT), TypeError, "risk_sets"),
        (lambda: core.aft_fit(X), TypeError, "aft_data"),
        (lambda: core.cox_fit(X[:, 0], core.risk_sets(TIME, EVENT)), ValueError, r"x\[:, None\]"),
        (lambda: core.cox_loglik(pd.Series([1.0, pd.NA, 0, 1]), core.risk_sets(TIME, EVENT)), ValueError, "na_value"),
        (lambda: core.simulate_times(jax.random.key(0), core.Weibull, TIME), TypeError, r"Weibull\(1.5\)"),
    ],
)
def test_the_error_names_the_cure(call, error, cure):
    with pytest.raises(error, match=cure):
        call()


@pytest.mark.parametrize(
    "baseline",
    [
        core.Exponential(-1.0),
        core.Weibull(-2.0),
        core.Weibull(2.0, -1.0),
        core.Gompertz(0.1, -1.0),
        core.LogNormal(0.0, -1.0),
        core.PiecewiseExponential([1.0, -1.0], [1.0]),
        core.PiecewiseExponential([1.0, 1.0, 1.0], [2.0, 1.0]),
        lambda t: jnp.exp(-t),
    ],
)
def test_an_impossible_baseline_gives_no_times(baseline):
    assert np.isnan(core.simulate_times(jax.random.key(0), baseline, np.zeros(4))).all()
