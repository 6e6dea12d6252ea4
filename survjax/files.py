"""Writing files: whole or not at all, never over a user's own, and with text that stays text."""

import csv
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

DRAFTS = ".*.partial"  # what a process that is killed in mid-write leaves


def write_whole(path: str | os.PathLike, content: bytes, *, is_cache: bool = False) -> None:
    """Write a file whole, or leave an earlier one as it was. A link to that one, and its permissions, stay.

    Args:
        is_cache: the file is its owner's alone, whatever was there, and losing it to a power cut would do no harm.
    """
    target = Path(path if is_cache else os.path.realpath(path))
    draft = target.with_name(f".{target.name[:80]}.{uuid.uuid4().hex}.partial")
    replaces = not is_cache and target.exists()
    try:
        draft.touch(0o600 if is_cache or replaces else 0o666, exist_ok=False)
        with draft.open("wb") as file:
            file.write(content)
            if not is_cache:
                file.flush()
                os.fsync(file.fileno())
        if replaces:
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_result(path: str | os.PathLike, content: bytes, overwrite: bool, is_ours: Callable[[Path], bool]) -> None:
    """`write_whole` to a path that a user named. Without `overwrite`, it replaces only an empty file or one of ours."""
    if not isinstance(overwrite, bool):
        raise TypeError(f"overwrite must be True or False, not {overwrite!r}.")
    target, name = Path(os.path.realpath(path)), repr(os.fspath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r} to write in. Make it first.")
    if target.exists() and not target.is_file():
        raise FileExistsError(f"{name} is a folder or a device. Give the name of a file.")
    if target.exists() and target.stat().st_size and not (overwrite or is_ours(target)):
        raise FileExistsError(
            f"{name} holds something else, which may be your own or have been changed since survjax wrote it. Choose "
            "another name, or give overwrite=True to replace it."
        )
    write_whole(target, content)


def csv_text(table: "pd.DataFrame") -> str:
    """CSV in which no text can be taken for a spreadsheet formula."""

    def inert(cell: object) -> object:
        is_risky = isinstance(cell, str) and (cell[:1] in ("\t", "\r") or cell.lstrip()[:1] in ("=", "+", "-", "@"))
        return f"'{cell}" if is_risky else cell

    table = table.map(inert).rename(columns=inert)
    text = table.to_csv(index=False, lineterminator="\n")
    # A spreadsheet starts a new row at a bare carriage return, which Python does not always quote.
    return table.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC) if "\r" in text else text
