"""Ridge problems with more columns than rows, which shrink to as many columns as rows."""

from typing import Any, NamedTuple

import numpy as np

from survjax.core.penalised.leave_out import whitened, wide_block
from survjax.models.common.sample import pad
from survjax.runtime.jobs import in_blocks
from survjax.runtime.programs import run

MAX_WORK = 25 * 10**6  # folds x rows, for each penalty
_BLOCK = 32


class Reduced(NamedTuple):
    """Columns that give the same fits. The penalised ones all have the same penalty."""

    XT: np.ndarray
    is_penalised: np.ndarray
    free: np.ndarray  # the original numbers of the others
    mixes: np.ndarray  # (rows, penalised columns) each as a mix of the scaled rows

    def expanded(self, coef: np.ndarray, XT: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        """Rows of coefficients, for the columns and penalties that were reduced."""
        full = coef[:, self.is_penalised] @ self.mixes.T @ XT.T / np.where(ridge > 0, ridge, np.inf)
        full[:, self.free] = coef[:, ~self.is_penalised]
        return full


def reduced(XT: np.ndarray, ridge: np.ndarray) -> Reduced:
    """A ridge solution lies in the span of the rows, so their inner products are all that is needed."""
    kernel, inverse = np.zeros((XT.shape[1],) * 2), 1 / np.where(ridge > 0, ridge, np.inf)
    for low in range(0, len(XT), 2048):
        block = XT[low : low + 2048] * np.sqrt(inverse[low : low + 2048, None])
        kernel += block.T @ block
    values, vectors = np.linalg.eigh(kernel)
    kept, free = values > 1e-12 * values[-1], np.flatnonzero(ridge == 0)
    columns = np.vstack([XT[free], (vectors[:, kept] * np.sqrt(values[kept])).T])
    return Reduced(columns, np.arange(len(columns)) >= len(free), free, vectors[:, kept] / np.sqrt(values[kept]))


def leave_out_contributions(
    XT: np.ndarray, ridge: np.ndarray, eta: np.ndarray, rows: Any, labels: np.ndarray, ties: str, exact: bool
) -> np.ndarray:
    """Each fold's part of cvl, or NaN if its fit fails. Arrays are padded, and in position order.

    Args: rows: has the `weights` and the `risk` sets. labels: each position's fold, or -1.
    """
    if np.count_nonzero(ridge) > XT.shape[1]:
        smaller = reduced(XT, ridge)
        XT, ridge = smaller.XT, smaller.is_penalised * 1.0
    width, count = 32 << ((max(len(XT), 1) - 1) // 32).bit_length(), labels.max() + 1
    width = min(width, -(-max(len(XT), 1) // 128) * 128)
    fit = run(whitened, pad(XT.T, width).T, eta, pad(ridge, width), rows.weights, rows.risk, ties)
    found = in_blocks(wide_block, min(_BLOCK, int(count)), np.arange(count, dtype=np.int32), labels, fit, ties, exact)
    return np.where(found.status == 0, found.contribution, np.nan)
