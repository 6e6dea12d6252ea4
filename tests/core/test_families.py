"""The parametric families as pure functions: their special functions, derivatives and batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import survjax as sj
from survjax import core
from survjax.core.numerics.special import exprel, log_gamma_survival
from tests.helpers import close, table

GBSG = table("gbsg")
X, TIME, EVENT = GBSG[["hormon"]].to_numpy(float), GBSG["rfstime"].to_numpy() / 365.25, GBSG["status"].to_numpy()
FORMULA = "Surv(rfstime / 365.25, status) ~ hormon"


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def scipy_s(q, w):
    if q == 0:
        return special.log_ndtr(-w)
    return np.log((special.gammaincc if q > 0 else special.gammainc)(q**-2, np.exp(q * w) / q**2))


def test_the_incomplete_gamma_function_and_two_derivatives_through_q_of_0():
    w, step = np.array([-3.1, -1, 0, 0.4, 1.7, 2.9, 3.1]), 1e-3

    @jax.jit
    def ours(q):
        slope = jax.vmap(jax.grad(log_gamma_survival), (None, 0))
        return log_gamma_survival(q, w), slope(q, w), jax.jacrev(slope)(q, w)

    for q in -3.0, -1.0, -0.101, -0.099, 0.0, 0.02, 0.099, 0.101, 0.2, 0.5, 1.0, 1.5:
        values = np.array([scipy_s(q + k * step, w) for k in (-2, -1, 0, 1, 2)])
        value, slope, curvature = ours(q)
        close(value, values[2], 1e-11)
        close(slope, [1, -8, 0, 8, -1] @ values / (12 * step), 1e-7, floor=1e-9)
        close(curvature, [-1, 16, -30, 16, -1] @ values / (12 * step**2), 1e-4, floor=1e-6)
    close([jax.hessian(exprel)(x) for x in (0.0, 1e-9)], [1 / 3] * 2)


@pytest.mark.filterwarnings("ignore:.*follow-up is too short")
def test_the_core_fits_what_the_table_layer_does_and_its_likelihood_agrees():
    def same(found, fit, loglik, survival):
        close([*found.coef, found.loglik, loglik], [*fit.full_coef, fit.loglik, fit.loglik])
        close(found.covariance, fit.full_vcov)
        close(survival[:3], fit.predict_survival(GBSG[:3], [0, 2, np.inf]).estimate)

    def at(eta, second, dist, **options):
        loglik = core.parametric_loglik(eta, second, TIME, EVENT, None, dist, **options)
        return loglik, core.parametric_survival(eta, second, np.array([0, 2, np.inf]), dist, **options)

    b = (found := core.parametric_fit(X, TIME, EVENT, dist="gengamma", covariates={"scale": GBSG[["hormon"]]})).coef
    fit = sj.survreg(FORMULA, GBSG, "gengamma", covariates={"scale": "~ hormon"})
    same(found, fit, *at(b[0] + b[1] * X[:, 0], b[3] + b[2] * X[:, 0], "gengamma", more=b[4:]))
    b = (found := core.parametric_fit(X, TIME, EVENT, cure=X, mixture=False)).coef
    fit = sj.survreg(FORMULA, GBSG, cure="~ hormon", mixture=False)
    same(found, fit, *at(b[0] + b[1] * X[:, 0], b[3], "weibull", cure=b[4] + b[2] * X[:, 0], mixture=False))
    fit = sj.royston_parmar(FORMULA, GBSG, 2, "odds", varying="hormon")
    b = (found := core.parametric_fit(X, TIME, EVENT, dist="odds", knots=fit.knots, varying=[0])).coef
    gamma = b[None, 4:] + X * b[None, 1:3]
    same(found, fit, *at(b[3] + b[0] * X[:, 0], gamma[:, 0], "odds", more=gamma[:, 1:], knots=fit.knots))


@pytest.mark.slow
def test_searches_batch_and_have_derivatives():
    def fit(weights):
        return core.parametric_fit(X, TIME, EVENT, weights, "gengamma", robust=False).coef

    weights = np.random.default_rng(0).exponential(size=(2, len(X)))
    close(jax.vmap(fit)(weights)[1], fit(weights[1]))
    close(jax.jacrev(fit)(np.ones(len(X))).T[:, :2], sj.survreg(FORMULA, GBSG, "gengamma").influence())
    with jax.enable_x64(False):
        rough = core.parametric_fit(jnp.asarray(X), TIME, EVENT, dist="gengamma")
    assert rough.status == 0 and rough.coef.dtype == np.float32
    close(rough.coef, fit(np.ones(len(X))), 1e-2)
