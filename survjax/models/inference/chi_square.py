"""Chi-squared tests."""

from typing import NamedTuple

import numpy as np

from survjax.core.inference.linear import quadratic_form
from survjax.core.inference.tails import chi2_p
from survjax.frames.rows.sampling import Sampling
from survjax.messages import warn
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


def chi_square_test(chi2: float, df: float, t_df: float = np.inf) -> ChiSquareTest:
    """The test, with its p-value. Args: t_df: if the variance has few degrees of freedom, for an F test."""
    if df > t_df:
        warn(f"{t_df + 1:g} clusters are too few for a test on {df:.4g} df, so it is NaN. Test fewer terms at a time.")
        chi2 = np.nan
    return ChiSquareTest(float(chi2), df, chi2_p(float(chi2), df, t_df))


def quadratic_test(estimate: np.ndarray, covariance: np.ndarray, t_df: float = np.inf) -> ChiSquareTest:
    """The Wald test that the estimate is zero."""
    chi2, rank = quadratic_form(estimate, covariance)
    # Few clusters cap the rank.
    return chi_square_test(float(chi2), len(estimate) if rank >= t_df else int(rank), t_df)


def robust_score_test(sampling: Sampling, chi2: float, df: float) -> ChiSquareTest:
    """The test of a score from its statistic under the sandwich. With few clusters it is Hotelling's."""
    test = chi_square_test(sampling.score_statistic(float(chi2)), df, t_df := sampling.frame.t_df)
    if np.isinf(t_df):
        return test
    return test._replace(p_value=chi2_p(test.chi2 * (t_df + 1 - df) / t_df, df, t_df + 1 - df))
