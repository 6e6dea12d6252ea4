"""A digest of all that a plain Python function reaches of the user's own: functions, classes, modules and tables.

Running some replicates again cannot tell that a rare fault was mended, but the code can. Installed packages go by name.
"""

import dis
import functools
import hashlib
import importlib.util
import inspect
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType

import jax
import numpy as np
import pandas as pd

from survjax.runtime.identity import PACKAGE

_INSTALLED = sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages(), str(PACKAGE), "<frozen"
# These say nothing of what a class does, or differ between processes.
_OF_A_CLASS = {"__doc__", "__module__", "__firstlineno__", "__slotnames__", "__static_attributes__"}


def reach_digest(function: Callable) -> str:
    """It ignores comments and layout, and holds for one minor version of Python, with which it starts."""
    digest = hashlib.sha256()
    for part in _parts(function, (), {}):
        digest.update(part if isinstance(part, bytes) else part.encode(errors="replace") + b"\0")
    return f"{sys.version_info.major}.{sys.version_info.minor} {digest.hexdigest()}"


def _is_users(file: str | None) -> bool:
    return not (file or "").startswith(_INSTALLED)


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _codes(inner)


def _parts(value: object, names: tuple[str, ...], seen: dict[object, object]) -> Iterator[str | bytes]:
    """Args: names: that the code which holds this value uses; of a module, only those count."""
    if isinstance(value, str | bytes | int | float | complex | np.generic | Path | None):
        yield repr(value)
        return
    if (key := (id(value), names) if isinstance(value, ModuleType) else id(value)) in seen:
        return
    seen[key], inner = value, list[object]()
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        table = pd.DataFrame(value)
        inner = [table.index.to_numpy(), *([name, str(own.dtype), own.to_numpy()] for name, own in table.items())]
    elif isinstance(value, np.ndarray | jax.Array) and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield "\0".join(map(str, value.ravel())) if value.dtype == object else np.asarray(value).tobytes()
    elif isinstance(value, Mapping | list | tuple):
        inner = list(value.items() if isinstance(value, Mapping) else value)
    elif isinstance(value, set | frozenset):
        yield from sorted(repr(own) for own in value if isinstance(own, str | int | float))
    elif isinstance(value, FunctionType) and _is_users(value.__code__.co_filename):
        codes = list(_codes(value.__code__))
        names = tuple(sorted({name for code in codes for name in code.co_names}))
        for code in codes:
            yield from (code.co_code, " ".join(code.co_names).encode(), *_imported_files(code))
        inner = [[own for code in codes for own in code.co_consts], value.__defaults__, value.__kwdefaults__]
        inner += [value.__globals__[name] for name in names if name in value.__globals__]
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # it is still empty
                inner.append(cell.cell_contents)
    elif isinstance(value, functools.partial):
        inner = [value.func, value.args, value.keywords]
    elif isinstance(value, MethodType | property):
        inner = [value.fget] if isinstance(value, property) else [value.__func__, value.__self__]
    elif isinstance(value, ModuleType):
        inner = [vars(value).get(name) for name in names] if _is_users(vars(value).get("__file__", "<frozen")) else []
    else:
        kind = value if isinstance(value, type) else type(value)
        yield (
            getattr(value, "__name__", "")
            if callable(value) and isinstance(getattr(value, "__name__", ""), str)
            else ""
        )
        home = getattr(sys.modules.get(kind.__module__), "__file__", None)
        if kind.__module__ not in sys.builtin_module_names and _is_users(home):
            fields = {name: part for name, part in getattr(value, "__dict__", {}).items() if name not in _OF_A_CLASS}
            inner = [fields, kind.__bases__ if value is kind else kind]
        elif callable(value):  # such as a function under a decorator
            inner = [inspect.getattr_static(value, "__wrapped__", None), getattr(value, "__func__", None)]
    for own in inner:
        yield from _parts(own, names, seen)


def _imported_files(code: CodeType) -> Iterator[bytes]:
    """The user's modules that are imported inside a function, and so may not be loaded yet."""
    for step in dis.get_instructions(code):
        with suppress(ImportError, ValueError, OSError):
            if step.opname == "IMPORT_NAME" and (spec := importlib.util.find_spec(step.argval)):
                yield (
                    Path(spec.origin).read_bytes()
                    if spec.has_location and spec.origin and _is_users(spec.origin)
                    else b""
                )
