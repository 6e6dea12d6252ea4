import jax
import numpy as np
import pytest

from survjax.runtime.draws import quick_key

pytestmark = pytest.mark.quick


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
