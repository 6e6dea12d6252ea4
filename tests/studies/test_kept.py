"""A user's study is compiled once, and its data stay out of the cache."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import survjax as sj
from survjax import core
from survjax.core.curves import baseline
from survjax.runtime import batch, compiler, outline
from tests.helpers import close

pytestmark = pytest.mark.quick
AGES = 1 + np.random.default_rng(0).random(40)


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Runs a study as a new process would, and gives its values and how many programs it compiled to keep."""
    monkeypatch.setenv("SURVJAX_CACHE", str(tmp_path))

    def run(function, seed=0):
        batch._at_hand.cache_clear()
        batch._member_footprint.cache_clear()
        before = compiler.tally.total()
        found = sj.studies.run(function, {"scale": 1.0}, 3, seed, progress=False).values()["s"]
        return found, compiler.tally.total() - before

    return run


def study(ages, curve=core.kaplan_meier, wrap=lambda function: function):
    def simulate(key, design):
        time = design["scale"] * wrap(lambda draws: draws * ages)(jax.random.exponential(key, (40,)))
        return {"s": curve(core.risk_sets(time, time < 2)).cumulative_hazard @ jnp.minimum(jnp.sort(time), 2)}

    return simulate


def test_a_later_process_compiles_nothing_and_traces_no_core_function(fresh, monkeypatch):
    first, compiled = fresh(study(AGES))
    assert compiled == 1 and fresh(study(AGES, core.nelson_aalen))[1] == 1
    with monkeypatch.context() as patch:
        patch.setattr(baseline, "_counts", None)
        (again, none), (other, still_none) = fresh(study(AGES)), fresh(study(AGES + 1), 7)
    assert list(again) == list(first) and none == still_none == 0
    monkeypatch.setattr(outline.Outline, "is_possible", lambda: False)
    close([first, other], [fresh(study(AGES))[0], fresh(study(AGES + 1), 7)[0]], 1e-12)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "under its own jit"])
def test_no_array_that_the_function_reads_is_in_the_cache(fresh, tmp_path, wrap):
    first, compiled = fresh(study(AGES, wrap=wrap))
    assert compiled == (wrap is not jax.jit) and not np.allclose(first, fresh(study(AGES + 1, wrap=wrap))[0])
    assert not any(age.tobytes() in path.read_bytes() for path in tmp_path.iterdir() for age in AGES)


def test_a_call_back_into_python_is_not_kept(fresh):
    def calling(shift):
        return lambda key, _: {
            "s": jax.pure_callback(lambda u: u + shift, *[jax.random.uniform(key, (), "float32")] * 2)
        }

    (low, compiled), (high, _) = fresh(calling(0)), fresh(calling(1))
    assert compiled == 0
    close(high - low, 1, 1e-6)


def test_a_bootstrap_of_real_rows_is_kept(fresh):
    risk = core.risk_sets(AGES, AGES < 1.8)

    def simulate(key, design):
        return {"s": core.bootstrap(key, lambda w: core.restricted_mean(risk, 1.5, w).estimate[0], 40, 5).se}

    assert [fresh(simulate)[1] for _ in range(2)] == [1, 0]


def test_the_function_still_runs_in_float32_afterwards(fresh):
    fresh(simulate := study(AGES.copy()))
    assert simulate(jax.random.key(0), {"scale": 1.0})["s"].dtype == np.float32
