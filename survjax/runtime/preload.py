"""Load, on an idle core, the programs that this script went on to need the last time that it ran."""

import hashlib
import sys
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from survjax.runtime import cache

_MOST = 24


class Preloader:
    """One process's guesses. A wrong one costs only the idle core's time, since a key names its program in full."""

    def __init__(self) -> None:
        self._list_key, self._expected, self._needed = "", list[str](), list[str]()
        self._loading: dict[str, Future] = {}
        self._queue = deque[tuple[str, Future]]()
        self._lock = threading.Lock()

    def get(self, place: Path, key: str, load: Callable[[str], Any]) -> Any:
        """`load(key)`, which may already have been done."""
        with self._lock:
            if not self._list_key:
                self._start(place, key, load)
            elif len(self._needed) < _MOST and key not in self._needed:
                self._needed.append(key)
                if self._needed != self._expected[: len(self._needed)]:
                    cache.write(place, self._list_key, " ".join(self._needed).encode())
            future = self._loading.pop(key, None)
        if future is None or future.cancel():
            return load(key)
        while not future.done() and self._load_next(load):  # the caller would only wait, so it lends its core
            pass
        return future.result()

    def _start(self, place: Path, first: str, load: Callable[[str], Any]) -> None:
        self._list_key = hashlib.sha256(f"after {first} in {getattr(sys, 'argv', [])[:1]!r}".encode()).hexdigest()
        self._expected = (cache.read(place, self._list_key) or b"").decode().split()
        self._loading = {key: Future() for key in self._expected}
        self._queue.extend(self._loading.items())
        if self._queue:
            threading.Thread(target=self._load_all, args=(load,), name="survjax preload").start()

    def _load_all(self, load: Callable[[str], Any]) -> None:
        while threading.main_thread().is_alive() and self._load_next(load):
            pass

    def _load_next(self, load: Callable[[str], Any]) -> bool:
        try:
            key, future = self._queue.popleft()
        except IndexError:
            return False
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(load(key))
            except BaseException as error:  # whoever waits for it must not wait for ever
                future.set_exception(error)
                if not isinstance(error, Exception):
                    raise
        return True
