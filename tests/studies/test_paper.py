"""The guide's simulation paper is short, and its two ways agree."""

import re

import jax
import numpy as np
import pandas as pd

from tests.helpers import ROOT, close

BLOCKS = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "guides" / "paper.md").read_text("utf-8"), re.S)[:2]


def test_the_two_ways_give_the_same_estimates_on_the_same_data_sets():
    assert all(len(block.splitlines()) < 35 for block in BLOCKS)
    formulas, arrays = {}, {}
    definitions = [block.partition("\nresult =")[0] for block in BLOCKS]
    exec(definitions[0], formulas)
    exec(
        definitions[1].replace("    return {f", "    return dict(time=time, event=event, trt=trt, age=age), {f"), arrays
    )
    with jax.enable_x64(True):
        simulate = jax.jit(lambda key: arrays["simulate"](key, {"n": 300, "effect": -0.3}))
        for seed in range(3):
            data, found = jax.tree.map(np.asarray, simulate(jax.random.key(seed)))
            expected = formulas["analyse"](pd.DataFrame(data).astype({"trt": int}))
            close([found[name] for name in expected], list(expected.values()))
