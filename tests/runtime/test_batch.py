import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from survjax import core
from survjax.runtime import batch, plan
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
    close(core.batch_map(lambda member, factor: member * factor, np.arange(5.0), 2.0), 2 * np.arange(5))
    compiled = batch._at_hand.cache_info().misses
    close(core.batch_map(lambda member, factor: member * factor, np.arange(700.0), 3.0), 3 * np.arange(700))
    assert batch._at_hand.cache_info().misses == compiled


def test_a_function_is_known_by_what_it_computes_now():
    known = {"scale": 2.0, "table": np.zeros(3000)}

    def scaled(member):
        return jax.nn.relu(member * known["scale"]) + jnp.sum(known["table"] * member)

    for scale, cell in ((2.0, 0), (3.0, 0), (3.0, 1), (2.0, 0)):
        known = {"scale": scale, "table": cell * (np.arange(3000) == 1500.0)}
        close(core.batch_map(scaled, np.arange(3.0)), (scale + cell) * np.arange(3))


def test_callbacks_of_one_name_are_told_apart():
    for shift in (1.0, 2.0):
        found = core.batch_map(lambda x, shift=shift: jax.pure_callback(lambda v: v + shift, x, x), np.zeros(2))
        close(found, [shift, shift])


class Gpu:
    platform = "gpu"

    def __init__(self, gigabytes):
        self.memory_stats = lambda: {"bytes_limit": gigabytes * 2**30}


def test_chunks_follow_the_memory_of_the_device():
    assert [plan.make_plan(2**22, 2**20, [Gpu(size)]).chunk for size in (8, 64)] == [512, 4096]
    assert plan.make_plan(2**40, 10**6, [Gpu(8)]).chunk == 1


def test_the_compilers_figure_enlarges_chunks_that_the_bound_had_kept_small(monkeypatch):
    gpu, compile_here = Gpu(1 / 64), batch._compile
    monkeypatch.setattr(batch, "local_devices", lambda: [gpu])
    monkeypatch.setattr(batch, "_compile", lambda *given: compile_here(*given[:-1], jax.devices()[:1]) * len(given[-1]))

    def chain(x):  # the compiler fuses what the bound counts forty times
        return functools.reduce(lambda y, _: jnp.sin(y), range(40), x)

    job = batch.Job(chain, np.ones((1, 1024), np.float32), ())
    by_bound, prepared = plan.make_plan(41 * 4096, 10**4, [gpu]), job.prepare(10**4)
    assert prepared.plan.chunk > 10 * by_bound.chunk and batch._compiled_bytes(prepared.programs[0]) <= 2**22
    assert job.prepare(10**4, chunk_size=8).plan.chunk == 8


@pytest.mark.parametrize("devices, processes", [(1, 1), (4, 1), (16, 1), (1, 16), (4, 4)])
@pytest.mark.parametrize("size", [1000, 24_000, 1_000_003])
def test_large_devices_get_even_shares_with_little_padding(devices, processes, size):
    share = max(high - low for low, high in plan.shares(size, processes))
    found = plan.make_plan(2**21, share, [Gpu(40)] * devices)
    sizes = [high - low for low, high in found.bounds(share)]
    assert sum(sizes) == share and max(sizes) <= found.chunk <= 5120 and len(sizes) % devices == 0
    assert np.ptp(sizes) <= 1 and found.chunk * len(sizes) * processes <= 1.08 * size


def test_an_empty_batch_and_a_ragged_one():
    assert core.batch_map(jnp.sum, np.zeros((0, 3))).shape == (0,)
    with pytest.raises(ValueError, match="common first axis"):
        core.batch_map(sum, (np.zeros(3), np.zeros(4)))
