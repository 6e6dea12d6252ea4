"""A user's study as the command line names it: a function in a file, and its designs in a TOML config."""

import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path

from survjax.messages import show
from survjax.studies.config import (
    StudyError,
    as_list,
    check_keys,
    check_version,
    read_toml,
)
from survjax.studies.designs import grid
from survjax.trees import Json

_MODULE = "survjax_study"  # the file's own name might hide a module of Python's
_OPTIONS = ("replicates", "seed", "jit", "traced", "workers")


def function_in(place: str) -> Callable:
    """The function that "path.py:function" names. The file is run as a module, and can import those beside it."""
    import cloudpickle

    file, _, name = place.rpartition(":")
    if not name.isidentifier() or not file:
        raise StudyError(f"Name the function after its file, as in study.py:simulate, not {place!r}.")
    spec = importlib.util.spec_from_file_location(_MODULE, file)
    if not Path(file).is_file() or spec is None or spec.loader is None:
        raise StudyError(f"There is no Python file {file}.")
    sys.path.insert(0, str(Path(file).resolve().parent))
    module = sys.modules[_MODULE] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    cloudpickle.register_pickle_by_value(module)  # no worker could import it by that name
    if not callable(function := vars(module).get(name)):
        known = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == _MODULE]
        raise StudyError(f"{file} has no function {name!r}. It defines {show(known, 20) or 'none'}.")
    return function


def arguments_in(path: str) -> Json:
    """The designs and options of `run` that a config gives. Each [[designs]] entry is crossed with the whole [grid]."""
    config = read_toml(path)
    check_keys(config, ["version", *_OPTIONS, "grid", "designs"], f"the config {path}, whose designs go under [grid]")
    check_version(config)
    listed, crossed = as_list(config.get("designs", {}), "designs"), config.get("grid", {})
    if not {"grid", "designs"} & set(config) or not all(isinstance(table, dict) for table in (*listed, crossed)):
        raise StudyError(f"The config {path} gives no designs. Add a table [grid], with lines such as n = [100, 400].")
    for key in crossed:
        if any(key in design for design in listed):
            raise StudyError(f"{key!r} is in both [grid] and [[designs]]. Keep it in one.")
    # TOML puts a line that follows a heading into that table, where it would be ignored.
    if misplaced := [key for key in _OPTIONS if any(key in table for table in (*listed, crossed))]:
        raise StudyError(f"{misplaced[0]!r} sets how the study runs. Move it to the top of {path}, above any heading.")
    designs = [design | cell for design in listed for cell in grid(**crossed)]
    # A key that is a float in one design is one in all, as in a grid.
    floats = {key for design in designs for key, value in design.items() if isinstance(value, float)}
    designs = [{key: float(v) if key in floats and type(v) is int else v for key, v in own.items()} for own in designs]
    return {"designs": designs} | {key: config[key] for key in _OPTIONS if key in config}
