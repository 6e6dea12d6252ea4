import jax
import jax.numpy as jnp
import numpy as np
import pytest

from survjax import core
from tests.helpers import close

pytestmark = pytest.mark.quick


def fit(key, n):
    x, noise = jax.random.normal(key, (2, n))
    return core.cox_fit(x[:, None], core.risk_sets(noise - x, jnp.ones(n)), ties="breslow")


@pytest.mark.parametrize("options", [{}, {"chunk_size": 3}, {"chunk_size": 4, "lanes": 4}])
def test_a_batch_equals_a_loop(options):
    keys, counts = jax.random.split(jax.random.key(0), 11), []
    found = core.batch_map(fit, keys, 20, progress=counts.append, **options)
    close(found.coef, [single(key, 20).coef for key in keys], 1e-12)
    assert sum(counts) == 11


single = jax.jit(fit, static_argnums=1)


def test_new_data_and_sizes_compile_nothing():
    traces = []

    def scaled(member, factor):
        traces.append(1)
        return member * factor

    close(core.batch_map(scaled, np.arange(5.0), 2.0), 2 * np.arange(5))
    close(core.batch_map(scaled, np.arange(700.0), 3.0), 3 * np.arange(700))
    assert len(traces) == 1


def test_an_empty_batch_and_a_ragged_one():
    assert core.batch_map(jnp.sum, np.zeros((0, 3))).shape == (0,)
    with pytest.raises(ValueError, match="common first axis"):
        core.batch_map(sum, (np.zeros(3), np.zeros(4)))
