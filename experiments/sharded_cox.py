"""One Cox fit with its rows shared among simulated devices: its answer, and each device's memory.

    python -m experiments.sharded_cox [--rows N] [--devices D] [--coordinator HOST:PORT --processes P --process-id K]

For the sharded fit, each process makes only the blocks of its own devices.
"""

import argparse
import re
from functools import partial

import jax
import numpy as np

from survjax import core
from survjax.runtime import processes

COLUMNS, BLOCK = 20, 1000


def outcomes(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In order, with three strata and long runs of tied deaths, so that both cross the shards' edges."""
    rng = np.random.default_rng(0)
    time, event, strata = rng.exponential(size=n).round(1), rng.random(n) < 0.8, rng.integers(0, 3, n)
    order = np.asarray(core.risk_sets(time, event, strata=strata).order)
    return time[order], event[order], strata[order]


def covariates(time: np.ndarray, rows: slice) -> np.ndarray:
    """Some whole blocks of X, as if read from disk."""
    low, high, _ = rows.indices(len(time))
    noise = [np.random.default_rng(start).normal(size=(BLOCK, COLUMNS)) for start in range(low, high, BLOCK)]
    return np.concatenate(noise) - time[rows, None] / 20


def fit_on(devices: list, time: np.ndarray, event: np.ndarray, strata: np.ndarray) -> tuple[core.CoxFit, int, int]:
    """The fit, the bytes that one device needs, and the most numbers that any exchange carries."""
    mesh = jax.make_mesh((len(devices),), ("rows",), devices=devices)
    make = partial(jax.make_array_from_callback, sharding=jax.NamedSharding(mesh, jax.P("rows")))
    X = make((len(time), COLUMNS), data_callback=lambda index: covariates(time, index[0]))
    columns = [make(column.shape, data_callback=column.__getitem__) for column in (time, event, strata)]

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P())
    def fit(X: jax.Array, time: jax.Array, event: jax.Array, strata: jax.Array) -> core.CoxFit:
        return core.sharded_cox_fit(X, time, event, strata=strata, axis_name="rows")

    program = fit.lower(X, *columns).compile()
    memory = program.memory_analysis()
    exchanges = re.findall(
        r"= (.*) (?:all-reduce|all-gather|collective-permute|all-to-all)(?:-start)?\(", program.as_text()
    )
    sizes = [
        np.prod([int(k) for k in shape.split(",") if k]) for shape in re.findall(r"\[([\d,]*)\]", " ".join(exchanges))
    ]
    return program(X, *columns), memory.argument_size_in_bytes + memory.temp_size_in_bytes, int(max(sizes, default=0))


def main() -> None:
    """Print a line for one device and for more, up to all."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=400_000, help=f"a multiple of {BLOCK} x the devices")
    parser.add_argument("--devices", type=int, default=4, help="in each process")
    parser.add_argument("--coordinator")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--process-id", type=int)
    args = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", args.devices)
    jax.config.update("jax_enable_x64", True)
    if args.coordinator:
        processes.join(args.coordinator, args.processes, args.process_id)
    time, event, strata = outcomes(args.rows)
    expected = core.cox_fit(covariates(time, slice(None)), core.risk_sets(time, event, strata=strata))
    print("devices  MB a device  largest exchange  difference from cox_fit")
    for devices in [jax.local_devices()[:1], jax.local_devices()[:2], jax.devices()]:
        fit, memory, exchange = fit_on(devices, time, event, strata)
        own = jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), fit)
        gap = max(np.max(np.abs(getattr(own, name) / getattr(expected, name) - 1)) for name in ("coef", "se", "loglik"))
        print(f"{len(devices):7} {memory / 2**20:12.1f} {exchange:17} {gap:24.0e}")


if __name__ == "__main__":
    main()
