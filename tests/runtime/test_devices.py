"""Several devices, simulated in a process of their own; and the limits of a container."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from survjax import machine
from survjax.runtime import processes
from tests.helpers import ROOT, needs_posix


def start(*arguments):
    return subprocess.Popen(
        [sys.executable, *arguments], cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(process):
    printed, errors = process.communicate(timeout=600)
    assert process.returncode == 0, errors
    return printed


def on_devices(count, script):
    head = f"import jax, numpy as np\njax.config.update('jax_num_cpu_devices', {count})\n"
    return finish(start("-c", head + script))


@pytest.mark.slow
def test_sharded_batches_give_the_numbers_of_one_device_and_a_set_mesh_hinders_nothing():
    script = """
import survjax as sj
from tests.core.contract import core, flat, rows
from tests.helpers import close
jax.config.update("jax_enable_x64", True)
thetas, data, batch = np.array([[0.3, -0.2], [-0.1, 0.4]]), rows(), jax.P("batch")
for name in ("cox_fit", "concordance", "simulate_times", "maximize_likelihood", "influence"):
    function = jax.vmap(lambda theta: flat(name)(theta, data))
    expected = jax.jit(function)(thetas)
    with jax.set_mesh(jax.make_mesh((2,), ("batch",))):
        for form in (function, jax.shard_map(function, in_specs=batch, out_specs=batch)):
            found = jax.jit(form)(jax.device_put(thetas, batch))
            assert not found.sharding.is_fully_replicated
            close(found, expected)
jobs = (
    lambda: core.cox_bootstrap(jax.random.key(0), data.X, data.risk(), 4).coef,
    lambda: sj.studies.run(lambda key, _: {"u": jax.random.uniform(key)}, [{}], 9).table["mean"],
    lambda: sj.coxph("Surv(time, status) ~ age", sj.datasets.load("veteran")).bootstrap(3000).se,
)
for job in jobs:
    expected = job()
    with jax.set_mesh(jax.make_mesh((2,), ("batch",))):
        close(job(), expected)
"""
    on_devices(2, script)


def test_rows_on_four_devices_with_ties_strata_and_absent_rows_across_shards():
    script = """
from functools import partial
from survjax import core
from tests.helpers import close
jax.config.update("jax_enable_x64", True)
rng, n = np.random.default_rng(0), 48
time, event, strata = np.where(np.arange(n) < 30, 1.0, rng.integers(0, 4, n)), rng.random(n) < 0.9, np.arange(n) // 40
order = np.asarray(core.risk_sets(time, event, strata=strata).order)
time, event, strata = time[order], event[order], strata[order]
X, weights = rng.normal(size=(n, 2)), rng.uniform(1, 2, n)
weights[12:24], time[12:24], X[12:24] = 0, 99.0, np.nan  # a whole shard, in the middle of a tie
risk = core.risk_sets(time, event, strata=strata)
mesh = jax.sharding.Mesh(jax.devices(), "rows")
sharded = partial(jax.shard_map, mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P())
for ties in ("efron", "breslow"):
    fit = jax.jit(sharded(lambda *a: core.sharded_cox_fit(*a[:4], ties, 0.5, strata=a[4], axis_name="rows")))
    for found, expected in zip(fit(X, time, event, weights, strata), core.cox_fit(X, risk, weights, ties, 0.5)):
        close(found, expected, 1e-9)
    loglik = sharded(lambda *a: core.sharded_cox_loglik(*a[:4], ties, strata=a[4], axis_name="rows"))
    found = jax.jit(jax.value_and_grad(loglik))(X[:, 0], time, event, weights, strata)
    close(np.hstack(found), np.hstack(jax.value_and_grad(core.cox_loglik)(X[:, 0], risk, weights, ties)), 1e-9)
    by_row = partial(core.sharded_cox_loglik, ties=ties, axis_name="rows", pointwise=True)
    terms = jax.jit(sharded(lambda *a: by_row(*a[:4], strata=a[4]), out_specs=jax.P("rows")))
    close(terms(X[:, 0], time, event, weights, strata), core.cox_loglik(X[:, 0], risk, weights, ties, pointwise=True))
assert np.isnan(terms(X[:, 0], time[::-1], event, weights, strata)).all()
for spoilt in (np.where(np.arange(n) == 24, 0.5, time), np.where(np.arange(n) == 47, np.nan, time)):
    found = fit(X, spoilt, event, weights, strata)
    assert found.status == core.Status.NON_FINITE and np.isnan(found.coef).all()
"""
    on_devices(4, script)


@pytest.mark.slow
def test_two_processes_share_one_fit_and_memory_falls_with_the_devices():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = "-m", "experiments.sharded_cox", "--rows", "40000", "--devices", "2", "--coordinator", address
    for process in [start(*command, "--processes", "2", "--process-id", k) for k in "01"]:
        lines = [line.split() for line in finish(process).splitlines() if line.startswith("      ")]
        devices, memory, exchange, gap = np.array(lines, float).T
        assert list(devices) == [1, 2, 4] and exchange.max() == 20 * 20 and gap.max() < 1e-10
        assert (memory * devices < 1.15 * memory[0]).all()


def test_a_batch_compiles_for_all_its_devices_at_once():
    script = """
import threading
from survjax import core
from survjax.runtime import compiler
meeting, compile = threading.Barrier(3, timeout=60), compiler.compile_lowered
compiler.compile_lowered = lambda *given, **named: (meeting.wait(), compile(*given, **named))[1]
with jax.enable_x64(True):
    found = core.batch_map(lambda x: x + 1e-12, np.ones(30))
assert not meeting.broken and (np.asarray(found) == 1 + 1e-12).all() and found.dtype == float
"""
    on_devices(3, script)


@pytest.mark.parametrize(
    "address, listens",
    [("node1:99", None), ("localhost.example:99", None), (None, None), ("localhost:99",) * 2, ("127.0.0.1:99",) * 2],
)
def test_the_coordinator_listens_on_its_own_name_only_if_that_means_this_machine(address, listens, monkeypatch):
    calls = []
    monkeypatch.setattr("jax.distributed.initialize", lambda *given, **named: calls.append((given, named)))
    processes.join(address, 2, 0)
    assert calls == [((address, 2, 0), {"coordinator_bind_address": listens})]


@needs_posix
@pytest.mark.parametrize(
    "membership, files, cores, memory",
    [
        (
            "0::/job/task",
            {"job/cpu.max": "50000 100000", "job/task/cpu.max": "max 100000", "memory.max": "4096"},
            1,
            4096,
        ),
        (
            "4:memory:/docker/x\n2:cpu,cpuacct:/docker/x",
            {
                "cpu,cpuacct/cpu.cfs_quota_us": "250000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "512",
            },
            3,
            512,
        ),
        (
            "1:cpu:/\n0::/",
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000", "memory.max": "max"},
            64,
            None,
        ),
    ],
)
def test_a_containers_limits(tmp_path, monkeypatch, membership, files, cores, memory):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "visible_cpus", lambda: 64)
    monkeypatch.setattr(machine, "_cpu_quota", machine._cpu_quota.__wrapped__)
    assert machine.cpu_count() == cores
    assert machine.memory_bytes.__wrapped__() == (memory or os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
