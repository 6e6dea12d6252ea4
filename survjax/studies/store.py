"""A study's output folder: a manifest, checkpoints and result files, each written whole or not at all."""

import io
import json
import math
import os
import platform
import re
import zipfile
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from survjax.messages import warn
from survjax.studies.config import StudyError

FORMAT_VERSION = 1
MANIFEST = "study.json"
_BLOCK = re.compile(r"design(\d+)-(\d+)-(\d+)\.npz")
Values = dict[str, np.ndarray]


def plain(value: Any) -> Any:
    """A value in strict JSON, which has no infinity or NaN."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return {"float": repr(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _restore(value: dict) -> Any:
    return float(value["float"]) if list(value) == ["float"] and isinstance(value["float"], str) else value


def csv_text(table: pd.DataFrame) -> str:
    """CSV in which no text can be taken for a spreadsheet formula."""

    def inert(cell: Any) -> Any:
        return "'" + cell if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell

    return table.map(inert).rename(columns=inert).to_csv(index=False, lineterminator="\n")


class Store:
    """One study's folder. With several processes all of them read it, and only the first writes."""

    def __init__(self, folder: str | os.PathLike):
        self.folder, self.checkpoints = Path(folder), Path(folder) / "checkpoints"

    def manifest(self) -> dict[str, Any]:
        """What was run here."""
        path = self.folder / MANIFEST
        try:
            manifest = json.loads(path.read_text("utf-8-sig"), object_hook=_restore)
            version = manifest["format_version"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise StudyError(f"Cannot read {path} ({error}). Choose another folder, or overwrite this one.") from error
        if version != FORMAT_VERSION:
            raise StudyError(f"{path} has format version {version}, from a newer survjax. Upgrade to read it.")
        return manifest

    def check(self, identity: dict[str, Any], outputs: tuple[str, ...]) -> None:
        """Refuse a folder that holds other work."""
        cure = "Choose another folder, or replace it with --overwrite (overwrite=True in Python)."
        if (self.folder / MANIFEST).exists():
            stored, wanted = plain(self.manifest()), plain(identity)
            changed = [key for key in wanted if stored.get(key) != wanted[key]]
            if "config" in changed:
                old, new = stored.get("config") or {}, wanted["config"] or {}
                changed = [key for key in new if old.get(key) != new[key]] or changed
            if changed:
                raise StudyError(f"{self.folder} holds a study with a different {', '.join(changed)}. {cure}")
        elif found := [name for name in outputs if (self.folder / name).exists()] + [p.name for p in self._blocks()]:
            raise StudyError(f"{self.folder} already holds {found[0]}, from an unknown run. {cure}")

    def start(self, identity: dict[str, Any], outputs: tuple[str, ...], overwrite: bool) -> None:
        """Record what is to be run, clearing away the study's earlier files if asked."""
        if jax.process_index():
            return
        try:
            self.checkpoints.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StudyError(f"Cannot write to the folder {self.folder}: {error.strerror}.") from error
        if overwrite:
            # The manifest goes last, so that a kill on the way leaves nothing unaccounted for.
            for path in [*(self.folder / name for name in outputs), *self._blocks(), self.folder / MANIFEST]:
                path.unlink(missing_ok=True)
        versions = {name: metadata.version(name) for name in ("survjax", "jax", "jaxlib", "numpy")}
        versions |= {"python": platform.python_version(), "device": jax.default_backend()}
        manifest = {"format_version": FORMAT_VERSION, **plain(identity), "versions": versions}
        self.write_new(MANIFEST, json.dumps(manifest, indent=1, allow_nan=False) + "\n")

    def write_new(self, name: str, text: str) -> None:
        """Write a result, unless this same study already has."""
        if not (self.folder / name).exists():
            _write_atomically(self.folder / name, text.encode())

    def save_block(self, design: int, start: int, values: Values) -> None:
        """Keep the statistics of the replicates from `start` on."""
        table, buffer = np.stack(list(values.values())), io.BytesIO()
        np.savez(buffer, format_version=FORMAT_VERSION, names=np.array(list(values)), values=table)
        _write_atomically(self.checkpoints / f"design{design}-{start}-{start + table.shape[1]}.npz", buffer.getvalue())

    def finished_blocks(self, n_designs: int) -> list[list[Values]]:
        """For each design, the saved blocks that run on from replicate 0 without a gap."""
        blocks: list[list[Values]] = [[] for _ in range(n_designs)]
        reached = [0] * n_designs
        for (design, start, stop), path in sorted(
            (tuple(map(int, re.findall(r"\d+", path.name))), path) for path in self._blocks()
        ):
            if design < n_designs and start == reached[design]:
                try:
                    with np.load(path) as saved:
                        blocks[design].append(dict(zip(saved["names"].tolist(), saved["values"])))
                    reached[design] = stop
                except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                    warn(f"The checkpoint {path} is damaged, so its replicates count as not yet run.")
        return blocks

    def _blocks(self) -> list[Path]:
        return [path for path in self.checkpoints.glob("*.npz") if _BLOCK.fullmatch(path.name)]


def _write_atomically(path: Path, content: bytes) -> None:
    if jax.process_index():
        return
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
