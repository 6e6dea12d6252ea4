"""A study reports nothing that rests on a guess, a shared draw, or another method's failure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import survjax as sj
from survjax import core
from survjax.studies import StudyError
from survjax.studies.config import read_toml
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore:.*replicates failed")


def run(simulate, designs=None, replicates=400, **options):
    return sj.studies.run(simulate, designs or {}, replicates, progress=False, **options)


def test_measures_that_need_the_truth_wait_for_it():
    result = run(lambda key, design: {"b": 0.5 + 0.1 * jax.random.normal(key), "se": 0.1})
    assert not {"bias", "mse", "coverage", "bias_mcse"} & set(found := result.performance("b", "se"))
    given = result.performance("b", "se", 0.5)
    close(given[["bias", "coverage"]], [0, 0.95], 0, 0.03)
    assert found.equals(given[found.columns])
    for call in (lambda: result.plot_zip(0, "b", "se"), lambda: result.plot_performance("bias", "design", "b", "se")):
        with pytest.raises(StudyError, match="Give truth="):
            call()


def test_draws_from_numpy_are_refused():
    with pytest.raises(StudyError, match=r"np\.random.*Use jax\.random"):
        run(lambda key, design: {"x": np.random.normal() + 0.1 * jax.random.normal(key)})


def test_each_method_and_each_cause_fails_alone():
    def simulate(key, design):
        x = jax.random.normal(key)
        pair = jnp.array([x, jnp.where(x > 0, jnp.nan, x)])
        return {"a.b": x, "c.b": pair[1], "d.b": pair, "e.b": jnp.array([x, x]), "e.status": jnp.array([0, x > 0])}

    result = run(simulate)
    table, x = result.table.set_index("statistic"), result.values(0)["a.b"]
    close(table["mean"][["a.b", "d.b[0]", "e.b[0]"]], [x.mean()] * 3)
    close(table["mean"][["c.b", "d.b[1]", "e.b[1]"]], [x[x <= 0].mean()] * 3)
    close(result.performance(["e.b[0]", "e.b[1]"], truth=0, status="e.status")["failed"], [0, (x > 0).sum()])


def test_padding_counts_for_no_event_of_a_trial():
    def trial(key, design):
        life_key, trial_key = jax.random.split(key)
        rows = jnp.arange(design.get("n_max", design["n"]))
        lifetimes = core.simulate_times(life_key, core.Exponential(0.1), -0.6 * (rows % 2))
        seen = core.cut_trial(*core.simulate_trial(trial_key, lifetimes, 12.0), weights=rows < design["n"], events=80)
        test = core.logrank(jax.nn.one_hot(rows % 2, 2), core.risk_sets(seen.time, seen.event), seen.weights)
        return {"events": seen.event @ seen.weights, "rejects": test.p_value < 0.05}

    table = run(trial, sj.studies.grid(n=[100, 400]), traced="n").table.set_index("statistic")["mean"]
    close(table["events"], [80, 80])
    close(table["rejects"], [0.76, 0.76], 0, 0.07)  # Schoenfeld's formula


def test_a_config_is_utf8_or_says_that_it_is_not(tmp_path):
    text, path = "# Größe\r\nn = 5\r\n", tmp_path / "config.toml"
    for encoding in ("utf-8", "utf-8-sig"):
        path.write_bytes(text.encode(encoding))
        assert read_toml(path) == {"n": 5}
    for content in (*map(text.encode, ("utf-16", "utf-32", "cp1252")), "n = 5".encode("utf-16-le")):
        path.write_bytes(content)
        with pytest.raises(StudyError, match="Save it again as UTF-8"):
            read_toml(path)
