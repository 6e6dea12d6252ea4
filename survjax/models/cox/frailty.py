"""A Cox fit with a shared gamma frailty."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from survjax import core
from survjax.frames.frame import ModelFrame
from survjax.messages import counted
from survjax.models.common.chi_square import ChiSquareTest, chi_square_test
from survjax.models.common.estimates import checked_estimates
from survjax.models.common.options import read_ridge
from survjax.models.common.sample import Sample, pad, padded_sample
from survjax.models.cox.curves import CoxCurves, bandless_curves
from survjax.models.cox.extended import ExtendedCox, Options, extended_result, require_plain_rows
from survjax.models.cox.index import LinearIndex
from survjax.models.cox.state import row_ties
from survjax.runtime.padding import padded_size
from survjax.runtime.programs import run


class FrailtyCox(ExtendedCox):
    """Coefficients compare rows within a group. Curves are averaged over new groups, and have no bands."""

    @property
    def frailty_variance(self) -> float:
        """The variance of the groups' factors on the hazard, whose mean is 1."""
        return float(self._solution.variance)

    @property
    def frailties(self) -> pd.Series:
        """Each group's effect on the log hazard."""
        assert self._frame.frailty is not None
        labels = self._frame.frailty.categories
        return pd.Series(self._solution.effects[: len(labels)], labels, name="log_frailty", copy=True)

    def test_frailty(self) -> ChiSquareTest:
        """The likelihood-ratio test of no variance. That lies on a boundary, so its p-value is halved."""
        test = chi_square_test(max(2 * (self.loglik - float(self._solution.loglik_without)), 0), 1)
        return test._replace(p_value=test.p_value / 2 if test.chi2 else 1.0)

    def tests(self) -> pd.DataFrame:
        """The Wald test that all coefficients are zero, and `test_frailty`."""
        return pd.DataFrame([self._estimates.wald_test(), self.test_frailty()], ["wald", "frailty"])

    def _curves(self, baseline: str | None) -> CoxCurves:
        if (baseline := baseline or self.ties) not in self._baselines:
            assert self._frame.frailty is not None
            index = LinearIndex(self._coding, self._estimates.coef, self._frame.X.mean(axis=0))
            curves = bandless_curves(
                self._frame, index, self.ties, baseline, self._solution.effects[self._frame.frailty.codes]
            )
            self._baselines[baseline] = replace(curves, frailty=self.frailty_variance)
        return self._baselines[baseline]

    def _blocks(self) -> list[str | pd.DataFrame]:
        groups = counted(len(self.frailties), "group")
        return [
            *super()._blocks(),
            f"Frailty variance {self.frailty_variance:.4g} over {groups}: {self.test_frailty()}",
        ]


def _solve_frailty(
    sample: Sample, groups: Array, count: int, ties: str, max_iter: Any
) -> tuple[core.FrailtyFit, Array]:
    X, risk, weights, offset = sample.XT.T, sample.risk, sample.weights, sample.offset
    null = core.cox_loglik(0 * weights if offset is None else offset, risk, weights, ties)
    return core.frailty_fit(X, risk, groups, count, weights, ties, offset=offset, max_iter=max_iter), null


def fit_frailty(frame: ModelFrame, options: Options, robust: bool | None) -> FrailtyCox:
    """`coxph` with a frailty() term."""
    require_plain_rows(frame, robust, "frailty()")
    assert frame.frailty is not None
    if read_ridge(options.ridge, frame.names).any():
        raise ValueError("frailty() takes no ridge penalty. Leave one of them out.")
    if (count := len(frame.frailty.categories)) < 2:
        raise ValueError("frailty() has only one group in these rows. Check its column.")
    sample = padded_sample(frame)
    groups = pad(frame.frailty.codes.astype(np.int32), len(sample.weights))
    rule = row_ties(sample, options.ties)
    found, null = run(_solve_frailty, sample, groups, padded_size(count), rule, np.int32(options.max_iter))
    estimates = checked_estimates(frame.names, found, found.covariance, has_ridge=False)
    loglik = (float(found.loglik), float(null))
    return extended_result(FrailtyCox, "a frailty() term", frame, options, estimates, _solution=found, _loglik=loglik)
