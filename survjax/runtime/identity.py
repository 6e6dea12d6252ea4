"""What makes two programs the same: survjax's own functions go by name, and anyone else's by what they trace to."""

import hashlib
import inspect
import os
import platform
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax import Array

from survjax.machine import visible_cpus
from survjax.trees import PyTree

PACKAGE = Path(__file__).parent.parent
DERIVATIVE_RULES = {"jvp_jaxpr_fun", "jvp_jaxpr_thunk", "fwd_jaxpr_thunk", "bwd", "out_trees"}  # new at every trace
_LABELS = {"name", "debug_info"}


@lru_cache(maxsize=1)
def _digest_of(files: tuple[tuple[str, int, int, int], ...]) -> str:
    """Args: files: each path with its size and its times of change, so that they are read again only if they differ."""
    digest = hashlib.sha256()
    for path, *_ in files:
        with open(path, "rb") as file:
            digest.update(os.path.basename(path).encode() + b"\0" + file.read() + b"\0")
    return digest.hexdigest() if files else ""


def source_digest() -> str:
    """A digest of survjax's code as it is on disk, or nothing if there is none to read."""
    files = []
    try:
        for folder, inner, names in os.walk(PACKAGE):
            inner[:] = sorted(set(inner) - {"__pycache__"})
            for path in sorted(f"{folder}{os.sep}{name}" for name in names if name.endswith(".py")):
                status = os.stat(path)
                files.append((path, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        return _digest_of(tuple(files))
    except OSError:
        return ""


LOADED_SOURCE = source_digest()  # now, since an upgrade may change the files under a running process


def own_name(function: Callable) -> str | None:
    """The full name of a function at the top level of one of survjax's modules, and None for any other."""
    module = getattr(function, "__module__", None) or ""
    name = getattr(function, "__qualname__", "")
    if not module.startswith("survjax.") or getattr(sys.modules.get(module), name, None) is not function:
        return None
    # A wrapper can copy a name, and be put in its place, but not where its code was written.
    layers = [function, inspect.unwrap(function)]
    files = [layer.__code__.co_filename for layer in layers if hasattr(layer, "__code__")]
    return f"{module}.{name}" if files and all(file.startswith(f"{PACKAGE}{os.sep}") for file in files) else None


@cache
def _processor() -> str:
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(2**14).partition("\n\n")[0]
        kept = "vendor_id|cpu family|model|flags|Features|CPU (implementer|architecture|variant|part)|cpu\\s*:|isa"
        return "\n".join(line for line in first.splitlines() if re.match(kept, line))
    except OSError:
        return f"{platform.processor()} {platform.node()}"  # with no list of features, only this very machine


def software() -> str:
    """All that a traced program depends on, besides its function and its arguments' types."""
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, LOADED_SOURCE
    return repr((versions, sorted(jax.config.values.items())))


def hardware(device: jax.Device) -> str:
    """What a compiled one depends on too."""
    parts = platform.machine(), _processor(), device.client.platform_version, device.device_kind, device.id
    counts = jax.device_count(device.platform), jax.process_index(), visible_cpus()  # XLA splits loops among those
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "TF_XLA", "LIBTPU")))
    return repr((parts, counts, flags))


def program_digest(traced: Any, lasting: bool = False) -> str:
    """A digest of what a traced function computes: its operations and constants, and those of all that it calls.

    A Python callback goes by its address, which means something only while it lives, and is left out if `lasting`.
    """
    seen: dict[int, str] = {}

    def of_value(value: Any) -> str:
        if hasattr(value, "eqns"):
            if id(value) not in seen:
                seen[id(value)] = of_program(value)
            return seen[id(value)]
        if isinstance(value, tuple | list):
            return f"({','.join(map(of_value, value))})"
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return f"{value.dtype}{of_value(jax.random.key_data(value))}"
        if hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
        return re.sub(r" at 0x\w+", "", repr(value)) if lasting else repr(value)

    def of_program(program: Any) -> str:
        body, numbers = getattr(program, "jaxpr", program), dict[Any, int]()

        def names(variables: list) -> list:
            return [
                f"{v.aval}={of_value(v.val)}"
                if hasattr(v, "val")
                else f"{v.aval}#{numbers.setdefault(v, len(numbers))}"
                for v in variables
            ]

        lines = [of_value(list(getattr(program, "consts", ()))), names([*body.constvars, *body.invars])]
        for step in body.eqns:
            options = [(k, of_value(v)) for k, v in sorted(step.params.items()) if k not in DERIVATIVE_RULES | _LABELS]
            lines.append([step.primitive.name, options, names(step.invars), names(step.outvars)])
        return hashlib.sha256(repr([lines, names(body.outvars)]).encode()).hexdigest()

    return of_value(traced)


@dataclass(frozen=True)
class ByContent:
    """A user's function as a static argument. It equals any other that computes the same, and no other."""

    function: Callable = field(compare=False)
    digest: str

    @classmethod
    def of(cls, function: Callable, *examples: np.ndarray) -> "ByContent":
        """What it computes is judged from a trace with these arguments."""
        return cls(function, program_digest(jax.make_jaxpr(function)(*examples)))

    def __call__(self, *arguments: PyTree) -> Array:
        """The function's result."""
        return self.function(*arguments)
