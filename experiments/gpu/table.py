"""The measurements: printed as they come, and kept as CSV and Markdown after each."""

import platform
import re
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd

from survjax.files import write_whole
from survjax.machine import cpu_count, memory_bytes
from survjax.version import VERSION

# Each column's heading, width and format.
_COLUMNS = {
    "job": ("Job", -11, ""),
    "work": ("Work", -44, ""),
    "device": ("Device", -14, ""),
    "precision": ("Precision", -9, ""),
    "first_seconds": ("First s", 8, ".2f"),
    "warm_seconds": ("Warm s", 8, ".3f"),
    "speed_up": ("Speed-up", 8, ".2f"),
    "peak_mb": ("Peak MB", 8, ",.0f"),
    "difference": ("Difference", 10, ".0e"),
    "verdict": ("Verdict", -1, ""),
}


def largest_difference(found: list[np.ndarray], expected: list[np.ndarray]) -> float:
    """Over all answers, each as a share of the largest value of its kind. NaN if any is missing."""
    gaps = [np.max(np.abs(a - b)) / (np.max(np.abs(b)) or 1) for a, b in zip(found, expected, strict=True)]
    return float(np.max(gaps))


def hardware(card: str) -> dict[str, str]:
    """What the figures were measured on."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    processor = model[1] if model else platform.processor() or platform.machine()
    installed = {package.name.lower().replace("_", "-"): package.version for package in metadata.distributions()}
    names = sorted(name for name in installed if re.fullmatch(r"jax|jaxlib|jax-.*-plugin|numpy|pandas", name))
    versions = [f"Python {platform.python_version()}", f"survjax {VERSION}", *(f"{n} {installed[n]}" for n in names)]
    return {
        "card": card,
        "cpu": f"{processor}, {cpu_count()} cores, {memory_bytes() / 2**30:.0f} GB",
        "versions": ", ".join([platform.system(), *versions]),
    }


def _aligned(cells: list[str]) -> str:
    widths = [width for _, width, _ in _COLUMNS.values()]
    return "  ".join(cell.rjust(width) if width > 0 else cell.ljust(-width) for cell, width in zip(cells, widths))


class Table:
    """A row for each measurement."""

    def __init__(self, stem: Path, machine: dict[str, str], note: str):
        stem.parent.mkdir(parents=True, exist_ok=True)
        self.stem, self._machine, self._note = stem, machine, note
        self.rows: list[dict[str, str | float]] = []
        for suffix in (".csv", ".md"):  # a file that cannot be written is found now, and not minutes later
            stem.with_suffix(suffix).open("a").close()

    @property
    def caption(self) -> str:
        """The hardware and the versions."""
        return "Card: {card}. CPU: {cpu}. {versions}.".format(**self._machine)

    @property
    def heading(self) -> str:
        """The line above the printed rows."""
        return _aligned([heading for heading, _, _ in _COLUMNS.values()])

    def add(self, **row: str | float) -> None:
        """Print a row, and write both files again, so that a run that is cut short leaves what it had."""
        self.rows.append(row)
        cells = [
            [format(own[name], style) if name in own else "" for name, (_, _, style) in _COLUMNS.items()]
            for own in self.rows
        ]
        print(_aligned(cells[-1]), flush=True)
        frame = pd.DataFrame(self.rows, columns=[*_COLUMNS, "size"]).assign(**self._machine)
        lines = [[heading for heading, _, _ in _COLUMNS.values()], ["---"] * len(_COLUMNS), *cells]
        markdown = "".join(f"| {' | '.join(cell.replace('|', '/') for cell in line)} |\n" for line in lines)
        self._write(".csv", frame.to_csv(index=False, lineterminator="\n"))
        self._write(".md", f"{markdown}\n{self._note}\n\n{self.caption}\n")

    def _write(self, suffix: str, text: str) -> None:
        write_whole(self.stem.with_suffix(suffix), text.encode())
