"""`CoxModel`: the result of `coxph`."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survjax import plots
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import Status
from survjax.frames.coding import Coding
from survjax.frames.frame import ModelFrame
from survjax.frames.inputs import FoldChoice, Label, PerColumn, Table, Weights
from survjax.frames.rows.display import describe_rows, describe_variance
from survjax.frames.rows.sampling import read_variance
from survjax.messages import Unavailable, counted
from survjax.models.contracts.forecaster import Wanted
from survjax.models.cox import diagnostics
from survjax.models.cox.crossval import CrossValidation, cross_validate
from survjax.models.cox.dispersion import dispersion_measures
from survjax.models.cox.forecasters import CoxForecaster, IndexForecaster, StoredBaseline
from survjax.models.cox.predictions import baseline_table, linear_predictions, term_predictions
from survjax.models.cox.profile import Profiles, StoredProfiles, profile_table
from survjax.models.cox.risk_groups import plot_groups
from survjax.models.cox.special.frailty import FrailtyForecaster, FrailtyState, GaussianState
from survjax.models.cox.special.transformed import TransformedState, VaryingForecaster
from survjax.models.cox.state import CoxState, fit_state
from survjax.models.cox.variation import (
    cox_explained_variation,
    shrinkage_factor,
    variation_by_term,
)
from survjax.models.inference.chi_square import ChiSquareTest, chi_square_test, quadratic_test
from survjax.models.inference.estimates import (
    Estimates,
    advice,
    require_convergence,
)
from survjax.models.results.fit import RESIDUALS
from survjax.models.results.labels import Labels
from survjax.models.results.model import Inference, Model, fitted_model
from survjax.models.results.predictive import Predictive
from survjax.models.results.tests import loglik_line, smooths_in, test_table, wald_line
from survjax.models.results.validating import followed
from survjax.models.validation.variation import ExplainedVariation, checked_follow_up, variation_result
from survjax.storage.document import numbers
from survjax.trees import Json


@dataclass(frozen=True, repr=False, eq=False)
class CoxModel(Predictive):
    """A Cox model, with any penalties, tt() terms or frailty. With a frailty, curves are averaged over new groups."""

    _model: Model[CoxState, IndexForecaster]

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

    @property
    def frailty_variance(self) -> float:
        """Of a frailty(): the variance of the groups' factors, whose mean is 1; if Gaussian, of their logarithms."""
        return float(self._frailty.solution.variance)

    @property
    def frailties(self) -> pd.Series:
        """Of a frailty(): each group's effect on the log hazard."""
        return self._frailty.effects

    def test_frailty(self) -> ChiSquareTest:
        """The likelihood-ratio test that a frailty() has no variance. That lies on a boundary, so p is halved."""
        if (test := self._frailty.test()) is None:
            raise Unavailable("The variance is fixed, so there is nothing to test. Leave theta out of frailty().")
        return test

    def tests(self) -> pd.DataFrame:
        """Likelihood-ratio, Wald and score tests that all coefficients are zero.

        A robust fit has the Wald test and a robust score test. The other two would take its rows as independent.
        A fit with a frailty has the Wald test and `test_frailty`.
        """
        require_convergence(self.status)
        state, estimates = self._state, self._model.estimates
        if isinstance(state, FrailtyState):
            return test_table({"wald": estimates.wald_test()} | ({"frailty": test} if (test := state.test()) else {}))
        known = ~estimates.aliased
        chi2 = quadratic_test(state.coef[known], estimates.masked()[1][known][:, known]).chi2
        wald = chi_square_test(chi2, self.df, estimates.t_df)
        if self.robust:
            scores = state.residuals(np.zeros_like(state.coef)).score[:, known] * state.frame.case_weights[:, None]
            return test_table({"wald": wald, "robust_score": diagnostics.test_of_scores(state.frame, scores)})
        score = chi_square_test(state.score_test, self.df)
        return test_table({"likelihood_ratio": self._likelihood_ratio(), "wald": wald, "score": score})

    def predict_linear(self, new: Table | None = None, *, se: bool = False) -> pd.Series | pd.DataFrame:
        """The prognostic index X coef + offset, not centred, of new rows or of the fitted ones.

        Args:
            se: give a table of the `estimate` and its `se`, in place of a Series.
        """
        return linear_predictions(self._model, new, se)

    def predict_terms(self, new: Table | None = None, *, se: bool = False) -> pd.DataFrame:
        """Each term's part of the index, as in R: from the columns' means, or for a factor from its reference level.

        Args:
            se: give the columns ("estimate", term) and ("se", term).
        """
        return term_predictions(self._model, new, se)

    def baseline(self, baseline: str | None = None) -> pd.DataFrame:
        """The step hazard, survival and cumulative hazard at X = 0, at each death time of each stratum."""
        return baseline_table(self._model, baseline)

    def profile_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Each hazard ratio's profile-likelihood limits, and its likelihood-ratio test, with any penalty.

        They hold where Wald's fail: with few events, and for an infinite coefficient, which gets one finite limit.
        """
        if self.robust or self._model.rows.frailty is not None:
            raise Unavailable("A profile assumes independent rows, unlike a robust or frailty fit. Use bootstrap.")
        return profile_table(self._state, self._model.estimates, level)

    def residuals(self, kind: str = "martingale", *, cause: Label | None = None) -> pd.Series | pd.DataFrame:
        """Residuals: martingale, deviance, score, dfbeta or dfbetas, one for each fitted row; or schoenfeld or
        scaled_schoenfeld, one for each event, in order of stratum and time. As in R, only dfbeta(s) are weighted."""
        check_option("kind", kind, (*RESIDUALS, *diagnostics.COX_RESIDUALS))
        self._model.labels.number(cause)
        if kind.startswith("dfbeta"):  # as in R, an aliased column's are 0, and the scale is not the robust one
            solution, names = self._state.solution, list(self._state.names)
            scale = (
                np.sqrt(np.where(solution.aliased, np.nan, np.diag(solution.covariance))) if kind == "dfbetas" else 1
            )
            return pd.DataFrame(self._state.influence() / scale, self._model.rows.index, names)
        return super().residuals(kind) if kind in RESIDUALS else diagnostics.cox_residuals(self._state, kind)

    def test_proportional_hazards(
        self, transform: str | Callable = "km", *, robust: bool | None = None
    ) -> pd.DataFrame:
        """R's cox.zph. `transform` is "km", "rank", "identity", "log", or a function of the times.

        Args:
            robust: take the score's variance from the sandwich, which allows for clusters and sampling weights. By
                default it follows the fit. R's test is never robust.
        """
        check_option("robust", robust, (None, False, True))
        return diagnostics.proportional_hazards_test(self._state, transform, self.robust if robust is None else robust)

    def plot_schoenfeld(
        self, name: str | None = None, ax: plots.Axes | None = None, transform: str | Callable = "km", **style: object
    ) -> plots.Axes | np.ndarray:
        """Scaled Schoenfeld residuals over time, with a smooth and the p-value of proportional hazards.

        Returns the axes of one coefficient; or with no `name` and several coefficients, an array of those of all.
        A robust fit shows the robust test.
        """
        return diagnostics.plot_schoenfeld(self._state, name, transform, self.robust, ax, style)

    def plot_risk_groups(
        self, groups: int = 5, ax: plots.Axes | None = None, *, observed: bool = True, **style: object
    ) -> plots.Axes:
        """Fitted and observed curves of quantile groups of the index (Schemper and Henderson's Figure 2)."""
        return plot_groups(self._state.plain("the curves of risk groups"), groups, observed, ax, style)

    def explained_variation(
        self,
        tau: float | None = None,
        baseline: str | None = None,
        *,
        data: Table | None = None,
        weights: Weights | None = None,
        shrinkage: float | str = 1.0,
        grid: str = "deaths",
        extend: bool = False,
    ) -> ExplainedVariation:
        """Schemper and Henderson's D, Dx, V, Vw, V1 and V2.

        Args:
            tau: later times are censored here. The coefficients stay as fitted.
            baseline: by default "kalbfleisch-prentice". A saved model, and one with tt() or frailty(), has only the
                baseline of its `predict_survival`.
            data, weights: new rows to judge the fitted curves on.
            shrinkage: a factor on the coefficients, or "heuristic" for (chi2 - df) / chi2.
            grid: the times that V1 and V2 average over: "deaths" or "all".
            extend: take new rows that are followed well past the fitted ones, and hold the curves level there.
        """
        if self._model.stored or not self._state.IS_PROPORTIONAL:
            if (baseline, shrinkage) != (None, 1):
                raise Unavailable(
                    "A saved model, or one with tt() or frailty(), is judged by the curves of its predict_survival. "
                    "Leave out baseline= and shrinkage=."
                )
            return super().explained_variation(tau, data=data, weights=weights, grid=grid, extend=extend)
        baseline = baseline or "kalbfleisch-prentice"
        frame, scale = followed(self._model, tau, data, weights), shrinkage_factor(self._state, shrinkage)
        found = variation_result(
            cox_explained_variation(self._state, frame, baseline, data is not None, scale, grid), scale
        )
        if data is None:
            return found
        return checked_follow_up(
            found, self._model.curves.predictor(Wanted(baseline, estimates_only=True)), frame, extend
        )

    def explained_variation_by_term(
        self, tau: float | None = None, baseline: str = "kalbfleisch-prentice"
    ) -> pd.DataFrame:
        """Each term's `marginal` V, on its own, and its `partial` V, which the model loses without it."""
        return variation_by_term(self._state.plain("this table"), tau, baseline)

    def dispersion_measures(
        self,
        tau: float,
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
        folds: FoldChoice | None = None,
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
        self._model.require_maximum("cross-validate")
        return cross_validate(
            self._state.plain("cvl"), self._model.estimates.covariance, method, folds, seed, center, progress
        )

    def __getstate__(self) -> dict[str, object]:
        if (state := self._model.estimator) and state.firth and self._model.labels.timed:
            with suppress(ValueError, Unavailable):  # the profiles need the tt() function, which a pickle lacks
                str(self), self.report(), self.tests()
        return vars(self)

    @property
    def _state(self) -> CoxState:
        return self._model.fitted

    @property
    def _frailty(self) -> FrailtyState:
        if not isinstance(self._state, FrailtyState):
            raise Unavailable("This model has no frailty. Put frailty(g) in its formula.")
        return self._state

    def _likelihood_ratio(self) -> ChiSquareTest:
        if self._state.firth:
            return self._state.held_at_zero(np.arange(len(self._state.coef)))
        return chi_square_test(2 * (self.loglik - self.loglik_null), self.df)

    def _printout(self) -> list[str | pd.DataFrame]:
        rows = describe_rows(self._model.rows, counted(self.n_events, "event"))
        ridge = np.delete(self._state.ridge, [place for smooth in smooths_in(self._model) for place in smooth.places])
        options = f"{self.ties.capitalize()} ties{', ridge' if ridge.any() else ''}"
        options += ", Firth's penalty with profile limits" if self._state.firth else ""
        if self.robust or self._model.rows.frailty is not None:
            test = wald_line(self._model)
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
        if isinstance(state := self._state, FrailtyState):
            name = "Gaussian frailty" if isinstance(state, GaussianState) else "Frailty"
            groups = counted(len(state.effects), "group")
            notes.append(f"{name} variance {self.frailty_variance:.4g} over {groups}: {state.test() or 'fixed'}")
        return [
            f"Cox model: {self.formula}",
            f"{rows}; {options}; {describe_variance(self._model.rows, self.robust)}",
            *self._tables(),
            loglik_line(self.loglik, test),
            *notes,
        ]


def cox_result(state: CoxState, estimates: Estimates, robust: bool = False) -> CoxModel:
    """The result, with the parts that go with the state's terms."""
    kind, labels = CoxForecaster if state.frame.frailty is None else FrailtyForecaster, Labels(state.frame.coding)
    if isinstance(state, TransformedState):
        kind, labels = VaryingForecaster, replace(labels, timed=state.timed_terms)
    model = fitted_model(estimates, state, kind(state, estimates.covariance, robust), robust, labels)
    return CoxModel(replace(model, inference=Profiles(state)) if state.firth else model)


def read_cox(content: Json, estimates: Estimates, coding: Coding) -> CoxModel:
    """From a file."""
    inference = Inference()
    if content["model"] == "Firth Cox":
        inference = StoredProfiles(numbers(content["profile"], len(estimates.coef), 3, may_lack=True))
    forecaster = StoredBaseline.from_json(content, estimates, coding)
    return CoxModel(Model(estimates, Labels(coding), forecaster=forecaster, inference=inference))


def fit_frame(frame: ModelFrame, ties: str, ridge: PerColumn = 0.0, has_ridge: bool = True) -> CoxModel:
    """`coxph` of a checked frame with no special terms, and with its default variance."""
    frame, robust = read_variance(frame, None)
    return cox_result(state := fit_state(frame, ties, ridge), state.estimates(robust, has_ridge=has_ridge), robust)
