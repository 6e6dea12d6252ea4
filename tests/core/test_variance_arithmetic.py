"""The arithmetic of variances and bands: a batch under `jit` equals a NumPy loop."""

import jax
import numpy as np
import pytest

from survjax.core.inference.bands import probability_bands, survival_bands
from survjax.core.inference.sandwich import covariance_root, sandwich, variance_of_sum
from tests.helpers import close

CODES = np.arange(12) % 4


def squared(root):
    return root @ root.T


FUNCTIONS = {
    "sandwich": lambda a, b: sandwich(a - b, CODES, 4),
    "root": lambda a, b: squared(covariance_root(a.T @ a)),
    "sum": lambda a, b: variance_of_sum(a.cumsum(axis=1), b, a * b),
    "log-log": lambda a, b: survival_bands(a, b, 2.0, "log-log"),
    "probability": lambda a, b: probability_bands(a, b / 9, 2.0, "log"),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_batch_equals_a_loop(name):
    a, b = np.random.default_rng(0).uniform(0.1, 0.9, (2, 5, 12, 3))
    batch = jax.tree.leaves(jax.jit(jax.vmap(FUNCTIONS[name]))(a, b))
    for k in range(5):
        for found, alone in zip(batch, jax.tree.leaves(FUNCTIONS[name](a[k], b[k])), strict=True):
            close(found[k], alone)
