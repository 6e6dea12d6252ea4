import jax
import jax.numpy as jnp
import numpy as np
import pytest

from survjax import core
from survjax.core.cox.fit import cox_data, solve_cox
from survjax.core.cox.refits.blocks import is_diffuse, near, row_effects
from survjax.core.cox.refits.bootstrap import refit_cox, resampled_block
from survjax.core.inference.resampling import Scheme
from tests.helpers import close, simulated, table

RANDOM = table("random")
X, WEIGHTS, SUBJECT = RANDOM[["x", "o"]].to_numpy(), RANDOM["w"].to_numpy(), RANDOM["id"].to_numpy() - 1
RISK = [RANDOM[name].to_numpy() for name in ("time", "event", "start", "s")]


@pytest.mark.parametrize("method", ["one-step", pytest.param("fixed-information", marks=pytest.mark.slow)])
def test_taylor_forms_equal_the_derivatives_of_each_contribution(method):
    risk = core.risk_sets(*RISK)
    fit = core.cox_fit(X, risk, WEIGHTS)

    def contribution(coef, fold):
        return core.cox_loglik(X @ coef, risk, WEIGHTS) - core.cox_loglik(X @ coef, risk, WEIGHTS * (fold != SUBJECT))

    def expected(fold):
        own = jax.hessian(contribution)(fit.coef, fold) * (method == "one-step")
        coef = fit.coef + jnp.linalg.solve(-fit.information - own, jax.grad(contribution)(fit.coef, fold))
        return coef, contribution(coef, fold)

    found = core.cox_leave_out(X, risk, WEIGHTS, folds=SUBJECT, n_folds=40, method=method)
    for actual, wanted in zip(found, jax.jit(jax.vmap(expected))(jnp.arange(40))):
        close(actual, wanted, 1e-8)


@pytest.mark.parametrize("method", ["indicator", "storer-crowley"])
@pytest.mark.slow
def test_indicator_methods_are_one_newton_step_in_the_larger_model(method):
    data = simulated(25, digits=1)
    X, time, event = data[["x0", "x1"]].to_numpy(), data["time"].to_numpy(), data["event"].to_numpy()
    coef = core.cox_fit(X, core.risk_sets(time, event), ties="breslow").coef
    # Each row is cut just ahead of its end, so that an indicator can mark the moment of death.
    risk = core.risk_sets(np.append(time - 0.01, time), np.append(0 * event, event), np.append(0 * time, time - 0.01))

    def expected(row):
        own, at_death = jnp.tile(jnp.arange(25) == row, 2), np.append(0 * event, event)
        added = [own] if method == "indicator" else [own * (1 - at_death), own * at_death]
        design = jnp.column_stack([np.tile(X, (2, 1)), *added])

        def loglik(coef):
            return core.cox_loglik(design @ coef, risk, ties="breslow")

        start = jnp.pad(coef, (0, len(added)))
        return (start - jnp.linalg.pinv(jax.hessian(loglik)(start), 1e-10) @ jax.grad(loglik)(start))[:2]

    found = core.cox_leave_out(X, core.risk_sets(time, event), ties="breslow", method=method)
    close(found.coef, jax.jit(jax.vmap(expected))(jnp.arange(25)), 1e-7)


def test_null_contributions_without_censoring_are_minus_log_n():
    found = core.cox_leave_out(np.zeros((9, 1)), core.risk_sets(np.arange(9.0), np.ones(9)))
    close(found.contribution, np.full(9, -np.log(9)), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("has_rare_level", [False, True])
def test_a_large_bootstrap_takes_float32_steps_and_still_equals_newtons_method(has_rare_level):
    data = simulated(16_000, 10, digits=2)
    X, risk = data.filter(like="x").to_numpy(copy=True) / 4, core.risk_sets(data["time"], data["event"])
    X[:, 0] = np.isin(np.arange(len(X)), np.flatnonzero(data["event"])[:2]) if has_rare_level else X[:, 0]
    prepared = cox_data(X, risk)
    full = solve_cox(prepared)
    assert is_diffuse(row_effects(prepared, full)[1]) != has_rare_level
    found = core.cox_bootstrap(jax.random.key(0), X, risk, 64)
    scheme = Scheme(jax.random.key(0), np.arange(len(X)), np.int32(len(X)), "resample", 2 * len(X))
    coef, status = core.batch_map(refit_cox, np.arange(16), scheme, prepared, full, "efron")
    assert list(found.status[:16]) == list(status) and status.any() == has_rare_level
    assert np.abs((found.coef[:16] - coef)[status == 0] / np.sqrt(np.diag(full.covariance))[None]).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("late, method", [(False, "resample"), (True, "resample"), (True, "multiplier")])
def test_float32_steps_change_no_replicate(late, method, monkeypatch):
    data = simulated(400, 3, digits=1)
    risk = core.risk_sets(
        data["time"], data["event"], data["time"] * (data.index % 2) / 2 if late else None, data.index % 3
    )
    prepared = cox_data(data.filter(like="x").to_numpy(), risk, 1.0 + np.arange(400) % 2, ridge=0.5)
    full, scheme = solve_cox(prepared), Scheme(jax.random.key(0), np.arange(400), np.int32(400), method, 0)
    shared, found = (
        (scheme, row_effects(prepared, full)[0], near(full.coef, prepared), full, "efron", "efron", False),
        [],
    )
    for cells in (0, np.inf):
        monkeypatch.setattr("survjax.core.cox.refits.blocks._FLOAT32_FROM_CELLS", cells)
        found.append(jax.jit(lambda numbers: resampled_block(numbers, *shared))(np.arange(64)))
    assert not found[0][1].any() and (found[0][0] != found[1][0]).any()
    close(found[0][0], found[1][0], 0, 1e-7)
