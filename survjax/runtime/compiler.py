"""From a function to a compiled program: only once for each user."""

import pickle
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache as once
from functools import partial

import jax
import numpy as np

from survjax.runtime import kept
from survjax.runtime.internals import find
from survjax.runtime.notice import compiling
from survjax.runtime.platforms import for_default_backend

_CPU_OPTIONS = {"xla_cpu_parallel_codegen_split_count": 2, "xla_backend_optimization_level": 3}
_CPU_OPTIONS["xla_cpu_prefer_vector_width"] = 512  # where the processor has it
OPTIONS: dict[str, dict] = {
    "threads": _CPU_OPTIONS,
    # A small program is over before its threads have started, and a batch keeps the cores busy already.
    "one thread": _CPU_OPTIONS | {"xla_cpu_enable_concurrency_optimized_scheduler": False},
}
_unknown_options: set[str] = set()
tally: Counter[str] = Counter()  # by kind, the named programs that this process had to compile


def compile_lowered(lowered: jax.stages.Lowered, kind: str, platform: str) -> jax.stages.Compiled:
    """Compile with one kind of OPTIONS."""
    wanted = OPTIONS[kind] if platform == "cpu" else {}
    options = {name: value for name, value in wanted.items() if name not in _unknown_options}
    if jax.__version_info__ < (0, 12) and ".atan" in lowered.as_text():  # its widest code for arctan is wrong
        options.pop("xla_cpu_prefer_vector_width", None)
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        # XLA retires its options from time to time, and names the one that it does not know.
        if not options:
            raise
        _unknown_options.update([name for name in options if name in str(error)])
        return compile_lowered(lowered, kind, platform) if _unknown_options & set(options) else lowered.compile()


def tracing_scope() -> AbstractContextManager:
    """No stack is recorded in a program: that is faster, and the names of the user's files stay out of the cache."""
    limit = find("traceback_in_locations_limit")
    return nullcontext() if limit is None else limit(0)


def programs(
    name: str | None, lower: Callable[[jax.Device], jax.stages.Lowered], kind: str, devices: Sequence[jax.Device]
) -> dict[jax.Device, jax.stages.Compiled]:
    """Each device's program of this name from the cache; or else, and always if it has no name, a new one."""
    name = f"{kind} {name}" if name and find("serialize") and find("deserialize_and_load") else None
    found = {device: loaded for device in devices if (loaded := _load(name, device)) is not None}
    if missing := [device for device in devices if device not in found]:
        with compiling(is_kept=kept.place(name) is not None):
            with for_default_backend(), tracing_scope():  # JAX's settings are this thread's, so it does the tracing
                lowered = [lower(device) for device in missing]
            compile_one = partial(compile_lowered, kind=kind, platform=missing[0].platform)
            with ThreadPoolExecutor(max(len(missing) - 1, 1)) as pool:
                others = pool.map(compile_one, lowered[1:])
                found |= zip(missing, [compile_one(lowered[0]), *others])
        tally[kind] += len(missing) if name else 0
        for device in missing:
            kept.write(name, partial(_as_bytes, found[device]), device)
    return found


def _as_bytes(compiled: jax.stages.Compiled) -> bytes:
    return pickle.dumps(find("serialize")(compiled))


def _load(name: str | None, device: jax.Device) -> jax.stages.Compiled | None:
    if (content := kept.read(name, device)) is not None:
        with suppress(Exception):  # whatever JAX makes of a file that it cannot load, compiling is the cure
            if b"lapack_" in content:
                _start_lapack()
            with jax.enable_x64(True):
                return find("deserialize_and_load")(*pickle.loads(content), device.client, [device])
    return None


def kept_number(name: str | None, device: jax.Device, work_out: Callable[[], int]) -> int:
    """A fact about a program that would otherwise take a trace."""
    if (content := kept.read(name, device)) is not None:
        return int(content)
    number = work_out()
    kept.write(name, lambda: b"%d" % number, device)
    return number


@once
def _start_lapack() -> None:
    """jaxlib finds LAPACK's routines when it first lowers a call to one. A loaded program would jump to address 0."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
