"""A line that says why the user is waiting, once compiling has gone on for a while."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

PATIENCE = 2.0  # seconds of compiling, with no long pause between programs
_PAUSE = 5.0
_QUIET = ContextVar("quiet", default=False)


class _Wait:
    """One run of compilations, which gets one line at most."""

    def __init__(self) -> None:
        self.spent, self.ended, self.is_shown = 0.0, time.monotonic(), False

    def show(self, is_kept: bool) -> None:
        if not self.is_shown:
            self.is_shown = True
            later = " Later runs on data of this size will start sooner." if is_kept else ""
            with suppress(OSError, ValueError):
                print(f"survjax: compiling...{later}", file=sys.stderr, flush=True)


_wait = _Wait()


@contextmanager
def compiling(is_kept: bool) -> Iterator[None]:
    """The scope of one compilation."""
    global _wait
    started = time.monotonic()
    if started - _wait.ended >= _PAUSE:
        _wait = _Wait()
    wait = _wait
    timer = threading.Timer(max(PATIENCE - wait.spent, 0), wait.show, [is_kept])
    if not _QUIET.get() and sys.stderr is not None:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        wait.ended = time.monotonic()
        wait.spent += wait.ended - started


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook. In a file, a progress bar is a mess of returns."""
    with suppress(AttributeError, ValueError):
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith(("ipykernel", "google.colab", "marimo"))
    return False


@contextmanager
def quietly(quiet: bool = True) -> Iterator[None]:
    """A scope for a caller who asked for no progress."""
    token = _QUIET.set(quiet or _QUIET.get())
    try:
        yield
    finally:
        _QUIET.reset(token)
