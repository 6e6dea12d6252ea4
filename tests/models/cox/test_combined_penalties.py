"""Firth's penalty, ridges, splines and frailties in pairs, against their definitions."""

import pickle
from itertools import combinations

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import survjax as sj
from tests.helpers import close, small

DATA = small()
TIME, EVENT = DATA["t"].to_numpy(), DATA["e"].to_numpy().astype(bool)
X = DATA[["x", "s"]].to_numpy(float)
CRITICAL = 3.841458820694124


def breslow(coef, columns=lambda time: X):
    """The log-likelihood and its information, for columns that may change with time."""
    loglik, information = 0, 0
    for i in np.flatnonzero(EVENT):
        now = columns(TIME[i])
        risks = np.exp(now @ coef) * (TIME[i] <= TIME)
        loglik += now[i] @ coef - np.log(risks.sum())
        information += np.cov(now.T, aweights=risks, ddof=0)
    return loglik, information


def exact(coef):
    """The same for discrete times: a sum over every set of rows that might have died."""
    loglik, information = 0, 0
    for time in np.unique(TIME[EVENT]):
        dead = X[EVENT & (time == TIME)]
        sums = np.array([sum(chosen) for chosen in combinations(X[time <= TIME], len(dead))])
        loglik += dead.sum(axis=0) @ coef - np.log(np.exp(sums @ coef).sum())
        information += np.cov(sums.T, aweights=np.exp(sums @ coef), ddof=0)
    return loglik, information


def firth(loglik, information, ridge=0):
    return loglik + np.linalg.slogdet(information + ridge * np.eye(len(information)))[1] / 2


def peak(objective, size=2):
    options = {"xatol": 1e-9, "fatol": 1e-14, "maxiter": 5000}
    return minimize(lambda coef: -objective(coef), np.full(size, 0.1), method="Nelder-Mead", options=options)


def slopes(objective, at):
    return np.array([objective(at + step) - objective(at - step) for step in 1e-5 * np.eye(len(at))]) / 2e-5


def with_log_time(time):
    return X * [1, np.log(time)]


FIRTH_WITH = {
    "ridge": ("x + s", {"ties": "breslow", "ridge": 2.0}, lambda b: firth(*breslow(b), 2) - b @ b),
    "tt": (
        "x + tt(s)",
        {"ties": "breslow", "tt": lambda x, t: x * jnp.log(t)},
        lambda b: firth(*breslow(b, with_log_time)),
    ),
    "exact": ("x + s", {"ties": "exact"}, lambda b: firth(*exact(b))),
}


@pytest.mark.parametrize("name", FIRTH_WITH)
def test_firth_s_estimate_and_limits_with_another_penalty_or_likelihood(name):
    terms, options, objective = FIRTH_WITH[name]
    fit, best = sj.coxph(f"Surv(t, e) ~ {terms}", DATA, firth=True, **options), peak(objective)
    close(fit.coef, best.x, 1e-6)
    for limit in np.log(fit.summary()[["lower", "upper"]].iloc[0].to_numpy(float)):
        held = peak(lambda other, limit=limit: objective(np.append(limit, other)), 1)
        close(2 * (held.fun - best.fun), CRITICAL, 1e-5)
    upper = fit.contrast(np.array([1.0, 1.0])).table["upper"].iloc[0]
    held = peak(lambda first: objective(np.append(first, np.log(upper) - first)), 1)
    close(2 * (held.fun - best.fun), CRITICAL, 1e-5)


def test_firth_s_estimate_with_a_spline_is_at_the_peak_of_both_penalties():
    fit = sj.coxph("Surv(t, e) ~ s + pspline(x, theta=0.8, nterm=3)", DATA, "breslow", firth=True)
    columns, ridge = fit._state.frame.X, fit._state.ridge
    assert np.count_nonzero(ridge) == len(ridge) - 2

    def objective(coef):
        return firth(*breslow(coef, lambda time: columns), ridge) - ridge @ coef**2 / 2

    assert (
        np.abs(slopes(objective, fit.coef.to_numpy())).max()
        < 1e-5
        < np.abs(slopes(objective, 0.99 * fit.coef.to_numpy())).max()
    )


def test_a_gamma_frailty_with_a_ridge_equals_its_definition():
    fit = sj.coxph("Surv(t, e) ~ x + s + frailty(g, theta=0.5)", DATA, "breslow", ridge=2.0)
    columns = np.column_stack([X, DATA["g"].to_numpy()[:, None] == np.array(list("abc"))])

    def objective(both):
        coef, effects = both[:2], both[2:]
        return breslow(both, lambda time: columns)[0] - coef @ coef + (effects - np.exp(effects)).sum() / 0.5

    close(fit.coef, peak(objective, 5).x[:2], 1e-6)


def test_firth_with_a_frailty_is_refused_with_the_reason():
    with pytest.raises(ValueError, match="bias of a maximum-likelihood"):
        sj.coxph("Surv(t, e) ~ x + frailty(g)", DATA, firth=True)


def test_a_pickle_of_a_firth_fit_with_tt_keeps_its_tables():
    terms, options, _ = FIRTH_WITH["tt"]
    fit = sj.coxph(f"Surv(t, e) ~ {terms}", DATA, firth=True, **options)
    copy = pickle.loads(pickle.dumps(fit))
    assert (str(copy), str(copy.report())) == (str(fit), str(fit.report()))
    close(copy.tests(), fit.tests())
