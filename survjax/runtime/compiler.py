"""From a function to a compiled program: with no more effort than the job repays, and only once for each user."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache as once
from typing import Any, TypeVar

import jax
import numpy as np

from survjax.runtime import cache, identity
from survjax.runtime.internals import find
from survjax.runtime.notice import compiling
from survjax.runtime.platforms import for_default_backend
from survjax.runtime.settings import local_devices

T = TypeVar("T")
_CPU_OPTIONS = {"xla_cpu_parallel_codegen_split_count": 2, "xla_backend_optimization_level": 3}
_CPU_OPTIONS["xla_cpu_prefer_vector_width"] = 512  # where the processor has it
_ONE_THREAD = {"xla_cpu_enable_concurrency_optimized_scheduler": False}
OPTIONS: dict[str, dict[str, Any]] = {
    # Up to jax 0.10, XLA has older emitters, which compile many small kernels sooner.
    "quick": _CPU_OPTIONS | _ONE_THREAD | {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
    "large": _CPU_OPTIONS,
    "batch": _CPU_OPTIONS | _ONE_THREAD,  # the cores are already busy
}
_unknown_options: set[str] = set()


def compile_lowered(lowered: jax.stages.Lowered, kind: str) -> jax.stages.Compiled:
    """Compile with the options that suit a "quick", "large" or "batch" program."""
    wanted = OPTIONS[kind] if local_devices()[0].platform == "cpu" else {}
    options = {name: value for name, value in wanted.items() if name not in _unknown_options}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        # XLA retires its options from time to time, and names the one that it does not know.
        if not options:
            raise
        _unknown_options.update([name for name in options if name in str(error)])
        return compile_lowered(lowered, kind) if _unknown_options & set(options) else lowered.compile()


def tracing_scope() -> Any:
    """No stack is recorded in a program: that is faster, and the names of the user's files stay out of the cache."""
    limit = find("traceback_in_locations_limit")
    return nullcontext() if limit is None else limit(0)


def program(name: str | None, lower: Callable[[], jax.stages.Lowered], kind: str, device: Any) -> jax.stages.Compiled:
    """The program of this name from the cache; or else, and always if it has no name, a new one."""
    serialize, load = find("serialize"), find("deserialize_and_load")
    name = f"{kind} {name}" if name and serialize and load else None

    def build() -> jax.stages.Compiled:
        with compiling(name is not None and cache.usable_folder() is not None):
            with for_default_backend(), tracing_scope():
                lowered = lower()
            return compile_lowered(lowered, kind)

    def restore(parts: tuple) -> jax.stages.Compiled:
        if b"lapack_" in parts[0]:
            _start_lapack()
        return load(*parts, backend=device.client, execution_devices=[device])

    return kept(name, device, build, serialize, restore)


def kept(name: str | None, device: Any, build: Callable[[], T], store: Callable, restore: Callable[[Any], T]) -> T:
    """What `build` gives, which depends only on the name and on `identity.environment`."""
    place = cache.usable_folder() if name and identity.LOADED_SOURCE else None
    if place is None:
        return build()
    key = hashlib.sha256(f"{name} {identity.environment(device)}".encode()).hexdigest()
    if (content := cache.read(place, key)) is not None:
        with suppress(Exception):  # whatever JAX makes of a file that it cannot load, compiling is the cure
            return restore(pickle.loads(content))
    built = build()
    if identity.source_digest() == identity.LOADED_SOURCE:  # or else a module imported since may be newer
        with suppress(Exception):  # some programs and devices cannot be serialised
            cache.write(place, key, pickle.dumps(store(built)))
    return built


@once
def _start_lapack() -> None:
    """jaxlib finds LAPACK's routines when it first lowers a call to one. A loaded program would jump to address 0."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
