"""What is known of a named program, in the cache. A name of None, or a cache that is off, keeps nothing."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import jax

from survjax.runtime import cache, identity


def place(name: str | None) -> Path | None:
    """The folder in which this name would be kept."""
    return cache.usable_folder() if name and identity.LOADED_SOURCE else None


def _key(name: str | None, device: jax.Device | None) -> str:
    hardware = None if device is None else identity.hardware(device)
    return hashlib.sha256(f"{name} {identity.software()} {hardware}".encode()).hexdigest()


def read(name: str | None, device: jax.Device | None = None) -> bytes | None:
    """What was kept under a name by the same software, and for such a device if one is given."""
    return None if (folder := place(name)) is None else cache.read(folder, _key(name, device))


def write(name: str | None, content: Callable[[], bytes], device: jax.Device | None = None) -> None:
    """Keep something, unless the code on disk has changed: a module imported since may be newer."""
    if (folder := place(name)) is not None and identity.source_digest() == identity.LOADED_SOURCE:
        with suppress(Exception):  # some programs and devices cannot be serialised
            cache.write(folder, _key(name, device), content())
