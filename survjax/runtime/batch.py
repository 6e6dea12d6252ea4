"""`batch_map`: one function over many members, on every core, device and process, in bounded memory."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from survjax.runtime.blas import one_blas_thread
from survjax.runtime.boundary import as_array
from survjax.runtime.compiler import kept_number, programs, tracing_scope
from survjax.runtime.identity import program_digest
from survjax.runtime.internals import is_traced
from survjax.runtime.meshes import is_traced_on_a_mesh, off_the_mesh, on_any_mesh
from survjax.runtime.outline import Outline, is_outlining
from survjax.runtime.padding import ceil_div
from survjax.runtime.plan import Plan, enlarged, is_short_of_room, make_plan, room_on_accelerator, shares
from survjax.runtime.platforms import by_platform, for_default_backend
from survjax.runtime.processes import can_gather, from_all_processes
from survjax.runtime.programs import Arguments, describe
from survjax.runtime.settings import for_other_threads, local_devices
from survjax.trees import PyTree

Progress = Callable[[int], object] | None
_LIGHT_ELEMENTS = 2**15


def batch_map(
    fn: Callable,
    batch: PyTree,
    *shared: PyTree,
    chunk_size: int | None = None,
    lanes: int | None = None,
    progress: Progress = None,
    distributed: bool = True,
) -> PyTree:
    """`vmap(lambda member: fn(member, *shared))(batch)`, in chunks over all cores, local devices and processes.

    Under `jit`, `grad` or `vmap` it is a loop over chunks on one device.

    Args:
        fn: a pure function. It is traced at every call, and compiled again if it computes anything new. So pass data in
            `shared`, not in a closure.
        batch: a pytree of arrays with a common first axis.
        shared: arguments common to all members. Strings, integers, booleans and functions in them are static.
        chunk_size: members sent to a device at a time. By default it follows the member's size and device's memory.
        lanes: members vectorised together. By default 1 on a CPU, which stays in cache, and the whole chunk elsewhere.
        progress: called with the number of members finished, chunk by chunk.
        distributed: split the work among the processes of `jax.distributed`. All of them must then make the call.

    >>> from survjax import core
    >>> core.batch_map(jnp.multiply, jnp.arange(3.0), 2.0).tolist()
    [0.0, 2.0, 4.0]
    """
    batch, shared = jax.tree.map(as_array, (batch, shared))
    job, members = Job(fn, batch, shared), jax.tree.leaves(batch)
    for name, value in (("chunk_size", chunk_size), ("lanes", lanes)):
        if value is not None and value < 1:
            raise ValueError(f"{name} must be at least 1, not {value}.")
    if len(members[0]) and not (any(map(is_traced, members + job.arrays)) or is_traced_on_a_mesh()):
        with off_the_mesh():
            if any(isinstance(array, jax.Array) and len(array.devices()) > 1 for array in job.arrays):
                job = Job(fn, batch, jax.device_get(shared))
            if not job.closes_over_tracer:
                prepared = job.prepare(len(members[0]), distributed, chunk_size, lanes)
                return jax.device_put(job.run(batch, progress, prepared))
    return on_any_mesh(partial(_map_in_trace, lanes=lanes or chunk_size), fn, batch, shared)


class Prepared(NamedTuple):
    """A plan with this process's devices, and a program for each."""

    plan: Plan
    devices: list
    programs: list
    processes: int

    @property
    def round_size(self) -> int:
        """The members that keep every worker of every process busy for one call."""
        return self.plan.chunk * self.plan.workers * self.processes


class Job:
    """A function of one member with its shared arguments, ready for batches of members like those of `batch`."""

    def __init__(self, fn: Callable, batch: PyTree, shared: tuple, keep: bool = False, name: str | None = None):
        """With `keep`, its program goes to the cache if it is one of survjax's own, or if a `name` stands for `fn`."""
        members, tree = jax.tree.flatten(batch)
        sizes: set = {getattr(leaf, "shape", ())[:1] for leaf in members}
        if len(sizes) != 1 or sizes == {()}:
            raise ValueError(f"The batch must hold arrays with one common first axis; found {sorted(sizes)}.")
        arguments, self.arrays = describe(shared)
        types = [jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype) for leaf in members]
        self.function = _Function(fn, tree, types, arguments)
        name = arguments.name(fn) if name is None else f"{name} {arguments.types} {arguments.settings}"
        self._name, self._keep = name and f"batch {name} {tree} {types}", keep

    def outlined(self, batch: PyTree) -> "tuple[Job, str]":
        """The same job, in a form whose program the cache can keep although its function is a user's; and its digest.

        That stands for what the function computes, in any process with the same JAX and survjax.
        """
        function, structure = self.function, jax.tree.structure
        if self._name is not None or not Outline.is_possible():
            return self, f"{program_digest(function.traced[0], lasting=True)} {structure(function.traced[1])}"
        with for_default_backend(), tracing_scope():
            outline = Outline(function.plain, function.types, list(function.shared.types))

        def member(own: PyTree, constants: list, arrays: list) -> PyTree:
            return outline(constants, own, arrays)

        return Job(member, batch, (outline.constants, self.arrays), outline.may_be_kept, outline.name), outline.digest

    @property
    def closes_over_tracer(self) -> bool:
        """Whether the function reads a value of an enclosing `jit`, `grad` or `vmap`."""
        return self._name is None and any(map(is_traced, self.function.traced[0].consts))

    @cached_property
    def _identity(self) -> "_Identity":
        if self._name is not None:
            return _Identity(self._name, self._keep, self.function)
        traced, shapes = self.function.traced
        # A function that looks the same may read other globals by now, and a new one may compute the same.
        return _Identity(
            (program_digest(traced), jax.tree.structure(shapes), self.function.shared.settings), False, self.function
        )

    def prepare(
        self, size: int, distributed: bool = False, chunk_size: int | None = None, lanes: int | None = None
    ) -> Prepared:
        """The programs for so many members, which may then be run in several parts."""
        devices = local_devices()
        processes = jax.process_count() if distributed and can_gather() else 1
        share = ceil_div(size, processes)
        footprint = _member_footprint(self._identity, devices[0])
        plan = make_plan(footprint, share, devices, chunk_size, lanes)
        if chunk_size is None and is_short_of_room(plan, share, devices):
            # The footprint is only a bound. The compiler knows what a chunk needs, and a larger one may fit.
            needed = _compiled_bytes(_compile(self._identity, plan.chunk, plan.lanes, devices)[0])
            plan = enlarged(plan, needed, share, devices, lanes)
        devices = devices[: len(plan.bounds(share))]
        return Prepared(plan, devices, _compile(self._identity, plan.chunk, plan.lanes, devices), processes)

    def run(self, batch: PyTree, progress: Progress, prepared: Prepared) -> PyTree:
        """The members' results, as NumPy arrays."""
        with jax.ensure_compile_time_eval():
            leaves = jax.tree.leaves(batch)
            members = [np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf) for leaf in leaves]
        if prepared.processes == 1:
            return self._run_here(members, progress, prepared)
        # All must bring arrays of one shape, so those with a shorter share repeat a member.
        size = len(members[0])
        starts, stops = np.array(shares(size, prepared.processes)).T
        places = np.arange((stops - starts).max())
        rows = np.minimum(starts[jax.process_index()] + places, size - 1)
        gathered = from_all_processes(self._run_here([leaf[rows] for leaf in members], None, prepared))
        if progress is not None:
            progress(size)
        return jax.tree.map(lambda leaf: leaf[places < (stops - starts)[:, None]], gathered)

    def _run_here(self, members: list, progress: Progress, prepared: Prepared) -> PyTree:
        """Send chunks to the devices from a pool of threads. One CPU device takes a thread for each core."""
        plan, devices, compiled, _ = prepared
        size = len(members[0])
        inherited = for_other_threads()
        with jax.ensure_compile_time_eval():
            bounds = plan.bounds(size)
            # A program takes small arrays from NumPy sooner than `device_put` does.
            is_light = all(isinstance(a, np.ndarray | np.generic) and a.size <= _LIGHT_ELEMENTS for a in self.arrays)
            is_direct = is_light and len(bounds) <= plan.workers
            arrays = [self.arrays if is_direct else jax.device_put(self.arrays, device) for device in devices]

        def work(number: int) -> PyTree:
            low, high = bounds[number]
            place = number % len(devices)
            rows: PyTree = slice(low, high)
            if high - low < plan.chunk:  # a short chunk repeats its last member
                rows = np.minimum(np.arange(low, low + plan.chunk), high - 1)
            with inherited(), one_blas_thread():
                result = compiled[place]([leaf[rows] for leaf in members], np.int32(high - low), arrays[place])
                return jax.tree.map(lambda leaf: np.asarray(leaf)[: high - low], result)

        results: PyTree = None
        pool = ThreadPoolExecutor(plan.workers)
        try:
            for (low, high), part in zip(bounds, pool.map(work, range(len(bounds)))):
                if results is None:
                    results = jax.tree.map(lambda leaf: np.empty((size, *leaf.shape[1:]), leaf.dtype), part)
                for whole, leaf in zip(jax.tree.leaves(results), jax.tree.leaves(part)):
                    whole[low:high] = leaf
                if progress is not None:
                    progress(high - low)
        finally:
            pool.shutdown(cancel_futures=True)
        return results


class _Function:
    """A job's function on flat lists of arrays."""

    def __init__(self, fn: Callable, tree: PyTree, types: list, shared: Arguments):
        self.types, self.shared = types, shared
        self.plain = lambda member, arrays: fn(tree.unflatten(member), *shared.fill(arrays))
        # A new jit for each job, so that it is traced once for the job and never answers for an earlier one.
        self.call = jax.jit(self.plain)

    @cached_property
    def traced(self) -> tuple[PyTree, PyTree]:
        """Its operations, and the shapes of its results."""
        with for_default_backend(), tracing_scope():
            return jax.make_jaxpr(self.call, return_shape=True)(self.types, list(self.shared.types))


@dataclass(frozen=True)
class _Identity:
    """The key of a function's programs."""

    name: object
    is_kept: bool
    function: _Function = field(compare=False)


def _is_key(value: PyTree) -> bool:
    return jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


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


@lru_cache(maxsize=64)
def _member_footprint(identity: _Identity, device: jax.Device) -> int:
    name = f"footprint {identity.name}" if identity.is_kept else None
    return kept_number(name, device, lambda: max(_footprint(identity.function.traced[0]), 1))


@lru_cache(maxsize=64)
def _at_hand(identity: _Identity, chunk: int, lanes: int) -> dict[jax.Device, jax.stages.Compiled]:
    """The devices' programs so far, which `_compile` adds to."""
    return {}


def _compile(identity: _Identity, chunk: int, lanes: int, devices: list[jax.Device]) -> list[jax.stages.Compiled]:
    def lower(device: jax.Device) -> jax.stages.Lowered:
        with jax.ensure_compile_time_eval():
            place = jax.device_put(np.int32(0), device).sharding
        members, shared = identity.function.types, identity.function.shared.types
        raw = [jax.eval_shape(jax.random.key_data, kind) if _is_key(kind) else kind for kind in members]
        chunks = [jax.ShapeDtypeStruct((chunk, *kind.shape), kind.dtype, sharding=place) for kind in raw]
        arrays = [jax.ShapeDtypeStruct(t.shape, t.dtype, sharding=place, weak_type=t.weak_type) for t in shared]
        looped = chunk_program(identity.function.call, lanes, tuple(t.dtype if _is_key(t) else None for t in members))
        return looped.lower(chunks, jax.ShapeDtypeStruct((), np.int32, sharding=place), arrays)

    found, name = _at_hand(identity, chunk, lanes), f"{identity.name} {chunk} {lanes}" if identity.is_kept else None
    if missing := [device for device in devices if device not in found]:
        found |= programs(name, lower, "one thread", missing)
    return [found[device] for device in devices]


def _compiled_bytes(compiled: jax.stages.Compiled) -> int | None:
    """What one call holds on the device, if the compiler says."""
    memory = compiled.memory_analysis()
    return memory and memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes


def _map_in_trace(fn: Callable, batch: PyTree, shared: tuple, lanes: int | None) -> PyTree:
    job, members = Job(fn, batch, shared), jax.tree.leaves(batch)
    size = len(members[0])

    def apply(member: list) -> PyTree:
        # Under a jit of its own, the arrays that it closes over could not be taken out of a study's program.
        return (job.function.plain if is_outlining() else job.function.call)(member, job.arrays)

    def vectorised(members: list) -> PyTree:
        footprint = _footprint(jax.make_jaxpr(apply)(job.function.types))
        return lax.map(apply, members, batch_size=min(room_on_accelerator(max(footprint, 1), local_devices()[0]), size))

    if lanes is not None or not size:
        return lax.map(apply, members, batch_size=lanes)
    return by_platform(members, cpu=partial(lax.map, apply), default=vectorised)


def chunk_program(function: Callable, lanes: int, key_types: tuple) -> jax.stages.Wrapped:
    """The jitted loop over one chunk. It stops after `count` members, so a short chunk costs no new compilation."""

    def run(chunk: list, count: Array, arrays: list) -> PyTree:
        def block(start: Array) -> PyTree:
            members = [lax.dynamic_slice_in_dim(leaf, start, lanes) for leaf in chunk]
            members = [
                m if kind is None else jax.random.wrap_key_data(m, dtype=kind) for m, kind in zip(members, key_types)
            ]
            if lanes > 1:
                return jax.vmap(function, (0, None))(members, arrays)
            return jax.tree.map(lambda leaf: leaf[None], function([leaf[0] for leaf in members], arrays))

        def store(index: Array, results: PyTree) -> PyTree:
            start = index * lanes
            return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), results, block(start))

        size = len(chunk[0])
        block = jax.jit(block)
        if size == lanes:
            return block(jnp.int32(0))
        shapes = jax.eval_shape(block, jnp.int32(0))
        empty = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), shapes)
        return lax.fori_loop(jnp.int32(0), (count + lanes - 1) // lanes, store, empty)

    return jax.jit(run)
