"""The coefficients that rest on a single cluster, and so have no robust variance."""

import numpy as np

from survjax.frames.rows.sampling import Sampling

_ROUNDING, _SOME_ROWS = 1e-10, 5000


def lone_columns(sampling: Sampling, columns: np.ndarray) -> tuple[np.ndarray, bool]:
    """Marks those of these columns whose coefficients could not be estimated without some one cluster; and says
    whether the same holds for an intercept, as it does when that cluster is the reference level."""
    frame, lone = sampling.frame, np.zeros(len(columns), bool)
    if not (sampling.has_lone_parts and lone.size):
        return lone, False

    def centred(rows: np.ndarray | slice) -> np.ndarray:
        X, strata = frame.X[rows][:, columns], frame.stratum_codes[rows]
        _, first, strata = np.unique(strata, return_index=True, return_inverse=True)
        X, sizes = X - X[first[strata]], np.bincount(strata)  # so that a constant column is exactly zero
        return X - np.transpose([np.bincount(strata, column) / sizes for column in X.T])[strata]

    def directions(X: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        scale = np.maximum(np.sqrt(np.einsum("np,np->p", X, X)), 1e-150)
        return scale, *np.linalg.eigh(X.T @ X / np.outer(scale, scale))

    # As a rule, some rows of the even clusters determine every coefficient, and so do some of the odd ones.
    halves = [np.flatnonzero(sampling.units % 2 == half)[:_SOME_ROWS] for half in (0, 1)]
    if all(len(rows) and directions(centred(rows))[1][0] > _ROUNDING for rows in halves):
        return lone, False
    scale, values, vectors = directions(X := centred(slice(None)))
    basis = vectors[:, values > _ROUNDING] / np.sqrt(values[values > _ROUNDING])
    whitened = X @ (basis / scale[:, None])
    has_intercept = False
    # Only a cluster of high leverage can hold a direction alone, and there are few such.
    for unit in np.flatnonzero(np.bincount(sampling.units, np.einsum("np,np->n", whitened, whitened)) > 0.2):
        rest = centred(sampling.units != unit) @ (basis / scale[:, None])
        left, along = np.linalg.eigh(rest.T @ rest)
        lost = basis @ along[:, left < _ROUNDING]
        lone |= (np.abs(lost) > 1e-6 * np.abs(lost).max(axis=0, initial=0)).any(axis=1)
        index = frame.X[:, columns] @ (lost / scale[:, None])
        has_intercept |= bool((np.abs(index[sampling.units != unit]) > 1e-6 * np.ptp(index, axis=0)).any())
    return lone, has_intercept
