"""A study's output folder: a manifest, checkpoints and result files, each written whole or not at all."""

import errno
import io
import json
import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from operator import itemgetter
from pathlib import Path
from typing import Any

import jax
import numpy as np

from survjax.files import DRAFTS, write_whole
from survjax.messages import warn
from survjax.studies.config import StudyError
from survjax.studies.results import Note, Values, count, joined
from survjax.trees import Json

FORMAT_VERSION, _BLOCK_VERSION = 2, 1
MANIFEST = "study.json"
_BLOCK = re.compile(r"design(\d+)-(\d+)-(\d+)\.npz")
_OUR_DRAFT = re.compile(r"\.[\w.-]+\.(npz|json|csv|toml)\.[0-9a-f]{32}\.partial")
# A finished replacement's manifest takes these names in turn, so that after a kill the next run knows what is left.
_READY, _MOVING = "ready.json", "moving.json"


def plain(value: object) -> Any:
    """A value in strict JSON, which has no infinity or NaN."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return {"float": repr(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _restore(value: dict) -> dict | float:
    return float(value["float"]) if list(value) == ["float"] and isinstance(value["float"], str) else value


class Store:
    """One study's folder. With several processes all of them read it, and only the first writes."""

    def __init__(self, folder: str | os.PathLike):
        self.folder, self.checkpoints = Path(folder), Path(folder) / "checkpoints"

    @property
    def replacement(self) -> "Store":
        """Where a study that is to replace this one runs until it is finished."""
        return Store(self.folder / "replacement.partial")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The scope of the one writer. The system ends the lock with its process, however that ends.

        On a file system with no locks of its own, the file .lock is the lock. Only its host can tell that it is stale.
        """
        from filelock import FileLock, Timeout

        lock = FileLock(self.folder / ".lock", timeout=0)
        try:
            with _writing(self.folder):
                self.folder.mkdir(parents=True, exist_ok=True)
                if not jax.process_index() and os.access(self.folder, os.W_OK):
                    lock.acquire()
                    self._remove_drafts()
        except StudyError as error:
            if isinstance(error.__cause__, Timeout):
                raise StudyError(
                    f"Another run is writing to {self.folder}. Wait, or choose another folder. If that run was killed "
                    f"on another machine, delete {lock.lock_file}."
                ) from None
            raise
        try:
            self.finish_replacing()
            yield
        finally:
            lock.release()

    def _remove_drafts(self) -> None:
        for store in (self, self.replacement):
            for path in [*store.folder.glob(DRAFTS), *store.checkpoints.glob(DRAFTS)]:
                if _OUR_DRAFT.fullmatch(path.name):
                    path.unlink(missing_ok=True)

    def has_manifest(self) -> bool:
        """Whether a study was started here."""
        return (self.folder / MANIFEST).exists()

    def manifest(self) -> Json:
        """What was run here."""
        path = self.folder / MANIFEST
        try:
            manifest = json.loads(path.read_text("utf-8-sig"), object_hook=_restore)
            version = manifest["format_version"]
            if version in (1, FORMAT_VERSION):
                itemgetter("designs", "replicates", "seed")(manifest)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise StudyError(f"Cannot read {path} ({error}). Choose another folder, or overwrite this one.") from error
        if version not in (1, FORMAT_VERSION):
            raise StudyError(f"{path} has format version {version}, from a newer survjax. Upgrade to read it.")
        return manifest

    def write_manifest(self, manifest: Json) -> None:
        """Record what is run here."""
        text = json.dumps({"format_version": FORMAT_VERSION, **plain(manifest)}, indent=1, allow_nan=False)
        self.write(MANIFEST, text + "\n")

    def write(self, name: str, text: str) -> None:
        """Write a file, whole or not at all."""
        _write(self.folder / name, text.encode())

    def save_block(self, design: int, start: int, values: Values, notes: tuple[Note, ...] = ()) -> None:
        """Keep the statistics and the messages of the replicates from `start` on."""
        table, buffer = np.stack(list(values.values())), io.BytesIO()
        optional: Json = {"messages": np.array(json.dumps([note[1:] for note in notes]).encode())} if notes else {}
        np.savez(buffer, format_version=_BLOCK_VERSION, names=np.array(list(values)), values=table, **optional)
        _write(self.checkpoints / f"design{design}-{start}-{start + table.shape[1]}.npz", buffer.getvalue())

    def contents(self, n_designs: int, replicates: int) -> tuple[list[Values], list[Note]]:
        """For each design, the saved replicates that run on from 0 without a gap, up to so many; and their messages."""
        parts: list[list[Values]] = [[] for _ in range(n_designs)]
        reached, damaged, notes = [0] * n_designs, [], []
        for path in sorted(self.blocks(), key=_span_of):
            design, start, stop = _span_of(path)
            # Blocks follow the clock, so those of a run that filled a gap can overlap older ones.
            if design < n_designs and start <= reached[design] < min(stop, replicates):
                if (block := _read_block(path, stop - start)) is None:
                    damaged.append((design, stop, path))
                    continue
                new = slice(reached[design] - start, replicates - start)
                parts[design].append({name: column[new] for name, column in block[0].items()})
                notes += [Note(design, *own) for own in block[1] if reached[design] <= own[0] < replicates]
                reached[design] += count(parts[design][-1])
        for design, stop, path in damaged:
            if reached[design] < min(stop, replicates):
                warn(f"The checkpoint {path} is damaged, so its replicates count as not yet run.")
        return [joined(blocks) for blocks in parts], notes

    def blocks(self) -> list[Path]:
        """The checkpoint files."""
        return [path for path in self.checkpoints.glob("*.npz") if _BLOCK.fullmatch(path.name)]

    def clear(self, outputs: Iterable[str] = ()) -> None:
        """Remove a study's own files. The manifest goes first, so that a kill leaves none that speaks for the rest."""
        if not jax.process_index():
            with _writing(self.folder):
                for path in [self.folder / MANIFEST, *self.blocks(), *(self.folder / name for name in outputs)]:
                    path.unlink(missing_ok=True)

    def replace(self, outdated: list[str]) -> None:
        """Put the finished replacement in this study's place. `outdated` are result files that it has no use for."""
        if not jax.process_index():
            staged = self.replacement.folder
            self.replacement.write("outdated.json", json.dumps(outdated))
            with _writing(self.folder):
                (staged / MANIFEST).replace(staged / _READY)
            self.finish_replacing()

    def is_being_replaced(self) -> bool:
        """Whether a finished replacement has yet to be moved in."""
        return any((self.replacement.folder / name).exists() for name in (_READY, _MOVING))

    def finish_replacing(self) -> None:
        """Move a finished replacement in, from wherever an earlier attempt stopped."""
        if jax.process_index() or not self.is_being_replaced():
            return
        staged = self.replacement
        with _writing(self.folder):
            if (staged.folder / _READY).exists():
                self.clear(Path(name).name for name in json.loads((staged.folder / "outdated.json").read_text()))
                (staged.folder / _READY).replace(staged.folder / _MOVING)
            self.checkpoints.mkdir(exist_ok=True)
            for path in [*staged.blocks(), *staged.folder.glob("*.csv"), *staged.folder.glob("*.toml")]:
                path.replace(self.folder / path.relative_to(staged.folder))
            (staged.folder / _MOVING).replace(self.folder / MANIFEST)
        with suppress(OSError):
            (staged.folder / "outdated.json").unlink()
            staged.checkpoints.rmdir()
            staged.folder.rmdir()


def _span_of(path: Path) -> list[int]:
    return list(map(int, re.findall(r"\d+", path.name)))


def _read_block(path: Path, size: int) -> tuple[Values, list[list]] | None:
    try:
        with np.load(path) as saved:
            names, values = saved["names"].tolist(), saved["values"]
            messages = json.loads(saved["messages"].item()) if "messages" in saved else []
    except Exception:  # one wrong bit can read as encryption, another compression, or a header that does not parse
        return None
    return (dict(zip(names, values)), messages) if values.shape == (len(names), size) else None


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = "Free some space, and run again to resume." if is_full else "Choose another folder."
        if error.errno == errno.ENOLCK:
            cure = "Locks keep two runs apart, so mount its file system with them, or choose another folder."
        raise StudyError(f"Cannot write to the folder {folder}: {error.strerror or error}. {cure}") from error


def _write(path: Path, content: bytes) -> None:
    if not jax.process_index():
        with _writing(path.parent):
            path.parent.mkdir(parents=True, exist_ok=True)
            write_whole(path, content)
