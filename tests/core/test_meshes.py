"""Every public core function with its batch sharded: under `shard_map`, and on a mesh whose axes are explicit."""

import jax
import numpy as np
import pytest

from tests.core.contract import ROUGH, SMOOTH, flat, rows
from tests.core.test_contract import each

MESH = jax.sharding.AbstractMesh((2,), ("batch",), (jax.sharding.AxisType.Explicit,))
BATCH = jax.P("batch")


def lowered(function):
    thetas = jax.ShapeDtypeStruct((2, 2), np.float64, sharding=jax.NamedSharding(MESH, BATCH))
    with jax.sharding.use_abstract_mesh(MESH):
        return jax.jit(function).trace(thetas, rows(padding=6)).lower(lowering_platforms=("cpu",)).as_text()


def by_device(function):
    return jax.shard_map(jax.vmap(function, (0, None)), in_specs=(BATCH, jax.P()), out_specs=BATCH)


@each(SMOOTH | ROUGH, quick=("cox_fit", "concordance", "simulate_times", "maximize_likelihood"))
def test_a_sharded_batch_lowers_and_its_members_share_nothing(name):
    assert "all_reduce" not in lowered(by_device(flat(name)))
    assert "sharding" in lowered(jax.vmap(flat(name), (0, None)))


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH)
def test_so_do_its_gradients(name):
    assert "all_reduce" not in lowered(by_device(jax.grad(lambda theta, rows: flat(name)(theta, rows).sum())))


def test_the_check_notices_a_gradient_that_sums_over_devices():
    assert "all_reduce" in lowered(by_device(lambda theta, rows: jax.grad(lambda x: x @ theta)(np.ones(2)) * theta))
