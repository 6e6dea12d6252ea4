"""Nodes and weights for integrals over time, on the host."""

import numpy as np


@np.errstate(all="ignore")
def gauss_legendre(edges: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """So many nodes between each two of every row's rising edges. Where those are positive, the rule is in log time."""
    nodes, shares = np.polynomial.legendre.leggauss(count)
    low, high, nodes = edges[:, :-1, None], edges[:, 1:, None], (nodes + 1) / 2
    span = np.log(high) - np.log(low)
    times = np.where(low > 0, np.exp(np.log(low) + span * nodes), low + (high - low) * nodes)
    weights = np.where(low > 0, span * times, high - low) * shares / 2
    shape = (len(edges), low.shape[1] * count)
    return times.reshape(shape), weights.reshape(shape)
