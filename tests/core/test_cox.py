import jax
import jax.numpy as jnp
import numpy as np
import pytest

from survjax import core
from survjax.core.cox.fit import cox_data, cox_objective
from tests import literal
from tests.helpers import close, reference, simulated, small, table

RANDOM = table("random")
X = np.column_stack([RANDOM["x"], RANDOM["g"] == "b", RANDOM["g"] == "c"]).astype(float)
TIME, EVENT, START = RANDOM["time"].to_numpy(float), RANDOM["event"].to_numpy(bool), RANDOM["start"].to_numpy(float)
STRATA, WEIGHTS = RANDOM["s"].to_numpy(), RANDOM["w"].to_numpy()
COEF = np.array([0.3, -0.2, 0.5])

layouts = pytest.mark.parametrize("start, strata", [(None, None), (START, STRATA)], ids=["plain", "start and strata"])
rules = pytest.mark.parametrize("ties", ["efron", "breslow"])


@layouts
@rules
def test_likelihood_and_its_closed_form_derivatives(start, strata, ties):
    risk, weights = core.risk_sets(TIME, EVENT, start, strata), WEIGHTS * (np.arange(len(TIME)) % 7 > 0)

    def loglik(coef):
        return core.cox_loglik(X @ coef, risk, weights, ties)

    found = jax.jit(cox_objective)(COEF, cox_data(X, risk, weights, ties))
    close(
        [loglik(COEF), found.value],
        [literal.cox_loglik(X @ COEF, TIME, EVENT, start, strata, weights, ties)] * 2,
        1e-12,
    )
    close(found.score, jax.jit(jax.grad(loglik))(COEF), 1e-10)
    close(found.information, -jax.jit(jax.hessian(loglik))(COEF), 1e-10)


@layouts
@rules
def test_large_fits_in_blocks_equal_the_plain_computation(start, strata, ties):
    rng, n = np.random.default_rng(0), 2**14
    X, time, weights = rng.normal(size=(n, 3)), rng.exponential(size=n).round(2) + 0.01, rng.integers(0, 3, n) * 1.0
    start = None if start is None else time * rng.uniform(size=n)
    strata = None if strata is None else rng.integers(0, 40, n)
    risk = core.risk_sets(time, rng.uniform(size=n) < 0.7, start, strata)
    expected = jax.jit(jax.hessian(lambda coef: core.cox_loglik(X @ coef, risk, weights, ties)))(COEF)
    close(jax.jit(cox_objective)(COEF, cox_data(X, risk, weights, ties)).information, -expected, 1e-9)


@layouts
def test_risk_sets_built_on_the_device_equal_those_from_the_host(start, strata):
    on_host, traced = (build(TIME, EVENT, start, strata) for build in (core.risk_sets, jax.jit(core.risk_sets)))
    for expected, found in zip(jax.tree.leaves(on_host), jax.tree.leaves(traced)):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("change", ["row order", "time scale", "covariate shift", "covariate scale", "padding"])
def test_invariance(change):
    arrays, factor = [X, TIME, EVENT, START, STRATA, WEIGHTS], 1
    if change == "row order":
        order = np.random.default_rng(0).permutation(len(X))
        arrays = [values[order] for values in arrays]
    elif change == "time scale":
        arrays[1], arrays[3] = TIME / 365.25, START / 365.25
    elif change == "covariate shift":
        arrays[0] = X + 1e6
    elif change == "covariate scale":
        factor = np.array([1e8, 1e-8, 1])
        arrays[0] = X * factor
    else:
        arrays = [np.concatenate([values, values[:9]]) for values in arrays]
        arrays[0][-9:], arrays[5][-9:] = np.nan, 0
    expected = core.cox_fit(X, core.risk_sets(TIME, EVENT, START, STRATA), WEIGHTS)
    found = core.cox_fit(arrays[0], core.risk_sets(*arrays[1:5]), arrays[5])
    close(found.coef * factor, expected.coef, 1e-8)
    close(found.loglik, expected.loglik, 1e-10)


def test_each_member_of_a_batch_has_its_own_status():
    t, e, x = (small()[name].to_numpy(float) for name in "tex")
    members = [(x, e), (x, 0 * e), (1.0 * (t <= 5), e), (0 * x, e), (np.append(x[1:], np.nan), e)]
    fits = jax.vmap(lambda x, e: core.cox_fit(x[:, None], core.risk_sets(t, e)))(*map(np.stack, zip(*members)))
    names = [core.Status(int(code)).name for code in fits.status]
    assert names == ["CONVERGED", "NO_EVENTS", "INFINITE_COEFFICIENT", "SINGULAR", "NON_FINITE"]
    close(fits.coef[0], 0.67390888)
    assert core.cox_fit(x[:, None], core.risk_sets(t, e), max_iter=1).status == core.Status.ITERATION_LIMIT


@pytest.mark.parametrize("huge", ["late entrant", "other stratum"])
def test_a_huge_risk_elsewhere_cancels_nothing(huge):
    time, event, eta = np.arange(1.0, 7), np.array([1, 1, 1, 0, 1, 1], bool), np.array([0.1, 0.5, -0.3, 0, 35, 34])
    layout = {"start": np.array([0, 0, 0, 0, 4.5, 4.5])} if huge == "late entrant" else {"strata": time > 4}
    close(
        core.cox_loglik(eta, core.risk_sets(time, event, **layout)),
        literal.cox_loglik(eta, time, event, **layout),
        1e-12,
    )


def test_the_gradient_in_the_weights_is_the_dfbeta_of_r():
    case = next(c for c in reference("cox") if c["options"]["ties"] == "breslow")
    risk = core.risk_sets(TIME, EVENT)
    for derivative in (jax.jacrev, jax.jacfwd):
        found = derivative(lambda weights: core.cox_fit(X, risk, weights, "breslow").coef)(np.ones(len(X)))
        close(found.T[:: len(X) // 8], case["residuals"]["dfbeta"])


def test_float32_keeps_close_times_apart_and_stays_near_float64():
    data = simulated(2000, 3)
    arrays = data[["x0", "x1", "x2"]].to_numpy(), 1000 + data["time"].to_numpy() / 1000, data["event"].to_numpy()
    expected = core.cox_fit(arrays[0], core.risk_sets(*arrays[1:]))
    with jax.enable_x64(False):
        found = core.cox_fit(arrays[0], core.risk_sets(*arrays[1:]))
    assert found.coef.dtype == jnp.float32 and found.status == 0
    close(found.coef, expected.coef, 1e-4)


def test_lbfgs_equals_newton_with_more_columns_than_rows():
    wide, risk = np.random.default_rng(0).normal(size=(len(X), 200)), core.risk_sets(TIME, EVENT)
    found, expected = core.cox_fit_lbfgs(wide, risk, ridge=20.0), core.cox_fit(wide, risk, ridge=20.0)
    assert found.status == 0
    close(found.coef, expected.coef, floor=1e-7)
    close(found.loglik, expected.loglik)


def test_kalbfleisch_prentice_solves_colletts_equation_at_tied_times():
    event, eta = EVENT | (TIME.max() == TIME), X @ COEF
    risk = core.risk_sets(TIME, event)
    times = np.unique(TIME[event])
    survival = np.asarray(
        core.step_at(core.cox_baseline(eta, risk, method="kalbfleisch-prentice").survival, risk, times)
    )
    assert survival[-1] == 0
    for t, xi in zip(times[:-1], survival / np.append(1, survival[:-1])):
        dying = np.exp(eta[event & (t == TIME)])
        close(np.sum(dying / (1 - xi**dying)), np.exp(eta[t <= TIME]).sum(), 1e-10)
