"""The processes of `jax.distributed`. If this JAX cannot gather from them, each does all the work itself."""

import re

import jax
import numpy as np

from survjax.runtime.internals import find
from survjax.trees import PyTree


def join(coordinator: str | None, count: int | None, number: int | None) -> None:
    """Join the other processes. The first listens on every interface, unless its address says that all are local.

    A node's own name is no address to listen on: many systems resolve it to loopback, which no other node reaches.
    """
    is_local = re.fullmatch(r"(localhost|127(\.\d+){3}|\[::1]):\d+", coordinator or "", re.IGNORECASE)
    jax.distributed.initialize(coordinator, count, number, coordinator_bind_address=coordinator if is_local else None)


def can_gather() -> bool:
    """Whether there are other processes to share work with."""
    return jax.process_count() > 1 and find("process_allgather") is not None


def from_all_processes(arrays: PyTree) -> np.ndarray:
    """Every process's arrays, along a new first axis. All must make the call, so it is a barrier too."""
    stacked = jax.tree.map(lambda leaf: np.asarray(leaf)[None], arrays)
    return jax.tree.map(np.asarray, find("process_allgather")(stacked, tiled=True)) if can_gather() else stacked
