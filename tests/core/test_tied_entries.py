"""Rows that end at one time but enter at different ones keep their own time at risk."""

import jax
import numpy as np
import pytest

from survjax import core
from tests.helpers import close

RNG, N = np.random.default_rng(0), 60
START = RNG.integers(0, 4, N) * 1.0
STOP, EVENT = START + RNG.integers(1, 6, N), RNG.random(N) < 0.6
ARM, WEIGHTS = np.arange(N) % 2, RNG.uniform(0.5, 2, N)
each = pytest.mark.parametrize("strata", [None, np.arange(N) // 30], ids=["whole", "strata"])


@each
def test_the_restricted_means_influence_is_its_derivative(strata):
    risk = core.risk_sets(STOP, EVENT, START, strata)
    expected = core.influence(lambda w: core.restricted_mean(risk, 5.0, w).estimate.sum(), N, WEIGHTS)
    close(core.restricted_mean(risk, 5.0, WEIGHTS).influence, expected, floor=1e-12)


@each
def test_pseudo_values_follow_from_the_curves_derivative(strata):
    risk, size = core.risk_sets(STOP, EVENT, START, strata), N if strata is None else N // 2
    codes = np.zeros(N, int) if strata is None else strata
    last = [np.flatnonzero((codes[risk.order] == k) & (risk.time <= 4))[-1] for k in codes]
    found = core.infinitesimal_jackknife(lambda w: 1 - core.kaplan_meier(risk, w).survival[np.array(last)], N)
    close(core.pseudo_values(risk, [4.0])[:, 0], found.estimate + size * np.diag(found.influence), floor=1e-12)


@each
def test_the_robust_logrank_variance_is_that_of_its_derivative(strata):
    risk, groups = core.risk_sets(STOP, EVENT, START, strata), jax.nn.one_hot(ARM, 2)

    def score(weights):
        found = core.logrank(groups, risk, weights)
        return (found.observed - found.expected)[0]

    expected = core.infinitesimal_jackknife(score, N, WEIGHTS, cluster=np.arange(N) // 3).se
    close(core.logrank(groups, risk, WEIGHTS, cluster=np.arange(N) // 3).se[0], expected)
