import jax
import numpy as np
import pytest
from scipy.stats import kstest, lognorm

import survjax as sj
from survjax.studies import novak
from survjax.studies.config import load_config
from tests.helpers import ROOT, close


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_corrected_test_holds_its_level():
    config = {
        "truth": ["aft", "aft-jump"],
        "n": 200,
        "censoring": 0.25,
        "f": ["1 10%", "1 median"],
        "methods": "corrected",
    }
    shares = sj.studies.aft_power(config, replicates=2000, progress=False).table["corrected"]
    assert len(shares) == 16 and shares.between(0.03, 0.07).all()


@pytest.mark.slow
def test_power_against_the_cox_model():
    config = {"censoring": 0, "f": "1 10%", "statistics": "plain", "methods": "corrected"}
    assert sj.studies.aft_power(config, replicates=300, progress=False).table["corrected"].item() >= 0.6


@pytest.mark.slow
def test_the_published_test_misses_what_the_corrected_one_finds():
    config = {"censoring": 0, "f": "1 median", "statistics": "plain", "resamples": 48}
    report = sj.studies.aft_power(config, replicates=20, progress=False)
    row = report.table.iloc[0]
    assert row["paper"] == 0.002 and row["published"] <= 0.1 and row["corrected"] >= 0.75
    assert "0.002" in repr(report)


@pytest.mark.parametrize("truth", ["aft", "cox", "aft-jump", "cox-jump"])
def test_lifetimes_follow_their_model(truth):
    with jax.enable_x64(True):
        z, time = map(np.asarray, jax.jit(novak.lifetimes, static_argnums=(1, 2))(jax.random.key(0), truth, 5000))
    scale = lognorm(1, scale=np.exp(5)).logsf if truth.startswith("cox") else np.positive
    before = scale(np.minimum(time, z))
    total = before + np.e * (scale(time) - before) if truth.endswith("jump") else np.exp(z) * scale(time)
    assert (
        kstest(np.exp(total) if truth.startswith("cox") else lognorm(1, scale=np.exp(5)).sf(total), "uniform").pvalue
        > 0.01
    )


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("aft-*.toml")), ids=lambda path: path.stem)
def test_bundled_configs_load_by_name(path):
    assert novak._checked(load_config(path.stem, "aft-tab1", "aft-power")) == load_config(path, "aft-tab1", "aft-power")


@pytest.mark.slow
def test_competing_risks_estimates_are_unbiased_and_cover():
    table = sj.studies.competing_risks({"n": 500}, progress=False).table
    close(table["coverage"], [0.95] * 6, floor=0.02)
    assert (table["bias"].abs() < 0.15 * table["sd"]).all()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_slipped_generator_gives_the_pattern_of_tab_3():
    config = {"truth": "slipped-cox-jump", "n": 200, "censoring": 0, "f": "1 median", "resamples": 64}
    config |= {"statistics": ["plain", "standardized"], "methods": "published-raw-time"}
    table = sj.studies.aft_power(config, replicates=100, progress=False).table
    assert list(table["paper"]) == [0, 0.442]
    close(table["published-raw-time"], table["paper"], floor=0.15)
