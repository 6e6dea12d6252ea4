"""The folder in which programs outlive their process. Whatever goes wrong with it costs only time."""

import contextlib
import hashlib
import os
import re
import stat
import time
from pathlib import Path

from survjax.files import write_whole

MAX_BYTES = 2**29
_FORMAT = b"survjax program 1\n"
_OURS = re.compile(r"\.?[0-9a-f]{64}\.(program|[\w.]+\.partial)")  # the folder may be one that holds other files too
_ABANDONED_SECONDS = 3600


def folder() -> Path | None:
    """Where programs are kept, or None if SURVJAX_CACHE turns that off."""
    chosen = os.environ.get("SURVJAX_CACHE", "").strip()
    if chosen.lower() in ("off", "0", "false", "no", "none"):
        return None
    if chosen:
        return Path(os.path.expanduser(chosen))
    import platformdirs

    return platformdirs.user_cache_path("survjax", appauthor=False)


def _is_private(status: os.stat_result) -> bool:
    """Loading a program runs its code, so nobody else may have been able to write it."""
    if not hasattr(os, "geteuid"):
        return True  # on Windows the user's profile protects it
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def problem(place: Path) -> str:
    """Why a folder is not used, or nothing. One that does not exist yet will do."""
    try:
        status = place.stat()
    except FileNotFoundError:
        return ""
    except OSError as error:
        return f"it cannot be read ({error.strerror})"
    if not stat.S_ISDIR(status.st_mode):
        return "it is not a folder"
    return "" if _is_private(status) else "someone else owns it, or can write to it"


def usable_folder() -> Path | None:
    """The folder, if there is one that may be used."""
    place = folder()
    return None if place is None or problem(place) else place


def _seal(key: str, content: bytes) -> bytes:
    """It covers the key, so that a whole file under another name is refused too."""
    return _FORMAT + hashlib.sha256(key.encode() + content).digest()


def read(place: Path, key: str) -> bytes | None:
    """What was kept under a key, if it is there and whole."""
    path = place / f"{key}.program"
    try:
        with path.open("rb") as file:
            seal, content = file.read(len(_seal("", b""))), file.read()
            if not _is_private(os.fstat(file.fileno())) or seal != _seal(key, content):
                return None
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the least recently used go first
    return content


def write(place: Path, key: str, content: bytes) -> None:
    """Keep something, whole or not at all."""
    with contextlib.suppress(OSError):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_whole(place / f"{key}.program", _seal(key, content) + content, is_cache=True)
        _prune(place)


def entries(place: Path) -> dict[Path, os.stat_result]:
    """Our files in a folder. Another process may be removing some."""
    found = {}
    with contextlib.suppress(OSError), os.scandir(place) as listing:
        for entry in listing:
            with contextlib.suppress(OSError):
                if _OURS.fullmatch(entry.name):
                    found[Path(entry.path)] = entry.stat(follow_symlinks=False)
    return found


def _prune(place: Path) -> None:
    total = 0
    for path, status in sorted(entries(place).items(), key=lambda entry: -entry[1].st_mtime):
        total += status.st_size
        if total > MAX_BYTES or (path.suffix == ".partial" and time.time() - status.st_mtime > _ABANDONED_SECONDS):
            path.unlink(missing_ok=True)


def clear(place: Path) -> int:
    """Remove our files and no others. Returns how many there were."""
    paths = entries(place)
    for path in paths:
        path.unlink(missing_ok=True)
    return len(paths)
