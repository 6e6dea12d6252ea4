"""Input at the edges: a wide spread of eta, causes out of range, and the columns of a table."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import logsumexp

from survjax import core
from tests.helpers import close, small

FOUR = core.risk_sets([1.0, 2, 3, 4], [1, 1, 1, 1])
FAR = np.array([100, 0, 0, 0], np.float32)


def test_one_far_predictor_in_float32():
    value, gradient = jax.value_and_grad(core.cox_loglik)(FAR, FOUR)
    assert value.dtype == np.float32
    close([value, *gradient], [-1.791759, 0, 2 / 3, 1 / 6, -5 / 6], floor=1e-6)
    close(core.fine_gray_loglik(30 * FAR, FOUR, np.zeros(4)), -1.791759)
    close(core.cox_baseline(FAR, FOUR).cumulative_hazard, np.cumsum([0, 1 / 3, 1 / 2, 1]), floor=1e-6)
    close(core.cox_baseline(FAR, FOUR, None, "kalbfleisch-prentice").survival, [1, 2 / 3, 1 / 3, 0], floor=1e-5)
    close(core.cox_residuals(np.ones(1, np.float32), FAR[:, None], FOUR).martingale, gradient, floor=1e-6)


@pytest.mark.parametrize("method", ["efron", "kalbfleisch-prentice"])
def test_a_baseline_out_of_range_is_nan_and_not_wrong(method):
    assert np.isnan(core.cox_baseline(np.array([2000.0, 0, 0, 0]), FOUR, None, method).survival[1:]).all()


@pytest.mark.parametrize("dtype, spread", [(np.float32, 60), (np.float64, 2000), (np.float64, 1)])
@pytest.mark.parametrize("late", [False, True])
def test_the_likelihood_takes_any_spread(dtype, spread, late):
    rng, n = np.random.default_rng(1), 40
    time, event, strata = rng.integers(1, 9, n), rng.random(n) < 0.8, rng.integers(0, 2, n)
    start, eta = late * rng.integers(0, time), (spread * rng.normal(size=n)).astype(dtype)
    weights = rng.integers(0, 3, n).astype(dtype)
    expected, score = np.sum((weights * eta)[event], dtype=float), weights * event * 1.0
    for t, s in {*zip(time[event & (weights > 0)], strata[event & (weights > 0)])}:
        at_risk = (start < t) & (time >= t) & (strata == s) & (weights > 0)
        dies = at_risk & event & (time == t)
        for k in range(dies.sum()):
            logs = eta[at_risk] + np.log((weights * (1 - dies * k / dies.sum()))[at_risk])
            expected -= weights[dies].mean() * logsumexp(logs)
            score[at_risk] -= weights[dies].mean() * np.exp(logs - logsumexp(logs))
    risk = core.risk_sets(time, event, start if late else None, strata)
    value, gradient = jax.jit(jax.value_and_grad(core.cox_loglik))(eta, risk, weights)
    close([value, *gradient], [expected, *score], 1e-5, floor=1e-4)


@pytest.mark.parametrize("cause, is_known", [(0, True), (1, True), (2, False), (-1, False), (0.5, False)])
def test_a_cause_that_the_hazard_does_not_cover_gives_nan(cause, is_known):
    found = core.hazard_loglik(lambda t, x: jnp.zeros(1), np.zeros((2, 1)), [1.0, 2.0], np.array([1, cause]))
    close(found, -3 if is_known else np.nan)


def test_a_cluster_out_of_range_is_a_fault():
    data = small()
    rows = core.aft_data(data[["x"]], data["t"], data["e"])
    assert [core.aft_fit(rows, cluster=np.arange(12) + k).status for k in (0, 100)] == [0, core.Status.NON_FINITE]


def test_a_whole_curve_is_read_from_its_own_start():
    found = core.step_at(core.kaplan_meier(FOUR), FOUR, [0.5, 2])
    close([found.time, found.survival, found.variance], [[0.5, 2], [1, 0.5], [0, 0.25]])
    states = core.step_at(core.aalen_johansen(FOUR, np.array([1, 2, 1, 2]), 2), FOUR, [0.5, 3])
    close(np.column_stack(states), [[1, 0, 0], [0.25, 0.5, 0.25]])


@pytest.mark.parametrize("make", [pd.DataFrame, lambda data: pd.DataFrame(data).convert_dtypes(), pl.DataFrame])
def test_the_columns_of_a_table_are_taken_as_arrays(make):
    def results(column, matrix):
        risk = core.risk_sets(column("t"), column("e"), column("entry"), column("s"))
        return [
            core.concordance(column("x"), risk, weights=column("w")).estimate,
            core.cox_loglik(column("x"), risk),
            core.cox_fit(matrix, risk, offset=column("x")).loglik,
            core.hazard_loglik(lambda t, x: x, matrix, column("t"), column("cause")),
            core.batch_map(jnp.dot, matrix, np.ones(2)).sum(),
        ]

    data, plain = make(small().to_dict("list")), small()
    expected = results(lambda name: plain[name].to_numpy(), plain[["x", "w"]].to_numpy())
    close(results(data.__getitem__, data[["x", "w"]]), expected, 1e-12)
