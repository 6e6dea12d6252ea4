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
from survjax.studies.results import Values, count, is_status, is_timing, joined
from survjax.studies.running.source import Options, Source
from survjax.studies.store import plain
from survjax.trees import Json
from survjax.version import VERSION

_REPLAYED = 32  # replicates a design; or in plain Python, where each takes longer, in all
# These change what a function traces to.
_SOFTWARE = {"jax": "JAX", "survjax_source": "survjax", "device": "the device"}


def versions() -> dict[str, str]:
    """The software that a study runs on."""
    found = {"survjax": VERSION} | {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return found | {"python": platform.python_version(), "device": settings.platform(), "survjax_source": LOADED_SOURCE}


def difference(stored: Json, wanted: Json, blocks: list[Values], source: Source | None) -> str:
    """How the stored study differs, as the end of a sentence; or nothing. More replicates make no other study.

    Args: source: runs the first stored replicates again, where that must decide. With None they are trusted.
    """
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
    if any(stored.get(key) != wanted.get(key) for key in ("function", "jit")) or ("program" in wanted and not upgraded):
        return "a different function, or different values that it reads"
    is_plain = "jit" in wanted
    (python, reach), (old_python, old_reach) = (own.get("reach", " ").split(" ") for own in (wanted, stored))
    if python == old_python and reach != old_reach:
        return "a different function, or different code or data that it uses"
    first = max(_REPLAYED // len(blocks), 2) if is_plain else _REPLAYED
    if source is not None and (upgraded or is_plain) and not _replays(blocks, source, first):
        if not upgraded:
            return (
                "other numbers than this run gives, so the function, or something that it calls or reads, has changed"
            )
        return (
            f"other numbers than this run gives. Since it was started, {' and '.join(upgraded)} changed (then jax "
            f"{old.get('jax')}, now {new['jax']}); either that, or a change in the function, is the cause"
        )
    return ""


def _replays(blocks: list[Values], source: Source, first: int) -> bool:
    """Whether so many of each design's stored replicates come out again, where no trace can tell."""
    spans = [(number, 0, min(count(values), first)) for number, values in enumerate(blocks) if values]
    parts: dict[int, list[Values]] = {}
    for block in source.blocks(spans, Options(), lambda count: None):
        parts.setdefault(block.span[0], []).append(block.values)
    for number, _, stop in spans:
        new, old = joined(parts[number]), {name: column[:stop] for name, column in blocks[number].items()}
        # Earlier folders lack the statuses of an array's rows.
        new = {name: column for name, column in new.items() if name in old or not is_status(name)}
        both = np.array([column for name, column in joined([new, old]).items() if not is_timing(name)])
        same = np.isclose(both[:, :stop], both[:, stop:], rtol=1e-4, atol=1e-7, equal_nan=True).all(axis=0)
        if np.sum(~same) > stop // _REPLAYED:  # rounding may tip one p-value over its level
            return False
    return True


def source_fingerprint(function: Callable, with_values: bool = True) -> str:
    """A digest of a function's code, comments aside, and of the plain values that it captures.

    It is a second line of defence where the trace cannot be compared, and is what folders of version 1 hold.
    """
    captured: list = []
    while isinstance(function, functools.partial):
        captured, function = [*captured, function.args, function.keywords], function.func
    function = inspect.unwrap(function)
    if inspect.isfunction(function) and with_values:
        scope = inspect.getclosurevars(function)
        captured += [dict(scope.nonlocals), dict(scope.globals), function.__defaults__]
    try:
        code = ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    except (OSError, TypeError, SyntaxError):
        compiled = getattr(function, "__code__", None)
        code = repr(compiled and (compiled.co_code, [c for c in compiled.co_consts if not inspect.iscode(c)]))
    digest = hashlib.sha256(code.encode())
    for value in jax.tree.leaves(captured) if with_values else ():
        if isinstance(value, str | int | float | np.generic):
            digest.update(str(value).encode())
        elif isinstance(value, np.ndarray | jax.Array) and not jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            digest.update(np.asarray(value).tobytes())
    return digest.hexdigest()
