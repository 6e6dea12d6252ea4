"""Blocks of refits, by row and by array, against Newton's method one fit at a time."""

import jax
import numpy as np
import pytest

import survjax as sj
from survjax import core
from survjax.core.cox.fit import cox_data, cox_objective
from survjax.core.cox.refits import batched, blocks, by_array, by_row
from survjax.core.cox.refits.weightings import Weightings
from survjax.core.risk.terms import UNTIED, likelihood_terms, repeated_terms
from survjax.runtime.platforms import for_default_backend
from tests.helpers import close, simulated


@pytest.mark.parametrize("ties, has_copies", [(UNTIED, False), (UNTIED, True), ("efron", True), ("breslow", False)])
def test_both_kinds_of_pass_give_the_likelihoods_own_derivatives(ties, has_copies):
    rng, rows = np.random.default_rng(0), simulated(90, digits=None if ties == UNTIED else 0)
    risk = core.risk_sets(rows["time"], rows["event"], strata=np.arange(90) % 2)
    counts, coef = rng.poisson(1, (90, 64)) * 1.0, rng.normal(size=(64, 2)) / 3
    data = cox_data(rows[["x0", "x1"]].to_numpy(), risk, rng.integers(0, 4, 90) * 1.0, "breslow")

    @jax.jit
    def results(data):
        data = blocks.near(coef[0], data)
        refits = Weightings(counts * data.weights[:, None], counts if has_copies else None, ties)
        kept = Weightings((counts > 0) * data.weights[:, None], None, ties)
        found = [
            (
                p.expectation(refits, data)(coef),
                *p.curvature(coef, refits, data),
                p.log_denominators_lost(coef, kept, data),
            )
            for p in (by_row, by_array)
        ]
        weights = refits.weights[:, 5]
        terms = (
            repeated_terms(risk, weights, counts[:, 5], 200) if has_copies else likelihood_terms(risk, weights, ties)
        )
        return found, (weights * risk.event) @ data.X - cox_objective(
            coef[5], data._replace(weights=weights, terms=terms)
        ).score

    with for_default_backend():
        (looped, whole), expected = results(data)
    for actual, wanted in zip(looped, whole):
        close(actual, wanted, 1e-9, floor=1e-9)
    close(looped[0][5], expected, 1e-9)


DATA = simulated(300).assign(rare=lambda d: 1.0 * (d.index == d[d["event"]].sort_values("time").index[90]))
X = DATA[["x0", "x1", "rare"]].to_numpy()


@pytest.mark.slow
def test_the_fast_leave_out_is_the_plain_one_and_has_its_derivatives(monkeypatch):
    risk = core.risk_sets(DATA["time"], DATA["event"])

    def slope():
        return jax.grad(lambda ridge: core.cox_leave_out(X[:, :2], risk, ridge=ridge).contribution.sum())(1.0)

    fast = core.cox_leave_out(X, risk), jax.jit(core.cox_leave_out)(X, risk), slope()
    monkeypatch.setattr(batched, "_BLOCKS_FROM_ROWS", 10**6)
    plain = core.cox_leave_out(X, risk)
    assert (plain.status == core.Status.SINGULAR).sum() == 1
    for found in fast[:2]:
        assert np.array_equal(found.status, plain.status)
        close(found.contribution, plain.contribution, 1e-7, floor=1e-7)
        close(found.coef, plain.coef, 1e-6, floor=1e-6)
    close(fast[2], slope(), 1e-9)


@pytest.mark.filterwarnings("ignore::survjax.SurvjaxWarning")
@pytest.mark.parametrize("method, cluster", [("resample", None), ("multiplier", np.arange(300) // 3)])
def test_the_bootstrap_on_arrays_is_the_table_layers(method, cluster):
    expected = sj.coxph("Surv(time, event) ~ x0 + x1 + rare", DATA, cluster=cluster).bootstrap(70, 4, method=method)
    risk = core.risk_sets(DATA["time"], DATA["event"])
    found = core.cox_bootstrap(jax.random.key(4), X, risk, 70, cluster=cluster, method=method)
    assert np.array_equal(np.flatnonzero(found.status), expected.failed.index)
    assert (expected.n_failed > 15) == (method == "resample")
    close(found.se, expected.se, 1e-6)


@pytest.mark.slow
def test_the_bootstrap_in_float32():
    with jax.enable_x64(False):
        risk = core.risk_sets(DATA["time"], DATA["event"])
        found = core.cox_bootstrap(jax.random.key(0), X[:, :2], risk, 400)
        assert found.coef.dtype == np.float32 and not found.status.any()
        close(found.se, core.cox_fit(X[:, :2], risk).se, 0.2)
