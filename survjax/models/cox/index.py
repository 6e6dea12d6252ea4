"""A linear predictor, apart from the rows that it was fitted to."""

from typing import Any, NamedTuple

import numpy as np


def centred_index(X: np.ndarray, offset: np.ndarray | None, centre: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """(X - centre) coef + offset, summed by column so that equal rows stay exactly tied."""
    eta = np.zeros(len(X)) if offset is None else offset.copy()
    for k in np.flatnonzero(coef):
        eta += (X[:, k] - centre[k]) * coef[k]
    return eta


class LinearIndex(NamedTuple):
    """As much of a `CoxState` as curves need."""

    coding: Any
    coef: np.ndarray
    centre: np.ndarray

    def linear_predictor(self, X: np.ndarray, offset: np.ndarray | None, scale: float = 1.0) -> np.ndarray:
        """`centred_index`, with the coefficients times `scale`."""
        return centred_index(X, offset, self.centre, scale * self.coef)
