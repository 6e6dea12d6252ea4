"""Run a simulation over designs and replicates, in batches, with progress and checkpoints."""

import ast
import functools
import hashlib
import inspect
import os
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from tqdm import tqdm

from survjax.messages import warn
from survjax.runtime.batch import Job
from survjax.runtime.internals import find
from survjax.studies.config import StudyError, to_toml, whole_number
from survjax.studies.results import StudyReport, StudyResult
from survjax.studies.store import Store, Values, csv_text

Simulate = Callable[[Array, dict[str, Any]], Any]
Folder = str | os.PathLike | None
_SUMMARY, _CONFIG = "summary.csv", "config.toml"


def run(
    simulate: Simulate,
    designs: Mapping[str, Any] | Iterable[Mapping[str, Any]] | pd.DataFrame,
    replicates: int = 1000,
    seed: int = 0,
    *,
    out: Folder = None,
    overwrite: bool = False,
    progress: bool = True,
    chunk_size: int | None = None,
    checkpoint_every: int = 1000,
) -> StudyResult:
    """Run `simulate(key, design)` for every design and replicate, in float64.

    Replicate r of design d gets the key fold_in(fold_in(key(seed), d), r), however the work is split.

    Args:
        simulate: a pure JAX function that returns a dict of numbers or vectors. A replicate fails if one of them is
            not finite, or if the entry "status" is not zero.
        designs: dicts. Floats and arrays in them are traced, so they share one program; integers, booleans and
            strings are static, so they can set shapes and options.
        out: a folder for checkpoints and results. Running again resumes; a different study there is refused.
        overwrite: replace what `out` holds.
        checkpoint_every: replicates between saves.
    """
    if isinstance(designs, pd.DataFrame):
        designs = designs.to_dict("records")
    listed = [dict(design) for design in ([designs] if isinstance(designs, Mapping) else designs)]
    if not listed:
        raise StudyError("There are no designs. Give a dict, or a list of them.")
    identity = {
        "study": getattr(getattr(simulate, "func", simulate), "__name__", type(simulate).__name__),
        "function": _fingerprint(simulate),
        "designs": listed,
        "replicates": whole_number(replicates, "replicates", 1, 2**31 - 1),
        "seed": whole_number(seed, "seed", 0, 2**63 - 1),
    }
    block = whole_number(checkpoint_every, "checkpoint_every", 1, 2**31 - 1)
    result = _execute(simulate, listed, identity, out, (_SUMMARY,), overwrite, progress, chunk_size, block)
    if result.n_failed:
        warn(f"{result.n_failed:,} replicates failed and are left out of the means; see the column 'failed'.")
    return result


def run_builtin(
    simulate: Simulate,
    designs: list[dict[str, Any]],
    config: dict[str, Any],
    report: Callable[[StudyResult], tuple[pd.DataFrame, str]],
    out: Folder,
    overwrite: bool,
    progress: bool,
) -> StudyReport:
    """Run one of the package's studies, which its config identifies, and write its table beside that config."""
    identity = {key: config[key] for key in ("study", "replicates", "seed")} | {"config": config}
    table_name = f"{config['study']}.csv"
    result = _execute(
        simulate, designs, identity, out, (_SUMMARY, _CONFIG, table_name), overwrite, progress, None, 1000
    )
    table, text = report(result)
    if out is not None:
        Store(out).write_new(_CONFIG, to_toml(config))
        Store(out).write_new(table_name, csv_text(table))
    total = len(designs) * config["replicates"]
    footer = f"{total:,} data sets, {config['replicates']:,} a cell; seed {config['seed']}; {result.n_failed:,} failed."
    return StudyReport(table, config, result, f"{text}\n\n{footer}")


def load(out: str | os.PathLike) -> StudyResult:
    """The results of a finished study, from its folder."""
    store = Store(out)
    manifest = store.manifest()
    blocks = store.finished_blocks(len(manifest["designs"]))
    if any(_count(parts) < manifest["replicates"] for parts in blocks):
        raise StudyError(f"The study in {out} is not finished. Run it again with the same settings to resume.")
    return StudyResult(tuple(manifest["designs"]), manifest["seed"], tuple(map(_join, blocks)))


def replicate(number: Array, simulate: Simulate, seed: Array, design_number: Array, design: dict[str, Any]) -> Any:
    """One replicate's statistics as a flat, ordered dict of floats."""
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), design_number), number)
    statistics = simulate(key, design)
    statistics = statistics._asdict() if hasattr(statistics, "_asdict") else statistics
    if not isinstance(statistics, Mapping) or not statistics:
        raise StudyError(f"The study's function must return a dict of statistics, not {type(statistics).__name__}.")
    names = [
        f"{name}[{','.join(map(str, index))}]" if index and name != "status" else str(name)
        for name, value in statistics.items()
        for index in np.ndindex(() if name == "status" else jnp.shape(value))
    ]
    parts = [jnp.max(jnp.abs(value)) if name == "status" else value for name, value in statistics.items()]
    return {tuple(names): jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in parts])}


def _execute(
    simulate: Simulate,
    designs: list[dict[str, Any]],
    identity: dict[str, Any],
    out: Folder,
    outputs: tuple[str, ...],
    overwrite: bool,
    progress: bool,
    chunk_size: int | None,
    block: int,
) -> StudyResult:
    store, replicates, seed = None if out is None else Store(out), identity["replicates"], identity["seed"]
    blocks: list[list[Values]] = [[] for _ in designs]
    if store is not None:
        if not overwrite:
            store.check(identity, outputs)
            blocks = store.finished_blocks(len(designs))
        _agree_on([_count(parts) for parts in blocks])
        store.start(identity | {"designs": designs}, outputs, overwrite)
    total, done, quiet = replicates * len(designs), sum(map(_count, blocks)), not progress or jax.process_index() > 0
    step = replicates if store is None else block
    with jax.enable_x64(True), tqdm(total=total, initial=done, unit=" data sets", disable=quiet) as bar:
        for number, (design, parts) in enumerate(zip(designs, blocks)):
            for start in range(_count(parts), replicates, step):
                members = np.arange(start, min(start + step, replicates), dtype=np.uint32)
                shared = simulate, np.int64(seed), np.uint32(number), jax.tree.map(_as_python, design)
                job = Job(replicate, members, shared, keep=True)
                [(names, table)] = job.run(members, bar.update, True, chunk_size).items()
                parts.append(dict(zip(names, np.asarray(table).T)))
                if store is not None:
                    store.save_block(number, start, parts[-1])
    result = StudyResult(tuple(designs), seed, tuple(map(_join, blocks)))
    if store is not None:
        store.write_new(_SUMMARY, csv_text(result.table))
    return result


def _as_python(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _count(parts: list[Values]) -> int:
    return sum(len(next(iter(part.values()))) for part in parts)


def _join(parts: list[Values]) -> Values:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _agree_on(finished: list[int]) -> None:
    """Wait until every process has read the folder, and make sure that they all saw the same."""
    gather = find("process_allgather") if jax.process_count() > 1 else None
    if gather and (gather(np.array(finished, np.int32)) != finished).any():
        raise StudyError("The processes see different checkpoints. Put the output folder on a shared file system.")


def _fingerprint(function: Any) -> str:
    """A digest of a function's code, comments aside, and of the plain values that it captures."""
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
