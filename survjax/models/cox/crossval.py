"""The cross-validated likelihood and shrinkage of a Cox fit (Verweij and van Houwelingen 1993)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survjax import core, plots
from survjax.core.cox.refits.leave_out import METHODS, LeftOut
from survjax.core.cox.refits.shrinkage import left_out_index
from survjax.core.numerics.arrays import check_option
from survjax.core.numerics.newton import Status, has_maximum
from survjax.frames.inputs import FoldChoice, Numbers, Table
from survjax.frames.rows.folds import Folds, read_folds
from survjax.frames.rows.sampling import Sampling
from survjax.messages import counted, show, silenced, warn
from survjax.models.contracts.forecaster import Wanted
from survjax.models.cox.curves import robust_curves, shrunken_curves, wants_robust_bands
from survjax.models.cox.folds import FoldFits
from survjax.models.cox.forecasters import CoxForecaster
from survjax.models.cox.risk_groups import percentile_curves
from survjax.models.cox.state import CoxState, fit_state
from survjax.models.inference.estimates import with_lone_columns
from survjax.models.prediction.curves import Curves
from survjax.models.prediction.proportional import ProportionalHazards, centred_index
from survjax.models.refits import failure_reasons
from survjax.models.results.model import fitted_model
from survjax.models.results.predictive import Predictive
from survjax.models.sample import pad
from survjax.printing import Printable
from survjax.runtime.programs import run


def cross_validate(
    state: CoxState,
    covariance: np.ndarray,
    method: str,
    folds: FoldChoice | None,
    seed: int,
    center: bool,
    progress: bool | None,
) -> "CrossValidation":
    """Fit without each fold, and warn of those that fail."""
    result = quiet_cross_validate(state, covariance, method, read_folds(state.frame, folds, seed), center, progress)
    if len(failed := result.failed):
        warn(
            f"Without {counted(len(failed), 'fold')} ({show(failed.index)}) the model cannot be fitted: "
            f"{', '.join(failed.unique())}. So cvl is NaN; see .failed. Merge sparse levels or use a ridge penalty."
        )
    if result.error_bound > 0.5:
        warn(f"cvl may be off by {result.error_bound:.2g}, as many rows have much influence. Use method='exact'.")
    return result


def quiet_cross_validate(
    state: CoxState, covariance: np.ndarray, method: str, folds: Folds, center: bool, progress: bool | None
) -> "CrossValidation":
    """`cross_validate` for a caller that reports failures itself."""
    check_option("method", method, METHODS)
    fits, count = FoldFits(state, folds), len(folds.labels)
    if state.coef.size:
        found, bound = fits.estimates(method, progress)
    else:
        found = LeftOut._make([np.zeros((count, 0)), fits.null_contributions(), np.zeros(count, int)])
        bound = 0.0
    return CrossValidation(method, center, bound, state, covariance, folds, found)


def cvl_of(state: CoxState, method: str, folds: Folds) -> float:
    """cvl, or NaN if the fit or a fold fails."""
    if not has_maximum(state.solution.status):
        return np.nan
    return quiet_cross_validate(state, state.solution.covariance, method, folds, True, False).cvl


@dataclass(frozen=True, eq=False)
class _Shrunken(CoxForecaster):
    scale: float
    keep_baseline: bool

    def proportional(self, wanted: Wanted) -> ProportionalHazards:
        curves = shrunken_curves(self.state, self.covariance, wanted.baseline, self.scale, self.keep_baseline)
        if not wants_robust_bands(wanted, self.robust):
            return curves
        return robust_curves(curves, self.state, wanted.baseline, wanted.spans_times, self.scale)


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Printable):
    """Leave-out fits and what follows from them. If a fold fails, whatever sums over folds is NaN."""

    method: str
    center: bool
    error_bound: float  #: on cvl, from the expansion that large one-step jobs use; otherwise 0
    _state: CoxState
    _covariance: np.ndarray
    _folds: Folds
    _fits: LeftOut

    @property
    def failed(self) -> pd.Series:
        """The reason for each fold that could not be fitted."""
        return failure_reasons(self._fits.status, self._folds.labels)

    @property
    def folds(self) -> pd.Series:
        """The fold of each fitted row."""
        return pd.Series(self._folds.labels[self._folds.codes], self._state.frame.index, name="fold")

    @property
    def contributions(self) -> pd.Series:
        """Each fold's l_i at the estimate made without it."""
        return pd.Series(np.where(self._fits.status, np.nan, self._fits.contribution), self._folds.labels)

    @property
    def coef_loo(self) -> pd.DataFrame:
        """The coefficients without each fold."""
        unknown = (self._fits.status != 0)[:, None] | self._state.solution.aliased
        return pd.DataFrame(np.where(unknown, np.nan, self._fits.coef), self._folds.labels, list(self._state.names))

    @property
    def cvl(self) -> float:
        """The cross-validated log-likelihood (equation 1)."""
        return float(self.contributions.sum(skipna=False))

    @cached_property
    def cvl_null(self) -> float:
        """cvl of the model without covariates."""
        return float(FoldFits(self._state, self._folds).null_contributions().sum())

    @property
    def aic(self) -> float:
        """The paper's AIC, loglik - df, for which larger is better."""
        return self._state.logliks[0] - self._state.df

    @property
    def r2(self) -> float:
        """1 - exp(-2 (l - l_null) / n), where n counts subjects, each with its weight."""
        return self._proportion(float(self._state.solution.value - self._state.solution.start_value))

    @property
    def r2_cv(self) -> float:
        """The cross-validated R2: `r2`, with cvl - cvl_null as the gain."""
        return self._proportion(self.cvl - self.cvl_null)

    @property
    def index_loo(self) -> pd.Series:
        """Each row's prognostic index, from the coefficients estimated without it. Centring is within strata."""
        frame = self._state.frame
        coef = np.where((self._fits.status != 0)[:, None], np.nan, self._fits.coef)
        index = left_out_index(
            frame.X, coef[self._folds.codes], frame.case_weights, frame.stratum_codes, None, self.center
        )
        return pd.Series(index, frame.index, name="index_loo")

    @cached_property
    def shrinkage(self) -> float:
        """The c that maximises l*(c)."""
        if self._fits.status.any() or not self._state.coef.size:
            return np.nan
        index = self._state.frame.with_matrix(self.index_loo.to_numpy()[:, None], ["index"])
        solution = fit_state(index, self._state.ties).solution
        return float(solution.coef[0]) if solution.status == Status.CONVERGED else np.nan

    def loglik_star(self, c: Numbers = 1.0) -> float | np.ndarray:
        """l*(c): the log-likelihood of all rows, with c times the leave-out index as their linear predictor."""
        return self._loglik(self.index_loo.to_numpy(), c)

    def adjusted_index(self, new: Table | None = None) -> pd.Series:
        """The prognostic index of new or fitted rows, with its distance from the mean times `shrinkage`."""
        state, c = self._state, self._usable_shrinkage()
        rows = state.frame.as_new_rows() if new is None else state.frame.coding.new_rows(new)
        mean = np.average(state.frame.X, 0, state.frame.case_weights)
        eta = centred_index(rows.X, rows.offset, mean, c * state.coef) + mean @ state.coef
        return pd.Series(np.where(rows.complete, eta, np.nan), rows.index, name="adjusted_index")

    def predict_survival(
        self,
        new: Table,
        times: Numbers | None = None,
        baseline: str | None = None,
        *,
        level: float = 0.95,
        interval: str = "log-log",
        keep_baseline: bool = False,
        **options: Any,
    ) -> Curves:
        """Curves from the adjusted index, with the baseline estimated again. The bands take `shrinkage` as known.

        Args:
            keep_baseline: keep the unshrunk fit's curve at the mean index, as the paper does. That gives no bands.
            options: as in a fit's `predict_survival`.
        """
        state, covariance = self._state, self._covariance
        robust = not (keep_baseline or np.array_equal(covariance, state.solution.covariance))
        with silenced():  # the fit has warned
            estimates = with_lone_columns(state.estimates(), state.frame) if robust else state.estimates()
        shrunken = _Shrunken(state, covariance, robust, self._usable_shrinkage(), keep_baseline)
        return Predictive(fitted_model(estimates, state, shrunken, robust)).predict_survival(
            new, times, baseline, level=level, interval=interval, **options
        )

    def plot(self, ax: plots.Axes | None = None, **style: object) -> plots.Axes:
        """l(c) and l*(c), as in the paper's Figure 1. Returns the axes."""
        best = self._usable_shrinkage()
        c = np.linspace(min(0, best - 0.25), max(1.5, best + 0.25), 61)
        fitted = self._loglik(self._state.linear_predictor(self._state.frame.X, None), c)
        return plots.shrinkage(c, np.asarray(fitted), np.asarray(self.loglik_star(c)), best, ax, style)

    def plot_survival(
        self,
        percentiles: Numbers = (25, 50, 75),
        ax: plots.Axes | None = None,
        *,
        keep_baseline: bool = False,
        **style: object,
    ) -> plots.Axes:
        """Curves at percentiles of the index, without and with shrinkage, as in Figure 2. Returns the axes."""
        plain = percentile_curves(self._state, percentiles, 1.0)
        shrunk = percentile_curves(self._state, percentiles, self._usable_shrinkage(), keep_baseline)
        ax = plain.plot(ax, False, **plots.paired(style))
        ends = np.full(len(plain.labels), np.inf)
        return plots.overlay(shrunk.times, shrunk.estimate, ends, "with shrinkage", ax, steps=True)

    def _usable_shrinkage(self) -> float:
        if np.isnan(self.shrinkage):
            raise ValueError(
                "There is no shrinkage factor: the model has no covariates, or a fold failed (see .failed)."
            )
        return self.shrinkage

    def _proportion(self, gain: float) -> float:
        return float(-np.expm1(-2 * gain / Sampling(self._state.frame).total_weight))

    def _loglik(self, index: np.ndarray, c: Numbers) -> float | np.ndarray:
        sample = self._state.sample
        padded = pad(index, len(sample.weights))
        offset = sample.offset_or_zero
        values = [
            run(core.cox_loglik, k * padded + offset, sample.risk, sample.weights, self._state.ties)
            for k in np.ravel(c)
        ]
        return np.reshape(values, np.shape(c)) if np.ndim(c) else float(values[0])

    def _blocks(self) -> list[str | pd.DataFrame]:
        rows = {"fitted": (*self._state.logliks, self.r2), "cross-validated": (self.cvl, self.cvl_null, self.r2_cv)}
        return [
            f"Cross-validation ({self.method}): {len(self._folds.labels):,} folds, {len(self.failed):,} failed",
            pd.DataFrame(list(rows.values()), list(rows), ["loglik", "null", "R2"]),
            f"Shrinkage factor {self.shrinkage:.3f}",
        ]
