"""survjax outlives the names and options that JAX may take away."""

import json
import subprocess
import sys

import jax
import numpy as np
import pytest

from survjax import core
from survjax.runtime import compiler, internals
from tests.helpers import close

pytestmark = pytest.mark.quick

WORK = """
import jax, json, numpy as np
import survjax as sj
from survjax import core
from survjax import core
from survjax.runtime import internals

data = sj.datasets.load("veteran")
fit = sj.coxph("Surv(time, status) ~ age + karno", data)
wide = sj.coxph("Surv(time, status) ~ celltype * (age + karno + diagtime + prior)", data)
curves = lambda t: core.batch_map(lambda k: core.kaplan_meier(core.risk_sets(k * t, t > 1)).survival, t)
found = [fit.coef, fit.bootstrap(8).se, wide.loglik, jax.jit(curves)(np.arange(1.0, 4))]
present = [name for name in internals.NAMES if internals.find(name) is not None]
print(json.dumps([np.concatenate(found, axis=None).tolist(), present]))
"""
REMOVE = f"""
import importlib, sys, types
import jax.numpy
for name, module in {internals.NAMES}.items():
    if "._src" in module:  # JAX uses these itself, so only survjax's way to them goes
        sys.modules[module] = types.ModuleType(module)
    else:
        delattr(importlib.import_module(module), name)
"""


def results(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_the_same_answers_come_without_any_of_them(capsys):
    exec(WORK, {})
    expected, present = json.loads(capsys.readouterr().out)
    found, left = results(REMOVE + WORK)
    assert present == list(internals.NAMES) and not left
    close(found, expected, 1e-9)


def test_an_unknown_compile_option_costs_no_other(monkeypatch):
    monkeypatch.setitem(compiler.OPTIONS, "threads", {"xla_no_such_option": True, "xla_backend_optimization_level": 0})
    lowered, given = jax.jit(lambda x: x + 1).lower(1.0), []

    class Watched:
        as_text = lowered.as_text

        def compile(self, options=None):
            given.append(options)
            return lowered.compile(options)

    assert compiler.compile_lowered(Watched(), "threads", "cpu")(np.float64(1)) == 2
    assert given[-1] == {"xla_backend_optimization_level": 0}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_our_compile_options_change_no_function_of_a_users(dtype):
    names = "exp expm1 log log1p tanh logistic sin cos tan asin acos atan sinh cosh asinh atanh cbrt erf erfc lgamma"
    values = np.random.default_rng(0).random((2, 256)).astype(dtype)

    def functions(x):
        return [getattr(jax.lax, name)(x) for name in names.split()]

    close(core.batch_map(functions, values), jax.jit(functions)(values), 1e-5)
