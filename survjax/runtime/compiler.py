"""From a function to a compiled program: with no more effort than the job repays, and only once for each user."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache as once
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from survjax.runtime import cache, identity
from survjax.runtime.identity import cpu_count
from survjax.runtime.internals import find
from survjax.runtime.notice import compiling
from survjax.runtime.platforms import for_default_backend
from survjax.runtime.preload import Preloader
from survjax.runtime.settings import local_devices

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
_preloader = Preloader()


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
    place = _place(name) if find("serialize") and find("deserialize_and_load") else None
    if place is not None:
        key, load = _key(f"{kind} {name}", device), partial(_load, place, device)
        has_idle_core = cpu_count() > 1 and jax.local_devices() == [device]
        if (found := _preloader.get(place, key, load) if has_idle_core else load(key)) is not None:
            return found
    with compiling(is_kept=place is not None):
        with for_default_backend(), tracing_scope():
            lowered = lower()
        compiled = compile_lowered(lowered, kind)
    if place is not None:
        with suppress(Exception):  # some programs and devices cannot be serialised
            _keep(place, key, pickle.dumps(find("serialize")(compiled)))
    return compiled


def kept_number(name: str | None, device: Any, work_out: Callable[[], int]) -> int:
    """A fact about a program that would otherwise take a trace."""
    if (place := _place(name)) is None:
        return work_out()
    key = _key(str(name), device)
    if (content := cache.read(place, key)) is None:
        _keep(place, key, content := b"%d" % work_out())
    return int(content)


def _place(name: str | None) -> Path | None:
    return cache.usable_folder() if name and identity.LOADED_SOURCE else None


def _key(name: str, device: Any) -> str:
    return hashlib.sha256(f"{name} {identity.environment(device)}".encode()).hexdigest()


def _keep(place: Path, key: str, content: bytes) -> None:
    if identity.source_digest() == identity.LOADED_SOURCE:  # or else a module imported since may be newer
        cache.write(place, key, content)


def _load(place: Path, device: Any, key: str) -> jax.stages.Compiled | None:
    if (content := cache.read(place, key)) is not None:
        with suppress(Exception):  # whatever JAX makes of a file that it cannot load, compiling is the cure
            if b"lapack_" in content:
                _start_lapack()
            with jax.enable_x64(True):
                return find("deserialize_and_load")(*pickle.loads(content), device.client, [device])
    return None


@once
def _start_lapack() -> None:
    """jaxlib finds LAPACK's routines when it first lowers a call to one. A loaded program would jump to address 0."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
