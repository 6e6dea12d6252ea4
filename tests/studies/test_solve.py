"""`solve`, against the closed form of a z test's power."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import survjax as sj
from survjax.studies import StudyError
from tests.helpers import close

NEEDED = stats.norm.ppf(0.975) + stats.norm.ppf(0.9)


def z_test(key, design):
    rows = jnp.arange(design["n_max"]) < design["n"]
    z = jnp.sum(rows * (design["effect"] + jax.random.normal(key, rows.shape))) / jnp.sqrt(design["n"])
    return {"rejects": z > 1.959964}


def plain(rng, design):
    return {"rejects": rng.normal() - design["effect"] > 1.959964}


def test_a_sample_size():
    found = sj.studies.solve(z_test, {"effect": 0.2}, "n", {"rejects": 0.9}, (20, 600), 4000, traced="n")
    assert type(found.value) is int and found.lower <= (NEEDED / 0.2) ** 2 <= found.upper < found.lower + 30
    assert found.lower < found.value < found.upper and len(found.table) < 25 and f"n = {found.value} " in repr(found)
    # Every trial value has the random numbers of a study of that one design.
    tried = int(found.table.index[3])
    alone = sj.studies.run(z_test, {"effect": 0.2, "n": tried, "n_max": 600}, 4000)
    close(found.table.loc[tried, "mean"], alone.table["mean"], 1e-12)


def test_a_falling_power_in_plain_python_has_the_limits_of_a_quantile():
    found = sj.studies.solve(plain, {"effect": 0.0}, "effect", {"rejects": 0.9}, (0, -6), 400, jit=False, workers=1)
    draws = [np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0, r))).normal() - 1.959964 for r in range(400)]
    means = np.mean(np.array(draws)[:, None] > [found.lower, found.value, found.upper], axis=0)
    close(means - 0.9, 1.96 * np.sqrt(means * (1 - means) / 399) * [1, 0, -1], floor=0.004)


@pytest.mark.parametrize(
    "vary, target, between, match",
    [
        ("effect", {"rejects": 0.9}, (-1.0, 0.0), "does not lie between"),
        ("efect", {"rejects": 0.9}, (-6.0, 0.0), r"reads design\['efect'\]"),
        ("effect", {"power": 0.9}, (-6.0, 0.0), "no statistic 'power'"),
        ("other", {"rejects": 0.9}, (-6, 0), r"write \(-6.0, 0.0\)"),
        ("effect", 0.9, (-6.0, 0.0), "name one statistic"),
        ("effect", {"rejects": 0.9}, (1, 1), "two different"),
    ],
)
def test_refusals(vary, target, between, match):
    with pytest.raises(StudyError, match=match):
        sj.studies.solve(plain, {"effect": 0.0}, vary, target, between, 50, jit=False, workers=1)
