"""What every fit offers, from its `Estimator`."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survjax.core.cox.residuals import deviance_residuals
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import Status
from survjax.frames.formula.terms import Term
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.subjects import require_subjects
from survjax.messages import silenced
from survjax.models.contracts import Estimator
from survjax.models.inference.chi_square import ChiSquareTest, chi_square_test
from survjax.models.inference.estimates import require_convergence, require_maximum
from survjax.models.inference.nonlinearity import linear_hypotheses
from survjax.models.inference.smoothing import Smooth, smooth_table, smooths_of
from survjax.models.resampling.bootstrap import Bootstrap, bootstrap
from survjax.models.results.base import Model
from survjax.models.results.regression import Regression
from survjax.models.validation.measures import concordance_of

RESIDUALS = ("martingale", "deviance", "dfbeta", "dfbetas")


class Fitted(Model):
    """A model with its rows."""

    @property
    @abstractmethod
    def _estimator(self) -> Estimator:
        """The family's own part."""

    @property
    def _fitted(self) -> ModelFrame:
        return self._estimator.frame

    @property
    def n(self) -> int:
        """The number of rows fitted."""
        return len(self._fitted)

    @cached_property
    def n_events(self) -> int | pd.Series:
        """How many of them end in an event."""
        return int(self._fitted.status.sum())

    @property
    def concordance(self) -> float | pd.Series:
        """Harrell's C of the linear predictor, within strata; under competing risks, a Series of each cause's."""
        return self._for_each_cause([estimate for estimate, _ in self._concordances])

    @property
    def concordance_se(self) -> float | pd.Series:
        """The concordance's standard error, by the infinitesimal jackknife."""
        require_subjects(self._fitted)
        return self._for_each_cause([se for _, se in self._concordances])

    def influence(self) -> pd.DataFrame:
        """Each row's weighted influence on each coefficient (dfbeta). The sandwich variance sums their products."""
        estimates = self._estimates
        values = np.where(estimates.aliased, np.nan, self._estimator.influence()[:, : len(estimates.names)])
        return pd.DataFrame(values, self._fitted.index, list(estimates.names))

    def residuals(self, kind: str = "martingale", *, cause: Any = None) -> pd.Series | pd.DataFrame:
        """Residuals of the fitted rows: martingale or deviance; dfbeta, or dfbetas in standard errors.

        Under competing risks the first two have a column for each cause, unless one is named.
        """
        check_option("kind", kind, RESIDUALS)
        frame = self._fitted
        number = None if cause is None else self._number(cause)
        if kind.startswith("dfbeta"):
            values = self.influence() / (1 if kind == "dfbeta" else np.sqrt(np.diag(self._estimates.covariance)))
            return values if number is None else values.iloc[:, self._places(cause=number)]
        expected = self._estimator.expected()
        fails = frame.status[:, None] == np.arange(1, expected.shape[1] + 1)
        with np.errstate(divide="ignore"):
            found = fails - expected if kind == "martingale" else deviance_residuals(expected, fails)
        if number is None and self._causes:
            return pd.DataFrame(found, frame.index, list(self._causes))
        return pd.Series(found[:, number or 0], frame.index, name=kind)

    def bootstrap(
        self, replicates: int = 1000, seed: int = 0, *, method: str = "resample", progress: bool | None = None
    ) -> Bootstrap:
        """Refit on resampled clusters or subjects ("resample"), or with exponential weights on them ("multiplier")."""
        require_maximum(self._estimates, self._status, "bootstrap", self._HAS_RIDGE)
        return bootstrap(self, replicates, seed, method, progress)

    @property
    def _status(self) -> Status:
        """How the fit ended. A family that has no `status` refuses every fit that fails."""
        return getattr(self, "status", Status.CONVERGED)

    @property
    def _complete_df(self) -> float:
        """The degrees of freedom that pooling takes a complete table to have: as in R's mice, events less columns."""
        return max(int(np.count_nonzero(self._fitted.status)) - len(self._estimates.names), 1)

    @cached_property
    def _concordances(self) -> list[tuple[float, float]]:
        return [concordance_of(*ranking) for ranking in self._estimator.rankings()]

    def _for_each_cause(self, values: list[float]) -> float | pd.Series:
        return pd.Series(values, list(self._causes)) if self._causes else values[0]


class Tested(Regression, Fitted):
    """A fit whose coefficients have a covariance. One with a likelihood has `loglik`, `df` and `_with_terms`."""

    robust: bool

    def tests(self) -> pd.DataFrame:
        """The Wald test that all the terms' coefficients are zero."""
        require_convergence(self._status)
        return pd.DataFrame([self._wald_test()], ["wald"])

    def test_terms(self, test: str | None = None) -> pd.DataFrame:
        """A test for dropping each term, as R's drop1. A term that is part of an interaction stays in, and has none.

        Args:
            test: "likelihood-ratio" or "wald". By default the first, unless the fit is robust or has no likelihood.
        """
        test = self._read_test(test)
        tests = {label: self._test_of(term, places, test) for label, (term, places) in self._droppable_terms().items()}
        return pd.DataFrame(list(tests.values()), list(tests), ["chi2", "df", "p_value"])

    def test_nonlinearity(self, test: str | None = None) -> pd.DataFrame:
        """For each spline, the test that a straight line in its argument would do, in any interactions too.

        Args:
            test: "likelihood-ratio", which is the default where it holds; or "wald", as in the anova of R's rms, which
                is the default for a robust fit, one with no likelihood, and a pspline().
        """
        test = test or ("wald" if self._smooths else None)
        is_wald, estimates = self._read_test(test) == "wald", self._estimates
        fitted = estimates._replace(null_space=estimates.null_space[:, :0])
        tests = {
            label: fitted.test(line.contrasts) if is_wald else self._against(line.terms)
            for label, line in linear_hypotheses(self._fitted, estimates, self._columns).items()
            if not (is_wald and label in [smooth.label for smooth in self._smooths])
        }
        if is_wald and self._smooths:
            for label, row in self.smooth_terms().iterrows():
                tests[label] = ChiSquareTest(row["nonlinear_chi2"], row["df"] - 1, row["nonlinear_p"])
        return pd.DataFrame(list(tests.values()), list(tests), ["chi2", "df", "p_value"])

    def smooth_terms(self) -> pd.DataFrame:
        """For each pspline(): its penalty `theta` and its `df`, and R's tests of its linear and nonlinear parts."""
        return smooth_table(self._smooths, self._estimates, self._penalties)

    @property
    def _smooths(self) -> list[Smooth]:
        return smooths_of(self._coding, int(self._columns[0, 0]) if self._columns.size else 0)

    @property
    def _penalties(self) -> np.ndarray:
        """The ridge of each coefficient, in a family that takes pspline()."""
        return np.zeros(0)

    def _tables(self) -> list[pd.DataFrame]:
        """`summary` to print, in which a penalised spline's columns would say nothing."""
        if not self._smooths:
            return [self.summary()]
        table = self.summary()
        return [table.drop(table.index[np.concatenate([own.places for own in self._smooths])]), self.smooth_terms()]

    def _test_of(self, term: Term | None, places: np.ndarray, test: str | None) -> ChiSquareTest:
        if self._read_test(test) == "wald" or term is None:
            return self._estimates.wald_test(places)
        return self._against([other for other in self._coding.formula.terms if other != term])

    def _read_test(self, test: str | None) -> str:
        require_convergence(self._status)
        has_likelihood = hasattr(self, "_with_terms") and not self.robust
        test = test or ("likelihood-ratio" if has_likelihood else "wald")
        check_option("test", test, ("likelihood-ratio", "wald"))
        if test != "wald" and not has_likelihood:
            raise ValueError(
                "A likelihood-ratio test needs a likelihood, and assumes independent rows. Use test='wald'."
            )
        return test

    def _against(self, terms: list[Term]) -> ChiSquareTest:
        """The likelihood-ratio test of a smaller model."""
        whole: Any = self
        require_convergence(self._status)
        smaller = whole._with_terms(terms)
        return chi_square_test(2 * (whole.loglik - smaller.loglik), whole.df - smaller.df)

    def _droppable_terms(self) -> dict[str, tuple[Term | None, np.ndarray]]:
        """Each term that no interaction holds, with the places of its coefficients. A timed one is None."""
        formula, columns = self._coding.formula, self._coding.design.term_columns
        terms = [term for term in formula.terms if not any(set(term) < set(other) for other in formula.terms)]
        labelled = {formula.label(":".join(term)): term for term in terms}
        found = {label: (term, self._places(list(columns[label]))) for label, term in labelled.items()}
        return found | {label: (None, places) for label, places in self._timed_terms().items()}

    def _timed_terms(self) -> dict[str, np.ndarray]:
        """The places of the tt() or jump() terms, which get Wald tests."""
        return {}

    def _wald_test(self) -> ChiSquareTest:
        return self._estimates.wald_test(np.unique(np.concatenate([self._places(), *self._timed_terms().values()])))

    def _overall_test(self) -> str:
        """The test that a printed fit shows, where the likelihood ratio does not hold."""
        if self._status == Status.ITERATION_LIMIT:
            return ""
        with silenced():
            test = self._wald_test()
        name = "Robust Wald" if self.robust else "Wald"
        return f"{name} test: {test}" if test.df and not (self.robust and np.isnan(test.chi2)) else ""

    @staticmethod
    def _loglik_line(loglik: float, test: str) -> str:
        return f"Log-likelihood {loglik:.2f}. {test}" if test else f"Log-likelihood {loglik:.2f}"
