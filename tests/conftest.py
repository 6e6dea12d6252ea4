import atexit
import gc
import os
import shutil
import tempfile

import pytest

gc.set_threshold(50_000)  # tracing makes millions of objects that live on
os.environ["MPLBACKEND"] = "Agg"
# Most programs in the tests run once, so compiling is all their cost.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
# The workers and their subprocesses share one cache, which starts empty.
if "SURVJAX_CACHE" not in os.environ:
    os.environ["SURVJAX_CACHE"] = tempfile.mkdtemp(prefix="survjax-tests-")
    atexit.register(shutil.rmtree, os.environ["SURVJAX_CACHE"], ignore_errors=True)


@pytest.fixture(autouse=True)
def optimisation(request, monkeypatch):
    """With no simulations to repay it, batches are not optimised either. Tests that start a process still are."""
    from survjax.runtime import compiler

    if "not slow" in request.config.option.markexpr and not request.node.get_closest_marker("optimised"):
        for options in compiler.OPTIONS.values():
            monkeypatch.setitem(options, "xla_backend_optimization_level", 0)
