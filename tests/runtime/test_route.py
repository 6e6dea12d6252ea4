"""Small jobs are evaluated, hot and large ones compiled, and whatever NumPy does not know goes to XLA."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import survjax as sj
from survjax.core.numerics.arrays import previous
from survjax.runtime import batch, cache, compiler, programs, route
from survjax.runtime.evaluation import rules
from survjax.runtime.jobs import local_batch
from survjax.runtime.programs import run
from tests.helpers import ROOT, close, small

pytestmark = pytest.mark.quick
VALUES = np.arange(3.0)


@pytest.fixture(autouse=True)
def compiled(tmp_path, monkeypatch):
    """The programs that are compiled, from an empty cache."""
    monkeypatch.setenv("SURVJAX_CACHE", str(tmp_path))
    monkeypatch.delenv("SURVJAX_COMPILE", raising=False)
    new_process()
    calls, original = [], compiler.compile_lowered
    monkeypatch.setattr(
        compiler, "compile_lowered", lambda *given, **named: calls.append(given) or original(*given, **named)
    )
    return calls


def new_process():
    for memory in programs._program, programs.evaluator, batch._at_hand:
        memory.cache_clear()


def costing(monkeypatch, calls):
    """Let compiling cost as much as evaluating `previous` so many times."""
    with route.for_numpy():
        cost = route.translate(jax.make_jaxpr(previous)(VALUES)).block.cost
    monkeypatch.setattr(route, "_COMPILE_SECONDS", (calls * cost, 0))


def counted_up(limit):
    return lax.while_loop(lambda count: count < limit, lambda count: count + 1, 0.0)


def test_a_loop_of_small_fits_is_compiled_once_and_gives_the_same_numbers(compiled, monkeypatch):
    monkeypatch.setattr(route, "_COMPILE_SECONDS", (0.03, 0))
    found = [(sj.coxph("Surv(t, e) ~ x", small()).coef["x"], len(compiled)) for _ in range(30)]
    coefs, counts = zip(*found)
    assert counts[:3] == (0, 0, 0) and counts[-3:] == (1, 1, 1)
    close(coefs, [coefs[0]] * 30, 1e-12)


def test_the_cost_is_carried_to_later_processes_which_then_load_the_program(compiled, monkeypatch):
    costing(monkeypatch, 5.5)
    monkeypatch.setattr(route, "_NOTED_SHARE", 1 / 8)
    counts = []
    for _ in range(8):
        new_process()
        close(run(previous, VALUES), [0, 0, 1])
        counts.append(len(compiled))
    assert counts == [0, 0, 0, 0, 0, 1, 1, 1] and programs._program.cache_info().currsize == 1


def test_a_later_process_does_not_trace_again(monkeypatch, compiled):
    run(previous, VALUES)
    new_process()
    monkeypatch.setattr(jax, "make_jaxpr", None)
    close(run(previous, 2 * VALUES), [0, 0, 2])
    assert not compiled


def test_a_damaged_translation_is_made_again(tmp_path, compiled):
    run(previous, VALUES)
    [path] = tmp_path.iterdir()
    cache.write(tmp_path, path.stem, b"no pickle")
    new_process()
    close(run(previous, VALUES), [0, 0, 1])
    assert not compiled and cache.read(tmp_path, path.stem) != b"no pickle"


def test_a_loop_that_runs_on_is_given_up_and_compiled(compiled):
    assert run(counted_up, np.float64(10)) == 10 and not compiled
    assert run(counted_up, np.float64(1e7)) == 1e7 and len(compiled) == 1


def test_a_batch_is_judged_as_a_whole(compiled):
    done = []
    close(local_batch(counted_up, np.full(3, 100.0), progress=done.append), [100] * 3)
    assert not compiled and sum(done) == 3
    close(local_batch(counted_up, np.full(999, 100.0), progress=done.append), [100] * 999)
    assert len(compiled) == 1 and sum(done) == 1002


def test_large_arguments_and_large_temporaries_are_compiled(compiled):
    assert run(previous, np.ones(route.SMALL_ELEMENTS + 1))[-1] == 1
    assert len(compiled) == 1 and not programs.evaluator.cache_info().currsize
    assert run(lambda x: jnp.sum(x[:, None] < x[None, :]), np.arange(3000.0)) == 3000 * 2999 / 2 and len(compiled) == 2


def test_the_setting_forces_either_way(compiled, monkeypatch):
    costing(monkeypatch, 0.5)
    monkeypatch.setenv("SURVJAX_COMPILE", "never")
    run(previous, VALUES), run(previous, np.ones(route.SMALL_ELEMENTS + 1)), local_batch(previous, np.eye(3))
    assert not compiled
    costing(monkeypatch, 1000)
    monkeypatch.setenv("SURVJAX_COMPILE", " Always")
    run(previous, VALUES), local_batch(previous, np.eye(3))
    assert len(compiled) == 2
    monkeypatch.setenv("SURVJAX_COMPILE", "no")
    with pytest.raises(ValueError, match=r"SURVJAX_COMPILE.*'auto', 'always', 'never'"):
        run(previous, VALUES)


@pytest.mark.parametrize(
    "change, reason",
    [
        (lambda patch: patch.delitem(rules.RULES, "concatenate"), "the primitive concatenate"),
        (lambda patch: patch.setitem(rules.RULES, "slice", rules.Rule(lambda x, *, strides: abs, 0)), "keyword"),
        (lambda patch: patch.setitem(rules.RULES, "slice", rules.Rule(lambda x, **_: abs, 0)), "A rule gave"),
    ],
    ids=["primitive", "parameter", "result"],
)
def test_what_a_later_jax_changes_goes_to_xla(compiled, monkeypatch, change, reason):
    change(monkeypatch)
    monkeypatch.setenv("SURVJAX_COMPILE", "never")
    close(run(previous, VALUES), [0, 0, 1])
    assert len(compiled) == 1 and reason in str(route.untranslated.popitem()[1])


def test_results_share_no_memory():
    found = run(lambda x: (x, jnp.ones(3)), VALUES)
    assert not np.shares_memory(found[0], VALUES) and not any(part.flags.writeable for part in found)


@pytest.mark.parametrize("function, has_rule", [(jnp.log, True), (jnp.arctan, False)])
def test_a_users_transform_is_known_by_what_it_computes_and_never_kept(compiled, tmp_path, function, has_rule):
    def fit(scale):
        return sj.coxph("Surv(t, e) ~ tt(x)", small(), tt=lambda x, t: scale * x * function(t)).coef.iloc[0]

    first, misses = fit(1), programs.evaluator.cache_info().misses
    assert fit(1) == first and programs.evaluator.cache_info().misses == misses
    assert bool(compiled) != has_rule and len(cache.entries(tmp_path)) <= 1
    close(fit(2), first / 2)


def test_studies_and_the_core_are_never_evaluated(monkeypatch):
    monkeypatch.setenv("SURVJAX_COMPILE", "never")
    sj.studies.run(lambda key, design: {"u": jax.random.uniform(key)}, [{}], 3, progress=False)
    sj.core.batch_map(previous, np.eye(3))
    assert not programs.evaluator.cache_info().misses
    sources = " ".join(path.read_text("utf-8") for path in (ROOT / "survjax" / "studies").glob("*.py"))
    assert "programs import run_compiled" in sources and "programs import run\n" not in sources


def test_beside_an_accelerator_small_jobs_stay_on_the_cpu_unless_a_device_is_named():
    script = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from survjax.runtime.jobs import local_batch
from survjax.runtime import batch, programs, route

# The second CPU device stands for the accelerator.
cpu, accelerator = jax.devices()
jax.default_backend = lambda: "gpu"
jax.local_devices = lambda backend=None: [cpu if backend == "cpu" else accelerator]
places = []
for module in programs, batch:
    module.programs = lambda *given, make=module.programs: places.extend(given[-1]) or make(*given)

def used(size):
    places.clear(), programs._program.cache_clear(), batch._at_hand.cache_clear()
    programs.run(jax.numpy.sin, np.ones(size)), local_batch(jax.numpy.sin, np.ones((2, size)))
    return set(places)

assert used(3) == set() and used(route.SMALL_ELEMENTS + 1) == {accelerator}
with jax.default_device("gpu"):
    assert not route.may_evaluate(is_small=True)
route._COMPILE_SECONDS = 1e-9, 0
assert used(3) == {cpu}

# A lasso path stays there at any size.
import survjax as sj
route.SMALL_ELEMENTS, rng = 0, np.random.default_rng(0)
places.clear()
sj.coxnet(rng.random((30, 2)), (rng.random(30), np.ones(30)), penalties=[0.1], folds=None)
assert set(places) == {cpu}
with jax.default_device(accelerator):
    assert used(3) == {accelerator}
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_weights_too_small_for_a_float_count_as_zero_on_both_routes(monkeypatch):
    data, found = small(), []
    for setting in "never", "always":
        monkeypatch.setenv("SURVJAX_COMPILE", setting)
        found.append(sj.coxph("Surv(t, e) ~ x", data, weights=np.where(data["w"] > 1, 1e-310, 1), robust=False).coef)
    close(found, [sj.coxph("Surv(t, e) ~ x", data[data["w"] == 1]).coef] * 2)
