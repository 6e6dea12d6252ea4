"""Linear combinations of coefficients, and their tests, on the host."""

from collections.abc import Sequence

import numpy as np

from survjax.core.numerics.arrays import ArrayT, EitherArray
from survjax.trees import PyTree


def null_space_of(fit: PyTree) -> np.ndarray:
    """Of a fit with aliased columns: the directions that its data say nothing about."""
    if not fit.aliased.any():
        return np.zeros((len(fit.coef), 0))
    null_space = np.eye(len(fit.coef))[:, fit.aliased] - fit.covariance @ fit.information[:, fit.aliased]
    # Rounding noise would tie an aliased column to others that have no part in it.
    size = np.sqrt(np.abs(np.diag(fit.information)))
    unrelated = (np.abs(null_space) * size[:, None] < 1e-7 * size[fit.aliased]) | (np.abs(null_space) < 1e-13)
    null_space[unrelated & ~fit.aliased[:, None]] = 0
    return null_space


def uncentred(
    size: int, intercepts: Sequence[int] | np.ndarray, columns: Sequence[int] | np.ndarray, centre: np.ndarray
) -> np.ndarray:
    """The matrix from the parameters of a model of X - centre to those of the same model of X."""
    matrix = np.eye(size)
    matrix[np.ix_(intercepts, columns)] = -centre
    return matrix


def summed(slopes: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The slopes; or with weights, those of each curve's weighted sum over the times: (curves, 1, directions)."""
    if weights is None:
        return slopes
    return np.sum(weights[:, :, None] * np.where(weights[:, :, None] != 0, slopes, 0), axis=1, keepdims=True)


def read_table(table: np.ndarray, places: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """`summed(table[places], weights)`, by one matrix product."""
    if weights is None:
        return table[places]
    cells = np.arange(len(weights))[:, None] * len(table) + places % len(table)
    totals = np.bincount(np.broadcast_to(cells, weights.shape).ravel(), weights.ravel(), len(weights) * len(table))
    return (totals.reshape(len(weights), len(table)) @ table)[:, None]


def quadratic_form(estimate: ArrayT, covariance: ArrayT) -> tuple[ArrayT, ArrayT]:
    """estimate' covariance^- estimate, and the rank of the covariance. JAX arrays will do too."""
    xp = covariance.__array_namespace__()
    is_known = xp.isfinite(estimate).all() & xp.isfinite(covariance).all()
    variances = xp.where(is_known, xp.diagonal(covariance), 1)
    scale = xp.sqrt(xp.where(variances > 0, variances, 1))
    correlation, z = xp.where(is_known, covariance, 0) / xp.outer(scale, scale), xp.where(is_known, estimate, 0) / scale
    inverse = xp.linalg.pinv(correlation, rtol=float(xp.finfo(scale.dtype).eps) ** 0.767, hermitian=True)
    rank = xp.where(is_known, xp.round(xp.sum(inverse * correlation)), len(z))
    return xp.where(is_known, xp.maximum(z @ inverse @ z, 0), xp.nan), rank.astype("int32")


def spans(outer: np.ndarray, inner: np.ndarray) -> bool:
    """Whether each inner column is a constant plus a combination of the outer ones."""
    inner, outer = inner - inner.mean(axis=0), outer - outer.mean(axis=0)
    outer = outer / np.maximum(np.linalg.norm(outer, axis=0), 1e-300)
    residual = inner - outer @ np.linalg.lstsq(outer, inner)[0]
    return bool((np.linalg.norm(residual, axis=0) <= 1e-6 * np.linalg.norm(inner, axis=0) + 1e-10).all())


def trend_score(values: np.ndarray, events: np.ndarray, first: EitherArray) -> tuple[float, float]:
    """The log-rank score of standardised values, and its variance. Arrays are in position order."""
    values, first = (values - values.mean()) / values.std(), first[events]
    mean, square = (np.cumsum(values[::-1] ** k)[::-1][first] / (len(values) - first) for k in (1, 2))
    return np.sum(values[events] - mean), np.sum(square - mean**2)
