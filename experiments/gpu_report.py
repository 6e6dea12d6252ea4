"""What a GPU would run for each main job, from programs that XLA compiles for an H100 with no card present.

    pip install jax-cuda12-plugin nvidia-cuda-nvcc-cu12
    JAX_PLATFORMS=cpu python -m experiments.gpu_report [JOB ...]

It prints the table of docs/devices.md. Where a loop's length depends on the data, it is counted in a run on the CPU.
"""

import argparse
import re
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from survjax import core
from survjax.core.numerics import loops
from survjax.studies import schemper

H100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048  core_count: 132
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  fpus_per_core: 128  clock_rate_ghz: 1.98  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  device_memory_size: 85049802752  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  cuda_compute_capability { major: 9 minor: 0 }
}
platform_name: "CUDA"  device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 22 }  runtime_version { major: 12 minor: 9 }
"""
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while", "conditional", "call"}


def _cox(n: int, p: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    return X, rng.exponential(size=n) * np.exp(-0.3 * X[:, :5].sum(axis=1)), rng.random(n) < 0.7


def _with_risk_sets(n: int, p: int) -> tuple[np.ndarray, core.RiskSets]:
    X, time, event = _cox(n, p)
    return X, core.risk_sets(time, event)


def _scan(test: str) -> tuple[Callable, tuple]:
    markers = np.random.default_rng(1).binomial(2, 0.3, (2000, 4096)).astype(np.int8)
    return lambda G, X, risk: core.cox_scan(X, G, risk, test=test), (markers, *_with_risk_sets(2000, 5))


def _table2(seeds: jax.Array) -> Any:
    design = {"R": 4.0, "tau": 5.16, "n": 500, "staggered": 1.0, "nodes": 24}
    return jax.vmap(lambda seed: schemper.simulate(jax.random.key(seed), design))(seeds)


def _groups(*columns: jax.Array) -> core.CoxFit:
    return jax.vmap(lambda X, time, event: core.cox_fit(X, core.risk_sets(time, event)))(*columns)


JOBS: dict[str, tuple[str, Callable[[], tuple[Callable, tuple]]]] = {
    "cox": ("Cox, n = 1,000,000, p = 10", lambda: (core.cox_fit, _with_risk_sets(10**6, 10))),
    "groups": (
        "500 groups of 200, p = 5",
        lambda: (_groups, tuple(part.reshape(500, 200, *part.shape[1:]) for part in _cox(10**5, 5))),
    ),
    "bootstrap": (
        "2,048 bootstrap fits, n = 500, p = 5",
        lambda: (lambda *data: core.cox_bootstrap(jax.random.key(0), *data, 2048), _with_risk_sets(500, 5)),
    ),
    "cvl": ("Exact cvl, n = 2,000, p = 10", lambda: (core.cox_leave_out, _with_risk_sets(2000, 10))),
    "scan": ("Whole fits of 4,096 markers, n = 2,000", lambda: _scan("wald")),
    "score": ("Score tests of the same", lambda: _scan("score")),
    "weibull": ("Weibull, n = 1,000,000, p = 10", lambda: (core.parametric_fit, _cox(10**6, 10))),
    "aft": ("Rank AFT, n = 500, p = 2", lambda: (lambda *data: core.aft_fit(core.aft_data(*data)), _cox(500, 2))),
    "table2": ("1,000 data sets of Table 2, n = 500", lambda: (_table2, (np.arange(1000),))),
    "lasso": ("A lasso path, n = 500, p = 2,000", lambda: (core.cox_path, _with_risk_sets(500, 2000))),
}


@contextmanager
def _named_loops(turns: dict[str, list] | None) -> Iterator[None]:
    """Give every open-ended loop the name of its place in the source. With `turns`, note how long each runs."""

    def named(goes_on: Callable, step: Callable, start: Any) -> Any:
        caller = sys._getframe(1)
        name = f"loop_{Path(caller.f_code.co_filename).stem}_{caller.f_lineno}"
        if turns is None:
            with jax.named_scope(name):
                return lax.while_loop(goes_on, step, start)
        end, count = lax.while_loop(lambda s: goes_on(s[0]), lambda s: (step(s[0]), s[1] + 1), (start, jnp.int32(0)))
        jax.debug.callback(lambda count: turns[name].append(int(count)), _batch_maximum(count))
        return end

    jax.clear_caches()
    with mock.patch.object(loops, "while_loop", named):
        yield


@jax.custom_batching.custom_vmap
def _batch_maximum(count: jax.Array) -> jax.Array:
    """A batch stays in a loop as long as its slowest member."""
    return count


_batch_maximum.def_vmap(lambda _, __, counts: (_batch_maximum(jnp.max(counts)), False))


def count_work(text: str, turns: dict[str, float]) -> Counter:
    """The kernel launches, loop turns and scatters of one run of a compiled program. A branch counts as its longest."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def work(name: str) -> Counter:
        total: Counter = Counter()
        for line in bodies[name].splitlines():
            operation = re.search(r" = .*? ([a-z][a-z-]*)\(", line)[1]
            called = [own for own in re.findall(r"%([\w.-]+)", line.partition("), ")[2]) if own in bodies]
            if operation == "while":
                known, named = re.search(r'known_trip_count":\{"n":"(\d+)', line), re.findall(r"loop_\w+_\d+", line)
                times = int(known[1]) if known else turns.get(named[-1], 0) if named else 1
                total.update({key: times * count for key, count in sum(map(work, called), Counter(turns=1)).items()})
            elif operation in ("conditional", "call"):
                total += max(map(work, called), key=lambda branch: branch["launches"])
            elif operation not in _NO_KERNEL and not operation.endswith("-done"):
                scatters = operation == "scatter" or any(" scatter(" in bodies[own] for own in called)
                total += Counter(launches=1, scatters=int(scatters))
        return total

    return work(re.search(r"^ENTRY %(\S+)", text, re.M)[1])


def report(function: Callable, arguments: tuple, device: Any) -> list[str]:
    """One job's cells of the table."""
    seen: dict[str, list] = defaultdict(list)
    with _named_loops(seen):
        jax.block_until_ready(jax.jit(function)(*arguments))
        jax.effects_barrier()
    there = jax.NamedSharding(jax.sharding.Mesh([device], "device"), jax.P())
    shapes = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, part.dtype, sharding=there), arguments)
    with _named_loops(None):
        started = time.process_time()
        compiled = jax.jit(function).lower(*shapes).compile()
        seconds = time.process_time() - started
    work = count_work(compiled.as_text(), {name: float(np.mean(counts)) for name, counts in seen.items()})
    memory = compiled.memory_analysis()
    megabytes = (memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes) / 2**20
    return [f"{value:,.0f}" for value in (work["launches"], work["turns"], work["scatters"], megabytes, seconds)]


def main() -> None:
    """Print a row for each job."""
    from jax.experimental import topologies

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"from {', '.join(JOBS)}; by default all")
    names = parser.parse_args().jobs or list(JOBS)
    if unknown := set(names) - set(JOBS):
        parser.error(f"no job {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    device = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1").devices[0]
    print("| Job | Kernel launches | Loop turns | Scatters | MB | CPU seconds to compile |\n|---|---|---|---|---|---|")
    for name in names:
        title, make = JOBS[name]
        print(f"| {' | '.join([title, *report(*make(), device)])} |", flush=True)


if __name__ == "__main__":
    main()
