"""A baseline of steps times a relative risk: its cumulative hazards, and their variance (Tsiatis 1981)."""

from typing import Any, NamedTuple

from survjax.core.numerics.arrays import EitherArray


class HazardParts(NamedTuple):
    """Running sums at each position, for a subject at the centre of X."""

    hazard: Any  # minus log survival, by the chosen baseline
    sum_hazard: Any  # the sum of weight / denominator, which the variance is built on
    variance: Any  # were the coefficients known
    mean: Any  # (n, p) the risk-set means of X, summed against the hazard


def predicted_hazard(
    parts: HazardParts, X: EitherArray, relative: EitherArray, covariance: EitherArray
) -> tuple[Any, Any]:
    """Cumulative hazards and their standard errors, (rows, times). Plain arithmetic, so NumPy arrays will do.

    Args: parts: read at each row's times, or at common ones with a first axis of 1. X: (rows, p), centred.
    """
    X_cov, hazard = X @ covariance, parts.sum_hazard
    own = (X_cov * X).sum(-1)[:, None]
    shared = ((parts.mean @ covariance) * parts.mean).sum(-1)
    cross = X_cov @ parts.mean[0].T if len(parts.mean) == 1 else (parts.mean @ X_cov[:, :, None])[:, :, 0]
    variance = parts.variance + shared + hazard * (hazard * own - 2 * cross)
    return parts.hazard * relative[:, None], abs(variance) ** 0.5 * relative[:, None]
