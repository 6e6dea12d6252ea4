"""The user's JAX settings change nothing that the table layer gives."""

import subprocess
import sys
from functools import cache

import jax
import numpy as np
import pytest

import survjax as sj
from tests.helpers import ROOT, close, small

pytestmark = pytest.mark.quick
SETTINGS = {
    "disable_jit": True,
    "numpy_dtype_promotion": "strict",
    "numpy_rank_promotion": "raise",
    "transfer_guard": "disallow",
    "default_prng_impl": "rbg",
    "threefry_partitionable": False,
    "debug_nans": True,
    "default_matmul_precision": "bfloat16",
}


def analysis():
    fit = sj.coxph("Surv(t, e) ~ x", small())
    incidence = sj.competing_risks("Surv(t, cause) ~ x", small()).predict_incidence({"x": 0}, 5)[1]
    return np.concatenate([fit.coef, fit.bootstrap(5, method="multiplier").coef, incidence.se], axis=None)


expected = cache(analysis)


@pytest.mark.parametrize("name", SETTINGS)
def test_within_a_scope(name):
    wanted = expected()
    with getattr(jax, name)(SETTINGS[name]):
        close(analysis(), wanted, 1e-12)


def test_set_for_the_whole_process_before_anything_is_compiled():
    script = f"""
import jax
for name, value in {SETTINGS}.items():
    jax.config.update("jax_" + name, value)
from tests.runtime.test_settings import analysis
print(*analysis())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    close(list(map(float, done.stdout.split())), expected(), 1e-12)


def test_a_batch_runs_on_the_default_device():
    script = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 3)
from survjax import core
from survjax.runtime import batch
places, compile = set(), batch._compile
batch._compile = lambda *arguments: places.update(arguments[-1]) or compile(*arguments)
with jax.default_device(jax.devices()[2]):
    found = core.batch_map(jax.numpy.sin, np.arange(50.0), chunk_size=5)
assert found.devices() == places == {jax.devices()[2]}, places
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
