"""Run a simulation over designs and replicates, in batches, with progress and checkpoints."""

import hashlib
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from survjax.files import csv_text
from survjax.machine import memory_bytes
from survjax.messages import warn
from survjax.runtime.notice import is_watched, quietly
from survjax.runtime.platforms import traced_afresh
from survjax.runtime.processes import from_all_processes
from survjax.runtime.settings import own_settings
from survjax.studies import identity
from survjax.studies.config import Config, StudyError, whole_number
from survjax.studies.designs import Design, grouped, largest_values, read_designs
from survjax.studies.folder import SUMMARY, Folder
from survjax.studies.replicates import Replicates, Simulate, Span
from survjax.studies.results import StudyReport, StudyResult, Values, count, joined
from survjax.studies.store import Store
from survjax.trees import Json

Out = str | os.PathLike | None
CHECKPOINT_SECONDS = 10.0
_LONGEST_ROUND = 2**22  # replicates


class Options(NamedTuple):
    """How a study is run. None of it changes the numbers."""

    out: Out
    overwrite: bool
    progress: bool
    chunk_size: int | None = None
    checkpoint_every: int | None = None
    config: Config = None  # as the user gave it


def run(
    simulate: Simulate,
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
) -> StudyResult:
    """Run `simulate(key, design)` for every design and replicate, in float64.

    Replicate r of design d gets the key fold_in(fold_in(key(seed), d), r), however the work is split.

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
        chunk_size: replicates sent to a device at a time, as in `core.batch_map`.
        checkpoint_every: replicates between saves. By default they come about every ten seconds.

    >>> import jax, survjax as sj
    >>> def simulate(key, design):
    ...     return {"x": design["mean"] + jax.random.normal(key)}
    >>> sj.studies.run(simulate, [{"mean": 5.0}], 1000, progress=False).table["mean"].round().tolist()
    [5.0]
    """
    if not callable(simulate):
        raise StudyError(
            f"The first argument must be the function simulate(key, design), not {type(simulate).__name__}."
        )
    manifest: Json = {
        "study": getattr(getattr(simulate, "func", simulate), "__name__", type(simulate).__name__),
        "designs": read_designs(designs, is_saved=out is not None),
        "replicates": whole_number(replicates, "replicates", 1, 2**31 - 1),
        "seed": whole_number(seed, "seed", 0, 2**63 - 1),
    }
    sizes = {"chunk_size": chunk_size, "checkpoint_every": checkpoint_every}
    sizes = {name: None if size is None else whole_number(size, name, 1, 2**31 - 1) for name, size in sizes.items()}
    _check_memory(manifest, statistics=1)
    largest = largest_values(manifest["designs"], traced)
    with own_settings(only_draws=True), traced_afresh():
        fingerprint = identity.source_fingerprint(simulate)
        batches = _batches(simulate, manifest, largest)
        digests = [batch.digest() for batch in batches]
        if digests[0] != _batches(simulate, manifest, largest)[0].digest():
            raise StudyError(
                "The study's function gives another program each time it is called, as when it draws from np.random or "
                "random. It is called only once, so replicates would share those draws. Use jax.random with the key."
            )
        manifest |= {"function": fingerprint, "program": hashlib.sha256(" ".join(digests).encode()).hexdigest()}
        result, _ = _execute(
            batches, manifest, Options(out, overwrite, progress, sizes["chunk_size"], sizes["checkpoint_every"])
        )
    if _never_varies(result._values[0]):
        warn("All replicates are equal. Draw with jax.random from the key; np.random is called only once.")
    if result.n_failed:
        warn(
            f"{result.n_failed:,} replicates failed, in whole or in part. What failed is left out of its own means; "
            "the column 'failed' counts it."
        )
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
    _check_memory(manifest, statistics=1)
    with own_settings():
        result, (table, text) = _execute(_batches(simulate, manifest, {}), manifest, options, report)
    total = len(designs) * config["replicates"]
    footer = f"{total:,} data sets, {config['replicates']:,} a cell; seed {config['seed']}; {result.n_failed:,} failed."
    return StudyReport(table, config, result, f"{text}\n\n{footer}")


def load(out: str | os.PathLike) -> StudyResult:
    """The results of a finished study, from its folder.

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
    saved = store.finished(len(manifest["designs"]), manifest["replicates"])
    if any(count(values) < manifest["replicates"] for values in saved):
        raise StudyError(f"The study in {out} is not finished. Run it again with the same settings to resume.")
    return StudyResult(tuple(manifest["designs"]), manifest["seed"], tuple(saved))


def _batches(simulate: Simulate, manifest: Json, largest: dict[str, int]) -> list[Replicates]:
    return [Replicates(simulate, manifest["seed"], group) for group in grouped(manifest["designs"], largest)]


def _never_varies(values: Values) -> bool:
    """Whole numbers can all be equal by chance, as when a test always rejects."""
    table = np.array(list(values.values()))
    return count(values) > 1 and bool(
        (table == table[:, :1]).all() and (np.nan_to_num(table, posinf=0, neginf=0) % 1).any()
    )


def _check_memory(manifest: Json, statistics: int) -> None:
    replicates, designs = manifest["replicates"], len(manifest["designs"])
    if (size := 8 * replicates * designs * statistics) > min(memory_bytes() / 5, 2**33):
        raise StudyError(
            f"The results of {replicates:,} replicates a design would take {size / 2**30:.0f} GB or more, past the "
            "limit of 8 GB or a fifth of this machine's memory. Ask for fewer, or run several studies with other seeds."
        )


def _execute(
    batches: list[Replicates], manifest: Json, options: Options, report: Callable | None = None
) -> tuple[StudyResult, Any]:
    designs, replicates = manifest["designs"], manifest["replicates"]
    with ExitStack() as stack:
        stack.enter_context(quietly(not options.progress or jax.process_index() > 0))
        folder = None if options.out is None else _open_folder(stack, batches, manifest, options)
        saved = folder.saved if folder else [{} for _ in designs]
        parts = [[values] if values else [] for values in saved]
        done = sum(map(count, saved))
        advance = stack.enter_context(_progress_bar(replicates * len(designs), done, options.progress))
        for batch in batches:
            spans = [(number, count(saved[number]), replicates) for number in batch.group.numbers]
            for (number, start, _), values in _rounds(batch, spans, options, advance):
                parts[number].append(values)
                if folder:
                    folder.store.save_block(number, start, values)
                _check_memory(manifest, len(values))
        result = StudyResult(tuple(designs), manifest["seed"], tuple(map(joined, parts)))
        reported = report(result) if report else None
        if folder:
            tables = {SUMMARY: result.table} | ({f"{manifest['study']}.csv": reported[0]} if reported else {})
            texts = {name: csv_text(table) for name, table in tables.items()}
            folder.finish(texts, done < replicates * len(designs), options.config)
    return result, reported


def _open_folder(stack: ExitStack, batches: list[Replicates], manifest: Json, options: Options) -> Folder:
    manifest = manifest | {"versions": identity.versions()}
    store = Store(options.out or ".")

    def difference(stored: Json, saved: list[Values]) -> str:
        # A finished built-in study is its config, whichever release ran it, as long as nothing is added.
        is_whole = "config" in manifest and not options.overwrite and min(map(count, saved)) == manifest["replicates"]
        return identity.difference(stored, manifest, saved, [] if is_whole else batches)

    with _in_all_processes():
        stack.enter_context(store.locked())
    with _in_all_processes():
        folder = Folder(store, manifest, options.overwrite, difference)
    counts = np.array([count(values) for values in folder.saved], np.int32)
    if (from_all_processes(counts) != counts).any():
        raise StudyError("The processes see different checkpoints. Put the output folder on a shared file system.")
    with _in_all_processes():
        folder.start()
    return folder


@contextmanager
def _in_all_processes() -> Iterator[None]:
    """A step that all processes finish before any goes on. If one refuses, the others do not wait for it."""
    try:
        yield
    except StudyError:
        from_all_processes(np.int32(1))
        raise
    if from_all_processes(np.int32(0)).any():
        raise StudyError("Another process cannot use the folder; see its message.")


def _rounds(batch: Replicates, spans: list[Span], options: Options, advance: Callable) -> Iterator[tuple[Span, Values]]:
    """Run the spans in rounds of about CHECKPOINT_SECONDS, each of which keeps every device full."""
    if not (left := sum(stop - start for _, start, stop in spans)):
        return
    every = options.checkpoint_every if options.out is not None else None
    prepared = batch.job.prepare(min(left, every or left), True, options.chunk_size)
    size = every or (prepared.round_size if options.out is not None else _LONGEST_ROUND)
    while spans := [span for span in spans if span[1] < span[2]]:
        taken, room = [], size
        for place, (number, start, stop) in enumerate(spans[:1] if every else spans):
            if room:
                end = min(stop, start + room)
                taken.append((number, start, end))
                spans[place], room = (number, end, stop), room - (end - start)
        started = time.monotonic()
        found = batch.run(taken, prepared, advance)
        seconds = float(from_all_processes(np.float32(time.monotonic() - started)).max())
        yield from found
        if not every:
            wanted = min(size * min(CHECKPOINT_SECONDS / max(seconds, 1e-6), 16), _LONGEST_ROUND)
            size = prepared.round_size * max(int(wanted / prepared.round_size), 1)


@contextmanager
def _progress_bar(total: int, done: int, wanted: bool) -> Iterator[Callable[[int], object]]:
    if wanted and is_watched() and not jax.process_index():
        from tqdm import tqdm

        with tqdm(total=total, initial=done, unit=" data sets") as bar:
            yield bar.update
    else:
        yield lambda count: None
