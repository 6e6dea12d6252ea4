"""Run the replicates that a study still lacks, with progress and checkpoints."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import jax
import numpy as np
import pandas as pd

from survjax.files import csv_text
from survjax.machine import memory_bytes
from survjax.runtime.notice import is_watched, quietly
from survjax.runtime.processes import from_all_processes
from survjax.studies.config import StudyError
from survjax.studies.folder import SUMMARY, Folder
from survjax.studies.results import StudyResult, Values, aligned, count, joined
from survjax.studies.running import identity
from survjax.studies.running.source import Options, Source
from survjax.studies.store import Store
from survjax.trees import Json


def check_memory(manifest: Json, statistics: int) -> None:
    """Refuse a study whose results would not fit."""
    replicates, designs = manifest["replicates"], len(manifest["designs"])
    if (size := 8 * replicates * designs * statistics) > min(memory_bytes() / 5, 2**33):
        raise StudyError(
            f"The results of {replicates:,} replicates a design would take {size / 2**30:.0f} GB or more, past the "
            "limit of 8 GB or a fifth of this machine's memory. Ask for fewer, or run several studies with other seeds."
        )


def execute(
    source: Source, manifest: Json, options: Options, own_table: Callable[[StudyResult], pd.DataFrame] | None = None
) -> StudyResult:
    """The whole study. Args: own_table: gives the table of a built-in one, which is written beside the summary."""
    designs, replicates = manifest["designs"], manifest["replicates"]
    with ExitStack() as stack:
        stack.enter_context(quietly(not options.progress or jax.process_index() > 0))
        folder = None if options.out is None else _open_folder(stack, source, manifest, options)
        saved, notes = (folder.saved, list(folder.notes)) if folder else ([Values() for _ in designs], [])
        parts = [[values] if values else [] for values in saved]
        done = sum(map(count, saved))
        advance = stack.enter_context(_progress_bar(replicates * len(designs), done, options.progress))
        spans = [(number, count(values), replicates) for number, values in enumerate(saved)]
        for (number, start, _), values, own in source.blocks(spans, options, advance):
            parts[number].append(values)
            notes += own
            if folder:
                folder.store.save_block(number, start, values, own)
            check_memory(manifest, len(values))
        result = StudyResult(tuple(designs), manifest["seed"], aligned(list(map(joined, parts))), tuple(notes))
        if folder:
            tables = {SUMMARY: result.table} | ({f"{manifest['study']}.csv": own_table(result)} if own_table else {})
            texts = {name: csv_text(table) for name, table in tables.items()}
            folder.finish(texts, done < replicates * len(designs), options.config)
    return result


def _open_folder(stack: ExitStack, source: Source, manifest: Json, options: Options) -> Folder:
    manifest = manifest | {"versions": identity.versions()}
    store = Store(options.out or ".")

    def difference(stored: Json, saved: list[Values]) -> str:
        # A finished built-in study is its config, whichever release ran it, as long as nothing is added.
        is_whole = "config" in manifest and not options.overwrite and min(map(count, saved)) == manifest["replicates"]
        return identity.difference(stored, manifest, saved, None if is_whole else source)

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


@contextmanager
def _progress_bar(total: int, done: int, wanted: bool) -> Iterator[Callable[[int], object]]:
    if wanted and is_watched() and not jax.process_index():
        from tqdm import tqdm

        with tqdm(total=total, initial=done, unit=" data sets") as bar:
            yield bar.update
    else:
        yield lambda count: None
