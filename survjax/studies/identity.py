"""Whether a folder holds the study that is being asked for. A study is what it computes, not its source text."""

import ast
import functools
import hashlib
import inspect
import platform
import textwrap
from collections.abc import Callable
from importlib import metadata

import jax
import jax.numpy as jnp
import numpy as np

from survjax.runtime import settings
from survjax.runtime.identity import LOADED_SOURCE
from survjax.studies.replicates import Replicates
from survjax.studies.results import Values, count, is_status
from survjax.studies.store import plain
from survjax.trees import Json
from survjax.version import VERSION

_REPLAYED = 32  # replicates a design
# These change what a function traces to.
_SOFTWARE = {"jax": "JAX", "survjax_source": "survjax", "device": "the device"}


def versions() -> dict[str, str]:
    """The software that a study runs on."""
    found = {"survjax": VERSION} | {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return found | {"python": platform.python_version(), "device": settings.platform(), "survjax_source": LOADED_SOURCE}


def difference(stored: Json, wanted: Json, blocks: list[Values], batches: list[Replicates]) -> str:
    """How the stored study differs, as the end of a sentence; or nothing. More replicates make no other study."""
    stored, wanted = plain(stored), plain(wanted)
    if "config" in wanted and stored.get("study") == wanted["study"]:
        old, new = stored.get("config") or {}, wanted["config"]
        changed = [key for key in new if old.get(key, new[key]) != new[key] and key != "replicates"]
    elif "config" in wanted or "config" in stored:
        changed = ["study"]
    else:
        changed = [key for key in ("designs", "seed") if stored.get(key) != wanted[key]]
    if changed:
        return f"a different {', '.join('set of designs' if key == 'designs' else key for key in changed)}"
    if stored["replicates"] > wanted["replicates"]:
        return f"a different number of replicates, {stored['replicates']:,}, which can be raised but not lowered"
    if "program" in wanted and stored.get("program") == wanted["program"]:
        return ""
    old, new = stored.get("versions", {}), wanted["versions"]
    upgraded = [name for key, name in _SOFTWARE.items() if old.get(key) != new[key]]
    if stored.get("function") != wanted.get("function") or ("program" in wanted and not upgraded):
        return "a different function, or different values that it reads"
    if upgraded and not _replays(blocks, batches):
        return (
            f"other numbers than this run gives. Since it was started, {' and '.join(upgraded)} changed (then jax "
            f"{old.get('jax')}, now {new['jax']}); either that, or a change in the function, is the cause"
        )
    return ""


def _replays(blocks: list[Values], batches: list[Replicates]) -> bool:
    """Whether the first stored replicates come out again. Under other software, the trace can no longer tell."""
    for batch in batches:
        spans = [(number, 0, min(count(blocks[number]), _REPLAYED)) for number in batch.group.numbers if blocks[number]]
        if spans:
            prepared = batch.job.prepare(sum(stop for _, _, stop in spans))
            for (number, _, stop), values in batch.run(spans, prepared):
                if any(name not in blocks[number] and not is_status(name) for name in values) or set(
                    blocks[number]
                ) - set(values):
                    return False
                old = np.array([column[:stop] for column in blocks[number].values()])
                same = np.isclose(
                    [values[name] for name in blocks[number]], old, rtol=1e-4, atol=1e-7, equal_nan=True
                ).all(axis=0)
                if np.sum(~same) > stop // _REPLAYED:  # rounding may tip one p-value over its level
                    return False
    return True


def source_fingerprint(function: Callable) -> str:
    """A digest of a function's code, comments aside, and of the plain values that it captures.

    It is a second line of defence where the trace cannot be compared, and is what folders of version 1 hold.
    """
    captured: list = []
    while isinstance(function, functools.partial):
        captured, function = [*captured, function.args, function.keywords], function.func
    function = inspect.unwrap(function)
    if inspect.isfunction(function):
        scope = inspect.getclosurevars(function)
        captured += [dict(scope.nonlocals), dict(scope.globals), function.__defaults__]
    try:
        code = ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    except (OSError, TypeError, SyntaxError):
        compiled = getattr(function, "__code__", None)
        code = repr(compiled and (compiled.co_code, [c for c in compiled.co_consts if not inspect.iscode(c)]))
    digest = hashlib.sha256(code.encode())
    for value in jax.tree.leaves(captured):
        if isinstance(value, str | int | float | np.generic):
            digest.update(str(value).encode())
        elif isinstance(value, np.ndarray | jax.Array) and not jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            digest.update(np.asarray(value).tobytes())
    return digest.hexdigest()
