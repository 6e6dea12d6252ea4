"""Run a simulation over designs and replicates, and open its results again."""

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from functools import cache

import numpy as np
import pandas as pd

from survjax.messages import counted, warn
from survjax.runtime.settings import own_settings
from survjax.studies.config import StudyError, whole_number
from survjax.studies.designs import Design, largest_values, read_designs
from survjax.studies.results import StudyReport, StudyResult, Values, aligned, count, summaries
from survjax.studies.running.execution import check_memory, execute
from survjax.studies.running.replicates import Batches, Simulate
from survjax.studies.running.source import Options, Out
from survjax.studies.running.tasks import Replicate
from survjax.studies.running.ways import Way
from survjax.studies.store import Store
from survjax.trees import Json


def run(
    simulate: Simulate | Replicate,
    designs: Mapping[str, object] | Iterable[Mapping[str, object]] | pd.DataFrame,
    replicates: int = 1000,
    seed: int = 0,
    *,
    traced: str | Iterable[str] = (),
    out: Out = None,
    overwrite: bool = False,
    progress: bool = True,
    chunk_size: int | None = None,
    checkpoint_every: int | None = None,
    jit: bool = True,
    executor: Executor | None = None,
    workers: int | None = None,
) -> StudyResult:
    """Run `simulate(key, design)` for every design and replicate, in float64.

    Replicate r of design d gets the key fold_in(fold_in(key(seed), d), r), however the work is split. With jit=False
    it gets the NumPy generator default_rng(SeedSequence(seed, spawn_key=(d, r))) in place of the key.

    Args:
        simulate: a pure JAX function that returns a dict of numbers or vectors. A replicate fails if one of them is not
            finite, or if the entry "status" is not zero. With the entries "cox.status", "cox.b" and so on, a method
            fails on its own; and so does each row of an array, such as a cause's.
        designs: dicts, as from `grid`. Floats and arrays in them are traced, so they share one program; integers,
            booleans and strings are static, so they can set shapes and options.
        traced: keys whose integers are traced too, so that they share one program. For a key n, the function also gets
            the largest value as `design["n_max"]`: draw so many rows, and give those past n a weight of zero in every
            call that takes weights, `core.cut_trial` included.
        out: a folder for checkpoints and results. Running again resumes, or adds replicates; a different study there is
            refused.
        overwrite: replace a different study in `out`, once this one is finished.
        progress: show a bar, in a terminal or a notebook.
        chunk_size: replicates sent to a device or a worker at a time.
        checkpoint_every: replicates between saves. By default they come about every ten seconds.
        jit: False runs `simulate(rng, design)` as plain Python, so that it may use formulas or any other library. A
            replicate that raises then counts as failed, and its error is kept in the result's `messages`.
        executor: with jit=False, any `concurrent.futures` executor, such as that of a Dask cluster.
        workers: with jit=False and no executor, the number of processes. By default there is one for each core, and 1
            runs the replicates in this process.

    >>> import jax, survjax as sj
    >>> def simulate(key, design):
    ...     return {"x": design["mean"] + jax.random.normal(key)}
    >>> sj.studies.run(simulate, [{"mean": 5.0}], 1000, progress=False).table["mean"].round().tolist()
    [5.0]
    """
    (way := Way(jit, traced, executor, workers)).check(simulate)
    manifest: Json = {
        "study": getattr(getattr(simulate, "func", simulate), "__name__", type(simulate).__name__),
        "designs": read_designs(designs, is_saved=out is not None, is_traced=jit),
        "replicates": whole_number(replicates, "replicates", 1, 2**31 - 1),
        "seed": whole_number(seed, "seed", 0, 2**63 - 1),
    }
    sizes = {"chunk_size": chunk_size, "checkpoint_every": checkpoint_every}
    sizes = {name: None if size is None else whole_number(size, name, 1, 2**31 - 1) for name, size in sizes.items()}
    check_memory(manifest, statistics=1)
    largest = largest_values(manifest["designs"], traced)
    with way.opened(simulate, manifest["seed"]) as source_of:
        source = source_of(manifest["designs"], largest)
        options = Options(out, overwrite, progress, sizes["chunk_size"], sizes["checkpoint_every"])
        result = execute(source, manifest | source.identity(), options)
    if _never_varies(result._values[0]):
        cure = "Draw with jax.random from the key; np.random is called only once."
        warn(f"All replicates are equal. {cure if jit else 'Draw from the generator that the function is given.'}")
    said = summaries(result._notes)
    if result.n_failed:
        said.insert(
            0,
            f"{result.n_failed:,} replicates failed, in whole or in part. What failed is left out of its own means; "
            "the column 'failed' counts it.",
        )
    if said:
        warn("\n".join(said))
    return result


def run_builtin(
    simulate: Simulate,
    designs: list[Design],
    config: Json,
    report: Callable[[StudyResult], tuple[pd.DataFrame, str]],
    options: Options,
) -> StudyReport:
    """Run one of the package's studies, which its config identifies, and write its table beside that config."""
    manifest = {key: config[key] for key in ("study", "replicates", "seed")} | {"config": config, "designs": designs}
    check_memory(manifest, statistics=1)
    report = cache(report)
    with own_settings():
        result = execute(
            Batches(simulate, config["seed"], designs, {}, {}), manifest, options, lambda own: report(own)[0]
        )
        table, text = report(result)
    total = len(designs) * config["replicates"]
    footer = f"{total:,} data sets, {config['replicates']:,} a cell; seed {config['seed']}; {result.n_failed:,} failed."
    return StudyReport(table, config, result, f"{text}\n\n{footer}")


def load(out: str | os.PathLike) -> StudyResult:
    """The results of a study, from its folder.

    A study that is still running, or was stopped, gives the replicates that it has saved so far, with a warning. The
    result's `n_pending` counts the others.

    Args:
        out: the folder that `run` was given.

    >>> import tempfile, jax, survjax as sj
    >>> with tempfile.TemporaryDirectory() as out:
    ...     _ = sj.studies.run(lambda key, _: {"u": jax.random.uniform(key)}, [{}], 3, out=out, progress=False)
    ...     values = sj.studies.load(out).values()
    >>> len(values)
    3
    """
    store = Store(out)
    if store.is_being_replaced():
        with store.locked():
            pass
    if not store.has_manifest():
        raise StudyError(f"There is no study in {out}. Give the folder that `run` was given as out=.")
    manifest = store.manifest()
    saved, notes = store.contents(len(manifest["designs"]), manifest["replicates"])
    done, total = sum(map(count, saved)), len(saved) * manifest["replicates"]
    if done < total:
        warn(f"The study in {out} is not finished: these are {done:,} of its {counted(total, 'replicate')}.")
    return StudyResult(tuple(manifest["designs"]), manifest["seed"], aligned(saved), tuple(notes), total - done)


def _never_varies(values: Values) -> bool:
    """Whole numbers can all be equal by chance, as when a test always rejects."""
    table = np.array(list(values.values()))
    return count(values) > 1 and bool(
        (table == table[:, :1]).all() and (np.nan_to_num(table, posinf=0, neginf=0) % 1).any()
    )
