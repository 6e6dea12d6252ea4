"""Likelihoods by row, those of a network's outputs, and their curves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from survjax import core
from tests.core.contract import EDGES, by_period, rows
from tests.helpers import close, reference, small, table

THETA = np.array([0.3, -0.2])
LIKELIHOODS = {
    "cox_loglik": lambda r, **k: core.cox_loglik(r.eta(THETA), r.risk(), r.weights, **k),
    "fine_gray_loglik": lambda r, **k: core.fine_gray_loglik(r.eta(THETA), r.risk(), r.cause == 2, r.weights, **k),
    "parametric_loglik": lambda r, **k: core.parametric_loglik(r.eta(THETA), 0.1, r.time, r.cause, r.weights, **k),
    "piecewise_loglik": lambda r, **k: core.piecewise_loglik(THETA, np.eye(2), r.X, r.time, r.cause, r.weights, **k),
    "hazard_loglik": lambda r, **k: core.hazard_loglik(lambda t, x: x - t, r.X, r.time, r.cause, r.weights, **k),
    "discrete_hazard_loglik": lambda r, **k: core.discrete_hazard_loglik(
        by_period(THETA, r), np.minimum(r.time // 0.5, 2), r.cause, r.weights, **k
    ),
    "piecewise_hazard_loglik": lambda r, **k: core.piecewise_hazard_loglik(
        by_period(THETA, r), r.time, r.cause, EDGES, r.weights, **k
    ),
}


def test_every_likelihood_is_listed():
    assert set(LIKELIHOODS) == {name for name in core.__all__ if name.endswith("_loglik")} - {
        "sharded_cox_loglik"
    }  # see test_devices


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_terms_sum_to_the_likelihood_and_follow_their_rows(name):
    loglik, data, order = LIKELIHOODS[name], rows(padding=6), np.random.default_rng(0).permutation(36)
    terms = loglik(data, pointwise=True)
    close(terms.sum(), loglik(data))
    close(loglik(type(data)(*(part[order] for part in data)), pointwise=True), terms[order])
    assert terms.shape == (36,) and not terms[30:].any()
    if name not in ("cox_loglik", "fine_gray_loglik"):
        close(terms[:3], [loglik(data._replace(weights=data.weights * np.eye(36)[i])) for i in range(3)])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_deaths_term_is_its_eta_less_the_mean_log_denominator(ties):
    d = small()
    mass, expected = d["w"] * np.exp(d["x"]), np.zeros(12)
    for i in np.flatnonzero(d["e"]):
        at_risk, tied = (d["entry"] < d["t"][i]) & (d["t"] >= d["t"][i]), (d["t"] == d["t"][i]) & (d["e"] == 1)
        fractions = np.arange(tied.sum()) / tied.sum() * (ties == "efron")
        expected[i] = d["w"][i] * (d["x"][i] - np.log(mass[at_risk].sum() - fractions * mass[tied].sum()).mean())
    close(core.cox_loglik(d["x"], core.risk_sets(d["t"], d["e"], d["entry"]), d["w"], ties, pointwise=True), expected)


def test_maxima_are_those_of_rs_multinomial_and_poisson_regressions():
    data, expected, edges = table("mgus2"), reference("toolkit")["periods"], np.array([0, 24, 72, 144, np.inf])
    time, cause, age = data["time"].to_numpy(float), data["cause"].to_numpy(), (data["age"].to_numpy() - 70) / 10

    def linear(coef):
        return coef[None, :4] + age[:, None, None] * coef[None, 4:]

    period, start = np.searchsorted(edges[1:], time), np.full((5, 2), -1.0)
    fit = core.maximize_likelihood(lambda coef: core.discrete_hazard_loglik(linear(coef), period, cause), start)
    close(fit.coef, expected["logits"], floor=1e-5)
    close(fit.loglik, expected["loglik"], 1e-9)
    fit = core.maximize_likelihood(lambda coef: core.piecewise_hazard_loglik(linear(coef), time, cause, edges), start)
    close(fit.coef, expected["log_rates"])


def test_discrete_curves_hold_the_chances_that_the_likelihood_gives():
    logits = np.random.default_rng(1).normal(size=(1, 4, 2))
    curves, every = core.discrete_hazard_curves(logits), np.repeat(logits, 4, axis=0)
    chances = special.softmax(np.pad(logits[0], ((0, 0), (1, 0))), axis=1)
    close(curves.survival, chances[:, 0].cumprod())
    terms = [core.discrete_hazard_loglik(every, np.arange(4), np.full(4, k), pointwise=True) for k in range(3)]
    close(np.exp(terms[0]), curves.survival)
    close(np.exp(terms[1:]).cumsum(axis=1).T, curves.incidence)
    close(core.discrete_hazard_loglik(logits, [3], [0], entry=[2]), np.log(chances[2:, 0]).sum())
    close(core.discrete_hazard_curves(logits[:, :, 0]).survival, special.expit(-logits[0, :, 0]).cumprod())


def test_piecewise_curves_are_the_integrals_of_their_rates():
    rates, edges = np.array([[0.5, 0.1], [0, 0], [2, 1.5]]), np.array([0.0, 1, 2, 4])
    with np.errstate(divide="ignore"):
        log_rates, times = np.log(rates)[None], np.array([-1, 0, 0.3, 1, 1.5, 2.7, 4, 4.1, np.nan])
    curves = core.piecewise_hazard_curves(log_rates, edges, times)

    def survival(t):
        return np.exp(-np.diff(np.minimum(edges, max(t, 0))) @ rates.sum(axis=1))

    def incidence(t, k):
        return integrate.quad(
            lambda u: survival(u) * rates[np.searchsorted(edges[1:], u), k], 0, max(t, 0), points=[1, 2]
        )[0]

    close(curves.survival[0, :7], [survival(t) for t in times[:7]])
    close(curves.incidence[0, :7], [[incidence(t, k) for k in (0, 1)] for t in times[:7]])
    assert np.isnan(curves.survival[0, 7:]).all() and np.isnan(curves.incidence[0, 7:]).all()
    late = core.piecewise_hazard_loglik(log_rates, [2.7], [2], edges, start=[0.3])
    close(late, np.log(1.5 * survival(2.7) / survival(0.3)))
    close(core.piecewise_hazard_loglik(log_rates, [1.0], [1], edges), np.log(0.5 * survival(1)))
    assert core.piecewise_hazard_curves(log_rates, edges, 1.5).incidence.shape == (1, 2)


def test_times_outside_the_periods_and_disordered_edges_give_nan():
    zeros = np.zeros((1, 2))
    for time, edges in (([3.0], [0, 1, 2]), ([-1.0], [0, 1, 2]), ([1.0], [0, 3, 2]), ([np.inf], [0, 1, np.inf])):
        assert np.isnan(core.piecewise_hazard_loglik(zeros, time, [1], edges))
    assert np.isnan(core.piecewise_hazard_curves(zeros, [0, 3, 2], [0.5, 2.5]).survival).all()
    assert np.isnan(core.discrete_hazard_loglik(zeros, [0], [1], entry=[1]))
    with pytest.raises(ValueError, match="one more than the 2 periods"):
        core.piecewise_hazard_loglik(zeros, [1.0], [1], [0.0, 2])


def test_outputs_for_periods_that_a_row_never_reaches_spoil_no_gradient():
    outputs = jnp.array([[0.0, 1e4], [0, 0]], jnp.float32)
    for loglik in (
        lambda x: core.piecewise_hazard_loglik(x, [0.5, 3], [1, 0], [0, 1, np.inf]),
        lambda x: core.discrete_hazard_loglik(x, [0, 1], [1, 0]),
    ):
        value, gradient = jax.value_and_grad(loglik)(outputs)
        assert value.dtype == jnp.float32 and np.isfinite(gradient).all() and gradient[0, 1] == 0


def test_parametric_curves_are_scipys():
    eta, scale, times = np.array([[0.5], [1.0]]), np.array([[0.7], [1.3]]), np.array([-1, 0, 0.4, 3, np.inf])
    laws = {
        "weibull": stats.weibull_min(1 / scale, scale=np.exp(eta)),
        "lognormal": stats.lognorm(scale, scale=np.exp(eta)),
        "loglogistic": stats.fisk(1 / scale, scale=np.exp(eta)),
        "gaussian": stats.norm(eta, scale),
        "logistic": stats.logistic(eta, scale),
    }
    for dist, law in laws.items():
        close(core.parametric_survival(eta[:, 0], np.log(scale[:, 0]), times, dist), law.sf(times))


def test_a_bad_row_spoils_only_its_own_term():
    close(core.parametric_loglik([np.nan, 0], 0.0, [1, 1], [1, 1], pointwise=True), [np.nan, -1])
    close(core.discrete_hazard_loglik(np.zeros((2, 1)), [0, 5], [1, 1], pointwise=True), [np.log(0.5), np.nan])


def test_the_exponential_takes_no_scale():
    close(core.parametric_survival([0.0, 0], [0.0, 1], 2.0, "exponential"), [np.exp(-2), np.nan])
    assert np.isnan(core.parametric_loglik([0.0], 1.0, [2.0], [1], dist="exponential"))


def test_certain_failure_and_the_end_of_time():
    close(core.discrete_hazard_curves([[0, np.inf]]).survival, [0.5, 0])
    close(core.discrete_hazard_loglik([[0, np.inf]], [1], [1]), np.log(0.5))
    close(core.piecewise_hazard_curves(np.log([[[1, 3]]]), [0, np.inf], np.inf).incidence, [0.25, 0.75])
