import atexit
import gc
import math
import os
import shutil
import tempfile

import pytest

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
