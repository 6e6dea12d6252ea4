"""The faster stand-ins for NumPy's and JAX's own functions give what those do."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from survjax.core.numerics.arrays import count_up_to
from survjax.core.numerics.exponential import quick_exp
from survjax.core.numerics.scan import running_sum
from survjax.core.risk.host_sort import host_order
from survjax.runtime.draws import quick_key
from survjax.runtime.platforms import by_platform, for_default_backend
from tests.helpers import close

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


@pytest.mark.parametrize("dtype", ["uint8", "uint32", "uint64"])
def test_quick_keys_draw_the_same_bits(dtype):
    def draw(key):
        return jax.random.bits(jax.random.fold_in(jax.random.split(key)[1], 7), (3, 5), dtype)

    keys = jax.random.split(jax.random.key(11), 4)
    assert jax.random.key_impl(quick_key(keys[0])) != jax.random.key_impl(keys[0])
    assert np.array_equal(jax.jit(jax.vmap(lambda key: draw(quick_key(key))))(keys), jax.vmap(draw)(keys))


@pytest.mark.parametrize("make", [jax.random.PRNGKey, lambda seed: jax.random.key(seed, impl="rbg")])
def test_other_kinds_of_key_keep_their_draws(make):
    assert np.array_equal(jax.random.uniform(quick_key(make(3)), (9,)), jax.random.uniform(make(3), (9,)))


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


def test_wide_running_sums_batch_and_differentiate():
    values = np.random.default_rng(0).normal(size=(2, 30, 40))

    def derivatives(function):
        def loss(scale):
            return jnp.sum(jnp.sin(function(scale * values[0])))

        return jax.jit(jax.grad(loss))(0.7), jax.jit(jax.hessian(loss))(0.7)

    with for_default_backend():
        close(jax.jit(jax.vmap(running_sum))(values), values.cumsum(axis=1))
        close(derivatives(running_sum), derivatives(lambda rows: jnp.cumsum(rows, axis=0)))


def test_a_wide_fit_takes_sharded_columns():
    script = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from survjax import core
rng = np.random.default_rng(0)
X, risk = rng.normal(size=(200, 20)), core.risk_sets(rng.random(200), np.ones(200))
by_column = jax.NamedSharding(jax.sharding.Mesh(jax.devices("cpu"), "d"), jax.P(None, "d"))
np.testing.assert_allclose(core.cox_fit(jax.device_put(X, by_column), risk).coef, core.cox_fit(X, risk).coef, atol=1e-4)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_trace_for_the_cpu_alone_is_not_reused_for_a_gpu():
    choose = jax.jit(lambda x: by_platform(x, cpu=jnp.sin, default=jnp.tanh))
    with for_default_backend():
        assert ("tanh" in str(jax.make_jaxpr(choose)(1.0))) == (jax.default_backend() != "cpu")
    assert "tanh" in jax.export.export(choose, platforms=["cuda"])(1.0).mlir_module()
