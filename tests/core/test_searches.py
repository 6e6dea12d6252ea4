"""The best of several searches, and the nested models that they pass through."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import survjax as sj
from survjax import core
from survjax.core.numerics import searches
from survjax.core.numerics.newton import Evaluation
from survjax.core.parametric import fit
from tests.helpers import close, table


def two_peaks(coef, height):
    def value(coef):
        return jnp.logaddexp(-jnp.sum((coef + 4) ** 2), height - jnp.sum((coef - 4) ** 2))

    return Evaluation(value(coef), jax.grad(value)(coef), -jax.hessian(value)(coef), jnp.ones(2))


@pytest.mark.parametrize("branch", ["cpu", "default"])
def test_the_higher_peak_is_taken_in_turn_or_in_a_batch(branch, monkeypatch):
    monkeypatch.setattr(searches, "by_platform", lambda *given, **branches: branches[branch](*given))
    plan = searches.Searches(jnp.array([[-3.0, -3], [3, 3], [5, 2]]), np.array([[[True, False], [True, True]]] * 3))
    found = searches.best_maximum(two_peaks, plan, jnp.array(2.0), 50)
    close([*found.coef, found.value, found.start_value], [4, 4, 2, 0], floor=1e-6)


def test_one_search_of_the_generalised_gamma_passes_through_the_gamma_fit(monkeypatch):
    def first_stage_of_the_last(*given, whole=fit.searches_of):
        plan = whole(*given)
        return searches.Searches(plan.coef[-1:], plan.free[-1:, [0, 0]], plan.ties[-1:, [0, 0]])

    data = table("gbsg")
    gamma = sj.survreg("Surv(rfstime, status) ~ hormon", data, "gamma")
    monkeypatch.setattr(fit, "searches_of", first_stage_of_the_last)
    found = core.parametric_fit(data[["hormon"]].to_numpy(float), data["rfstime"], data["status"], dist="gengamma")
    close(found.loglik, gamma.loglik)
