import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from survjax.core.numerics.scan import running_sum
from survjax.runtime.platforms import by_platform, for_default_backend
from tests.helpers import close

pytestmark = pytest.mark.quick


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
