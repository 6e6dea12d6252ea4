import atexit
import gc
import math
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import pytest

_MAPS, _next_count = Path("/proc/self/maps"), 0.0

gc.set_threshold(50_000)  # tracing makes millions of objects that live on
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("JAX_PLATFORMS", "cpu")  # the workers could not share a card
# Most of the core's programs run once here, so compiling is all their cost. survjax's own options overrule this.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
# The workers and their subprocesses share one cache, which starts empty.
if "SURVJAX_CACHE" not in os.environ:
    os.environ["SURVJAX_CACHE"] = tempfile.mkdtemp(prefix="survjax-tests-")
    atexit.register(shutil.rmtree, os.environ["SURVJAX_CACHE"], ignore_errors=True)


@pytest.fixture(autouse=True)
def as_a_newcomer(monkeypatch):
    """No test's route depends on those before it. And none may meet a program of ours that NumPy cannot take."""
    from survjax.runtime import programs, route

    programs.evaluator.cache_clear()
    monkeypatch.setattr(route, "_NOTED_SHARE", math.inf)
    monkeypatch.setattr(route, "untranslated", untranslated := {})
    yield
    assert not untranslated


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled kernel takes some of the 65,530 memory maps that Linux allows. With none left, XLA aborts."""
    global _next_count
    yield
    if time.monotonic() > _next_count and _MAPS.exists():
        _next_count = time.monotonic() + 3
        if _MAPS.read_bytes().count(b"\n") > 40_000:
            sys.modules["jax"].clear_caches()
            gc.collect()
