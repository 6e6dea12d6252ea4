"""Chebyshev interpolation in the linear predictor, on the host and stratum by stratum.

As in `interpolation`, survival is bounded in a strip, so these nodes on panels of this width give it to about 1e-11.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_WIDTH, _COUNT = 1.0, 14
_NODES = np.cos((np.arange(_COUNT) + 0.5) * np.pi / _COUNT)
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, _COUNT - 1))


class Panels(NamedTuple):
    """Nodes that stand in for some rows."""

    eta: np.ndarray  # (nodes,)
    strata: np.ndarray
    panel: np.ndarray  # (rows,)
    place: np.ndarray  # (rows,) within the panel, from -1 to 1

    def gather(self, weights: np.ndarray) -> np.ndarray:
        """The nodes' weights, with which a sum over them is the rows' weighted sum."""
        sums = [np.bincount(self.panel, weights * values) for values in self._polynomials()]
        return (np.column_stack(sums) @ _TO_SERIES).ravel()

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From values at the nodes, (nodes, m), to those at the rows."""
        series = _TO_SERIES @ values.reshape(-1, _COUNT, values.shape[1])
        return np.asarray(sum(series[self.panel, k] * own[:, None] for k, own in enumerate(self._polynomials())))

    def _polynomials(self) -> Iterator[np.ndarray]:
        before, latest = self.place, np.ones_like(self.place)
        for _ in range(_COUNT):
            yield latest
            before, latest = latest, 2 * self.place * latest - before


def panels_of(eta: np.ndarray, strata: np.ndarray) -> Panels | None:
    """None if the nodes would be no fewer than the rows."""
    low = np.floor(eta / _WIDTH)
    keys, panel = np.unique(strata + 1j * low, return_inverse=True)  # NumPy sorts complex numbers as pairs
    if len(keys) * _COUNT >= len(eta):
        return None
    nodes = _WIDTH * (keys.imag[:, None] + (1 + _NODES) / 2)
    return Panels(nodes.ravel(), keys.real.astype(int).repeat(_COUNT), panel, 2 * (eta / _WIDTH - low) - 1)
