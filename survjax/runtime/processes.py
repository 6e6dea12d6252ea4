"""The processes of `jax.distributed`. If this JAX cannot gather from them, each does all the work itself."""

from typing import Any

import jax
import numpy as np

from survjax.runtime.internals import find


def can_gather() -> bool:
    """Whether there are other processes to share work with."""
    return jax.process_count() > 1 and find("process_allgather") is not None


def from_all_processes(arrays: Any) -> Any:
    """Every process's arrays, along a new first axis. All must make the call, so it is a barrier too."""
    stacked = jax.tree.map(lambda leaf: np.asarray(leaf)[None], arrays)
    return jax.tree.map(np.asarray, find("process_allgather")(stacked, tiled=True)) if can_gather() else stacked
