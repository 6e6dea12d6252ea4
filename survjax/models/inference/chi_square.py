"""Chi-squared tests."""

from typing import NamedTuple

import numpy as np

from survjax.core.inference.tails import chi2_p
from survjax.printing import as_html, p_text


class ChiSquareTest(NamedTuple):
    """A chi-squared statistic with its degrees of freedom and p-value."""

    chi2: float
    df: float
    p_value: float

    def _repr_html_(self) -> str:
        return as_html([repr(self)])

    def __repr__(self) -> str:
        return f"chi2 = {self.chi2:.2f} on {self.df:.4g} df, {p_text(self.p_value)}"


def chi_square_test(chi2: float, df: float) -> ChiSquareTest:
    """The test, with its p-value."""
    return ChiSquareTest(float(chi2), df, chi2_p(float(chi2), df))


def quadratic_test(estimate: np.ndarray, covariance: np.ndarray) -> ChiSquareTest:
    """estimate' covariance^- estimate, on as many degrees of freedom as the covariance has rank."""
    if not (np.isfinite(estimate).all() and np.isfinite(covariance).all()):
        return chi_square_test(np.nan, len(estimate))
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > 1e-12 * values.max(initial=0)
    return chi_square_test(np.sum((estimate / scale @ vectors[:, kept]) ** 2 / values[kept]), int(kept.sum()))
