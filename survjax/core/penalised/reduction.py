"""Ridge problems with more columns than rows, which shrink on the host to as many columns as rows."""

from typing import NamedTuple

import numpy as np

from survjax.core.numerics.arrays import EitherArray


class Reduced(NamedTuple):
    """Columns that give the same fits. The penalised ones all have the same penalty."""

    XT: np.ndarray
    is_penalised: np.ndarray
    free: np.ndarray  # the original numbers of the others
    mixes: np.ndarray  # (rows, penalised columns) each as a mix of the scaled rows

    def expanded(self, coef: np.ndarray, XT: np.ndarray, ridge: EitherArray) -> np.ndarray:
        """Rows of coefficients, for the columns and penalties that were reduced."""
        full = coef[:, self.is_penalised] @ self.mixes.T @ XT.T / np.where(ridge > 0, ridge, np.inf)
        full[:, self.free] = coef[:, ~self.is_penalised]
        return full


def reduced(XT: np.ndarray, ridge: np.ndarray) -> Reduced:
    """A ridge solution lies in the span of the rows, so their inner products are all that is needed."""
    kernel = np.zeros((XT.shape[1],) * 2)
    inverse = 1 / np.where(ridge > 0, ridge, np.inf)
    for low in range(0, len(XT), 2048):
        block = XT[low : low + 2048] * np.sqrt(inverse[low : low + 2048, None])
        kernel += block.T @ block
    values, vectors = np.linalg.eigh(kernel)
    kept, free = values > 1e-12 * values[-1], np.flatnonzero(ridge == 0)
    columns = np.vstack([XT[free], (vectors[:, kept] * np.sqrt(values[kept])).T])
    return Reduced(columns, np.arange(len(columns)) >= len(free), free, vectors[:, kept] / np.sqrt(values[kept]))
