"""Tests of a model's terms, each given all the others."""

from typing import Any

import numpy as np
import pandas as pd

from survjax.core.numerics.arrays import check_option
from survjax.frames.frame import ModelFrame
from survjax.models.common.chi_square import chi_square_test
from survjax.models.common.estimates import Estimates


class TermTests:
    """For a fit with a frame. One that has a likelihood gives `_with_terms`, `loglik` and `df`."""

    _estimates: Estimates
    robust: bool

    @property
    def _fitted(self) -> ModelFrame:
        raise NotImplementedError

    def _with_terms(self, terms: Any) -> Any:
        """The same model with some of its terms, and no robust variance."""
        raise NotImplementedError

    def test_terms(self, test: str | None = None) -> pd.DataFrame:
        """A test for dropping each term, as R's drop1. A term that is part of an interaction stays in, and has none.

        Args: test: "likelihood-ratio" or "wald". By default the first, unless the fit is robust.
        """
        test = test or ("wald" if self.robust else "likelihood-ratio")
        check_option("test", test, ("likelihood-ratio", "wald"))
        if self.robust and test != "wald":
            raise ValueError("A likelihood-ratio test assumes independent rows. For a robust fit, use test='wald'.")
        frame, estimates, tests = self._fitted, self._estimates, {}
        formula = frame.coding.formula
        first = int(estimates.names[:1] == ("Intercept",) != frame.names[:1])
        for term in (term for term in formula.terms if not any(set(term) < set(other) for other in formula.terms)):
            label = formula.label(":".join(term))
            if test == "wald":
                tests[label] = estimates.wald_test(first + np.array(frame.coding.design.term_columns[label]))
            else:
                whole: Any = self
                smaller = self._with_terms([other for other in formula.terms if other != term])
                tests[label] = chi_square_test(2 * (whole.loglik - smaller.loglik), whole.df - smaller.df)
        return pd.DataFrame(list(tests.values()), list(tests), ["chi2", "df", "p_value"])
