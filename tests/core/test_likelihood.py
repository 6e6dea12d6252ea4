"""`maximize_likelihood`, and the standard errors of core fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import survjax as sj
from survjax import core
from survjax.core import Status
from tests.helpers import close, small

VETERAN = sj.datasets.load("veteran")


def weibull(theta, karno, time, event):
    z = (jnp.log(time) - theta["mean"][0] - theta["mean"][1] * karno) / jnp.exp(theta["log_scale"])
    return jnp.sum(event * (z - theta["log_scale"] - jnp.log(time)) - jnp.exp(z))


@pytest.mark.parametrize("start", [0.0, 20.0])
def test_a_weibull_model_equals_survreg(start):
    """R: survreg(Surv(time, status) ~ karno, veteran)."""
    init = {"mean": [start, 0], "log_scale": 0}
    fit = core.maximize_likelihood(weibull, init, VETERAN["karno"], VETERAN["time"], VETERAN["status"])
    assert fit.status == Status.CONVERGED
    close([*fit.coef["mean"], fit.coef["log_scale"], fit.loglik], [2.64471612, 0.034985792, 0.0222356704, -726.036073])
    close([*fit.se["mean"], fit.se["log_scale"]], [0.295614722, 0.00482079741, 0.0649139107])


def cauchy(location, x):
    return -jnp.sum(jnp.log1p((x - location) ** 2))


def test_where_the_likelihood_is_not_concave():
    x, starts = np.array([-1.0, 0.2, 0.5, 1.4]), np.array([-1e4, -30, 3, 300])
    expected = optimize.brentq(jax.jit(jax.grad(cauchy)), -1, 1, (x,), xtol=1e-14)
    fits = jax.vmap(core.maximize_likelihood, (None, 0, None))(cauchy, starts, x)
    assert not fits.status.any()
    close([fits.coef, fits.se], [[expected] * 4, [(-jax.hessian(cauchy)(expected, x)) ** -0.5] * 4], 1e-7)
    at_minimum = core.maximize_likelihood(cauchy, 0.0, np.array([-3.0, 3]))
    assert at_minimum.status == Status.CONVERGED
    close(abs(at_minimum.coef), 8**0.5)


@pytest.mark.parametrize(
    "loglik, start, status",
    [
        (lambda b: -((1 - b[0]) ** 2) - 100 * (b[1] - b[0] ** 2) ** 2, [-1.2, 1], Status.CONVERGED),
        (lambda b: jnp.sum(b - jnp.exp(b)), [-800.0, 5], Status.CONVERGED),
        (lambda b: -jnp.logaddexp(0, -b[0]) - (b[1] - 1) ** 2 - 1, [0, 0], Status.INFINITE_COEFFICIENT),
        (lambda b: -((b[0] + b[1] - 1) ** 2), [0, 0], Status.SINGULAR),
        (lambda b: jnp.log(b[0]) - b[1] ** 2, [-1, 0], Status.NON_FINITE),
    ],
)
def test_statuses(loglik, start, status):
    fit = core.maximize_likelihood(loglik, start)
    assert fit.status == status and np.isfinite(fit.se).all() == (status == Status.CONVERGED)


def test_a_likelihood_with_no_maximum_never_passes_for_converged():
    assert core.maximize_likelihood(lambda b: b[0] ** 2 - b[1] ** 2, [0, 0]).status != Status.CONVERGED
    with pytest.raises(ValueError, match="one number"):
        core.maximize_likelihood(lambda b: -(b**2), [0, 0])


def test_core_fits_give_the_table_layers_standard_errors():
    data = small().assign(twice=lambda d: 2 * d["x"])
    X, first = data[["x", "s"]], core.risk_sets(data["t"], data["cause"] == 1)
    close(core.cox_fit(X, first).se, sj.coxph("Surv(t, cause == 1) ~ x + s", data).se)
    assert np.isnan(core.cox_fit(data[["x", "twice"]], first).se).tolist() == [False, True]
    models = {
        name: sj.competing_risks("Surv(t, cause) ~ x + s", data, model=name)[1] for name in ("fine-gray", "piecewise")
    }
    close(core.fine_gray_fit(X, first, data["cause"] == 2).se, models["fine-gray"].se)
    close(core.piecewise_fit(X, data["t"], data["cause"], 2).se[0], models["piecewise"].se[1:])
