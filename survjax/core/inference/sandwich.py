"""The sandwich variance, from each row's influence. NumPy and JAX arrays will do alike."""

from typing import Any

import jax
import numpy as np
from jax import Array

from survjax.core.numerics.arrays import ArrayT, EitherArray


def sum_by(codes: EitherArray | None, values: EitherArray, count: int | None = None) -> Any:
    """The rows of a matrix summed within clusters. With no codes, each row is its own. Traced codes need `count`."""
    if codes is None:
        return values
    count = int(codes.max()) + 1 if count is None else count
    if not isinstance(values, np.ndarray):
        return jax.ops.segment_sum(values, codes, count)
    return np.reshape([np.bincount(codes, column, count) for column in values.T], (values.shape[1], count)).T


def sandwich(influence: Array, cluster: EitherArray | None = None, count: int | None = None) -> Array:
    """The sum over clusters of the outer product of their influence (Lin and Wei 1989). Args: influence: (n, p)."""
    sums = sum_by(cluster, influence, count)
    return sums.T @ sums


def cr1p(clusters: np.ndarray, columns: int) -> np.ndarray:
    """G / (G - p): MacKinnon and White's (1985) factor on a variance, for G clusters and p coefficients."""
    return clusters / (clusters - columns)


def covariance_root(covariance: ArrayT) -> ArrayT:
    """R with R R' equal to a covariance that may be singular. The columns' units do not matter to its accuracy."""
    xp = covariance.__array_namespace__()
    scale = xp.sqrt(xp.where(xp.diagonal(covariance) > 0, xp.diagonal(covariance), 1))
    is_known = xp.isfinite(covariance).all()
    values, vectors = xp.linalg.eigh(xp.where(is_known, covariance, 0) / xp.where(is_known, xp.outer(scale, scale), 1))
    return xp.where(is_known, scale[:, None] * vectors * xp.sqrt(xp.maximum(values, 0))[None], xp.nan)


def variance_of_sum(noise: EitherArray, slopes: EitherArray, weights: EitherArray) -> Any:
    """The variance of a weighted sum of each curve's values, at rising times.

    Args: noise: (curves, times) the variance of a part with independent increments.
        slopes: (curves, directions) of the sum, along independent errors of variance 1. weights: (curves, times).
    """
    xp = weights.__array_namespace__()
    later = xp.cumsum(weights[:, ::-1], axis=1)[:, ::-1]
    return xp.sum(later**2 * xp.diff(noise, axis=1, prepend=0), axis=1) + xp.sum(slopes**2, axis=1)
