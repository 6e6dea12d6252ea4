"""LAPACK's own threads, which fight with those of a batch: together they are several times slower."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TYPE_CHECKING

_lock = threading.Lock()
_limits = ExitStack()
_users = 0

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  only a library that is loaded can be limited
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread(has_numpy: bool = False) -> Iterator[None]:
    """A scope in which LAPACK keeps to the thread that calls it. The setting is the process's, so users are counted.

    Args: has_numpy: the scope runs NumPy code, and not only compiled programs.
    """
    global _users
    # jaxlib takes LAPACK from there, so without it no program calls LAPACK.
    if not has_numpy and "scipy.linalg.cython_lapack" not in sys.modules:
        yield
        return
    with _lock:
        if not _users:
            _limits.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()
