"""`CoxModel`: the result of `coxph`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import Status
from survjax.core.programs.resampling import Program
from survjax.core.refits.bootstrap import Scheme
from survjax.frames.frame import ModelFrame
from survjax.frames.rows.display import describe_rows, describe_variance
from survjax.frames.rows.sampling import read_variance
from survjax.messages import counted
from survjax.models.contracts import Estimator, Predictor, Unavailable, Wanted
from survjax.models.cox import diagnostics
from survjax.models.cox.crossval import CrossValidation, cross_validate
from survjax.models.cox.curves import cox_curves, robust_curves, wants_robust_bands
from survjax.models.cox.dispersion import dispersion_measures
from survjax.models.cox.predictions import CoxPredictions
from survjax.models.cox.profile import profile_table
from survjax.models.cox.risk_groups import plot_groups
from survjax.models.cox.state import CoxState, fit_state
from survjax.models.cox.variation import cox_explained_variation, cox_variation_program, variation_by_term
from survjax.models.inference.chi_square import ChiSquareTest, chi_square_test, quadratic_test
from survjax.models.inference.estimates import (
    advice,
    checked_estimates,
    require_convergence,
    require_maximum,
    with_robust_errors,
)
from survjax.models.inference.smoothing import smooths_of, with_smoothing
from survjax.models.prediction.proportional import ProportionalHazards
from survjax.models.results.fitted import RESIDUALS, Tested
from survjax.models.results.ratios import HazardRatios
from survjax.models.results.standardizing import Standardizing
from survjax.models.validation.variation import ExplainedVariation, checked_follow_up


@dataclass(frozen=True, repr=False, eq=False)
class CoxModel(Tested, HazardRatios, CoxPredictions, Standardizing):
    """A fitted Cox model. `se` and `vcov` are sandwich estimates when `robust` is True."""

    _state: CoxState
    robust: bool
    _PENALTY: ClassVar[str] = ""

    @classmethod
    def _of(
        cls, state: CoxState, robust: bool = False, subject: str = "", has_ridge: bool = True, cure: str = ""
    ) -> Self:
        """With warnings of the state's faults, which `subject` leads."""
        estimates = checked_estimates(state.names, state.solution, state.solution.covariance, subject, has_ridge, cure)
        smoothing = smooths_of(state.frame.coding), state.solution.covariance, state.ridge
        estimates = with_robust_errors(estimates, state)[0] if robust else estimates
        return cls(with_smoothing(estimates, *smoothing), state, robust)

    @property
    def ties(self) -> str:
        """The rule for tied deaths."""
        return self._state.rule

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return Status(int(self._state.solution.status))

    @property
    def loglik(self) -> float:
        """The log partial likelihood at the estimate, without any penalty. With a frailty, it is the marginal one."""
        return self._state.logliks[0]

    @property
    def loglik_null(self) -> float:
        """The log-likelihood with all coefficients zero, and no frailty."""
        return self._state.logliks[1]

    @property
    def df(self) -> float:
        """The number of coefficients; under a ridge penalty, their effective number."""
        return self._state.df

    @property
    def aic(self) -> float:
        """-2 loglik + 2 df, as in R. Verweij and van Houwelingen's AIC is -aic / 2."""
        return 2 * (self.df - self.loglik)

    def tests(self) -> pd.DataFrame:
        """Likelihood-ratio, Wald and score tests that all coefficients are zero.

        A robust fit has the Wald test and a robust score test. The other two would take its rows as independent.
        """
        require_convergence(self.status)
        state, known = self._state, ~self._estimates.aliased
        chi2 = quadratic_test(state.coef[known], self._masked_covariance()[known][:, known]).chi2
        tests = {"wald": chi_square_test(chi2, self.df, self._estimates.t_df)}
        if self.robust:
            scores = state.residuals(np.zeros_like(state.coef)).score[:, known] * state.frame.case_weights[:, None]
            tests["robust_score"] = diagnostics.test_of_scores(state.frame, scores)
        else:
            tests = {
                "likelihood_ratio": self._likelihood_ratio(),
                **tests,
                "score": chi_square_test(state.score_test, self.df),
            }
        return pd.DataFrame(list(tests.values()), list(tests))

    def profile_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Each hazard ratio's profile-likelihood limits, and its likelihood-ratio test, with any penalty.

        They hold where Wald's fail: with few events, and for an infinite coefficient, which gets one finite limit.
        """
        if self.robust or self._fitted.frailty is not None:
            raise Unavailable("A profile assumes independent rows, unlike a robust or frailty fit. Use bootstrap.")
        if self.status == Status.ITERATION_LIMIT:
            raise ValueError(f"Cannot profile: the fit did not converge. {advice(self.status)}")
        if level not in self._profiles:
            self._profiles[level] = profile_table(self._state, self._estimates, level)
        return self._profiles[level].copy()

    def residuals(self, kind: str = "martingale", *, cause: Any = None) -> pd.Series | pd.DataFrame:
        """Residuals: martingale, deviance, score, dfbeta or dfbetas, one for each fitted row; or schoenfeld or
        scaled_schoenfeld, one for each event, in order of stratum and time. As in R, only dfbeta(s) are weighted."""
        check_option("kind", kind, (*RESIDUALS, *diagnostics.COX_RESIDUALS))
        self._number(cause)
        if kind.startswith("dfbeta"):  # as in R, an aliased column's are 0, and the scale is not the robust one
            solution, names = self._state.solution, list(self._state.names)
            scale = (
                np.sqrt(np.where(solution.aliased, np.nan, np.diag(solution.covariance))) if kind == "dfbetas" else 1
            )
            return pd.DataFrame(self._state.influence() / scale, self._fitted.index, names)
        return super().residuals(kind) if kind in RESIDUALS else diagnostics.cox_residuals(self._state, kind)

    def test_proportional_hazards(self, transform: Any = "km", *, robust: bool | None = None) -> pd.DataFrame:
        """R's cox.zph. `transform` is "km", "rank", "identity", "log", or a function of the times.

        Args:
            robust: take the score's variance from the sandwich, which allows for clusters and sampling weights. By
                default it follows the fit. R's test is never robust.
        """
        check_option("robust", robust, (None, False, True))
        return diagnostics.proportional_hazards_test(self._state, transform, self.robust if robust is None else robust)

    def plot_schoenfeld(
        self, name: str | None = None, ax: Any = None, transform: Any = "km", **style: Any
    ) -> plots.Axes | np.ndarray:
        """Scaled Schoenfeld residuals over time, with a smooth and the p-value of proportional hazards.

        Returns the axes of one coefficient; or with no `name` and several coefficients, an array of those of all.
        A robust fit shows the robust test.
        """
        return diagnostics.plot_schoenfeld(self._state, name, transform, self.robust, ax, style)

    def plot_risk_groups(self, groups: int = 5, ax: Any = None, *, observed: bool = True, **style: Any) -> plots.Axes:
        """Fitted and observed curves of quantile groups of the index (Schemper and Henderson's Figure 2)."""
        return plot_groups(self._state.plain("the curves of risk groups"), groups, observed, ax, style)

    def explained_variation(
        self,
        tau: Any = None,
        baseline: str = "kalbfleisch-prentice",
        *,
        data: Any = None,
        weights: Any = None,
        shrinkage: float | str = 1.0,
        grid: str = "deaths",
        extend: bool = False,
    ) -> ExplainedVariation:
        """Schemper and Henderson's D, Dx, V, Vw, V1 and V2.

        Args:
            tau: later times are censored here. The coefficients stay as fitted.
            data, weights: new rows to judge the fitted curves on.
            shrinkage: a factor on the coefficients, or "heuristic" for (chi2 - df) / chi2.
            grid: the times that V1 and V2 average over: "deaths" or "all".
            extend: take new rows that are followed well past the fitted ones, and hold the curves level there.
        """
        if not self._state.IS_PROPORTIONAL:
            if (baseline, shrinkage) != ("kalbfleisch-prentice", 1):
                self._state.plain("baseline= or shrinkage=")
            return super().explained_variation(tau, data=data, weights=weights, grid=grid, extend=extend)
        frame = self._followed(tau, data, weights)
        found = cox_explained_variation(self._state, frame, baseline, data is not None, shrinkage, grid)
        if data is None:
            return found
        return checked_follow_up(found, self._predictor(Wanted(baseline, estimates_only=True)), frame, extend)

    def explained_variation_by_term(self, tau: Any = None, baseline: str = "kalbfleisch-prentice") -> pd.DataFrame:
        """Each term's `marginal` V, on its own, and its `partial` V, which the model loses without it."""
        return variation_by_term(self._state.plain("this table"), tau, baseline)

    def dispersion_measures(
        self,
        tau: Any,
        shrinkage: float = 1.0,
        baseline: str | None = None,
        *,
        keep_baseline: bool = False,
        marginal: str = "kaplan-meier",
    ) -> pd.Series:
        """Verweij and van Houwelingen's section 5: equation 3 and its R2 and Korn and Simon's measure, up to `tau`,
        and Schemper's measure over all follow-up.

        Args:
            shrinkage: multiplies the coefficients. The baseline is then estimated again, unless `keep_baseline`.
            marginal: the curve without covariates: "kaplan-meier", or "mean-curve" for the mean of the fitted ones.
        """
        state = self._state.plain("these measures")
        return dispersion_measures(state, tau, shrinkage, baseline or self.ties, keep_baseline, marginal)

    def cross_validate(
        self,
        method: str = "exact",
        *,
        folds: Any = None,
        seed: int = 0,
        center: bool = True,
        progress: bool | None = None,
    ) -> CrossValidation:
        """The cross-validated likelihood and shrinkage factor of Verweij and van Houwelingen.

        Args:
            method: "exact", "one-step", "fixed-information", "indicator" or "storer-crowley".
            folds: None leaves out each cluster, or else each row. Or a number of random folds, or a label a row.
            center: centre the covariates in the leave-one-out index, so that shrinkage does not depend on the coding.
            progress: show a bar; by default, only for long jobs.
        """
        if isinstance(method, int):
            raise TypeError(f"The first argument is the method. For {method} folds, write folds={method}.")
        require_maximum(self._estimates, self.status, "cross-validate")
        return cross_validate(
            self._state.plain("cvl"), self._estimates.covariance, method, folds, seed, center, progress
        )

    @property
    def _estimator(self) -> Estimator:
        return self._state

    @property
    def _penalties(self) -> np.ndarray:
        return self._state.ridge

    @cached_property
    def _profiles(self) -> dict[float, pd.DataFrame]:
        return {}

    def _likelihood_ratio(self) -> ChiSquareTest:
        return chi_square_test(2 * (self.loglik - self.loglik_null), self.df)

    def _with_terms(self, terms: Any) -> Self:
        return self._of(self._state.with_terms(terms))

    @property
    def _likelihood(self) -> tuple:
        """What two fits must share, besides their rows, for their likelihoods to be compared."""
        return self.ties, self._fitted.stratum_codes.tobytes()

    def _extends(self, smaller: Any) -> bool:
        """Whether the other fit has nothing special that this one lacks."""
        smaller._require_plain_likelihood()
        self._require_plain_likelihood()
        own, other = self._coding.formula, smaller._coding.formula
        for name in "tt", "frailty":
            if not set(map(other.label, other.special(name))) <= set(map(own.label, own.special(name))):
                return False
        if not other.special("frailty"):
            return True
        distribution, variance = own.frailty
        return other.frailty[0] == distribution and variance in (None, other.frailty[1])

    def _require_plain_likelihood(self) -> None:
        """Ahead of a test between two fits."""

    def _predictor(self, wanted: Wanted) -> Predictor:
        self._number(wanted.cause)
        robust = wants_robust_bands(wanted, self.robust)
        if (key := (wanted.baseline, robust)) not in self._predictors:
            curves = cox_curves(self._state, self._estimates.covariance, wanted.baseline)
            self._predictors[key] = robust_curves(curves, self._state, wanted.baseline, False) if robust else curves
        if robust and wanted.joint:  # its table is too large to keep
            return robust_curves(self._proportional(wanted.baseline), self._state, wanted.baseline, True)
        return self._predictors[key]

    @cached_property
    def _predictors(self) -> dict[tuple, ProportionalHazards]:
        return {}

    def _replicate_variation(
        self, scheme: Scheme, coefs: np.ndarray, tau: Any, baseline: str
    ) -> tuple[ExplainedVariation, Program]:
        if not self._state.IS_PROPORTIONAL:
            return super()._replicate_variation(scheme, coefs, tau, baseline)
        return self.explained_variation(tau, baseline), cox_variation_program(self._state, scheme, coefs, tau, baseline)

    def _blocks(self) -> list[str | pd.DataFrame]:
        rows = describe_rows(self._fitted, counted(self.n_events, "event"))
        ridge = np.delete(self._state.ridge, [place for smooth in self._smooths for place in smooth.places])
        options = f"{self.ties.capitalize()} ties{', ridge' if ridge.any() else ''}{self._PENALTY}"
        if self.robust or self._fitted.frailty is not None:
            test = self._overall_test()
        else:
            test = (
                f"Likelihood ratio: {self._likelihood_ratio()}"
                if self.df and self.status != Status.ITERATION_LIMIT
                else ""
            )
        notes = self._notes()
        if self.status == Status.ITERATION_LIMIT and self._state.solution.n_iter:
            notes.append(f"The fit ran out of iterations. {advice(self.status)}")
        elif self.status == Status.ITERATION_LIMIT:
            notes.append("The coefficients are their starting values.")
        return [
            f"Cox model: {self.formula}",
            f"{rows}; {options}; {describe_variance(self._fitted, self.robust)}",
            *self._tables(),
            self._loglik_line(self.loglik, test),
            *notes,
        ]


def fit_frame(frame: ModelFrame, ties: str, ridge: Any = 0.0, has_ridge: bool = True) -> CoxModel:
    """`coxph` of a checked frame with no special terms, and with its default variance."""
    frame, robust = read_variance(frame, None)
    return CoxModel._of(fit_state(frame, ties, ridge), robust, has_ridge=has_ridge)
