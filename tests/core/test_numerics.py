"""The stand-ins for NumPy's and JAX's own functions give what those do."""

import jax
import numpy as np
import pytest

from survjax.core.numerics.arrays import count_up_to
from survjax.core.numerics.exponential import quick_exp
from survjax.core.risk.host_sort import host_order


def test_quick_exp_is_exp():
    x = np.concatenate([np.linspace(-708, 709, 20_001), np.linspace(-1, 1, 2001)])
    assert np.abs(np.asarray(jax.jit(quick_exp)(x)) / np.exp(x) - 1).max() < 1e-15
    assert np.isnan(jax.jit(quick_exp)(np.array([np.nan]))).all()


@pytest.mark.parametrize("n", [1, 2, 7, 8, 9])
def test_count_up_to_is_searchsorted_within_any_range(n):
    values, queries = np.arange(n) // 2 * 1.0, np.arange(-1, n, 0.5)
    low, high = np.triu_indices(n + 1)
    found = count_up_to(values, np.tile(queries, (len(low), 1)), low[:, None], high[:, None])
    assert np.array_equal(found, [a + np.searchsorted(values[a:b], queries, "right") for a, b in zip(low, high)])


N = 3000
TIMES = {
    "distinct": lambda rng: rng.normal(size=N),
    "tied": lambda rng: rng.integers(-5, 40, N),
    "float32": lambda rng: rng.exponential(size=N).astype(np.float32),
    "a few bits apart": lambda rng: rng.choice([-3.0, 1.0, 7.0], N) * (1 + rng.integers(0, 20_000, N) * 2.0**-52),
    "past float64": lambda rng: 2**62 + rng.integers(0, 500, N),
    "special": lambda rng: rng.choice([0.0, -0.0, np.inf, -np.inf, np.nan, -np.nan, 5e-324, -5e-324, 1.0], N),
}


@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.parametrize("labels", [None, [0, 3, 9], [-1.5, 2.0], ["b", "a"]])
def test_the_host_order_is_lexsort(kind, labels):
    rng = np.random.default_rng(0)
    time, goes_last, strata = TIMES[kind](rng), rng.random(N) < 0.3, labels and rng.choice(labels, N)
    keys = (goes_last, time) if labels is None else (goes_last, time, strata)
    assert np.array_equal(host_order(time, goes_last, strata), np.lexsort(keys))
