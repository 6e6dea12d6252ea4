"""The study that the first release ran into this folder, and the second into format2_own."""

from pathlib import Path

import jax

import survjax as sj

DESIGNS = [{"n": 5, "shift": 0.0}, {"n": 5, "shift": 2.0}]


def sample_mean(key, design):
    return {"mean": design["shift"] + jax.random.normal(key, (design["n"],)).mean()}


if __name__ == "__main__":
    sj.studies.run(sample_mean, DESIGNS, 10, out=Path(__file__).parent, checkpoint_every=5)
