"""Group-sequential bounds against published ones, and against the normal distribution's own integrals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from survjax import core
from tests.helpers import close


def test_the_bounds_of_east():
    """It prints 2.6606 and 2.2799. SciPy's quad and brentq give the further digits."""
    close(core.spending_bounds([176 / 235, 1], 0.0125), [2.66061808, 2.27984961], 1e-8)
    with jax.enable_x64(False):
        close(core.spending_bounds([176 / 235, 1], 0.0125), [2.6606, 2.2799], 1e-4)


@pytest.mark.parametrize(
    "fractions, spending, sides, spent",
    [
        ([0.2, 0.99, 1.0], "pocock", 1, lambda t: 0.05 * np.log(1 + (np.e - 1) * t)),
        ([0.3, 0.6, 1.1], lambda t: t**2, 2, lambda t: 0.05 * np.minimum(t, 1) ** 2),
        ([0.3, 0.6, 0.9], lambda t: 0.05 * t * (t > 0.5), 1, lambda t: 0.05 * t * (t > 0.5)),
    ],
)
def test_each_look_spends_what_it_should(fractions, spending, sides, spent):
    t, bounds = np.array(fractions), np.asarray(core.spending_bounds(fractions, 0.05, spending, sides=sides))
    correlation = np.sqrt(np.minimum.outer(t, t) / np.maximum.outer(t, t))
    for looks in (2, 3):
        high, own = np.minimum(bounds[:looks], 30), correlation[:looks, :looks]
        low = -high if sides == 2 else np.full(looks, -30)
        stays = stats.multivariate_normal.cdf(high, cov=own, lower_limit=low, abseps=1e-6, releps=0, maxpts=10**6)
        close(1 - stays, spent(t)[looks - 1], floor=1e-5)


def test_bad_fractions_are_refused_or_spoil_only_their_own_trial():
    for *arguments, match in (
        ([1, 0.5], "fractions"),
        ([100, 200], "planned number"),
        ([0.5, 1], 5, "alpha"),
        ([1], 0.025, lambda t: t / 20, "either 1"),
    ):
        with pytest.raises(ValueError, match=match):
            core.spending_bounds(*arguments)
    found = jax.vmap(core.spending_bounds)(jnp.array([[0.5, 1], [1, 1]]))
    assert np.isnan(found).tolist() == [[False, False], [True, True]]
