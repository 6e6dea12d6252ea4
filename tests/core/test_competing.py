import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

from survjax import core
from survjax.core.multistate.incidence import STEPS, incidence_errors, parts_of_step
from tests.helpers import close, table

RANDOM = table("random")
X, CAUSE, WEIGHTS = RANDOM[["x", "o"]].to_numpy(), RANDOM["cause"].to_numpy(), RANDOM["w"].to_numpy()
START, TIME = RANDOM["start"].to_numpy(float), RANDOM["time"].to_numpy(float)


def test_covariance_a5_is_the_inverse_of_minus_the_hessian():
    exposure = np.diff(np.clip([[0, 7, 99]], START[:, None], TIME[:, None]))
    fit = core.piecewise_fit(X, exposure, CAUSE, 2, WEIGHTS, robust=False)

    def loglik(parameters):
        return core.piecewise_loglik(parameters[:, :2], parameters[:, 2:], X, exposure, CAUSE, WEIGHTS)

    parameters = jnp.hstack([fit.intercept, fit.coef])
    close(loglik(parameters), fit.loglik.sum(), 1e-12)
    close(jax.grad(loglik)(parameters), np.zeros((2, 4)), floor=1e-9)
    for k, rows in enumerate(jax.hessian(loglik)(parameters)):
        close(fit.covariance[k], np.linalg.inv(-rows[:, k]), 1e-7)


def test_continuous_likelihood_equals_the_weibull_closed_form():
    shape, coef = np.array([0.5, 2.5]), np.array([[0.3, -1.0], [-0.2, 0.5]])
    found = core.hazard_loglik(
        lambda t, x: np.log(shape) + (shape - 1) * jnp.log(t) + coef @ x, X, TIME, CAUSE, WEIGHTS, start=START
    )
    log_rates = np.log(shape) + (shape - 1) * np.log(TIME[:, None]) + X @ coef.T
    integrals = (TIME[:, None] ** shape - START[:, None] ** shape) * np.exp(X @ coef.T)
    close(found, np.sum(WEIGHTS @ ((CAUSE[:, None] == [1, 2]) * log_rates - integrals)), 1e-10)


def test_crude_probability_equals_the_integral():
    rates, edges = np.array([[0.1, 0.3], [0.5, 0.05]]), np.array([0, 2, np.inf])

    def density(t, k):
        return rates[int(t > 2), k] * np.exp(-rates.sum(axis=1) @ np.diff(np.clip(edges, 1, t)))

    close(
        core.crude_probability(rates, edges, 1, 5), [quad(density, 1, 5, (k,), points=[2])[0] for k in range(2)], 1e-10
    )


@pytest.mark.parametrize("step", STEPS)
def test_incidence_errors_equal_the_delta_method_by_autodiff(step):
    rng = np.random.default_rng(0)
    increments, noise = rng.exponential(0.2, (7, 2)), rng.exponential(0.05, (7, 2, 2))
    slopes, root = rng.normal(size=(7, 2, 3)), rng.normal(size=(3, 3)) / 5

    def states(errors, parameters):
        moved = increments * jnp.exp(slopes @ (root @ parameters)) + jnp.einsum("ms,msk->mk", errors, noise)
        return jnp.column_stack(core.cumulative_incidence(moved, step))

    by_noise, by_parameter = jax.jacobian(states, (0, 1))(jnp.zeros((7, 2)), jnp.zeros(3))
    expected = np.sqrt((by_noise**2).sum(axis=(2, 3)) + (by_parameter**2).sum(axis=2))
    own, shared = jnp.asarray(noise), jnp.asarray(increments[:, :, None] * (slopes @ root))
    found = incidence_errors(
        jnp.asarray(increments),
        parts_of_step(step),
        (lambda k: own[:, k], 2, False),
        (lambda k: shared[..., k], 3, True),
    )
    close(np.column_stack(found), expected, 1e-10)


def test_simulated_failures_follow_the_incidence():
    intercept, coef, edges = np.log([[0.1, 0.4], [0.3, 0.1]]), np.array([[0.5], [-0.5]]), np.array([0.0, 1, 3])
    time, cause = core.simulate_piecewise(
        jax.random.key(0), intercept, coef, np.tile([[0.0], [1.0]], (40_000, 1, 1)), edges
    )
    rates = np.exp(intercept + coef * [0, 1]).T
    for t in (0.5, 2.0, 3.0):
        close(
            [np.mean((time <= t) & (cause == k)) for k in (1, 2)],
            core.crude_probability(rates, edges, 0, t),
            floor=0.008,
        )


def test_fine_gray_without_competing_events_is_cox():
    risk = core.risk_sets(TIME, CAUSE == 1)
    found, expected = core.fine_gray_fit(X, risk, 0 * CAUSE, WEIGHTS), core.cox_fit(X, risk, WEIGHTS, "breslow")
    close(found.coef, expected.coef, 1e-10)
    close(found.information, expected.information, 1e-10)


def test_fine_gray_information_is_the_hessian_of_its_likelihood():
    risk = core.risk_sets(TIME, CAUSE == 1)
    fit = core.fine_gray_fit(X, risk, CAUSE == 2, WEIGHTS)
    hessian = jax.hessian(lambda coef: core.fine_gray_loglik(X @ coef, risk, CAUSE == 2, WEIGHTS))(fit.coef)
    close(fit.information, -hessian, 1e-7)
