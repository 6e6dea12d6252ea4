"""The core loses no event, and gives no plausible number in place of one that it lacks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import survjax as sj
from survjax import core
from survjax.core.simulation import times as simulation
from tests.helpers import close, table


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


def test_codes_one_and_two_are_refused(float64):
    lung = table("lung")
    X, time, status = lung[["sex"]].to_numpy(float), lung["time"], lung["status"]
    for call in (
        lambda: core.risk_sets(time, status),
        lambda: core.parametric_fit(X, time, status),
        lambda: core.aft_data(X, time, status),
    ):
        with pytest.raises(ValueError, match=r"event == 2.*event > 0"):
            call()
    close(core.cox_fit(X, core.risk_sets(time, status == 2)).coef, -0.531, 0, 5e-4)


def test_an_event_in_a_row_of_no_length(float64):
    rows = np.array([1.0, 2, 3]), np.array([1, 1, 0]), np.array([1.0, 0, 0])
    with pytest.raises(ValueError, match="event would be lost"):
        core.risk_sets(*rows)
    traced = jax.jit(lambda weights, *rows: core.cox_loglik(jnp.zeros(3), core.risk_sets(*rows), weights))
    assert np.isnan(traced(np.ones(3), *rows))
    close(traced(np.array([0.0, 1, 1]), *rows), -np.log(2))


def test_a_curve_of_start_stop_rows_reaches_zero(float64):
    risk = core.risk_sets([1.0, 2, 3], [1, 1, 1], [0, 0, 0.5])
    close(core.kaplan_meier(risk).survival, [2 / 3, 1 / 3, 0])


def test_a_gradient_through_a_likelihood_of_integers(float64):
    def loglik(b, w, d):
        return jnp.sum(w * (d * b - jnp.arange(1, 5) * jnp.exp(b)))

    slopes = jax.grad(lambda w: core.maximize_likelihood(loglik, 0.0, w, jnp.array([1, 1, 1, 0])).coef)(jnp.ones(4))
    close(slopes, [7 / 30, 4 / 30, 1 / 30, -0.4])


def test_a_covariance_comes_with_its_names(float64):
    def loglik(theta):
        return -(theta["shape"] ** 2) / 2 - jnp.sum(theta["beta"] ** 2 / jnp.array([8, 18]))

    fit = core.maximize_likelihood(loglik, {"shape": 0.0, "beta": jnp.zeros(2)})
    assert dict(zip(fit.names, np.diag(fit.covariance))) == pytest.approx({"shape": 1, "beta[0]": 4, "beta[1]": 9})


def test_replicates_that_diverge_have_no_coefficients(float64):
    X, risk = np.array([[1.0], [0], [1], [0], [0], [1], [0], [0]]), core.risk_sets(np.arange(8.0), np.ones(8))
    boot = core.cox_bootstrap(jax.random.key(0), X, risk, 100)
    assert 0 < np.count_nonzero(boot.status) < 100 and (np.isnan(boot.coef[:, 0]) == (boot.status != 0)).all()
    close(boot.se, np.nanstd(boot.coef, ddof=1))


def test_a_statistic_that_moves_in_steps_has_no_standard_error(float64):
    def both(weights):
        values = jnp.arange(2.0, 11)
        return jnp.array(
            [values[jnp.argmax(jnp.cumsum(weights) > weights.sum() / 2)], weights @ values / weights.sum()]
        )

    with pytest.warns(sj.SurvjaxWarning, match="standard error are NaN"):
        found = core.infinitesimal_jackknife(both, 9).se
    for se in (found, jax.jit(lambda w: core.infinitesimal_jackknife(both, 9, w).se)(np.ones(9))):
        close(se, [np.nan, np.std(np.arange(9)) / 3])


def test_no_lifetime_is_zero_in_float32():
    key, size = jax.random.key(1), 2**23
    draws = (jax.random.exponential(jax.random.fold_in(key, k), (size,)) for k in range(9))
    key = jax.random.fold_in(key, next(k for k, own in enumerate(draws) if own.min() == 0))
    assert simulation.unit_exponential(key, (size,), jnp.float32).min() > 0
    assert core.simulate_times(key, core.Weibull(0.1), jnp.zeros(size)).min() > 0


def test_a_calendar_year_in_float32():
    rng, n = np.random.default_rng(0), 1000
    X = np.column_stack([2005.0 + rng.integers(10, size=n), rng.normal(size=n)])
    time, event = rng.exponential(size=n) * np.exp(-(X - [2005, 0]) @ [0.05, 0.5]), rng.random(n) < 0.7

    def exponential(b, X, time):
        return jnp.sum(event * (b[0] + X @ b[1:]) - time * jnp.exp(b[0] + X @ b[1:]))

    for fit in (
        lambda: core.maximize_likelihood(exponential, jnp.zeros(3), X, time),
        lambda: core.parametric_fit(X, time, event),
        lambda: core.cox_fit(X, core.risk_sets(time, event)),
    ):
        found = fit()
        with jax.enable_x64(True):
            exact = jax.tree.map(np.asarray, (own := fit(), own.se))
        assert found.status == core.Status.CONVERGED and found.coef.dtype == np.float32
        close((np.asarray(found.coef) - exact[0].coef) / exact[1], 0 * exact[1], 0, 0.02)
        close(found.se, exact[1], 2e-3)
    twice = core.maximize_likelihood(exponential, jnp.zeros(3), X[:, [1, 1]], time)
    assert twice.status == core.Status.SINGULAR and np.isnan(twice.se).tolist() == [False, False, True]
