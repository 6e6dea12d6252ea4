"""`coxph`, and its result."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import MAX_ITER, Status
from survjax.core.risk.terms import TIES
from survjax.frames.coding import Coding
from survjax.frames.frame import ModelFrame, build_frame, require_events
from survjax.messages import counted
from survjax.models.common.chi_square import chi_square_test, quadratic_test
from survjax.models.common.display import describe_rows
from survjax.models.common.estimates import advice, checked_estimates
from survjax.models.common.inference import Regression
from survjax.models.common.options import read_max_iter, wants_robust
from survjax.models.common.terms import TermTests
from survjax.models.cox import diagnostics, profiles
from survjax.models.cox.bootstrap import Bootstrap, bootstrap
from survjax.models.cox.crossval import CrossValidation, cross_validate
from survjax.models.cox.curves import CoxCurves, cox_curves
from survjax.models.cox.dispersion import dispersion_measures
from survjax.models.cox.predictions import CoxPredictions
from survjax.models.cox.profiles import HazardRatios
from survjax.models.cox.risk_groups import plot_groups
from survjax.models.cox.state import CoxState, fit_state
from survjax.models.cox.variation import ExplainedVariation, cox_explained_variation, variation_by_term
from survjax.models.resampling.replicates import warn_of_counts


def coxph(
    formula: str,
    data: Any,
    ties: str = "efron",
    weights: Any = None,
    cluster: Any = None,
    ridge: Any = 0.0,
    *,
    robust: bool | None = None,
    merge_times: bool = True,
    max_iter: int = MAX_ITER,
    tt: Any = None,
) -> "CoxModel":
    """Fit a Cox proportional hazards model (Cox 1972; Collett, chapter 3), as R's coxph does.

    Args:
        formula: such as "Surv(time, status == 2) ~ age + log(bili) + strata(sex)". It may hold tt(x) or frailty(g).
        data: a pandas, Polars or Arrow table.
        ties: "efron", "breslow", or "exact" for discrete times and conditional logistic regression.
        weights, cluster: column names or arrays. Rows of weight zero are left out.
        ridge: subtracts ridge * coef^2 / 2 from the log-likelihood, on the columns' own scales. A number, one number a
            column, or a dict by column name.
        robust: use the sandwich variance. As in R, it is on by default with a cluster or with fractional weights.
        merge_times: treat times that differ only by rounding error as tied.
        tt: a JAX function of (x, t), which gives the value of tt(x) at time t; or a list, with one for each such term.

    >>> import survjax as sj
    >>> fit = sj.coxph("Surv(time, status) ~ age + karno", sj.datasets.load("veteran"))
    >>> round(fit.hazard_ratio("karno", per=10).estimate, 2)
    0.71
    """
    check_option("ties", ties, (*TIES, "exact"))
    specials, max_iter = ("strata", "offset", "cluster", "tt", "frailty"), read_max_iter(max_iter)
    frame = build_frame(formula, data, weights, cluster, merge_times=merge_times, specials=specials)
    if tt is None and frame.tt is None and frame.frailty is None and ties != "exact":
        return fit_frame(frame, ties, ridge, robust, max_iter)
    from survjax.models.cox.extended import fit_extended  # whose results are subclasses of this module's

    return fit_extended(frame, ties, ridge, robust, max_iter, tt)


def fit_frame(
    frame: ModelFrame,
    ties: str,
    ridge: Any = 0.0,
    robust: bool | None = None,
    max_iter: int = MAX_ITER,
    subject: str = "",
    has_ridge: bool = True,
) -> "CoxModel":
    """`coxph` of a checked frame. `subject` leads any warning."""
    check_option("ties", ties, TIES)
    require_events(frame)
    state = fit_state(frame, ties, ridge, max_iter)
    estimates = checked_estimates(frame.names, state.solution, state.solution.covariance, subject, has_ridge)
    robust = wants_robust(frame, robust)
    if robust:
        influence = state.cluster_scores() @ estimates.covariance
        estimates = estimates._replace(covariance=influence.T @ influence)
    return CoxModel(estimates, state, robust)


@dataclass(frozen=True, repr=False, eq=False)
class CoxModel(Regression, CoxPredictions, HazardRatios, TermTests):
    """A fitted Cox model. `se` and `vcov` are sandwich estimates when `robust` is True."""

    _state: CoxState
    robust: bool
    _baselines: dict[str, CoxCurves] = field(default_factory=dict)

    @property
    def _coding(self) -> Coding:
        return self._fitted.coding

    @property
    def _fitted(self) -> ModelFrame:
        return self._state.frame

    @property
    def ties(self) -> str:
        """The rule for tied deaths."""
        return self._state.ties

    @property
    def n(self) -> int:
        """The number of rows fitted."""
        return len(self._fitted)

    @property
    def n_events(self) -> int:
        """How many of them end in an event."""
        return int(self._fitted.status.sum())

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return Status(int(self._state.solution.status))

    @property
    def loglik(self) -> float:
        """The log partial likelihood at the estimate, without any penalty."""
        return float(self._state.solution.value)

    @property
    def loglik_null(self) -> float:
        """The same with all coefficients zero."""
        return float(self._state.solution.start_value)

    @property
    def df(self) -> float:
        """The number of coefficients; under a ridge penalty, their effective number."""
        return self._state.df

    @property
    def aic(self) -> float:
        """-2 loglik + 2 df, as in R. Verweij and van Houwelingen's AIC is -aic / 2."""
        return 2 * (self.df - self.loglik)

    @cached_property
    def _concordance(self) -> tuple[float, float]:
        return diagnostics.concordance(self._state)

    @property
    def concordance(self) -> float:
        """Harrell's C, within strata."""
        return self._concordance[0]

    @property
    def concordance_se(self) -> float:
        """Its infinitesimal-jackknife standard error."""
        return self._concordance[1]

    def tests(self) -> pd.DataFrame:
        """Likelihood-ratio, Wald and score tests that all coefficients are zero; a robust fit adds a robust score."""
        state, known = self._state, ~self._estimates.aliased
        tests = {
            "likelihood_ratio": chi_square_test(2 * (self.loglik - self.loglik_null), self.df),
            "wald": chi_square_test(
                quadratic_test(state.coef[known], self._masked_covariance()[known][:, known]).chi2, self.df
            ),
            "score": chi_square_test(state.score_test, self.df),
        }
        if self.robust:
            scores = state.cluster_scores(np.zeros_like(state.coef))[:, known]
            tests["robust_score"] = quadratic_test(scores.sum(axis=0), scores.T @ scores)
        return pd.DataFrame(list(tests.values()), list(tests))

    def plot_term(self, variable: str, ax: Any = None, *, versus: Any = None, level: float = 0.95, **style: Any) -> Any:
        """The hazard ratio along a numeric variable, such as a spline's, against its median or `versus`.

        Args: versus: a value; or a dict that also holds any variables that it interacts with.
        """
        from survjax import plots

        return plots.ratio_curve(*profiles.ratio_curve(self, variable, versus, level), ax, style)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals: martingale, deviance, score, dfbeta or dfbetas, one for each fitted row; or schoenfeld or
        scaled_schoenfeld, one for each event, in order of stratum and time. As in R, only dfbeta(s) are weighted."""
        return diagnostics.residuals(self._state, kind)

    def test_proportional_hazards(self, transform: Any = "km") -> pd.DataFrame:
        """R's cox.zph. `transform` is "km", "rank", "identity", "log", or a function of the times."""
        return diagnostics.proportional_hazards_test(self._state, transform)

    def plot_schoenfeld(self, name: str | None = None, ax: Any = None, transform: Any = "km", **style: Any) -> Any:
        """Scaled Schoenfeld residuals over time, with a smooth and the p-value of proportional hazards.

        Returns the axes of one coefficient; or with no `name` and several coefficients, an array of those of all.
        """
        return diagnostics.plot_schoenfeld(self._state, name, transform, ax, style)

    def plot_risk_groups(self, groups: int = 5, ax: Any = None, *, observed: bool = True, **style: Any) -> Any:
        """Fitted and observed curves of quantile groups of the index (Schemper and Henderson's Figure 2)."""
        return plot_groups(self._state, groups, observed, ax, style)

    def explained_variation(
        self,
        tau: Any = None,
        baseline: str = "kalbfleisch-prentice",
        *,
        data: Any = None,
        weights: Any = None,
        shrinkage: float | str = 1.0,
        grid: str = "deaths",
    ) -> ExplainedVariation:
        """Schemper and Henderson's D, Dx, V, Vw, V1 and V2.

        Args:
            tau: later times are censored here. The coefficients stay as fitted.
            data, weights: new rows to judge the fitted curves on.
            shrinkage: a factor on the coefficients, or "heuristic" for (chi2 - df) / chi2.
            grid: the times that V1 and V2 average over: "deaths" or "all".
        """
        return cox_explained_variation(self._state, tau, baseline, data, weights, shrinkage, grid)

    def explained_variation_by_term(self, tau: Any = None, baseline: str = "kalbfleisch-prentice") -> pd.DataFrame:
        """Each term's `marginal` V, on its own, and its `partial` V, which the model loses without it."""
        return variation_by_term(self._state, tau, baseline)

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
        return dispersion_measures(self._state, tau, shrinkage, baseline or self.ties, keep_baseline, marginal)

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
        return cross_validate(self._state, self._estimates.covariance, method, folds, seed, center, progress)

    def bootstrap(
        self, replicates: int = 1000, seed: int = 0, *, method: str = "resample", progress: bool | None = None
    ) -> Bootstrap:
        """Refit on resampled clusters or rows ("resample"), or with exponential weights on them ("multiplier")."""
        warn_of_counts(self._state.frame, self.robust)
        return bootstrap(self._state, replicates, seed, method, progress)

    def _with_terms(self, terms: Any) -> "CoxModel":
        part = self._fitted.with_terms(terms)
        penalty = dict(zip(self._fitted.names, self._state.ridge))
        return fit_frame(part, self.ties, [penalty.get(name, 0) for name in part.names], False)

    @property
    def _likelihood(self) -> tuple:
        """What two fits must share, besides their rows, for their likelihoods to be compared."""
        return self.ties, self._fitted.stratum_codes.tobytes()

    def _curves(self, baseline: str | None) -> CoxCurves:
        baseline = baseline or self.ties
        if baseline not in self._baselines:
            self._baselines[baseline] = cox_curves(self._state, self._estimates.covariance, baseline)
        return self._baselines[baseline]

    def _blocks(self) -> list[str | pd.DataFrame]:
        options = [f"{self.ties.capitalize()} ties"]
        likelihood = f"Log-likelihood {self.loglik:.2f}"
        if self.robust:
            options.append("robust se")
        if self._state.ridge.any():
            options.append("ridge")
        if self.df:
            caveat = " (assumes independent, unweighted rows)" if self.robust else ""
            likelihood += (
                f". Likelihood ratio: {chi_square_test(2 * (self.loglik - self.loglik_null), self.df)}{caveat}"
            )
        notes = self._notes()
        if self.status == Status.ITERATION_LIMIT:
            notes.append(f"The fit ran out of iterations. {advice(self.status)}")
        return [
            f"Cox model: {self.formula}",
            f"{describe_rows(self._state.frame, counted(self.n_events, 'event'))}; {', '.join(options)}; 95% intervals",
            self.summary(),
            likelihood,
            *notes,
        ]
