"""`batch_map`: one function over many members, on every core, device and process, in bounded memory."""

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from survjax.runtime.boundary import as_array
from survjax.runtime.internals import find, is_traced
from survjax.runtime.platforms import by_platform, for_default_backend
from survjax.runtime.programs import Arguments, compile_lowered, describe
from survjax.runtime.settings import for_other_threads, local_devices

_CPU_CHUNK_BYTES = 2**29  # of array traffic in one dispatch: long enough to hide Python, short enough for progress
_CPU_MAX_CHUNK = 256
_DEVICE_MEMORY_SHARE = 0.25
_DEVICE_MAX_CHUNK = 2**14


class _Signature(NamedTuple):
    """All that a compiled program depends on."""

    fn: Callable
    member_tree: Any
    member_types: tuple
    shared: Arguments

    def apply(self, member: list, arrays: list) -> Any:
        return self.fn(self.member_tree.unflatten(member), *self.shared.fill(arrays))


class _ClosesOverTracer(Exception):
    """Raised, not returned, so that the cache holds no tracer."""


def batch_map(
    fn: Callable,
    batch: Any,
    *shared: Any,
    chunk_size: int | None = None,
    lanes: int | None = None,
    progress: Callable[[int], Any] | None = None,
    distributed: bool = True,
) -> Any:
    """`vmap(lambda member: fn(member, *shared))(batch)`, in chunks over all cores, local devices and processes.

    Under `jit`, `grad` or `vmap` it is a loop over chunks on one device.

    Args:
        fn: a pure function. Its program is compiled once for each shape, so pass data in `shared`, not in a closure.
        batch: a pytree of arrays with a common first axis.
        shared: arguments common to all members. Strings, integers, booleans and functions in them are static.
        chunk_size: members sent to a device at a time. By default it follows the member's size and device's memory.
        lanes: members vectorised together. By default 1 on a CPU, which stays in cache, and the whole chunk elsewhere.
        progress: called with the number of members finished, chunk by chunk.
        distributed: split the work among the processes of `jax.distributed`. All of them must then make the call.
    """
    batch, shared = jax.tree.map(as_array, (batch, shared))
    members, member_tree = jax.tree.flatten(batch)
    size = _batch_size(members, chunk_size, lanes)
    arguments, arrays = describe(shared)
    member_types = tuple(jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype) for leaf in members)
    signature = _Signature(fn, member_tree, member_types, arguments)
    devices = local_devices()
    try:
        if not size or any(map(is_traced, members + arrays)):
            raise _ClosesOverTracer
        function, footprint = _trace(signature)
    except _ClosesOverTracer:
        return _map_in_trace(signature, members, arrays, lanes or chunk_size, devices[0])
    chunk_size = chunk_size or default_chunk_size(footprint, size, devices[0])
    lanes = min(lanes or (1 if devices[0].platform == "cpu" else chunk_size), chunk_size)
    chunk_size = -(-chunk_size // lanes) * lanes
    run = _Run(function, chunk_size, lanes, members, arrays, devices)
    if distributed and jax.process_count() > 1 and find("process_allgather"):
        return jax.device_put(_across_processes(run, size, progress))
    return jax.device_put(run(0, size, progress))


def default_chunk_size(footprint: int, size: int, device: Any) -> int:
    """Members a chunk, as a power of two, when each makes `footprint` bytes of intermediate arrays."""
    if device.platform != "cpu":
        return _accelerator_chunk_size(footprint, size, device)
    return 2 ** int(math.log2(max(min(_CPU_CHUNK_BYTES // footprint, _CPU_MAX_CHUNK), 1)))


def _accelerator_chunk_size(footprint: int, size: int, device: Any) -> int:
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    limit = min(int(memory * _DEVICE_MEMORY_SHARE) // footprint, _DEVICE_MAX_CHUNK, 2 * size - 1)
    return 2 ** int(math.log2(max(limit, 1)))


def _batch_size(members: list, chunk_size: int | None, lanes: int | None) -> int:
    sizes: set[Any] = {getattr(leaf, "shape", ())[:1] for leaf in members}
    if len(sizes) != 1 or sizes == {()}:
        raise ValueError(f"The batch must hold arrays with one common first axis; found {sorted(sizes)}.")
    for name, value in (("chunk_size", chunk_size), ("lanes", lanes)):
        if value is not None and value < 1:
            raise ValueError(f"{name} must be at least 1, not {value}.")
    return sizes.pop()[0]


def _footprint(jaxpr: Any) -> int:
    """Bytes of all intermediate arrays: an upper bound on the memory in use at any one time."""
    made = sum(
        math.prod(variable.aval.shape) * variable.aval.dtype.itemsize
        for equation in jaxpr.eqns
        for variable in equation.outvars
        if hasattr(variable.aval, "dtype")
    )
    inner = jax.tree.leaves([equation.params for equation in jaxpr.eqns])
    return made + sum(_footprint(part) for part in inner if hasattr(part, "eqns"))


@lru_cache(maxsize=32)
def _trace(signature: _Signature) -> tuple[Callable, int]:
    function = jax.jit(lambda member, arrays: signature.apply(member, arrays))  # so that it is traced once
    with for_default_backend():
        traced = jax.make_jaxpr(function)(list(signature.member_types), list(signature.shared.types))
    if any(map(is_traced, traced.consts)):
        raise _ClosesOverTracer
    return function, max(_footprint(traced), 1)


def _map_in_trace(signature: _Signature, members: list, arrays: list, lanes: int | None, device: Any) -> Any:
    @jax.jit  # so that it is traced once
    def apply(member: list) -> Any:
        return signature.apply(member, arrays)

    def vectorised(members: list) -> Any:
        footprint = _footprint(jax.make_jaxpr(apply)(list(signature.member_types)).jaxpr)
        size = _accelerator_chunk_size(max(footprint, 1), len(members[0]), device)
        return lax.map(apply, members, batch_size=min(size, len(members[0])))

    if lanes is not None or not len(members[0]):
        return lax.map(apply, members, batch_size=lanes)
    return by_platform(members, cpu=partial(lax.map, apply), default=vectorised)


def chunk_program(function: Callable, lanes: int, key_types: tuple) -> jax.stages.Wrapped:
    """The jitted loop over one chunk. It stops after `count` members, so a short chunk costs no new compilation."""

    def run(chunk: list, count: Array, arrays: list) -> Any:
        def block(start: Any) -> Any:
            members = [lax.dynamic_slice_in_dim(leaf, start, lanes) for leaf in chunk]
            members = [
                m if impl is None else jax.random.wrap_key_data(m, impl=impl) for m, impl in zip(members, key_types)
            ]
            if lanes > 1:
                return jax.vmap(function, (0, None))(members, arrays)
            return jax.tree.map(lambda leaf: leaf[None], function([leaf[0] for leaf in members], arrays))

        def store(index: Array, results: Any) -> Any:
            start = index * lanes
            return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), results, block(start))

        size, block = len(chunk[0]), jax.jit(block)
        if size == lanes:
            return block(jnp.int32(0))
        shapes = jax.eval_shape(block, jnp.int32(0))
        empty = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), shapes)
        return lax.fori_loop(jnp.int32(0), (count + lanes - 1) // lanes, store, empty)

    return jax.jit(run)


@lru_cache(maxsize=64)
def _compile(function: Callable, lanes: int, key_types: tuple, chunk: tuple, shared: tuple, place: Any) -> Callable:
    types = jax.tree.map(
        lambda t: jax.ShapeDtypeStruct(t.shape, t.dtype, sharding=place, weak_type=t.weak_type),
        (list(chunk), jax.typeof(np.int32(0)), list(shared)),
    )
    with for_default_backend():
        lowered = chunk_program(function, lanes, key_types).lower(*types)
    return compile_lowered(lowered, "batch")


def _cpu_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Run:
    """Sends chunks to the local devices from a pool of threads. One CPU device takes a thread for each core."""

    def __init__(self, function: Callable, chunk_size: int, lanes: int, members: list, arrays: list, devices: list):
        is_key = [jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in members]
        key_types = tuple(jax.random.key_impl(leaf) if key else None for leaf, key in zip(members, is_key))
        self.members = [np.asarray(jax.random.key_data(leaf) if key else leaf) for leaf, key in zip(members, is_key)]
        self.function, self.key_types, self.chunk_size, self.lanes = function, key_types, chunk_size, lanes
        self.arrays, self.devices = arrays, devices
        self.workers = max(len(devices), _cpu_count()) if devices[0].platform == "cpu" else len(devices)

    def _bounds(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Equal chunks, in a multiple of the workers, so that all finish together."""
        rounds = -(-(stop - start) // (self.chunk_size * self.workers))
        step = -(-(stop - start) // (rounds * self.workers * self.lanes)) * self.lanes
        return ((low, min(low + step, stop)) for low in range(start, stop, step))

    def _chunk(self, low: int, high: int) -> tuple[list, Any]:
        rows = np.minimum(np.arange(low, low + self.chunk_size), high - 1)
        return [leaf[rows] for leaf in self.members], np.int32(high - low)

    def __call__(self, start: int, stop: int, progress: Callable[[int], Any] | None) -> Any:
        bounds, inherited = list(self._bounds(start, stop)), for_other_threads()
        devices = self.devices[: len(bounds)]
        # Compiling here, not in the workers, applies the caller's JAX settings, which are local to its thread.
        with jax.ensure_compile_time_eval():
            arrays = [jax.device_put(self.arrays, device) for device in devices]
            places = [jax.device_put(np.int32(0), device).sharding for device in devices]
        types = [tuple(map(jax.typeof, leaves)) for leaves in (self._chunk(*bounds[0])[0], self.arrays)]
        programs = [_compile(self.function, self.lanes, self.key_types, *types, place) for place in places]

        def work(number: int) -> Any:
            (low, high), place = bounds[number], number % len(devices)
            with inherited():
                result = programs[place](*self._chunk(low, high), arrays[place])
                return jax.tree.map(lambda leaf: np.asarray(leaf)[: high - low], result)

        results: Any = None
        pool = ThreadPoolExecutor(self.workers)
        try:
            for (low, high), part in zip(bounds, pool.map(work, range(len(bounds)))):
                if results is None:
                    results = jax.tree.map(lambda leaf: np.empty((stop - start, *leaf.shape[1:]), leaf.dtype), part)
                for whole, leaf in zip(jax.tree.leaves(results), jax.tree.leaves(part)):
                    whole[low - start : high - start] = leaf
                if progress is not None:
                    progress(high - low)
        finally:
            pool.shutdown(cancel_futures=True)
        return results


def _across_processes(run: _Run, size: int, progress: Callable[[int], Any] | None) -> Any:
    share = -(-size // jax.process_count())
    # A process with nothing left repeats the last member, since all must bring arrays of one shape.
    start = min(jax.process_index() * share, size - 1)
    local = run(start, min(start + share, size), None)
    local = jax.tree.map(lambda leaf: leaf[np.minimum(np.arange(share), len(leaf) - 1)], local)
    gathered = find("process_allgather")(local, tiled=True)
    if progress is not None:
        progress(size)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:size], gathered)
